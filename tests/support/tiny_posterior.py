"""The posteriors of the study `tiny` by importance sampling of the dense model, with none of torchcal's code."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

FOLDER = Path(__file__).parents[1] / "studies" / "tiny"
EFFECTIVE_DRAWS = 30_000
# t; the sds of the emulator, the discrepancy and the noise; the emulator's two lengths, and the discrepancy's.
LOW, HIGH = np.array([0, 0, 0, 0, 0.1, 0.1, 0.1]), np.array([1, 3, 2, 1, 5, 5, 5])


def _log_posterior(probits, runs, field):
    """With both flat means integrated out."""
    x, y = np.r_[field.x, runs.x], np.r_[field.y, runs.y]
    y, measured, apart = (y - y.mean()) / y.std(ddof=1), np.arange(len(y)) < len(field), (x[:, None] - x) ** 2
    theta, sd, bias, noise, by_x, by_t, of_bias = (LOW + (HIGH - LOW) * special.ndtr(probits)).T[..., None, None]
    t = np.where(measured, theta, np.r_[np.zeros(len(field)), runs.t])
    emulator = np.exp(-apart / by_x**2 - (t - t.swapaxes(1, 2)) ** 2 / by_t**2) + 1e-6 * np.eye(len(y))
    discrepancy = np.exp(-apart / of_bias**2) * np.outer(measured, measured)
    root = np.linalg.cholesky(sd**2 * emulator + bias**2 * discrepancy + noise**2 * np.diag(measured))
    white = np.linalg.solve(root, np.c_[np.ones(len(y)), measured, y][None])
    first, second, misfit = np.linalg.cholesky(white.swapaxes(1, 2) @ white).diagonal(0, 1, 2).T
    return -np.log(root.diagonal(0, 1, 2)).sum(1) - np.log(first * second) - (misfit**2 + (probits**2).sum(1)) / 2


def _chance_admissible(runs, t, random):
    """Under probit regression, by rejection from the coefficients' prior."""
    grid, coefficients = np.linspace(0, 1, 201), 5 * random.standard_normal((1_000_000, 3))
    latent = coefficients @ np.vander(2 * runs.t - 1, 3).T
    likelihood = special.ndtr(np.where(runs.y.notna(), latent, -latent)).prod(1)
    kept = coefficients[random.random(len(likelihood)) < likelihood]
    return np.interp(t, grid, (kept @ np.vander(2 * grid - 1, 3).T > 0).mean(0))


def quantiles(levels):
    """Of t ignoring the failures, and under "marginal". Each rests on over EFFECTIVE_DRAWS."""
    runs, field, random = pd.read_csv(FOLDER / "runs.csv"), pd.read_csv(FOLDER / "field.csv"), np.random.default_rng(0)
    centre, shape = np.zeros(7), 2 * np.eye(7)
    for rounds in (4, 2, 2, 25):
        proposal = stats.multivariate_t(centre, shape, df=5, seed=random)
        probits = proposal.rvs(10_000 * rounds)
        probits = probits[(abs(probits) < 6).all(1)]
        heights = np.concatenate([_log_posterior(p, runs.dropna(), field) for p in np.array_split(probits, rounds)])
        weights = special.softmax(heights - proposal.logpdf(probits))
        centre, shape = weights @ probits, 1.3 * np.cov(probits.T, aweights=weights)
    order = probits[:, 0].argsort()
    t, weights = special.ndtr(probits[order, 0]), weights[order]
    both = weights, weights * _chance_admissible(runs, t, random)
    assert all(own.sum() ** 2 > EFFECTIVE_DRAWS * (own**2).sum() for own in both)
    return [np.interp(levels, own.cumsum() / own.sum(), t) for own in both]
