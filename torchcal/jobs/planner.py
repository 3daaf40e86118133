"""The planner that users drive themselves."""

from typing import Any

from torchcal.jobs.api import calibrate
from torchcal.jobs.result import Result
from torchcal.planning.planner import WavePlanner


class Planner(WavePlanner):
    """Chooses a simulator's runs for a workflow of your own: `ask`, run, `tell`, until `settled`; then `result`.

    Args:
        study: It may have runs. They are used, and do not count against `max_runs`.
        max_runs: The new runs that the waves are sized for. By default the study's `campaign.max_runs`.
        batch: The runs in a wave, if `ask` is given no number. By default the study's `campaign.batch`.
        state: An earlier planner's `state`, to go on from. Tell the new one every run again.
    """

    def result(self, **options: Any) -> Result:
        """Calibrate with every run so far, by the exact samplers. The keywords are those of `calibrate`."""
        return calibrate(self.study, **options)
