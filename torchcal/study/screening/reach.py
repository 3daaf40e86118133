"""Whether the posterior lies where there are no runs.

An empty region counts if it holds most of the posterior, and is too large for a design that fills its box to have
missed: n random runs miss a share v of the box with chance (1 - v)^n, and the posterior falls there with chance v.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from torchcal.study.columns import Column
from torchcal.wording import listing, quote

_CHANCE = 2e-3
_SMALLEST_END = 0.12
_SMALLEST_HOLE = 0.25
_MOST_DRAWS = 1000
_REMEDY = "The answer rests on the emulator's guess. Add runs there: `torchcal suggest --for posterior` proposes some."


def stranded(columns: Sequence[Column], runs: np.ndarray, theta: np.ndarray) -> Iterator[str]:
    """`runs` and `theta` are `n x columns` and `draws x columns`, on the unit cube."""
    theta = theta[:: -(-len(theta) // _MOST_DRAWS)]
    along = [message for j, column in enumerate(columns) if (message := _along(column, runs, theta, j))]
    yield from along
    if not along and (across := _across(runs, theta)):
        yield (
            f"Most of the posterior lies at a combination of {listing(quote(columns[j].name) for j in across)} that no "
            f"run comes near, though each was varied. {_REMEDY}"
        )


def _unlikely(share: np.ndarray, runs: int, regions: int) -> np.ndarray:
    # Beyond its peak at 1 / (runs + 1), the chance falls as the region grows.
    return np.asarray((share > 1 / (runs + 1)) & (regions * share * (1 - share) ** runs < _CHANCE))


def _along(column: Column, runs: np.ndarray, theta: np.ndarray, j: int) -> str | None:
    values = np.unique(runs[:, j])
    draws = theta[:, j]
    (n, d) = runs.shape
    span = np.ptp(values)
    if not span:
        return None
    beyond = np.maximum(values[0] - draws, draws - values[-1]).clip(0)
    share = beyond / (span + beyond)
    lost = (beyond > span / (len(values) - 1)) & (share > _SMALLEST_END) & _unlikely(share, n, 2 * d)
    low, high = column.from_unit(values[[0, -1]])
    where = f"outside the runs' range, [{low:g}, {high:g}]"
    gaps = np.diff(values) / span
    k = int(gaps.argmax())
    if lost.mean() <= 0.5 and gaps[k] > _SMALLEST_HOLE and _unlikely(gaps[k], len(values) - 1, len(values) * d):
        lost = np.abs(draws - (values[k] + values[k + 1]) / 2) < 0.4 * gaps[k] * span
        low, high = column.from_unit(values[[k, k + 1]])
        where = f"between {low:g} and {high:g}, where there is no run"
    return (
        f"{lost.mean():.0%} of the posterior of {quote(column.name)} lies {where}. {_REMEDY}"
        if lost.mean() > 0.5
        else None
    )


def _across(runs: np.ndarray, theta: np.ndarray) -> list[int]:
    """The columns of a sum or a difference that the posterior takes beyond every run."""
    n, d = runs.shape
    low = runs.min(axis=0)
    span = np.ptp(runs, axis=0).clip(1e-12)
    runs = (runs - low) / span
    theta = (theta - low) / span
    unit = np.eye(d)
    box = np.random.default_rng(0).uniform(size=(2000, d))
    directions = [unit[i] + sign * unit[j] for i, j in combinations(range(d), 2) for sign in (1, -1)]
    directions += [span / span.max()] * (d > 2)
    if n > 10 * d > 10:  # the direction in which the runs are thinnest
        directions.append(np.linalg.eigh(np.cov(runs.T))[1][:, 0])
    for direction in directions:
        heights = runs @ direction
        draws = theta @ direction
        if ((draws > heights.max()) | (draws < heights.min())).mean() <= 0.5:
            continue
        filling = np.sort(box @ direction)
        above = np.searchsorted(filling, draws) / len(box) - np.searchsorted(filling, heights.max()) / len(box)
        below = np.searchsorted(filling, heights.min()) / len(box) - np.searchsorted(filling, draws) / len(box)
        share = np.maximum(above, below).clip(0)
        if ((share > _SMALLEST_END) & _unlikely(share, n, 2 * len(directions))).mean() > 0.5:
            return np.flatnonzero(np.abs(direction) > 0.2 * np.abs(direction).max()).tolist()
    return []
