"""Hamiltonian Monte Carlo (Neal 2011) that tunes its own metric, step size and path length.

It stands in for the Metropolis steps 1.1, 2.2 and 2.3 of the paper's algorithms. The step size follows a
Robbins-Monro rule (Andrieu and Thoms 2008), and the metric is estimated in windows that double, as in Stan.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.metropolis import accept
from torchcal.mcmc.types import LogDensity, LogWeight, State

_PATH = 1.7  # in posterior sds: about a quarter turn, after which a normal target has forgotten its start
_LONGEST_PATH = 6.0
_MOST_STEPS = 32
_TARGET_ACCEPTANCE = 0.78
_WINDOWS = (15, 35, 70, 130, 260, 520, 1040, 2080, 4160)  # the metric is estimated again after these iterations


class Step(NamedTuple):
    """One move: the new positions, which chains moved, and what tuning needs."""

    position: Tensor
    accepted: Tensor
    smooth_acceptance: Tensor
    gradient: Tensor


Drift = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From position, momentum, root and step, to the position and momentum after that step with no force."""


def _straight(position: Tensor, momentum: Tensor, root: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    return torch.addcmul(position, step, momentum @ root.T), momentum


def adjusted_path(path: Tensor, trace: Tensor) -> Tensor:
    """Scale the long path until the slowest column of a `chains x draws x size` trace turns by about a radian a draw.

    On a curved ridge the metric is a compromise, and the ridge is then several of its units long.
    """
    moved = trace.diff(dim=1).square().mean((0, 1)) / (2 * trace.var((0, 1))).clamp(min=1e-300)
    return (path * 1.15 / (1 - moved.min().clamp(1e-3, 2)).acos()).clamp(_PATH, _LONGEST_PATH)


def leapfrog_move(
    log_density: LogDensity,
    position: Tensor,
    root: Tensor,
    step: Tensor,
    steps: int,
    generator: Generator,
    log_weight: LogWeight | None = None,
    guide: LogDensity | None = None,
    drift: Drift = _straight,
    known: tuple[Tensor, Tensor] | None = None,
) -> Step:
    """One move of `chains x size` positions, with `chains x 1` step sizes and covariance root @ root.T.

    A `guide` is a cheaper density whose gradient steers the path. The move stays exact whatever it is
    (Neal 2011, section 5.5). `known` is what `log_density` gives at `position`, if that is in hand.
    """
    start, gradient = known or log_density(position, guide is None)
    guided, gradient = guide(position, True) if guide else (start, gradient)
    first = gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    momentum = randomness.normal(generator, *position.shape)
    kinetic = 0.5 * momentum.square().sum(-1)
    proposal, half = position, 0.5 * step
    for i in range(steps):
        momentum = torch.addcmul(momentum, step if i else half, gradient @ root)
        proposal, momentum = drift(proposal, momentum, root, step)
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
    accepted = accept(log_ratio, generator)
    keep = accepted.unsqueeze(-1)
    return Step(
        torch.where(keep, proposal, position), accepted, smooth.clamp(max=0).exp(), torch.where(keep, gradient, first)
    )


class Hamiltonian:
    """The move and its tuning. `state` is plain tensors; making the object from it waits once for the host."""

    def __init__(self, state: State, walls: bool = False) -> None:
        self.state, self.walls, self._long = dict(state), walls, False
        self._read()

    @staticmethod
    def initial_state(chains: int, root: Tensor) -> State:
        """Untuned, from a rough `size x size` square root of the target's covariance."""
        window = root.new_empty(chains, 0, len(root))
        step = root.new_full((chains, 1), 0.7 * len(root) ** -0.25)
        scalars = {"path": root.new_full((), _PATH), "tuned": root.new_zeros(())}
        return {"root": root, "step": step, "positions": window, "gradients": window} | scalars

    def _read(self) -> None:
        state = self.state
        self._step, path, tuned = torch.stack(
            [state["step"].log().mean().exp(), state["path"], state["tuned"]]
        ).tolist()
        self._tuned = int(tuned)
        most = _MOST_STEPS if self._tuned >= _WINDOWS[1] else 8  # long paths are wasted on a poor metric
        self.steps, self._long_steps = (min(most, math.ceil(length / self._step)) for length in (_PATH, path))

    def _drift(self, position: Tensor, momentum: Tensor, root: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        return _straight(position, momentum, root, step)

    def _estimate_root(self, positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """A window's metric, and the gradients that show how stiff it is."""
        return fisher_root(positions, gradients, self.walls), gradients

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
        # A long path is near half a turn in the easy directions, where it only flips signs; so the two take turns.
        self._long = not self._long
        root, steps = self.state["root"], self._long_steps if self._long else self.steps
        result = leapfrog_move(log_density, position, root, step, steps, generator, log_weight, guide, self._drift)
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
                root, forces = self._estimate_root(positions, gradients)
                stiffness = [(forces @ r).square().mean().clamp(min=1e-4).sqrt() for r in (state["root"], root)]
                state["root"], state["step"] = root, (state["step"] * stiffness[0] / stiffness[1]).clamp(max=1.0)
            keep = positions.shape[1] // 2
            state["positions"], state["gradients"] = positions[:, keep:], gradients[:, keep:]
        self._read()
