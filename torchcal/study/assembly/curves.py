"""Matching a curve's measurements with the runs' positions, whether the field is long or wide."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.interpolation import interpolate, is_within
from torchcal.study.assembly.measurements import FieldMeasurements
from torchcal.study.assembly.outputs import OutputRequest, place_requests
from torchcal.study.assembly.positions import column_name, read_labels
from torchcal.study.columns import Column, encode
from torchcal.study.neighbours import first_identical
from torchcal.study.schema.entries import OutputEntry
from torchcal.tables import limits
from torchcal.wording import count, listing, quote


@dataclass
class _Series:
    """An output, its value in each run, and its measurements with their sds and their indices in the field."""

    request: OutputRequest
    simulated: np.ndarray
    index: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    error: float | None = None


def align(
    entries: dict[str, OutputEntry],
    inputs: Sequence[Column],
    simulated: tuple[list[OutputRequest], np.ndarray],
    field: tuple[list[OutputRequest], FieldMeasurements],
    warnings: list[str],
    notes: list[str],
) -> tuple[list[OutputRequest], np.ndarray, FieldMeasurements]:
    """The outputs, with one more for each measured position that the runs lack, and their runs and measurements.

    Args:
        simulated: The runs' outputs, and their `runs x outputs` values.
        field: What the field's columns hold, and their measurements. A curve in long format is one column.
    """
    (requests, run_y) = simulated
    (columns, measured) = field
    if requests == columns:
        return requests, run_y, measured
    absent = np.full(len(run_y), np.nan)
    series: list[_Series] = []
    for group, entry in entries.items():
        own = {
            r.name: _Series(r, run_y[:, j], np.empty(0, dtype=np.int64), absent[:0], absent[:0])
            for j, r in enumerate(requests)
            if r.group == group
        }
        found = [s for k, r in enumerate(columns) if r.group == group for s in _measured(r, entry, measured, k, absent)]
        if entry.is_curve and found and entry.in_field and any(s.request.place for s in found):
            series += _on_grid(entry, list(own.values()), found, measured, warnings, notes)
        else:
            series += [replace(s, simulated=own[s.request.name].simulated) for s in found]
    is_long = any(r.in_field and entries[r.group].along for r in columns)
    simulated_y = np.column_stack([np.empty((len(run_y), 0)), *(s.simulated for s in series)])
    return [s.request for s in series], simulated_y, _tabulate(series, measured, inputs, is_long, notes)


def _measured(
    request: OutputRequest, entry: OutputEntry, measured: FieldMeasurements, k: int, absent: np.ndarray
) -> list[_Series]:
    index = np.flatnonzero(~np.isnan(measured.values[:, k]))
    values = measured.values[:, k]
    noise = measured.noise[:, k]
    if not entry.along or not request.in_field or measured.table is None:
        return [_Series(request, absent, index, values[index], noise[index])]
    table = measured.table.take(index)
    codes, labels = read_labels(table, entry.along)
    for position in np.flatnonzero(codes < 0)[:1]:
        raise InputError(
            f"{table.cite(table.rows[[position]])}: {quote(request.name)} has a value, and no position.\n"
            f"Fill in {listing(map(quote, entry.along))}, or remove the row."
        )
    rows = np.split(index[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    return [
        _Series(
            replace(request, name=column_name(request.name, label), place=label), absent, own, values[own], noise[own]
        )
        for label, own in zip(labels, rows, strict=False)
    ]


def _on_grid(
    entry: OutputEntry,
    own: list[_Series],
    found: list[_Series],
    measured: FieldMeasurements,
    warnings: list[str],
    notes: list[str],
) -> list[_Series]:
    """The runs' positions with their measurements, and those in between. With no runs yet, the measured ones."""
    group = found[0].request.group
    source = measured.table
    requests, points = place_requests([s.request for s in own + found], entry)
    for each, request in zip(own + found, requests, strict=True):
        each.request = request
    if not own:
        return sorted(found, key=lambda s: s.request.position or 0)
    grid = points[: len(own)]
    values = np.column_stack([s.simulated for s in own])
    # Closer than this to one of the runs' positions, a measurement is at it.
    tolerance = 1e-6 * np.array([np.diff(np.unique(column)).min(initial=np.ptp(column)) for column in grid.T])
    exact = {point.tobytes(): j for j, point in enumerate(grid)}
    between = []
    outside = []
    cells = []
    for each, point in zip(found, points[len(own) :], strict=True):
        j = exact.get(point.tobytes())
        if j is None and (near := (np.abs(grid - point) <= tolerance).all(axis=1)).any():
            j = int(near.argmax())
        if j is not None:
            for key in ("index", "values", "noise"):
                setattr(own[j], key, np.concatenate([getattr(own[j], key), getattr(each, key)]))
        elif len(grid) > 1 and is_within(grid, point):
            each.simulated, each.error = interpolate(grid, values, point)
            between.append(each)
            cells.append(int(np.abs((grid - point) / np.maximum(np.ptp(grid, axis=0), 1e-300)).sum(axis=1).argmin()))
        elif len(each.index):
            outside.append(each)
    span = f"{own[0].request.place} to {own[-1].request.place}"
    if outside and source is not None:
        rows = source.rows[np.unique(np.concatenate([s.index for s in outside]))]
        where = f"{source.cite(rows)}: {listing(quote(s.request.name) for s in outside)}"
        if not between and not any(len(s.index) for s in own):
            raise InputError(f"{where}: no measurement is among the runs' positions, {span}.\nCheck their units.")
        warnings.append(
            f"{where} {'lies' if len(outside) == 1 else 'lie'} outside the runs' positions, {span}, so "
            f"{count(sum(len(s.index) for s in outside), 'measurement')} went unused. Extend the runs to use them."
        )
    if between:
        _count_errors(group, between, np.array(cells), warnings, notes)
    kept = own + between
    for each, request in zip(kept, place_requests([s.request for s in kept], entry)[0], strict=True):
        each.request = request
    return sorted(kept, key=lambda s: s.request.position or 0)


def _count_errors(group: str, between: list[_Series], cells: np.ndarray, warnings: list[str], notes: list[str]) -> None:
    """Add the interpolation's error to the noise. Measurements near one position share it, so it is not averaged."""
    sharing = np.bincount(cells, [len(s.index) for s in between])[cells]
    worst = max(between, key=lambda s: s.error or 0)
    known = not np.isnan(np.concatenate([s.noise for s in between])).all()
    coarse = [s.request.name for s in between if ((s.error or 0) > s.noise).any()]
    for each, number in zip(between, sharing, strict=True):
        each.noise = np.hypot(each.noise, (each.error or 0) * np.sqrt(number))
    notes.append(
        f"outputs.{group}: the runs are interpolated to {count(len(between), 'measured position')}. The error of that, "
        f"up to about {worst.error:.2g} at {quote(worst.request.name)}, is "
        + ("added to the noise." if known else "part of the estimated noise.")
    )
    if coarse:
        warnings.append(
            f"At {listing(map(quote, coarse))} the error of interpolating the runs exceeds the noise, which widens the "
            "answer. Write the runs' output at more positions."
        )


def _tabulate(
    series: list[_Series], measured: FieldMeasurements, inputs: Sequence[Column], is_long: bool, notes: list[str]
) -> FieldMeasurements:
    """A long field gets a row for each setting of the inputs, and more for repeats at one position."""
    source = measured.table
    if is_long and source is not None:
        setting = np.unique(first_identical(encode(source, inputs)), return_inverse=True)[1]
        for each in series:
            if each.request.place is None and each.request.position is None and len(each.index):
                _once(each, setting, notes)
        repeats = [_repeat_number(setting[s.index]) for s in series]
        depth = 1 + max((int(own.max(initial=0)) for own in repeats), default=0)
        keys = [setting[s.index] * depth + own for s, own in zip(series, repeats, strict=True)]
    else:
        keys = [s.index for s in series]
    every, origin = (np.concatenate([np.empty(0, dtype=np.int64), *part]) for part in (keys, [s.index for s in series]))
    distinct, first = np.unique(every, return_index=True)
    limits.check_shape("The field, with a column for each position,", len(distinct), len(series))
    values, noise = np.full((2, len(distinct), len(series)), np.nan)
    rows = np.zeros(values.shape, dtype=np.int64)
    typical: dict[str, float] = {}
    for group in {s.request.group for s in series}:
        sds = np.concatenate([s.noise for s in series if s.request.group == group])
        typical[group] = float(np.median(sds)) if len(sds) else np.nan
    for j, (each, key) in enumerate(zip(series, keys, strict=True)):
        at = np.searchsorted(distinct, key)
        # Where nothing was measured the sd is a typical one, so that an output's noise is known in all rows or in none.
        noise[:, j] = np.median(each.noise) if len(at) else typical[each.request.group]
        values[at, j] = each.values
        noise[at, j] = each.noise
        rows[at, j] = each.index + 1 if source is None else source.rows[each.index]
    return FieldMeasurements(source and source.take(origin[first]), values, noise, rows)


def _repeat_number(setting: np.ndarray) -> np.ndarray:
    """0 for the first of each setting, 1 for the second, and so on."""
    order = np.argsort(setting, kind="stable")
    number = np.empty(len(setting), dtype=np.int64)
    number[order] = np.arange(len(setting)) - np.searchsorted(setting[order], setting[order])
    return number


def _once(each: _Series, setting: np.ndarray, notes: list[str]) -> None:
    """A single value that is copied down the rows of a curve is one measurement."""
    first = first_identical(np.column_stack([setting[each.index], each.values])) == np.arange(len(each.index))
    if len(first) > 2 * first.sum():
        each.index = each.index[first]
        each.values = each.values[first]
        each.noise = each.noise[first]
        notes.append(f"{quote(each.request.name)} is repeated down the field's rows, and each value counts once.")
