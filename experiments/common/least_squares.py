"""What a campaign is compared with: least squares from the best of a small design, and Laplace's approximation."""

from typing import Any

import numpy as np
from scipy import optimize

import torchcal

_RUNS_PER_PARAMETER = 3  # in the design
_STEP = 1e-4  # of the differences that linearise the map to native units
_FAILED = 1e3  # the residuals of a run that fails


def laplace_draws(problem: Any, seed: int, count: int = 4000) -> tuple[int, list[np.ndarray]]:
    """How many runs it took, finite differences included, and draws from two approximations.

    It works on the study's unit cube, which is logarithmic where a prior is, and adds the precision of a uniform prior
    on it. An unknown noise is estimated from the residuals. One approximation is normal on that cube, and the other in
    native units.
    """
    study = problem.study(seed)
    columns = study.parameters
    size = len(columns)
    runs = 0

    def native(points: np.ndarray) -> np.ndarray:
        return np.column_stack([column.from_unit(own) for column, own in zip(columns, points.T, strict=True)])

    def residuals(point: np.ndarray) -> np.ndarray:
        nonlocal runs
        runs += max(1, len(problem.settings))
        return np.nan_to_num(problem.residuals(native(point[None])[0]), nan=_FAILED)

    table = torchcal.Planner(study).ask(_RUNS_PER_PARAMETER * size)
    design = np.hstack([column.to_unit(table[column.name].to_numpy()) for column in columns]).clip(1e-6, 1 - 1e-6)
    start = min(design, key=lambda point: np.square(residuals(point)).sum())
    fit = optimize.least_squares(residuals, start, bounds=(0, 1), ftol=1e-3, xtol=1e-6, max_nfev=60)
    variance = 2 * fit.cost / (len(fit.fun) - size) if np.isnan(study.field_noise).all() else 1.0
    covariance = np.linalg.inv(fit.jac.T @ fit.jac / variance + 12 * np.eye(size))
    offsets = np.random.default_rng(seed).multivariate_normal(np.zeros(size), covariance, count)
    mode = native(fit.x[None])
    return runs, [native(fit.x + offsets), mode + (native(fit.x + _STEP * offsets) - mode) / _STEP]
