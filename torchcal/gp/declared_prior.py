"""The prior and the constraint that a GPyTorch kernel declares for one number, as one distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcal import host
from torchcal.errors import InputError

PAPER_LENGTHS = (0.1, 5.0)
"""The range of the paper's uniform prior on a correlation length (section 2 and equation 7)."""

_CPU = torch.device("cpu")
# A closure is inverted on a coarse grid, and then on finer ones, each 200 times finer, until rounding is the limit.
_COARSE_POINTS = 2001
_FINE_POINTS = 201
_REFINEMENTS = 6
# A constraint's transform has no inverse on its bounds, so a grid stops this share of the range short of them.
_MARGIN = 1e-12
# Draws are from a histogram with this many edges: cells are 0.005% of a bounded range, and otherwise 0.3% of the value.
_SAMPLING_POINTS = 20_001
# Bounds further apart than this say nothing of the prior's scale, on a unit cube, so even cells might all miss it.
_WIDE_RANGE = 100


@dataclass(frozen=True)
class Declaration:
    """What is declared for one element of a kernel's parameter, in GPyTorch's units.

    Attributes:
        low, high: the constraint's bounds.
        prior: the GPyTorch prior, if there is one.
        closure: from the element to what the prior applies to, or None if that is the element itself.
        transformed: whether the prior's closure and its `transform` change the element, so that it needs a Jacobian.
        binding: whether the bounds also hold for a prior that the study puts in this one's place.
    """

    low: float
    high: float
    prior: Any = None
    closure: Callable[[Tensor], Tensor] | None = None
    transformed: bool = False
    binding: bool = True


def grid(low: float, high: float, count: int) -> Tensor:
    """Up to `count` points of [low, high]. They are evenly spaced if both bounds are finite.

    Otherwise they are evenly spaced in the logarithm of their distance from 0, from about 1e-6 to 5e6 on each side.
    """
    steps = torch.linspace(0, 1, count, dtype=torch.float64, device=_CPU)
    if math.isfinite(high - low):
        return low + (high - low) * steps
    points: Tensor = (1e-6 * (60 * steps - 30).sinh()).clamp(low, high).unique()
    return points


class DeclaredPrior(torch.distributions.Distribution):
    """The prior of `factor` times a declared number, on the CPU.

    With a GPyTorch prior p, and g its transform of its closure, the number's density is p(g(v)) |g'(v)| within the
    constraint, up to the constant that truncation brings. With a constraint alone, it is uniform.

    Args:
        what: the number's name, for messages.

    Attributes:
        low, high: the support.
        allowed: the constraint's bounds, which hold for any prior that replaces this one.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}  # type: ignore[misc]

    def __init__(self, number: Declaration, factor: float, what: str) -> None:
        self.number = number
        self.factor = factor
        self.allowed = (factor * number.low, factor * number.high) if number.binding else (-math.inf, math.inf)
        self.low, self.high = self._default_range() if number.prior is None else self._prior_range()
        if not self.low < self.high:
            raise InputError(f"{what}: its prior and its constraint have no value in common. Change one of them.")
        super().__init__(validate_args=False)

    def _default_range(self) -> tuple[float, float]:
        """The paper's range, cut to the constraint, and moved to keep a factor of ten if the constraint allows."""
        low, high = self.allowed
        shortest, longest = PAPER_LENGTHS
        return max(low, min(shortest, high / 10)), min(high, max(longest, 10 * low))

    def _prior_range(self) -> tuple[float, float]:
        """The values within the constraint at which the prior has a density."""
        support = self.number.prior.support
        low = _first(getattr(support, "lower_bound", -math.inf))
        high = _first(getattr(support, "upper_bound", math.inf))
        if self.number.transformed:
            low, high = sorted([self._invert(low), self._invert(high)])
        return self.factor * max(low, self.number.low), self.factor * min(high, self.number.high)

    def _closure(self, values: Tensor) -> Tensor:
        return values if self.number.closure is None else self.number.closure(values)

    @torch.no_grad()
    def _invert(self, target: float) -> float:
        """The number v at which g(v) = `target`, or the bound towards which g approaches it."""
        low = self.number.low
        high = self.number.high
        values = grid(low, high, _COARSE_POINTS)
        if math.isfinite(high - low):
            values[0] = low + _MARGIN * (high - low)
            values[-1] = high - _MARGIN * (high - low)
        else:
            values = values[(values > low) & (values < high)]
        for refinement in range(_REFINEMENTS):
            images = host.to_numpy(self.number.prior.transform(self._closure(values)))
            sign = 1 if images[-1] >= images[0] else -1
            if refinement == 0 and not sign * images[0] < sign * target < sign * images[-1]:
                return low if sign * target <= sign * images[0] else high
            index = int(np.searchsorted(sign * images, sign * target).clip(1, len(images) - 1))
            values = grid(float(values[index - 1]), float(values[index]), _FINE_POINTS)
        return float(values[_FINE_POINTS // 2])

    @property
    def support(self) -> Any:
        return torch.distributions.constraints.interval(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        prior = self.number.prior
        if prior is None:
            return 0 * value - math.log(self.high - self.low)
        number = value / self.factor
        closed = self._closure(number).reshape(-1, *prior.batch_shape, *prior.event_shape)
        log_density: Tensor = prior.log_prob(closed).reshape(value.shape) - math.log(self.factor)
        if not self.number.transformed:
            return log_density
        with torch.enable_grad():
            leaf = number if number.requires_grad else number.detach().requires_grad_()
            images = prior.transform(self._closure(leaf))
            (derivative,) = torch.autograd.grad(images.sum(), leaf, create_graph=number.requires_grad)
            return log_density + derivative.abs().log()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """From a fine histogram, since the constraint truncates the prior, and some priors cannot be sampled."""
        edges = grid(self.low, self.high, _SAMPLING_POINTS)
        if _WIDE_RANGE < self.high - self.low < math.inf:
            logarithmic = grid(-math.inf, math.inf, _SAMPLING_POINTS).clamp(self.low, self.high)
            edges = torch.cat([edges, logarithmic]).unique()
        widths = edges.diff()
        mass = (self.log_prob(edges[:-1] + widths / 2).nan_to_num(-math.inf) + widths.log()).softmax(0)
        cells = torch.multinomial(mass, math.prod(sample_shape), replacement=True)
        return (edges[cells] + widths[cells] * torch.rand_like(widths[cells])).view(tuple(sample_shape))


def _first(bound: Tensor | float) -> float:
    """A scalar prior's bound, which may have dimensions of size 1."""
    return float(host.to_numpy(torch.as_tensor(bound, device=_CPU)).flat[0])
