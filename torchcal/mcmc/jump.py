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

_KEEP_COMPONENT = 0.7  # the chance that a tiny step stays in its component, so that even those can change mode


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
    whitened, log_joint = mixture.standardise(position)
    component = randomness.categorical(generator, log_joint.T).unsqueeze(1)
    vector = whitened.transpose(0, 1).take_along_dim(component.unsqueeze(-1), 1)

    # Half of the steps have an innovation of 1, and are independent proposals. The others go down to exp(-5).
    innovation = (-5 * (2 * randomness.uniform(generator, chains, 1, 1) - 1).clamp(min=0) ** 2).exp()
    persistence = (1 - innovation * innovation).sqrt()
    for count in (1, tries):  # to the pivot, and then to the candidates
        vector = persistence * vector + innovation * randomness.normal(generator, chains, count, size)
        redrawn = randomness.categorical(generator, mixture.log_weights.expand(chains, count, -1))
        kept = randomness.uniform(generator, chains, count) < _KEEP_COMPONENT * persistence[..., 0]
        component = torch.where(kept, component, redrawn)

    candidates = torch.cat([position.unsqueeze(1), mixture.locate(component, vector)], 1)
    rows = candidates.flatten(0, 1)
    log_ratios = (log_density(rows, False)[0] - mixture.log_density(rows)).view(chains, -1)
    if log_weight is not None:
        log_ratios = log_ratios + log_weight(candidates)
    log_ratios = log_ratios.nan_to_num(-math.inf, -math.inf, -math.inf)

    # Pick among the new candidates and then accept or not, which stays put less often than picking among all.
    pick = 1 + randomness.categorical(generator, log_ratios[:, 1:]).unsqueeze(1)
    without_start = log_ratios[:, 1:].logsumexp(1)
    without_pick = log_ratios.scatter(1, pick, -math.inf).logsumexp(1)
    accepted = accept(without_start - without_pick, generator)
    chosen = candidates.take_along_dim(pick.unsqueeze(-1), 1).squeeze(1)
    return torch.where(accepted.unsqueeze(-1), chosen, position), accepted
