"""Acquisition rules against a space-filling design of the same size, by the posterior's error against quadrature.

The simulator has two parameters and two outputs, and fails in a corner that cuts into the posterior. Each rule gets a
first design and then refining waves, with no verification, so that every later run is the rule's own. The control is a
rule that ignores the posterior. The error is that of the planner's particles, so it has a floor of Monte Carlo error.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

import torchcal
from experiments.common.campaign_problems import Problem, error
from torchcal.planning.design import first_design
from torchcal.planning.waves import next_wave
from torchcal.plugin import Acquisition, WaveRequest, draw_uniform

FIRST = 12
WAVES = 3
WAVE = 6
_GRID = 1000  # cells along each parameter


class PriorDraws(Acquisition):
    """The control. The priors are uniform."""

    name = "prior"

    def choose(self, request: WaveRequest) -> Tensor:
        return draw_uniform(request.generator, request.count, request.widened.shape[1])


def ripples(theta: np.ndarray) -> np.ndarray:
    a, b = theta.T
    outputs = np.c_[2 * a + b + 0.15 * np.sin(11 * b + 3 * a), 2 * b - a + 0.15 * np.cos(12 * a - 4 * b)]
    return np.where((a + b < 1.3)[:, None], outputs, np.nan)


PROBLEM = Problem.measured(ripples, truth=[0.62, 0.66], noise=[0.03, 0.03])
RULES: dict[str, Any] = {"variance": "variance", "posterior": "posterior", "prior": PriorDraws, "design": None}


def quadrature(count: int) -> np.ndarray:
    """Draws from the true simulator's posterior, by the midpoint rule on a grid."""
    middles = (np.arange(_GRID) + 0.5) / _GRID
    cells = np.stack(np.meshgrid(middles, middles), -1).reshape(-1, 2)
    density = np.exp(-PROBLEM.misfit(cells))
    return np.random.default_rng(0).choice(cells, count, p=density / density.sum())


def posterior_error(rule: Any, seed: int, truth: np.ndarray) -> float:
    """In the true posterior's sds. A rule of None spends every run on one Latin hypercube."""
    study = PROBLEM.study(seed)
    if rule is None:
        study = study.with_runs(PROBLEM.run(first_design(study, FIRST + WAVES * WAVE)))
    else:
        study = study.with_settings({"campaign.acquisition": rule})
        study = study.with_runs(PROBLEM.run(first_design(study, FIRST)))
        for _ in range(WAVES):
            study = study.with_runs(PROBLEM.run(next_wave(study, WAVE, seed)))
    return error(torchcal.Planner(study).quick_draws()[PROBLEM.names].to_numpy(), truth)


def compare(seeds: int) -> pd.DataFrame:
    """The errors, with a row for each seed and a column for each of `RULES`."""
    truth = quadrature(20_000)
    errors = {name: [posterior_error(rule, seed, truth) for seed in range(seeds)] for name, rule in RULES.items()}
    return pd.DataFrame(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    errors = compare(parser.parse_args().seeds)
    print(errors.round(2).to_string())
    print(errors.agg(["median", "min", "max"]).round(2).to_string())


if __name__ == "__main__":
    main()
