"""Runs far outside the rest, which would squeeze the others into a corner of the unit cube."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchcal.tables.raw import RawTable

_MOST_FAR = 0.2
_FEWEST_VALUES = 7
# Among n values spread evenly at random, the last gap exceeds three times the others' range with chance 4^(2 - n).
_GAP_WITHOUT_BOUNDS = 3.0
_SLIP = 20.0


@dataclass(frozen=True)
class Extent:
    """The range of an input or parameter that a study is about, as far as it is known before the runs are read."""

    name: str
    bounds: tuple[float, float] | None = None
    log: bool = False
    held: tuple[float, ...] = ()

    @classmethod
    def of_input(cls, name: str, bounds: tuple[float, float] | None, field: RawTable | None) -> Self:
        measured = field.complete_numbers(name) if field and field.find(name) is not None else np.empty(0)
        held = (*np.sort(measured)[:1], *np.sort(measured)[-1:], *filter(math.isfinite, bounds or ()))
        return cls(name, bounds if bounds and math.isfinite(bounds[1] - bounds[0]) else None, held=held)

    def far(self, values: np.ndarray) -> np.ndarray:
        if not self.log:
            return far_values(values, self.bounds, self.held)
        if min((values.min(initial=1), *(self.bounds or ()))) <= 0:  # refused later, with the reason
            return np.zeros(len(values), dtype=bool)
        return far_values(np.log(values), self.bounds and (math.log(self.bounds[0]), math.log(self.bounds[1])))


def far_values(
    values: np.ndarray, bounds: tuple[float, float] | None = None, held: tuple[float, ...] = (), few: bool = False
) -> np.ndarray:
    """Which values stand apart: a fifth of them at most, beyond a gap that is wide beside the range of the rest.

    Args:
        bounds: The range that the study is about. It joins the rest, and a gap as wide as both is then enough.
        held: Further values that join the rest.
        few: Whether only a few may stand apart, however far.
    """
    distinct = np.unique(values)
    none = np.zeros(len(values), dtype=bool)
    trimmed = max(1, int(_MOST_FAR * len(distinct)))
    middle = distinct[trimmed:-trimmed] if len(distinct) >= _FEWEST_VALUES else distinct[:0]
    if bounds is None and not len(middle):
        return none
    core = [*middle[:1], *middle[-1:], *(bounds or ()), *held]
    low = min(core)
    high = max(core)
    factor = 1.0 if bounds else _GAP_WITHOUT_BOUNDS
    while True:
        reach = factor * (high - low)
        near = distinct[(distinct >= low - reach) & (distinct <= high + reach)]
        if bounds is None:
            near = np.concatenate([near, _logarithmic(distinct, low, high), -_logarithmic(-distinct, -high, -low)])
        if not len(near) or (near.min() >= low and near.max() <= high):
            break
        low = min(low, near.min())
        high = max(high, near.max())
    far = (values < low) | (values > high)
    # Runs that close in on a point leave many of the first ones behind, on every side. A slip of the unit has one side.
    if bounds is None and len(np.unique(values[far])) > max(2, 0.02 * len(distinct)):
        gap = max(values[far].min() - high, low - values[far].max())
        if few or gap < _SLIP * (high - low):
            return none
    return far if far.sum() <= max(1, _MOST_FAR * len(values)) and len(near) > 1 else none


def _logarithmic(distinct: np.ndarray, low: float, high: float) -> np.ndarray:
    """The values that are near on the log scale, if those from `low` to `high` are spread more evenly on it."""
    rest = np.sort(distinct[(distinct >= low) & (distinct <= high) & (distinct > 0)])
    if low < 0 or len(rest) < 3:
        return rest[:0]
    lean = [abs((scale.mean() - scale[0]) / np.ptp(scale) - 0.5) for scale in (rest, np.log(rest)) if np.ptp(scale)]
    if len(lean) < 2 or lean[0] <= lean[1]:
        return rest[:0]
    return distinct[(distinct > high) & (distinct / rest[-1] <= rest[-1] / rest[0])]
