"""A study with more runs. Its priors stay as they were, and its unit cube grows only to hold them."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.complete import Design, complete
from torchcal.study.assembly.far import Extent
from torchcal.study.assembly.gather import Layout, gather
from torchcal.study.assembly.outcomes import Status, status_words
from torchcal.study.assembly.runs import set_aside_far
from torchcal.study.columns import Column
from torchcal.study.data import StudyData
from torchcal.study.recipe import RunRecords
from torchcal.study.schema.entries import LostEntry
from torchcal.tables import cells
from torchcal.tables.raw import TEXT, RawTable
from torchcal.tables.reading import as_table
from torchcal.wording import quote

_BOOKKEEPING = ("run", "wave", "status", "reason", "seconds")
_STATUSES = ("ok", "failed", "lost")


def extend(data: StudyData, given: Any) -> StudyData:
    """Add a campaign's table of runs. Without a `status` column, each run is judged by its outputs."""
    recipe = data.recipe
    design = Design(data.inputs, data.parameters, data.constants)
    table = as_table(given, "runs", [*design.names, *recipe.outputs])
    warnings = [*recipe.warnings, *table.notes]
    runs = _stacked(recipe.runs, _new_runs(data, design, table, warnings)) if len(table) else recipe.runs
    extents = [Extent(c.name, (c.low, c.high), c.log) for c in design.columns if c.levels is None]
    runs = set_aside_far(runs, extents)
    x, t = (tuple(_grown(column, runs.table) for column in part) for part in (data.inputs, data.parameters))
    more = complete(replace(recipe, runs=runs, warnings=tuple(warnings)), Design(x, t, data.constants))
    if data.slice_x is not None:
        edges = np.cumsum([column.width for column in x])[:-1]
        parts = zip(data.inputs, x, np.split(data.slice_x, edges, axis=1), strict=False)
        more.slice_x = np.hstack([data.slice_x[:, :0], *(new.to_unit(old.from_unit(part)) for old, new, part in parts)])
    kept = ("slice_weights", "hyperparameters", "weight", "settings", "simulator", "campaign", "title", "model")
    return replace(more, **{name: getattr(data, name) for name in kept})


def _new_runs(data: StudyData, design: Design, table: RawTable, warnings: list[str]) -> RunRecords:
    declared = [*design.names, *data.recipe.outputs]
    own = [name for name in _BOOKKEEPING if name in table.headers and name not in declared]
    if "status" in own:
        codes, words = status_words(table, "status")
        for code in [code for code, word in enumerate(words) if word not in _STATUSES][:1]:
            raise InputError(
                f"{table.where(int(np.argmax(codes == code)), 'status')}: {quote(words[code])} is not a status.\n"
                'Write "ok", "failed" or "lost", or leave the column out to have the runs judged by their outputs.'
            )
    categorical = [column.name for column in design.columns if column.levels]
    categorical += [name for name, value in design.constants.items() if isinstance(value, str)]
    is_long = any(entry.along and table.find(name) is not None for name, entry in data.recipe.outputs.items())
    layout = Layout(design.names, [], categorical, data.recipe.outputs, ignored=own, partial=True)
    layout = replace(layout, id="run" if is_long and "run" in own else None)
    # A study that has a column of that name gets the campaign's under another.
    reason = "reason" if "reason" in own else "run_reason" if "run_reason" in table.headers else None
    layout = replace(layout, reason=None if reason in declared else reason)
    if "status" in own:
        status = Status("status", frozenset({"ok"}), trusted=True)
        layout = replace(layout, status=status, lost=LostEntry(column="status", values=["lost"]))
    runs = gather([_with_constants(table, design)], layout, warnings)
    for column in design.columns:
        column.read(runs.table)  # a bad cell is cited by its row in this table
    return runs


def _with_constants(table: RawTable, design: Design) -> RawTable:
    """The table with a column for each constant or fixed parameter that it leaves out."""
    fixed = {c.name: c.prior.value for c in design.parameters if c.prior and c.prior.kind == "fixed"}
    absent = {name: value for name, value in (fixed | design.constants).items() if table.find(name) is None}
    for name, value in design.constants.items():
        if name in absent:
            continue
        if isinstance(value, str):
            same = np.array([cells.word(text) in ("", cells.word(value)) for text in table.texts(name)], dtype=bool)
        else:
            # A program's template may have rounded it.
            same = np.isclose(np.nan_to_num(table.numbers(name), nan=value), value, rtol=1e-3, atol=0)
        for position in np.flatnonzero(~same)[:1]:
            raise InputError(
                f"{table.where(position, name)}: {quote(table.texts(name)[position])} is not the study's one value, "
                f"{value}.\nGive every run that value, or give {quote(name)} a range in the study."
            )
    added = [np.full(len(table), value, dtype=TEXT if isinstance(value, str) else float) for value in absent.values()]
    return replace(table, headers=[*table.headers, *absent], columns=[*table.columns, *added])


def _stacked(earlier: RunRecords, later: RunRecords) -> RunRecords:
    """The later runs' rows are numbered on from the earlier ones'. An output that one table lacks is missing there."""
    first = earlier.table
    second = later.table
    headers = list(dict.fromkeys(first.headers + second.headers))
    tables = [dict(zip(table.headers, table.columns, strict=True)) for table in (first, second) if len(table)]
    sizes = [len(table) for table in (first, second) if len(table)]
    columns = [
        np.concatenate(
            [own.get(name, np.full(size, np.nan)) for own, size in zip(tables, sizes, strict=True)] or [np.empty(0)]
        )
        for name in headers
    ]
    offset = int(first.rows.max(initial=0))
    rows = np.concatenate([first.rows, second.rows + offset])
    parts = (first.parts or ((first.name, 0),)) * bool(offset)
    # Waves that come under one name are one table.
    parts += ((second.name, offset),) * (not parts or parts[-1][0] != second.name)
    reasons = [np.full(len(own.table), "", object) if own.reasons is None else own.reasons for own in (earlier, later)]
    return replace(
        earlier,
        reasons=None if earlier.reasons is None and later.reasons is None else np.concatenate(reasons),
        table=RawTable(first.name if len(first) else second.name, headers, columns, rows, parts=parts),
        sources=earlier.sources if len(first) else later.sources,
        passed=np.concatenate([earlier.passed, later.passed]),
        statuses=dict(Counter(earlier.statuses) + Counter(later.statuses)),
        lost=earlier.lost + later.lost,
    )


def _grown(column: Column, runs: RawTable) -> Column:
    if column.levels is not None:
        return column
    values = runs.numbers(column.name)
    return replace(column, low=float(values.min(initial=column.low)), high=float(values.max(initial=column.high)))
