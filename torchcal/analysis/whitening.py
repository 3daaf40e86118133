"""The linear map that turns the measurements' errors into independent standard normals."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass(frozen=True)
class Covariance:
    """diag(own) + shared, over the cells. Among many cells `shared` is given by its `cells x few` root."""

    own: np.ndarray
    shared: np.ndarray
    factored: bool

    def __add__(self, other: "Covariance") -> "Covariance":
        shared = np.hstack([self.shared, other.shared]) if self.factored else self.shared + other.shared
        return Covariance(self.own + other.own, shared, self.factored)

    def diagonal(self) -> np.ndarray:
        return np.asarray(self.own + (np.square(self.shared).sum(1) if self.factored else self.shared.diagonal()))

    def any(self) -> bool:
        return bool(self.diagonal().any())

    def root(self) -> np.ndarray:
        """Of the shared part."""
        return self.shared if self.factored else root_of(self.shared)


def root_of(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(0)))


class _InverseRoot:
    """A matrix W with W.T @ W the inverse of a covariance.

    Attributes:
        squares: the sum of squares of each of its columns.
    """

    def __init__(self, covariance: Covariance) -> None:
        self._whole = None if covariance.factored else _inverse_root(covariance.shared + np.diag(covariance.own))
        if self._whole is not None:
            self.squares = np.square(self._whole).sum(0)
            return
        self._scale = covariance.own[:, None] ** -0.5
        self._axes, sizes, _ = np.linalg.svd(self._scale * covariance.shared, full_matrices=False)
        self._shrunk = self._axes * (1 - (1 + sizes**2) ** -0.5)
        self.squares = (1 - np.square(self._axes) @ (sizes**2 / (1 + sizes**2))) / covariance.own

    def __call__(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._whole is not None:
            return np.asarray((self._whole.T if transposed else self._whole) @ values)
        values = values if transposed else self._scale * values
        values = values - self._shrunk @ (self._axes.T @ values)
        return np.asarray(self._scale * values if transposed else values)


class Whitening:
    """A whitened vector has an entry for each cell's mean, then one for each measurement's distance from that mean.

    Args:
        covariance: of the cells' means.
        trend: the `cells x means` design of flat means, which are projected out.
        cell, variance: of each measurement.

    Attributes:
        size: the number of cells.
        freedom: each entry's degrees of freedom.
        precision: the diagonal of the measurements' inverse covariance.
    """

    def __init__(self, covariance: Covariance, trend: np.ndarray, cell: np.ndarray, variance: np.ndarray) -> None:
        self.size, self._cell, self._sd = len(covariance.own), cell, np.sqrt(variance)[:, None]
        share = 1 / variance / np.bincount(cell, 1 / variance)[cell]
        self._average = sparse.csr_array((share, (cell, np.arange(len(cell)))))
        self._inverse = _InverseRoot(covariance)
        self._flat = flat = np.linalg.qr(self._inverse(trend)).Q
        self.freedom = np.concatenate([1 - (flat**2).sum(1), 1 - share])
        squares = (self._inverse.squares - np.square(self._inverse(flat, True)).sum(1)).clip(0)
        self.precision = (1 - share) / variance + share**2 * squares[cell]

    def cells(self, means: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The map for `cells x columns` means alone, or its transpose."""
        white = means if transposed else self._inverse(means)
        white = white - self._flat @ (self._flat.T @ white)
        return self._inverse(white, True) if transposed else white

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Of `measurements x columns`."""
        means = self._average @ values
        return np.vstack([self.cells(means), (values - means[self._cell]) / self._sd])

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """Of whitened columns, or of what projecting among such columns leaves."""
        return self._average.T @ self.cells(white[: self.size], True) + white[self.size :] / self._sd

    def labels(self, own: np.ndarray) -> np.ndarray:
        """A label for each entry, from one for each measurement that is the same within a cell."""
        return np.concatenate([own[np.unique(self._cell, return_index=True)[1]], own])


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Triangular, unless rounding has left the covariance indefinite."""
    try:
        return linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return (vectors / np.sqrt(values.clip(1e-12 * values[-1]))) @ vectors.T
