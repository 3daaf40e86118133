"""The linear map that turns the measurements' errors into independent standard normals.

A *cell* is one output at one setting of the inputs. Replicates share a cell, and differ only by their noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass(frozen=True)
class Covariance:
    """A covariance over the cells: diag(own) + shared, or if it is `factored`, diag(own) + shared @ shared.T.

    The factored form, with `shared` as `cells x few`, is for more cells than a full matrix could be held for.
    """

    own: np.ndarray
    shared: np.ndarray
    factored: bool

    def __add__(self, other: "Covariance") -> "Covariance":
        """The covariance of the sum of two independent errors. Both must have the same form."""
        shared = np.hstack([self.shared, other.shared]) if self.factored else self.shared + other.shared
        return Covariance(self.own + other.own, shared, self.factored)

    def diagonal(self) -> np.ndarray:
        shared = np.square(self.shared).sum(1) if self.factored else self.shared.diagonal()
        return np.asarray(self.own + shared)

    def any(self) -> bool:
        """Whether it is not zero."""
        return bool(self.diagonal().any())

    def shared_factor(self) -> np.ndarray:
        """A matrix F for which F @ F.T is the shared part."""
        return self.shared if self.factored else square_root(self.shared)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix F for which F @ F.T is the covariance, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return np.asarray(eigenvectors * np.sqrt(eigenvalues.clip(0)))


class _DenseWhitener:
    """A matrix W for which W.T @ W is the inverse of a covariance: the inverse of its Cholesky factor.

    Attributes:
        precision: the diagonal of W.T @ W.
    """

    def __init__(self, covariance: Covariance) -> None:
        matrix = covariance.shared + np.diag(covariance.own)
        try:
            self._matrix = linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)
        except np.linalg.LinAlgError:  # rounding has left it indefinite
            eigenvalues, eigenvectors = np.linalg.eigh(matrix)
            self._matrix = (eigenvectors / np.sqrt(eigenvalues.clip(1e-12 * eigenvalues[-1]))) @ eigenvectors.T
        self.precision = np.square(self._matrix).sum(0)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix @ values)

    def apply_transposed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix.T @ values)


class _FactoredWhitener:
    """The same for a covariance D + F @ F.T, where D is diagonal, with no `cells x cells` matrix.

    With the singular value decomposition D^(-1/2) F = U S V.T, it is W = (I - U (1 - (1 + S²)^(-1/2)) U.T) D^(-1/2).
    """

    def __init__(self, covariance: Covariance) -> None:
        self._scale = covariance.own[:, None] ** -0.5
        self._axes, sizes, _ = np.linalg.svd(self._scale * covariance.shared, full_matrices=False)
        self._removed = self._axes * (1 - (1 + sizes**2) ** -0.5)
        self.precision = (1 - np.square(self._axes) @ (sizes**2 / (1 + sizes**2))) / covariance.own

    def _shrink(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values - self._removed @ (self._axes.T @ values))

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._shrink(self._scale * values)

    def apply_transposed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._scale * self._shrink(values))


class Whitening:
    """Whitens vectors over the measurements, and projects out the constant means that have flat priors.

    A whitened vector has an entry for each cell's precision-weighted mean, and then one for each measurement's distance
    from that mean, in its own sd. Its sum of squares is that of generalised least squares.

    Args:
        covariance: of the cells' means.
        trend: the `cells x constants` design of the constant means.
        cell, variance: of each measurement.

    Attributes:
        size: the number of cells.
        freedom: each whitened entry's degrees of freedom, which is 1 less its leverage.
        precision: the diagonal of the measurements' inverse covariance.
    """

    def __init__(self, covariance: Covariance, trend: np.ndarray, cell: np.ndarray, variance: np.ndarray) -> None:
        self.size = len(covariance.own)
        self._cell = cell
        self._sd = np.sqrt(variance)[:, None]
        weight = 1 / variance / np.bincount(cell, 1 / variance)[cell]  # of each measurement in its cell's mean
        self._average = sparse.csr_array((weight, (cell, np.arange(len(cell)))))
        self._whitener = _FactoredWhitener(covariance) if covariance.factored else _DenseWhitener(covariance)
        self._trend_axes = np.linalg.qr(self._whitener.apply(trend)).Q

        self.freedom = np.concatenate([1 - (self._trend_axes**2).sum(1), 1 - weight])
        lost_to_trend = np.square(self._whitener.apply_transposed(self._trend_axes)).sum(1)
        cell_precision = (self._whitener.precision - lost_to_trend).clip(0)
        self.precision = (1 - weight) / variance + weight**2 * cell_precision[cell]

    def _without_trend(self, white: np.ndarray) -> np.ndarray:
        return np.asarray(white - self._trend_axes @ (self._trend_axes.T @ white))

    def cells(self, means: np.ndarray) -> np.ndarray:
        """Whiten `cells x columns` means alone."""
        return self._without_trend(self._whitener.apply(means))

    def cells_transposed(self, white: np.ndarray) -> np.ndarray:
        """The transpose of `cells`."""
        return self._whitener.apply_transposed(self._without_trend(white))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Whiten `measurements x columns` values."""
        means = self._average @ values
        return np.vstack([self.cells(means), (values - means[self._cell]) / self._sd])

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """The transpose of the map, for columns that are linear combinations of whitened ones.

        So `transposed(self(values))` is the measurements' inverse covariance times the values.
        """
        return self._average.T @ self.cells_transposed(white[: self.size]) + white[self.size :] / self._sd

    def labels(self, of_measurements: np.ndarray) -> np.ndarray:
        """A label for each whitened entry, from one for each measurement that is the same within a cell."""
        _, first_of_cell = np.unique(self._cell, return_index=True)
        return np.concatenate([of_measurements[first_of_cell], of_measurements])
