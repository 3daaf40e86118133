"""Warm-up for Hamiltonian Monte Carlo: its step size, its metric and the length of its trajectories.

The step size follows a Robbins-Monro rule (Andrieu and Thoms 2008). The metric is estimated in windows that double in
length, as in Stan. Lengths are in the metric's units, which are about one posterior sd.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.mcmc.integrator import Batch
from torchcal.mcmc.types import State

TARGET_ACCEPTANCE = 0.78  # above the optimum for a normal target, 0.65, as a margin for its stiffer parts
PATH_LENGTH = 1.7  # about a quarter turn, after which a normal target has forgotten its start
_MAX_STEPS = 32  # bounds the cost of a move where the step size collapses
_MAX_PATH_LENGTH = 6.0  # a whole turn of a normal target
_STEP_SIZE_RANGE = (1e-8, 2.0)  # leapfrog is unstable on a standard normal beyond 2
_SETTLING_MOVES = 3  # are left out of the first window, since the chains are still near their starts
_MIN_ACCEPTED_MOVES = 6  # a window with fewer says too little about a covariance
_TARGET_TURN = 1.15  # radians a draw in the slowest direction, which is a lag-one autocorrelation of 0.4

MetricEstimator = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From a window's `chains x moves x size` positions and gradients, to a scale and the forces that it was fitted to."""


class Schedule(NamedTuple):
    """When the metric is estimated. A sampler with a short warm-up needs short windows.

    Attributes:
        window_ends: the metric is estimated after these moves.
        early_steps: the most steps in a trajectory before the second estimate. Long ones are wasted on a poor metric.
    """

    window_ends: tuple[int, ...] = (15, 35, 70, 130, 260, 520, 1040, 2080, 4160)
    early_steps: int = 8

    def steps(self, path_length: float, step_size: float, moves: int) -> int:
        """How many leapfrog steps a trajectory takes, after so many moves of warm-up."""
        most = _MAX_STEPS if moves >= self.window_ends[1] else self.early_steps
        return min(most, math.ceil(path_length / step_size))


class Tuning(NamedTuple):
    """All that warm-up has learnt for one kernel, as tensors. Between moves of warm-up they may be NumPy arrays.

    Attributes:
        scale: a `size x size` square root of the inverse mass matrix.
        step_size: `chains x 1`.
        long_path: the length of every second trajectory. See `adjusted_path`.
        moves: how many moves of warm-up there have been.
        positions, gradients: the current window, `chains x moves x size`.
        bounded: for reflective HMC, a mask of the coordinates that move within their bounds.
    """

    scale: Batch
    step_size: Batch
    long_path: Batch
    moves: Batch
    positions: Batch
    gradients: Batch
    bounded: Tensor | None = None

    @classmethod
    def initial(cls, chains: int, scale: Tensor) -> "Tuning":
        """Before any warm-up, from a rough square root of the target's covariance."""
        window = scale.new_empty(chains, 0, len(scale))
        step_size = scale.new_full((chains, 1), initial_step_size(len(scale)))
        return cls(scale, step_size, scale.new_full((), PATH_LENGTH), scale.new_zeros(()), window, window)

    @classmethod
    def from_state(cls, state: Mapping[str, Batch]) -> "Tuning":
        """The inverse of `to_state`."""
        return cls(**{field: state[key] for field, key in _STATE_KEYS.items() if key in state})

    def to_state(self) -> State:
        """The form that is checkpointed."""
        return {_STATE_KEYS[field]: value for field, value in self._asdict().items() if value is not None}

    def for_new_chains(self, chains: int) -> "Tuning":
        """The same metric and mean step size for another batch of chains, with an empty window."""
        window = self.scale.new_empty(chains, 0, len(self.scale))
        return self._replace(step_size=self.step_size.mean().expand(chains, 1), positions=window, gradients=window)


_STATE_KEYS = {
    "scale": "root",
    "step_size": "step",
    "long_path": "path",
    "moves": "tuned",
    "positions": "positions",
    "gradients": "gradients",
    "bounded": "boxed",
}


def initial_step_size(size: int) -> float:
    """A step size that keeps the acceptance rate of a standard normal target as its dimension grows (Neal 2011)."""
    return 0.7 * max(size, 1) ** -0.25


def jittered(step_size: Batch, uniform: Batch, walls: bool = False) -> Batch:
    """The step size times a random factor from 0.3 to 1.2, given `chains x 1` uniform draws.

    Varied steps avoid resonance, and the short ones get a chain out of a narrow corner. With `walls`, factors go down
    to 0.1, so that a chain can move beside one.
    """
    span = 1.1 if walls else 0.9
    return step_size * (1.2 - span * uniform**3)


def adapt(
    tuning: Tuning,
    move: int,
    acceptance: Tensor,
    position: Tensor,
    gradient: Tensor,
    estimate_metric: MetricEstimator,
    schedule: Schedule,
) -> Tuning:
    """The tuning after one more move of warm-up.

    The log step size changes by gain * (acceptance - `TARGET_ACCEPTANCE`). The gain decays, and rises again after each
    new metric.

    Args:
        move: its number, counted from 1.
        acceptance: its probability of acceptance, for each chain or as one for all.
        position, gradient: `chains x size`, where it left the chains.
    """
    into_window = move - max((end for end in schedule.window_ends if end < move), default=0)
    gain = 1.5 * (into_window + 1 + move / 10) ** -0.7
    factor = (gain * (acceptance - TARGET_ACCEPTANCE)).exp().unsqueeze(-1)
    tuning = tuning._replace(step_size=(tuning.step_size * factor).clamp(*_STEP_SIZE_RANGE), moves=tuning.moves + 1)
    if _SETTLING_MOVES < move <= schedule.window_ends[-1]:
        tuning = tuning._replace(
            positions=torch.cat([tuning.positions, position.unsqueeze(1)], 1),
            gradients=torch.cat([tuning.gradients, gradient.unsqueeze(1)], 1),
        )
    if move in schedule.window_ends:
        tuning = _close_window(tuning, estimate_metric)
    return tuning


def _close_window(tuning: Tuning, estimate_metric: MetricEstimator) -> Tuning:
    """Estimate the metric, and start the next window with the later half of this one."""
    positions = tuning.positions
    gradients = tuning.gradients
    accepted = (positions[:, 1:] != positions[:, :-1]).any(-1).sum()
    if bool((accepted >= _MIN_ACCEPTED_MOVES) & gradients.square().sum().isfinite()):
        scale, forces = estimate_metric(positions, gradients)
        step_size = tuning.step_size * _stiffness(forces, tuning.scale) / _stiffness(forces, scale)
        tuning = tuning._replace(scale=scale, step_size=step_size.clamp(max=1.0))
    middle = positions.shape[1] // 2
    return tuning._replace(positions=positions[:, middle:], gradients=gradients[:, middle:])


def _stiffness(forces: Tensor, scale: Tensor) -> Tensor:
    """The root mean square force in a metric's units. The step size that suits the metric is in inverse proportion."""
    return (forces @ scale).square().mean().clamp(min=1e-4).sqrt()


def adjusted_path(path: Tensor, trace: Tensor) -> Tensor:
    """Scale the long path until the slowest column of a `chains x draws x size` trace turns by about a radian a draw.

    On a normal target, a trajectory is a rotation whose cosine is the lag-one autocorrelation. On a curved ridge the
    metric is a compromise, and the ridge is then several of its units long.
    """
    decorrelation = trace.diff(dim=1).square().mean((0, 1)) / (2 * trace.var((0, 1))).clamp(min=1e-300)
    turn = (1 - decorrelation.min().clamp(1e-3, 2)).acos()
    return (path * _TARGET_TURN / turn).clamp(PATH_LENGTH, _MAX_PATH_LENGTH)
