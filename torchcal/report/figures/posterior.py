"""The parameters: each one's prior and posteriors, and their pairs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from torchcal import host
from torchcal.priors.distributions import distribution
from torchcal.priors.general import CPU
from torchcal.report.figures import canvas, selection
from torchcal.report.figures.canvas import BLUE, GREY, IGNORING, ORANGE, WITH, NothingToDraw, Plate, Sheet
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import left_out
from torchcal.results.findings import Findings
from torchcal.study import Column, Prior

MOST_PARAMETERS, _MOST_PAIRED, _BINS = 8, 4, 160


class _Posteriors:
    """The one or two posteriors of a result, the coupled one last."""

    def __init__(self, result: Findings) -> None:
        self.layers = [(result.draws, BLUE, "posterior")]
        if selection.is_coupled(result):
            self.layers = [(result.ignoring_failures, ORANGE, IGNORING), (result.draws, BLUE, WITH)]

    def scale(self, column: Column) -> Scale:
        """The prior's bounds, unless the draws fill little of them."""
        draws = np.concatenate([frame[column.name] for frame, _, _ in self.layers])
        unit, prior = column.to_unit(draws), column.prior
        assert prior is not None
        reach = column.from_unit(np.array([unit.min(), unit.max()]) + np.ptp(unit) * np.array([-0.4, 0.4]))
        return Scale.covering(column.name, reach.clip(prior.low, prior.high), draws, log=column.log, unit=column.unit)

    def draw_densities(self, axes: Axes, x: Scale) -> None:
        """Kernel estimates, reflected at the ends so that a posterior piled against a bound looks it."""
        edges = x.grid(_BINS + 1)
        for frame, colour, name in self.layers:
            values = np.log(frame[x.name]) if x.log else x(frame[x.name])
            ends = np.log([x.low, x.high]) if x.log else x([x.low, x.high])
            place = ((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)
            shares = np.histogram(place, _BINS, (0, 1))[0] / len(place)
            height = gaussian_filter1d(shares, max(0.5, _BINS * np.std(place) * len(place) ** -0.2), mode="reflect")
            centres = x(edges[:-1] + np.diff(edges) / 2)
            axes.fill_between(centres, height, color=colour, alpha=0.15, linewidth=0)
            axes.plot(centres, height, color=colour, linewidth=1.6, label=name)


def _draw_prior(axes: Axes, prior: Prior, x: Scale) -> None:
    """As the probability of each bin, like the posteriors."""
    edges = x.grid(_BINS + 1)
    centres = edges[:-1] + np.diff(edges) / 2
    inside = (centres > prior.low) & (centres < prior.high)
    density = distribution(prior, CPU).log_prob(host.to_tensor(centres[inside], CPU)).exp()
    shares = host.to_numpy(density).ravel() * np.diff(edges)[inside]
    axes.plot(x(centres[inside]), shares, color=GREY, linestyle="--", linewidth=1.2, label="prior")


def posteriors(result: Findings, names: Sequence[str] | None = None) -> Plate:
    columns, both = selection.leading(result, names, MOST_PARAMETERS), _Posteriors(result)
    result.study.require_objects("parameters.")
    sheet = Sheet(len(columns), 3 if len(columns) in (5, 6) else 4, 2.8 if len(columns) < 3 else 2.0, left=0.22)
    for column in columns:
        assert column.prior is not None
        axes, x = sheet.panel(), both.scale(column)
        _draw_prior(axes, column.prior, x)
        both.draw_densities(axes, x)
        label(axes, x, None)
    return sheet.plate(
        "The density of each parameter before and after calibration."
        + (result.study.weight is not None) * " The prior is drawn without the study's own weight."
        + left_out(len(columns), len(result.outcome.summary.parameters or ()), "parameters, in the table's order")
    )


def _correlation(first: np.ndarray, second: np.ndarray) -> str:
    if not (np.ptp(first) and np.ptp(second)):
        return "undefined"
    return f"{np.corrcoef(first, second)[0, 1]:+z.2f}".replace("-", "\N{MINUS SIGN}")


def pairs(result: Findings, names: Sequence[str] | None = None) -> Plate:
    columns, both = selection.leading(result, names, _MOST_PAIRED), _Posteriors(result)
    if len(columns) < 2:
        raise NothingToDraw("A pair plot needs two sampled parameters.")
    size, scales = len(columns), [both.scale(column) for column in columns]
    sheet = Sheet(size * size, size, 2.0 if size > 2 else 2.8, left=0.72)
    for i, y in enumerate(scales):
        axes = sheet.panel(cell=i * size + i)
        both.draw_densities(axes, y)
        label(axes, y, None)
        for j, x in enumerate(scales[:i]):
            axes, (left, bottom, width, height) = sheet.panel(cell=i * size + j), sheet.box(j * size + i)
            pair = f"{canvas.shorten(x.name, 20)} and\n{canvas.shorten(y.name, 20)}"
            lines = [(pair, GREY, canvas.FONT)]
            for frame, colour, _ in both.layers:
                few = frame.iloc[canvas.some(len(frame), 700)]
                canvas.dots(axes, x(few[x.name]), y(few[y.name]), colour, size=2.2, alpha=0.6)
                lines.append(
                    (_correlation(*(c.to_unit(frame[c.name])[:, 0] for c in (columns[j], columns[i]))), colour, 13)
                )
            for k, (text, colour, points) in enumerate(lines):
                place = (left + width / 2, bottom + height * (0.7 - 0.25 * k))
                sheet.figure.text(*place, text, color=colour, fontsize=points, ha="center", parse_math=False)
            label(axes, x, y)
    return sheet.plate(
        "Draws of each pair of parameters, with their correlation across the diagonal."
        + selection.is_coupled(result) * " A region with only orange points is one that the failures rule out."
        + left_out(size, len(result.outcome.summary.parameters or ()), "parameters")
    )
