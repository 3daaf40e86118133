"""Target ranges: the chance, given the emulator's error, that the simulator's outputs lie within them."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg
from torchcal.priors.distributions import log_normal_mass
from torchcal.study import Study

Likelihood = tuple[Tensor, Tensor, Tensor]

_FAR = 1e100  # stands for an infinite end
_LEAST_VARIANCE = 1e-12
_RESOLUTION = 0.1
_STEEPEST = 32.0  # the log chance, of about 8 sds, below which it falls only as a logarithm


class Targets:
    """Each range holds at every setting of the field, and each such chance is a factor of the likelihood.

    That is exact for outputs with an emulator each at one setting. Otherwise it takes the emulator's errors for
    independent, as history matching does (Craig et al. 1997). Everything is on the scale that is emulated.

    Far outside a range the chance falls as a power of the distance. Under the normal's own tails, ranges that nothing
    meets would leave a posterior that follows the rounding errors of the emulator's variance.

    Attributes:
        outputs: the indices of those that have a range.
        low, high: their `outputs x 1` ends.
        resolution: for each, a distance from an end that hardly matters. It stands where a measurement has its noise.
        precision: `components x 1`, that such a noise would give about each emulated series.
    """

    def __init__(self, study: Study, basis: Basis) -> None:
        device = basis.offset.device
        ends = np.array([np.subtract(o.within or (0, 0), o.centre) / o.scale for o in study.outputs])
        own = host.to_tensor(ends, device)
        if basis.transforms is not None:
            own = torch.where(own.isinf(), own, basis.transforms.inverse(own))
        self.outputs = host.to_tensor([j for j, o in enumerate(study.outputs) if o.within], device, np.int64)
        self.low, self.high = own[self.outputs].clamp(-_FAR, _FAR).split(1, 1)
        self.offset, self.loadings = basis.offset[self.outputs, None], basis.loadings[self.outputs]
        self.floor = _LEAST_VARIANCE + basis.left_out[self.outputs, None]
        self.resolution = _RESOLUTION * (self.high - self.low)[:, 0].clamp(1e-6, 1)
        self.precision = (self.loadings.square().T @ self.resolution**-2).unsqueeze(-1)

    def blurred(self) -> Self:
        """With edges that are wide enough for a path to be steered by them."""
        other = copy.copy(self)
        other.floor = self.floor + (0.5 * self.resolution).square().unsqueeze(-1)
        return other

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x outputs x settings` means and sds, from the components' means and variances."""
        return self.offset + self.loadings @ mean, (self.loadings.square() @ variance.clamp(min=0) + self.floor).sqrt()

    def __call__(self, mean: Tensor, covariance: Tensor, gradient: bool) -> Likelihood:
        """The log likelihood, and if asked its gradients, as in `observation`."""
        centre, sd = self.moments(mean, linalg.diagonal(covariance))
        low, high = (self.low - centre) / sd, (self.high - centre) / sd
        inside = log_normal_mass(low, high)
        excess = (-inside / _STEEPEST).clamp(min=1)
        total = (inside.clamp(min=-_STEEPEST) - _STEEPEST * excess.log()).sum((1, 2))
        if not gradient:
            return total, mean, covariance
        at_low, at_high = ((-0.5 * z.square() - inside).exp() / (math.sqrt(2 * math.pi) * excess) for z in (low, high))
        by_variance = self.loadings.square().T @ (0.5 * (low * at_low - high * at_high) / sd.square())
        return total, self.loadings.T @ ((at_low - at_high) / sd), torch.diag_embed(by_variance)

    def added(self, measurements: Likelihood, mean: Tensor, covariance: Tensor, gradient: bool) -> Likelihood:
        """That of the measurements and the ranges together."""
        own = self(mean, covariance, gradient)
        return measurements[0] + own[0], measurements[1] + own[1], measurements[2] + own[2]
