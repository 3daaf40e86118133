"""What a user's object computes at a few points. A saved study keeps this, to know the object when it comes again."""

import copy
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from torchcal.study.columns import Column
from torchcal.study.distributions import densities_at, draws_of
from torchcal.study.schema.entries import is_distribution

_MOST_COORDINATES = 300


@dataclass(frozen=True)
class Probe:
    """An object's `values` at `points`."""

    points: np.ndarray
    values: np.ndarray

    def matches(self, name: str, value: Any, parameters: Sequence[Column]) -> bool:
        """Whether `value` computes the same, to within what single precision changes."""
        found = _computed(name, value, self.points, parameters)
        if found is None or found.shape != self.values.shape:
            return False
        # A log density is judged absolutely, and the others whatever their units.
        finite = np.abs(self.values[np.isfinite(self.values)])
        floor = 1e-4 if is_distribution(value) else 1e-6 * (np.median(finite) if len(finite) else 0)
        return bool(np.allclose(found, self.values, rtol=1e-4, atol=floor, equal_nan=True))


def take_probe(name: str, value: Any, parameters: Sequence[Column]) -> Probe | None:
    """None for a class, a plain value, and anything that cannot be evaluated or does not repeat itself."""
    candidates: Any = ()
    if inspect.isclass(value) or not (callable(value) or is_distribution(value)):
        return None
    if is_distribution(value):
        draws = draws_of(value, 101)
        candidates = (
            () if draws is None else [np.sort(draws.tolist())[5::10] if draws.ndim == 1 else draws[:10].tolist()]
        )
    elif name == "weight":
        unit = _spread(256, len(parameters))
        pairs = zip(parameters, unit.T, strict=True)
        candidates = [np.stack([np.floor(own * c.width) if c.levels else c.from_unit(own) for c, own in pairs], 1)]
    elif name == "classifier.basis" or hasattr(value, "named_priors"):
        # How many coordinates it takes is known only to itself.
        candidates = (_spread(8, size) for size in (3, 2, 1, *range(4, _MOST_COORDINATES)))
    for points in map(np.array, candidates):
        if (values := _computed(name, value, points, parameters)) is not None:
            probe = Probe(points, values)
            return probe if probe.matches(name, value, parameters) else None
    return None


def _spread(count: int, size: int) -> np.ndarray:
    return np.random.RandomState(0).random_sample((count, size))


def _computed(name: str, value: Any, points: np.ndarray, parameters: Sequence[Column]) -> np.ndarray | None:
    """None if the object raises an error, which is named where the object is put to use."""
    torch = import_module("torch")
    with (
        suppress(Exception),
        torch.no_grad(),
        torch.random.fork_rng(devices=[]),
    ):
        if is_distribution(value):
            return densities_at(value, points, draws_of(value, 1))
        own = torch.tensor(points, dtype=torch.float64, device="cpu")
        if name == "weight":
            found = [value({column.name: values for column, values in zip(parameters, own.T, strict=True)})]
        elif hasattr(value, "named_priors"):
            found = _of_kernel(copy.deepcopy(value).to(device="cpu", dtype=torch.float64), own)
        else:
            found = [value(2 * own - 1)]
        return np.concatenate([np.ravel(torch.as_tensor(part, device="cpu").tolist()) for part in found]).astype(float)
    return None


def _of_kernel(kernel: Any, points: Any) -> list[Any]:
    """Its covariances, which parameters are frozen, and its priors at a few values of its parameters."""
    found = [kernel(points).to_dense(), [parameter.requires_grad for parameter in kernel.parameters()]]
    for shift in (0.0, -1.0, -2.0, 5.0):
        for parameter in kernel.parameters():
            parameter += shift
        found += [_or_nan(prior.log_prob, closure(module)) for _, module, prior, closure, _ in kernel.named_priors()]
    for _, _, prior, *_ in kernel.named_priors():
        found += [getattr(prior.support, end, 0.0) for end in ("lower_bound", "upper_bound")]
    return found


def _or_nan(log_prob: Callable[[Any], Any], value: Any) -> Any:
    try:
        return log_prob(value).sum()
    except ValueError:
        return np.nan
