"""The linear map that turns the measurements' errors into independent standard normals."""

import numpy as np
from scipy import linalg, sparse


class Whitening:
    """A whitened vector has an entry for each cell's mean, then one for each measurement's distance from that mean.

    Args:
        covariance: of the cells' means.
        trend: the `cells x means` design of flat means, which are projected out.
        cell, variance: of each measurement.

    Attributes:
        cells: the map for the cells' means alone.
        freedom: each entry's degrees of freedom.
        precision: the diagonal of the measurements' inverse covariance.
    """

    def __init__(self, covariance: np.ndarray, trend: np.ndarray, cell: np.ndarray, variance: np.ndarray) -> None:
        size, self._cell, self._sd = len(covariance), cell, np.sqrt(variance)[:, None]
        share = 1 / variance / np.bincount(cell, 1 / variance)[cell]
        self._average = sparse.csr_array((share, (cell, np.arange(len(cell)))))
        inverse = _inverse_root(covariance)
        flat = np.linalg.qr(inverse @ trend).Q
        self.cells = inverse - flat @ (flat.T @ inverse)
        self.freedom = np.concatenate([1 - (flat**2).sum(1), 1 - share])
        self.precision = (1 - share) / variance + share**2 * (self.cells**2).sum(0)[cell]
        self._size = size

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Of `measurements x columns`."""
        means = self._average @ values
        return np.vstack([self.cells @ means, (values - means[self._cell]) / self._sd])

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """Of whitened columns, or of what projecting among such columns leaves."""
        return self._average.T @ (self.cells.T @ white[: self._size]) + white[self._size :] / self._sd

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
