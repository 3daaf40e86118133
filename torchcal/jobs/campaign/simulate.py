"""`torchcal simulate`: the simulator at a table's rows, with a campaign's record and none of its planning."""

import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchcal.errors import InputError
from torchcal.jobs.campaign import fingerprint
from torchcal.jobs.campaign.api import temporary_folder
from torchcal.jobs.campaign.opening import Request, open_ledger
from torchcal.jobs.campaign.watch import Watch
from torchcal.jobs.terminal import Terminal
from torchcal.results import folder as folders
from torchcal.simulators.dispatch import Dispatcher
from torchcal.simulators.engines.choice import choose_engine
from torchcal.simulators.ledger import RUNS
from torchcal.simulators.simulator import Simulator
from torchcal.simulators.suspicion import Patience
from torchcal.simulators.table import runs_frame, with_partial_failed
from torchcal.simulators.verdict import describe
from torchcal.study import Study
from torchcal.tables.reading import as_table
from torchcal.wording import count


def simulate(study: Study, table: Any, out: Path | None, request: Request) -> pd.DataFrame:
    """The table of runs. With no table there is one run, at the priors' medians.

    Without `out` the runs' folders are temporary, and are kept only where there is something to look into.
    """
    simulator = Simulator(study)
    engine = choose_engine(simulator.settings)
    rows = [simulator.given(row) for row in _rows(study, table)]
    own = fingerprint.of_simulator(simulator, study)
    own = replace(own, meaning=own.meaning | {"the table": fingerprint.digest(rows)})
    # No planner will ask for other runs, so a table gets more benefit of the doubt than a campaign.
    patience = Patience(runs=24, if_all=1 if table is None else 2)
    folder = out or temporary_folder(engine, "simulate")
    with folders.locked(folder), closing(Terminal(True)) as terminal:
        ledger = open_ledger(folder, simulator, own, request, terminal.say)
        for run in ledger.ended():
            if run.status == "lost":  # no planner will ask for another in its place
                ledger.update(replace(run, status="waiting", reason="", losses=[]))
        if not ledger.runs:
            ledger.add_wave(rows)
        watch = Watch(terminal, ledger, len(rows))
        for note in simulator.notes:
            watch.say(note)
        watch.begin(f"Making {count(len(ledger.waiting()), 'run')} in {ledger.folder / RUNS}")
        try:
            with Dispatcher(simulator, ledger, engine, watch, patience) as dispatcher:
                dispatcher.wait(lambda load: load.running + load.queued == 0)
        except KeyboardInterrupt:
            if out is None:
                watch.say(f"To go on with these runs, add --out {ledger.folder}")
            raise
        ledger.amend(finished=True)
        runs = with_partial_failed(ledger.ended(), simulator.expected)
        good = sum(run.status == "ok" for run in runs)
        if table is None:
            outcome = (
                "succeeded" if good else f"{'failed' if runs[0].status == 'failed' else 'was lost'}: {runs[0].reason}"
            )
            watch.say(f"The run {outcome}\n{describe(ledger.run_folder(1))}")
        else:
            watch.say(f"{good:,} of {count(len(runs), 'run')} succeeded.")
            if not good:
                watch.say(describe(ledger.run_folder(len(runs))))
    if out is None and table is not None and good == len(runs):
        shutil.rmtree(folder, ignore_errors=True)
    return runs_frame(runs, simulator.expected)


def _rows(study: Study, table: Any) -> list[dict[str, Any]]:
    """A fixed parameter takes the table's value, if the table has a column for it."""
    if table is None:
        from torchcal.planning.design import prior_medians

        table = prior_medians(study)
    columns = study.inputs + study.parameters
    raw = as_table(table, "table", [column.name for column in columns])
    if not len(raw):
        raise InputError(f"{raw.name} has no rows.\nGive one row for each run, such as `torchcal design` prints.")
    study.encode(raw, columns)
    categories = {column.name for column in columns if column.levels is not None}
    categories |= {name for name, value in study.constants.items() if isinstance(value, str)}
    names = [*(column.name for column in columns), *(name for name in study.constants if raw.find(name) is not None)]
    values = [raw.texts(name) if name in categories else raw.complete_numbers(name).tolist() for name in names]
    return [dict(zip(names, row, strict=True)) for row in zip(*values, strict=True)]
