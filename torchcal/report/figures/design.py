"""The data as given: where the runs failed, and the outputs beside the measurements."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from torchcal.report.figures import selection
from torchcal.report.figures.canvas import BLUE, GREY, INK, RED, CaptionedFigure, NothingToDraw, Sheet, dots, scattered
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import Series, left_out
from torchcal.results.base import BaseResult
from torchcal.study import Study
from torchcal.study.columns import native

MOST_POINTS = 1500
_MOST_SERIES = 6
_MOST_CURVES = 40


def shown_runs(study: Study, most: int = MOST_POINTS) -> np.ndarray:
    """A random share of each outcome, so that the share of failures stays true and no outcome vanishes."""
    groups = [np.flatnonzero(study.success == outcome) for outcome in (True, False)]
    return np.concatenate([g[scattered(len(g), -(-len(g) * most // len(study.success)))] for g in groups])


def outcomes(axes: Axes, x: np.ndarray, y: np.ndarray, success: np.ndarray) -> None:
    size = 3.5 if len(success) < 300 else 2.6
    dots(axes, x[success], y[success], INK, "succeeded", size, 0.55)
    if not success.all():
        axes.plot(x[~success], y[~success], "x", color=RED, markersize=size + 1.2, markeredgewidth=1, label="failed")


def runs(result: BaseResult, names: Sequence[str] | None = None) -> CaptionedFigure:
    study = result.study
    if not study.has_runs:
        raise NothingToDraw("This study has no runs to draw.")
    ranked = selection.by_failure(result)
    columns = ranked[:3] if names is None else selection.named(names, ranked)
    kept = shown_runs(study)
    values = selection.run_values(study)
    columns.sort(key=lambda column: column.prior is not None)
    scales = [Scale.of(column, values[column.name]) for column in columns]
    success = study.success[kept]
    values = {name: own[kept] for name, own in values.items()}
    if len(scales) == 1:
        values[""] = np.where(success, "succeeded", "failed")
        scales.append(Scale("", -0.4, 1.4, levels=("failed", "succeeded")))
    pairs = list(combinations(scales, 2))
    sheet = Sheet(len(pairs), height=3.0)
    for x, y in pairs:
        axes = sheet.panel()
        outcomes(axes, x.jittered(values[x.name]), y.jittered(values[y.name], 1), success)
        label(axes, x, y)
    why = "move the outputs most" if study.success.all() else "best separate failure from success"
    return sheet.captioned(
        "Where the simulator was run."
        + left_out(len(columns), len(ranked), f"columns, those that {why}")
        + left_out(len(kept), len(study.success), "runs, chosen at random")
    )


def _curves(axes: Axes, study: Study, series: Series, positions: np.ndarray) -> None:
    simulated = study.run_y[study.success][:, series.outputs]
    measured = study.field_y[:, series.outputs]
    simulated, measured = (part[scattered(len(part), _MOST_CURVES)] for part in (simulated, measured))
    x = Scale.covering(series.along, positions)
    y = Scale.covering(series.name, simulated, measured, unit=series.unit)
    axes.plot(x(positions), y(simulated).T, color=GREY, linewidth=0.5, alpha=0.5)[0].set_label("successful run")
    dots(axes, np.tile(x(positions), len(measured)), y(measured).ravel(), BLUE, "measured", 2.5)
    label(axes, x, y)


def data(result: BaseResult) -> CaptionedFigure:
    study = result.study
    if not study.outputs or not study.has_runs:
        raise NothingToDraw("This study has no simulated outputs to draw.")
    every = selection.series(study)
    panels = []
    for series in every[:_MOST_SERIES]:
        kinds = [kind for kind in (study.inputs, study.parameters) if kind]
        kinds = kinds if series.positions is None and len(every) <= 3 else kinds[:1]
        panels += [(series, selection.by_effect(result, kind, series.outputs)[0]) for kind in kinds]
    sheet = Sheet(len(panels), 2 if len(panels) == 4 else 3, 2.5)
    kept = shown_runs(study)
    values = selection.run_values(study)
    field = native(study.inputs, study.field_x)
    for series, column in panels:
        axes = sheet.panel()
        if series.positions is not None:
            _curves(axes, study, series, series.positions)
            continue
        simulated = study.run_y[kept, series.outputs[0]]
        measured = study.field_y[:, series.outputs[0]]
        x = Scale.of(column, values[column.name], field.get(column.name, []))
        y = Scale.covering(series.name, simulated, measured, unit=series.unit)
        dots(axes, x.jittered(values[column.name][kept]), y(simulated), GREY, "successful run", alpha=0.7)
        if not np.isnan(measured).all():
            if column.name in field:
                dots(axes, x.jittered(field[column.name]), y(measured), BLUE, "measured", 4.5)
            else:
                axes.axhline(float(np.nanmean(y(measured))), color=BLUE, label="mean measurement")
        label(axes, x, y)
    curves = any(series.positions is not None for series, _ in panels)
    return sheet.captioned(
        "The simulator's outputs and the measurements."
        + curves * f" A curve shows up to {_MOST_CURVES} runs and as many field rows."
        + left_out(min(len(every), _MOST_SERIES), len(every), "outputs")
        + (not curves) * left_out(len(kept), len(study.success), "runs, chosen at random")
    )
