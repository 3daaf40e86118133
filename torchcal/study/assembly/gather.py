"""From tables in any shape to one row a run: stacked, joined on an id, and with curves spread over columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.outcomes import Status, read_output, status_words
from torchcal.study.assembly.outputs import columns_of, no_column
from torchcal.study.assembly.pivot import LongCells, pivot
from torchcal.study.assembly.positions import read_labels
from torchcal.study.recipe import RunRecords
from torchcal.study.schema.entries import LostEntry, OutputEntry, as_status
from torchcal.tables import cells
from torchcal.tables.keys import as_id, distinct_cells, factorise_together
from torchcal.tables.raw import TEXT, RawTable
from torchcal.wording import count, listing, quote


@dataclass(frozen=True)
class Layout:
    """The role of each column.

    Attributes:
        design: The inputs and parameters.
        ignored: Further columns that no pattern may match.
        partial: Whether the outputs' columns may be absent, as long as no run passed.
    """

    design: list[str]
    inputs: list[str]
    categorical: list[str]
    outputs: dict[str, OutputEntry]
    id: str | None = None
    status: Status | None = None
    lost: LostEntry | None = None
    ignored: list[str] = field(default_factory=list)
    partial: bool = False
    reason: str | None = None

    @property
    def named(self) -> list[str]:
        """The columns that are no outputs. A status may also be the column of the lost runs."""
        along = [name for entry in self.outputs.values() for name in entry.along or ()]
        roles = [self.id, self.status and self.status.column, self.lost and self.lost.column, self.reason, *along]
        return [*self.design, *dict.fromkeys(name for name in roles if name)]


@dataclass
class _Part:
    """One table. `run` numbers each row's run, and `offset` numbers its rows on from the tables before it."""

    table: RawTable
    offset: int
    names: list[str]
    outputs: list[str]
    curves: list[str]
    run: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.table.rows + self.offset

    def keep(self, rows: np.ndarray) -> None:
        if not rows.all():
            self.table = self.table.take(rows)
            self.run = self.run[rows]


def gather(tables: Sequence[RawTable], layout: Layout, warnings: list[str]) -> RunRecords:
    """Only the study's columns, under the study's names, and as numbers unless they hold categories."""
    parts = _parts(tables, layout)
    name = listing((part.table.name for part in parts), 3)
    sources = RawTable(name, [], [], np.empty(0), parts=tuple((part.table.name, part.offset) for part in parts))
    ids = _number_runs(parts, layout)
    lost = _drop_lost(parts, layout.lost, ids)
    passed, statuses = _read_status(parts, layout.status, ids, sources, warnings)
    _require_columns(parts, layout, bool(passed.any()) or not layout.partial)
    rows = _require_joined(parts, layout, ids, passed, warnings)

    columns = {}
    for column in dict.fromkeys([*layout.design, *(output for part in parts for output in part.outputs)]):
        columns[column] = _per_run(column, parts, layout, ids, passed, sources)
    for output, entry in layout.outputs.items():
        if entry.along and (
            own := [_cells(part, output, entry.along, passed) for part in parts if output in part.curves]
        ):
            for column, values in pivot(
                output, entry.along, own, passed, sources, warnings, not layout.partial
            ).items():
                columns[column] = np.where(np.isnan(values), columns.get(column, np.nan), values)
    used = tuple(own for own in sources.parts if own[1] < rows.max(initial=1))
    table = RawTable(listing((own for own, _ in used), 3), list(columns), list(columns.values()), rows, parts=used)
    runs = RunRecords(table, passed, statuses, lost, sources=name, reasons=_read_reasons(parts, layout, passed))
    return runs if (np.diff(rows) > 0).all() else runs.take(np.argsort(rows))


def _parts(tables: Sequence[RawTable], layout: Layout) -> list[_Part]:
    """Those with the most of the design come first, since messages cite a run by its first row."""
    named = layout.named
    parts = []
    everything = {*named, *layout.outputs}
    for table in tables:
        # A header may differ in case, but `T` does not stand for `t` in a study that has both.
        others = {index for index, header in enumerate(table.headers) if header in everything}

        def has(name: str, table: RawTable = table, others: set[int] = others) -> bool:
            return name in table.headers or table.find(name) not in {None, *(others if len(tables) > 1 else ())}

        names = list(filter(has, named))
        found = columns_of(layout.outputs, table, [*names, *layout.ignored])
        outputs = [name for name in found if name not in layout.outputs or has(name)]
        curves = [name for name, entry in layout.outputs.items() if entry.along and has(name)]
        table.require_distinct(names + outputs + curves)
        table.require_aligned([*outputs, *curves, *layout.ignored])
        if len(tables) > 1 and not set(names + outputs + curves) - {layout.id}:
            raise InputError(
                f"{table.name} has none of the study's columns, but {listing(map(quote, table.headers), 15)}.\n"
                "Correct its header, or leave it out of runs.file."
            )
        parts.append(_Part(table, 0, names, outputs, curves, np.empty(0)))
    parts.sort(key=lambda part: -len(set(part.names) & set(layout.design)))
    for before, part in zip(parts, parts[1:], strict=False):
        part.offset = int(before.rows.max(initial=before.offset))
    for name in named:
        if not any(name in part.names for part in parts) and (name in layout.design or not _is_position(name, layout)):
            raise no_column(name, [part.table for part in parts])
    return parts


def _is_position(name: str, layout: Layout) -> bool:
    return any(name in (entry.along or ()) for entry in layout.outputs.values())


def _number_runs(parts: list[_Part], layout: Layout) -> list[str]:
    """Set each row's run, and return the runs' ids. Without an id, a long table's rows go by their design."""
    known: dict[str, int] = {}
    total = 0
    for part in parts:
        table = part.table
        if layout.id is not None:
            codes, distinct = distinct_cells(table, layout.id)
            texts = distinct.texts(layout.id)
            for position in [
                i for i, text in enumerate(texts) if text == "" or text.casefold() in ("nan", "na", "<na>", "#n/a")
            ][:1]:
                raise InputError(
                    f"{distinct.where(position, layout.id)}: the id is missing.\nName the run in every row."
                )
            part.run = np.array([known.setdefault(as_id(text), len(known)) for text in texts], dtype=np.int64)[codes]
            continue
        if absent := [name for name in layout.named if name not in part.names and not _is_position(name, layout)]:
            raise InputError(
                f"{table.name} has no column {quote(absent[0])}, so it cannot be stacked with the other tables.\n"
                "To join them instead, set runs.id to the column that names a run in each."
            )
        design = [table.columns[table.index(name)] for name in layout.design]
        part.run = total + (factorise_together(design)[0] if part.curves else np.arange(len(table)))
        total = int(part.run.max(initial=total - 1)) + 1
    return list(known) or [""] * total


def _drop_lost(parts: list[_Part], entry: LostEntry | None, ids: list[str]) -> int:
    """Remove the lost runs, and the lost tries of a run that was tried again. A run's last row decides."""
    if entry is None:
        return 0
    lost, alive = np.zeros((2, len(ids)), dtype=bool)
    for part in parts:
        if entry.column in part.names:
            codes, words = status_words(part.table, entry.column)
            marked = np.array([word in entry.words for word in words], dtype=bool)[codes]
            last = np.zeros(len(ids), dtype=bool)
            last[part.run] = marked
            lost |= last
            part.keep(~marked & ~last[part.run])
            alive[part.run] = True
    kept = alive | ~lost
    for part in parts:
        part.keep(kept[part.run])
        part.run = (np.cumsum(kept) - 1)[part.run]
    ids[:] = [own for own, keep in zip(ids, kept, strict=True) if keep]
    return int((~kept).sum())


def _read_status(
    parts: list[_Part], status: Status | None, ids: list[str], sources: RawTable, warnings: list[str]
) -> tuple[np.ndarray, dict[str, int]]:
    """In a long table a run has failed if any of its rows says so, and most of its rows may leave the status empty."""
    if status is None:
        return np.ones(len(ids), dtype=bool), {}
    said = np.full(len(ids), None, dtype=object)
    row = np.zeros(len(ids), dtype=np.int64)
    for part in parts:
        if status.column not in part.names:
            continue
        codes, words = status_words(part.table, status.column)
        first = factorise_together([part.run, codes])[1]
        for run, word, own in zip(
            part.run[first].tolist(), codes[first].tolist(), part.rows[first].tolist(), strict=True
        ):
            before = said[run]
            word = words[word]
            if before and word and before != word and not (part.curves and row[run] > part.offset):
                raise _repeated(sources, [row[run], own], ids[run], status.column, before, word, False)
            if before is None or (word and (not before or status.passes(before))):
                said[run] = word
                row[run] = own
    listed = np.array([word is not None for word in said], dtype=bool)
    tally = Counter(said[listed].tolist())
    status.check(tally, lambda word: sources.cite(row[said == word]), sources.name, warnings)
    good = {word: status.passes(word) for word in tally}
    return np.array([good.get(word, False) for word in said], dtype=bool), dict(tally.most_common())


def _read_reasons(parts: list[_Part], layout: Layout, passed: np.ndarray) -> np.ndarray | None:
    """Each run's first reason that is not empty. A status that means success is none."""
    if layout.reason is None:
        return None
    status = layout.status if layout.status and layout.status.column == layout.reason else None
    reasons = np.full(len(passed), "", dtype=object)
    for part in [part for part in reversed(parts) if layout.reason in part.names]:
        codes, distinct = distinct_cells(part.table, layout.reason)
        words = [(text, as_status(text)) for text in distinct.texts(layout.reason)]
        texts = [word if cells.is_number(text) else text for text, word in words]
        usable = np.array([bool(word) and not (status and status.passes(word)) for _, word in words], dtype=bool)
        rows = np.flatnonzero(usable[codes])[::-1]
        reasons[part.run[rows]] = np.array(texts, dtype=object)[codes[rows]]
    return reasons


def _require_columns(parts: list[_Part], layout: Layout, required: bool) -> None:
    tables = [part.table for part in parts]
    for name, entry in layout.outputs.items():
        taken = [*layout.named, *layout.ignored, *(other for other in layout.outputs if other != name)]
        holds = [
            name in p.outputs + p.curves or bool(set(columns_of({name: entry}, p.table, taken)) & set(p.outputs))
            for p in parts
        ]
        if required and (not any(holds) or (layout.id is None and not all(holds))):
            raise no_column(name, [table for table, own in zip(tables, holds, strict=True) if not own])


def _require_joined(
    parts: list[_Part], layout: Layout, ids: list[str], passed: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Each run's first row. A run must have every input and parameter, and should have its results."""
    rows = np.zeros(len(ids), dtype=np.int64)
    for part in reversed(parts):
        rows[part.run[::-1]] = part.rows[::-1]
    if layout.id is None:
        return rows

    def absent(holders: list[_Part]) -> np.ndarray:
        return np.bincount(np.concatenate([part.run for part in holders]), minlength=len(ids)) == 0

    def cite(runs: np.ndarray, holders: list[_Part]) -> str:
        sources = RawTable("", [], [], rows, parts=tuple((part.table.name, part.offset) for part in parts))
        shown = listing((quote(ids[run]) for run in np.flatnonzero(runs)), 3)
        names = listing((part.table.name for part in holders), 3)
        return f"{sources.cite(rows[runs])}: {count(int(runs.sum()), 'id')} ({shown}) not found in {names}"

    for name in layout.design if len(parts) > 1 else ():
        holders = [part for part in parts if name in part.names]
        if (runs := absent(holders)).any():
            raise InputError(
                f"{cite(runs, holders)}, so {quote(name)} is unknown there and the join would lose those rows.\n"
                "Add the runs to that table, correct the ids, or remove the rows."
            )
    states = [part for part in parts if layout.status and layout.status.column in part.names]
    results = [part for part in parts if part.outputs or part.curves]
    for holders, expected in ((states, True), (results, passed)):
        if holders and (runs := absent(holders) & expected).any():
            warnings.append(
                f"{cite(runs, holders)}. These runs count as failed. If they are only unfinished, remove them, or "
                "give them a status that runs.lost lists."
            )
    for part in parts:
        if not part.curves and (again := np.bincount(part.run)[part.run] > 1).any():
            warnings.append(f"{part.table.cite(part.table.rows[again])}: rows that share an id were taken as one run.")
    return rows


def _per_run(
    name: str, parts: list[_Part], layout: Layout, ids: list[str], passed: np.ndarray, sources: RawTable
) -> np.ndarray:
    """A column that has one value a run. Of a run's rows, some may leave it empty."""
    holders = [part for part in parts if name in part.names or name in part.outputs]
    levels: dict[str, int] = {}
    values = np.concatenate([_values(part, name, layout, passed, levels) for part in holders])
    run = np.concatenate([part.run for part in holders])
    result = np.full(len(ids), np.nan)
    present = np.flatnonzero(~np.isnan(values))[::-1]
    result[run[present]] = values[present]
    if len(present) > np.isfinite(result).sum():
        # A program may echo a parameter with fewer digits than it was given.
        rtol = 1e-3 if len(holders) > 1 and name in layout.design and not levels else 0
        differs = ~np.isclose(values, result[run], rtol, 0) & ~np.isnan(values)
        if len(holders) > 1 and rtol:
            differs &= np.abs(values - result[run]) > 1e-4 * np.ptp(values[present])
        for clash in np.flatnonzero(differs)[:1]:
            first = present[run[present] == run[clash]][-1]
            rows = np.concatenate([part.rows for part in holders])
            shown = [list(levels)[int(values[i])] if levels else f"{values[i]:.10g}" for i in (first, clash)]
            raise _repeated(
                sources,
                rows[[first, clash]],
                ids[run[clash]],
                name,
                shown[0],
                shown[1],
                name in layout.inputs or name not in layout.design,
            )
    if name in layout.categorical:
        return np.array([*map(cells.guard, levels), ""], dtype=TEXT)[np.nan_to_num(result, nan=-1).astype(np.int64)]
    if name in layout.design:
        for part in holders if np.isnan(result).any() else ():
            part.table.take(np.isnan(result)[part.run]).complete_numbers(name)
    return result


def _values(part: _Part, name: str, layout: Layout, passed: np.ndarray, levels: dict[str, int]) -> np.ndarray:
    """The column as numbers, or as codes into `levels`, which it adds to."""
    table = part.table
    if name not in layout.design:
        return read_output(table, name, passed[part.run])
    if name in layout.categorical:
        codes, distinct = distinct_cells(table, name)
        return np.array([levels.setdefault(text, len(levels)) if text else np.nan for text in distinct.texts(name)])[
            codes
        ]
    advice = ""
    if name in layout.inputs and not any(cells.is_number(str(cell)) for cell in table.columns[table.index(name)][:50]):
        advice = f"If the column holds categories, write {name} = {{ categorical = true }} in its section."
    return table.numbers(name, advice=advice)


def _cells(part: _Part, name: str, along: Sequence[str], passed: np.ndarray) -> LongCells:
    values = read_output(part.table, name, passed[part.run])
    kept = ~np.isnan(values)
    table = (
        part.table
        if kept.all()
        else replace(
            part.table, headers=list(along), columns=[part.table.columns[part.table.index(own)] for own in along]
        ).take(kept)
    )
    codes, labels = read_labels(table, along)
    for position in np.flatnonzero((codes < 0) & passed[part.run[kept]])[:1]:
        raise InputError(
            f"{table.cite(table.rows[[position]])}: {quote(name)} has a value, and no position.\n"
            f"Fill in {listing(map(quote, along))}, or remove the row."
        )
    placed = codes >= 0
    return LongCells(part.run[kept][placed], codes[placed], values[kept][placed], part.rows[kept][placed], labels)


def _repeated(
    sources: RawTable, rows: Sequence[int] | np.ndarray, run: str, column: str, first: str, second: str, swept: bool
) -> InputError:
    advice = "Give each run an id of its own, or keep one of the rows."
    if swept:
        advice += ' If a run has a row for each position, give its outputs along = "column", which is then no input.'
    return InputError(
        f"{sources.cite(rows)}: {f'the id {quote(run)} is repeated' if run else 'one run has several rows'}, with "
        f"different values of {quote(column)} ({first} and {second}).\n{advice}"
    )
