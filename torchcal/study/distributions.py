"""What a user's Pyro or torch distribution really is, where that differs from what it declares.

torch is imported only when there is one to look at.
"""

import math
from importlib import import_module
from typing import Any

import numpy as np

from torchcal.errors import InputError

_WRAPPERS = ("MaskedDistribution", "ExpandedDistribution")
_POINTS = ("Delta", "Empirical")


def _is_chain(distribution: Any) -> bool:
    """Whether it is no more than a base and its transforms. A subclass that states its own support knows better."""
    chain = import_module("torch").distributions.TransformedDistribution
    return isinstance(distribution, chain) and type(distribution).support is chain.support


def _is_mixture(distribution: Any) -> bool:
    return isinstance(distribution, import_module("torch").distributions.MixtureSameFamily)


def _ends(distribution: Any) -> tuple[Any, Any]:
    """The support's ends for each of a batch.

    torch declares the last transform's codomain, which for a shifted Exponential is the whole line, and for a
    mixture a constraint with no bounds.
    """
    torch = import_module("torch")
    if type(distribution).__name__ in _WRAPPERS:
        return _ends(distribution.base_dist)
    if _is_mixture(distribution):
        components = distribution.component_distribution
        low, high = (end.expand(components.batch_shape) for end in _ends(components))
        return low.amin(-1), high.amax(-1)
    support = getattr(distribution, "support", None)
    reach = math.pi if isinstance(distribution, torch.distributions.VonMises) else math.inf
    low, high = (
        torch.as_tensor(getattr(support, name, default), dtype=torch.float64, device="cpu").detach()
        for name, default in (("lower_bound", -reach), ("upper_bound", reach))
    )
    if not _is_chain(distribution) or not all(transform.bijective for transform in distribution.transforms):
        return low, high
    ends = torch.stack([end.expand(distribution.batch_shape) for end in _ends(distribution.base_dist)])
    for transform in distribution.transforms:
        domain = transform.domain
        if (
            (ends < getattr(domain, "lower_bound", -math.inf)) | (ends > getattr(domain, "upper_bound", math.inf))
        ).any():
            raise ValueError(f"its {type(transform).__name__} gets values outside the domain {domain}")
        ends = transform(ends).detach()
    if ends.isnan().any():
        return low, high
    # A sigmoid stops just short of its limits.
    inner = (ends.amin(0).maximum(low), ends.amax(0).minimum(high))
    low, high = (
        torch.where(end.isclose(own, 1e-12, 1e-300), own, end) for end, own in zip(inner, (low, high), strict=True)
    )
    return low, high


def support_of(distribution: Any, key: str) -> tuple[float, float]:
    try:
        low, high = _ends(distribution)
    except ValueError as error:
        raise InputError(f"{key}: {error}.\nGive a base that stays within it.") from error
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{key}: the support of {type(distribution).__name__} cannot be found: {error!r}.\n"
            "Make it of tensors on the CPU, whatever the job's device."
        ) from error
    return float(low), float(high)


def holds_mixture(distribution: Any) -> bool:
    return _is_mixture(distribution) or (_is_chain(distribution) and holds_mixture(distribution.base_dist))


def log_density(distribution: Any, value: Any) -> Any:
    """`log_prob`, except that a mixture's component has no density outside its own support.

    torch asks every component about every point, and gets an error or a number that means nothing.
    """
    if not holds_mixture(distribution):
        return distribution.log_prob(value)
    if not _is_mixture(distribution):
        stretch = 0.0
        for transform in reversed(distribution.transforms):
            image = value
            value = transform.inv(image)
            stretch = stretch + transform.log_abs_det_jacobian(value, image)
        return log_density(distribution.base_dist, value) - stretch
    components = distribution.component_distribution
    value = value.unsqueeze(-1)
    low, high = (end.to(value) for end in _ends(components))
    inside = (value >= low) & (value <= high)
    within = ((low + high) / 2).where((high - low).isfinite(), (low + 1).where(low.isfinite(), (high - 1).clamp(max=0)))
    densities = log_density(components, value.where(inside, within)).masked_fill(~inside, -math.inf)
    return (densities + distribution.mixture_distribution.logits).logsumexp(-1)


def draws_of(distribution: Any, count: int) -> Any:
    """A tensor of draws that are the same every time, or None if it cannot be sampled."""
    torch = import_module("torch")
    try:
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(0)
            return distribution.sample(torch.Size([count])).reshape(count, *getattr(distribution, "event_shape", ()))
    except (AttributeError, TypeError, ValueError, RuntimeError):
        return None


def densities_at(distribution: Any, points: np.ndarray, like: Any) -> np.ndarray:
    """Log densities in the precision of the draws `like`. They are NaN where the distribution refuses a point."""
    try:
        return np.array(log_density(distribution, like.new_tensor(points)).reshape(len(points)).tolist())
    except ValueError:
        if len(points) == 1:
            return np.full(1, math.nan)
        return np.concatenate([densities_at(distribution, point, like) for point in points[:, None]])


def require_density(distribution: Any, low: float, high: float, key: str) -> None:
    """Refuse a distribution whose `log_prob` is not the density of its draws on [low, high], as far as shows."""
    name = type(distribution).__name__
    torch = import_module("torch")
    if name in _POINTS:
        raise InputError(f"{key}: {name} has no density.\nGive a continuous distribution, or {{'fixed': value}}.")
    if isinstance(distribution, torch.nn.Module) and hasattr(distribution, "transform"):
        probe = torch.full((1,), 0.3, device="cpu")
        if not distribution.transform(probe).equal(probe):
            raise InputError(
                f"{key}: this {name} has a transform, which its draws and its support ignore.\n"
                "Give a TransformedDistribution, or set the prior on a kernel."
            )
    if (draws := draws_of(distribution, 101)) is None:
        return  # refused when the chains need a start
    points = np.sort(draws.tolist())[5::10]
    reach = max(1e3 * (points[-1] - points[0]), 1e-3 * abs(points[5]))  # single precision may make the draws equal
    far = [points[5] + side * reach for side, end in ((-1, low), (1, high)) if math.isinf(end)]
    try:
        densities = np.nan_to_num(
            densities_at(distribution, np.append(points, far), draws), False, -math.inf, 0, -math.inf
        )
    except (NotImplementedError, RuntimeError, TypeError) as error:
        raise InputError(f"{key}: the log_prob of {name} raised {error!r}.\nGive one that has a density.") from error
    peak = densities[: len(points)].max()
    if peak == -math.inf:
        raise InputError(f"{key}: {name} has no density at its own draws.\nGive a continuous distribution.")
    for point in np.array(far)[densities[len(points) :] >= peak]:
        raise InputError(
            f"{key}: the density of {name} is as high at {point:g} as at its draws, so it is improper, or its support "
            "is wrong.\nGive a proper distribution whose `support` says where it lives."
        )
