"""Reflective Hamiltonian Monte Carlo (Neal 2011, section 5.5.1): bounded coordinates bounce off their bounds.

A bounded quantity is usually sampled as an unconstrained z, of which it is the normal cdf. A thin ridge that is nearly
straight in the quantities' own units then bends sharply wherever it nears a bound. No one metric suits both the ridge
and its ends, and chains stick there. This kernel undoes the transform, and moves in the box

    u = sqrt(12) (Phi(z) - 1/2)

whose side gives a uniform prior a variance of 1, as z has.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchcal.mcmc.adaptation import Tuning
from torchcal.mcmc.hamiltonian import Hamiltonian, Transition
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.types import LogDensity, LogWeight, State

_SIDE = math.sqrt(12)
_PEAK_SLOPE = _SIDE / math.sqrt(2 * math.pi)  # du/dz at z = 0


class ReflectiveHamiltonian(Hamiltonian):
    """It takes and returns unconstrained positions. Its metric is that of the box."""

    def __init__(self, state: State, walls: bool = False) -> None:
        super().__init__(state, walls)
        bounded = Tuning.from_state(state).bounded
        assert bounded is not None
        self.bounded = bounded

    @staticmethod
    def initial_tuning(chains: int, scale: Tensor, bounded: Tensor, typical: Tensor) -> Tuning:
        """The tuning before warm-up.

        Args:
            scale: a rough square root of the covariance of the unconstrained coordinates.
            bounded: a mask of those that are to move in the box.
            typical: `rows x size` unconstrained positions, whose mean du/dz takes the scale into the box.
        """
        slope = torch.where(bounded, _PEAK_SLOPE * (-0.5 * typical.square()).exp().mean(0), 1.0)
        return Tuning.initial(chains, slope.unsqueeze(1) * scale)._replace(bounded=bounded)

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        generator: Generator,
        tuning: bool,
        log_weight: LogWeight | None = None,
        guide: LogDensity | None = None,
    ) -> Transition:
        start = torch.where(self.bounded, _SIDE * (torch.special.ndtr(position) - 0.5), position)
        weight_in_box = None if log_weight is None else lambda points: log_weight(self._unconstrained(points))
        guide_in_box = None if guide is None else self._in_box(guide)
        transition = super().move(self._in_box(log_density), start, generator, tuning, weight_in_box, guide_in_box)
        # A chain that stays keeps its own position, and not the rounding of a transform there and back.
        reached = torch.where(transition.accepted.unsqueeze(-1), self._unconstrained(transition.position), position)
        return replace(transition, position=reached)

    def _unconstrained(self, position: Tensor) -> Tensor:
        quantile = (position / _SIDE + 0.5).clamp(1e-16, 1 - 1e-16)
        return torch.where(self.bounded, torch.special.ndtri(quantile), position)

    def _in_box(self, log_density: LogDensity) -> LogDensity:
        """The density of u, given that of z. The log Jacobian is z^2 / 2, up to a constant."""

        def log_density_in_box(position: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            z = self._unconstrained(position)
            value, by_z = log_density(z, gradient)
            log_jacobian = 0.5 * z.square() * self.bounded
            by_u = (by_z + z) * log_jacobian.exp() / _PEAK_SLOPE
            return value + log_jacobian.sum(-1), torch.where(self.bounded, by_u, by_z)

        return log_density_in_box

    def _drift(self, position: Tensor, momentum: Tensor, scale: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """Go straight, and mirror the momentum at each wall.

        The number of reflections is limited in advance, so that the loop never waits for the device. A step that needs
        more needs as many in reverse, so rejecting it is exact. Its chain stops inside the box, and is marked by an
        infinite momentum.
        """
        normals = scale / scale.norm(dim=1, keepdim=True)
        stopped = momentum[:, :1].isinf()
        momentum = momentum.masked_fill(stopped, 1.0)
        remaining = time.masked_fill(stopped, 0.0)
        # A coordinate of unit sd meets about 0.23 walls in unit time. This leaves room above that.
        max_segments = 3 + math.ceil(0.4 * self._step_size * len(scale))
        for _ in range(max_segments):
            velocity = momentum @ scale.T
            to_walls = (velocity.sign() * (0.5 * _SIDE) - position) / velocity
            to_first_wall, wall = torch.where(self.bounded, to_walls, math.inf).min(-1, keepdim=True)
            normal = normals[wall[:, 0]] * (to_first_wall < remaining)  # zero for a chain that meets no wall
            segment = torch.minimum(to_first_wall, remaining)
            position = torch.addcmul(position, segment, velocity)
            remaining = remaining - segment
            momentum = torch.addcmul(momentum, (momentum * normal).sum(-1, keepdim=True), normal, value=-2)
        return position, momentum.masked_fill(stopped | (remaining > 0), math.inf)

    def _estimate_metric(self, positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """The box has no gradient, so that of a normal with its variance stands in."""
        forces = gradients - (positions - positions.mean(1, keepdim=True)) * self.bounded
        return fisher_root(positions, forces, walls=True), forces
