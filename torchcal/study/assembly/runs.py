"""From a table of runs as written to the runs that a study keeps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchcal.study.assembly.far import Extent
from torchcal.study.assembly.outcomes import judge, read_outputs
from torchcal.study.assembly.outputs import expand_outputs
from torchcal.study.columns import Column, encode
from torchcal.study.neighbours import first_identical
from torchcal.study.recipe import RunRecords, StudyRecipe
from torchcal.study.schema.entries import OutputEntry
from torchcal.tables.raw import RawTable
from torchcal.wording import count, listing, quote


def no_runs(design: Sequence[str], outputs: dict[str, OutputEntry]) -> RunRecords:
    names = [*design, *(name for name, entry in outputs.items() if "*" not in name and not entry.along)]
    headers = list(dict.fromkeys(names))
    table = RawTable("runs", headers, [np.empty(0) for _ in headers], np.empty(0, dtype=np.int64))
    table.require_distinct(names)
    return RunRecords(table, np.empty(0, dtype=bool))


def set_aside_far(runs: RunRecords, extents: Sequence[Extent]) -> RunRecords:
    """Without the runs that lie far outside both the others and the range that the study is about."""
    far = np.zeros(len(runs.table), dtype=bool)
    findings = list(runs.far_findings)
    for extent in extents:
        values = runs.table.numbers(extent.name)
        if (own := extent.far(values)).any() and (far | own).sum() <= len(far) - 2:
            far |= own
            shown = listing((f"{value:g}" for value in np.unique(values[own])), 3)
            findings.append(
                f"{runs.table.cite(runs.table.rows[own])}: {quote(extent.name)} is {shown}, far outside "
                f"the other runs' [{values[~own].min():g}, {values[~own].max():g}], so "
                f"{'this run was' if own.sum() == 1 else 'these runs were'} set aside. Correct the value if it is a "
                "slip, or remove the run. To use it, give bounds that hold it."
            )
    return replace(runs.take(~far), far=runs.far + int(far.sum()), far_findings=findings)


def merge_copies(
    recipe: StudyRecipe, columns: Sequence[Column], design: list[str], warnings: list[str], notes: list[str]
) -> RunRecords:
    """Keep the first of the runs that agree in everything, unless other repeats show that the simulator is random.

    Two failures at one point always agree. For a random simulator each is evidence, and so is each equal success.
    """
    runs = recipe.runs
    table = recipe.runs.table
    points = encode(table, columns)
    same_point = first_identical(points)
    if (same_point == np.arange(len(table))).all():
        return runs
    requests = expand_outputs(recipe.outputs, table, design, [], recipe.field)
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
    rows = [table.cite([row]) if len(table.parts) > 1 else f"row {row}" for row in table.rows]
    pairs = listing(f"{rows[i]} repeats {rows[first[i]]}" for i in np.flatnonzero(copies))
    warnings.append(f"{table.name}: merged {count(int(copies.sum()), 'duplicate run')} ({pairs}).")
    return replace(runs.take(~copies), merged=int(copies.sum()))
