"""Adaptive Metropolis (Haario et al. 2001), the random walk of the paper's steps 1.1, 2.2 and 2.3."""

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.gp import linalg
from torchcal.mcmc.types import State


class RandomWalk:
    """A normal proposal whose covariance follows each chain's history while it is being tuned."""

    def __init__(self, state: State) -> None:
        self.state = dict(state)

    @staticmethod
    def initial_state(position: Tensor, sd: float) -> State:
        chains, size = position.shape
        root = (sd * linalg.identity(size, position)).repeat(chains, 1, 1)
        return {
            "mean": position,
            "covariance": root @ root,
            "root": root,
            "scale": position.new_full((chains, 1), 2.38 / size**0.5),
            "count": position.new_full((), 20.0),
        }

    def propose(self, position: Tensor, generator: Generator) -> Tensor:
        noise = randomness.normal(generator, *position.shape, 1)
        return position + self.state["scale"] * (self.state["root"] @ noise).squeeze(-1)

    def tune(self, position: Tensor, accepted: Tensor) -> None:
        state = self.state
        state["count"] = count = state["count"] + 1
        gap = position - state["mean"]
        state["mean"] = state["mean"] + gap / count
        state["covariance"] = torch.lerp(state["covariance"], gap.unsqueeze(-1) * gap.unsqueeze(-2), 1 / count)
        state["root"] = linalg.cholesky(state["covariance"] + 1e-10 * linalg.identity(gap.shape[-1], gap))
        state["scale"] = state["scale"] * (count**-0.6 * (accepted.to(gap) - 0.25)).exp().unsqueeze(-1)


def accept(log_ratio: Tensor, generator: Generator) -> Tensor:
    """The Metropolis decision for each chain. NaN rejects."""
    return randomness.uniform(generator, len(log_ratio)).log() < log_ratio
