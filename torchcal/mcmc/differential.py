"""Differential-evolution Metropolis (ter Braak 2006) on a population of particles.

A particle's step is a multiple of the difference between two others. On a thin sheet that runs in many directions, some
of those differences lie along the sheet wherever the particle is, which no single metric does. It needs no gradient.
"""

import math

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.metropolis import accept
from torchcal.mcmc.types import LogDensity, LogWeight

_LOG_SCALE_RANGE = 3.5  # the multiple is log-uniform from 0.03 to 1, which crosses between modes


def evolve(
    log_density: LogDensity, particles: Tensor, moves: int, generator: Generator, log_weight: LogWeight | None = None
) -> Tensor:
    """`n x size` particles after so many steps each. The differences are those of the particles as they were given."""

    def log_target(positions: Tensor) -> Tensor:
        value = log_density(positions, False)[0]
        if log_weight is not None:
            value = value + log_weight(positions.unsqueeze(1))[:, 0]
        return value.nan_to_num(-math.inf, -math.inf, -math.inf)

    count = len(particles)
    population = particles
    current = log_target(particles)
    for _ in range(moves):
        first, second = (population[randomness.permutation(generator, count)] for _ in range(2))
        scale = (-_LOG_SCALE_RANGE * randomness.uniform(generator, count, 1)).exp()
        proposal = particles + scale * (first - second)
        proposed = log_target(proposal)
        accepted = accept(proposed - current, generator)
        particles = torch.where(accepted.unsqueeze(-1), proposal, particles)
        current = torch.where(accepted, proposed, current)
    return particles
