"""A scalar of the model, and the ways to declare its prior.

A prior is declared as a Pyro distribution. `as_prior` reads it into a `Prior`, the plain record that can be stored and
compared, and from which `closed_form` tells the families that need no autograd.
"""

import math
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcal.priors.distributions import CPU, LogUniform, TruncatedNormal, float64_scalars
from torchcal.priors.transforms import TINY
from torchcal.study import Prior
from torchcal.study.priors import build_prior
from torchcal.study.schema.entries import PriorEntry


@dataclass(frozen=True, init=False)
class Quantity:
    """One scalar v of the model, with its prior.

    It has three scales. The prior is on v. The model sees (v - offset) / unit, or the same of log v if `log`. Users
    see factor * v.

    Attributes:
        prior: given as a Pyro distribution or a `Prior`. None is a flat prior on the whole line.
        filler: whether it only holds the place of a category's coordinate after the first.

    Example:
        >>> Quantity("sd", dist.Uniform(0.0, 3.0))
    """

    name: str
    prior: Prior | None
    offset: float = 0.0
    unit: float = 1.0
    log: bool = False
    factor: float = 1.0
    filler: bool = False

    def __init__(
        self,
        name: str,
        prior: Prior | Distribution | None,
        offset: float = 0.0,
        unit: float = 1.0,
        log: bool = False,
        factor: float = 1.0,
        filler: bool = False,
    ) -> None:
        prior = as_prior(prior, name)
        vars(self).update(name=name, prior=prior, offset=offset, unit=unit, log=log, factor=factor, filler=filler)

    @property
    def fixed(self) -> bool:
        """Whether it is a constant, and so is not sampled."""
        return self.prior is not None and self.prior.kind == "fixed"

    def to_model(self, value: float) -> float:
        """What the model sees for v = `value`."""
        if self.log:
            value = math.log(value)
        return (value - self.offset) / self.unit

    def from_own(self, values: Tensor) -> Tensor:
        """`to_model` for a tensor of values of v."""
        if self.log:
            values = values.clamp(min=TINY).log()
        return (values - self.offset) / self.unit

    def to_own(self, values: Tensor) -> Tensor:
        """The inverse of `from_own`: v, from what the model sees."""
        values = values * self.unit + self.offset
        return values.exp() if self.log else values


def uniform(low: float, high: float) -> Prior:
    """`dist.Uniform(low, high)`, in float64 whatever the default type and device."""
    lower, upper = float64_scalars(CPU, low, high)
    return _known(dist.Uniform(lower, upper, validate_args=False))


def log_uniform(low: float, high: float) -> Prior:
    """Uniform in the logarithm on [low, high]."""
    return _known(LogUniform(*float64_scalars(CPU, low, high)))


def log_normal(median: float, log_sd: float) -> Prior:
    """`dist.LogNormal(log(median), log_sd)`, in float64 whatever the default type and device."""
    loc, scale = float64_scalars(CPU, math.log(median), log_sd)
    return _known(dist.LogNormal(loc, scale, validate_args=False))


def fixed(value: float) -> Prior:
    """A constant."""
    return Prior(kind="fixed", low=value, high=value, value=value)


@overload
def as_prior(declared: Prior, name: str) -> Prior: ...


@overload
def as_prior(declared: Distribution | None, name: str) -> Prior | None: ...


def as_prior(declared: Prior | Distribution | None, name: str) -> Prior | None:
    """The record of a declared prior, or None if it is flat on the whole line. `name` is for messages.

    A float32 number is read as the decimal that was typed, so `dist.Uniform(0.1, 5.0)` starts at exactly 0.1. One that
    was computed, such as sqrt(3), has lost its later digits: give it as a float64 tensor, or through `log_normal`.
    """
    if declared is None or isinstance(declared, Prior):
        return declared
    if not declared.batch_shape and not declared.event_shape:
        if isinstance(declared, dist.ImproperUniform) and declared.support is constraints.real:
            return None
        prior = _recognise(declared)
        if prior is not None:
            return prior
    return build_prior(PriorEntry(prior=declared), name)


def _recognise(declared: Any) -> Prior | None:
    """The record of a scalar distribution of a built-in family. A subclass may differ from it, so is not one."""
    family = type(declared)
    if family in (dist.Uniform, torch.distributions.Uniform):
        return Prior("uniform", _as_typed(declared.low), _as_typed(declared.high))
    if family is LogUniform:
        return Prior("log_uniform", _as_typed(declared.low), _as_typed(declared.high))
    if family in (dist.Normal, torch.distributions.Normal):
        return Prior("normal", -math.inf, math.inf, mean=_as_typed(declared.loc), sd=_as_typed(declared.scale))
    if family is TruncatedNormal:
        low, high, mean, sd = map(_as_typed, (declared.low, declared.high, declared.loc, declared.scale))
        return Prior("normal", low, high, mean=mean, sd=sd)
    if family in (dist.LogNormal, torch.distributions.LogNormal):
        return Prior("log_normal", 0.0, math.inf, mean=_as_typed(declared.loc), sd=_as_typed(declared.scale))
    if family in (dist.Beta, torch.distributions.Beta):
        alpha = _as_typed(declared.concentration1)
        beta = _as_typed(declared.concentration0)
        return Prior("beta", 0.0, 1.0, alpha=alpha, beta=beta)
    return None


def _known(declared: Any) -> Prior:
    """`_recognise`, for a distribution that is certainly of a built-in family."""
    prior = _recognise(declared)
    assert prior is not None
    return prior


def _as_typed(number: Tensor) -> float:
    """The shortest decimal that rounds to this number in its own precision."""
    if number.dtype == torch.float32:
        return float(str(np.float32(number.item())))
    return float(number.item())
