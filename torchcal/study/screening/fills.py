"""Values that a failed run wrote in place of an output.

A fill value is one that chance does not explain, being repeated or round, and that the other runs do not lead up to.
The second condition clears an output that saturates, and the first one that is rounded.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from torchcal.study.cautions import likely_sentinels
from torchcal.study.data import StudyData
from torchcal.study.neighbours import first_identical
from torchcal.study.screening.trend import as_ranks, levels_that_matter, predict
from torchcal.study.screening.verdict import poisson_tail
from torchcal.wording import listing, quote

_CHANCE = 1e-3
_FEWEST_OTHERS = 5
_NEIGHBOURS = 10
_MOST_FITS = 4


@dataclass(frozen=True)
class _Suspect:
    """A value of one output. `tied` and `others` index the points, and `chance` is that of so odd a value."""

    output: int
    value: float
    tied: np.ndarray
    others: np.ndarray
    chance: float


def fill_values(data: StudyData) -> Iterator[str]:
    if not data.outputs or not data.success.any():
        return
    points = np.hstack([data.run_x, data.run_t])[data.success]
    y = data.run_y[data.success]
    found = {(j, value) for j, column in enumerate(y.T) for value in likely_sentinels(column[~np.isnan(column)])}
    # Repeats of one run agree for a good reason.
    once = first_identical(np.hstack([points, y])) == np.arange(len(y))
    points = points[once]
    y = y[once]
    suspects = [suspect for j in range(y.shape[1]) for suspect in _suspects(data, points, y[:, j], j)]
    groups: dict[bytes, list[_Suspect]] = {}
    for suspect in suspects:
        groups.setdefault(suspect.tied.tobytes(), []).append(suspect)
    odd = [group for group in groups.values() if _chance(group) * y.shape[1] < _CHANCE]
    for rank, group in enumerate(sorted(odd, key=lambda group: (-len(group), _chance(group)))):
        tried = group[:: math.ceil(len(group) / 3)]
        if any(_is_fill(points, y[:, each.output], each, len(tried) * len(odd), rank < _MOST_FITS) for each in tried):
            found |= {(each.output, each.value) for each in group}

    for value in sorted({value for _, value in found}):
        outputs = sorted(j for j, own in found if own == value)
        rows = data.run_rows[(data.run_y[:, outputs] == value).any(axis=1)]
        names = listing((quote(data.outputs[j].name) for j in outputs), 3)
        yield (
            f"{data.cite_runs(rows)}: {names} {'is' if len(outputs) == 1 else 'are'} {value:.10g}, which "
            "looks like a sentinel: the other runs do not lead up to it, yet it is used as a real value. If it marks "
            "failed runs, empty those cells, or give the output a valid = [low, high] that leaves it out."
        )


def _chance(group: list[_Suspect]) -> float:
    """Outputs may be copies of each other, so only two of them count as separate evidence."""
    return math.prod(sorted(suspect.chance for suspect in group)[:2])


def _suspects(data: StudyData, points: np.ndarray, y: np.ndarray, output: int) -> Iterator[_Suspect]:
    """The commonest value and the two extremes."""
    present = ~np.isnan(y)
    values, counts = np.unique(y[present], return_counts=True)
    if len(values) <= _FEWEST_OTHERS:
        return
    for index in {0, int(counts.argmax()), len(values) - 1}:
        value = float(values[index])
        inside = 0 < index < len(values) - 1
        if counts[index] == 1 and _step(value) < 0.01 * abs(value):
            continue
        # Runs that agree in some coordinates may differ only in a parameter that has no effect.
        alike = counts[index] < 4 or (np.ptp(points[y == value], axis=0) == 0).any()
        if inside and alike and _step(value) < 0.01 * abs(value):
            continue
        rest = np.delete(values, index)
        times = np.delete(counts, index)
        tied = np.flatnonzero(y == value)
        tied = tied[~_structural(data, points, y, tied)]
        if not len(tied) or (inside and len(tied) < 2 * times.max()):
            continue
        near = np.argsort(np.abs(rest - value), kind="stable")[:_NEIGHBOURS]
        step = min(_step(own) for own in rest[near].tolist())
        if times.max() > 1:  # the values may be multiples of something other than a power of ten
            step = max(step, np.diff(np.sort(rest[near])).min())
        expected = times[near].sum() * step / (np.ptp(rest[near]) + step)
        repeated = (present.sum() if inside else 2) * poisson_tail(len(tied) - 1, expected)
        size = min(_step(value), np.ptp(rest))
        chance = min(1.0, repeated) * min(1.0, step / size * (present.sum() if inside and len(tied) == 1 else 1))
        if chance < 0.1:
            yield _Suspect(output, value, tied, np.flatnonzero(present & (y != value)), float(chance))


def _step(value: float) -> float:
    """The place of its last digit. For a number that has all but underflowed, it is the smallest that there is."""
    if not value:
        return math.inf
    return max(10.0 ** int(Decimal(f"{value:.12g}").normalize().as_tuple().exponent), math.ulp(0.0))


def _structural(data: StudyData, points: np.ndarray, y: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """The tied runs that a boundary condition explains: all agree at an end of an input, or with something at 0."""
    explained = np.zeros(len(tied), dtype=bool)
    start = 0
    for column in data.inputs + data.parameters:
        zero = math.nan if column.log or column.levels else column.to_unit([0.0])[0, 0]
        for unit in points[:, start : start + column.width].T:
            for level in [zero, unit.min(), unit.max()] if column.prior is None else [zero]:
                there = (unit == level) & ~np.isnan(y)
                if there.sum() > (level != zero) and (y[there] == y[tied[0]]).all():
                    explained |= there[tied]
        start += column.width
    return explained


def _is_fill(points: np.ndarray, y: np.ndarray, suspect: _Suspect, tests: int, fits: bool) -> bool:
    """A wide gap settles it, unless a grid's own steps could make one. If it `fits`, the trend is then asked."""
    others = y[suspect.others]
    present = ~np.isnan(y)
    if others.min() < suspect.value < others.max():
        return fits and _breaks_trend(points, y, suspect)
    distances = np.unique(np.abs(others - suspect.value))
    gap = distances[0]
    span = np.ptp(distances)
    if (chance := _gap_chance(distances, len(distances)) * tests) < 0.1:
        levels = levels_that_matter(points[present], y[present])
        if (chance < _CHANCE and gap > 3 * span) or _gap_chance(
            distances, min(len(distances), levels - 1)
        ) * tests < _CHANCE:
            return True
        if fits:
            fit = predict(points[suspect.others], (np.abs(others - suspect.value) - gap) / span, points[suspect.tied])
            nearest = np.argsort(fit.sd, kind="stable")[: max(3, len(fit.sd) // 2)]
            # At a level that the other runs lack, a coarse grid shows no trend, and one step may be as wide as the gap.
            seen = all(np.isin(own[suspect.tied], own[suspect.others]).all() for own in points.T)
            if np.mean(fit.predicted[nearest] - fit.sd[nearest]) > -0.5 * gap / span and (
                seen or gap > span / (levels - 1)
            ):
                return True
    return fits and _breaks_trend(points, y, suspect)


def _gap_chance(distances: np.ndarray, steps: int) -> float:
    """The chance of so wide a gap before an extreme, were the density to fall to it as the distance does.

    Args:
        distances: Of the other values from it, sorted.
        steps: How many of them count as independent.
    """
    near = max(min(_FEWEST_OTHERS, steps), min(30, 2 * steps // 3))
    reach = distances[near * len(distances) // max(steps, 1) - 1]
    return float((1 - (distances[0] / reach) ** 2) ** max(near - 1, 0))


def _breaks_trend(points: np.ndarray, y: np.ndarray, suspect: _Suspect) -> bool:
    """Whether the other runs predict something else at the tied ones. Everything is in ranks, from 0 to 1."""
    others = y[suspect.others]
    own = float((others < suspect.value).mean())
    fit = predict(points[suspect.others], as_ranks(others), points[suspect.tied])
    if 0 < own < 1:
        # Only a plateau explains a repeat among the other values, and the trend then passes through it.
        return fit.error > 0.2 or np.sqrt(np.mean((fit.predicted - own) ** 2)) > 0.15
    # Where an output saturates, the tied runs are predicted to be as extreme as the most extreme of the others.
    nearest = np.argsort(fit.sd, kind="stable")[: max(3, len(fit.sd) // 2)]
    extreme = np.argsort(np.abs(fit.values - own), kind="stable")[: max(3, len(fit.values) // 6)]
    shift = (fit.predicted[nearest].mean() - fit.left_out[extreme].mean()) * (1 - 2 * own)
    step = 1 / levels_that_matter(points[~np.isnan(y)], y[~np.isnan(y)])
    return bool(shift > max(0.1, step) + 2 * max(fit.error, fit.sd[nearest].mean()))
