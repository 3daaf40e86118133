"""The types that every kernel is written in terms of."""

from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
_Values = TypeVar("_Values", Tensor, Array)

State = dict[str, Tensor]
"""Plain tensors by name: the form in which a sampler's state is checkpointed, and sent to workers."""

LogDensity = Callable[[Tensor, bool], tuple[Tensor, Tensor]]
"""From `rows x size` positions and whether the gradient is wanted, to the log density and the gradient.

The rows are the chains in order, each repeated equally often. NaN means that the density could not be
computed, and rejects the move. An unwanted gradient may hold anything.
"""

LogWeight = Callable[[Tensor], Tensor]
"""A factor of the target with no gradient, perhaps zero: `chains x tries x size` to its `chains x tries` log."""


def part(state: dict[str, _Values], prefix: str) -> dict[str, _Values]:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def prefixed(state: dict[str, _Values], prefix: str) -> dict[str, _Values]:
    """The same entries, with `prefix` before each name. It is the inverse of `part`."""
    return {prefix + name: value for name, value in state.items()}
