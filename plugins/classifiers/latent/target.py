"""The density of a GP classifier's hyperparameters, given the quantiles of its latent values. On the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from . import sweeps
from .model import JITTER, LatentModel
from .sweeps import Array

_SINGLE_FROM = 150  # runs, from which single precision is the quicker
_SINGLE_JITTER = 1e-5  # about a hundred times the rounding error of single precision


@dataclass
class Position:
    """Where a batch of chains is.

    Attributes:
        free, values: the unconstrained hyperparameters, and what `LatentModel` takes.
        latent: `chains x runs`.
        correlation: the upper triangles of the runs' correlation matrices.
        factor: the transposes of their covariances' Cholesky factors.
    """

    free: Array
    values: Array
    latent: Array
    correlation: Array
    factor: Array

    def take(self, other: "Position", moved: Array) -> None:
        """Put the chains in the mask `moved` where they are in `other`."""
        for name, own in vars(self).items():
            mask = np.expand_dims(moved, tuple(range(1, own.ndim)))
            np.copyto(own, getattr(other, name), where=mask)


class QuantileTarget:
    """The hyperparameters' density when each latent value keeps its quantile within its own truncation.

    Given the latent values themselves, the lengths are pinned. Given the quantiles, the latent values move
    along with the lengths and every label stays true.

    The quantiles are the coordinates of Genz's (1992) separation of variables, and the density is his integrand: the
    prior times the product over the runs of P(label i | latent values before i), each of which is that run's "mass".

    Attributes:
        failures: how many of each chain's double-precision factorisations have failed.
    """

    def __init__(self, model: LatentModel, points: Array, signs: Array) -> None:
        self.model = model
        self.points = points
        self.signs = signs
        self.failures: Any = 0

    @property
    def can_be_rough(self) -> bool:
        """Whether gradients may be in single precision. Noise keeps the covariance well enough conditioned for that."""
        return bool(self.model.noise) and len(self.signs) >= _SINGLE_FROM

    def position(self, free: Array, latent: Array) -> Position:
        """The chains with copies of these unconstrained hyperparameters and latent values."""
        values = self.model.host_space.evaluate(free)[0]
        return Position(free.copy(), values, latent.copy(), *self._factorise(values, False))

    def hold(self, at: Position) -> tuple[Array, Array]:
        """Fix the quantiles at those of `at`, and give the log density there and each run's log mass."""
        self.log_quantiles = np.empty_like(at.latent)
        totals, swept = self._sweep(at, known=len(self.signs))
        return self.model.host_space.evaluate(at.free)[1] + totals[:, 0], swept[:, 3]

    def __call__(self, free: Array, gradient: bool, rough: bool = False) -> tuple[Position, Array, Array]:
        """The chains at `free`, their log density and its gradient, once `hold` has been called.

        `rough` results are in single precision, and good only for steering a trajectory.
        """
        values, log_prior, to_free = self.model.host_space.evaluate(free)
        at = Position(free, values, np.empty_like(self.log_quantiles), *self._factorise(values, rough))
        totals, swept = self._sweep(at, known=0)
        log_density = log_prior + totals[:, 0]
        if not gradient:
            return at, log_density, free

        adjoint = _covariance_adjoint(at.factor, swept, rough)
        sd = values[:, 1]
        by_kernel = self.model.host_correlation.pull(self.points, values[:, 2:], at.correlation, adjoint)
        by_values = np.empty_like(values)
        by_values[:, 0] = totals[:, 1]
        by_values[:, 1] = (swept[:, 2].sum(1) - self.model.noise * np.einsum("bii->b", adjoint)) / sd
        by_values[:, 2:] = 0.5 * sd[:, None] ** 2 * by_kernel
        return at, log_density, to_free(by_values)

    def _sweep(self, at: Position, known: int) -> tuple[Array, Array]:
        """What `sweeps.sweep` returns, and its `out`."""
        swept = np.empty((len(at.free), 4, len(self.signs)))
        means = at.values[:, 0].copy()
        return sweeps.sweep(at.factor, self.signs, means, known, at.latent, self.log_quantiles, swept), swept

    def _factorise(self, values: Array, rough: bool) -> tuple[Array, Array]:
        """The `correlation` and `factor` of a `Position`. A factorisation that fails leaves NaN."""
        correlation = self.model.host_correlation.upper(self.points, values[:, 2:], np.float32 if rough else np.float64)
        variance = values[:, 1] ** 2
        jitter = _SINGLE_JITTER if rough else JITTER
        factor = np.empty_like(correlation)
        sweeps.scale(correlation, variance, jitter * variance + self.model.noise, factor)
        potrf = lapack.spotrf if rough else lapack.dpotrf
        for matrix in factor:
            _, failed = potrf(matrix.T, lower=1, clean=0, overwrite_a=1)
            if failed:
                matrix[0, 0] = np.nan
        if not rough:
            self.failures = self.failures + np.isnan(factor[:, 0, 0])
        return correlation, factor


def _covariance_adjoint(factors: Array, swept: Array, rough: bool) -> Array:
    """Twice the log density's gradient by the covariance, L^-T S L^-1, with the S of `sweeps.reverse`.

    With the runs in reverse order, that is one routine of LAPACK's.
    """
    reversed_factors = np.empty_like(factors)
    adjoints = np.empty_like(factors)
    sweeps.reverse(factors, swept, reversed_factors, adjoints)
    sygst = lapack.ssygst if rough else lapack.dsygst
    for adjoint, factor in zip(adjoints, reversed_factors, strict=True):
        sygst(adjoint.T, factor.T, itype=1, lower=0, overwrite_a=1)
    return np.ascontiguousarray(adjoints[:, ::-1, ::-1])
