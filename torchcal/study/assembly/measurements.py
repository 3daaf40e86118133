"""The field data and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.outputs import OutputRequest
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_array, as_table
from torchcal.wording import cite_rows, count, listing, quote


@dataclass
class Measurements:
    """`values` and `noise` are `N x outputs`, native. `table` holds the same N rows, if they come from one."""

    table: RawTable | None
    values: np.ndarray
    noise: np.ndarray


def read_measurements(field: RawTable | None, requests: Sequence[OutputRequest], notes: list[str]) -> Measurements:
    """The field table's measurements, with any `observed` values in the first row."""
    read = [index for index, request in enumerate(requests) if request.observed is None]
    observed = [index for index, request in enumerate(requests) if request.observed is not None]
    if field is None:
        values = np.full((1 if observed else 0, len(requests)), np.nan)
    else:
        names = [requests[index].name for index in read]
        field.require_distinct(names)
        field.require_aligned(names)
        values = np.full((len(field), len(requests)), np.nan)
        for index in read:
            values[:, index] = _measured(field, requests[index])
        if read:
            field, values = _without_empty_rows(field, values, read, names, notes)
        if not len(field):
            raise InputError(f"{field.name} has no rows.\nAdd the measurements, or leave the table out.")
        for index in observed:
            if field.find(requests[index].name) is not None:
                notes.append(f"{field.name}: column {quote(requests[index].name)} is ignored, since `observed` is set.")
    for index in observed:
        values[0, index] = requests[index].observed

    noise = np.full_like(values, np.nan)
    for index, request in enumerate(requests):
        if isinstance(request.noise_sd, str):
            noise[:, index] = _noise_column(field, request, request.noise_sd, ~np.isnan(values[:, index]))
        elif request.noise_sd is not None:
            noise[:, index] = request.noise_sd
    return Measurements(field, values, noise)


def read_covariance(given: Any, requests: Sequence[OutputRequest]) -> np.ndarray:
    """The `outputs x outputs` covariance of one field row's errors, from a table or an array in the outputs' order."""
    key, names = "field.noise_covariance", [request.name for request in requests]
    for request in requests:
        if request.noise_sd is not None:
            raise InputError(f"outputs.{request.group}.noise_sd cannot go with {key}.\nRemove one of the two.")
    if isinstance(given, list | tuple | np.ndarray) or hasattr(given, "detach"):
        try:
            matrix = as_array(given).astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{key} is not a matrix of numbers.\nGive a row and a column per output.") from None
    else:
        if hasattr(given, "iloc") and set(given.index) == set(given.columns):
            given = given.loc[list(given.columns)]
        table = as_table(given, key, names)
        key, matrix = table.name, _matrix(table, names)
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
    field: RawTable, values: np.ndarray, read: list[int], names: list[str], notes: list[str]
) -> tuple[RawTable, np.ndarray]:
    empty = np.isnan(values[:, read])
    if empty.all():
        raise InputError(f"{field.name} has no measurement of {listing(map(quote, names))}.\nFill in the values.")
    if empty.any():
        columns = listing(quote(name) for name, gaps in zip(names, empty.T, strict=True) if gaps.any())
        notes.append(
            f"{field.name}, {cite_rows(field.rows[empty.any(axis=1)])}: "
            f"skipped {count(int(empty.sum()), 'empty cell')} of {columns}."
        )
    keep = ~empty.all(axis=1)
    return replace(field, columns=[column[keep] for column in field.columns], rows=field.rows[keep]), values[keep]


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
