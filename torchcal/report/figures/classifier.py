"""The classifier: what it rules out, its correlation lengths, and how it does on runs that it has not seen."""

import numpy as np
from matplotlib.axes import Axes

from torchcal.analysis.informativeness import ALMOST_ALWAYS, ALMOST_NEVER
from torchcal.checks.failures import SHORT_LENGTH
from torchcal.report.figures import canvas
from torchcal.report.figures.canvas import BLUE, GREEN, GREY, INK, RED, CaptionedFigure, NothingToDraw, Sheet
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import left_out
from torchcal.results.base import BaseResult

_MOST_LENGTHS = 12
_LONGEST_LINEAR = 10


def _histogram(axes: Axes, values: np.ndarray, colour: str, name: str = "", bins: int = 20) -> float:
    """Of values in [0, 1], as shares. Returns the largest."""
    counts, edges = np.histogram(values, bins, (0, 1))
    axes.stairs(counts / len(values), edges, fill=True, color=colour, alpha=0.55, label=name)
    return float(counts.max() / len(values))


def admissibility(result: BaseResult) -> CaptionedFigure:
    chances = np.sort(result.weights["p_admissible"])
    sheet = Sheet(3)
    x = Scale("probability of being admissible")
    axes = sheet.panel("Draws of the parameters")
    label(axes, x, Scale("share of draws", 0, _histogram(axes, chances, BLUE)))

    axes = sheet.panel("The same, cumulated")
    axes.step([0, *chances, 1], [*np.linspace(0, 1, len(chances) + 1), 1], where="post", color=BLUE)
    never = (chances < ALMOST_NEVER).mean()
    always = (chances > ALMOST_ALWAYS).mean()
    axes.plot(
        [ALMOST_NEVER] * 2 + [0], [0, never, never], "--", color=RED, label=f"almost always fail: {never:.1%}", lw=1
    )
    corner = [ALMOST_ALWAYS] * 2 + [1], [1, 1 - always, 1 - always]
    axes.plot(*corner, "--", color=GREEN, label=f"almost always succeed: {always:.1%}", lw=1)
    label(axes, x, Scale("share of draws"))

    axes = sheet.panel("Realisations of the classifier")
    tallest = _histogram(axes, result.row_means, GREY, bins=40)
    label(axes, Scale("share of draws admitted"), Scale("share of realisations", 0, tallest))
    return sheet.captioned(
        "Draws from the posterior that ignores the failures, judged by realisations of the classifier (the matrix B). "
        "Left and middle: each draw's probability of being admissible, B's column means. Right: the share of draws "
        "that each realisation admits, B's row means. If both pile up at 1, the failures change little."
    )


def lengths(result: BaseResult) -> CaptionedFigure:
    result.need(result.outcome.classifier, "correlation lengths", "classifier")
    section = result.need(result.outcome.summary.classifier, "classifier")
    rows = section.hyperparameters or {}
    found = {name.removeprefix("length."): row for name, row in rows.items() if name.startswith("length.")}
    if not found:
        raise NothingToDraw(f'The classifier "{section.name}" samples no correlation lengths.')
    names = sorted(found, key=lambda name: found[name].q50)[:_MOST_LENGTHS]
    low, middle, high = (np.array([getattr(found[name], key) for name in names]) for key in ("q05", "q50", "q95"))
    sheet = Sheet(1, height=1.0 + 0.2 * len(names), left=canvas.room_for(names))
    axes = sheet.panel()
    heights = canvas.rows(axes, names)
    axes.hlines(heights, low, high, color=BLUE, label="90% interval")
    canvas.dots(axes, middle, heights, BLUE, "median", 6)
    axes.axvline(SHORT_LENGTH, color=RED, linestyle="--", linewidth=1, label=f"suspiciously short: {SHORT_LENGTH}")
    log = bool(high.max() > _LONGEST_LINEAR)
    Scale.covering("correlation length, on the unit cube", log * SHORT_LENGTH, low, high, log=log).apply(axes, "x")
    return sheet.captioned(
        "The classifier's correlation lengths. The shorter a column's length, the faster the outcome changes along it."
        + left_out(len(names), len(found), "lengths, the shortest")
    )


def held_out(result: BaseResult) -> CaptionedFigure:
    held = result.outcome.held_out
    section = result.outcome.summary.classifier
    if held is None or section is None:
        raise NothingToDraw("This result has no cross-validation of a classifier. Use `classify` for that.")
    chance = held.probability
    success = held.success
    sheet = Sheet(2)
    axes = sheet.panel("Predictions for held-out runs")
    tallest = max(
        _histogram(axes, chance[success], GREY, "succeeded"), _histogram(axes, chance[~success], RED, "failed")
    )
    label(axes, Scale("predicted probability of success"), Scale("share of runs", 0, tallest))

    axes = sheet.panel("ROC curve")
    cuts = np.unique(chance)
    curve = [[0, *np.sort(chance[g]).searchsorted(cuts, "right") / g.sum()] for g in (success, ~success)]
    axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1, label="chance")
    axes.plot(*curve, color=INK)
    label(axes, Scale("share of successes flagged"), Scale("share of failures flagged"))
    return sheet.captioned(
        f"Each run as {section.name} predicts it from a fit to the other folds. A good classifier puts the "
        "failures near 0 and the successes near 1, and its curve near the top left corner."
    )


def comparison(result: BaseResult) -> CaptionedFigure:
    entrants = result.outcome.summary.comparison
    if not entrants:
        raise NothingToDraw("This result compares no classifiers. Use `compare` for that.")
    names = [f"{canvas.shorten(row.classifier, 18)}, C{1 + row.depends_on_x}" for row in entrants]
    behind, error = (np.array([getattr(row, key) for row in entrants]) for key in ("behind", "behind_se"))
    sheet = Sheet(1, height=1.0 + 0.25 * len(names), left=canvas.room_for(names))
    axes = sheet.panel()
    axes.axvline(0, color=GREY, linestyle="--", linewidth=1)
    axes.errorbar(behind, canvas.rows(axes, names), xerr=2 * error, fmt="o", color=BLUE, label="± 2 standard errors")
    Scale.covering("log loss beyond the best", behind - 2 * error, behind + 2 * error).apply(axes, "x")
    return sheet.captioned(
        "How far each classifier is behind the best. A bar that reaches zero is no clear difference."
    )
