"""Universal kriging of many series that share one correlation, and so one factorisation (Gu and Berger 2016).

GPyTorch's `ExactGP` would factorise once for each series, and has no flat prior for a linear mean. With R the runs'
correlation plus their nuggets, H the mean's basis functions and r, h the same at a new point, a series y has

    mean = h'b + r'R⁻¹(y - Hb),   b = (H'R⁻¹H)⁻¹ H'R⁻¹y,
    covariance / variance = k - r'R⁻¹r + g'(H'R⁻¹H)⁻¹g,   g = h - H'R⁻¹r.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchcal.plugin import linalg

from .model import LocalModel, inverse_multiquadric

_MEAN_PRECISION = 1e-6  # of its coefficients a priori: flat in effect, and proper with fewer runs than coefficients


class SharedKriging:
    """
    Args:
        points, remoteness: of the runs.
        values: `series x runs`, with none missing.

    Attributes:
        squares: each series' generalised residual sum of squares.
        freedom: their degrees of freedom.
    """

    def __init__(self, model: LocalModel, points: Tensor, remoteness: Tensor, values: Tensor) -> None:
        self._coordinates = model.covar_module.coordinates()
        self._runs, basis = self._coordinates(points)
        self._nuggets = model.nugget.forward(remoteness)
        self._factor = linalg.cholesky(inverse_multiquadric(self._runs, self._runs) + torch.diag(self._nuggets))
        white = linalg.solve_lower(self._factor, torch.cat([basis, values.T], 1))
        self._white_basis, white_values = white.split([basis.shape[1], len(values)], 1)

        # A QR factorisation, since the normal equations would square a condition number that is large already.
        identity = linalg.identity(basis.shape[1], points)
        orthogonal, self._triangle = torch.linalg.qr(torch.cat([self._white_basis, _MEAN_PRECISION**0.5 * identity]))
        projected = orthogonal[: len(points)].T @ white_values
        self._coefficients = torch.linalg.solve_triangular(self._triangle, projected, upper=True)
        self._white_residuals = white_values - self._white_basis @ self._coefficients
        penalty = _MEAN_PRECISION * self._coefficients.square().sum(0)
        self.squares = self._white_residuals.square().sum(0) + penalty + 1e-300
        self.freedom = max(len(points) - basis.shape[1], 1)

    def log_likelihoods(self) -> Tensor:
        """Each series' restricted log likelihood at its best variance, up to a constant."""
        log_determinant = linalg.diagonal(self._factor).log().sum() + linalg.diagonal(self._triangle).abs().log().sum()
        return -0.5 * self.freedom * self.squares.log() - log_determinant

    @cached_property
    def _weights(self) -> Tensor:
        """R⁻¹(y - Hb), `runs x series`."""
        return linalg.solve_upper(self._factor, self._white_residuals)

    @cached_property
    def _inverse_factor(self) -> Tensor:
        return linalg.solve_lower(self._factor, linalg.identity(len(self._factor), self._factor))

    @cached_property
    def _inverse_triangle(self) -> Tensor:
        identity = linalg.identity(len(self._triangle), self._triangle)
        inverse: Tensor = torch.linalg.solve_triangular(self._triangle, identity, upper=True)
        return inverse

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x series x n` means at `... x n x coordinates` points, and their `... x n x n` correlation."""
        isotropic, basis = self._coordinates(points)
        cross = inverse_multiquadric(isotropic, self._runs)
        mean = basis @ self._coefficients + cross @ self._weights
        white = cross @ self._inverse_factor.T
        gap = (basis - white @ self._white_basis) @ self._inverse_triangle
        if points.shape[-2] == 1:  # the samplers' usual case, in fewer operations
            return mean.mT, (1 - white.square().sum(-1) + gap.square().sum(-1)).clamp(min=0).unsqueeze(-1)
        return mean.mT, inverse_multiquadric(isotropic, isotropic) - white @ white.mT + gap @ gap.mT

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each run as predicted from the others, at these hyperparameters (Dubrule 1983).

        Returns:
            The `series x runs` residuals; their variances relative to the process's; and the runs' nuggets, which are
            a part of those.
        """
        absorbed = self._inverse_factor.T @ self._white_basis @ self._inverse_triangle
        diagonal = self._inverse_factor.square().sum(0)
        precision = (diagonal - absorbed.square().sum(1)).maximum(1e-15 * diagonal)
        return self._weights.T / precision, 1 / precision, self._nuggets
