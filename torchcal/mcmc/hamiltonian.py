"""Hamiltonian Monte Carlo (Neal 2011) on a batch of chains, which tunes itself during warm-up.

It stands in for the Metropolis steps 1.1, 2.2 and 2.3 of the paper's algorithms.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.mcmc.adaptation import PATH_LENGTH, Schedule, Tuning, adapt, jittered
from torchcal.mcmc.integrator import (
    Drift,
    PhasePoint,
    finite_or_zero,
    is_divergent,
    kinetic_energy,
    leapfrog,
    straight_drift,
)
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.metropolis import accept
from torchcal.mcmc.types import LogDensity, LogWeight, State

_SCHEDULE = Schedule()


@dataclass(frozen=True)
class Transition:
    """One move of every chain. It also unpacks as a tuple of its first four fields.

    Attributes:
        position, gradient: `chains x size`, after the move.
        accepted: which chains moved.
        smooth_acceptance: the probability of acceptance from the integrator's error alone, which the step size
            controls. It leaves out any weight, and any difference between a guide and the target.
        is_divergent: for which chains the integrator broke down. See `integrator.is_divergent`.
    """

    position: Tensor
    accepted: Tensor
    smooth_acceptance: Tensor
    gradient: Tensor
    is_divergent: Tensor

    def __getitem__(self, index: int) -> Tensor:
        return (self.position, self.accepted, self.smooth_acceptance, self.gradient)[index]


def hmc_transition(
    log_density: LogDensity,
    position: Tensor,
    scale: Tensor,
    step_size: Tensor,
    steps: int,
    generator: Generator,
    log_weight: LogWeight | None = None,
    surrogate: LogDensity | None = None,
    drift: Drift = straight_drift,
    at_start: tuple[Tensor, Tensor] | None = None,
) -> Transition:
    """Draw momenta, integrate, and accept each chain's end with probability min(1, exp(-change in energy)).

    Args:
        position: `chains x size`.
        scale: a square root of the inverse mass matrix.
        step_size: `chains x 1`.
        log_weight: a further factor of the target, which enters only the decision.
        surrogate: a cheaper or smoother density, whose gradient steers the trajectory. The move stays exact whatever
            it is (Neal 2011, section 5.5).
        at_start: what `log_density` gives at `position`, if that is in hand.
    """
    if at_start is None:
        at_start = log_density(position, surrogate is None)
    steering_at_start = at_start if surrogate is None else surrogate(position, True)
    start = PhasePoint(position, randomness.normal(generator, *position.shape), *steering_at_start)
    trajectory = leapfrog(surrogate or log_density, start, scale, step_size, steps, drift)
    end = trajectory.points[-1]

    kinetic_loss = kinetic_energy(start.momentum) - kinetic_energy(end.momentum)
    smooth_log_ratio = (kinetic_loss + end.log_density - start.log_density).nan_to_num(-math.inf)
    log_ratio = smooth_log_ratio
    if surrogate is not None:
        log_ratio = kinetic_loss + log_density(end.position, False)[0] - at_start[0]
    if log_weight is not None:
        weights = log_weight(torch.stack([position, end.position], 1))
        log_ratio = log_ratio + weights[:, 1] - weights[:, 0]

    accepted = accept(log_ratio, generator)
    moved = accepted.unsqueeze(-1)
    return Transition(
        position=torch.where(moved, end.position, position),
        accepted=accepted,
        smooth_acceptance=smooth_log_ratio.clamp(max=0).exp(),
        gradient=finite_or_zero(torch.where(moved, end.gradient, start.gradient)),
        is_divergent=is_divergent(start, trajectory),
    )


class Hamiltonian:
    """`hmc_transition` with its adaptation. Making the object waits once for the device, and so does each tuning move.

    Example:
        kernel = Hamiltonian(Hamiltonian.initial_state(chains, root))
        for i in range(1000):
            position = kernel.move(log_density, position, generator, tuning=i < 200).position

    Attributes:
        state: an `adaptation.Tuning` as plain tensors, from which the object can be made again.
        walls: whether the target has hard edges, which its gradient does not show.
        steps: the leapfrog steps in a trajectory of the usual length.
    """

    def __init__(self, state: State, walls: bool = False) -> None:
        self.state = dict(state)
        self.walls = walls
        self._long_turn = False
        self._plan_trajectories()

    @staticmethod
    def initial_state(chains: int, root: Tensor) -> State:
        """The state before warm-up, from a rough `size x size` square root of the target's covariance."""
        return Tuning.initial(chains, root).to_state()

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        generator: Generator,
        tuning: bool,
        log_weight: LogWeight | None = None,
        guide: LogDensity | None = None,
    ) -> Transition:
        """Move `chains x size` positions. While `tuning`, the draws are not from the target.

        `guide` is the `surrogate` of `hmc_transition`.
        """
        learnt = Tuning.from_state(self.state)
        step_size = jittered(learnt.step_size, randomness.uniform(generator, len(position), 1), self.walls)
        # A long path is near half a turn in the easy directions, where it only flips signs; so the two take turns.
        self._long_turn = not self._long_turn
        steps = self._long_steps if self._long_turn else self.steps
        transition = hmc_transition(
            log_density, position, learnt.scale, step_size, steps, generator, log_weight, guide, self._drift
        )
        if tuning:
            observed = (transition.smooth_acceptance, transition.position, transition.gradient)
            self.state |= adapt(learnt, self._moves + 1, *observed, self._estimate_metric, _SCHEDULE).to_state()
            self._plan_trajectories()
        return transition

    def _plan_trajectories(self) -> None:
        """Bring to the host the numbers that decide how long the loops are. All chains take equally many steps."""
        learnt = Tuning.from_state(self.state)
        mean_step_size = learnt.step_size.log().mean().exp()
        self._step_size, long_path, moves = torch.stack([mean_step_size, learnt.long_path, learnt.moves]).tolist()
        self._moves = int(moves)
        self.steps = _SCHEDULE.steps(PATH_LENGTH, self._step_size, self._moves)
        self._long_steps = _SCHEDULE.steps(long_path, self._step_size, self._moves)

    def _drift(self, position: Tensor, momentum: Tensor, scale: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        return straight_drift(position, momentum, scale, time)

    def _estimate_metric(self, positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        return fisher_root(positions, gradients, self.walls), gradients
