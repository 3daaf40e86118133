"""The emulator's error and coverage at fresh points of the MFIX-shaped simulator, as its design grows.

The RMSE is in units of the runs' sd. The closed form goes on where the simulator fails, which tests extrapolation.
With --blocks, the average of that many blocks is compared with one exact solve, at the same hyperparameters.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.emulation import Errors, Fitted
from experiments.common.synthetic import mfix_design, mfix_output, mfix_stiffness, mfix_threshold, write_mfix
from torchcal.emulator.builtin import sparse
from torchcal.emulator.builtin.emulator import GPEmulator
from torchcal.mcmc.workers import Workers


class Trial:
    """A study of some size, and 4,000 fresh points."""

    def __init__(self, folder: Path, size: int, seed: int = 0, settings: tuple[str, ...] = ()) -> None:
        path = write_mfix(folder / f"study_{size}", size, seed)
        self.study, runs = torchcal.Study.from_file(path, list(settings)), pd.read_csv(path.with_name("runs.csv"))
        points = mfix_design(4000, seed=12345)
        self.points, self.sd = points.assign(y=mfix_output(points)), runs["y"].std()
        self.works = mfix_stiffness(points) < mfix_threshold(runs)

    def scores(self, errors: Errors) -> dict[str, float]:
        figures = {}
        for prefix, own in (("", errors[self.works]), ("failed_region_", errors[~self.works])):
            figures |= {f"{prefix}rmse": own.rmse / self.sd, f"{prefix}coverage": float(own.coverage[0])}
        return figures


def in_blocks(trial: Trial, fitted: Fitted, blocks: int) -> dict[str, float]:
    """For a sparse emulator that took its runs in one solve."""
    whole, exact = fitted.emulator, fitted.errors(trial.points)[trial.works]
    rank = math.ceil(len(whole.points) / blocks / sparse.block_size(1, 1))
    study = trial.study.with_settings({"emulator.approximation": "sparse", "emulator.rank": rank})
    solved = sparse.solve(whole.kriging, whole.estimate, rank, 0, Workers())
    fitted.emulator = GPEmulator(study, whole.basis, solved, whole.specification)
    average, fitted.emulator = fitted.errors(trial.points)[trial.works], whole
    gap = np.sqrt(np.mean((average.error - exact.error) ** 2))
    return {"blocks_rmse": average.rmse / trial.sd, "blocks_gap_to_exact": float(gap / trial.sd)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/emulator_coverage"))
    parser.add_argument("--runs", type=int, nargs="+", default=[500, 2000, 20000])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--blocks", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    with SummaryWriter(options.out / "tensorboard") as writer:
        for size in options.runs:
            trial = Trial(options.out, size, options.seed, tuple(options.set))
            fitted = Fitted(trial.study, options.seed)
            row = {"cpu_seconds": fitted.seconds} | trial.scores(fitted.errors(trial.points))
            emulator = fitted.emulator
            if options.blocks and emulator.sparse and len(emulator.points) <= sparse.block_size(int(emulator.rank), 1):
                row |= in_blocks(trial, fitted, options.blocks)
            for key, value in row.items():
                writer.add_scalar(f"emulator/{key}", value, size)
            print(f"{size:>7,} runs:", ", ".join(f"{key} {value:.3g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
