"""Hamiltonian Monte Carlo that undoes the probit transform, and bounces off the bounds.

A thin ridge that is nearly straight in the parameters' own units bends sharply, once transformed, wherever it
nears a bound. No one metric suits both it and its ends, and chains stick there. The reflections are those of
Neal (2011), section 5.5.1.
"""

import math

import torch
from torch import Generator, Tensor

from torchcal.mcmc.hamiltonian import Hamiltonian, Step
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.types import LogDensity, LogWeight, State

_SIDE = math.sqrt(12)  # of the box, so that a uniform prior has variance 1, as it does in free coordinates
_PEAK_SLOPE = _SIDE / math.sqrt(2 * math.pi)


class Billiards(Hamiltonian):
    """Takes and returns free coordinates. Those in the mask `boxed` move, and are tuned, within a box."""

    def __init__(self, state: State, walls: bool = False) -> None:
        super().__init__(state, walls)
        self.boxed = state["boxed"]

    @classmethod
    def boxed_state(cls, chains: int, root: Tensor, boxed: Tensor, typical: Tensor) -> State:
        """Untuned, from a `root` in free coordinates and `rows x size` free positions that are typical."""
        slope = torch.where(boxed, _PEAK_SLOPE * (-0.5 * typical.square()).exp().mean(0), 1.0)
        return cls.initial_state(chains, slope.unsqueeze(1) * root) | {"boxed": boxed}

    def _free(self, position: Tensor) -> Tensor:
        return torch.where(self.boxed, torch.special.ndtri((position / _SIDE + 0.5).clamp(1e-16, 1 - 1e-16)), position)

    def _in_box(self, log_density: LogDensity) -> LogDensity:
        def boxed_density(position: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            free = self._free(position)
            density, by_free = log_density(free, gradient)
            half_square = 0.5 * free.square() * self.boxed
            by_position = (by_free + free) * half_square.exp() / _PEAK_SLOPE
            return density + half_square.sum(-1), torch.where(self.boxed, by_position, by_free)

        return boxed_density

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        generator: Generator,
        tuning: bool,
        log_weight: LogWeight | None = None,
        guide: LogDensity | None = None,
    ) -> Step:
        start = torch.where(self.boxed, _SIDE * (torch.special.ndtr(position) - 0.5), position)
        weight = None if log_weight is None else lambda points: log_weight(self._free(points))
        step = super().move(self._in_box(log_density), start, generator, tuning, weight, guide and self._in_box(guide))
        return step._replace(position=torch.where(step.accepted.unsqueeze(-1), self._free(step.position), position))

    def _drift(self, position: Tensor, momentum: Tensor, root: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The number of bounces is limited in advance, so that no device has to be asked.

        A step that needs more needs as many in reverse, so rejecting it is exact. Its chain then rests where the
        density is defined, with an infinite momentum.
        """
        lost, normals = momentum[:, :1].isinf(), root / root.norm(dim=1, keepdim=True)
        momentum, remaining = momentum.masked_fill(lost, 1.0), step.masked_fill(lost, 0.0)
        for _ in range(3 + math.ceil(0.4 * self._step * len(root))):
            velocity = momentum @ root.T
            times = (velocity.sign() * (0.5 * _SIDE) - position) / velocity
            time, wall = torch.where(self.boxed, times, math.inf).min(-1, keepdim=True)
            normal = normals[wall[:, 0]] * (time < remaining)
            time = torch.minimum(time, remaining)
            position, remaining = torch.addcmul(position, time, velocity), remaining - time
            momentum = torch.addcmul(momentum, (momentum * normal).sum(-1, keepdim=True), normal, value=-2)
        return position, momentum.masked_fill(lost | (remaining > 0), math.inf)

    def _estimate_root(self, positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """The box has no gradient, so that of a normal with its variance stands in."""
        forces = gradients - (positions - positions.mean(1, keepdim=True)) * self.boxed
        return fisher_root(positions, forces, walls=True), forces
