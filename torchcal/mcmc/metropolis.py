"""Adaptive Metropolis (Haario et al. 2001), the random walk of the paper's steps 1.1, 2.2 and 2.3."""

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.gp import linalg
from torchcal.mcmc.types import State

_TARGET_ACCEPTANCE = 0.25  # near the optimum of 0.234 for a random walk in many dimensions
_INITIAL_WEIGHT = 20.0  # the initial covariance counts as so many draws, so that the first few do not make it singular


class RandomWalk:
    """A normal proposal whose covariance follows each chain's history while it is being tuned.

    Attributes:
        state: each chain's running "mean" and "covariance", the Cholesky factor "root" of that, the factor "scale" on
            its steps, and the "count" of draws so far.
    """

    def __init__(self, state: State) -> None:
        self.state = dict(state)

    @staticmethod
    def initial_state(position: Tensor, sd: float) -> State:
        """The state before warm-up, for `chains x size` positions whose posterior sds are guessed to be `sd`."""
        chains, size = position.shape
        cholesky = (sd * linalg.identity(size, position)).repeat(chains, 1, 1)
        return {
            "mean": position,
            "covariance": cholesky @ cholesky,
            "root": cholesky,
            "scale": position.new_full((chains, 1), 2.38 / size**0.5),  # optimal for a normal target
            "count": position.new_full((), _INITIAL_WEIGHT),
        }

    def propose(self, position: Tensor, generator: Generator) -> Tensor:
        """A symmetric proposal from each of `chains x size` positions."""
        noise = randomness.normal(generator, *position.shape, 1)
        return position + self.state["scale"] * (self.state["root"] @ noise).squeeze(-1)

    def tune(self, position: Tensor, accepted: Tensor) -> None:
        """Add the positions after a move to the running moments, and steer the scale by which chains moved."""
        state = self.state
        count = state["count"] + 1
        deviation = position - state["mean"]
        outer = deviation.unsqueeze(-1) * deviation.unsqueeze(-2)
        excess_acceptance = accepted.to(position) - _TARGET_ACCEPTANCE
        state["count"] = count
        state["mean"] = state["mean"] + deviation / count
        state["covariance"] = torch.lerp(state["covariance"], outer, 1 / count)
        state["root"] = linalg.cholesky(state["covariance"] + 1e-10 * linalg.identity(position.shape[-1], position))
        state["scale"] = state["scale"] * (count**-0.6 * excess_acceptance).exp().unsqueeze(-1)


def accept(log_ratio: Tensor, generator: Generator) -> Tensor:
    """The Metropolis decision for each chain: true with probability min(1, exp(log_ratio)). NaN rejects."""
    return randomness.uniform(generator, len(log_ratio)).log() < log_ratio
