"""Hamiltonian Monte Carlo that tunes its own metric, step size and path length."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.types import LogDensity, LogWeight, State

_PATH = 1.7  # in posterior sds: about a quarter turn, after which a normal target has forgotten its start
_MOST_STEPS = 32
_TARGET_ACCEPTANCE = 0.78
_WINDOWS = (15, 35, 70, 130, 260, 520, 1040, 2080, 4160)  # the metric is estimated again after these iterations


class Step(NamedTuple):
    """One move: the new positions, which chains moved, and what tuning needs."""

    position: Tensor
    accepted: Tensor
    smooth_acceptance: Tensor
    gradient: Tensor


def leapfrog_move(
    log_density: LogDensity,
    position: Tensor,
    root: Tensor,
    step: Tensor,
    steps: int,
    generator: Generator,
    log_weight: LogWeight | None = None,
    guide: LogDensity | None = None,
) -> Step:
    """One move of `chains x size` positions, with `chains x 1` step sizes and covariance root @ root.T.

    A `guide` is a cheaper density whose gradient steers the path. The move stays exact whatever it is.
    """
    start, gradient = log_density(position, guide is None)
    guided, gradient = guide(position, True) if guide else (start, gradient)
    first = gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    momentum = randomness.normal(generator, *position.shape)
    kinetic = 0.5 * momentum.square().sum(-1)
    proposal, half = position, 0.5 * step
    for i in range(steps):
        momentum = torch.addcmul(momentum, step if i else half, gradient @ root)
        proposal = torch.addcmul(proposal, step, momentum @ root.T)
        end, gradient = (guide or log_density)(proposal, True)
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    momentum = torch.addcmul(momentum, half, gradient @ root)
    kinetic = kinetic - 0.5 * momentum.square().sum(-1)
    smooth = log_ratio = (kinetic + end - guided).nan_to_num(-math.inf)  # the part that the step size controls
    if guide:
        log_ratio = kinetic + log_density(proposal, False)[0] - start
    if log_weight is not None:
        weights = log_weight(torch.stack([position, proposal], 1))
        log_ratio = log_ratio + weights[:, 1] - weights[:, 0]
    accepted = randomness.uniform(generator, len(position)).log() < log_ratio
    keep = accepted.unsqueeze(-1)
    return Step(
        torch.where(keep, proposal, position), accepted, smooth.clamp(max=0).exp(), torch.where(keep, gradient, first)
    )


class Hamiltonian:
    """The move and its tuning. `state` is plain tensors; making the object from it waits once for the host."""

    def __init__(self, state: State, walls: bool = False) -> None:
        self.state, self.walls = dict(state), walls
        self._read()

    @staticmethod
    def initial_state(chains: int, root: Tensor) -> State:
        """Untuned, from a rough `size x size` square root of the target's covariance."""
        window = root.new_empty(chains, 0, len(root))
        step = root.new_full((chains, 1), 0.7 * len(root) ** -0.25)
        return {"root": root, "step": step, "tuned": root.new_zeros(()), "positions": window, "gradients": window}

    def _read(self) -> None:
        step, tuned = torch.stack([self.state["step"].log().mean().exp(), self.state["tuned"]]).tolist()
        self._tuned = int(tuned)
        most = _MOST_STEPS if self._tuned >= _WINDOWS[1] else 8  # long paths are wasted on a poor metric
        self.steps = min(most, math.ceil(_PATH / step))

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        generator: Generator,
        tuning: bool,
        log_weight: LogWeight | None = None,
        guide: LogDensity | None = None,
    ) -> Step:
        """Move `chains x size` positions. While `tuning`, the draws are not from the target."""
        # Varied steps avoid resonance; the short ones get out of narrow corners and away from walls.
        jitter = randomness.uniform(generator, len(position), 1)
        step = self.state["step"] * (1.2 - (1.1 if self.walls else 0.9) * jitter**3)
        root = self.state["root"]
        result = leapfrog_move(log_density, position, root, step, self.steps, generator, log_weight, guide)
        if tuning:
            self._tune(result)
        return result

    def _tune(self, result: Step) -> None:
        state, tuned = self.state, self._tuned + 1
        since = tuned - max((end for end in _WINDOWS if end < tuned), default=0)
        gain = 1.5 * (since + 1 + tuned / 10) ** -0.7
        change = (gain * (result.smooth_acceptance - _TARGET_ACCEPTANCE)).exp().unsqueeze(-1)
        state["step"], state["tuned"] = (state["step"] * change).clamp(1e-8, 2.0), state["tuned"] + 1
        if 3 < tuned <= _WINDOWS[-1]:
            state["positions"] = torch.cat([state["positions"], result.position.unsqueeze(1)], 1)
            state["gradients"] = torch.cat([state["gradients"], result.gradient.unsqueeze(1)], 1)
        if tuned in _WINDOWS:
            positions, gradients = state["positions"], state["gradients"]
            if bool(((positions[:, 1:] != positions[:, :-1]).any(-1).sum() >= 6) & gradients.square().sum().isfinite()):
                root = fisher_root(positions, gradients, self.walls)
                stiffness = [(gradients @ r).square().mean().clamp(min=1e-4).sqrt() for r in (state["root"], root)]
                state["root"], state["step"] = root, (state["step"] * stiffness[0] / stiffness[1]).clamp(max=1.0)
            keep = positions.shape[1] // 2
            state["positions"], state["gradients"] = positions[:, keep:], gradients[:, keep:]
        self._read()
