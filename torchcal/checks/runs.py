"""Whether the table of runs hides failures, or holds a run far outside the rest. It needs no sampling."""

from torchcal.checks.check import Check
from torchcal.study import Study
from torchcal.study.screening.runs import screen_runs


def check_runs(study: Study) -> Check:
    """If it is not ok, its message is also in `study.warnings`."""
    if not study.has_runs:
        return Check.not_judged("there are no runs, so nothing shows where the simulator fails.")
    return Check(*screen_runs(study))
