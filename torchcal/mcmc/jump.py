"""A move with many proposals at once, which crosses between modes and needs no gradient.

It is the multiple-proposal scheme of Tjelmeland (2004), with preconditioned Crank-Nicolson steps (Cotter et al. 2013).
"""

import math

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.metropolis import accept
from torchcal.mcmc.mixture import Mixture
from torchcal.mcmc.types import LogDensity, LogWeight


def jump(
    log_density: LogDensity,
    position: Tensor,
    mixture: Mixture,
    tries: int,
    generator: Generator,
    log_weight: LogWeight | None = None,
) -> tuple[Tensor, Tensor]:
    """Move `chains x size` positions; also returns which chains moved.

    A point is written as a component of the mixture and a standard normal vector. A step that is reversible
    for the mixture goes from there to a pivot, and from the pivot to `tries` candidates. The start and the
    candidates are then exchangeable, so choosing among them in proportion to target / mixture is exact.
    The step's length is drawn afresh, from nearly independent down to tiny, so nothing needs tuning.
    """
    chains, size = position.shape
    white, joint = mixture.standardise(position)
    component = randomness.categorical(generator, joint.T).unsqueeze(1)
    vector = white.transpose(0, 1).take_along_dim(component.unsqueeze(-1), 1)
    noise = (-5 * (2 * randomness.uniform(generator, chains, 1, 1) - 1).clamp(min=0) ** 2).exp()
    memory = (1 - noise * noise).sqrt()
    for count in (1, tries):
        vector = memory * vector + noise * randomness.normal(generator, chains, count, size)
        fresh = randomness.categorical(generator, mixture.log_weights.expand(chains, count, -1))
        component = torch.where(randomness.uniform(generator, chains, count) < 0.7 * memory[..., 0], component, fresh)
    proposed = mixture.means[component] + (mixture.roots[component] @ vector.unsqueeze(-1)).squeeze(-1)
    candidates = torch.cat([position.unsqueeze(1), proposed], 1)
    flat = candidates.flatten(0, 1)
    scores = (log_density(flat, False)[0] - mixture.standardise(flat)[1].logsumexp(0)).view(chains, -1)
    if log_weight is not None:
        scores = scores + log_weight(candidates)
    scores = scores.nan_to_num(-math.inf, -math.inf, -math.inf)

    # Pick among the new candidates and then accept or not, which stays put less often than picking among all.
    pick = 1 + randomness.categorical(generator, scores[:, 1:]).unsqueeze(1)
    log_ratio = scores[:, 1:].logsumexp(1) - scores.scatter(1, pick, -math.inf).logsumexp(1)
    accepted = accept(log_ratio, generator)
    chosen = candidates.take_along_dim(pick.unsqueeze(-1), 1).squeeze(1)
    return torch.where(accepted.unsqueeze(-1), chosen, position), accepted
