"""The coupling "marginal" by rejection sampling, which costs little where much of the ordinary posterior is admissible.

Show each ordinary draw to one random realisation, and keep it if it is admitted. What is left of a chain is
itself a Markov chain, whose stationary distribution is the ordinary posterior times p bar. No draw is
repeated, so R-hat and ESS mean what they say.
"""

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank

SMALLEST_SHARE = 0.25  # below this, a chain that stays within the admissible region is quicker and safer


def admitted_draws(model: Model, bank: Bank, ordinary: Tensor, seed: int) -> Tensor:
    """The admitted part of `chains x draws x size` unconstrained draws, with every chain cut to the shortest."""
    kept = []
    for number, chain in enumerate(ordinary):
        members = randomness.integers(randomness.stream(model.device, seed, number), len(bank), len(chain))
        theta = model.theta_of(chain)
        kept.append(chain[bank.matrix(theta.unsqueeze(1), members)[:, 0]])
    shortest = min(map(len, kept))
    return torch.stack([chain[:shortest] for chain in kept])
