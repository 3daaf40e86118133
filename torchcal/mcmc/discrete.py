"""Discrete parameters. Hamiltonian Monte Carlo must hold them fixed, and a Gibbs-like move of their own steps them.

Each is sampled as a standard normal coordinate, whose range is cut into an interval for each of its values. The
likelihood is a staircase in that coordinate, and has no useful gradient.
"""

import math
from collections.abc import Mapping
from typing import overload

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.types import LogDensity, LogWeight

Levels = Mapping[int, int]
"""For the index of each discrete coordinate, how many values it has."""

_MAX_TRIES = 8  # bounds the cost of a move of a parameter with many values


class DiscreteHeld:
    """The target with the discrete coordinates of `chains x size` positions held fixed.

    Standard normals, which nothing depends on, take their places, so that a kernel keeps its dimension. With no
    discrete coordinate nothing is changed, and nothing is drawn.

    Attributes:
        start: the positions with those stand-ins. With no generator they are zero.
    """

    def __init__(self, position: Tensor, levels: Levels, generator: Generator | None) -> None:
        self.position = position
        self.start = position
        self.mask = None
        if levels:
            self.mask = torch.zeros_like(position[0], dtype=torch.bool)
            self.mask[list(levels)] = True
            stand_ins = 0.0 if generator is None else randomness.normal(generator, *position.shape)
            self.start = torch.where(self.mask, stand_ins, position)

    def restored(self, points: Tensor) -> Tensor:
        """Rows for the chains in order, each repeated equally often, with the held coordinates put back."""
        if self.mask is None:
            return points
        by_chain = points.reshape(len(self.position), -1, points.shape[-1])
        return torch.where(self.mask, self.position.unsqueeze(1), by_chain).view(points.shape)

    @overload
    def density(self, log_density: LogDensity) -> LogDensity: ...
    @overload
    def density(self, log_density: LogDensity | None) -> LogDensity | None: ...
    def density(self, log_density: LogDensity | None) -> LogDensity | None:
        """The density of the continuous coordinates and the stand-ins."""
        mask = self.mask
        if mask is None or log_density is None:
            return log_density

        def with_stand_ins(points: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            value, by_points = log_density(self.restored(points), gradient)
            return value - 0.5 * (points * mask).square().sum(-1), torch.where(mask, -points, by_points)

        return with_stand_ins

    def weight(self, log_weight: LogWeight | None) -> LogWeight | None:
        """The same for a weight."""
        if self.mask is None or log_weight is None:
            return log_weight
        return lambda points: log_weight(self.restored(points))


def step_discrete(
    log_density: LogDensity, position: Tensor, levels: Levels, generator: Generator, log_weight: LogWeight | None = None
) -> Tensor:
    """Move each discrete coordinate of `chains x size` positions in turn, by a choice among evenly spaced quantiles.

    The start has a random place among them, so choosing by their likelihoods is exact (Neal 1994). A few equally likely
    values are all tried, which makes this a Gibbs step.
    """
    chains = len(position)
    for column, count in levels.items():
        tries = min(count, _MAX_TRIES)
        # The spacing is log-uniform between 1 / tries and 1 / count, and is the latter a third of the time.
        fineness = (randomness.uniform(generator, chains, 1) * 1.5).clamp(max=1)
        spacing = (count / tries) ** -fineness / tries
        start_index = randomness.integers(generator, tries, chains, 1)
        offsets = torch.arange(tries, device=position.device) - start_index
        current = position[:, column, None]
        quantiles = (torch.special.ndtr(current) + offsets * spacing) % 1
        tried = torch.where(offsets == 0, current, torch.special.ndtri(quantiles.clamp(1e-16, 1 - 1e-16)))
        candidates = position.unsqueeze(1).repeat(1, tries, 1)
        candidates[..., column] = tried

        # The quantiles are uniform under the prior, so the prior is divided out.
        scores = log_density(candidates.flatten(0, 1), False)[0].view(chains, -1) + 0.5 * tried**2
        if log_weight is not None:
            scores = scores + log_weight(candidates)
        scores = scores.nan_to_num(-math.inf, -math.inf, -math.inf)
        pick = torch.where(scores.amax(1) > -math.inf, randomness.categorical(generator, scores), start_index[:, 0])
        position = candidates.take_along_dim(pick.view(-1, 1, 1), 1)[:, 0]
    return position
