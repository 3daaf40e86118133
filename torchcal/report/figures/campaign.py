"""Where a campaign's runs went, and how its posterior settled."""

from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from torchcal.report.figures import selection
from torchcal.report.figures.canvas import BLUE, GREY, INK, RED, CaptionedFigure, NothingToDraw, Sheet, dots, scattered
from torchcal.report.figures.scale import Scale, label
from torchcal.results.base import BaseResult
from torchcal.results.campaign import Campaign
from torchcal.study import Column

_MOST_PARAMETERS = 5
_MOST_DRAWS = 1000
_MOST_RUNS = 3000


def _subject(result: BaseResult) -> tuple[Campaign, list[Column], str]:
    """The campaign, its most important parameters, and a sentence if others are left out."""
    if result.campaign is None or not result.campaign.runs:
        raise NothingToDraw("No campaign made this result's runs.")
    columns = [standing.column for standing in selection.standings(result)]
    some = f" Of {len(columns)} parameters, these matter most." * (len(columns) > _MOST_PARAMETERS)
    return result.campaign, columns[:_MOST_PARAMETERS], some


def waves(result: BaseResult) -> CaptionedFigure:
    campaign, columns, some = _subject(result)
    runs = [run for run in campaign.runs if run.status != "lost"]
    runs = [runs[index] for index in scattered(len(runs), _MOST_RUNS)]
    failed = np.array([run.status == "failed" for run in runs])
    wave = np.array([run.wave for run in runs])
    colours = colormaps["viridis_r"](0.12 + 0.88 * (wave - 1) / max(1, len(campaign.waves) - 1))
    draws = result.draws.iloc[scattered(len(result.draws), _MOST_DRAWS)]
    pairs = list(combinations(columns[:3], 2))
    sheet = Sheet(len(pairs) + len(columns), 3 if len(columns) > 1 else 1, 2.6)

    def values(column: Column) -> np.ndarray:
        own = [run.values[column.name] for run in runs]
        return np.array([str(value) for value in own] if column.levels else own, object if column.levels else float)

    def scatter(x: Scale, across: np.ndarray, y: Scale, up: np.ndarray) -> None:
        axes = sheet.figure.axes[-1]
        axes.scatter(across[~failed], up[~failed], 11, colours[~failed], linewidths=0, zorder=3)
        dots(axes, [], [], to_hex(colormaps["viridis_r"](0.12)), "success, first wave", 4)
        dots(axes, [], [], to_hex(colormaps["viridis_r"](1.0)), "success, last wave", 4)
        if failed.any():
            axes.plot(across[failed], up[failed], "x", color=RED, markersize=3.5, markeredgewidth=0.8, label="failure")
        label(axes, x, y)

    for first, second in pairs:
        x, y = (Scale.of(column, values(column)) for column in (first, second))
        axes = sheet.panel()
        if not first.levels and not second.levels:
            dots(axes, x(draws[first.name]), y(draws[second.name]), GREY, "posterior", 2.5, 0.25)
        scatter(x, x.jittered(values(first)), y, y.jittered(values(second), 1))
    numbers = np.array([run.number for run in runs])
    for column in columns:
        x = Scale.covering("run", numbers)
        y = Scale.of(column, values(column))
        axes = sheet.panel()
        if not column.levels:
            ends = y(np.quantile(draws[column.name], [0.05, 0.95]))
            axes.axhspan(*ends, color=GREY, alpha=0.25, linewidth=0, label="posterior")
        scatter(x, x(numbers), y, y.jittered(values(column)))
    return sheet.captioned(
        "Where the campaign's runs went. Later waves are darker, and should gather on the final posterior, which is "
        f"grey: its draws, or in the panels by run its 90% interval.{some}"
    )


def settling(result: BaseResult) -> CaptionedFigure:
    campaign, columns, some = _subject(result)
    stages = campaign.stages()
    if len(stages) < 2:
        raise NothingToDraw("The campaign had too few waves to show a posterior settling.")
    columns = [column for column in columns if not column.levels and all(column.name in s.parameters for s in stages)]
    sheet = Sheet(len(columns) + 1, 3, 2.4)
    runs = [stage.runs for stage in stages]
    x = Scale.covering("runs", runs)
    for column in columns:
        known = [stage.parameters[column.name] for stage in stages]
        row = result.outcome.summary.rows[column.name]
        low, middle, high = ([getattr(each, key) for each in known] for key in ("q05", "median", "q95"))
        y = Scale.covering(column.name, low, high, row.q05, row.q95, log=column.log)
        axes = sheet.panel()
        axes.fill_between(x(runs), y(low), y(high), color=BLUE, alpha=0.2, linewidth=0, label="90% interval")
        axes.plot(x(runs), y(middle), "o-", color=BLUE, markersize=3, linewidth=1.2, label="median")
        for end in y([row.q05, row.q95]):
            axes.axhline(end, color=INK, linewidth=0.8, linestyle="--", label="the result's 90% interval")
        label(axes, x, y)
    doubt = [stage.doubt for stage in stages]
    axes = sheet.panel()
    y = Scale.covering("doubt, in posterior sds", doubt, log=True)
    axes.plot(x(runs), y(doubt), "o-", color=INK, markersize=3, linewidth=1.2)
    label(axes, x, y if y.log else Scale.covering(y.name, doubt, 0))
    return sheet.captioned(
        "How the posterior settled. Each point is the planner's quick fit to the runs made by then, and the dashed "
        f"lines are from the exact samplers. Doubt is how far more runs could still move the posterior.{some}"
    )
