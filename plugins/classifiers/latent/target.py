"""The density of a GP classifier's hyperparameters, given the quantiles of its latent values. On the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from . import sweeps
from .model import JITTER, LatentModel
from .sweeps import Array

_SINGLE_FROM = 150  # runs, from which single precision is the quicker
_SINGLE_JITTER = 1e-5


@dataclass
class Position:
    """A batch of chains. The two matrices are upper triangles, and `factor` is the Cholesky factor's transpose."""

    free: Array
    values: Array
    latent: Array
    correlation: Array
    factor: Array

    def take(self, other: "Position", moved: Array) -> None:
        for name, own in vars(self).items():
            np.copyto(own, getattr(other, name), where=moved.reshape(-1, *[1] * (own.ndim - 1)))


class QuantileTarget:
    """The hyperparameters' density when each latent value keeps its quantile within its own truncation.

    Given the latent values themselves, the lengths are pinned. Given the quantiles, the latent values move
    along with the lengths and every label stays true.

    The quantiles are the coordinates of Genz's (1992) separation of variables, and the density is his integrand.
    """

    def __init__(self, model: LatentModel, points: Array, signs: Array) -> None:
        self.model, self.points, self.signs = model, points, signs
        self.failures: Any = 0

    def _factorise(self, values: Array, rough: bool) -> tuple[Array, Array]:
        correlation = self.model.host_correlation.upper(self.points, values[:, 2:], np.float32 if rough else np.float64)
        factor, variance = np.empty_like(correlation), values[:, 1] ** 2
        sweeps.scale(correlation, variance, (_SINGLE_JITTER if rough else JITTER) * variance + self.model.noise, factor)
        potrf = lapack.spotrf if rough else lapack.dpotrf
        for matrix in factor:
            if potrf(matrix.T, 1, 0, 1)[1]:
                matrix[0, 0] = np.nan
        self.failures = self.failures + np.isnan(factor[:, 0, 0]) * (not rough)
        return correlation, factor

    def position(self, free: Array, latent: Array) -> Position:
        values = self.model.host_space.evaluate(free)[0]
        return Position(free.copy(), values, latent.copy(), *self._factorise(values, False))

    def hold(self, at: Position) -> tuple[Array, Array]:
        """Fix the quantiles at those of `at`, and give the log density there and each run's log mass."""
        self.log_quantiles, out = np.empty_like(at.latent), np.empty((len(at.free), 4, len(self.signs)))
        means = at.values[:, 0].copy()
        totals = sweeps.sweep(at.factor, self.signs, means, len(self.signs), at.latent, self.log_quantiles, out)
        return self.model.host_space.evaluate(at.free)[1] + totals[:, 0], out[:, 3]

    @property
    def can_be_rough(self) -> bool:
        """Noise keeps the covariance well enough conditioned for single precision."""
        return bool(self.model.noise) and len(self.signs) >= _SINGLE_FROM

    def __call__(self, free: Array, gradient: bool, rough: bool = False) -> tuple[Position, Array, Array]:
        """The chains at `free`, their log density and its gradient. `rough` ones are good only for steering."""
        values, log_prior, to_free = self.model.host_space.evaluate(free)
        at = Position(free, values, np.empty_like(self.log_quantiles), *self._factorise(values, rough))
        out = np.empty((len(free), 4, len(self.signs)))
        totals = sweeps.sweep(at.factor, self.signs, values[:, 0].copy(), 0, at.latent, self.log_quantiles, out)
        if not gradient:
            return at, log_prior + totals[:, 0], free

        # The covariance's adjoint is L^-T S L^-1 / 2. With the runs in reverse, that is one routine of LAPACK's.
        factor, adjoint = np.empty_like(at.factor), np.empty_like(at.factor)
        sweeps.reverse(at.factor, out, factor, adjoint)
        sygst = lapack.ssygst if rough else lapack.dsygst
        for matrix, triangle in zip(adjoint, factor, strict=True):
            sygst(matrix.T, triangle.T, 1, 0, 1)
        adjoint, sd, by_values = np.ascontiguousarray(adjoint[:, ::-1, ::-1]), values[:, 1], np.empty_like(values)
        by_values[:, 0] = totals[:, 1]
        by_values[:, 1] = (out[:, 2].sum(1) - self.model.noise * np.einsum("bii->b", adjoint)) / sd
        by_kernel = self.model.host_correlation.pull(self.points, values[:, 2:], at.correlation, adjoint)
        by_values[:, 2:] = 0.5 * sd[:, None] ** 2 * by_kernel
        return at, log_prior + totals[:, 0], to_free(by_values)
