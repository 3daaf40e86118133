"""The study's priors as Pyro distributions."""

import copy
import math
from contextlib import suppress
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.overrides import TorchFunctionMode

from torchcal.study import Prior
from torchcal.study.distributions import holds_mixture, log_density


def log_normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Phi(high) - Phi(low)), accurate far into either tail."""
    mirrored = low > 0
    low, high = torch.where(mirrored, -high, low), torch.where(mirrored, -low, high)
    upper, lower = torch.special.log_ndtr(high), torch.special.log_ndtr(low)
    result: Tensor = upper + torch.log(-torch.expm1(lower - upper))
    return result


def _normal_quantile(log_p: Tensor) -> Tensor:
    """The inverse of log_ndtr, for log_p up to about log(1/2)."""
    deep = log_p < -600
    z = torch.where(deep, -(-2 * log_p).sqrt(), torch.special.ndtri(log_p.exp()))
    for _ in range(6):
        current = torch.special.log_ndtr(z)
        z = torch.where(deep, z - (current - log_p) * (current + 0.5 * z * z).exp() * math.sqrt(2 * math.pi), z)
    return z


class _Bounded(dist.TorchDistribution):
    """A scalar distribution on [low, high] whose fields are 0-dimensional tensors."""

    arg_constraints: ClassVar[dict[str, Constraint]] = {}

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        if self.low.isfinite():
            return (
                constraints.interval(self.low, self.high)
                if self.high.isfinite()
                else constraints.greater_than(self.low)
            )
        return constraints.less_than(self.high) if self.high.isfinite() else constraints.real

    def _uniform(self, shape: Any) -> Tensor:
        return torch.rand(torch.Size(shape), dtype=self.low.dtype, device=self.low.device)

    def _within(self, value: Tensor, log_density: Tensor) -> Tensor:
        return torch.where((value >= self.low) & (value <= self.high), log_density, -torch.inf)


class TruncatedNormal(_Bounded):
    """A normal distribution restricted to [low, high]. Either bound may be infinite. Drawn by inversion."""

    def __init__(self, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self.loc, self.scale = loc, scale
        self._ends = (low - loc) / scale, (high - loc) / scale
        self._log_mass = log_normal_mass(*self._ends)

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        return self._within(value, -0.5 * z * z - (self.scale * math.sqrt(2 * math.pi)).log() - self._log_mass)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        u = self._uniform(sample_shape)
        below = torch.logaddexp(torch.special.log_ndtr(self._ends[0]), u.log() + self._log_mass)
        above = torch.logaddexp(torch.special.log_ndtr(-self._ends[1]), (-u).log1p() + self._log_mass)
        z = _normal_quantile(torch.minimum(below, above))
        return (self.loc + self.scale * torch.where(below < above, z, -z)).clamp(self.low, self.high)


class LogUniform(_Bounded):
    """Uniform in the logarithm, on [low, high]."""

    def log_prob(self, value: Tensor) -> Tensor:
        return self._within(value, -value.log() - (self.high / self.low).log().log())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.low * (self.high / self.low) ** self._uniform(sample_shape)


class Rescaled(_Bounded):
    """Any scalar distribution on the CPU times a positive constant, with values on the device of its bounds."""

    def __init__(self, base: Any, factor: float, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self.base, self.factor = base, factor

    def log_prob(self, value: Tensor) -> Tensor:
        result: Tensor = self.base.log_prob((value / self.factor).cpu()).to(value) - math.log(self.factor)
        return result

    def sample(self, sample_shape: Any = ()) -> Tensor:
        result: Tensor = self.factor * self.base.sample(torch.Size(sample_shape)).to(self.low)
        return result


class _CopyAsFloat64(TorchFunctionMode):
    """While this is active, a deep copy of any object has its floating-point tensors in float64 on the CPU."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return args[0].detach().to("cpu", torch.float64 if args[0].is_floating_point() else None, copy=True)
        return func(*args, **(kwargs or {}))


class _ComputeInFloat64(TorchFunctionMode):
    """While this is active, a tensor that comes out in float32 is promoted."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        return result.double() if isinstance(result, Tensor) and result.dtype == torch.float32 else result


class _Mended:
    """A user's mixture, or a distribution such as GeneralizedPareto that makes constants in the default precision."""

    def __init__(self, base: Any) -> None:
        self.base = base

    def log_prob(self, value: Tensor) -> Tensor:
        with _ComputeInFloat64():
            result: Tensor = log_density(self.base, value)
        return result

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with _ComputeInFloat64():
            result: Tensor = self.base.sample(sample_shape)
        return result


def in_float64(own: Any) -> Any:
    """A copy of a user's distribution on the CPU. Some, such as Gamma, would round their argument to their float32."""
    with _CopyAsFloat64():
        return copy.deepcopy(own)


def _own(prior: Prior) -> Any:
    own = in_float64(prior.distribution)
    if not isinstance(own, torch.distributions.Distribution):
        return own
    margin = min(1.0, (prior.high - prior.low) / 2)
    inside = torch.zeros(1, dtype=torch.float64, device="cpu").clamp(prior.low + margin, prior.high - margin)
    try:
        with suppress(ValueError):
            own.log_prob(inside)
    except RuntimeError:
        return _Mended(own)
    return _Mended(own) if holds_mixture(own) else own


def distribution(prior: Prior, device: torch.device) -> Any:
    """The Pyro distribution that a prior declares. A user's own is copied to the CPU, whatever the `device`."""
    if prior.kind == "object":
        return _own(prior)

    def tensors(*values: float) -> tuple[Tensor, ...]:
        return torch.tensor(values, dtype=torch.float64, device=device).unbind()

    low, high = tensors(prior.low, prior.high)
    with torch.device(device):
        if prior.kind == "normal":
            mean, sd = tensors(prior.mean, prior.sd)
            return TruncatedNormal(mean, sd, low, high)
        if prior.kind == "log_normal":
            mean, sd = tensors(prior.mean, prior.sd)
            return dist.LogNormal(mean, sd, validate_args=False)
        if prior.kind == "beta":
            alpha, beta = tensors(prior.alpha, prior.beta)
            return dist.AffineBeta(alpha, beta, low, high - low, validate_args=False)
        return LogUniform(low, high) if prior.kind == "log_uniform" else dist.Uniform(low, high, validate_args=False)
