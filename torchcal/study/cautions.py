"""Warnings about a study that can be fitted, but may not be what the user meant."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchcal.study.columns import Column, coordinates
from torchcal.study.data import StudyData
from torchcal.study.neighbours import shared_points
from torchcal.study.priors import mass_within
from torchcal.tables.raw import RawTable
from torchcal.wording import count, listing, quote

_NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|-[78]{4,}|-32768|-32767|65535|-?214748364[78]")
_HUGE = 1e20
_MOST_PER_KIND = 5
_REPEATED_ON_PURPOSE = 3

UNFINISHED_SEARCH = (
    "The campaign's search ended with a bad fit that only one of its starts led to. A better one may lie where no run "
    "has been, and the emulator knows nothing of it. Go on with a larger campaign.max_runs."
)
"""The warning that a planner adds to the study of such runs. It fails the check `emulator`."""


def about_data(data: StudyData, field: RawTable | None) -> list[str]:
    warnings = []
    for kind in (_outcomes(data), _sentinels(data, field), _priors(data), _measurements(data), _repeats(data)):
        found = list(kind)
        warnings += found[:_MOST_PER_KIND]
        if len(found) > _MOST_PER_KIND:
            warnings[-1] += f" There are {len(found) - _MOST_PER_KIND:,} more warnings of this kind."
    return warnings


def about_repeats(data: StudyData) -> list[str]:
    """A note, if so many points have runs that differ that they must have been repeated on purpose."""
    points = sum(1 for _ in disagreements(data))
    if points < _REPEATED_ON_PURPOSE:
        return []
    return [
        f"{data.runs_name}: {points:,} points have several runs with different outputs, which the emulator takes for "
        "the simulator's own noise. If a column tells these runs apart, add it to the study."
    ]


def simulated_range(data: StudyData, index: int) -> tuple[float, float]:
    """That of the levels' positions, for a category."""
    column = data.parameters[index]
    own = data.run_t[:, coordinates(data.parameters)[index]]
    if column.levels is not None:
        return 0.0, column.width - 1.0
    low, high = column.from_unit([own.min(), own.max()])
    if column.stepped:  # rounding must not leave an end's value out
        margin = 1e-9 * (high - low)
        low -= margin
        high += margin
    return float(low), float(high)


def prior_coverage(column: Column, low: float, high: float) -> float | None:
    """The share of a parameter's prior within the runs' range. None if it is fixed, or the share is unknown."""
    return None if column.prior is None or column.prior.kind == "fixed" else mass_within(column.prior, low, high)


def disagreements(data: StudyData) -> Iterator[tuple[np.ndarray, str, float]]:
    """For each point whose successful runs differ: their rows, the output that differs most, and by how many sds."""
    if not data.outputs:
        return
    scales = np.array([output.scale for output in data.outputs])
    good = np.flatnonzero(data.success)
    for group in shared_points(np.hstack([data.run_x, data.run_t])[good]):
        values = data.run_y[good[group]]
        spread = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) / scales
        if spread.max() > 1e-4:
            yield data.run_rows[good[group]], data.outputs[spread.argmax()].name, float(spread.max())


def _outcomes(data: StudyData) -> Iterator[str]:
    failed = int((~data.success).sum())
    succeeded = int(data.success.sum())
    if 0 < failed < 3 and succeeded:
        yield f"Only {count(failed, 'run')} failed, which says little about where the simulator fails."
    if 0 < succeeded < 3 and failed:
        yield f"Only {count(succeeded, 'run')} succeeded, which says little about where the simulator works."
    if empty := int((data.success & np.isnan(data.run_y).all(axis=1)).sum()) * bool(data.outputs):
        yield f"{count(empty, 'run')} with no output at all count as successful. Lower runs.max_missing if they failed."


def _sentinels(data: StudyData, field: RawTable | None) -> Iterator[str]:
    if field is None:
        return
    for j, (output, column) in enumerate(zip(data.outputs, data.field_y.T, strict=True)):
        for value in likely_sentinels(column[~np.isnan(column)], zeros=True):
            rows = [data.field_row(int(i), j) for i in np.flatnonzero(column == value)]
            yield (
                f"{field.cite(rows)}: {quote(output.name)} is {value:.10g}, which "
                "looks like a sentinel and is used as a real value. If it marks no measurement, empty those cells."
            )


def likely_sentinels(values: np.ndarray, zeros: bool = False) -> Iterator[float]:
    """Extremes that stand apart, and are a row of nines, huge, or with `zeros` a repeated 0 or -1."""
    distinct = np.unique(values)
    if len(distinct) < 3:
        return
    for value, rest in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        gap = np.abs(rest - value).min()
        span = np.ptp(rest)
        marker = _NINES.fullmatch(f"{value:.10g}") and gap > 0.2 * span
        huge = abs(value) >= _HUGE and gap > 1e3 * span
        repeated = zeros and value in (0, -1) and (values == value).sum() > 1 and gap > span and len(rest) > 5
        # An output that spans many decades has such gaps of its own, and may underflow to zero.
        logs = np.log(rest[rest > 0]) if rest[0] >= 0 and value > 0 else rest[:0]
        decades = len(logs) > 1 and np.log(value) - logs[-1] < logs[-1] - logs[0]
        if marker or repeated or (not decades and (huge or (gap > 1e3 * span and len(rest) > 5))):
            yield float(value)


class Uncovered(NamedTuple):
    """A prior that lies largely outside the runs, and whether a few runs drawn from it could not have left it so."""

    parameter: int
    beyond_chance: bool
    message: str


def _priors(data: StudyData) -> Iterator[str]:
    return (prior.message for prior in uncovered_priors(data) if not prior.beyond_chance)


def uncovered_priors(data: StudyData) -> Iterator[Uncovered]:
    for index, column in enumerate(data.parameters):
        low, high = simulated_range(data, index)
        coverage = prior_coverage(column, low, high)
        fixed = column.prior.value if column.prior else np.nan
        if (coverage is not None and coverage < 0.6) or abs(fixed - (low + high) / 2) > 0.55 * (high - low):
            n = len(np.unique(data.run_t[:, coordinates(data.parameters)[index].start]))
            share = coverage or 0.0
            chance = n * share ** (n - 1) - (n - 1) * share**n  # of so small a range among n uniform values
            yield Uncovered(
                index,
                chance * len(data.parameters) < 1e-3,
                f"The prior of {quote(column.name)}, {column.prior}, lies largely outside the runs' range, "
                f"[{low:g}, {high:g}], where the models extrapolate. Check the units, or add runs there.",
            )


def _measurements(data: StudyData) -> Iterator[str]:
    unmeasured = np.isnan(data.field_y).all(axis=0) & np.array([o.within is None for o in data.outputs], dtype=bool)
    # A curve is seldom measured at every position of the runs.
    curves = {
        o.group for o, absent in zip(data.outputs, unmeasured, strict=True) if o.position is not None and not absent
    }
    unmeasured &= np.array([output.group not in curves for output in data.outputs], dtype=bool)
    if unmeasured.any() and not unmeasured.all():
        names = listing(quote(output.name) for output, absent in zip(data.outputs, unmeasured, strict=True) if absent)
        yield f"There is no measurement of {names}, so the calibration learns nothing there."
    # A curve shares its unknown noise, so where the runs hardly differ it is judged by where they do.
    sizes: dict[str, float] = {output.group: 0.0 for output in data.outputs}
    for output, simulated in zip(data.outputs, data.run_y.T, strict=True):
        if output.position is not None and not np.isnan(simulated).all():
            sizes[output.group] = max(sizes[output.group], (np.nanmax(simulated) - np.nanmin(simulated)) / 6)
    for index, output in enumerate(data.outputs):
        simulated = data.run_y[:, index]
        measured = data.field_y[:, index]
        if np.isnan(simulated).all():
            continue
        low = np.nanmin(simulated)
        high = np.nanmax(simulated)
        if output.within and max(output.within[0] - high, low - output.within[1]) > 0.5 * (high - low):
            yield (
                f"The target range of {quote(output.name)}, [{output.within[0]:g}, {output.within[1]:g}], is far "
                f"outside everything simulated, [{low:g}, {high:g}]. Check the units, or widen the design."
            )
        slack = 0.5 * (high - low) + 3 * np.nan_to_num(data.field_noise[:, index], nan=sizes[output.group])
        far = (measured < low - slack) | (measured > high + slack)
        if far.any() and output.noise == "normal":  # the check `fit` tells whether another likelihood explains them
            yield (
                f"{quote(output.name)} has {count(int(far.sum()), 'measurement')} far outside everything simulated: "
                f"{measured[far][0]:g}, against [{low:g}, {high:g}]. Check the units, or widen the design."
            )


def _repeats(data: StudyData) -> Iterator[str]:
    found = list(islice(disagreements(data), _REPEATED_ON_PURPOSE))
    for rows, name, _ in found if len(found) < _REPEATED_ON_PURPOSE else ():
        yield (
            f"{data.cite_runs(rows)}: the same point, or nearly, with different values of {quote(name)}. "
            "The emulator takes the difference for noise. If a column tells these runs apart, add it to the study."
        )
