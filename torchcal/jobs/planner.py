"""The planner that users drive themselves."""

from typing import Any, Literal

from torchcal.jobs.api import calibrate, configured
from torchcal.jobs.campaign.readiness import require_plugins
from torchcal.jobs.result import Result
from torchcal.planning.planner import WavePlanner
from torchcal.planning.records import PlannerState
from torchcal.study import Study


class Planner(WavePlanner):
    """Chooses a simulator's runs for a workflow of your own: `ask`, run, `tell`, until `settled`; then `result`.

    Args:
        study: It may have runs. They are used, and do not count against `max_runs`.
        max_runs: The new runs that the waves are sized for. By default the study's `campaign.max_runs`.
        batch: The runs in a wave, if `ask` is given no number. By default the study's `campaign.batch`.
        state: An earlier planner's `state`, to go on from. Tell the new one every run again.
        emulator: As for `calibrate`. It serves both the waves and the result.
    """

    def __init__(
        self,
        study: Study,
        max_runs: int | None = None,
        batch: int | Literal["auto"] | None = None,
        state: PlannerState | None = None,
        *,
        emulator: Any = None,
    ) -> None:
        super().__init__(configured(study, None, {}, emulator), max_runs, batch, state)
        require_plugins(self.study)

    def result(self, **options: Any) -> Result:
        """Calibrate with every run so far, by the exact samplers. The keywords are those of `calibrate`."""
        return calibrate(self.study, **options)
