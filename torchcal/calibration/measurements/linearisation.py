"""From the emulator's moments on a transformed scale to those that the likelihood takes, in native units."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcal.calibration.measurements.field import Field
from torchcal.calibration.measurements.targets import Targets
from torchcal.emulator.basis import Basis


class Linearisation:
    """The mean is transformed back exactly, and the emulator's error along a straight line.

    The line runs from the prediction to the measurement. The misfit is then exact both where the noise outweighs the
    emulator's error and where the reverse holds. With a discrepancy the measurement is no value of the simulator, and
    the line is the tangent at the prediction. With no transform, nothing changes. Nor does it for an output with a
    target range, which is taken to the emulator's scale instead.
    """

    def __init__(self, basis: Basis, field: Field, discrepancy: bool, targets: Targets | None) -> None:
        self.transforms, self.anchor = basis.transforms, None
        if self.transforms is not None and targets is not None:
            self.transforms = self.transforms.without(targets.outputs)
        if self.transforms is not None and not discrepancy:
            # A logarithm cannot follow a measurement down into its noise.
            floor = self.transforms.shift + field.grid(field.known_variance).sqrt()
            logged = (self.transforms.down == 0) & (self.transforms.straight == 0)
            measured = field.grid(field.value)
            anchor = self.transforms.inverse(torch.where(logged, measured.maximum(floor), measured))
            self.anchor = anchor.clamp(basis.scores.amin(1, keepdim=True) - 1, basis.scores.amax(1, keepdim=True) + 1)

    def line(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `... x components x settings` means: the value there, the line's slope, and the slope's derivative."""
        if self.transforms is None:
            return mean, torch.ones_like(mean), torch.zeros_like(mean)
        slope, change = self.transforms.secant(mean, mean if self.anchor is None else self.anchor)
        return self.transforms(mean), slope, 2 * change if self.anchor is None else change

    def __call__(
        self, mean: Tensor, covariance: Tensor
    ) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]]:
        """The moments in native units, and a map from their two adjoints to those of the arguments."""
        if self.transforms is None:
            return mean, covariance, lambda by_mean, by_covariance: (by_mean, by_covariance)
        value, slope, change = self.line(mean)
        transforms, slopes = self.transforms, slope.unsqueeze(-1) * slope.unsqueeze(-2)

        def pull(by_mean: Tensor, by_covariance: Tensor) -> tuple[Tensor, Tensor]:
            by_slope = 2 * (by_covariance * covariance * slope.unsqueeze(-2)).sum(-1)
            return by_mean * transforms.secant(mean, mean)[0] + by_slope * change, by_covariance * slopes

        return value, covariance * slopes, pull
