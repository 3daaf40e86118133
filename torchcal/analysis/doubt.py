"""How far the emulator's error could move the posterior."""

from dataclasses import dataclass

import numpy as np

from torchcal.analysis.residuals import Residuals


@dataclass(frozen=True)
class Doubt:
    """
    Attributes:
        shift: the sd of the move that the emulator's error causes in the worst direction, in posterior sds.
        shifts: for each output, the same from its error alone.
        error, noise: for each output, the root mean square of the emulator's error and of the noise, in scaled units.
    """

    shift: float
    shifts: np.ndarray
    error: np.ndarray
    noise: np.ndarray


def measure_doubt(residuals: Residuals, outputs: int) -> Doubt:
    """In a linear model, an error e in the whitened predictions moves theta by s . e posterior sds in each direction.

    There s is the posterior sd of the prediction in that direction: 1 where the data decide, and 0 where theta has no
    effect. Directions in which the emulator is unsure count as well, since theta may have an effect there.
    """
    whiten, measured, root = residuals.whitening(emulator=False), residuals.measured, residuals.emulator.root()
    error, means = whiten.cells(root), whiten.cells((residuals.means - residuals.means.mean(0)).T)
    vectors, sizes, _ = np.linalg.svd(np.hstack([means / np.sqrt(means.shape[1]), error]), full_matrices=False)
    reach = vectors * sizes.clip(0, 1)
    directions, shifts, _ = np.linalg.svd(reach.T @ error, full_matrices=False)
    weights, output = whiten.cells(reach @ directions[:, :1], True), np.zeros(whiten.size, int)
    output[measured.cell] = measured.output
    alone = np.zeros((outputs, root.shape[1]))
    np.add.at(alone, output, weights * root)

    def by_output(labels: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(labels, squares, outputs).clip(0) / np.bincount(labels, minlength=outputs).clip(1))

    return Doubt(
        shift=float(shifts[0]),
        shifts=np.linalg.norm(alone, axis=1),
        error=by_output(output, residuals.emulator.diagonal()),
        noise=by_output(measured.output, measured.variance / measured.stretch),
    )
