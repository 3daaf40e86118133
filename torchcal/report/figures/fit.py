"""The calibrated model against the measurements, and its discrepancy."""

import numpy as np
from matplotlib.axes import Axes

from torchcal import host, randomness
from torchcal.calibration import predict as prediction
from torchcal.errors import UnsampledLikelihoodError
from torchcal.report.figures import selection
from torchcal.report.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PURPLE,
    CaptionedFigure,
    NothingToDraw,
    Sheet,
    dots,
    scattered,
    some,
)
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import Series, left_out
from torchcal.results.base import BaseResult
from torchcal.study import Column, Study
from torchcal.study.columns import native

_MOST_PANELS = 6
_MOST_SETTINGS = 60
_STEPS = 25
_Z90 = 1.645


def _predict(result: BaseResult, x: np.ndarray, what: str) -> np.ndarray:
    """The native mean, 5% and 95% quantiles, `3 x points x outputs`, from a few draws of the coupled posterior.

    `x` is on the unit cube, so that a field setting is met exactly.
    """
    study = result.study
    values = result.values()
    model = result.model
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    noise = np.empty((len(x), len(scales)))
    for i, point in enumerate(x):  # a known sd is that of the setting's own rows, or else typical of the field
        noise[i] = _root_mean_square(study.field_noise[(study.field_x == point).all(1)] / scales)
    noise = np.where(np.isnan(noise), _root_mean_square(study.field_noise / scales), noise)
    count = min(len(values), 60 if study.field_y.size < 50 else 40 if study.field_y.size < 500 else 20)
    summary = prediction.summarise(
        model,
        values[randomness.spread(len(values), count, model.device)],
        host.to_tensor(x, model.device),
        what,
        host.to_tensor(noise, model.device),
        (0.05, 0.95),
    )
    return (what != "discrepancy") * centres + scales * host.to_numpy(summary)[[0, 2, 3]]


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    counts = (~np.isnan(values)).sum(0)
    return np.sqrt(np.nansum(values**2, 0) / np.where(counts, counts, np.nan))


def _settings(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The field's different settings of the inputs, and which one each row has."""
    if not study.inputs:
        return np.empty((1, 0)), np.zeros(len(study.field_y), int)
    settings, which = np.unique(study.field_x, axis=0, return_inverse=True)
    return settings, which.ravel()


def _describe(study: Study, setting: np.ndarray) -> str:
    values = native(study.inputs, setting[None])
    return ", ".join(f"{c.name} = {values[c.name][0]:{'' if c.levels else '.4g'}}" for c in study.inputs)


def _sweep(study: Study, column: Column) -> tuple[Scale, np.ndarray]:
    """Points along one input, with the others typical of the field."""
    field = native(study.inputs, study.field_x)
    x = Scale.of(column, field[column.name])
    held = {c.name: selection.typical(c, field[c.name]) for c in study.inputs}
    return x, selection.encode(study.inputs, held | {column.name: x.grid(_STEPS)}, len(x.grid(_STEPS)))


def _band(axes: Axes, x: np.ndarray, band: np.ndarray, colour: str, joined: bool = True) -> None:
    if joined:
        axes.fill_between(x, band[1], band[2], color=colour, alpha=0.22, linewidth=0, label="90% interval")
        axes.plot(x, band[0], color=colour, linewidth=1.3, label="posterior mean")
    else:
        axes.vlines(x, band[1], band[2], color=colour, alpha=0.3, linewidth=9, label="90% interval")
        axes.plot(x, band[0], "_", color=colour, markersize=14, label="posterior mean")


def _alone(axes: Axes, y: Scale, band: np.ndarray, colour: str) -> None:
    """One interval, for an output with nothing to be drawn against."""
    _band(axes, np.zeros(1), y(band)[:, None], colour, joined=False)
    axes.set(xlim=(-1, 1.6), xticks=[])
    y.apply(axes, "y")


def _measured(axes: Axes, x: np.ndarray, y: np.ndarray, sds: np.ndarray | None = None) -> None:
    if np.isnan(y).all():
        return
    dots(axes, x, y, INK, "measured", 3.5 if len(x) < 100 else 2.2)
    if sds is not None and not np.isnan(sds).all():
        axes.vlines(x, y - _Z90 * sds, y + _Z90 * sds, color=INK, linewidth=0.8, alpha=1 if len(x) < 100 else 0.25)


def _finite(ends: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(ends), ends, np.nan)


def _ranges(axes: Axes, y: Scale, ends: np.ndarray, x: np.ndarray | None = None) -> None:
    """The finite ends of `outputs x 2` target ranges: along a curve at `x`, or else across the panel."""
    for end in y(ends.T):
        if np.isnan(end).all():
            continue
        if x is None:
            axes.axhline(end[0], color=GREEN, linewidth=1.2, linestyle="--", label="end of the target range")
        else:
            axes.plot(x, end, color=GREEN, linewidth=1.2, linestyle="--", label="end of the target range")


def _curve_panels(every: list[Series], settings: int) -> list[tuple[Series, int]]:
    """Each series once, except that curves share the spare panels among the field's settings."""
    shown = every[:_MOST_PANELS]
    curves = sum(series.positions is not None for series in shown)
    each = min(3, (_MOST_PANELS - len(shown) + curves) // max(1, curves))
    return [(s, int(i)) for s in shown for i in (some(settings, each) if s.positions is not None else [0])]


def fit(result: BaseResult) -> CaptionedFigure:
    study = result.study
    _ = result.need(result.outcome.coupled, "fit to the measurements")
    ranges = _finite(np.array([output.within or (np.nan, np.nan) for output in study.outputs]))
    judged = ~np.isnan(study.field_y).all(0) | ~np.isnan(ranges).all(1)
    every = [s for s in selection.series(study) if judged[s.outputs].any()]
    settings, which = _settings(study)
    kept = scattered(len(settings), _MOST_SETTINGS if every[-1].positions is None else 12)
    swept = _sweep(study, study.inputs[0]) if len(study.inputs) == 1 and every[-1].positions is None else None
    points = np.vstack([settings[kept], *(swept[1:] if swept else ())])
    without_noise = ""
    try:
        bands = _predict(result, points, "measurement" if study.inputs else "reality")
    except UnsampledLikelihoodError:
        bands = _predict(result, points, "reality")
        without_noise = " The likelihood cannot be sampled, so the bands leave the noise out."

    panels = _curve_panels(every, len(kept))
    sheet = Sheet(len(panels), 4 if len(panels) == 4 and not study.inputs else 3)
    for series, i in panels:
        measured = study.field_y[:, series.outputs]
        sds = study.field_noise[:, series.outputs]
        band = bands[..., series.outputs]
        ends = ranges[series.outputs]
        if series.positions is not None:
            axes = sheet.panel(_describe(study, settings[kept[i]]))
            own = which == kept[i]
            errors = None if study.inputs else sds[own].ravel()
            x = Scale.covering(series.along, series.positions)
            y = Scale.covering(
                series.name,
                band[:, i],
                measured[own],
                ends,
                *(measured[own] + z * sds[own] for z in (-_Z90, _Z90) if errors is not None),
                unit=series.unit,
            )
            _measured(axes, np.tile(x(series.positions), own.sum()), y(measured[own]).ravel(), errors)
            _band(axes, x(series.positions), y(band[:, i]), BLUE)
            _ranges(axes, y, ends, x(series.positions))
            label(axes, x, y)
        elif not study.inputs:
            axes = sheet.panel()
            y = Scale.covering(
                series.name, band, ends, measured, measured - _Z90 * sds, measured + _Z90 * sds, unit=series.unit
            )
            _measured(axes, np.linspace(0.6, 1.2, len(measured)), y(measured[:, 0]), sds[:, 0])
            _ranges(axes, y, ends)
            _alone(axes, y, band[:, 0, 0], BLUE)
        elif swept:
            axes = sheet.panel()
            x = swept[0]
            y = Scale.covering(series.name, band, measured, ends, unit=series.unit)
            _band(axes, x(x.grid(_STEPS)), y(band[:, len(kept) :, 0]), BLUE, joined=x.levels is None)
            _measured(axes, x.jittered(study.inputs[0].from_unit(study.field_x)), y(measured[:, 0]))
            _ranges(axes, y, ends)
            label(axes, x, y)
        elif not np.isnan(ends).all():
            axes = sheet.panel()
            y = Scale.covering(series.name, band, ends, unit=series.unit)
            _band(axes, kept + 1, y(band[..., 0]), BLUE, joined=False)
            _ranges(axes, y, ends)
            label(axes, Scale.covering("setting of the inputs", kept + 1), y)
        else:
            own = np.isin(which, kept)
            _residuals(sheet.panel(series.name), band[..., 0], kept.searchsorted(which[own]), measured[own, 0])
    meaning = (
        "The intervals are for a new measurement, so about nine in ten of the points should lie within them."
        if study.inputs
        else "The intervals are for the true value. A black bar is a measurement's own 90% interval, where it is known."
    )
    what = ["measurements"] * (not np.isnan(study.field_y).all()) + ["target ranges"] * (not np.isnan(ranges).all())
    meaning = meaning if "measurements" in what else "The intervals are for the simulator's outputs."
    return sheet.captioned(
        f"The calibrated model{', with its discrepancy,' * (study.settings.discrepancy.enabled is True)} "
        f"against the {' and '.join(what)} that it was fitted to. {meaning}{without_noise}"
        + left_out(min(len(every), _MOST_PANELS), len(every), "measured outputs")
        + (not swept)
        * left_out(
            len(kept) if every[-1].positions is None else len({i for _, i in panels}), len(settings), "field settings"
        )
    )


def _residuals(axes: Axes, band: np.ndarray, setting: np.ndarray, measured: np.ndarray) -> None:
    """With several inputs, the prediction itself is the axis, and is taken off so that the intervals show."""
    x = Scale.covering("predicted", band[0])
    gaps = measured - band[0, setting]
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.vlines(x(band[0]), *(band[1:] - band[0]), color=BLUE, alpha=0.35, linewidth=2.5, label="90% interval")
    _measured(axes, x(band[0, setting]), gaps)
    label(axes, x, Scale.covering("measured − predicted", gaps, band - band[0]))


def discrepancy(result: BaseResult) -> CaptionedFigure:
    study = result.study
    _ = result.need(result.outcome.coupled, "discrepancy")
    if study.settings.discrepancy.enabled is not True:
        raise NothingToDraw("This calibration has no discrepancy. Set discrepancy.enabled = true for one.")
    every = [series for series in selection.series(study) if study.outputs[series.outputs[0]].within is None]
    settings = _settings(study)[0]
    lengths = {name: row.q50 for name, row in (result.outcome.summary.hyperparameters or {}).items()}

    def shortest(column: Column) -> float:
        own = (v for k, v in lengths.items() if k.startswith("discrepancy.") and f".length.{column.name}." in f"{k}.")
        return min(own, default=np.inf)

    inputs = sorted(study.inputs, key=shortest)[: max(1, min(4, _MOST_PANELS // len(every)))]
    panels: list[tuple[Series, Scale | None, np.ndarray]] = []
    for series, i in _curve_panels(every, len(settings)):
        if series.positions is not None or not inputs:
            panels.append((series, None, settings[i : i + 1]))
        else:
            panels += [(series, *_sweep(study, column)) for column in inputs]
    points, which = np.unique(np.vstack([own for _, _, own in panels]), axis=0, return_inverse=True)
    bands = _predict(result, points, "discrepancy")[:, which.ravel()]
    parts = np.split(bands, np.cumsum([len(own) for _, _, own in panels])[:-1], axis=1)

    sheet = Sheet(len(panels), 2 if len(panels) == 4 else 3, 2.4)
    for (series, x, own), band in zip(panels, parts, strict=True):
        axes = sheet.panel(series.name if series.positions is None or not inputs else _describe(study, own[0]))
        same = [part[..., series.outputs] for panel, part in zip(panels, parts, strict=True) if panel[0] is series]
        y = Scale.covering("discrepancy" if series.positions is None else f"discrepancy of {series.name}", 0, *same)
        axes.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        if series.positions is not None:
            x = Scale.covering(series.along, series.positions)
            _band(axes, x(series.positions), band[:, 0, series.outputs], PURPLE)
        elif x is not None:
            _band(axes, x(x.grid(_STEPS)), band[..., series.outputs[0]], PURPLE, joined=x.levels is None)
        if x is None:
            _alone(axes, y, band[:, 0, series.outputs[0]], PURPLE)
        else:
            label(axes, x, y)
    sweeps = any(x is not None for _, x, _ in panels)
    return sheet.captioned(
        "What must be added to the calibrated simulator to match reality. Where the interval leaves out zero, no value "
        "of the parameters that the posterior favours closes the gap."
        + (sweeps and len(study.inputs) > 1) * " The other inputs are held at values typical of the field."
        + sweeps * left_out(len(inputs), len(study.inputs), "inputs")
        + left_out(min(len(every), _MOST_PANELS), len(every), "outputs")
    )
