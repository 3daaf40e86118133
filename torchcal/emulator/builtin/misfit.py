"""How badly the simulator fits the measurements at given parameters, and the runs' ranks by that misfit.

Calibration needs the emulator to be accurate where the misfit is small. So the *near* runs, the half with the least
misfit, judge between emulators, and the *far* ones may be followed only loosely.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from torchcal.emulator.basis import scaled, scaled_runs
from torchcal.study import Study

# The misfit only ranks runs, so a few rows of measurements serve. Each costs a prediction at every run's parameters.
_MOST_ROWS = 16


class Misfit:
    """The mean of ((simulated - measured) / noise sd)², over some evenly spread rows of the measurements.

    Where the noise is unknown, the median absolute deviation of the runs' outputs takes the place of its sd.

    Attributes:
        x: the `settings x inputs` inputs of those rows.
    """

    def __init__(self, study: Study) -> None:
        order = np.lexsort(np.hstack([study.field_y, study.field_x]).T)
        rows = order[np.unique(np.linspace(0, len(order) - 1, _MOST_ROWS).round().astype(int))]
        self.x = study.field_x[rows]
        self._measured = scaled(study, study.field_y[rows])

        discrepancy = study.settings.discrepancy
        several_settings = len(np.unique(self.x, axis=0)) > 1
        self._offset_is_free = several_settings and discrepancy.enabled is not False and discrepancy.mean == "flat"

        outputs = scaled_runs(study)
        deviation = np.nanmedian(np.abs(outputs - np.nanmedian(outputs, 0)), 0)
        noise_sd = (study.field_noise / [output.scale for output in study.outputs])[rows]
        self._unit = np.where(np.isnan(noise_sd), deviation, noise_sd).clip(1e-100)

    def residuals(self, outputs: np.ndarray) -> np.ma.MaskedArray:
        """Simulated less measured, without any offset that the discrepancy's constant mean would absorb.

        Args:
            outputs: `thetas x (settings or 1) x outputs`, in scaled units.
        """
        residuals: np.ma.MaskedArray = np.ma.masked_invalid(outputs - self._measured)
        if self._offset_is_free:
            residuals = residuals - residuals.mean(1, keepdims=True)
        return residuals

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        """The misfit at each theta, from `outputs` as in `residuals`."""
        return np.asarray(np.square(self.residuals(outputs) / self._unit).mean((1, 2)).filled(0.0))


def rank_runs(study: Study, predict: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Rank the successful runs by the misfit at their parameters.

    Args:
        predict: from `settings x inputs` to rough `runs x settings x outputs` scaled outputs there, at each run's
            parameters. It is not called if there are no inputs, since the runs' own outputs then serve.

    Returns:
        Each run's misfit rank, which is 0 throughout the near half and then rises linearly to 1. And for each output,
        the least root-mean-square residual of any run, in scaled units. Both are zero if nothing was measured.
    """
    outputs = scaled_runs(study)
    if np.isnan(study.field_y).all():
        return np.zeros(len(outputs)), np.zeros(outputs.shape[1])
    misfit = Misfit(study)
    outputs = predict(misfit.x) if study.inputs else outputs[:, None]
    ranks = (2 * stats.rankdata(misfit(outputs)) / len(outputs) - 1).clip(0)
    least_residual = np.sqrt(np.square(misfit.residuals(outputs)).mean(1).min(0).filled(0.0))
    return ranks, least_residual
