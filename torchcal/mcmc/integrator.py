"""The leapfrog integrator of Hamiltonian Monte Carlo (Neal 2011), and the test for a divergent trajectory.

The momentum p is a standard normal vector, and the inverse mass matrix is S S^T for a square `scale` S. The energy at
position q is H = -log pi(q) + |p|^2 / 2, and the integrator alternates two exact flows, each for a time e:

    kick:   p <- p + e S^T grad log pi(q)
    drift:  q <- q + e S p

Every row is a chain. The same code runs on tensors and on NumPy arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

Batch: TypeAlias = Any
"""A tensor or a NumPy array, with a row for each chain. One call takes only one of the two kinds."""

Drift = Callable[[Batch, Batch, Batch, Batch], tuple[Batch, Batch]]
"""From position, momentum, scale and time, to the position and momentum after that time with no force."""

MAX_ENERGY_ERROR = 1000.0
"""Stan's threshold. A stable trajectory's error is of order one, and an unstable one's grows exponentially."""


class PhasePoint(NamedTuple):
    """`chains x size` positions and momenta, with the log density and its gradient at those positions."""

    position: Batch
    momentum: Batch
    log_density: Batch
    gradient: Batch


class Trajectory(NamedTuple):
    """Where the integrator ended, and the points at which it took a gradient, each with the momentum after its kick."""

    position: Batch
    momentum: Batch
    points: list[PhasePoint]


def finite_or_zero(values: Batch) -> Batch:
    """The values, with zero in place of NaN and the infinities."""
    if isinstance(values, Tensor):
        return values.nan_to_num(0.0, 0.0, 0.0)
    return np.where(np.isfinite(values), values, 0.0)


def kinetic_energy(momentum: Batch) -> Batch:
    """|p|^2 / 2, over the last dimension."""
    return 0.5 * (momentum * momentum).sum(-1)


def _advanced(start: Batch, time: Batch, rate: Batch) -> Batch:
    if isinstance(start, Tensor):
        return torch.addcmul(start, time, rate)
    return start + time * rate


def _kick(momentum: Batch, gradient: Batch, scale: Batch, time: Batch) -> Batch:
    """A gradient that is not finite exerts no force, which keeps the step reversible. `is_divergent` reports it."""
    return _advanced(momentum, time, finite_or_zero(gradient) @ scale)


def straight_drift(position: Batch, momentum: Batch, scale: Batch, time: Batch) -> tuple[Batch, Batch]:
    """The `Drift` of a space with no walls."""
    return _advanced(position, time, momentum @ scale.T), momentum


def leapfrog(
    log_density: Callable[[Batch, bool], tuple[Batch, Batch]],
    start: PhasePoint,
    scale: Batch,
    step_size: Batch,
    steps: int,
    drift: Drift = straight_drift,
) -> Trajectory:
    """Integrate for `steps` steps of `chains x 1` sizes, with one evaluation of the gradient for each.

    The trajectory opens and closes with half a kick (velocity Verlet), so its last point is its end. If
    `start.gradient` is None, it opens and closes with half a drift (position Verlet), and neither end needs a gradient.
    """
    half_step = 0.5 * step_size
    position_verlet = start.gradient is None
    if position_verlet:
        position, momentum = drift(start.position, start.momentum, scale, half_step)
    else:
        momentum = _kick(start.momentum, start.gradient, scale, half_step)
        position, momentum = drift(start.position, momentum, scale, step_size)

    points = []
    for step in range(1, steps + 1):
        value, gradient = log_density(position, True)
        closing_kick = step == steps and not position_verlet
        momentum = _kick(momentum, gradient, scale, half_step if closing_kick else step_size)
        points.append(PhasePoint(position, momentum, value, gradient))
        if not closing_kick:
            position, momentum = drift(position, momentum, scale, step_size if step < steps else half_step)
    return Trajectory(position, momentum, points)


def is_divergent(start: PhasePoint, trajectory: Trajectory) -> Batch:
    """For each chain, whether the integrator failed to follow the density that steered it.

    It failed if, at any point, the energy had risen by more than `MAX_ENERGY_ERROR`, or the log density was finite
    and its gradient was not. A wall is no such failure: where the log density is -inf or NaN only the kinetic energy
    is judged, and a trajectory that its drift has stopped, with an infinite momentum, is judged up to there.
    """
    library: Any = torch if isinstance(start.position, Tensor) else np
    values = library.stack([point.log_density for point in trajectory.points])
    momenta = library.stack([point.momentum for point in trajectory.points])
    gradients = library.stack([point.gradient for point in trajectory.points])

    potential_gain = finite_or_zero(start.log_density - values)
    energy_error = potential_gain + kinetic_energy(momenta) - kinetic_energy(start.momentum)
    under_way = library.isfinite(momenta[..., 0])
    bad_gradient = library.isfinite(values) & ~library.isfinite(gradients.sum(-1))
    return (under_way & ((energy_error > MAX_ENERGY_ERROR) | bad_gradient)).any(0)
