"""Five real simulators. FOLDER holds jules, pop, spotweld, fayans and al5083, each with its study.toml.

The data is not part of the project; docs/validation.md names its sources.
"""

import argparse
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.emulation import Fitted

Figures = dict[str, float]


def whole(folder: Path, out: Path | None, **settings: Any) -> tuple[torchcal.Result, Figures]:
    start = time.perf_counter()
    result = torchcal.calibrate(torchcal.Study.from_file(folder / "study.toml"), out=out, force=True, **settings)
    return result, {"seconds": time.perf_counter() - start, "converged": float(result.converged)}


def held_out(folder: Path, runs: pd.DataFrame, success: pd.Series, train: int, **settings: Any) -> Figures:
    """Scores of the study's classifier when it is fitted to the first `train` runs, and tested on the rest."""
    file = tomllib.loads((folder / "study.toml").read_text(encoding="utf-8"))
    sections = {key: file[key] for key in ("parameters", "classifier")}
    result = torchcal.classify(torchcal.Study(runs=runs[:train], success=success[:train], **sections), **settings)
    print("The causes of failure:", ", ".join(result.details["classifier"]["causes"]))
    chance, truth = result.admissible(runs[train:])["p_success"], success[train:]
    auc = mannwhitneyu(chance[truth], chance[~truth]).statistic / (truth.sum() * (~truth).sum())
    return {"held_out_auc": auc, "held_out_brier": ((chance - truth) ** 2).mean()}


def jules(folder: Path, out: Path | None, **settings: Any) -> Figures:
    result, figures = whole(folder, out, **settings)
    for name in ("ignoring_failures", "draws"):
        figures[f"f0_io_above_1.073/{name}"] = (getattr(result, name)["f0_io"] > 1.073).mean()
    figures |= result.classifier_draws.filter(like="length.").median().nsmallest(3).to_dict()
    figures |= {f"row_means/{level}": np.quantile(result.row_means, level) for level in (0.05, 0.95)}
    runs = pd.read_csv(folder / "runs.csv")
    return figures | held_out(folder, runs, runs["status"] == "ran", 399, **settings)


def pop(folder: Path, out: Path | None, **settings: Any) -> Figures:
    runs = pd.read_csv(folder / "pop_failures.dat", sep=r"\s+").sort_values("Study", kind="stable")
    return held_out(folder, runs, runs["outcome"] == 1, int((runs["Study"] < 3).sum()), out=out, force=True, **settings)


def spotweld(folder: Path, out: Path | None, **settings: Any) -> Figures:
    """Coverage is over three fits, each of which leaves out every measurement at a third of the settings."""
    result, figures = whole(folder, out, **settings)
    file, field = tomllib.loads((folder / "study.toml").read_text(encoding="utf-8")), pd.read_csv(folder / "field.csv")
    sections = {key: file[key] for key in ("inputs", "parameters", "outputs")}
    setting = field.groupby(list(file["inputs"])).ngroup()
    fold, covered = np.random.default_rng(0).permutation(setting.max() + 1)[setting] % 3, []
    for k in range(3):
        study = torchcal.Study(runs=folder / "runs.csv", field=field[fold != k], **sections)
        found = torchcal.calibrate(study, **settings).predict(field[fold == k], "measurement")
        covered += found["diameter"].between(found["diameter_q05"], found["diameter_q95"]).tolist()
    return figures | {"noise_sd": result.draws["noise.sd"].median(), "held_out_coverage": float(np.mean(covered))}


def held_out_runs(folder: Path, train: int = 850) -> Figures:
    """The coverage of each output's 90% intervals, from an emulator of the first `train` runs."""
    file, runs = tomllib.loads((folder / "study.toml").read_text(encoding="utf-8")), pd.read_csv(folder / "runs.csv")
    most = file["runs"].get("max_missing", 0)
    study = torchcal.Study(runs=runs[:train], parameters=file["parameters"], outputs=file["outputs"], max_missing=most)
    fitted, rest = Fitted(study), runs[train:]
    errors = fitted.errors(rest[rest.isna().sum(axis=1) <= most])
    levels = {"least": 0.0, "tenth": 0.1, "median": 0.5, "most": 1.0}
    figures = {f"coverage/{name}": float(np.quantile(errors.coverage, level)) for name, level in levels.items()}
    return figures | {"rmse": errors.rmse, "cpu_seconds": fitted.seconds}


def posterior(folder: Path, out: Path | None, **settings: Any) -> Figures:
    """The extremes of the parameters' means and 90% widths, with the checks' verdicts printed."""
    result, figures = whole(folder, out, **settings)
    table = result.summary()
    print(table.round(3), *(f"{name}: {check}" for name, check in result.details["checks"].items()), sep="\n")
    for name, column in {"mean": table["mean"], "width": table["q95"] - table["q05"]}.items():
        figures |= {f"{name}/{key}": column[key] for key in (column.idxmin(), column.idxmax())}
    return figures | {"width/median": (table["q95"] - table["q05"]).median()}


def main() -> None:
    studies = {study.__name__: study for study in (spotweld, pop, jules)} | {"fayans": posterior, "al5083": posterior}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("runs/real_studies"))
    parser.add_argument("--studies", nargs="+", default=list(studies), choices=list(studies))
    parser.add_argument("--held-out-runs", action="store_true", help="score the emulator of fayans or al5083 instead")
    parser.add_argument("--workers", default="auto")
    options = parser.parse_args()
    for name in options.studies:
        folder = options.folder / name
        if options.held_out_runs and studies[name] is not posterior:
            continue
        figures = (
            held_out_runs(folder)
            if options.held_out_runs
            else studies[name](folder, options.out / name, workers=options.workers)
        )
        with SummaryWriter(options.out / "tensorboard" / name) as writer:
            for key, value in figures.items():
                writer.add_scalar(key, value)
        print(f"{name}:", ", ".join(f"{key} {value:.3f}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
