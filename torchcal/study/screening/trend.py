"""A quick regression of an output on the runs' points, to tell a jump from a trend."""

from typing import NamedTuple

import numpy as np

_MOST_POINTS = 250


class Fit(NamedTuple):
    """For the points that were fitted, `values` and their `left_out` predictions, which miss by `error`."""

    values: np.ndarray
    left_out: np.ndarray
    error: float
    predicted: np.ndarray
    sd: np.ndarray


def as_ranks(y: np.ndarray) -> np.ndarray:
    """From 0 to 1."""
    ordered = np.sort(y)
    return np.asarray((np.searchsorted(ordered, y) + np.searchsorted(ordered, y, "right")) / (2 * len(y)))


def predict(points: np.ndarray, y: np.ndarray, at: np.ndarray) -> Fit:
    """A Gaussian process with a linear trend, chosen from a few by leaving one out (Rasmussen and Williams, 5.4.2).

    `y` runs from 0 to 1.
    """
    generator = np.random.default_rng(0)
    kept = generator.permutation(len(y))[:_MOST_POINTS]
    at = at[generator.permutation(len(at))[:_MOST_POINTS]]
    z = np.vstack([points[kept], at])
    y = y[kept]
    n = len(kept)
    z = (z - z.mean(axis=0)) / np.maximum(z.std(axis=0), 1e-12)
    # Each coordinate counts by how much it explains alone, so that idle ones do not hide the trend.
    weights = np.array([_explained(column, y) for column in z[:n].T])
    fits = []
    for scaled in (z / np.sqrt(z.shape[1]), z * np.sqrt(weights / weights.sum())):
        linear = scaled @ scaled.T
        distance = np.sqrt(np.maximum(np.diag(linear)[:, None] + np.diag(linear) - 2 * linear, 0))
        for length, nugget in ((0.7, 1e-3), (2.0, 1e-4), (6.0, 1e-5), (2.0, 0.1), (20.0, 0.1)):
            kernel = 1 + linear + (1 + distance / length) * np.exp(-distance / length)
            inverse = np.linalg.inv(kernel[:n, :n] + nugget * np.eye(n))
            alpha = inverse @ (y - 0.5)
            precision = np.diag(inverse)
            cross = kernel[n:, :n]
            variance = np.diag(kernel)[n:] + nugget - ((cross @ inverse) * cross).sum(axis=1)
            sd = np.sqrt(np.maximum(variance, 0) * np.mean(alpha**2 / precision))
            error = float(np.sqrt(np.mean((alpha / precision) ** 2)))
            fits.append(Fit(y, y - alpha / precision, error, 0.5 + cross @ alpha, sd))
    return min(fits, key=lambda fit: fit.error)


def levels_that_matter(points: np.ndarray, y: np.ndarray) -> int:
    """How many values the runs give the coordinate that explains most. On a grid, the output moves in as few steps."""
    points = points[:: -(-len(y) // 2000)]
    y = y[:: -(-len(y) // 2000)]
    ranks = as_ranks(y)
    return len(np.unique(max(points.T, key=lambda column: _explained(column, ranks))))


def _explained(column: np.ndarray, y: np.ndarray) -> float:
    basis = np.vander(column, 3)
    fitted = basis @ np.linalg.lstsq(basis, y)[0]
    return float(fitted.var()) + 1e-6
