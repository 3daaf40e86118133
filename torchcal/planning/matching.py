"""Matches the runs in a table that a planner is told to those that it asked for, allowing for rounding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchcal.study import Column, Study
from torchcal.tables import cells
from torchcal.tables.reading import as_table

Values = dict[str, float | str]

_LEEWAY = 1e-4  # of a column's range: a told value may be off by this, or by its own last digit
_DISCRETE_LEEWAY = 1e-6  # of a discrete value, which only single precision may have changed
_NO_MATCH = 1e6  # stands in for an infinite cost, which the assignment refuses


@dataclass(frozen=True)
class Told:
    """The inputs and free parameters of one run, and whether it was lost: stopped, with no verdict on its point."""

    values: Values
    lost: bool


def varied(study: Study) -> list[Column]:
    """The inputs, and the parameters that are not fixed."""
    return [c for c in (*study.inputs, *study.parameters) if not (c.prior and c.prior.kind == "fixed")]


def read_told(study: Study, table: Any) -> list[Told]:
    """One entry for each run. In long format, rows that share a `run`, or else their values, are one."""
    columns = varied(study)
    names = [column.name for column in columns]
    raw = as_table(table, "runs", names)
    if not len(raw):
        return []
    values = [raw.texts(c.name) if c.levels else raw.complete_numbers(c.name).tolist() for c in columns]
    other_headers = [name for name in raw.headers if name not in [*names, *study.recipe.outputs]]
    statuses = raw.texts("status") if "status" in other_headers else [""] * len(raw)
    rows = list(zip(*values, strict=True))
    axes = [name for entry in study.recipe.outputs.values() for name in entry.along or ()]
    is_long = any(raw.find(name) is not None for name in axes)
    run_keys: Sequence[Any] = range(len(rows))
    if is_long:
        run_keys = raw.texts("run") if "run" in other_headers else rows
    by_run = {}
    for key, row, status in zip(run_keys, rows, statuses, strict=True):
        by_run[key] = Told(dict(zip(names, row, strict=True)), lost=cells.word(status) == "lost")
    return list(by_run.values())


def _last_digit(value: float) -> float:
    """The place value of its last digit that is not zero: 0.01 for 1.25."""
    return float(10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent))


def _costs(column: Column, told: list[Any], asked: list[Any]) -> np.ndarray:
    """`told x asked` relative differences in one column. They are infinite where rounding cannot explain them."""
    if column.levels is not None:
        told_words = np.array([cells.word(value) for value in told])
        asked_words = np.array([cells.word(value) for value in asked])
        return np.where(told_words[:, None] == asked_words, 0, np.inf)
    values = np.array(told, float)[:, None]
    scale = np.abs(values) if column.log else column.high - column.low
    if column.stepped:
        leeway = _DISCRETE_LEEWAY * np.abs(values)
    else:
        last_digits = np.array([[_last_digit(float(value))] for value in told])
        leeway = np.maximum(last_digits, _LEEWAY * scale)
    differences = np.abs(values - np.array(asked, float))
    return np.where(differences <= leeway, differences / np.maximum(scale, 1e-300), np.inf)


def match(study: Study, told: Sequence[Told], asked: Sequence[Mapping[str, float | str]]) -> list[tuple[int, int]]:
    """Pairs of positions in the two: the closest assignment in which each told run is a rounding of its asked one."""
    if not told or not asked:
        return []
    cost = np.zeros((len(told), len(asked)))
    for column in varied(study):
        cost += _costs(column, [run.values[column.name] for run in told], [row[column.name] for row in asked])
    rows, columns = linear_sum_assignment(cost.clip(max=_NO_MATCH))
    return [(int(i), int(j)) for i, j in zip(rows, columns, strict=True) if np.isfinite(cost[i, j])]
