"""Campaigns that cost little: a planner that fits nothing, and a way to stop before the final calibration.

As a script this is the command line with both: `python campaigns.py campaign STUDY --out DIR`.
"""

import sys
from contextlib import contextmanager, nullcontext
from unittest import mock

import pandas as pd

from torchcal.errors import InputError
from torchcal.planning.records import MarginalSummary, Progress, Wave


class Planner:
    """Asks for k = 1, 2, 3 and so on, in waves of four unless `batch` says otherwise. It never settles."""

    verification = None

    def __init__(self, study, max_runs, state):
        self.earlier, self.max_runs, self.told = study, max_runs, []
        self.batch = 4 if study.campaign.batch == "auto" else study.campaign.batch
        self.state = dict(state or {"asked": 0})
        self.waves = []

    def _runs(self):
        return pd.concat(self.told).drop_duplicates("run") if self.told else pd.DataFrame({"status": []})

    def wave_size(self, at_least):
        self.state["asked"] = max(self.state["asked"], len(self._runs()))
        return max(0, min(self.batch, self.max_runs - self.state["asked"] + (self._runs()["status"] == "lost").sum()))

    def ask(self, size):
        first, self.state["asked"] = self.state["asked"] + 1, self.state["asked"] + int(size)
        self.waves.append(Wave(0, "refine" if first > 1 else "design", int(size), self.progress()))
        return pd.DataFrame({"k": [float(k) for k in range(first, first + size)]})

    def tell(self, table):
        self.told.append(table)

    def progress(self):
        runs = self._runs()
        if not len(runs):
            return None
        failed = int((runs["status"] == "failed").sum())
        sd = 10 / (1 + len(runs))
        return Progress(len(runs), failed, {"k": MarginalSummary(4, sd, 4 - sd, 4, 4 + sd)}, sd, 0.1)

    def require_result(self):
        if (self._runs()["status"] == "ok").sum() < 2:
            raise InputError("Too few runs succeeded.")

    stopped = "budget"
    study = property(lambda self: self.earlier.with_runs(pd.concat(self.told)))


class RunsMade(BaseException):
    """Raised in place of the final calibration."""


@contextmanager
def stand_in(calibrate=False):
    """Unless `calibrate`, the campaign is left as if it had been stopped once its last run had ended."""
    from torchcal.jobs.campaign import waves

    with (
        mock.patch.object(waves, "new_planner", Planner),
        nullcontext() if calibrate else mock.patch("torchcal.jobs.api.start_in", side_effect=RunsMade),
    ):
        try:
            yield
        except RunsMade:
            pass


if __name__ == "__main__":
    from torchcal.cli.app import main

    with stand_in():
        main(sys.argv[1:])
