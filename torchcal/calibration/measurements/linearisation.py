"""From the emulator's moments on a transformed scale to those that the likelihood takes, in scaled native units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.calibration.measurements.field import Field
from torchcal.emulator.basis import Basis
from torchcal.emulator.fitted import Moments


class Line(NamedTuple):
    """For each of some means: the output's value there, a line's slope, and that slope's derivative by the mean."""

    value: Tensor
    slope: Tensor
    slope_derivative: Tensor


class Linearisation:
    """The mean is transformed back exactly, and the emulator's error along a straight line.

    The line is the secant from the prediction to the measurement. The misfit is then exact both where the noise
    outweighs the emulator's error and where the reverse holds. Where a measurement is no value of the simulator plus
    noise, as under a discrepancy, the line is the tangent at the prediction. With no transform, nothing changes.

    Args:
        secant: for each output, whether it gets the secant.
        untransformed: the outputs whose likelihood is on the scale on which they are emulated.
    """

    def __init__(self, basis: Basis, field: Field, secant: Tensor, untransformed: Tensor) -> None:
        self._transforms = None if basis.transforms is None else basis.transforms.without(untransformed)
        self._secant = secant.unsqueeze(-1)
        self._anchor = None
        if self._transforms is None or not secant.any():
            return
        # A logarithm cannot follow a measurement down into its noise.
        floor = self._transforms.shift + field.grid(field.known_variance).sqrt()
        logged = (self._transforms.down == 0) & (self._transforms.straight == 0)
        measured = field.grid(field.value)
        anchor = self._transforms.inverse(torch.where(logged, measured.maximum(floor), measured))
        # The line stays within one sd of the runs, where the transform has been seen to hold.
        self._anchor = anchor.clamp(basis.scores.amin(1, keepdim=True) - 1, basis.scores.amax(1, keepdim=True) + 1)

    def line(self, mean: Tensor) -> Line:
        """For `... x series x settings` means."""
        if self._transforms is None:
            return Line(mean, torch.ones_like(mean), torch.zeros_like(mean))
        other_end = mean if self._anchor is None else torch.where(self._secant, self._anchor, mean)
        slope, by_one_end = self._transforms.secant(mean, other_end)
        return Line(self._transforms(mean), slope, torch.where(self._secant, by_one_end, 2 * by_one_end))

    def __call__(self, series: Moments) -> Moments:
        """The outputs' moments. Their `backward` goes on through that of the series'."""
        transforms = self._transforms
        if transforms is None:
            return series
        line = self.line(series.mean)
        slopes = line.slope.unsqueeze(-1) * line.slope.unsqueeze(-2)

        def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            by_slope = 2 * (by_covariance * series.covariance * line.slope.unsqueeze(-2)).sum(-1)
            tangent = transforms.secant(series.mean, series.mean)[0]
            return series.backward(by_mean * tangent + by_slope * line.slope_derivative, by_covariance * slopes)

        return Moments(line.value, series.covariance * slopes, backward)
