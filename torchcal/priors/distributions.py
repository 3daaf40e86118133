"""From a `Prior` record to its Pyro distribution, with the distributions that Pyro lacks."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcal.priors.precision import usable_copy
from torchcal.study import Prior

CPU = torch.device("cpu")

# exp() underflows at about -708. Well before that, at this log probability, a quantile is found by iteration.
_DEEP_TAIL = -600
# Newton's method doubles the correct digits at each step, and out there its start already has two.
_NEWTON_STEPS = 6


def float64_scalars(device: torch.device, *values: float) -> tuple[Tensor, ...]:
    """Arguments for a distribution, which would make plain numbers float32 on the default device."""
    return torch.tensor(values, dtype=torch.float64, device=device).unbind()


def log_normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Phi(high) - Phi(low)), the log of a standard normal's mass in an interval, accurate far into either tail."""
    mirrored = low > 0  # log Phi is accurate in the lower tail
    log_upper = torch.special.log_ndtr(torch.where(mirrored, -low, high))
    log_lower = torch.special.log_ndtr(torch.where(mirrored, -high, low))
    result: Tensor = log_upper + torch.log(-torch.expm1(log_lower - log_upper))
    return result


def _normal_quantile(log_p: Tensor) -> Tensor:
    """The z at which log Phi(z) = log_p, for log_p up to about log(1/2)."""
    deep = log_p < _DEEP_TAIL
    z = torch.where(deep, -(-2 * log_p).sqrt(), torch.special.ndtri(log_p.exp()))
    for _ in range(_NEWTON_STEPS):
        current = torch.special.log_ndtr(z)
        step = (current - log_p) * (current + 0.5 * z * z).exp() * math.sqrt(2 * math.pi)
        z = torch.where(deep, z - step, z)
    return z


def interval_constraint(low: Any, high: Any) -> Any:
    """The constraint for [low, high], either end of which may be infinite."""
    if math.isfinite(low) and math.isfinite(high):
        return constraints.interval(low, high)
    if math.isfinite(low):
        return constraints.greater_than(low)
    if math.isfinite(high):
        return constraints.less_than(high)
    return constraints.real


class _Bounded(dist.TorchDistribution):
    """A scalar distribution on [low, high] whose fields are 0-dimensional tensors."""

    arg_constraints: ClassVar[dict[str, Constraint]] = {}

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low = low
        self.high = high
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return interval_constraint(self.low, self.high)

    def _uniform(self, shape: Any) -> Tensor:
        return torch.rand(torch.Size(shape), dtype=self.low.dtype, device=self.low.device)

    def _within(self, value: Tensor, log_density: Tensor) -> Tensor:
        return torch.where((value >= self.low) & (value <= self.high), log_density, -torch.inf)


class TruncatedNormal(_Bounded):
    """A normal distribution restricted to [low, high]. Either bound may be infinite."""

    def __init__(self, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self.loc = loc
        self.scale = scale
        self._z_low = (low - loc) / scale
        self._z_high = (high - loc) / scale
        self._log_mass = log_normal_mass(self._z_low, self._z_high)

    def __repr__(self) -> str:
        return f"TruncatedNormal(loc: {self.loc:g}, scale: {self.scale:g}, low: {self.low:g}, high: {self.high:g})"

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        return self._within(value, -0.5 * z * z - (self.scale * math.sqrt(2 * math.pi)).log() - self._log_mass)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """By inverting the distribution function, in logarithms and from the nearer tail."""
        u = self._uniform(sample_shape)
        log_below = torch.logaddexp(torch.special.log_ndtr(self._z_low), u.log() + self._log_mass)
        log_above = torch.logaddexp(torch.special.log_ndtr(-self._z_high), (-u).log1p() + self._log_mass)
        z = _normal_quantile(torch.minimum(log_below, log_above))
        return (self.loc + self.scale * torch.where(log_below < log_above, z, -z)).clamp(self.low, self.high)


class LogUniform(_Bounded):
    """Uniform in the logarithm on [low, high]: the density is 1 / (value log(high / low))."""

    def __repr__(self) -> str:
        return f"LogUniform(low: {self.low:g}, high: {self.high:g})"

    def log_prob(self, value: Tensor) -> Tensor:
        return self._within(value, -value.log() - (self.high / self.low).log().log())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.low * (self.high / self.low) ** self._uniform(sample_shape)


class Rescaled(_Bounded):
    """Any scalar distribution on the CPU times a positive constant, with values on the device of its bounds."""

    def __init__(self, base: Any, factor: float, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self.base = base
        self.factor = factor

    def __repr__(self) -> str:
        return f"Rescaled({self.base!r}, factor: {self.factor:g})"

    def log_prob(self, value: Tensor) -> Tensor:
        return self._within(value, self.base.log_prob((value / self.factor).cpu()).to(value) - math.log(self.factor))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        result: Tensor = self.factor * self.base.sample(torch.Size(sample_shape)).to(self.low)
        return result


def flat_distribution() -> Any:
    """The flat prior on the whole line. It is improper, so it cannot be sampled."""
    return dist.ImproperUniform(constraints.real, (), ())


def distribution(prior: Prior, device: torch.device) -> Any:
    """The distribution that a continuous prior declares. A user's own is copied to the CPU, whatever the `device`."""
    if prior.kind == "object":
        return usable_copy(prior)
    return _built_in(prior, 1.0, device)


def scaled_distribution(prior: Prior, factor: float, device: torch.device) -> Any:
    """The Pyro distribution of `factor` times a value from a continuous prior: one of Pyro's own where that can be."""
    if prior.kind == "normal" and math.isinf(prior.low) and math.isinf(prior.high):
        loc, scale = float64_scalars(device, prior.mean * factor, prior.sd * factor)
        return dist.Normal(loc, scale, validate_args=False)
    if prior.kind == "beta" and (prior.low, prior.high * factor) == (0, 1):
        alpha, beta = float64_scalars(device, prior.alpha, prior.beta)
        return dist.Beta(alpha, beta, validate_args=False)
    if prior.kind != "object":
        return _built_in(prior, factor, device)
    own = usable_copy(prior)
    if factor == 1 and device.type == "cpu" and isinstance(own, dist.Distribution) and _states_support(own, prior):
        return own
    return Rescaled(own, factor, *float64_scalars(device, prior.low * factor, prior.high * factor))


def _states_support(own: Any, prior: Prior) -> bool:
    """Whether a distribution's `support` is its true one. A shifted Exponential's, for one, is the whole line."""
    low = getattr(own.support, "lower_bound", -math.inf)
    high = getattr(own.support, "upper_bound", math.inf)
    return (float(low), float(high)) == (prior.low, prior.high)


def _built_in(prior: Prior, factor: float, device: torch.device) -> Any:
    """The distribution of `factor` times a value from a prior of a named kind."""
    low, high = float64_scalars(device, prior.low * factor, prior.high * factor)
    with torch.device(device):
        if prior.kind == "normal":
            loc, scale = float64_scalars(device, prior.mean * factor, prior.sd * factor)
            return TruncatedNormal(loc, scale, low, high)
        if prior.kind == "log_normal":
            loc, scale = float64_scalars(device, prior.mean + math.log(factor), prior.sd)
            return dist.LogNormal(loc, scale, validate_args=False)
        if prior.kind == "beta":
            alpha, beta = float64_scalars(device, prior.alpha, prior.beta)
            return dist.AffineBeta(alpha, beta, low, high - low, validate_args=False)
        if prior.kind == "log_uniform":
            return LogUniform(low, high)
        return dist.Uniform(low, high, validate_args=False)
