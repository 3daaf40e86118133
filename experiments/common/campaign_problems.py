"""Cheap stand-ins for expensive simulators, each with a region where it fails and a known true posterior.

A problem's `function` maps rows of parameters on the unit cube, and of inputs if it has any, to rows of outputs, with
NaN where the run fails. Priors are uniform, the noise is known and there is no discrepancy, so the true posterior is
the simulator's own likelihood, cut to zero where it fails.
"""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

import torchcal

BUDGETS = {"reactor": 250, "wide": 300, "outbreak": 200, "spring": 120, "two_modes": 50, "banana": 25}


@dataclass(frozen=True)
class Problem:
    """`settings` are the values of an input x at which it was measured, if it has one. It is then the first column."""

    function: Callable[[np.ndarray], np.ndarray]
    observed: np.ndarray
    noise: np.ndarray
    size: int
    settings: tuple[float, ...] = ()

    @classmethod
    def measured(
        cls, function: Callable[[np.ndarray], np.ndarray], truth: list[float], noise: list[float], *settings: float
    ) -> "Problem":
        exact = cls(function, np.empty(0), np.array(noise), len(truth), settings).at_settings(np.array([truth]))[0]
        errors = np.random.default_rng(0).standard_normal(exact.shape) * noise
        return cls(function, exact + errors, np.array(noise), len(truth), settings)

    @property
    def names(self) -> list[str]:
        return [f"t{i + 1}" for i in range(self.size)]

    @property
    def outputs(self) -> list[str]:
        return [f"y{i + 1}" for i in range(len(self.noise))]

    def at_settings(self, theta: np.ndarray) -> np.ndarray:
        """`rows x settings x outputs`."""
        rows = [np.c_[np.full(len(theta), x), theta] for x in self.settings] or [theta]
        return np.stack([self.function(own) for own in rows], 1)

    def misfit(self, theta: np.ndarray) -> np.ndarray:
        squares = np.square((self.at_settings(theta) - self.observed) / self.noise).sum((1, 2))
        return np.nan_to_num(squares / 2, nan=np.inf)

    def study(self, seed: int) -> torchcal.Study:
        field, unit = pd.DataFrame(np.atleast_2d(self.observed), columns=self.outputs), {"bounds": [0, 1]}
        return torchcal.Study(
            field=field.assign(x=self.settings) if self.settings else field,
            inputs={"x": unit} if self.settings else None,
            parameters=dict.fromkeys(self.names, unit),
            outputs={name: {"noise_sd": sd} for name, sd in zip(self.outputs, self.noise.tolist(), strict=True)},
            discrepancy={"enabled": False},
            sampler={"seed": seed},
        )

    def run(self, table: pd.DataFrame) -> pd.DataFrame:
        values = self.function(table[["x"] * bool(self.settings) + self.names].to_numpy())
        return table.assign(**dict(zip(self.outputs, values.T, strict=True)))


def outbreak(t: np.ndarray) -> np.ndarray:
    """Weekly cases of an epidemic that is curbed on some day. They span decades, and too high a peak is a failure."""
    contact, latency, recovery, day, cut = (
        0.3 + 0.9 * t[:, 0],
        2 + 5 * t[:, 1],
        3 + 6 * t[:, 2],
        15 + 25 * t[:, 3],
        t[:, 4],
    )
    healthy, exposed, ill = np.ones(len(t)), np.full(len(t), 2e-4), np.zeros(len(t))
    peak, cases = np.zeros(len(t)), np.zeros((8, len(t)))
    for step in range(112):
        new = 0.5 * contact * healthy * ill * (1 - 0.9 * cut / (1 + np.exp((day - step / 2) / 2)))
        onset = 0.5 * exposed / latency
        healthy, exposed, ill = healthy - new, exposed + new - onset, ill + onset - 0.5 * ill / recovery
        peak = np.maximum(peak, ill)
        cases[step // 14] += 1e4 * onset
    return np.where((peak < 0.014)[:, None], cases.T, np.nan)


def spring(points: np.ndarray) -> np.ndarray:
    """Amplitude and phase of a spring that is driven at the frequency x. Too little damping for its force fails."""
    x, a, b, c = points.T
    frequency, natural, damping, force = 0.5 + 1.5 * x, 0.7 + 1.0 * a, 0.05 + 0.5 * b, 0.5 + c
    response = force / (natural**2 - frequency**2 + 2j * damping * natural * frequency)
    works = force / (2 * damping * natural**2) < 2.1
    return np.where(works[:, None], np.c_[np.abs(response), np.angle(response)], np.nan)


def problems(folder: Path | None) -> dict[str, Problem]:
    """This file's two, and those of `folder`/simulators/problems.py."""
    found = {
        "outbreak": Problem.measured(outbreak, [0.4, 0.4, 0.4, 0.4, 0.75], [0.5, 1, 3, 8, 8, 8, 8, 8]),
        "spring": Problem.measured(spring, [0.4, 0.3, 0.45], [0.08, 0.08], 0.05, 0.25, 0.4, 0.6, 0.9),
    }
    shared = runpy.run_path(str(folder / "simulators" / "problems.py"))["PROBLEMS"] if folder else {}
    for name, own in shared.items():
        found[name] = Problem(own.function, own.observed, np.array(own.noise), len(own.truth))
    return {name: found[name] for name in BUDGETS if name in found}


def true_posterior(problem: Problem, count: int = 10_000, moves: int = 25) -> np.ndarray:
    """Draws by tempering with differential-evolution moves (ter Braak 2006), on the simulator itself."""
    random = np.random.default_rng(0)
    points = random.random((count, problem.size))
    misfits, power = problem.misfit(points), 0.0
    if not np.isfinite(misfits).any():
        raise ValueError("The simulator fails at the true parameters, or nearly everywhere.")
    while power < 1:
        step = 1 - power
        while True:
            weights = np.exp(-step * (misfits - misfits.min()))
            if weights.sum() ** 2 > 0.5 * np.isfinite(misfits).sum() * np.square(weights).sum():
                break
            step *= 0.7
        power, kept = power + step + 1e-12, random.choice(count, count, p=weights / weights.sum())
        points, misfits = points[kept], misfits[kept]
        for _ in range(moves if power < 1 else 4 * moves):
            differences = random.permutation(points) - random.permutation(points)
            tried = points + random.choice([0.03, 0.1, 0.3, 1.0], (count, 1)) * differences
            found = np.where((np.abs(tried - 0.5) < 0.5).all(1), problem.misfit(tried.clip(0, 1)), np.inf)
            moved = np.log(random.random(count)) < power * (misfits - found)
            points[moved], misfits[moved] = tried[moved], found[moved]
    return points


def error(draws: np.ndarray, truth: np.ndarray) -> float:
    """The largest Wasserstein distance from the truth, in its sds, over the parameters and its principal axes."""
    views = np.c_[np.eye(truth.shape[1]), np.linalg.eigh(np.corrcoef(truth.T))[1] / truth.std(0)[:, None]]
    return max(wasserstein_distance(a, b) / b.std() for a, b in zip((draws @ views).T, (truth @ views).T, strict=True))
