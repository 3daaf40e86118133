"""A user's distribution in float64 on the CPU, whatever it was made in."""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcal.study import Prior
from torchcal.study.distributions import holds_mixture, log_density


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


class _Corrected:
    """Wraps a distribution whose own `log_prob` goes wrong on float64 values, or on part of its support.

    GeneralizedPareto, for one, makes constants in the default precision, and a mixture asks each component about
    points outside that component's support.
    """

    def __init__(self, base: Any) -> None:
        self.base = base

    def __repr__(self) -> str:
        return repr(self.base)

    def log_prob(self, value: Tensor) -> Tensor:
        with _ComputeInFloat64():
            result: Tensor = log_density(self.base, value)
        return result

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with _ComputeInFloat64():
            result: Tensor = self.base.sample(sample_shape)
        return result


def in_float64(distribution: Any) -> Any:
    """A float64 copy on the CPU. Some distributions, such as Gamma, would round an argument to their own float32."""
    with _CopyAsFloat64():
        return copy.deepcopy(distribution)


def usable_copy(prior: Prior) -> Any:
    """A copy of the user's distribution whose `log_prob` and `sample` work in float64 on the CPU."""
    distribution = in_float64(prior.distribution)
    if not isinstance(distribution, torch.distributions.Distribution):
        return distribution
    margin = min(1.0, (prior.high - prior.low) / 2)
    inside = torch.zeros(1, dtype=torch.float64, device="cpu").clamp(prior.low + margin, prior.high - margin)
    try:
        with suppress(ValueError):  # the point may lie in a gap of the support
            distribution.log_prob(inside)
    except RuntimeError:
        return _Corrected(distribution)
    return _Corrected(distribution) if holds_mixture(distribution) else distribution
