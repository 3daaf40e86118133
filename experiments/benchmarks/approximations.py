"""Each sparse approximation, at a third of the runs' rank, against the exact model on the MFIX-shaped study.

The bar: quartiles of theta within 0.2 posterior sd plus three Monte Carlo errors, and p_admissible within
0.05 on average. The exit status is 1 if it is missed.
"""

import argparse
import sys
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.synthetic import MFIX_PARAMETERS, MFIX_SUCCESS_RATE, write_mfix

QUARTILES = (0.25, 0.5, 0.75)


def quartiles(draws: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """`parameters x 3` values, and their Monte Carlo errors."""
    chains = [draws.pivot(index="chain", columns="draw", values=name).to_numpy() for name in MFIX_PARAMETERS]
    errors = [[arviz.mcse(own, method="quantile", prob=level).item() for level in QUARTILES] for own in chains]
    return np.array([np.quantile(own, QUARTILES) for own in chains]), np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/approximations"))
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    parser.add_argument("--keep-exact", action="store_true", help="use the exact result that --out already holds")
    options = parser.parse_args()
    study = write_mfix(options.out / "study", options.runs)

    def calibrate(name: str, *settings: str) -> torchcal.Result:
        own = torchcal.Study.from_file(study, ["emulator.fit=runs_only", *settings, *options.set])
        if name == "exact" and options.keep_exact:
            return torchcal.load(options.out / name)
        return torchcal.calibrate(own, out=options.out / name, force=True)

    exact = calibrate("exact", "emulator.approximation=exact", "classifier.approximation=exact")
    sparse = calibrate(
        "sparse",
        "emulator.approximation=sparse",
        "classifier.approximation=sparse",
        f"emulator.rank={int(options.runs * MFIX_SUCCESS_RATE / 3)}",
        f"classifier.rank={options.runs // 3}",
    )

    # The posterior that ignores the failures shows the emulator's approximation alone, and p_admissible the
    # classifier's alone. The coupled posterior has both.
    figures = {}
    for name in ("ignoring_failures", "draws"):
        (truth, truth_error), (found, error) = (quartiles(getattr(result, name)) for result in (exact, sparse))
        sd = getattr(exact, name)[list(MFIX_PARAMETERS)].std().to_numpy()[:, None]
        figures[f"{name}/largest_shift_in_sds"] = (abs(found - truth) / sd).max()
        figures[f"{name}/share_of_allowance"] = (
            abs(found - truth) / (0.2 * sd + 3 * np.hypot(error, truth_error))
        ).max()
    theta = exact.ignoring_failures.sample(500, random_state=0)[list(MFIX_PARAMETERS)]
    gap = (exact.admissible(theta)["p_admissible"] - sparse.admissible(theta)["p_admissible"]).abs().mean()
    figures |= {"p_admissible/mean_gap": gap, "p_admissible/share_of_allowance": gap / 0.05}
    with SummaryWriter(options.out / "tensorboard") as writer:
        for key, value in figures.items():
            writer.add_scalar(key, value)
            print(f"{key}: {value:.3f}")
    print(f"converged: exact {exact.converged}, sparse {sparse.converged}")
    sys.exit(any(value > 1 for key, value in figures.items() if key.endswith("allowance")))


if __name__ == "__main__":
    main()
