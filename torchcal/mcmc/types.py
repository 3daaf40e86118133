"""What every move is written in terms of."""

from collections.abc import Callable

from torch import Tensor

State = dict[str, Tensor]
"""Plain tensors by name, so that a checkpoint is just the state."""

LogDensity = Callable[[Tensor, bool], tuple[Tensor, Tensor]]
"""From `rows x size` positions and whether the gradient is wanted, to the log density and the gradient.

The rows are the chains in order, each repeated equally often. NaN means that the density could not be
computed, and rejects the move. An unwanted gradient may hold anything.
"""

LogWeight = Callable[[Tensor], Tensor]
"""A factor of the target with no gradient, perhaps zero: `chains x tries x size` to its `chains x tries` log."""


def part(state: State, prefix: str) -> State:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def prefixed(state: State, prefix: str) -> State:
    """The inverse of `part`."""
    return {prefix + name: value for name, value in state.items()}
