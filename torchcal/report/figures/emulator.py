"""The emulator against runs that were left out of it."""

import numpy as np

from torchcal.checks.emulator import POOR_COVERAGE, POOR_R_SQUARED
from torchcal.report.figures.canvas import BLUE, GREY, CaptionedFigure, NothingToDraw, Sheet, dots, scattered
from torchcal.report.figures.scale import Scale, label
from torchcal.results.base import BaseResult

_MOST_PANELS = 4
_MOST_RUNS = 500


def emulator(result: BaseResult) -> CaptionedFigure:
    study = result.study
    predicted = result.need(result.outcome.emulator_check, "emulator")
    by_name = result.need(result.outcome.summary.emulator, "emulator").leave_one_out
    if len(by_name) < len(study.outputs):
        raise NothingToDraw("The emulator was not tested on runs of every output.")
    scores = list(by_name.values())
    explained = np.array([own.r_squared for own in scores])
    many = len(scores) > _MOST_PANELS
    shown = np.argsort(explained)[: _MOST_PANELS - 1] if many else range(len(scores))
    tested = np.flatnonzero(~np.isnan(predicted.mean).all(1))
    sheet = Sheet(len(shown) + many, 2, 2.7)
    kept = tested[scattered(len(tested), _MOST_RUNS)]
    for j in shown:
        actual = study.run_y[study.success][kept, j]
        mean = predicted.mean[kept, j]
        sd = predicted.sd[kept, j]
        x = Scale.covering("simulated", actual, mean)
        y = Scale("predicted from the other runs", x.low, x.high)
        axes = sheet.panel(f"{study.outputs[j].name}: R² {explained[j]:.3f}, coverage {scores[j].coverage_90:.0%}")
        axes.plot(x([x.low, x.high]), y([x.low, x.high]), color=GREY, linewidth=0.8)
        ends = y(mean) - 1.645 * sd, y(mean) + 1.645 * sd
        axes.vlines(x(actual), *ends, color=BLUE, alpha=0.2, linewidth=0.8, label="90% interval")
        dots(axes, x(actual), y(mean), BLUE, "run", 2.8)
        label(axes, x, y)
    if many:
        axes = sheet.panel(f"All {len(scores):,} outputs")
        dots(axes, explained, [own.coverage_90 for own in scores], GREY, "output")
        label(axes, Scale.covering("R²", explained, 0, 1), Scale("coverage"))
    return sheet.captioned(
        "Successful runs, each as the emulator predicts it from the others. Points should lie on the diagonal, and the "
        "intervals should cover about 90% of the runs. "
        f"An R² below {POOR_R_SQUARED} or a coverage below {POOR_COVERAGE:.0%} is poor, but what counts is the error "
        "where the posterior lies."
        + many * f" The {len(shown)} outputs with the lowest R² have panels of their own."
        + (len(kept) < len(tested)) * f" The scores use {len(tested):,} runs, and {len(kept)} are drawn."
    )
