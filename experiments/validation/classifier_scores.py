"""Five-fold cross-validated scores of the classifiers, over several splits. FOLDER is that of real_studies.py.

"trees" sets the default, as `torchcal classify` refits it, against scikit-learn's forest and boosting, and draws
reliability curves. "defaults" is what the defaults were chosen by: each model and prior, by its quick fit.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn import ensemble
from sklearn.model_selection import StratifiedKFold
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.synthetic import TOY, write_mfix
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.setup import Recipe

Entrant = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""From the training rows, the test rows and a seed, to the test rows' chances of success."""

TREES = {
    "random forest": lambda seed: ensemble.RandomForestClassifier(500, random_state=seed),
    "gradient boosting": lambda seed: ensemble.GradientBoostingClassifier(random_state=seed),
    "histogram boosting": lambda seed: ensemble.HistGradientBoostingClassifier(random_state=seed),
}
PRIORS = {"paper": ("paper", False), "scaled": ("scaled", False), "scaled, warped": ("scaled", True)}
EDGES = np.array([0, 0.03, 0.1, 0.3, 0.7, 0.9, 1.0001])


def recipe_of(path: Path, *overrides: str) -> Recipe:
    study = torchcal.Study.from_file(path, overrides)
    return Recipe.of(study, study.settings.classifier.depends_on_x is True, torch.device("cpu"))


def ours(recipe: Recipe, quick: bool) -> Entrant:
    def predict(train: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
        return QuickFit(recipe.subset(torch.tensor(train)), seed, quick).p_success(recipe.runs.points[test]).numpy()

    return predict


def theirs(recipe: Recipe, make: Callable) -> Entrant:
    points, success = recipe.runs.points.numpy(), recipe.runs.success.numpy()
    return lambda train, test, seed: make(seed).fit(points[train], success[train]).predict_proba(points[test])[:, 1]


def held_out(entrant: Entrant, success: np.ndarray, splits: int) -> np.ndarray:
    """`splits x runs` chances of success."""
    chances = np.empty((splits, len(success)))
    for split in range(splits):
        for train, test in StratifiedKFold(5, shuffle=True, random_state=split).split(success, success):
            chances[split, test] = entrant(train, test, split)
    return chances


def reliability(chances: dict[str, np.ndarray], success: np.ndarray, title: str) -> Figure:
    figure = Figure((4.5, 4.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "predicted chance of failure", "ylabel": "share that failed"})
    axes.plot([0, 1], [0, 1], "--", color="grey")
    for name, own in chances.items():
        table = pd.DataFrame({"predicted": 1 - own.ravel(), "failed": np.tile(~success, len(own))})
        bins = table.groupby(np.digitize(table["predicted"], EDGES)).mean()
        axes.plot(bins["predicted"], bins["failed"], "o-", label=name)
    axes.legend(title=title)
    return figure


def trees(name: str, path: Path, splits: int, writer: SummaryWriter, out: Path) -> None:
    recipe = recipe_of(path)
    entrants = {key: theirs(recipe, make) for key, make in TREES.items()} | {"default": ours(recipe, False)}
    if name == "jules":
        entrants["default, with reasons"] = ours(recipe_of(path, "runs.reason=status"), False)
    success, chances, briers = recipe.runs.success.numpy(), {}, {}
    for key, entrant in entrants.items():
        start = time.process_time()
        chances[key] = held_out(entrant, success, splits)
        briers[key] = ((chances[key] - success) ** 2).mean(1)
        ratio = briers[key].mean() / min(own.mean() for tree, own in briers.items() if tree in TREES)
        print(
            f"{name}, {key}: Brier score {briers[key].mean():.4f}, by split {briers[key].round(4)}"
            + f", {ratio:.2f} of the best tree's" * (key not in TREES)
            + f" ({(time.process_time() - start) / (5 * splits):.1f} s a fit)",
            flush=True,
        )
        writer.add_scalar(f"{name}/{key}", briers[key].mean())
    np.savez(out / f"{name}.npz", success=success, **chances)
    reliability(chances, success, name).savefig(out / f"{name}.png", dpi=100)


def defaults(name: str, path: Path, splits: int, writer: SummaryWriter, out: Path) -> None:
    for model in ("clipped_gp", "probit_gp"):
        for prior, (lengths, warp) in PRIORS.items():
            keys = {"name": model, "lengths": lengths, "warp": str(warp).lower()}
            recipe = recipe_of(path, *(f"classifier.{key}={value}" for key, value in keys.items()))
            recipe = recipe.subset(torch.arange(min(len(recipe.runs.points), 600)))
            success = recipe.runs.success.numpy()
            brier = ((held_out(ours(recipe, True), success, splits) - success) ** 2).mean()
            print(f"{name} ({len(recipe.runs.columns)} columns), {model}, {prior}: Brier score {brier:.4f}", flush=True)
            writer.add_scalar(f"{name}/{model}, {prior}", brier)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["trees", "defaults"])
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("runs/classifier_scores"))
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--studies", nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)
    part, names = (trees, ["jules", "pop"]) if options.part == "trees" else (defaults, None)
    made = {"toy": TOY, "mfix": write_mfix(options.out / "mfix")}
    with SummaryWriter(options.out / options.part) as writer:
        for name in options.studies or names or ["toy", "naca0012", "fayans", "mfix", "pop", "jules"]:
            part(name, made.get(name, options.folder / name / "study.toml"), options.splits, writer, options.out)


if __name__ == "__main__":
    main()
