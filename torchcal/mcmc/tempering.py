"""Sequential Monte Carlo from the prior to the posterior, to find the modes before any chain starts.

It is the sampler of Del Moral, Doucet and Jasra (2006). Each power is chosen by the effective sample size of its
weights, as in Jasra et al. (2011).
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.differential import evolve
from torchcal.mcmc.discrete import DiscreteHeld, Levels, step_discrete
from torchcal.mcmc.hamiltonian import hmc_transition
from torchcal.mcmc.integrator import finite_or_zero
from torchcal.mcmc.metric import fisher_root, parted
from torchcal.mcmc.types import LogDensity, LogWeight

_MAX_STAGES = 60  # the last goes all the way to the posterior, whatever that does to the weights
_MIN_EFFICIENCY = 0.4  # of a stage's weights: their effective sample size, as a share of the particles
_LEAPFROG_STEPS = 4  # the moves need only part the copies that resampling makes
_FINAL_MOVES = 3  # at the posterior, whose particles start the chains. Every other stage has one.
_TARGET_ACCEPTANCE = 0.65  # the optimum for a normal target (Neal 2011). No particle's path has to be reliable.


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
    levels: Levels | None = None,
    evolutions: int = 0,
) -> tuple[Tensor, Tensor]:
    """Carry `n x size` prior draws to the posterior. Returns them, and a square root of their local covariance.

    Each stage raises the likelihood's power, resamples, and moves the particles by Hamiltonian Monte Carlo.

    Args:
        tempered: the prior times the likelihood raised to a given power.
        log_weight: a further factor, which the particles already follow.
        levels: any discrete coordinates.
        evolutions: further moves in each stage, by differential evolution.
    """
    count, size = particles.shape
    levels = levels or {}
    power = 0.0
    step_size = 0.8 * size**-0.25
    fractions = host.to_tensor([0.6**i for i in range(80)], particles.device)  # of the way from `power` to 1
    for stage in range(_MAX_STAGES):
        log_likelihoods = log_likelihood(particles).nan_to_num(-math.inf, -math.inf, -math.inf)
        weights = ((1 - power) * fractions.unsqueeze(-1) * log_likelihoods).softmax(-1)
        efficient = 1 / weights.square().sum(-1) >= _MIN_EFFICIENCY * log_likelihoods.isfinite().sum()
        fraction = 1.0 if stage == _MAX_STAGES - 1 else float((fractions * efficient).max().clamp(min=1e-18))
        particles = particles[resample((1 - power) * fraction * log_likelihoods, count, generator)]
        power += (1 - power) * fraction

        particles = step_discrete(tempered(power), particles, levels, generator, log_weight)
        held = DiscreteHeld(particles, levels, generator)
        log_density = held.density(tempered(power))
        weight = held.weight(log_weight)
        particles = held.start
        evaluated = log_density(particles, True)
        apart = parted(particles, 1e-4, generator)  # all may be copies of one
        scale = fisher_root(apart.unsqueeze(0), finite_or_zero(evaluated[1]).unsqueeze(0), log_weight is not None)
        for move in range(_FINAL_MOVES if fraction == 1 else 1):
            step_sizes = step_size * (0.2 + 1.3 * randomness.uniform(generator, count, 1))
            at_start = evaluated if move == 0 else None
            transition = hmc_transition(
                log_density, particles, scale, step_sizes, _LEAPFROG_STEPS, generator, weight, at_start=at_start
            )
            particles = transition.position
            acceptance = float(transition.accepted.double().mean())
            step_size = min(1.0, step_size * math.exp(1.5 * (acceptance - _TARGET_ACCEPTANCE)))
        particles = held.restored(particles)
        if evolutions:
            particles = evolve(tempered(power), particles, evolutions, generator, log_weight)
        if fraction == 1:
            break
    return particles, scale


def far_apart(particles: Tensor, count: int, generator: Generator) -> Tensor:
    """Indices of `count` particles, each drawn by its squared distance from those before it, as in k-means++."""
    scaled = particles / (particles.std(0) + 1e-12)
    squared_distance = torch.full_like(scaled[:, 0], 1e30)
    chosen = []
    for _ in range(count):
        chosen.append(randomness.categorical(generator, (squared_distance + 1e-30).log()))
        squared_distance = torch.minimum(squared_distance, (scaled - scaled[chosen[-1]]).square().sum(-1))
    return torch.stack(chosen)
