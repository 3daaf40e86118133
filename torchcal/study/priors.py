"""From a study's entry to a Prior."""

import math
import sys
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.columns import Prior
from torchcal.study.distributions import draws_of, require_density, support_of
from torchcal.study.schema.entries import ParameterEntry, PriorEntry
from torchcal.tables import cells, limits
from torchcal.wording import listing

_NEEDS = {
    "uniform": (),
    "log_uniform": (),
    "normal": ("mean", "sd"),
    "beta": ("alpha", "beta"),
    "log_normal": ("median", "factor"),
}
_TAIL = 1e-3
_MOST_INTEGERS = 1_000_000


def build_prior(entry: PriorEntry, key: str, data_range: tuple[float, float] | None = None) -> Prior:
    """The prior that an entry declares. A kind that needs bounds and has none takes `data_range`."""
    if isinstance(entry.prior, Prior):
        return entry.prior
    given = entry.model_fields_set - {"unit", "integer", "categorical"}
    if isinstance(entry, ParameterEntry) and (entry.levels is not None or entry.categorical):
        _refuse_extras(given - {"levels"} | ({"integer"} if entry.integer else set()), key, "levels")
        return _levels(entry, key)
    prior = _continuous(entry, given, key, data_range)
    return _integers(prior, key) if getattr(entry, "integer", False) and prior.kind != "fixed" else prior


def _levels(entry: ParameterEntry, key: str) -> Prior:
    levels = entry.levels or []
    if len({cells.word(level) for level in levels}) < max(2, len(levels)):
        raise InputError(f"{key}.levels must list two or more levels, each once.\nUse `fixed` for one value.")
    if not entry.is_category:
        numbers = sorted(map(float, levels))
        return Prior("levels", numbers[0], numbers[-1], numbers=tuple(numbers))
    if len(levels) > limits.MAX_LEVELS:
        raise InputError(
            f"{key} has {len(levels):,} levels, and the limit is {limits.MAX_LEVELS}.\n"
            "If the column labels the runs, remove it from [parameters]."
        )
    return Prior("levels", 0.0, len(levels) - 1.0, names=tuple(levels))


def _integers(prior: Prior, key: str) -> Prior:
    if prior.kind not in ("uniform", "log_uniform", "normal") or math.isinf(prior.high - prior.low):
        raise InputError(
            f'{key}: integer = true needs finite bounds, and a "uniform", "log_uniform" or "normal" prior.\n'
            "Write it like { integer = true, bounds = [1, 8] }."
        )
    low = float(math.ceil(prior.low))
    high = float(math.floor(prior.high))
    if not 1 <= high - low < _MOST_INTEGERS:
        advice = "Widen them, or use `fixed`." if high - low < 1 else "Leave `integer` out, and round in the simulator."
        raise InputError(
            f"{key}: the bounds must hold from 2 to {_MOST_INTEGERS:,} whole numbers, not {high - low + 1:,.0f}.\n"
            + advice
        )
    return replace(prior, low=low, high=high, integer=True)


def masses(prior: Prior) -> np.ndarray:
    """The probabilities of a discrete prior's `values`."""
    values = prior.values
    logs = -np.log(values) if prior.kind == "log_uniform" else np.zeros(len(values))
    if prior.kind == "normal":
        logs = -0.5 * ((values - prior.mean) / prior.sd) ** 2
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _continuous(entry: PriorEntry, given: set[str], key: str, data_range: tuple[float, float] | None) -> Prior:
    if entry.fixed is not None:
        _refuse_extras(given - {"fixed", "bounds"}, key, "a fixed value")
        if entry.bounds and not entry.bounds[0] <= entry.fixed <= entry.bounds[1]:
            raise InputError(f"{key}: the fixed value {entry.fixed:g} is outside its bounds.\nCorrect one of them.")
        return Prior("fixed", entry.fixed, entry.fixed, value=entry.fixed)
    if not isinstance(entry.prior, str):
        _refuse_extras(given - {"prior"}, key, "a distribution of your own")
        return _from_distribution(entry.prior, key)

    kind: Any = entry.prior
    _refuse_extras(given - {"prior", "bounds", *_NEEDS[kind]}, key, f'prior = "{kind}"')
    shape = {name: getattr(entry, name) for name in _NEEDS[kind]}
    if absent := [name for name, value in shape.items() if value is None]:
        raise InputError(f"{key}: a {kind} prior needs {listing(absent)}.\nAdd {absent[0]} = ... to the entry.")
    if kind == "log_normal":
        if entry.bounds:
            raise InputError(f"{key}: a log_normal prior takes no bounds.\nRemove them, or use log_uniform.")
        return Prior(kind, 0.0, math.inf, mean=math.log(shape["median"]), sd=math.log(shape["factor"]))
    low, high = entry.bounds or (data_range if kind != "normal" else None) or (-math.inf, math.inf)
    if kind != "normal" and not math.isfinite(high - low):
        raise InputError(f"{key}: a {kind} prior needs finite bounds.\nWrite bounds = [low, high].")
    if kind == "log_uniform" and low <= 0:
        raise InputError(f"{key}: a log_uniform prior needs bounds above 0, not {low:g}.\nRaise the lower bound.")
    return Prior(kind, low, high, **shape)


def mass_within(prior: Prior, low: float, high: float) -> float | None:
    """Roughly the prior's probability of [low, high], or None if that cannot be told."""
    if prior.discrete:
        return float(masses(prior)[(prior.values >= low) & (prior.values <= high)].sum())
    low = max(low, prior.low)
    high = min(high, prior.high)
    if low >= high:
        return 0.0
    if prior.kind == "uniform":
        return (high - low) / (prior.high - prior.low)
    if prior.kind == "log_uniform":
        return math.log(high / low) / math.log(prior.high / prior.low)
    if prior.kind == "normal":
        total = _normal_mass(prior, prior.low, prior.high)
        return _normal_mass(prior, low, high) / total if total > 0 else None
    if prior.kind == "log_normal":
        return _normal_mass(prior, math.log(low) if low > 0 else -math.inf, math.log(high))
    if prior.kind == "beta":
        u = (np.arange(4000) + 0.5) / 4000
        log_density = (prior.alpha - 1) * np.log(u) + (prior.beta - 1) * np.log1p(-u)
        density = np.exp(log_density - log_density.max())
        points = prior.low + u * (prior.high - prior.low)
        return float(density[(points >= low) & (points <= high)].sum() / density.sum())
    try:
        lower, upper = prior.distribution.cdf(sys.modules["torch"].tensor([low, high], device="cpu")).tolist()
    except (AttributeError, KeyError, ValueError, RuntimeError):  # many distributions have no cdf
        return None
    return float(upper - lower)


def central_range(prior: Prior) -> tuple[float, float] | None:
    """The support, with an infinite end moved in to leave out a thousandth of the prior. None if that is unknown."""
    if math.isfinite(prior.high - prior.low):
        return prior.low, prior.high
    if prior.kind == "log_normal":
        reach = -NormalDist().inv_cdf(_TAIL) * prior.sd
        return math.exp(max(prior.mean - reach, -700)), math.exp(min(prior.mean + reach, 700))
    ends = _normal_range(prior) if prior.kind == "normal" else own_range(prior.distribution)
    if ends is None:
        return None
    low, high = (end if math.isfinite(end) else inner for end, inner in zip((prior.low, prior.high), ends, strict=True))
    return (low, high) if 0 < high - low < math.inf else None


def _normal_range(prior: Prior) -> tuple[float, float]:
    def reach(cut: float) -> float:
        """In sds, for the tail that is left when the other side is cut off at `cut`."""
        return -NormalDist().inv_cdf(_TAIL * math.erfc(cut / math.sqrt(2)) / 2) if cut < 30 else cut + 7 / cut

    lower = (prior.low - prior.mean) / prior.sd
    upper = (prior.high - prior.mean) / prior.sd
    return prior.mean - prior.sd * reach(-upper), prior.mean + prior.sd * reach(lower)


def own_range(distribution: Any) -> tuple[float, float] | None:
    """A user's distribution, less a thousandth at each end."""
    torch = sys.modules.get("torch")
    if torch is None:
        return None
    try:
        ends = distribution.icdf(torch.tensor([_TAIL, 1 - _TAIL], device="cpu")).tolist()
    except (AttributeError, ValueError, RuntimeError):  # many distributions have no quantile function
        if (draws := draws_of(distribution, 20_000)) is None:
            return None
        ends = np.quantile(draws.tolist(), [_TAIL, 1 - _TAIL])
    return float(min(ends)), float(max(ends))


def _normal_mass(prior: Prior, low: float, high: float) -> float:
    a, b = ((end - prior.mean) / prior.sd / math.sqrt(2) for end in (low, high))
    return (math.erfc(a) - math.erfc(b) if a > 0 else math.erfc(-b) - math.erfc(-a)) / 2


def _refuse_extras(extras: set[str], key: str, what: str) -> None:
    if extras:
        owner = next((kind for kind, needs in _NEEDS.items() if extras & set(needs)), None)
        advice = f'Remove it, or write prior = "{owner}".' if owner else "Remove one of the two."
        raise InputError(f"{key}: {listing(sorted(extras))} cannot go with {what}.\n{advice}")


def _from_distribution(distribution: Any, key: str) -> Prior:
    shape = (*getattr(distribution, "batch_shape", ()), *getattr(distribution, "event_shape", ()))
    if shape:
        raise InputError(
            f"{key}: the distribution has the shape {shape}.\nGive each name a scalar one, or use `joint_priors`."
        )
    if getattr(getattr(distribution, "support", None), "is_discrete", False):
        raise InputError(
            f"{key}: {type(distribution).__name__} is discrete.\nGive a continuous one, or use `integer` or `levels`."
        )
    cls = type(distribution)
    if cls.__name__ == "Uniform" and cls.__module__.startswith(("torch.", "pyro.")):
        low = _as_written(distribution.low)
        high = _as_written(distribution.high)
        if not 0 < high - low < math.inf:
            raise InputError(f"{key}: Uniform({low:g}, {high:g}) is empty or unbounded.\nGive finite low < high.")
        return Prior("uniform", low, high)
    low, high = support_of(distribution, key)
    require_density(distribution, low, high, key)
    return Prior("object", low, high, distribution=distribution)


def _as_written(tensor: Any) -> float:
    """The number that the user typed: a float32 0.1 is 0.1, not 0.10000000149."""
    return float(str(np.float32(tensor.item()))) if str(tensor.dtype) == "torch.float32" else float(tensor.item())
