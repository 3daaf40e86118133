"""Whether the runs can show what the posterior relies on."""

import numpy as np

from torchcal.checks.check import Check
from torchcal.study import Study
from torchcal.study.screening.design import screen_design


def check_design(study: Study, theta: np.ndarray | None = None) -> Check:
    """A fault that shows without `theta` keeps its message, which is also in `study.warnings`.

    Args:
        theta: `draws x parameters` of the posterior on the unit cube, with the fixed parameters or without.
    """
    if not study.has_runs:
        return Check.not_judged("there are no runs, and so no design.")
    return Check(*screen_design(study, theta))
