"""Columns whose values repeat, such as ids and positions, as codes into their distinct values."""

import re
from collections.abc import Sequence

import numpy as np

from torchcal.tables.raw import TEXT, RawTable, stretches

_WHOLE = re.compile(r"\+?0*(\d+)(?:[.,]0+)?")


def factorise(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's code, numbered in order of first appearance, and the index of that first appearance."""
    if not len(column):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    if same := stretches(column):
        codes, first = factorise(column[same[0]])
        return np.repeat(codes, same[1]), same[0][first]
    if column.dtype == TEXT:
        seen: dict[str, int] = {}
        codes = np.concatenate(
            [
                np.array([seen.setdefault(cell, len(seen)) for cell in column[start : start + 100_000].tolist()])
                for start in range(0, len(column), 100_000)
            ]
        )
        return codes, np.flatnonzero(np.r_[True, np.diff(np.maximum.accumulate(codes)) > 0])
    _, first, codes = np.unique(column, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes], np.sort(first)


def factorise_together(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The same for the combinations of several columns."""
    codes, first = factorise(columns[0])
    for column in columns[1:]:
        own, distinct = factorise(column)
        codes, first = factorise(codes * len(distinct) + own)
    return codes, first


def distinct_cells(table: RawTable, name: str) -> tuple[np.ndarray, RawTable]:
    """Each row's code, and the rows in which the column's values first appear."""
    codes, first = factorise(table.columns[table.index(name)])
    return codes, table.take(first)


def as_id(text: str) -> str:
    """An id as it is compared. A spreadsheet turns 007 into 7, and a column with gaps 7 into 7.0."""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text
