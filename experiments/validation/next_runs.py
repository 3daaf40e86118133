"""Rounds of `suggest` against space-filling runs, at finding the toy study's boundary.

Both start from the same 30 runs. The boundary error is the share of the square that the classifier gets
wrong, averaged over the seeds. The bar: `suggest` needs at most half as many added runs.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc
from torch.utils.tensorboard import SummaryWriter

import torchcal

START = 30
TEST = pd.DataFrame(qmc.Sobol(2, seed=0).random(2048), columns=["x", "t"])


def works(points: pd.DataFrame) -> pd.Series:
    return points.t.between(0.22 - 3 * (points.x - 0.25) ** 2, 0.78 + 1.9 * (points.x - 0.82) ** 2, inclusive="neither")


def classify(points: pd.DataFrame, seed: int, workers: str | int) -> tuple[torchcal.Result, float]:
    unit = {"bounds": [0, 1]}
    study = torchcal.Study(
        runs=points,
        success=works(points).to_numpy(),
        inputs={"x": unit},
        parameters={"t": unit},
        classifier={"depends_on_x": True},
    )
    result = torchcal.classify(study, seed=seed, workers=workers, progress=False)
    return result, float(((result.admissible(TEST)["p_success"] > 0.5) != works(TEST)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/next_runs"))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--batch", type=int, default=10)
    parser.add_argument("--workers", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)  # of few failures, which is the point here
    most, rows = options.rounds * options.batch, []
    for seed in range(options.seeds):
        filling = pd.DataFrame(qmc.Halton(2, seed=seed).random(START + 4 * most), columns=["x", "t"])
        points = filling[:START]
        result, error = classify(points, seed, options.workers)
        rows += [(method, seed, 0, error) for method in ("suggest", "space_filling")]
        for _ in range(options.rounds):
            points = pd.concat([points, result.suggest(options.batch)], ignore_index=True)
            result, error = classify(points, seed, options.workers)
            rows.append(("suggest", seed, len(points) - START, error))
        for added in (most, 2 * most, 4 * most):
            rows.append(("space_filling", seed, added, classify(filling[: START + added], seed, options.workers)[1]))

    table = pd.DataFrame(rows, columns=["method", "seed", "added", "error"])
    curves = table.groupby(["method", "added"])["error"].agg(["mean", "sem"])
    for method in ("suggest", "space_filling"):
        with SummaryWriter(options.out / method) as writer:
            for added, error in curves.loc[method, "mean"].items():
                writer.add_scalar("boundary_error", error, added)
    print(curves.to_string(float_format="{:.4f}".format))
    filling, target = curves.loc["space_filling", "mean"].cummin(), curves.loc[("suggest", most), "mean"]
    needed = np.interp(-target, -filling.to_numpy(), filling.index, right=np.inf)
    print(
        f"suggest reaches {target:.4f} with {most} added runs; space-filling needs",
        f"{needed:.0f}." if needed < np.inf else f"more than {4 * most}.",
    )


if __name__ == "__main__":
    main()
