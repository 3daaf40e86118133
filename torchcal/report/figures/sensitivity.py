"""Sobol indices of the failures and of the outputs."""

import numpy as np

from torchcal.report.figures import canvas, selection
from torchcal.report.figures.canvas import BLUE, INK, CaptionedFigure, Sheet
from torchcal.report.figures.scale import Scale
from torchcal.results.base import BaseResult

_MOST_COLUMNS = 8
_MOST_PANELS = 6
_KEYS = ("first", "total", "total_q05", "total_q95")


def sensitivity(result: BaseResult) -> CaptionedFigure:
    found = result.need(result.outcome.summary.sensitivity, "Sobol indices", "classifier")
    targets = [("probability of failure", [found.failure])] if found.failure else []
    outputs = found.outputs or {}
    for series in selection.series(result.study) if outputs else ():
        tables = [outputs[result.study.outputs[j].name] for j in series.outputs]
        targets.append((series.name + (len(tables) > 1) * f", mean of {len(tables)} outputs", tables))
    panels = []
    for title, tables in targets[:_MOST_PANELS]:
        means = {name: np.mean([[getattr(own[name], key) for key in _KEYS] for own in tables], 0) for name in tables[0]}
        names = sorted(means, key=lambda name: -means[name][1])[:_MOST_COLUMNS]
        panels.append((title, names, np.array([means[name] for name in names]).T))
    room = canvas.room_for([name for _, names, _ in panels for name in names])
    height = 1.0 + 0.19 * max(len(names) for _, names, _ in panels)
    sheet = Sheet(len(panels), 3 if len(panels) in (3, 5, 6) and room < 1.3 else 2, height, room)
    for title, names, (first, total, low, high) in panels:
        axes = sheet.panel(title)
        heights = canvas.rows(axes, names)
        axes.barh(heights, total, 0.7, color=BLUE, alpha=0.3, label="total")
        axes.barh(heights, first, 0.7, color=BLUE, label="first order")
        axes.hlines(heights, low, high, color=INK, linewidth=1, label="90% interval of the total")
        Scale("share of variance").apply(axes, "x", margin=0)
    columns = max(len(tables[0]) for _, tables in targets)
    return sheet.captioned(
        "Sobol indices, with every column uniform on its bounds. The first-order index is the share of variance that a "
        "column explains alone, and the total adds its interactions."
        + (columns > _MOST_COLUMNS) * f" Each panel has its {_MOST_COLUMNS} strongest columns."
        + selection.left_out(len(panels), len(targets), "quantities that have indices")
    )
