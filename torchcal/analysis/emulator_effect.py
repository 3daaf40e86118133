"""How far the emulator's error could move the posterior of theta."""

from dataclasses import dataclass

import numpy as np

from torchcal.analysis.residuals import Residuals

# Real runs outrank the emulator's own variance, in both directions. The residuals' covariance has been raised to match
# them, and here it is lowered. Twenty runs can understate an error by a third. The likelihood still has the claimed
# variance, and with an sd that needed less than the second factor it would itself have widened the posterior.
_CHANCE_FACTOR = 1.5
_LEAST_SD_FACTOR = 0.4


@dataclass(frozen=True)
class EmulatorEffect:
    """The emulator's error where the posterior lies, and its effect on that posterior.

    Attributes:
        shift: the sd of the move that the error causes in the worst direction, in posterior sds.
        shifts: for each output, the same from its error alone.
        error, noise: for each output, the root mean square of the emulator's error and of the noise, in scaled units.
    """

    shift: float
    shifts: np.ndarray
    error: np.ndarray
    noise: np.ndarray


def measure_emulator_effect(residuals: Residuals, outputs: int) -> EmulatorEffect:
    """The effect by a linear approximation, for a study with this many outputs.

    Whiten the cells by the noise and the discrepancy. Along each principal axis of the whitened predictions over the
    posterior, an error e then moves theta by s e posterior sds, where s is the predictions' sd on that axis. That is 1
    where the measurements decide theta, and 0 where theta has no effect. The emulator's own variance is added to s²,
    up to 1, since theta may have an effect where the emulator is unsure.
    """
    measured = residuals.measured
    whiten = residuals.whitening(emulator=False)
    output_of_cell = np.zeros(whiten.size, int)
    output_of_cell[measured.cell] = measured.output
    lowered = (_CHANCE_FACTOR * residuals.understated).clip(_LEAST_SD_FACTOR, 1)[output_of_cell]
    factor = lowered[:, None] * residuals.emulator.shared_factor()  # the error is this times a standard normal vector
    white_factor = whiten.cells(factor)
    white_means = whiten.cells((residuals.means - residuals.means.mean(0)).T)

    spread = np.hstack([white_means / np.sqrt(white_means.shape[1]), white_factor])
    axes, sds, _ = np.linalg.svd(spread, full_matrices=False)
    sensitivity = axes * sds.clip(0, 1)
    directions, shifts, _ = np.linalg.svd(sensitivity.T @ white_factor, full_matrices=False)

    # The move in the worst direction is a weighted sum of the cells' errors. Split that sum by output.
    cell_weights = whiten.cells_transposed(sensitivity @ directions[:, :1])
    by_output = np.zeros((outputs, factor.shape[1]))
    np.add.at(by_output, output_of_cell, cell_weights * factor)

    def root_mean(output: np.ndarray, variances: np.ndarray) -> np.ndarray:
        totals = np.bincount(output, variances, outputs).clip(0)
        return np.sqrt(totals / np.bincount(output, minlength=outputs).clip(1))

    return EmulatorEffect(
        shift=float(shifts[0]),
        shifts=np.linalg.norm(by_output, axis=1),
        error=root_mean(output_of_cell, lowered**2 * residuals.emulator.diagonal()),
        noise=root_mean(measured.output, measured.variance / measured.stretch),
    )
