"""A campaign's waves in TensorBoard."""

from collections.abc import Sequence
from pathlib import Path

from torchcal.planning.records import Progress
from torchcal.report.logs import Logs
from torchcal.simulators.ledger import Run

LIVE = "waves.torchcal"
_MOST_PARAMETERS = 48


class WaveLogs:
    """Tags are `campaign/...`. The step of a run is its number, and that of a posterior the runs that it rests on."""

    def __init__(self, logs: Logs, parameters: Sequence[str]) -> None:
        self._logs = logs
        self._names = list(parameters)[:_MOST_PARAMETERS]
        self._runs: set[int] = set()
        self._stages: set[int] = set()

    def update(self, stages: Sequence[Progress | None], runs: Sequence[Run]) -> None:
        """Log what has not been logged yet."""
        for run in runs:
            if run.number not in self._runs:
                self._runs.add(run.number)
                self._log_run(run)
        for stage in stages:
            if stage is not None and stage.runs not in self._stages:
                self._stages.add(stage.runs)
                self._log_stage(stage)

    def _log_run(self, run: Run) -> None:
        values = {"wave": run.wave, "failed": run.status == "failed", "seconds": run.seconds or 0.0}
        scalars = {f"campaign/runs/{key}": float(value) for key, value in values.items()}
        for name in self._names:
            if not isinstance(value := run.values.get(name, ""), str):
                scalars[f"campaign/where/{name}"] = value
        self._logs.scalars(scalars, run.number)
        if run.status != "ok":
            self._logs.text("campaign/reasons", f"Run {run.number}, {run.status}: {run.reason}", run.number)

    def _log_stage(self, stage: Progress) -> None:
        scalars = {f"campaign/{key}": float(getattr(stage, key)) for key in ("doubt", "p_failure", "failed")}
        for name in stage.parameters.keys() & self._names:
            for key in ("q05", "median", "q95", "sd"):
                scalars[f"campaign/posterior/{name}/{key}"] = getattr(stage.parameters[name], key)
        self._logs.scalars(scalars, stage.runs)


def remove_live_logs(folder: Path) -> None:
    """Those that a campaign writes as it goes. Its result's own logs hold the same."""
    for path in folder.glob(f"events.out.tfevents.*.{LIVE}"):
        path.unlink(missing_ok=True)
