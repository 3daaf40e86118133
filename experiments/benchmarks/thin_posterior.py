"""Convergence on the first 850 runs of the aluminium study, whose posterior is a thin, curved sheet with several arms.

FOLDER holds its study.toml and runs.csv. Times are processor seconds, so set OMP_NUM_THREADS=1. The exit status is 1
unless every seed converges.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

from experiments.common import ordinary
from torchcal.calibration.surrogate_sampler import SurrogateSampler
from torchcal.study import Study


def first_runs(folder: Path, count: int) -> Study:
    with tempfile.TemporaryDirectory() as copy:
        lines = (folder / "runs.csv").read_text(encoding="utf-8").splitlines(keepends=True)
        Path(copy, "runs.csv").write_text("".join(lines[: count + 1]), encoding="utf-8")
        return Study.from_file(shutil.copy(folder / "study.toml", copy))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=850)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    parser.add_argument("--minutes", type=float, default=8, help="the most that one seed's chains may take")
    options = parser.parse_args()
    study = first_runs(options.folder, options.runs)
    rows = []
    for seed in options.seeds:
        model, fit_seconds = ordinary.fitted_model(study, seed)
        sampled = ordinary.sample(SurrogateSampler(model), seed, options.minutes)
        rows.append({"seed": seed, "emulator_cpu_seconds": round(fit_seconds, 1)} | sampled.row)
        print(rows[-1], flush=True)
    table = pd.DataFrame(rows)
    print(table.to_string(index=False))
    sys.exit(not table["converged"].all())


if __name__ == "__main__":
    main()
