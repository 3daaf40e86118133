"""How often 90% intervals cover the true parameters of a curve study, over repeated draws of the truth.

Each study has 40 outputs with a tenth of all values missing, so it uses the principal basis and imputation.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.synthetic import curve_study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/curve_coverage"))
    parser.add_argument("--studies", type=int, default=40)
    parser.add_argument("--bias", default="none", choices=["none", "process", "wave"], help="of the measurements")
    parser.add_argument("--priors", default="auto", choices=["auto", "paper"], help="of the discrepancy")
    parser.add_argument("--workers", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)  # of the gaps and the short chains, which are meant
    covered = []
    with SummaryWriter(options.out) as writer:
        for seed in range(options.studies):
            study, truth = curve_study(seed, options.bias)
            study = study.with_settings({"discrepancy.priors": options.priors})
            settings = {"chains": 2, "warmup": 80, "draws": 200, "workers": options.workers}
            draws = torchcal.calibrate(study, seed=seed, progress=False, **settings).draws
            covered.append(
                [draws[name].quantile(0.05) < value < draws[name].quantile(0.95) for name, value in truth.items()]
            )
            writer.add_scalar("coverage", np.mean(covered), seed + 1)
    error = np.mean(covered, axis=1).std(ddof=1) / math.sqrt(len(covered))
    print(f"90% intervals cover {np.mean(covered):.1%} of {np.size(covered)} true values, give or take {error:.1%}.")


if __name__ == "__main__":
    main()
