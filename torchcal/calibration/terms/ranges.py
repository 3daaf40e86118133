"""Target ranges: the probability, given the emulator's error, that the simulator's outputs lie within them."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.calibration.measurements.observation import Evaluation, Observation
from torchcal.calibration.terms.term import Factor, Term
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg
from torchcal.priors.distributions import log_normal_mass
from torchcal.study import Study

_FAR = 1e100  # stands for an infinite end
_LEAST_VARIANCE = 1e-12  # keeps the probability's gradient finite where the emulator is certain
_RESOLUTION = 0.1  # the share of a range's width by which a run may miss its end without that mattering
_STEEPEST = 32.0  # the log probability, of about 8 sds, below which it falls only as a logarithm


class TargetRanges(Term):
    """Each range holds at every setting of the field, and its probability at each is a factor of the likelihood.

    That is exact for outputs with an emulator each at one setting. Otherwise it takes the emulator's errors for
    independent, as history matching does (Craig et al. 1997). Everything is on the scale that is emulated.

    Far outside a range the probability falls as a power of the distance. Under the normal's own tails, ranges that
    nothing meets would leave a posterior that follows the rounding errors of the emulator's variance.

    Attributes:
        low, high: the `outputs x 1` ends.
    """

    smooth = False

    def __init__(self, outputs: list[int], study: Study, basis: Basis) -> None:
        device = basis.offset.device
        self.outputs = host.to_tensor(outputs, device, np.int64)
        scaled = [np.subtract(output.within or (0, 0), output.centre) / output.scale for output in study.outputs]
        ends = host.to_tensor(np.array(scaled), device)
        if basis.transforms is not None:
            ends = torch.where(ends.isinf(), ends, basis.transforms.inverse(ends))
        self.low, self.high = ends[self.outputs].clamp(-_FAR, _FAR).split(1, 1)
        self._transforms = basis.transforms
        self._offset = basis.offset[self.outputs, None]
        self._loadings = basis.loadings[self.outputs]
        self._least_variance = _LEAST_VARIANCE + basis.left_out[self.outputs, None]
        self._resolution = _RESOLUTION * (self.high - self.low).clamp(1e-6, 1)

    def blurred(self) -> Self:
        """With edges as wide as half the resolution. An exact edge would need tiny steps everywhere."""
        other = copy.copy(self)
        other._least_variance = self._least_variance + (0.5 * self._resolution).square()
        return other

    def _standardised_ends(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both ends in sds from the outputs' means, and those sds, from `... x series x settings` moments."""
        centre = self._offset + self._loadings @ mean
        sd = (self._loadings.square() @ variance.clamp(min=0) + self._least_variance).sqrt()
        return (self.low - centre) / sd, (self.high - centre) / sd, sd

    def probability(self, mean: Tensor, variance: Tensor) -> Tensor:
        """That each output is within its range, `outputs x points`, from the series' `series x points` moments."""
        low, high, _ = self._standardised_ends(mean, variance)
        return log_normal_mass(low, high).exp()

    def factor(self, observation: Observation, auxiliary: Tensor, held_errors: Tensor | None) -> Factor:
        return self._evaluate

    def _evaluate(self, mean: Tensor, covariance: Tensor, errors: Tensor, gradient: bool) -> Evaluation:
        low, high, sd = self._standardised_ends(mean, linalg.diagonal(covariance))
        inside = log_normal_mass(low, high)
        excess = (-inside / _STEEPEST).clamp(min=1)
        density = (inside.clamp(min=-_STEEPEST) - _STEEPEST * excess.log()).sum((1, 2))
        if not gradient:
            return Evaluation(density, mean, covariance, errors)
        # The normal density at each end, over the mass between them.
        at_low = (-0.5 * low.square() - inside).exp() / (math.sqrt(2 * math.pi) * excess)
        at_high = (-0.5 * high.square() - inside).exp() / (math.sqrt(2 * math.pi) * excess)
        by_mean = self._loadings.T @ ((at_low - at_high) / sd)
        by_variance = self._loadings.square().T @ (0.5 * (low * at_low - high * at_high) / sd.square())
        return Evaluation(density, by_mean, torch.diag_embed(by_variance), torch.zeros_like(errors))

    def series_precision(self) -> Tensor:
        """As if each output were measured with its resolution for a noise sd."""
        return (self._loadings.square().T @ self._resolution[:, 0] ** -2).unsqueeze(-1)

    def resolution(self, series: Tensor) -> Tensor:
        if self._transforms is None:
            return self._resolution.expand(-1, series.shape[1])
        return self._resolution * self._transforms.secant(series, series)[0][self.outputs]
