"""Which of the runs that were asked for a table answers."""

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

_LEEWAY = 1e-4  # of a column's range, beside what the told value's own digits allow


@dataclass(frozen=True)
class Told:
    """The inputs and free parameters of one run."""

    values: Values
    lost: bool


def varied(study: Study) -> list[Column]:
    return [c for c in (*study.inputs, *study.parameters) if not (c.prior and c.prior.kind == "fixed")]


def read_told(study: Study, table: Any) -> list[Told]:
    """One entry for each run. In long format, rows that share a `run`, or else their values, are one."""
    columns = varied(study)
    names = [column.name for column in columns]
    raw = as_table(table, "runs", names)
    if not len(raw):
        return []
    values = [raw.texts(c.name) if c.levels else raw.complete_numbers(c.name).tolist() for c in columns]
    own = [name for name in raw.headers if name not in [*names, *study.recipe.outputs]]
    statuses = raw.texts("status") if "status" in own else [""] * len(raw)
    rows = list(zip(*values, strict=True))
    keys: Sequence[Any] = range(len(rows))
    if any(raw.find(name) is not None for entry in study.recipe.outputs.values() for name in entry.along or ()):
        keys = raw.texts("run") if "run" in own else rows
    told = (
        Told(dict(zip(names, row, strict=True)), cells.word(s) == "lost") for row, s in zip(rows, statuses, strict=True)
    )
    return list(dict(zip(keys, told, strict=True)).values())


def _last_digit(value: float) -> float:
    return float(10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent))


def match(study: Study, told: Sequence[Told], asked: Sequence[Mapping[str, float | str]]) -> list[tuple[int, int]]:
    """Pairs of positions in the two. A told run matches the nearest asked one that it could be a rounding of."""
    if not told or not asked:
        return []
    cost = np.zeros((len(told), len(asked)))
    for column in varied(study):
        ours, theirs = ([row[column.name] for row in rows] for rows in ([run.values for run in told], asked))
        if column.levels is not None:
            words = [np.array([cells.word(value) for value in side]) for side in (ours, theirs)]
            cost += np.where(words[0][:, None] == words[1], 0, np.inf)
            continue
        values = np.array(ours, float)[:, None]
        size = np.abs(values) if column.log else column.high - column.low
        digits = np.array([[_last_digit(float(value))] for value in ours])
        gaps = np.abs(values - np.array(theirs, float))
        leeway = 1e-6 * np.abs(values) if column.stepped else np.maximum(digits, _LEEWAY * size)
        cost += np.where(gaps <= leeway, gaps / np.maximum(size, 1e-300), np.inf)
    rows, columns = linear_sum_assignment(cost.clip(max=1e6))
    return [(int(i), int(j)) for i, j in zip(rows, columns, strict=True) if np.isfinite(cost[i, j])]
