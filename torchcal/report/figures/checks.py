"""What the checks of the fit and of the emulator saw, with their limits."""

import numpy as np

from torchcal.analysis.regression import largest_misfit, outlier_limit
from torchcal.checks.emulator import MOST_SHIFT
from torchcal.report.figures import canvas
from torchcal.report.figures.canvas import BLUE, GREY, INK, RED, CaptionedFigure, NothingToDraw, Sheet, dots
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import left_out
from torchcal.results.base import BaseResult
from torchcal.results.outcome import Evidence

_MOST_OUTPUTS = 8


def _evidence(result: BaseResult) -> Evidence:
    result.need(result.outcome.coupled, "checks of a posterior")
    if np.isnan(result.study.field_y).all():
        raise NothingToDraw("This study has target ranges, and no measurements.")
    if result.outcome.evidence is None:
        raise NothingToDraw("This result was made before torchcal had checks. Run the study again for them.")
    return result.outcome.evidence


def residuals(result: BaseResult) -> CaptionedFigure:
    evidence = _evidence(result)
    sheet = Sheet(1)
    errors = evidence.errors
    limit = outlier_limit(len(evidence.errors))
    axes = sheet.panel(f"Misfit {evidence.misfit:,.1f} sd; the limit is {largest_misfit(evidence.freedom):.1f}")
    places = np.arange(1, len(errors) + 1)
    beyond = np.abs(errors) > limit
    axes.axhspan(-limit, limit, color=GREY, alpha=0.15, linewidth=0, label=f"within the limit, ±{limit:.1f}")
    axes.axhline(0, color=GREY, linewidth=0.8)
    dots(axes, places[~beyond], errors[~beyond], INK, size=4.5 if len(errors) < 100 else 2.5)
    if beyond.any():
        dots(axes, places[beyond], errors[beyond], RED, "beyond it", 6 if len(errors) < 100 else 3.5)
    x = Scale.covering("measurement, in the table's order", places)
    label(axes, x, Scale.covering("measured − best fit, in sd", errors, -1.3 * limit, 1.3 * limit))
    return sheet.captioned(
        "Each measurement's distance from the best fit, in the sd of its noise, the discrepancy and the emulator's "
        "error together." + bool(len(evidence.outliers)) * " The fit leaves out the outliers."
    )


def emulator_error(result: BaseResult) -> CaptionedFigure:
    evidence = _evidence(result)
    outputs = result.study.outputs
    shown = np.argsort(-evidence.shifts)[: _MOST_OUTPUTS if len(outputs) > 1 else 0]
    names = ["all outputs" if len(shown) else outputs[0].name, *(outputs[j].name for j in shown)]
    sizes = np.array([evidence.shift, *evidence.shifts[shown]])
    sheet = Sheet(1, 3, 1.2 + 0.2 * len(names), canvas.room_for(names))
    axes = sheet.panel()
    axes.barh(canvas.rows(axes, names), sizes, 0.6, color=[RED if size > MOST_SHIFT else BLUE for size in sizes])
    axes.axvline(MOST_SHIFT, color=INK, linestyle="--", linewidth=1, label=f"the limit, {MOST_SHIFT:.2f}")
    Scale("emulator's error, in posterior sds", 0, 1.1 * max(*sizes, 1.3 * MOST_SHIFT)).apply(axes, "x", margin=0)
    return sheet.captioned(
        "How far the emulator's error could move the answer. It is measured where the posterior lies, against the sd "
        "that the posterior would have with the simulator itself."
        + (len(outputs) > 1)
        * left_out(len(shown), len(outputs), "outputs, those that matter most")
    )
