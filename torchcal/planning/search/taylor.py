"""A local model of the residuals, from the runs around one point.

It is their Taylor expansion, with a prior on each term. At an offset s, in units of the length over which the residuals
bend, a residual changes by

    J s + s'H s + remainder,   J ~ N(0, 100),   H ~ N(0, 1),   remainder ~ N(0, |s|^6).

Given one run a parameter this is the linear interpolation of DFO-GN (Cartis and Roberts 2019). Further runs teach it
the curvature, and far ones count for little. All residuals share the same weights, so their scale does not matter.
"""

import numpy as np
from scipy import linalg

_BENDING_LENGTH = 2.0  # in prior sds, which is a little over half a uniform prior's range
_SLOPE_VARIANCE = 100.0  # flat in effect, beside the curvature's
_RUNS_PER_PARAMETER = 6  # of the nearest, which are used with ten more
# A run near a pole is not described by any expansion. One whose residuals are this many times steeper than those of
# the nearest runs gets a variance that grows with the excess.
_STEEP = 3.0
_FLAT = 1e-12  # of the steepest slope. If the nearest runs are so flat, only the others can show the way.


class TaylorModel:
    """
    Args:
        offsets: `runs x parameters`, from the centre, in prior sds.
        changes: `runs x residuals`, from the centre's.
    """

    def __init__(self, offsets: np.ndarray, changes: np.ndarray) -> None:
        size = offsets.shape[1]
        distances = np.linalg.norm(offsets, axis=1) / _BENDING_LENGTH
        nearest = np.argsort(distances, kind="stable")
        nearest = nearest[distances[nearest] > 1e-13][: _RUNS_PER_PARAMETER * size + 10]
        self._offsets = offsets[nearest] / _BENDING_LENGTH
        distances = distances[nearest]
        changes = changes[nearest]

        slopes = np.linalg.norm(changes, axis=1) / distances
        usual = float(np.median(slopes[: size + 2])) if len(slopes) else 0.0
        steepness = slopes / usual if usual > _FLAT * slopes.max(initial=0.0) else np.ones_like(slopes)
        remainder = distances**6 * np.maximum(1, steepness**2)
        remainder += 0.01 * distances**4 * np.maximum(0, steepness / _STEEP - 1) ** 2
        products = self._offsets @ self._offsets.T
        covariance = _SLOPE_VARIANCE * products + products**2 + np.diag(remainder + 1e-10 * distances**2)

        factor = linalg.cholesky(covariance, lower=True)
        white = linalg.solve_triangular(factor, np.hstack([self._offsets, changes]), lower=True)
        self._weights = linalg.solve_triangular(factor.T, white[:, size:], lower=False)
        self._slopes = _SLOPE_VARIANCE * self._offsets.T @ self._weights
        self._slope_covariance = (
            _SLOPE_VARIANCE * np.eye(size) - _SLOPE_VARIANCE**2 * white[:, :size].T @ white[:, :size]
        )

    def __call__(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals' change after this step, and their `residuals x parameters` Jacobian there."""
        products = self._offsets @ step / _BENDING_LENGTH
        change = (_SLOPE_VARIANCE * products + products**2) @ self._weights
        jacobian = self._slopes + 2 * (self._offsets.T * products) @ self._weights
        return change, jacobian.T / _BENDING_LENGTH

    def slope_errors(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The slopes' error after a step of this length, as a multiple of the curvature's effect, largest first.

        Returns:
            The errors, and their principal directions as rows.
        """
        variances, directions = np.linalg.eigh(self._slope_covariance)
        return np.sqrt(variances[::-1].clip(0)) * _BENDING_LENGTH / radius, directions.T[::-1]
