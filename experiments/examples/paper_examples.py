"""Marcy and Storlie's two examples, with every kind of figure and statistic that the paper gives for them.

The paper's data is not public. These studies have its sizes and priors, so the figures agree only in kind.
"""

import argparse
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.synthetic import TOY, write_mfix
from torchcal import figures


def statistics(result: torchcal.Result) -> dict[str, float]:
    details = result.details
    found = {f"loocv/{key}": value for key, value in details["classifier"]["loocv"].items()}
    found |= {f"row_means/{key}": value for key, value in details["informativeness"]["row_means"].items()}
    return found | {key: details["informativeness"][key] for key in ("almost_always_fail", "almost_always_succeed")}


def toy(result: torchcal.Result) -> dict[str, float]:
    """The naive bounds are the failed runs nearest to the truth, 0.4."""
    t = result.study.run_t[~result.study.success, 0]
    low, high = t[t < 0.4].max(), t[t > 0.4].min()
    share = result.ignoring_failures["t"].between(low, high).mean()
    return {"naive/low": low, "naive/high": high, "naive/share": share, "t/median": result.draws["t"].median()}


def mfix_shaped(result: torchcal.Result) -> dict[str, float]:
    """The three parameters that the failures move most, in sds of the ordinary posterior."""
    table = result.summary()
    shifts = np.abs(table["mean"] - table["mean_ignoring_failures"]) / table["sd_ignoring_failures"]
    return shifts.nlargest(3).add_prefix("shift/").to_dict()


def main() -> None:
    examples = {example.__name__: example for example in (toy, mfix_shaped)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="+", choices=list(examples))
    parser.add_argument("--out", type=Path, default=Path("runs/paper_examples"))
    options = parser.parse_args()
    for name in options.examples:
        study = torchcal.Study.from_file(TOY if name == "toy" else write_mfix(options.out / "study"), ["model=paper"])
        result = torchcal.calibrate(study, out=options.out / name, force=True)
        found = {"converged": float(result.converged)} | statistics(result) | examples[name](result)
        with SummaryWriter(options.out / "tensorboard" / name) as writer:
            for key, value in found.items():
                writer.add_scalar(key, value)
            kinds = [figures.data, figures.runs, figures.boundary, figures.posteriors, figures.admissibility]
            for draw in kinds + [figures.pairs] * (len(study.parameters) > 1):
                figure = draw(result)
                figure.savefig(options.out / f"{name}_{draw.__name__}.png", dpi=110)
                writer.add_figure(draw.__name__, figure, close=False)
        print(f"{name}:", ", ".join(f"{key} {value:.3f}" for key, value in found.items()), flush=True)


if __name__ == "__main__":
    main()
