"""Runs that end before the others do, along an input with a row for each value or along a curve."""

from collections.abc import Iterator

import numpy as np

from torchcal.study.data import StudyData
from torchcal.study.neighbours import first_identical
from torchcal.study.screening.verdict import poisson_tail
from torchcal.wording import count, quote

_CHANCE = 1e-3


def short_sweeps(data: StudyData) -> Iterator[str]:
    """A sweep is the rows that share their parameters. One with a failed row hides nothing."""
    if not data.inputs or not data.parameters:
        return
    sweep = first_identical(data.run_t)
    clean = ~np.isin(sweep, sweep[~data.success])
    for column in data.inputs:
        if column.levels is not None or not clean.any():
            continue
        values = data.recipe.runs.table.numbers(column.name)[clean]
        for sign in (1, -1):
            last, total, end = _short(sweep[clean], sign * values)
            if len(last):
                yield (
                    f"{data.cite_runs(np.sort(data.run_rows[clean][last]))}: {len(last):,} of the "
                    f"{total:,} settings of the parameters end there, the first at {quote(column.name)} = "
                    f"{values[last.min()]:g}, while the rest go on to {sign * end:g}. Runs that stopped early count as "
                    f"successes. If they failed, set runs.id to the column that names a run and give each output "
                    f"along = {quote(column.name)} in place of the input, or add their missing rows with empty outputs."
                )
                return


def short_curves(data: StudyData) -> Iterator[str]:
    """Successful runs that lack the end of a curve, more often or for longer than their other gaps explain."""
    table = data.recipe.runs.table
    curves: dict[str, list[int]] = {}
    for j, output in sorted(enumerate(data.outputs), key=lambda item: item[1].position or 0):
        if output.position is not None and output.coordinates is None and table.find(output.name) is not None:
            curves.setdefault(output.group, []).append(j)
    for group, members in curves.items():
        missing = np.isnan(data.run_y[:, members][data.success])
        tails = np.cumprod(missing[:, ::-1], axis=1).sum(axis=1)
        short = (tails > 0) & (tails < len(members))
        if not short.any():
            continue
        holes = (missing.sum() - tails.sum() + 0.5) / (missing.size - tails.sum() - (tails < len(members)).sum() + 1)
        chance = poisson_tail(int(short.sum()), len(tails) * holes)
        if (missing[:, 1:] & missing[:, :-1]).sum() == (tails - 1).clip(0).sum():  # other gaps are single cells
            chance = min(chance, len(tails) * holes ** tails[short].max())
        if chance * len(curves) < _CHANCE:
            yield (
                f"{data.cite_runs(data.run_rows[data.success][short])}: {quote(group)} ends early in "
                f"{count(int(short.sum()), 'run')}, by up to {tails[short].max():,} of its {len(members):,} positions, "
                f"and runs.max_missing = {data.recipe.max_missing} lets them count as successes. If they failed, set "
                f"runs.max_missing = {tails[short].min() - 1} or less."
            )
            return


def _short(sweep: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The last row of each sweep that ends early, the number of sweeps, and the value that the others reach."""
    order = np.lexsort((values, sweep))
    order = order[np.r_[True, (np.diff(sweep[order]) != 0) | (np.diff(values[order]) != 0)]]
    x = values[order]
    starts = np.flatnonzero(np.r_[True, np.diff(sweep[order]) != 0])
    sizes = np.diff(np.r_[starts, len(x)])
    steps = np.r_[0, np.diff(x)]
    steps[starts] = 0
    widest = np.maximum.reduceat(steps, starts)
    from_start = x[starts] == x.min()
    counted = (sizes > 1) | from_start
    members = np.repeat(counted, sizes)
    starts, sizes, widest, from_start = (part[counted] for part in (starts, sizes, widest, from_start))
    levels = np.unique(x[members])
    ends = starts + sizes - 1
    none = order[:0], 0, 0.0
    if np.median(sizes) < 2 or sizes.max() < 3 or from_start.mean() < 0.9:
        return none
    if len(levels) <= 1.5 * sizes.max():
        # On a common grid, rows that are left out at random leave holes as well as short ends.
        reached = np.searchsorted(levels, x[ends]) + 1
        short = reached < len(levels)
        holes = (reached - sizes).sum() / max(1, (reached - 1).sum())
        if len(sizes) * holes ** (len(levels) - reached.min()) > _CHANCE and short.sum() < 5 + 3 * len(sizes) * holes:
            return none
    else:
        short = levels[-1] - x[ends] > 3 * np.maximum(widest, np.median(widest))
    whole = int((~short).sum())
    return (order[ends[short]], len(sizes), float(levels[-1])) if whole >= max(3, len(sizes) / 5) else none
