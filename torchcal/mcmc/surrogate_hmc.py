"""Hamiltonian Monte Carlo on a `Surrogate`, as compiled loops on the host: it is a long sequence of tiny steps.

A compiled loop cannot call `integrator.leapfrog`, so this file has its twin, which the tests hold to the same result.
"""

import math
from typing import Any

import numba
import numpy as np
import torch

from torchcal import host
from torchcal.gp.compiling import compiled
from torchcal.mcmc.adaptation import initial_step_size
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.surrogate import Surrogate
from torchcal.mcmc.types import Array

# The surrogate costs next to nothing, so it gets more moves and longer trajectories than the true density does.
_MOVES = 8
_MAX_PATH_LENGTH = 4.0  # in posterior sds. A curved ridge is several of them long.
_MAX_STEPS = 40
# The step size is tuned by pilot runs, each of which gives the acceptance rate to about 0.04.
_PILOT_RUNS = 8
_PILOT_CHAINS = 16
_FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


@numba.njit(**_FAST)  # cached only as a part of `_moves`, which would otherwise depend on who compiled it first
def _evaluate(surrogate: Surrogate, position: Array, layer: Array, slope: Array, gradient: Array) -> float:
    """`Surrogate.__call__` for one position. It fills `gradient`; `layer` and `slope` are room to work in."""
    bounded, centre, weights, offsets, residual_weights, output_weights = surrogate
    size = len(position)
    units, count = residual_weights.shape
    log_density = 0.0
    for j in range(len(layer)):
        layer[j] = offsets[j]
    for i in range(size):
        u = position[i]
        slope[i] = 1.0
        if bounded[i]:
            log_density -= 0.5 * u * u
            slope[i] = math.exp(-0.5 * u * u)
            u = math.sqrt(0.5 * math.pi) * math.erfc(-u * math.sqrt(0.5))
        for j in range(len(layer)):
            layer[j] += (u - centre[i]) * weights[i, j]
    residuals = layer[units:]  # and after them, the linear term
    for j in range(units):
        hidden = 1 - 2 / (1 + math.exp(2 * layer[j]))  # tanh
        layer[j] = hidden
        log_density += hidden * output_weights[j]
        for i in range(count):
            residuals[i] += hidden * residual_weights[j, i]

    # From here on, each entry of `layer` is replaced by the log density's derivative by it.
    for i in range(count):
        log_density -= 0.5 * residuals[i] ** 2
        residuals[i] = -residuals[i]
    log_density += float(residuals[count])
    residuals[count] = 1.0
    for j in range(units):
        by_hidden = output_weights[j]
        for i in range(count):
            by_hidden += residuals[i] * residual_weights[j, i]
        layer[j] = by_hidden * (1 - layer[j] ** 2)
    for i in range(size):
        by_input = 0.0
        for j in range(len(layer)):
            by_input += layer[j] * weights[i, j]
        gradient[i] = by_input * slope[i] - position[i] * bounded[i]
    return log_density


@compiled(**_FAST)
def _moves(surrogate: Surrogate, scale: Array, position: Array, momenta: Array, plan: Array) -> int:
    """Move one `position` in place, once for each row of `momenta`, and count the moves that are accepted.

    Each row of `plan` is a step size, a number of steps and the log of a uniform draw.
    """
    size = len(position)
    layer = np.empty(len(surrogate.offsets))
    slope = np.empty(size)
    gradient = np.empty(size)
    accepted = 0
    for move in range(len(plan)):
        proposal = position.copy()
        momentum = momenta[move]
        step_size = plan[move, 0]
        steps = int(plan[move, 1])
        log_ratio = 0.5 * np.sum(momentum**2)
        for step in range(steps + 1):
            log_density = _evaluate(surrogate, proposal, layer, slope, gradient)
            for j in range(size):
                force = 0.0
                for i in range(size):
                    force += gradient[i] * scale[i, j]
                momentum[j] += step_size * force * (1.0 if 0 < step < steps else 0.5)
            if step == 0:
                log_ratio -= log_density
            if step == steps:
                log_ratio += log_density - 0.5 * np.sum(momentum**2)
                break
            for i in range(size):
                for j in range(size):
                    proposal[i] += step_size * scale[i, j] * momentum[j]
        if plan[move, 2] < log_ratio:
            accepted += 1
            for i in range(size):
                position[i] = proposal[i]
    return accepted


def run_on_surrogate(
    surrogate: Surrogate, positions: Array, scale: Array, step_size: float, random: np.random.Generator
) -> tuple[Array, float]:
    """Where a few moves lead from `chains x size` positions, and the share of those moves that is accepted.

    Each move draws its own step size and length, so that the sequence as a whole is reversible.
    """
    chains, size = positions.shape
    jitter, length, uniform = random.random((3, chains, _MOVES))
    steps = np.ceil(_MAX_PATH_LENGTH * (0.2 + 0.8 * length) / step_size).clip(max=_MAX_STEPS)
    plans = np.stack([step_size * (1.3 - 1.2 * jitter**2), steps, np.log1p(-uniform)], -1)
    momenta = random.standard_normal((chains, _MOVES, size))
    reached = positions.copy()
    accepted = [_moves(surrogate, scale, reached[chain], momenta[chain], plans[chain]) for chain in range(chains)]
    return reached, float(np.mean(accepted)) / _MOVES


def tune_on_surrogate(surrogate: Surrogate, typical: Array, random: np.random.Generator) -> tuple[Array, float]:
    """The scale and the step size for `run_on_surrogate`, from `chains x draws x size` positions of the target."""
    points = typical.reshape(-1, typical.shape[-1])
    gradients = np.nan_to_num(surrogate(points)[1]).reshape(typical.shape)
    cpu = torch.device("cpu")
    scale = host.to_numpy(fisher_root(host.from_numpy(typical, cpu), host.from_numpy(gradients, cpu)))
    step_size = initial_step_size(points.shape[1])
    for _ in range(_PILOT_RUNS):
        starts = points[random.integers(len(points), size=_PILOT_CHAINS)]
        acceptance = run_on_surrogate(surrogate, starts, scale, step_size, random)[1]
        step_size = min(1.0, step_size * math.exp(2 * (acceptance - 0.8)))
    return scale, step_size
