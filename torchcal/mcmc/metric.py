"""Modes, and estimates of a square root of a posterior's covariance, which is the metric of Hamiltonian Monte Carlo."""

import numpy as np
import torch
from scipy import optimize
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.types import LogDensity

_WALL_INFORMATION = 0.7  # a normal has information * variance = 1. Much less means that walls confine the coordinate.
_UNCOMPUTABLE_LOSS = 1e10  # large but finite, so that the line search backs away
_DRAWS_FOR_A_RIDGE = 10  # for each coordinate
_THINNEST_RIDGE = 1e-14  # a correlation's eigenvalue. A smaller one is rounding error, and the draws lie in a plane.
_DIFFERENCE = 1e-4  # the step of the finite differences of gradients, in coordinates whose prior sd is 1


def _matrix_power(matrix: Tensor, exponent: float, floor: float = 1e-10) -> Tensor:
    """A power of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = torch.linalg.eigh(matrix)
    result: Tensor = (vectors * values.clamp(min=floor) ** exponent) @ vectors.mT
    return result


def _towards_diagonal(matrix: Tensor, weight: Tensor) -> Tensor:
    return torch.lerp(matrix, torch.diag(matrix.diagonal()), weight)


def _least_eigenvalue(covariances: Tensor) -> Tensor:
    """That of each of `... x size x size` matrices, or 0 if it is not finite."""
    return torch.linalg.eigvalsh(covariances.nan_to_num(0.0, 0.0, 0.0))[..., :1].sum(-1).clamp(min=0)


def spare_ridges(shrinkage: Tensor, covariances: Tensor, counts: Tensor) -> Tensor:
    """The weight of each covariance's diagonal, lowered where the draws clearly lie on a thin ridge.

    A weight w makes a ridge at least sqrt(w) times as thick as it is long, and precise measurements leave ridges that
    are a million times thinner. With e the least eigenvalue of the correlation, the weight is at most 3 e + (50 e)²:
    a thin ridge is at most doubled in thickness, and correlations below 0.98 are treated as before.

    Args:
        counts: of the draws behind each covariance. With few, it would be nearly singular by chance.
    """
    sds = covariances.diagonal(0, -2, -1).clamp(min=1e-300).sqrt()
    least = _least_eigenvalue(covariances / sds.unsqueeze(-1) / sds.unsqueeze(-2))
    trusted = (counts >= _DRAWS_FOR_A_RIDGE * covariances.shape[-1]) & (least > _THINNEST_RIDGE)
    return torch.where(trusted, shrinkage.minimum(3 * least + (50 * least).square()), shrinkage)


def parted(particles: Tensor, sd: float, generator: Generator) -> Tensor:
    """`n x size` particles with their copies parted by noise of this sd, or by less if they lie on a thinner ridge."""
    centred = particles - particles.mean(0)
    thickness = _least_eigenvalue(centred.T @ centred / len(particles)).sqrt()
    spanning = thickness > _THINNEST_RIDGE**0.5 * centred.std(0).norm() + 1e-12
    noise_sd = torch.where(spanning, (0.1 * thickness).clamp(max=sd), sd)
    return particles + noise_sd * randomness.normal(generator, *particles.shape)


def fisher_root(positions: Tensor, gradients: Tensor, walls: bool = False) -> Tensor:
    """A square root of the geometric mean of the draws' covariance C and the inverse of their gradients', F.

        F^(-1/2) (F^(1/2) C F^(1/2))^(1/2) F^(-1/2)

    For a normal target that is exact from a handful of draws, where the covariance alone needs thousands. It
    minimises the Fisher divergence from a standard normal, as the adaptation of the nutpie sampler does.

    Args:
        positions, gradients: `chains x draws x size`. Each chain is centred on its own mean.
        walls: the target also has hard edges, which its gradients do not show.
    """
    chains, draws, size = positions.shape
    count = chains * draws
    centred = (positions - positions.mean(1, keepdim=True)).flatten(0, 1)
    if not walls:  # beside a wall, the mean gradient is not zero, and is part of the information
        gradients = gradients - gradients.mean(1, keepdim=True)
    scores = gradients.flatten(0, 1)
    covariance = centred.T @ centred / count
    information = scores.T @ scores / count
    if walls:
        missing = _WALL_INFORMATION / covariance.diagonal().clamp(min=1e-12) - information.diagonal()
        information = information + torch.diag(missing.clamp(min=0))

    # The matrix powers are taken in units in which the two diagonals are equal, where they are well conditioned.
    unit = (covariance.diagonal().clamp(min=1e-30) / information.diagonal().clamp(min=1e-8)) ** 0.25
    shrinkage = covariance.new_full((), min(1.0, 0.002 + 2 * (size / count) ** 1.5))
    shrinkage = spare_ridges(shrinkage, covariance, covariance.new_full((), count))
    covariance = _towards_diagonal(covariance / torch.outer(unit, unit), shrinkage)
    information = _towards_diagonal(information * torch.outer(unit, unit), shrinkage)
    half = _matrix_power(information, 0.5)
    inverse_half = _matrix_power(information, -0.5)
    geometric_mean = inverse_half @ _matrix_power(half @ covariance @ half, 0.5, 1e-20) @ inverse_half
    return unit[:, None] * _matrix_power(geometric_mean, 0.5)


def find_mode(log_density: LogDensity, start: Tensor, iterations: int = 200) -> tuple[Tensor, float]:
    """A local maximum near `start`, which is `1 x size`, and the log density there: the best point of L-BFGS-B."""
    if start.numel() == 0:
        return start, float(log_density(start, False)[0].nan_to_num(-np.inf, neginf=-np.inf))
    best_position = start
    best_value = -np.inf

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_position, best_value
        position = host.to_tensor(point[None], start.device)
        value, gradient = log_density(position, True)
        both = host.to_numpy(torch.cat([value, gradient[0]]))  # in one transfer
        if not np.isfinite(both).all():
            return _UNCOMPUTABLE_LOSS, np.zeros_like(point)
        if both[0] > best_value:
            best_position = position
            best_value = float(both[0])
        return -both[0], -both[1:]

    options = {"maxiter": iterations, "ftol": 1e-7, "maxcor": 30}
    with host.one_thread():
        optimize.minimize(loss, host.to_numpy(start[0]), jac=True, method="L-BFGS-B", options=options)
    return best_position, best_value


def laplace_root(log_density: LogDensity, mode: Tensor, widest: float) -> Tensor:
    """Laplace's approximation: H^(-1/2), for the negative Hessian H at `mode`, with no sd above `widest`."""
    offsets = _DIFFERENCE * torch.eye(mode.shape[-1], dtype=mode.dtype, device=mode.device)
    at_mode = log_density(mode, True)[1]
    differences = torch.cat([at_mode - log_density(mode + offset, True)[1] for offset in offsets])
    hessian = differences.nan_to_num(0.0) / _DIFFERENCE
    return _matrix_power(0.5 * (hessian + hessian.T), -0.5, widest**-2)
