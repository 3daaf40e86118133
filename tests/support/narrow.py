"""A precisely measured curve under wide priors, and its posterior by quadrature on the simulator itself."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

import torchcal

X = np.linspace(0.1, 1.0, 12)
NAMES = [f"y_{index}" for index in range(len(X))]
TRUTH = np.array([240.0, 0.45])
NOISE_SD = 0.1
WIDE = {
    "size": {"prior": "log_uniform", "bounds": [50, 2000]},
    "rate": {"prior": "log_uniform", "bounds": [0.1, 5]},
}


def curve(size, rate, x=X):
    return size * (1 - np.exp(-rate * x))


def curves(theta):
    return curve(theta[:, :1], theta[:, 1:])


MEASURED = curve(*TRUTH) + NOISE_SD * np.random.default_rng(0).standard_normal(len(X))


def study_of(measured=MEASURED, entry=None, seed=0, **changes):
    entry = {"noise_sd": NOISE_SD} if entry is None else entry
    keywords = {
        "field": pd.DataFrame([measured], columns=NAMES),
        "parameters": WIDE,
        "outputs": {"y_*": {"positions": "from_names"} | entry},
        "discrepancy": {"enabled": False},
        "sampler": {"seed": seed},
    }
    return torchcal.Study(**keywords | changes)


def simulate(table, works=None):
    theta = table[["size", "rate"]].to_numpy(float)
    values = curves(theta)
    if works is not None:
        values[~works(theta)] = np.nan
    return table.assign(**dict(zip(NAMES, values.T, strict=True)))


def finish(planner, run=simulate, workers=1):
    while size := planner.wave_size(workers):
        planner.tell(run(planner.ask(size)))
    return planner


def normal_log_likelihood(theta):
    return -0.5 * np.square((curves(theta) - MEASURED) / NOISE_SD).sum(1)


def quadrature(log_density=normal_log_likelihood, shape=None, count=20_000):
    """Draws from a density of the parameters' logarithms, on a grid that follows its ridge.

    `shape` is a smooth density like it, from which the grid is laid out.
    """
    shape = shape or log_density

    def across(log_rate):
        found = optimize.minimize_scalar(lambda s: -shape(np.exp([[s, log_rate]]))[0], (5.0, 5.5), tol=1e-10)
        return found.x, -found.fun

    coarse = np.log(TRUTH[1]) + np.linspace(-1.4, 1.4, 561)
    heights = np.array([across(own)[1] for own in coarse])
    kept = coarse[heights > heights.max() - 25]
    log_rates = np.linspace(kept[0] - 0.005, kept[-1] + 0.005, 300)
    centres = np.array([across(own)[0] for own in log_rates])
    middle = np.array([[centres[150] + step, log_rates[150]] for step in (-1e-5, 0, 1e-5)])
    sd = (-np.diff(shape(np.exp(middle)), 2)[0] / 1e-10) ** -0.5
    log_sizes = centres[:, None] + sd * np.linspace(-9, 9, 301)
    grid = np.exp(np.column_stack([log_sizes.ravel(), log_rates.repeat(301)]))
    values = log_density(grid)
    weights = np.exp(values - values.max())
    return grid[np.random.default_rng(0).choice(len(grid), count, p=weights / weights.sum())]


def error(draws, truth):
    """The largest Wasserstein distance from the truth, in its sds, over the parameters and its principal axes."""
    draws = np.asarray(draws[["size", "rate"]] if hasattr(draws, "columns") else draws)
    views = np.c_[np.eye(2), np.linalg.eigh(np.corrcoef(truth.T))[1] / truth.std(0)[:, None]]
    pairs = zip((draws @ views).T, (truth @ views).T, strict=True)
    return max(stats.wasserstein_distance(ours, theirs) / theirs.std() for ours, theirs in pairs)
