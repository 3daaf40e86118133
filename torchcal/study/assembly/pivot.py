"""A curve in long format, one row for each run and position, as one column for each position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.positions import column_name, places_of
from torchcal.tables import limits
from torchcal.tables.raw import RawTable
from torchcal.wording import count, listing, quote


class LongCells(NamedTuple):
    """One table's values of a curve: for each, its run, its code into `labels`, and its row in `sources`."""

    run: np.ndarray
    position: np.ndarray
    value: np.ndarray
    row: np.ndarray
    labels: list[str]


def pivot(
    name: str,
    along: Sequence[str],
    parts: Sequence[LongCells],
    passed: np.ndarray,
    sources: RawTable,
    warnings: list[str],
    whole: bool,
) -> dict[str, np.ndarray]:
    """The columns, in the order of their positions. `passed` has an entry for each run.

    If these are the `whole` of a study's runs, a position that just one of them has is no part of the curve.
    """
    labels = list(dict.fromkeys(label for part in parts for label in part.labels))
    places = places_of(labels, name, along)
    labels = [label for _, label in sorted(zip(places, labels, strict=True))]
    codes = {label: code for code, label in enumerate(labels)}
    position = np.concatenate([np.array([codes[own] for own in p.labels], dtype=np.int64)[p.position] for p in parts])
    run, value, row = (np.concatenate([getattr(part, key) for part in parts]) for key in ("run", "value", "row"))

    # A run that is known to have failed may end on a position of its own.
    held = np.bincount(position[passed[run]], minlength=len(labels))
    reached = len(np.unique(run[passed[run]]))
    later = np.maximum.accumulate(held[::-1])[::-1]
    common = (held > (whole and reached > 3)) & (2 * held > later)
    strays = passed[run] & ~common[position]
    if strays.sum() > 0.25 * passed[run].sum():
        raise InputError(
            f"{sources.cite(row[strays][:1])}: the runs do not share their values of {listing(map(quote, along))}: "
            f"{count(reached, 'run')} have {count(int((held > 0).sum()), 'position')} between them.\n"
            "Write every run's output at the same positions, interpolating if the simulator chooses its own steps."
        )
    if strays.any():
        warnings.append(
            f"{sources.cite(row[strays])}: few other runs have these positions, so "
            f"{count(int(strays.sum()), 'value')} of {quote(name)} went unused."
        )
    limits.check_shape(f"{sources.name}, with a column for each position,", len(passed), int(common.sum()))
    kept = common[position]
    cell = (np.cumsum(common) - 1)[position[kept]] * len(passed) + run[kept]
    value = value[kept]
    row = row[kept]
    grid = np.full(common.sum() * len(passed), np.nan)
    grid[cell] = value
    for clash in np.flatnonzero((grid[cell] != value) & passed[run[kept]])[:1]:
        raise InputError(
            f"{sources.cite(row[cell == cell[clash]])}: one run has different values of {quote(name)} at "
            f"{listing(map(quote, along))} = {labels[position[kept][clash]]}.\nKeep one of the rows. If they are "
            "different runs, tell them apart with runs.id; if another coordinate differs, add it to `along`."
        )
    names = [column_name(name, label) for label, keep in zip(labels, common, strict=True) if keep]
    return dict(zip(names, grid.reshape(len(names), len(passed)), strict=True))
