"""The [[joint_priors]]: one prior for several parameters, and what it makes of each of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.columns import JointPrior, Prior
from torchcal.study.distributions import draws_of
from torchcal.study.schema.entries import JointEntry, ParameterEntry
from torchcal.study.schema.validation import validate
from torchcal.wording import count, listing, quote

_NEEDS = {"multivariate_normal": ("mean", "covariance"), "dirichlet": ("concentration",)}
_DRAWS = 20_000
_LEAST_MASS = 1e-3


def with_joint_priors(
    parameters: dict[str, ParameterEntry], given: Any, others: Sequence[str]
) -> dict[str, ParameterEntry]:
    """The entries, with a finished `Prior` for each parameter that a joint prior names. Those need no entry.

    Args:
        others: The names that have another role.
    """
    if given is not None and not isinstance(given, Mapping | list | tuple):
        raise InputError(f"joint_priors: {quote(given)} is not allowed.\nWrite a [[joint_priors]] section for each.")
    entries = dict(parameters)
    items = [given] if isinstance(given, Mapping) else given or []
    for number, item in enumerate(items, 1):
        key = "joint_priors" if len(items) == 1 else f"joint_priors[{number}]"
        entry = validate(JointEntry, item, key)
        names = entry.parameters or []
        if len(names) < 2:
            raise InputError(f"{key}.parameters must name two or more.\nGive a lone one its prior under [parameters].")
        members = [_member(name, entries.get(name, ParameterEntry()), others, key) for name in names]
        priors = _marginals(_joint(entry, tuple(names), key), [member.bounds for member in members], key)
        for name, member, prior in zip(names, members, priors, strict=True):
            entries[name] = member.model_copy(update={"prior": prior})
    return entries


def _member(name: str, entry: ParameterEntry, others: Sequence[str], key: str) -> ParameterEntry:
    if name in others:
        raise InputError(f"{key}.parameters: {quote(name)} is an input or an output.\nList only parameters.")
    if isinstance(entry.prior, Prior):
        raise InputError(f"{key}.parameters: {quote(name)} is in another joint prior too.\nKeep it in one of them.")
    if own := sorted(entry.model_fields_set - {"bounds", "unit"}):
        raise InputError(
            f"parameters.{name} has {listing(own)} of its own, and is in {key} too.\n"
            "Leave only its `bounds`, which truncate the joint prior, and its `unit`."
        )
    return entry


def _joint(entry: JointEntry, names: tuple[str, ...], key: str) -> JointPrior:
    needs = _NEEDS[entry.prior] if isinstance(entry.prior, str) else ()
    what = f'prior = "{entry.prior}"' if needs else "a distribution of your own"
    if extras := sorted(entry.model_fields_set - {"parameters", "prior", *needs}):
        raise InputError(f"{key}: {listing(extras)} cannot go with {what}.\nRemove one of the two.")
    if absent := [name for name in needs if getattr(entry, name) is None]:
        raise InputError(f"{key}: {what} needs {listing(absent)}.\nAdd {absent[0]} = [...].")
    if not needs:
        return JointPrior("object", names, _surface(entry.prior, len(names), key), distribution=entry.prior)
    centre = entry.mean if entry.prior == "multivariate_normal" else entry.concentration
    centre = centre if isinstance(centre, list) else [centre or 0.0] * len(names)
    if len(centre) != len(names):
        raise InputError(
            f"{key}.{needs[0]} has {count(len(centre), 'value')} for {len(names)} parameters.\nGive one for each."
        )
    if entry.prior == "multivariate_normal":
        return JointPrior(entry.prior, names, None, tuple(centre), _covariance(entry.covariance, len(names), key))
    if min(centre) <= 0:
        raise InputError(f"{key}.concentration must be above 0.\nA 1 for each makes all fractions equally likely.")
    return JointPrior(entry.prior, names, "simplex", concentration=tuple(centre))


def _covariance(given: Any, size: int, key: str) -> tuple[tuple[float, ...], ...]:
    try:
        matrix = np.array(given.tolist() if hasattr(given, "tolist") else given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        raise InputError(
            f"{key}.covariance must be {size} rows of {size} numbers, with variances above 0.\n"
            "Write it like [[0.04, 0.01], [0.01, 0.09]], in the order of `parameters`."
        )
    correlation = matrix / np.sqrt(np.diag(matrix)) / np.sqrt(np.diag(matrix))[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{key}.covariance is not symmetric.\nPut its rows in the order of its columns.")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-12:
        raise InputError(
            f"{key}.covariance is not positive definite.\nIts diagonal holds variances, not sds, and no correlation "
            "can reach 1."
        )
    return tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))


def _surface(distribution: Any, size: int, key: str) -> Any:
    name = type(distribution).__name__
    shapes = [tuple(getattr(distribution, f"{k}_shape", ())) for k in ("batch", "event")]
    if shapes != [(), (size,)]:
        hint = "Call .to_event(1) on it." if shapes == [(size,), ()] else f"Give one of {size} values and no batch."
        raise InputError(f"{key}: this {name} has the batch shape {shapes[0]} and the event shape {shapes[1]}.\n{hint}")
    if getattr(getattr(distribution, "support", None), "is_discrete", False):
        raise InputError(f"{key}: {name} is discrete.\nGive a continuous distribution.")
    if (drawn := draws_of(distribution, 50)) is None:
        raise InputError(
            f"{key}: {name} cannot be drawn from.\nGive a proper distribution, made of tensors on the CPU."
        )
    draws = np.array(drawn.tolist())
    if draws.min() >= 0 and np.allclose(draws.sum(1), 1, 0, 1e-5):
        return "simplex"
    if np.allclose(np.square(draws).sum(1), 1, 0, 1e-5):
        return "sphere"
    if np.linalg.matrix_rank(np.nan_to_num((draws - draws.mean(0)) / draws.std(0).clip(1e-300)), 1e-5) < min(size, 49):
        raise InputError(f"{key}: the draws of {name} have no density.\nRemove the parameters that follow from others.")
    return None


def _draws(joint: JointPrior) -> np.ndarray:
    random = np.random.default_rng(0)
    if joint.kind == "dirichlet":
        return random.dirichlet(joint.concentration, _DRAWS)
    if joint.kind == "object":
        return np.array(draws_of(joint.distribution, _DRAWS).tolist())
    normals = random.standard_normal((_DRAWS, len(joint.parameters)))
    return np.asarray(joint.mean + normals @ np.linalg.cholesky(joint.covariance).T)


def _support(joint: JointPrior) -> list[np.ndarray]:
    """Each parameter's lower ends, and its upper ones."""
    ends: list[Any] = [-math.inf, math.inf] if joint.surface is None else [-float(joint.surface == "sphere"), 1.0]
    support: Any = getattr(joint.distribution, "support", None)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    for side, (name, extreme) in enumerate((("lower_bound", np.min), ("upper_bound", np.max))):
        if (own := getattr(support, name, None)) is not None:
            own = np.array(own.tolist() if hasattr(own, "tolist") else own, dtype=float)
            ends[side] = extreme(own.reshape(-1, own.shape[-1]), 0) if own.ndim else own
    return [np.broadcast_to(np.asarray(end, dtype=float), len(joint.parameters)) for end in ends]


def _marginals(joint: JointPrior, bounds: list[tuple[float, float] | None], key: str) -> list[Prior]:
    """Each is a normal with about the right centre and spread, which serves to judge the runs' coverage."""
    given = np.array([own or (-math.inf, math.inf) for own in bounds])
    (lower, upper) = _support(joint)
    low = np.maximum(lower, given[:, 0])
    high = np.minimum(upper, given[:, 1])
    draws = _draws(joint)
    draws = draws[((draws >= low) & (draws <= high)).all(1)]
    if len(draws) < _LEAST_MASS * _DRAWS:
        raise InputError(
            f"{key}: hardly any of this prior lies within the bounds of {listing(map(quote, joint.parameters))}.\n"
            "Check the order and the units, or widen the bounds."
        )
    below, middle, above = np.quantile(draws, [0.16, 0.5, 0.84], 0)
    rows = np.column_stack([low, high, middle, ((above - below) / 2).clip(1e-300)])
    return [Prior("normal", low, high, mean, sd, joint=joint) for low, high, mean, sd in rows.tolist()]
