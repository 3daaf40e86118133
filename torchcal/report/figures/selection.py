"""What a figure leads with when there is too much to show: the columns, parameters and outputs that matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal import host, randomness
from torchcal.errors import InputError
from torchcal.priors.space import parameter_space
from torchcal.results.base import BaseResult
from torchcal.results.outcome import Sensitivity
from torchcal.study import Column, Study
from torchcal.study.columns import native
from torchcal.wording import quote, suggest

_NOISE = 1.95  # Kolmogorov's statistic exceeds this many standard errors once in a thousand
_SMALLEST_SHIFT = 0.04
_MOST_SEPARATE = 4


def is_free(column: Column) -> bool:
    return column.prior is None or column.prior.kind != "fixed"


def is_coupled(result: BaseResult) -> bool:
    """Whether the result has two different posteriors."""
    return result.outcome.informativeness is not None


def run_values(study: Study) -> dict[str, np.ndarray]:
    return native([*study.inputs, *study.parameters], np.hstack([study.run_x, study.run_t]))


def numbers(column: Column, values: Any) -> np.ndarray:
    """Native values, with levels as their positions."""
    return np.asarray(values) if column.levels is None else column.to_unit(values).argmax(1)


def typical(column: Column, values: np.ndarray) -> Any:
    """The median, or the commonest level."""
    if column.levels is None:
        return np.median(values)
    levels, counts = np.unique(values, return_counts=True)
    return levels[counts.argmax()]


def encode(columns: Sequence[Column], values: dict[str, Any], count: int) -> np.ndarray:
    """`count` unit-cube points, from one native value or `count` of them for each column."""
    parts = [np.broadcast_to(c.to_unit(np.atleast_1d(values[c.name])), (count, c.width)) for c in columns]
    return np.hstack([np.empty((count, 0)), *parts])


def named(names: Sequence[str], columns: Sequence[Column]) -> list[Column]:
    """The columns that a user asked for."""
    known = {column.name: column for column in columns}
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise InputError(f"This figure cannot show {quote(name)}.\n{suggest(str(name), known, 'columns')}")
    if not names:
        raise InputError("Name at least one column, or pass None for those that matter most.")
    return [known[name] for name in dict.fromkeys(names)]


def sensitivity(result: BaseResult) -> Sensitivity:
    return result.outcome.summary.sensitivity or Sensitivity()


def by_failure(result: BaseResult) -> list[Column]:
    """All columns, with the strongest cause of failure first. With no classifier, by how the outcomes differ."""
    study = result.study
    columns = [*study.parameters, *study.inputs]
    if indices := sensitivity(result).failure:
        return sorted(columns, key=lambda column: -indices[column.name].total if column.name in indices else 1)
    if study.success.all():
        return by_effect(result, columns, range(len(study.outputs)))
    values = run_values(study)
    return sorted(columns, key=lambda c: -_distance(values[c.name][study.success], values[c.name][~study.success]))


def by_effect(result: BaseResult, columns: Sequence[Column], outputs: Sequence[int]) -> list[Column]:
    """The columns, with the largest total Sobol index on these outputs first, if the result has indices."""
    indices = sensitivity(result).outputs
    tables = [indices[result.study.outputs[j].name] for j in outputs] if indices else []
    return sorted(columns, key=lambda column: -sum(table[column.name].total for table in tables))


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """Kolmogorov's distance between two samples."""
    both = np.concatenate([first, second])
    first = np.sort(first)
    second = np.sort(second)
    return float(
        np.abs(first.searchsorted(both, "right") / len(first) - second.searchsorted(both, "right") / len(second)).max()
    )


@dataclass(frozen=True)
class Standing:
    """How much the calibration has to say about one parameter.

    Attributes:
        learned: the Kolmogorov distance from the prior to the posterior, or for a category the total variation.
        moved: the distance between the two posteriors, or 0 if it is slight or within Monte Carlo error.
        width: of the 90% interval, as a share of the prior's, on the scale that the model uses.
    """

    column: Column
    learned: float
    moved: float
    width: float


def _width(column: Column, values: np.ndarray) -> float:
    """Of the 90% interval. For a discrete parameter, how many values hold nine tenths of the draws."""
    if column.prior is not None and column.prior.discrete:
        counts = np.sort(np.unique(values, return_counts=True)[1])[::-1]
        return float((counts.cumsum() - counts < 0.9 * len(values)).sum())
    return float(np.ptp(np.quantile(column.to_unit(values), [0.05, 0.95])))


def standings(result: BaseResult) -> list[Standing]:
    """The sampled parameters. Those that the failures move come first, then those that the data inform."""
    draws = result.draws
    ordinary = result.ignoring_failures
    summary = result.outcome.summary
    result.study.require_objects("parameters.")
    columns = [c for c in result.study.parameters if is_free(c)]
    device = result.device
    space = parameter_space(columns, device)
    priors = host.to_numpy(space.report(space.sample(4000, randomness.stream(device, 0, "report"))))
    weighted = result.weights if is_coupled(result) else None
    found = []
    for column, prior in zip(columns, priors.T, strict=True):
        own = numbers(column, draws[column.name])
        moved = 0.0
        if weighted is not None:
            sizes = np.array([rows[column.name].ess_bulk for rows in (summary.rows, summary.ignoring_failures or {})])
            direct = _distance(own, numbers(column, ordinary[column.name]))
            moved = direct if direct > _NOISE * np.sqrt((1 / sizes).sum()) else 0.0
            # Reweighting the same draws cancels most of their noise, and so sees smaller shifts.
            ordered = weighted.sort_values(column.name)
            weights = np.asarray(ordered["p_admissible"])
            ends = ~ordered[column.name].duplicated("last").to_numpy()
            if weights.sum() > 0:
                excess = weights / weights.mean() - 1
                paired = float(np.abs(excess.cumsum()[ends]).max() / len(excess))
                if paired > _NOISE * excess.std() / np.sqrt(np.minimum(len(excess), sizes[1])):
                    moved = max(moved, paired)
        widths = [_width(column, values) for values in (own, prior)]
        learned = _distance(own, prior)
        if column.levels is not None:  # the levels' order means nothing
            shares = np.bincount(own, minlength=column.width) / len(own)
            learned = float(np.abs(shares - 1 / column.width).sum() / 2)
        found.append(Standing(column, learned, moved * (moved > _SMALLEST_SHIFT), widths[0] / widths[1]))
    return sorted(found, key=lambda standing: (-standing.moved, -standing.learned))


def leading(result: BaseResult, names: Sequence[str] | None, most: int) -> list[Column]:
    """The sampled parameters with these names, or else the `most` that matter most."""
    result.need(result.outcome.coupled, "posterior of the parameters")
    if names is not None:
        return named(names, [column for column in result.study.parameters if is_free(column)])
    return [standing.column for standing in standings(result)[:most]]


@dataclass(frozen=True)
class Series:
    """Outputs that share a panel: one alone, a curve, or the many that one pattern matched.

    Attributes:
        outputs: their indices in the study, in the order of `positions`.
        positions: None for a single output.
        along: what the positions are.
    """

    name: str
    outputs: list[int]
    positions: np.ndarray | None = None
    along: str = "position"
    unit: str | None = None


def series(study: Study) -> list[Series]:
    groups: dict[str, list[int]] = {}
    for j, output in enumerate(study.outputs):
        groups.setdefault(output.group, []).append(j)
    curves = []
    singles = []
    for name, members in groups.items():
        first = study.outputs[members[0]]
        if first.position is not None:
            positions = np.array([study.outputs[j].position for j in members])
            curves.append(
                Series(name, [members[i] for i in positions.argsort()], np.sort(positions), first.along, first.unit)
            )
        elif len(members) > _MOST_SEPARATE:
            curves.append(Series(name, members, np.arange(1.0, len(members) + 1), "output number", first.unit))
        else:
            singles += [Series(study.outputs[j].name, [j], unit=first.unit) for j in members]
    return curves + singles


def left_out(shown: int, total: int, what: str) -> str:
    """A sentence for a caption, if not everything is shown."""
    return f" It shows {shown:,} of the {total:,} {what}." if shown < total else ""
