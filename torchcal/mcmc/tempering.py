"""Sequential Monte Carlo from the prior to the posterior, to find the modes before any chain starts.

It is the sampler of Del Moral, Doucet and Jasra (2006). Each power is chosen by the effective sample size of its
weights, as in Jasra et al. (2011).
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.discrete import Held, Stairs, step_stairs
from torchcal.mcmc.hamiltonian import leapfrog_move
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.types import LogDensity, LogWeight

_MOST_STAGES = 60


def resample(log_weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Systematic resampling (Kitagawa 1996): `count` indices in proportion to the weights."""
    marks = (torch.arange(count, device=log_weights.device) + randomness.uniform(generator, 1)) / count
    cumulative = log_weights.softmax(0).cumsum(0)
    return torch.searchsorted(cumulative, marks * cumulative[-1], right=True).clamp(max=len(log_weights) - 1)


def temper(
    tempered: Callable[[float], LogDensity],
    log_likelihood: Callable[[Tensor], Tensor],
    particles: Tensor,
    generator: Generator,
    log_weight: LogWeight | None = None,
    stairs: Stairs | None = None,
) -> tuple[Tensor, Tensor]:
    """Carry `n x size` prior draws to the posterior. Returns them, and a root of their local covariance.

    Args:
        tempered: the prior times the likelihood raised to a given power.
        log_weight: a further factor, which the particles already follow.
        stairs: any discrete coordinates.
    """
    count, size = particles.shape
    power, step = 0.0, 0.8 * size**-0.25
    fractions = host.to_tensor([0.6**i for i in range(80)], particles.device)
    for stage in range(_MOST_STAGES):
        likelihood = log_likelihood(particles).nan_to_num(-math.inf, -math.inf, -math.inf)
        weights = ((1 - power) * fractions.unsqueeze(-1) * likelihood).softmax(-1)
        enough = 1 / weights.square().sum(-1) >= 0.4 * likelihood.isfinite().sum()
        fraction = 1.0 if stage == _MOST_STAGES - 1 else float((fractions * enough).max().clamp(min=1e-18))
        particles = particles[resample((1 - power) * fraction * likelihood, count, generator)]
        power += (1 - power) * fraction
        particles = step_stairs(tempered(power), particles, stairs or {}, generator, log_weight)
        held = Held(particles, stairs or {}, generator)
        density, weight, particles = held.density(tempered(power)), held.weight(log_weight), held.start
        known = density(particles, True)
        gradients = known[1].nan_to_num(0.0, 0.0, 0.0)
        spread = particles + 1e-4 * randomness.normal(generator, count, size)
        root = fisher_root(spread.unsqueeze(0), gradients.unsqueeze(0), walls=log_weight is not None)
        for i in range(3 if fraction == 1 else 1):
            steps = step * (0.2 + 1.3 * randomness.uniform(generator, count, 1))
            moved = leapfrog_move(density, particles, root, steps, 4, generator, weight, known=None if i else known)
            particles = moved.position
            step = min(1.0, step * math.exp(1.5 * (float(moved.accepted.double().mean()) - 0.65)))
        particles = held.restored(particles)
        if fraction == 1:
            break
    return particles, root


def far_apart(particles: Tensor, count: int, generator: Generator) -> Tensor:
    """Indices of `count` particles, each drawn by its squared distance from those before it, as in k-means++."""
    scaled = particles / (particles.std(0) + 1e-12)
    distance = torch.full_like(scaled[:, 0], 1e30)
    chosen = []
    for _ in range(count):
        chosen.append(randomness.categorical(generator, (distance + 1e-30).log()))
        distance = torch.minimum(distance, (scaled - scaled[chosen[-1]]).square().sum(-1))
    return torch.stack(chosen)
