"""Hamiltonian Monte Carlo on NumPy arrays, for a density that changes between moves and is evaluated on the host.

A step of a Gibbs sampler has no gradient left over from its last move. So this kernel takes the integrator's position
Verlet form, which needs none at either end. Its warm-up is short, so the chains share one step size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.mcmc.adaptation import PATH_LENGTH, Schedule, Tuning, adapt, jittered
from torchcal.mcmc.integrator import PhasePoint, finite_or_zero, is_divergent, kinetic_energy, leapfrog
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.types import Array

# A classifier's warm-up can be as short as 72 moves, which must leave time to tune the step size to the third metric.
_SCHEDULE = Schedule(window_ends=(10, 24, 56, 130, 260, 520, 1040), early_steps=5)


class HostTransition(NamedTuple):
    """One move: the `chains x size` positions after it, which chains moved, and whose trajectories diverged."""

    position: Array
    accepted: Array
    is_divergent: Array


class HostHamiltonian:
    """The kernel with its adaptation.

    Attributes:
        state: an `adaptation.Tuning` as plain arrays, from which the object can be made again.
    """

    def __init__(self, state: dict[str, Array]) -> None:
        # Every trajectory has the usual length, so a checkpoint need not hold one.
        self.state = {"path": np.array(PATH_LENGTH)} | state

    @staticmethod
    def initial_state(chains: int, root: Array) -> dict[str, Array]:
        """The state before warm-up, from a rough `size x size` square root of the target's covariance."""
        return _as_arrays(Tuning.initial(chains, _as_tensor(root)))

    def move(
        self,
        log_density: Callable[[Array, bool], tuple[Array, Array]],
        position: Array,
        at_start: Array,
        random: np.random.Generator,
        tuning: bool,
    ) -> HostTransition:
        """Move `chains x size` positions, whose log densities are `at_start`.

        `log_density` is asked for gradients along the trajectory, where it may be approximate. Its last call is at the
        proposal, without a gradient, and must be exact.
        """
        learnt = Tuning.from_state(self.state)
        steps = _SCHEDULE.steps(PATH_LENGTH, math.exp(np.log(learnt.step_size).mean()), int(learnt.moves))
        step_size = jittered(learnt.step_size, random.random((len(position), 1)))
        start = PhasePoint(position, random.standard_normal(position.shape), at_start, gradient=None)
        trajectory = leapfrog(log_density, start, learnt.scale, step_size, steps)

        at_end = log_density(trajectory.position, False)[0]
        log_ratio = kinetic_energy(start.momentum) - at_start + at_end - kinetic_energy(trajectory.momentum)
        accepted = -log_ratio < random.standard_exponential(len(position))
        moved = accepted[:, None]
        if tuning:
            # Neither end has a gradient, so the trajectory's nearest point stands in for it.
            first = trajectory.points[0]
            last = trajectory.points[-1]
            self._adapt(
                finite_or_zero(np.exp(log_ratio.clip(max=0))).mean(keepdims=True),
                np.asarray(np.where(moved, last.position, first.position)),
                finite_or_zero(np.where(moved, last.gradient, first.gradient)),
            )
        return HostTransition(np.where(moved, trajectory.position, position), accepted, is_divergent(start, trajectory))

    def _adapt(self, acceptance: Array, position: Array, gradient: Array) -> None:
        learnt = Tuning.from_state({name: _as_tensor(values) for name, values in self.state.items()})
        observed = (_as_tensor(acceptance), _as_tensor(position), _as_tensor(gradient))
        self.state = _as_arrays(adapt(learnt, int(learnt.moves) + 1, *observed, _estimate_metric, _SCHEDULE))


def _estimate_metric(positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    return fisher_root(positions, gradients), gradients


def _as_tensor(values: Array) -> Tensor:
    return host.from_numpy(values, torch.device("cpu"))


def _as_arrays(tuning: Tuning) -> dict[str, Array]:
    return {name: host.to_numpy(value) for name, value in tuning.to_state().items()}
