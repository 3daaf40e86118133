"""The parameters: each one's prior and posteriors, and their pairs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from torchcal import host, randomness
from torchcal.priors.distributions import distribution
from torchcal.priors.general import CPU
from torchcal.priors.space import parameter_space
from torchcal.report.figures import canvas, selection
from torchcal.report.figures.canvas import BLUE, GREY, IGNORING, ORANGE, WITH, CaptionedFigure, NothingToDraw, Sheet
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import left_out
from torchcal.results.base import BaseResult
from torchcal.study import Column, Prior, Study
from torchcal.study.priors import masses

MOST_PARAMETERS = 8
_MOST_PAIRED = 4
_BINS = 160
_MOST_BARS = 30
_PRIOR_DRAWS = 50_000


class _Posteriors:
    """The one or two posteriors of a result, the coupled one last."""

    def __init__(self, result: BaseResult) -> None:
        self.layers = [(result.draws, BLUE, "posterior")]
        if selection.is_coupled(result):
            self.layers = [(result.ignoring_failures, ORANGE, IGNORING), (result.draws, BLUE, WITH)]

    def scale(self, column: Column) -> Scale:
        """The prior's bounds, unless the draws fill little of them."""
        if column.levels is not None:
            return Scale.of(column)
        if len(values := _few_values(column)):
            margin = 0.4 * np.diff(np.log(values) if column.log else values).min() * np.array([-1, 1])
            ends = values[[0, -1]] * np.exp(margin) if column.log else values[[0, -1]] + margin
            return Scale(column.name, ends[0], ends[1], column.log, unit=column.unit, ticks=tuple(values.tolist()))
        draws = np.concatenate([frame[column.name] for frame, _, _ in self.layers])
        unit = column.to_unit(draws)
        prior = column.prior
        assert prior is not None
        reach = column.from_unit(np.array([unit.min(), unit.max()]) + np.ptp(unit) * np.array([-0.4, 0.4]))
        return Scale.covering(column.name, reach.clip(prior.low, prior.high), draws, log=column.log, unit=column.unit)

    def draw_densities(self, axes: Axes, x: Scale) -> None:
        for number, (frame, colour, name) in enumerate(self.layers):
            if values := x.levels or x.ticks:
                shares = [np.mean(frame[x.name] == value) for value in values]
                thickness = max(1.5, min(12, 60 / len(values))) / (1 + number)
                axes.vlines(x(values), 0, shares, color=colour, linewidth=thickness, label=name)
                continue
            centres, height = _smoothed(x, np.asarray(frame[x.name]))
            axes.fill_between(centres, height, color=colour, alpha=0.15, linewidth=0)
            axes.plot(centres, height, color=colour, linewidth=1.6, label=name)


def _few_values(column: Column) -> np.ndarray:
    """Those of a discrete number, if each can have a bar."""
    few = column.prior is not None and column.stepped and len(column.prior.values) <= _MOST_BARS
    return column.prior.values if column.prior and few else np.empty(0)


def _smoothed(x: Scale, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel estimate of each bin's probability, reflected at the ends so that a pile against a bound looks it."""
    edges = x.grid(_BINS + 1)
    values = np.log(draws) if x.log else x(draws)
    ends = np.log([x.low, x.high]) if x.log else x([x.low, x.high])
    place = (values - ends[0]) / (ends[1] - ends[0])
    shares = np.histogram(place, _BINS, (-1e-9, 1 + 1e-9))[0] / len(place)
    height = gaussian_filter1d(shares, max(0.5, min(_BINS, _BINS * np.std(place) * len(place) ** -0.2)), mode="reflect")
    return x(edges[:-1] + np.diff(edges) / 2), height


def _draw_prior(axes: Axes, study: Study, prior: Prior, x: Scale) -> None:
    """As the probability of each bin, like the posteriors."""
    if values := x.levels or x.ticks:
        axes.plot(x(values), masses(prior), "_", color=GREY, markersize=10, label="prior")
        return
    if prior.discrete or prior.joint:
        space = parameter_space(study.parameters, CPU)
        draws = host.to_numpy(space.report(space.sample(_PRIOR_DRAWS, randomness.stream(CPU, 0, "report"))))
        shape = _smoothed(x, draws[:, space.names.index(x.name)])
        axes.plot(*shape, color=GREY, linestyle="--", linewidth=1.2, label="prior")
        return
    edges = x.grid(_BINS + 1)
    centres = edges[:-1] + np.diff(edges) / 2
    inside = (centres > prior.low) & (centres < prior.high)
    density = distribution(prior, CPU).log_prob(host.to_tensor(centres[inside], CPU)).exp()
    shares = host.to_numpy(density).ravel() * np.diff(edges)[inside]
    axes.plot(x(centres[inside]), shares, color=GREY, linestyle="--", linewidth=1.2, label="prior")


def posteriors(result: BaseResult, names: Sequence[str] | None = None) -> CaptionedFigure:
    columns = selection.leading(result, names, MOST_PARAMETERS)
    both = _Posteriors(result)
    result.study.require_objects("parameters.")
    sheet = Sheet(len(columns), 3 if len(columns) in (5, 6) else 4, 2.8 if len(columns) < 3 else 2.0, left=0.22)
    for column in columns:
        assert column.prior is not None
        axes = sheet.panel()
        x = both.scale(column)
        _draw_prior(axes, result.study, column.prior, x)
        both.draw_densities(axes, x)
        label(axes, x, None)
    return sheet.captioned(
        "The density of each parameter before and after calibration."
        + (result.study.weight is not None) * " The prior is drawn without the study's own weight."
        + left_out(len(columns), len(result.outcome.summary.parameters or ()), "parameters, in the table's order")
    )


def _correlation(first: np.ndarray, second: np.ndarray) -> str:
    """Of `draws x coordinates`. A category has no order, and so none."""
    if first.shape[1] + second.shape[1] > 2 or not (np.ptp(first) and np.ptp(second)):
        return "undefined"
    return f"{np.corrcoef(first.T, second.T)[0, 1]:+z.2f}".replace("-", "\N{MINUS SIGN}")


def pairs(result: BaseResult, names: Sequence[str] | None = None) -> CaptionedFigure:
    columns = selection.leading(result, names, _MOST_PAIRED)
    both = _Posteriors(result)
    if len(columns) < 2:
        raise NothingToDraw("A pair plot needs two sampled parameters.")
    size = len(columns)
    scales = [both.scale(column) for column in columns]
    sheet = Sheet(size * size, size, 2.0 if size > 2 else 2.8, left=0.72)
    for i, y in enumerate(scales):
        axes = sheet.panel(cell=i * size + i)
        both.draw_densities(axes, y)
        label(axes, y, None)
        for j, x in enumerate(scales[:i]):
            axes = sheet.panel(cell=i * size + j)
            (left, bottom, width, height) = sheet.box(j * size + i)
            pair = f"{canvas.shorten(x.name, 20)} and\n{canvas.shorten(y.name, 20)}"
            lines = [(pair, GREY, canvas.FONT)]
            for frame, colour, _ in both.layers:
                few = frame.iloc[canvas.some(len(frame), 700)]
                canvas.dots(axes, x.jittered(few[x.name]), y.jittered(few[y.name], 1), colour, size=2.2, alpha=0.6)
                lines.append((_correlation(*(c.to_unit(frame[c.name]) for c in (columns[j], columns[i]))), colour, 13))
            for k, (text, colour, points) in enumerate(lines):
                place = (left + width / 2, bottom + height * (0.7 - 0.25 * k))
                sheet.figure.text(*place, text, color=colour, fontsize=points, ha="center", parse_math=False)
            label(axes, x, y)
    return sheet.captioned(
        "Draws of each pair of parameters, with their correlation across the diagonal."
        + selection.is_coupled(result) * " A region with only orange points is one that the failures rule out."
        + left_out(size, len(result.outcome.summary.parameters or ()), "parameters")
    )
