"""Calibrations of the stand-in simulators, each with a known true posterior.

A problem's `function` maps rows of parameters on the unit cube, and of inputs if it has any, to rows of outputs, with
NaN where the run fails. Priors are uniform, the noise is known and there is no discrepancy, so the true posterior is
the simulator's own likelihood, cut to zero where it fails.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

import torchcal
from experiments.common import stand_ins

BUDGETS = {"reactor": 250, "wide": 300, "outbreak": 200, "spring": 120, "two_modes": 50, "banana": 25, "sloppy": 400}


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

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        """At one value of the parameters, in noise sds."""
        return ((self.at_settings(theta[None]) - self.observed) / self.noise).ravel()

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


def _stand_in(function: Callable[[np.ndarray], np.ndarray], truth: list[float], noise: list[float]) -> Problem:
    """Measured with errors of 0.7 noise sds, so that the truth lies well within the posterior."""
    errors = 0.7 * np.random.default_rng(0).standard_normal(len(noise)) * noise
    return Problem(function, function(np.array([truth]))[0] + errors, np.array(noise), len(truth))


def problems() -> dict[str, Problem]:
    """Each stand-in with its measurements, in the order of `BUDGETS`."""
    found = {
        "banana": _stand_in(stand_ins.banana, [0.55, 0.31], [0.08, 0.7]),
        "two_modes": _stand_in(stand_ins.two_modes, [0.1, 0.5, 0.5], [0.1, 0.25, 0.08, 0.03]),
        "reactor": _stand_in(stand_ins.reactor, [0.615, 0.6, 0.5, 0.5, 0.5, 0.55], [0.02, 0.06] * 6),
        "wide": _stand_in(stand_ins.wide, [0.6, 0.45, 0.55, 0.4, 0.5, 0.55, *[0.5] * 6], [0.08] * 10),
        "sloppy": _stand_in(stand_ins.sloppy, [0.55, 0.45, 0.5, 0.5, 0.4, 0.55, 0.45, 0.6], [0.4] * 20),
        "outbreak": Problem.measured(stand_ins.outbreak, [0.4, 0.4, 0.4, 0.4, 0.75], [0.5, 1, 3, 8, 8, 8, 8, 8]),
        "spring": Problem.measured(stand_ins.spring, [0.4, 0.3, 0.45], [0.08, 0.08], 0.05, 0.25, 0.4, 0.6, 0.9),
    }
    return {name: found[name] for name in BUDGETS}


def true_posterior(problem: Problem, count: int = 20_000, moves: int = 30) -> np.ndarray:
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
