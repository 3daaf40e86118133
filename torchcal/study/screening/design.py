"""Designs that cannot show what the posterior relies on. Failed runs count: they too show what happens there."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from torchcal.study.cautions import uncovered_priors
from torchcal.study.columns import Column
from torchcal.study.data import StudyData
from torchcal.study.screening.reach import stranded
from torchcal.study.screening.verdict import Verdict, verdict
from torchcal.wording import listing, quote

_CHANCE = 1e-4
_TIED = 0.1
_MOST_POINTS = 5000
_REMEDY = "Add runs that vary them together over their priors: `torchcal design` proposes some."


def screen_design(data: StudyData, theta: np.ndarray | None = None) -> Verdict:
    """The first cause that is found. With `theta`, a prior that reaches beyond the runs matters only if that does."""
    free = np.array([_is_free(column) for column in data.parameters], dtype=bool)
    found = list(_structure(data, free))[:1]
    if theta is not None and theta.shape[1] != len(free):
        theta, given = np.tile(data.run_t[0], (len(theta), 1)), theta
        theta[:, free] = given
    beyond = np.ones(len(free))
    if theta is not None:
        beyond = np.where(free, ((theta < data.run_t.min(axis=0)) | (theta > data.run_t.max(axis=0))).mean(axis=0), 1)
    uncovered = [prior for prior in uncovered_priors(data) if prior.beyond_chance]
    if not found and any(beyond[prior.parameter] > 0.2 for prior in uncovered):
        found = [prior.message for prior in uncovered]
    if not found and theta is not None and free.any():
        columns = [column for column in data.parameters if _is_free(column)]
        found = list(stranded(columns, np.unique(data.run_t[:, free], axis=0), theta[:, free]))
    reach = "cover their priors" if theta is None else "reach where the posterior lies"
    return verdict(found, f"Nothing ties the parameters to each other in the runs, which {reach}.")


def _is_free(column: Column) -> bool:
    return column.prior is not None and column.prior.kind != "fixed"


def _structure(data: StudyData, free: np.ndarray) -> Iterator[str]:
    if not free.any():
        return
    table = data.recipe.runs.table
    parameters = [column for column in data.parameters if _is_free(column)]
    rest = [column for column in data.inputs + data.parameters if not _is_free(column) and column.levels is None]
    for columns in [parameters, parameters + rest][: 1 + bool(rest)]:
        points = np.unique(np.column_stack([table.numbers(column.name) for column in columns]), axis=0)
        varied = np.ptp(points, axis=0) > 0
        if varied.sum() < 2:
            continue
        names, points = [c.name for c, keep in zip(columns, varied, strict=True) if keep], points[:, varied]
        count = int(varied[: len(parameters)].sum())
        if (apart := _one_at_a_time(points)) and min(apart) < count:
            yield (
                f"The runs vary {listing(quote(names[i]) for i in apart)} one at a time, so they cannot show how these "
                f"interact, and the emulator guesses everywhere but along a few lines. {_REMEDY}"
            )
        # A weight function may hold the prior to the same constraint.
        if data.weight is None and (tied := _constraint(points, count)):
            yield (
                f"In every run {quote(names[tied[0]])} follows from {listing(quote(names[i]) for i in tied[1:])}, but "
                "the prior lets them vary separately, where no run shows what happens. If the tie is real, remove "
                f"{quote(names[tied[0]])} from [parameters]. If not, a{_REMEDY[1:]}"
            )


def _one_at_a_time(points: np.ndarray) -> list[int]:
    """The columns that never move together: away from their baseline, or else to values of their own."""
    n, d = points.shape
    moved, single = np.empty((n, d), dtype=bool), np.empty((n, d), dtype=bool)
    for j, column in enumerate(points.T):
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        moved[:, j], single[:, j] = codes != counts.argmax(), counts[codes] == 1
    if n > d and (moved.sum(axis=1) <= 1).mean() >= 0.9:
        return list(range(d))
    swept = np.flatnonzero(single.sum(axis=0) >= 2)
    if n >= 8 and len(swept) >= max(2, 0.75 * d) and single.sum(axis=1).max() == 1 and single.sum() >= 2 * n / 3:
        return swept.tolist()
    together, times = moved.T.astype(float) @ moved, moved.sum(axis=0)
    apart = [
        (i, j)
        for i, j in combinations(range(d), 2)
        if together[i, j] == 0
        and _log_choose(n - times[i], times[j]) - _log_choose(n, times[j]) < math.log(_CHANCE * 10 / d**2)
    ]
    return sorted({index for pair in apart for index in pair})


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _constraint(points: np.ndarray, parameters: int) -> list[int]:
    """One of the first columns that follows from others in every run, and those others.

    It may follow from a sum, a product, a sum of squares or of cubics, or from their order.
    """
    settings = len(np.unique(points[:, :parameters], axis=0))
    points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
    points = points / np.abs(points).max(axis=0).clip(1e-300)
    positive = (points > 0).all(axis=0)
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in points.T]).astype(float)
    views = [points, np.where(positive, np.log(np.where(positive, points, 1)), points), points**2, ranks]
    for view, degree in [*((view, 1) for view in views), (points, 3)]:
        z = (view - view.mean(axis=0)) / view.std(axis=0).clip(1e-300)
        features = np.hstack([z**power - (z**power).mean(axis=0) for power in range(1, degree + 1)])
        gram, owner = features.T @ features, np.tile(np.arange(z.shape[1]), degree)
        for j in reversed(range(parameters)):
            others = np.flatnonzero(owner != j)
            spare = min(settings, len(z)) - 1 - len(others)
            if spare < 1:
                break
            slopes = np.linalg.solve(
                gram[np.ix_(others, others)] + 1e-10 * len(z) * np.eye(len(others)), gram[others, j]
            )
            residuals = z[:, j] - features[:, others] @ slopes
            spread = np.ptp(np.quantile(z[:, j], [0.25, 0.75]))
            if np.abs(residuals).max() > _TIED * spread + 1e-6:
                continue
            # Order is coarse: two columns of n values share theirs by chance once in n! times.
            unexplained = max(residuals.var(), 1e-16 if view is not ranks else 1 / settings**2)
            if _log_chance(unexplained, spare, len(others)) < math.log(_CHANCE / parameters):
                used = np.unique(owner[others][np.abs(slopes) > 0.05 * np.abs(slopes).max()])
                return [j, *used.tolist()]
    return []


def _log_chance(unexplained: float, spare: int, terms: int) -> float:
    """That a regression on unrelated columns leaves so small a share: the leading term of a beta distribution."""
    a, b = spare / 2, terms / 2
    return a * math.log(unexplained) - math.log(a) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
