"""Estimates of the linear map that makes a posterior look like a standard normal."""

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchcal import host
from torchcal.mcmc.types import LogDensity


def _power(matrix: Tensor, exponent: float, floor: float = 1e-10) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    result: Tensor = (vectors * values.clamp(min=floor) ** exponent) @ vectors.mT
    return result


def fisher_root(positions: Tensor, gradients: Tensor, walls: bool = False) -> Tensor:
    """A square root of the geometric mean of the draws' covariance and the inverse of their gradients'.

    For a normal target that is exact from a handful of draws, where the covariance alone needs thousands. It
    minimises the Fisher divergence from a standard normal, as the adaptation of the nutpie sampler does.

    Args:
        positions, gradients: `chains x draws x size`.
        walls: the target also has hard edges, which its gradients do not show.
    """
    size, count = positions.shape[-1], positions.shape[0] * positions.shape[1]
    x = (positions - positions.mean(1, keepdim=True)).flatten(0, 1)
    g = (gradients if walls else gradients - gradients.mean(1, keepdim=True)).flatten(0, 1)
    spread, force = x.T @ x / count, g.T @ g / count
    if walls:
        force = force + torch.diag((0.7 / spread.diagonal().clamp(min=1e-12) - force.diagonal()).clamp(min=0))
    scale = (spread.diagonal().clamp(min=1e-30) / force.diagonal().clamp(min=1e-8)) ** 0.25
    spread, force = spread / torch.outer(scale, scale), force * torch.outer(scale, scale)
    shrink = min(1.0, 0.002 + 2 * (size / count) ** 1.5)
    spread, force = (torch.lerp(m, torch.diag(m.diagonal()), shrink) for m in (spread, force))
    half, inverse_half = _power(force, 0.5), _power(force, -0.5)
    return scale[:, None] * _power(inverse_half @ _power(half @ spread @ half, 0.5, 1e-20) @ inverse_half, 0.5)


def find_mode(log_density: LogDensity, start: Tensor, iterations: int = 200) -> tuple[Tensor, float]:
    """A local maximum near `start`, which is `1 x size`, and the log density there. By L-BFGS-B."""
    best = [start, -np.inf]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        position = host.to_tensor(point[None], start.device)
        value, gradient = log_density(position, True)
        both = host.to_numpy(torch.cat([value, gradient[0]]))
        if not np.isfinite(both).all():
            return 1e10, np.zeros_like(point)
        if both[0] > best[1]:
            best[:] = position, float(both[0])
        return -both[0], -both[1:]

    if start.numel() == 0:
        return start, float(log_density(start, False)[0].nan_to_num(-np.inf, neginf=-np.inf))
    options = {"maxiter": iterations, "ftol": 1e-7, "maxcor": 30}
    with host.one_thread():
        optimize.minimize(loss, host.to_numpy(start[0]), jac=True, method="L-BFGS-B", options=options)
    return best[0], best[1]  # type: ignore[return-value]


def laplace_root(log_density: LogDensity, mode: Tensor, widest: float) -> Tensor:
    """Laplace's approximation: a root of the inverse curvature at `mode`, with no direction wider than `widest`."""
    steps = 1e-4 * torch.eye(mode.shape[-1], dtype=mode.dtype, device=mode.device)
    centre = log_density(mode, True)[1]
    rows = torch.cat([centre - log_density(mode + step, True)[1] for step in steps]).nan_to_num(0.0) / 1e-4
    return _power(0.5 * (rows + rows.T), -0.5, widest**-2)
