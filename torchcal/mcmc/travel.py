"""Hamiltonian moves on a `Surrogate`, as compiled host loops: they are a long sequence of tiny steps."""

import math
from typing import Any

import numba
import numpy as np

from torchcal.gp.compiling import compiled
from torchcal.mcmc.surrogate import Array, Surrogate

_MOVES = 8
_LONGEST_PATH = 4.0  # in posterior sds. A curved ridge is several of them long.
_MOST_STEPS = 40
_FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


@numba.njit(**_FAST)  # cached only as a part of `_moves`, which would otherwise depend on who compiled it first
def _evaluate(surrogate: Surrogate, position: Array, layer: Array, slope: Array, gradient: Array) -> float:
    """`Surrogate.__call__` for one position. `layer` and `slope` are room to work in."""
    boxed, centre, weights, offsets, bends, heights = surrogate
    size, units, density = len(position), len(heights), 0.0
    for j in range(len(layer)):
        layer[j] = offsets[j]
    for i in range(size):
        u, slope[i] = position[i], 1.0
        if boxed[i]:
            density, slope[i] = density - 0.5 * u * u, math.exp(-0.5 * u * u)
            u = math.sqrt(0.5 * math.pi) * math.erfc(-u * math.sqrt(0.5))
        for j in range(len(layer)):
            layer[j] += (u - centre[i]) * weights[i, j]
    residuals = layer[units:]
    for j in range(units):
        layer[j] = hidden = 1 - 2 / (1 + math.exp(2 * layer[j]))
        density += hidden * heights[j]
        for i in range(size):
            residuals[i] += hidden * bends[j, i]
    for i in range(size):
        density, residuals[i] = density - 0.5 * residuals[i] ** 2, -residuals[i]
    density, residuals[size] = density + residuals[size], 1.0
    for j in range(units):
        pull = heights[j]
        for i in range(size):
            pull += residuals[i] * bends[j, i]
        layer[j] = pull * (1 - layer[j] ** 2)
    for i in range(size):
        total = 0.0
        for j in range(len(layer)):
            total += layer[j] * weights[i, j]
        gradient[i] = total * slope[i] - position[i] * boxed[i]
    return density


@compiled(**_FAST)
def _moves(surrogate: Surrogate, root: Array, position: Array, momenta: Array, plan: Array) -> int:
    """Move one `position` in place. Each row of `plan` is a step size, a number of steps and a log uniform."""
    size, accepted = len(position), 0
    layer, slope, gradient = np.empty(len(surrogate.offsets)), np.empty(size), np.empty(size)
    for move in range(len(plan)):
        proposal, momentum, step, steps = position.copy(), momenta[move], plan[move, 0], int(plan[move, 1])
        kinetic = reached = density = 0.0
        for k in range(steps + 1):
            reached = _evaluate(surrogate, proposal, layer, slope, gradient)
            if k == 0:
                density = reached
            for j in range(size):
                force = 0.0
                for i in range(size):
                    force += gradient[i] * root[i, j]
                kinetic += 0.5 * momentum[j] ** 2 * (k == 0)
                momentum[j] += step * force * (1.0 if 0 < k < steps else 0.5)
                kinetic -= 0.5 * momentum[j] ** 2 * (k == steps)
            for i in range(size * (k < steps)):
                for j in range(size):
                    proposal[i] += step * root[i, j] * momentum[j]
        if plan[move, 2] < kinetic + reached - density:
            accepted += 1
            for i in range(size):
                position[i] = proposal[i]
    return accepted


def travel(
    surrogate: Surrogate, positions: Array, root: Array, step: float, random: np.random.Generator
) -> tuple[Array, float]:
    """Where `chains x size` positions lead, and the share of moves accepted.

    Each move draws its own step size and length, so that the sequence as a whole is reversible.
    """
    reached, (jitter, length, chance) = positions.copy(), random.random((3, len(positions), _MOVES))
    steps = np.ceil(_LONGEST_PATH * (0.2 + 0.8 * length) / step).clip(max=_MOST_STEPS)
    plans = np.stack([step * (1.3 - 1.2 * jitter**2), steps, np.log1p(-chance)], -1)
    momenta = random.standard_normal((len(positions), _MOVES, positions.shape[1]))
    accepted = [_moves(surrogate, root, *own) for own in zip(reached, momenta, plans, strict=True)]
    return reached, float(np.mean(accepted)) / _MOVES
