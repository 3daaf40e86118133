"""From a table of runs as written to the runs that a study keeps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from torchcal.study.assembly.far import Extent
from torchcal.study.assembly.outcomes import judge, read_outputs
from torchcal.study.assembly.outputs import expand_outputs
from torchcal.study.columns import Column, encode
from torchcal.study.neighbours import first_identical
from torchcal.study.recipe import Recipe, Runs
from torchcal.tables import cells
from torchcal.tables.raw import TEXT, RawTable
from torchcal.wording import cite_rows, count, listing, quote


def no_runs(design: Sequence[str], outputs: Iterable[str]) -> Runs:
    names = [*design, *(name for name in outputs if "*" not in name)]
    headers = list(dict.fromkeys(names))
    table = RawTable("runs", headers, [np.empty(0) for _ in headers], np.empty(0, dtype=np.int64))
    table.require_distinct(names)
    return Runs(table, np.empty(0, dtype=bool))


def cleaned(runs: Runs, inputs: list[str], parameters: list[str], categorical: list[str], outputs: list[str]) -> Runs:
    """Only the study's columns, under the study's names, and as numbers unless they hold categories."""
    table, columns = runs.table, []
    for name in inputs + parameters:
        if name in categorical:
            columns.append(np.array([cells.guard(text) for text in table.texts(name)], dtype=TEXT))
            continue
        advice = ""
        if name in inputs and not any(cells.is_number(str(cell)) for cell in table.columns[table.index(name)][:50]):
            advice = f"If the column holds categories, write {name} = {{ categorical = true }} under [inputs]."
        columns.append(table.complete_numbers(name, advice))
    columns += list(read_outputs(table, outputs, runs.passed).T)
    return replace(runs, table=RawTable(table.name, [*inputs, *parameters, *outputs], columns, table.rows))


def set_aside_far(runs: Runs, extents: Sequence[Extent], warnings: list[str]) -> Runs:
    """Without the runs that lie far outside both the others and the range that the study is about."""
    far = np.zeros(len(runs.table), dtype=bool)
    for extent in extents:
        values = runs.table.numbers(extent.name)
        if (own := extent.far(values)).any() and (far | own).sum() <= len(far) - 2:
            far |= own
            shown = listing((f"{value:g}" for value in np.unique(values[own])), 3)
            warnings.append(
                f"{runs.table.name}, {cite_rows(runs.table.rows[own])}: {quote(extent.name)} is {shown}, far outside "
                f"the other runs' [{values[~own].min():g}, {values[~own].max():g}], so "
                f"{'this run was' if own.sum() == 1 else 'these runs were'} set aside. Correct the value if it is a "
                "slip. To use it, give bounds that hold it."
            )
    return replace(runs.take(~far), far=runs.far + int(far.sum()))


def merge_copies(
    recipe: Recipe, columns: Sequence[Column], design: list[str], warnings: list[str], notes: list[str]
) -> Runs:
    """Keep the first of the runs that agree in everything, unless other repeats show that the simulator is random.

    Two failures at one point always agree. For a random simulator each is evidence, and so is each equal success.
    """
    runs, table = recipe.runs, recipe.runs.table
    points = encode(table, columns)
    same_point = first_identical(points)
    if (same_point == np.arange(len(table))).all():
        return runs
    requests = expand_outputs(recipe.outputs, table, design, [])
    written = read_outputs(table, [request.name for request in requests], runs.passed)
    succeeded, _ = judge(written, requests, runs.passed, recipe.max_missing)
    first = first_identical(np.hstack([points, succeeded[:, None], np.where(succeeded[:, None], written, np.nan)]))
    copies = first != np.arange(len(table))
    if not copies.any():
        return runs
    if (first != same_point).any():
        notes.append(
            f"{table.name}: runs at one point differ, so the simulator is taken to be random, and the "
            f"{count(int(copies.sum()), 'run')} equal to an earlier one count as separate."
        )
        return runs
    pairs = listing(f"row {table.rows[i]} repeats row {table.rows[first[i]]}" for i in np.flatnonzero(copies))
    warnings.append(f"{table.name}: merged {count(int(copies.sum()), 'duplicate run')} ({pairs}).")
    return replace(runs.take(~copies), merged=int(copies.sum()))
