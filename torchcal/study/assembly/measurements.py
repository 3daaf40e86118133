"""The field data and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.outputs import OutputRequest, free_matches
from torchcal.study.recipe import StudyRecipe
from torchcal.tables import cells
from torchcal.tables.names import is_label
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_array, as_table
from torchcal.wording import cite_rows, count, listing, quote

_COVARIANCE = "field.noise_covariance"


@dataclass
class FieldMeasurements:
    """`values` and `noise` are `N x outputs`, native. `table` holds the same N rows, if they come from one.

    `cells` has each value's own row in that table, where the rows were rearranged.
    """

    table: RawTable | None
    values: np.ndarray
    noise: np.ndarray
    cells: np.ndarray | None = None

    def of_outputs(self, kept: np.ndarray) -> "FieldMeasurements":
        """Those of some outputs, without the rows that then hold none."""
        rows = ~np.isnan(self.values[:, kept]).all(axis=1)
        rows |= not rows.any()  # they are then the settings at which target ranges hold
        parts = (part[rows][:, kept] for part in (self.values, self.noise, self.cells) if part is not None)
        return FieldMeasurements(self.table and self.table.take(rows), *parts)


def read_measurements(
    field: RawTable | None, requests: Sequence[OutputRequest], warnings: list[str]
) -> FieldMeasurements:
    """The field table's measurements, with any `observed` values in the first row."""
    read = [index for index, request in enumerate(requests) if request.in_field]
    observed = [index for index, request in enumerate(requests) if request.observed is not None]
    if field is None:
        values = np.full((int(len(read) < len(requests)), len(requests)), np.nan)
    else:
        names = [requests[index].name for index in read]
        field.require_distinct(names)
        field.require_aligned(names)
        values = np.full((len(field), len(requests)), np.nan)
        for index in read:
            values[:, index] = _measured(field, requests[index])
        if read:
            field, values = _without_empty_rows(field, values, read, names, warnings)
        if not len(field):
            raise InputError(f"{field.name} has no rows.\nAdd the measurements, or leave the table out.")
        for request in requests:
            if not request.in_field and field.find(request.name) is not None:
                key = "observed" if request.within is None else "within"
                warnings.append(f"{field.name}: column {quote(request.name)} is ignored, since `{key}` is set.")
    for index in observed:
        values[0, index] = requests[index].observed

    noise = np.full_like(values, np.nan)
    for index, request in enumerate(requests):
        if isinstance(request.noise_sd, str):
            noise[:, index] = _noise_column(field, request, request.noise_sd, ~np.isnan(values[:, index]))
        elif request.relative_noise is not None:
            noise[:, index] = _relative_noise(field, request, request.relative_noise, values[:, index])
        elif request.noise_sd is not None:
            noise[:, index] = request.noise_sd
    return FieldMeasurements(field, values, noise)


def unmatched_columns(recipe: StudyRecipe, requests: Sequence[OutputRequest], design: list[str]) -> list[str]:
    """Warnings on the field's columns that a pattern matches, and that no run has."""
    if (field := recipe.field) is None:
        return []
    names = [*design, *(r.name for r in requests), *(r.noise_sd for r in requests if isinstance(r.noise_sd, str))]
    used = {index for name in names if (index := field.find(name)) is not None}
    return [
        f"{field.name}: {listing(quote(name) for name, _ in matches)} match outputs.{pattern} and no column of the "
        f"runs, so {count(len(matches), 'column')} of measurements went unused. Add them to the runs, or remove them."
        for pattern, entry in recipe.outputs.items()
        if "*" in pattern and (matches := free_matches(pattern, entry, field, used))
    ]


def unused_columns(recipe: StudyRecipe, runs: RawTable, used: list[str]) -> list[str]:
    """A note on the columns that vary in the runs, are in the field too, and have no role."""
    if (field := recipe.field) is None:
        return []
    taken = {runs.find(name) for name in used}
    shared = [
        header
        for index, header in enumerate(runs.headers)
        if index not in taken and header in field.headers and not is_label(header) and len(runs)
        if cells.is_number(str(runs.columns[index][0])) and len(set(runs.columns[index][:10_000].tolist())) > 1
    ]
    if not shared:
        return []
    return [
        f"Both {runs.name} and {field.name} have {listing(map(quote, shared))}, which the study does not use. "
        "List a condition of the measurements under [inputs], and a result under [outputs]."
    ]


def covariance_source(given: Any, expected: list[str]) -> RawTable | np.ndarray | None:
    if isinstance(given, list | tuple | np.ndarray) or hasattr(given, "detach"):
        try:
            return as_array(given).astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(
                f"{_COVARIANCE} is not a matrix of numbers.\nGive a row and a column per output."
            ) from None
    if hasattr(given, "iloc") and set(given.index) == set(given.columns):
        given = given.loc[list(given.columns)]
    return None if given is None else as_table(given, _COVARIANCE, expected).copy()


def read_covariance(given: RawTable | np.ndarray, requests: Sequence[OutputRequest]) -> np.ndarray:
    """The `outputs x outputs` covariance of one field row's errors, from a table or an array in the outputs' order."""
    names = [request.name for request in requests]
    for request in requests:
        keys = {
            "noise_sd": request.noise_sd is not None or request.relative_noise is not None,
            "noise": request.noise != "normal",
            "within": request.within is not None,
        }
        for own in (own for own, given in keys.items() if given):
            raise InputError(f"outputs.{request.group}.{own} cannot go with {_COVARIANCE}.\nRemove one of the two.")
    key, matrix = (given.name, _matrix(given, names)) if isinstance(given, RawTable) else (_COVARIANCE, given)
    if not names or matrix.shape != (len(names), len(names)):
        raise InputError(f"{key} has the shape {matrix.shape} for {count(len(names), 'output')}.\nMake it square.")
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        raise InputError(f"{key} is not a covariance.\nEvery entry must be finite, and every variance above 0.")
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / sd / sd[:, None]
    for i, j in np.argwhere(np.abs(correlation - correlation.T) > 1e-6)[:1]:
        raise InputError(
            f"{key} is not symmetric: {quote(names[i])} with {quote(names[j])} is {matrix[i, j]:g} one way and "
            f"{matrix[j, i]:g} the other.\nPut the rows in the order of the columns."
        )
    if np.linalg.eigvalsh(correlation)[0] <= 1e-12:
        raise InputError(f"{key} is not positive definite.\nWrite it with more digits, or add to its diagonal.")
    return (matrix + matrix.T) / 2


def _matrix(table: RawTable, names: list[str]) -> np.ndarray:
    """Rows are found by the labels in the first column if it has them, and else follow the order of the columns."""
    table.require_distinct(names)
    indices = np.array([table.index(name) for name in names], dtype=int)
    values = np.array([table.complete_numbers(name) for name in names]).reshape(len(names), len(table)).T
    labels = replace(table, headers=[str(label).strip() for label in table.columns[0]])
    if 0 not in indices and all(labels.find(name) is not None for name in names):
        return values[[labels.index(name) for name in names]]
    if len(table) == len(table.headers):
        return values[indices]
    return values[indices.argsort().argsort()] if len(table) == len(names) else values


def _measured(field: RawTable, request: OutputRequest) -> np.ndarray:
    values = field.numbers(request.name, advice="Write a plain number without a unit, or leave the cell empty.")
    low, high = request.valid or (-np.inf, np.inf)
    for position in np.flatnonzero((values < low) | (values > high))[:1]:
        raise InputError(
            f"{field.where(position, request.name)}: the measurement {values[position]:g} is outside "
            f"valid = [{low:g}, {high:g}].\nEmpty the cell if nothing was measured, or widen the range."
        )
    return values


def _without_empty_rows(
    field: RawTable, values: np.ndarray, read: list[int], names: list[str], warnings: list[str]
) -> tuple[RawTable, np.ndarray]:
    empty = np.isnan(values[:, read])
    if empty.all():
        raise InputError(f"{field.name} has no measurement of {listing(map(quote, names))}.\nFill in the values.")
    if empty.any():
        columns = listing(quote(name) for name, gaps in zip(names, empty.T, strict=True) if gaps.any())
        warnings.append(
            f"{field.name}, {cite_rows(field.rows[empty.any(axis=1)])}: "
            f"skipped {count(int(empty.sum()), 'empty cell')} of {columns}."
        )
    keep = ~empty.all(axis=1)
    return field.take(keep), values[keep]


def _relative_noise(field: RawTable | None, request: OutputRequest, share: float, values: np.ndarray) -> np.ndarray:
    for position in np.flatnonzero(values == 0)[:1]:
        where = f"outputs.{request.group}.observed"
        where = field.where(position, request.name) if field and request.observed is None else where
        raise InputError(
            f"{where}: the measurement is 0, and so is {share:.0%} of it.\n"
            "Give noise_sd as a number, or as a column of the field with an sd for each measurement."
        )
    sd = share * np.abs(values)
    return sd if np.isnan(sd).all() else np.nan_to_num(sd, nan=np.nanmedian(sd))


def _noise_column(field: RawTable | None, request: OutputRequest, column: str, measured: np.ndarray) -> np.ndarray:
    if field is None:
        raise InputError(
            f"outputs.{request.group}.noise_sd names the column {quote(column)}, and there is no field table.\n"
            "Give a number, or add a [field] section."
        )
    field.require_distinct([column] if request.observed is not None else [request.name, column])
    sd = field.numbers(column)
    known = sd > 0
    for position in np.flatnonzero(measured & ~known)[:1]:
        raise InputError(
            f"{field.where(position, column)}: the noise sd of {quote(request.name)} is missing or not above 0.\n"
            "Give every measurement a positive sd."
        )
    # Rows without a measurement get a typical sd, so that an output's noise is known in all rows or in none.
    return np.where(known, sd, np.median(sd[known]) if known.any() else np.nan)
