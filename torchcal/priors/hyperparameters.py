"""Which prior a hyperparameter gets: the study's, else the kernel's own, else the default."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch.distributions import Distribution

from torchcal.errors import InputError
from torchcal.gp.declared_prior import PAPER_LENGTHS, DeclaredPrior
from torchcal.priors.quantity import Quantity, as_prior, log_normal, uniform
from torchcal.study import Prior

# GPyTorch holds a constraint's bounds in float32, so a prior may pass them by about that precision.
_BOUND_TOLERANCE = 1e-6


def labelled(name: str, label: str | None) -> str:
    """A hyperparameter's name for one output: "noise.sd" if it is the only one, else such as "noise.mass.sd"."""
    section, rest = name.split(".", 1)
    return name if label is None else f"{section}.{label}.{rest}"


def choose_prior(
    given: Mapping[str, Prior | Distribution], name: str, default: Prior | Distribution | None
) -> Prior | None:
    """The prior that is `given` for `name`, or for the nearest group that it belongs to, or else the default.

    The groups of "emulator.length.load" are "emulator.length" and then "emulator".
    """
    parts = name.split(".")
    for size in range(len(parts), 0, -1):
        key = ".".join(parts[:size])
        if key in given:
            return as_prior(given[key], key)
    return as_prior(default, name)


def kernel_quantities(
    names: Sequence[str],
    declared: Mapping[str, Any],
    given: Mapping[str, Prior | Distribution],
    prefix: str = "",
    scaled_to: int = 0,
) -> list[Quantity]:
    """A kernel's hyperparameters, each with the prior that is `given`, else the kernel's own, else a default.

    The default is the paper's, Uniform(0.1, 5) (section 2 and equation 7). That cannot switch a column off, so many
    idle ones together still roughen a function. With d = `scaled_to` columns, a length's default is instead
    LogNormal(log(2 sqrt(d)), sqrt(3)), whose median grows with d (after Hvarfner, Hellsten and Nardi 2024).

    Args:
        names, declared: a `Correlation`'s `names` and `priors`.
        given: the study's priors, by names that include the prefix.
        prefix: goes before each name, as "emulator." does.
    """
    quantities = []
    for name in names:
        if name in declared:
            default = _kernels_own(name, declared[name])
        elif scaled_to and name.startswith("length."):
            default = log_normal(2 * math.sqrt(scaled_to), math.sqrt(3))
        else:
            default = uniform(*PAPER_LENGTHS)
        prior = choose_prior(given, prefix + name, default)
        if prior is not None and isinstance(declared.get(name), DeclaredPrior):
            _require_within(prefix + name, prior, *declared[name].allowed)
        quantities.append(Quantity(prefix + name, prior))
    return quantities


def _kernels_own(name: str, distribution: Any) -> Prior:
    """The record of a prior that a kernel declares."""
    support = distribution.support
    if support.is_discrete:
        raise InputError(f"The kernel's prior for {name} is discrete. Give it a continuous one.")
    low = getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    return Prior(kind="object", low=float(low), high=float(high), distribution=distribution)


def _require_within(name: str, prior: Prior, low: float, high: float) -> None:
    if prior.low < low - _BOUND_TOLERANCE * abs(low) or prior.high > high + _BOUND_TOLERANCE * abs(high):
        raise InputError(
            f"hyperparameters: the prior of {name}, {prior}, goes beyond the kernel's constraint, which is "
            f"[{low:g}, {high:g}] in these units. Keep it within those bounds, or remove the constraint."
        )
