"""The inputs over which admissibility is judged, where the user chooses them (the paper's G)."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.columns import Column, encode
from torchcal.study.schema.settings import names_a_file
from torchcal.tables.reading import as_table
from torchcal.wording import nearest


def is_table(value: Any) -> bool:
    return names_a_file(value) or isinstance(value, os.PathLike) or hasattr(value, "keys") or hasattr(value, "columns")


def slice_from_table(given: Any, inputs: Sequence[Column]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The points (`S x width`), their weights, which sum to one, and notes."""
    names = [column.name for column in inputs]
    table = as_table(given, "admissibility.slice", names)
    if not inputs or not len(table):
        raise InputError("admissibility.slice: a table needs rows, and a study with inputs.\nRemove the key.")
    table.require_aligned([])
    points = encode(table, inputs)
    weights = np.ones(len(table))
    notes = list(table.notes)
    if table.find("weight") not in (None, *map(table.find, names)):
        weights = table.complete_numbers("weight")
        if weights.min() < 0 or weights.max() == 0:
            raise InputError(
                f"{table.where(int(weights.argmin()), 'weight')}: weights may not be negative, or all 0.\n"
                "Give each point a weight of at least 0."
            )
    elif near := nearest("weight", set(table.headers) - set(names), cutoff=0.8):
        notes.append(f'{table.name}: column "{near}" is ignored, so the points weigh the same. Name it "weight".')
    if ((points < -1e-9) | (points > 1 + 1e-9)).any():
        notes.append(f"{table.name} has points outside the inputs' range, where the classifier extrapolates.")
    return points, weights / weights.sum(), notes


def slice_from_field(field_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct settings of the field rows, each weighted by its share of the rows."""
    if not len(field_x):
        raise InputError('admissibility.slice = "field" needs field rows.\nAdd a [field] section, or give a count.')
    points, counts = np.unique(field_x, axis=0, return_counts=True)
    return points, counts / counts.sum()
