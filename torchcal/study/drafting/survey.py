"""The shape of some tables of runs: what names a run, and what varies within one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchcal.errors import InputError
from torchcal.tables import cells
from torchcal.tables.dates import is_date
from torchcal.tables.keys import as_id, distinct_cells, factorise, factorise_together
from torchcal.tables.names import fold, is_label
from torchcal.tables.raw import RawTable
from torchcal.wording import listing

_MOST_COORDINATES = 3


@dataclass(eq=False)
class Seen:
    """A column with one value a run. `values` is None if it holds text. `table` numbers the first that has it."""

    name: str
    texts: np.ndarray
    values: np.ndarray | None
    table: int

    @property
    def has_gaps(self) -> bool:
        return self.values is not None and bool(np.isnan(self.values).any())


@dataclass
class TableSurvey:
    """`curves` gives the position's columns for each column that varies within a run."""

    id: str | None
    columns: dict[str, Seen] = field(default_factory=dict)
    curves: dict[str, list[str]] = field(default_factory=dict)


def holds_runs(table: RawTable, others: Sequence[RawTable]) -> bool:
    """Whether a table goes with these tables of runs, and so is not the field."""
    return any(_headers(table) == _headers(other) for other in others) or _shared_id([others[0], table]) is not None


def survey(tables: Sequence[RawTable]) -> TableSurvey:
    joined = any(_headers(table) != _headers(tables[0]) for table in tables)
    name = _shared_id(tables) if joined else _own_id(tables)
    if joined and name is None:
        raise InputError(
            f"{listing(table.name for table in tables)} have different columns, and none that names the same runs in "
            "each.\nGive each table of runs an id column, and put the table of measurements last."
        )
    known: dict[str, int] = {}
    starts = np.cumsum([0, *map(len, tables)])
    runs = [
        _number(table, name, known) if name else start + np.arange(len(table))
        for table, start in zip(tables, starts, strict=False)
    ]
    size = len(known) or int(starts[-1])
    found = TableSurvey(name)
    spelling: dict[str, str] = {}
    for number, (table, run) in enumerate(zip(tables, runs, strict=True)):
        first = factorise(run)[1]
        varying = [
            header for header in table.headers if header and len(first) < len(run) and _varies(table, header, run)
        ]
        along = _positions(table, varying, run)
        heads = table.take(first)
        for header in filter(None, table.headers):
            own = header if header in found.columns or not number else spelling.get(fold(header), header)
            spelling.setdefault(fold(header), own)
            if header in varying and along and _is_numeric(table, header):
                found.curves |= {} if header in along else {own: along}
            elif header not in along and (name is None or table.find(name) != table.index(header)):
                _record(found, own, heads, header, run[first], size, number if joined else 0)
    return found


def _record(
    found: TableSurvey, name: str, table: RawTable, header: str, run: np.ndarray, size: int, number: int
) -> None:
    numeric = _is_numeric(table, header)
    seen = Seen(name, np.full(size, "", dtype=object), np.full(size, np.nan) if numeric else None, number)
    seen = found.columns.setdefault(name, seen)
    seen.texts[run] = table.texts(header)
    if seen.values is not None:
        seen.values[run] = table.numbers(header, lenient=np.ones(len(table), dtype=bool))


def _headers(table: RawTable) -> set[str]:
    return set(map(fold, filter(None, table.headers)))


def _is_numeric(table: RawTable, name: str) -> bool:
    sample = [cells.unguard(str(cell)) for cell in table.columns[table.index(name)][:60].tolist()]
    return sum(map(cells.is_text, sample)) < max(1, sum(map(cells.is_number, sample)))


def _ids(table: RawTable, name: str) -> set[str]:
    column = table.columns[table.index(name)]
    return set(map(as_id, RawTable(table.name, [name], [column[factorise(column)[1]]], table.rows).texts(name)))


def _could_be_id(ids: set[str]) -> bool:
    return "" not in ids and all(own.isdecimal() or cells.is_text(own) for own in ids)


def _number(table: RawTable, name: str, known: dict[str, int]) -> np.ndarray:
    codes, distinct = distinct_cells(table, name)
    return np.array([known.setdefault(as_id(text), len(known)) for text in distinct.texts(name)])[codes]


def _shared_id(tables: Sequence[RawTable]) -> str | None:
    """A column of every table whose values are mostly the same ones, and that tells apart the rows of some."""
    for name in sorted(filter(None, tables[0].headers), key=lambda name: not is_label(name)):
        if any(table.find(name) is None for table in tables):
            continue
        groups: dict[frozenset[str], set[str]] = {}
        own = [_ids(table, name) for table in tables]
        for table, ids in zip(tables, own, strict=True):
            groups.setdefault(frozenset(_headers(table)), set()).update(ids)
        every = set.union(*groups.values())
        # A position is repeated in the runs and not in the field, so only a label may be so.
        apart = [len(ids) == len(table) for ids, table in zip(own, tables, strict=True)]
        unique = any(apart) if is_label(name) else apart[0]
        if unique and _could_be_id(every) and all(len(ids) > 0.5 * len(every) for ids in groups.values()):
            return name
    return None


def _own_id(tables: Sequence[RawTable]) -> str | None:
    """A label that is never repeated, or whose rows share their parameters and differ in a position."""
    for name in filter(None, tables[0].headers):
        if not is_label(name) and (_is_numeric(tables[0], name) or name != tables[0].headers[0]):
            continue
        own = [_ids(table, name) for table in tables]
        if not _could_be_id(set.union(*own)) or len(set.union(*own)) < max(3, sum(map(len, own))):
            continue
        if all(len(ids) == len(table) for ids, table in zip(own, tables, strict=True)):
            return name
        table = tables[0]
        run = _number(tables[0], name, {})
        others = [header for header in table.headers if header and header != name and _is_numeric(table, header)]
        shared = [header for header in others if not _varies(table, header, run)]
        if any(len(_ids(table, header)) > 1 or len(tables) > 1 for header in shared) and _positions(
            table, [header for header in table.headers if header and _varies(table, header, run)], run
        ):
            return name
    return None


def _varies(table: RawTable, name: str, run: np.ndarray) -> bool:
    """Whether some run has two values. The first rows of a large table are enough to tell."""
    column = table.columns[table.index(name)][:200_000]
    run = run[:200_000]
    filled = column != "" if column.dtype.kind == "T" else ~np.isnan(column)
    return bool(filled.any()) and len(factorise_together([run[filled], column[filled]])[1]) > len(
        np.unique(run[filled])
    )


def _positions(table: RawTable, varying: list[str], run: np.ndarray) -> list[str]:
    """The columns with the fewest values that tell a run's rows apart."""
    table = table.take(np.arange(min(len(table), 200_000)))
    run = run[:200_000]
    usable = [
        name
        for name in varying
        if _is_numeric(table, name) or is_date(str(table.columns[table.index(name)][0]).strip())
    ]
    usable.sort(key=lambda name: len(factorise(table.columns[table.index(name)])[1]))
    along: list[str] = []
    distinct = len(np.unique(run))
    for name in usable[:-1]:
        keys = [run, *(table.columns[table.index(own)] for own in [*along, name])]
        if (more := len(factorise_together(keys)[1])) > 1.2 * distinct:
            along = [*along, name]
            distinct = more
        if distinct > 0.99 * len(table) and len(along) <= _MOST_COORDINATES:
            return sorted(along, key=table.index)
    return []
