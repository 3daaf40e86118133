"""Time, peak memory and error of `torchcal run` on the MFIX-shaped study as its design grows.

Errors are against the known truth at 2,000 fresh points: the emulator's RMSE where the simulator works, in
units of the output's sd, and the classifier's Brier score. Run it on an idle machine.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common import measure
from experiments.common.synthetic import mfix_design, mfix_output, mfix_stiffness, mfix_threshold, write_mfix


def errors(folder: Path, runs: pd.DataFrame, device: str) -> dict[str, float]:
    result, points = torchcal.load(folder, device=device), mfix_design(2000, seed=12345)
    works = mfix_stiffness(points) < mfix_threshold(runs)
    misses = result.predict(points[works], what="simulator")["y_mean"] - mfix_output(points[works])
    return {
        "emulator_rmse": float(np.sqrt(np.mean(misses**2)) / runs["y"].std()),
        "brier": float(np.mean((result.admissible(points)["p_success"] - works) ** 2)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    parser.add_argument("--runs", type=int, nargs="+", default=[500, 2000, 20000])
    parser.add_argument("--device", default="auto")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    with SummaryWriter(options.out / "tensorboard") as writer:
        for size in options.runs:
            study = write_mfix(options.out / f"study_{size}", size)
            job = measure.run(study, options.out / f"result_{size}", [f"sampler.device={options.device}", *options.set])
            row = {"converged": float(job.summary["converged"]), "seconds": job.seconds, "peak_gb": job.total_gb}
            row |= {"estimated_gb": job.summary["estimated_memory_gb"]}
            row |= errors(job.folder, pd.read_csv(study.with_name("runs.csv")), options.device)
            for key, value in row.items():
                writer.add_scalar(f"scaling/{key}", value, size)
            print(f"{size:>7,} runs:", ", ".join(f"{key} {value:.4g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
