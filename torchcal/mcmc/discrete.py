"""Coordinates in which the likelihood is a staircase. A path must leave them alone, and a move of their own steps them.

Each has a standard normal prior, which is cut into an interval for each of its values.
"""

import math
from collections.abc import Mapping
from typing import overload

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.types import LogDensity, LogWeight

Stairs = Mapping[int, int]
"""For each such coordinate, how many values it has."""

_MOST_TRIES = 8


class Held:
    """Holds those coordinates of `chains x size` positions. Standard normals, which nothing depends on, stand in.

    With no such coordinate nothing is changed, and nothing is drawn.

    Attributes:
        start: the positions with the stand-ins. With no generator those are zero.
    """

    def __init__(self, position: Tensor, stairs: Stairs, generator: Generator | None) -> None:
        self.position, self.start, self.mask = position, position, None
        if stairs:
            self.mask = torch.zeros_like(position[0], dtype=torch.bool)
            self.mask[list(stairs)] = True
            stand_ins = 0.0 if generator is None else randomness.normal(generator, *position.shape)
            self.start = torch.where(self.mask, stand_ins, position)

    def restored(self, free: Tensor) -> Tensor:
        """Rows for the chains in order, each repeated equally often, with the held coordinates put back."""
        if self.mask is None:
            return free
        rows = free.reshape(len(self.position), -1, free.shape[-1])
        return torch.where(self.mask, self.position.unsqueeze(1), rows).view(free.shape)

    @overload
    def density(self, log_density: LogDensity) -> LogDensity: ...
    @overload
    def density(self, log_density: LogDensity | None) -> LogDensity | None: ...
    def density(self, log_density: LogDensity | None) -> LogDensity | None:
        if (mask := self.mask) is None or log_density is None:
            return log_density

        def held(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            value, by_free = log_density(self.restored(free), gradient)
            return value - 0.5 * (free * mask).square().sum(-1), torch.where(mask, -free, by_free)

        return held

    def weight(self, log_weight: LogWeight | None) -> LogWeight | None:
        if self.mask is None or log_weight is None:
            return log_weight
        return lambda free: log_weight(self.restored(free))


def step_stairs(
    log_density: LogDensity, position: Tensor, stairs: Stairs, generator: Generator, log_weight: LogWeight | None = None
) -> Tensor:
    """Move each such coordinate of `chains x size` positions in turn, by a choice among evenly spaced quantiles.

    The start has a random place among them, so choosing by their likelihoods is exact (Neal 1994). A few equally likely
    values are all tried, which makes this a Gibbs step.
    """
    chains = len(position)
    for column, count in stairs.items():
        tries = min(count, _MOST_TRIES)
        spacing = (count / tries) ** -(randomness.uniform(generator, chains, 1) * 1.5).clamp(max=1) / tries
        own = randomness.integers(generator, tries, chains, 1)
        offsets = torch.arange(tries, device=position.device) - own
        quantiles = (torch.special.ndtr(position[:, column, None]) + offsets * spacing) % 1
        candidates = position.unsqueeze(1).repeat(1, tries, 1)
        others = torch.special.ndtri(quantiles.clamp(1e-16, 1 - 1e-16))
        candidates[..., column] = torch.where(offsets == 0, position[:, column, None], others)
        scores = log_density(candidates.flatten(0, 1), False)[0].view(chains, -1) + 0.5 * candidates[..., column] ** 2
        if log_weight is not None:
            scores = scores + log_weight(candidates)
        scores = scores.nan_to_num(-math.inf, -math.inf, -math.inf)
        pick = torch.where(scores.amax(1) > -math.inf, randomness.categorical(generator, scores), own[:, 0])
        position = candidates.take_along_dim(pick.view(-1, 1, 1), 1)[:, 0]
    return position
