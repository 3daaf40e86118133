"""The measurements and the emulator's predictions of them, as the NumPy records that the checks work on.

Everything is in scaled units. A *cell* is one output at one setting of the inputs, and replicate measurements share a
cell. The *free parameters* are those that are sampled and are not categories. `posterior_residuals` makes the records.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchcal.analysis.whitening import Covariance, Whitening

_DIFFERENCE_STEP = 1e-4  # on the unit cube: far below any length of the emulator, and far above rounding error


@dataclass(frozen=True)
class MeasuredValues:
    """The measurements as normal ones. Each attribute has an entry for each measurement.

    Attributes:
        row, output, cell: its row of the field table, and the indices of its output and its cell.
        value, variance: what was measured, and the variance of its error.
        group: the index of the outputs that share its noise and discrepancy.
        estimated: whether its noise is estimated.
        degrees: of freedom of its Student-t noise, or infinity.
        stretch: `variance` over its noise's own. Heavy tails make it large for a measurement that lies far out.
        discounted: whether it lies so far out in those tails that it hardly counts.
    """

    row: np.ndarray
    output: np.ndarray
    cell: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    group: np.ndarray
    estimated: np.ndarray
    degrees: np.ndarray
    stretch: np.ndarray
    discounted: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """The model cell = mean(theta) + trend @ constants + emulator's error + discrepancy + noise, over the posterior.

    Attributes:
        names: of the free parameters.
        theta, prior: `draws x free parameters` on the unit cube, from the posterior and from the prior.
        low, high: the prior's support on that scale.
        means: the emulator's `draws x cells` means at `theta`.
        at: gives the same at any `points x free parameters`.
        noise, discrepancy, emulator: the cells' covariances. A stochastic simulator's scatter counts as noise.
        trend: the `cells x constants` design of the discrepancy's constant means, which have flat priors.
        understated: for each output, the root mean square of the leave-one-out errors near the posterior, in the
            emulator's own sds. `emulator` has been scaled up by it where it exceeds one.
        unjudged: why the residuals say nothing about the fit, if they do not.
    """

    measured: MeasuredValues
    names: list[str]
    theta: np.ndarray
    prior: np.ndarray
    low: np.ndarray
    high: np.ndarray
    means: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]
    noise: Covariance
    discrepancy: Covariance
    emulator: Covariance
    trend: np.ndarray
    understated: np.ndarray
    unjudged: str | None = None

    def whitening(self, discrepancy: bool = True, emulator: bool = True) -> Whitening:
        """The map that whitens the noise, together with the discrepancy and the emulator's error unless told not to."""
        total = self.noise
        trend = self.trend[:, :0]
        if discrepancy:
            total = total + self.discrepancy
            trend = self.trend
        if emulator:
            total = total + self.emulator
        return Whitening(total, trend, self.measured.cell, self.measured.variance)

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """The `measurements x free parameters` Jacobian of the emulator's mean, by forward differences."""
        means = self.at(np.vstack([theta, theta + _DIFFERENCE_STEP * np.eye(len(theta))]))
        return ((means[1:] - means[0]) / _DIFFERENCE_STEP).T[self.measured.cell]
