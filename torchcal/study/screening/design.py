"""Designs that cannot show what the posterior relies on. Failed runs count: they too show what happens there."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from torchcal.study.cautions import uncovered_priors
from torchcal.study.columns import Column, coordinates
from torchcal.study.data import StudyData
from torchcal.study.screening.reach import stranded
from torchcal.study.screening.verdict import ScreeningVerdict, verdict
from torchcal.wording import listing, quote

_CHANCE = 1e-4
_TIED = 0.1
_UNTRIED = 0.05
_MOST_POINTS = 5000
_REMEDY = "Add runs that vary them together over their priors: `torchcal design` proposes some."


def screen_design(data: StudyData, theta: np.ndarray | None = None) -> ScreeningVerdict:
    """The first cause that is found. With `theta`, a prior that reaches beyond the runs matters only if that does."""
    free = np.array([_is_free(column) for column in data.parameters], dtype=bool)
    found = list(_structure(data, free))[:1]
    places = [own.start for own in coordinates(data.parameters)]
    if theta is not None and theta.shape[1] != data.run_t.shape[1]:
        given = theta
        theta = np.tile(data.run_t[0], (len(given), 1))
        sampled = [column.prior is not None and column.prior.kind != "fixed" for column in data.parameters]
        theta[:, np.repeat(sampled, [column.width for column in data.parameters])] = given
    runs = data.run_t[:, places]
    beyond = np.ones(len(free))
    if theta is not None:
        found = found or list(_untried(data, theta))[:1]
        theta = theta[:, places]
        beyond = np.where(free, ((theta < runs.min(axis=0)) | (theta > runs.max(axis=0))).mean(axis=0), 1)
    uncovered = [prior for prior in uncovered_priors(data) if prior.beyond_chance]
    if not found and any(beyond[prior.parameter] > 0.2 for prior in uncovered):
        found = [prior.message for prior in uncovered]
    if not found and theta is not None and free.any():
        columns = [column for column in data.parameters if _is_free(column)]
        found = list(stranded(columns, np.unique(runs[:, free], axis=0), theta[:, free]))
    reach = "cover their priors" if theta is None else "span most of the posterior"
    beside = " but their joint prior" * any(_partners(column) for column in data.parameters)
    return verdict(found, f"Nothing{beside} ties the parameters to each other in the runs, which {reach}.")


def _is_free(column: Column) -> bool:
    """Whether it is a number that is calibrated."""
    return column.prior is not None and column.prior.kind != "fixed" and column.levels is None


def _partners(column: Column) -> tuple[str, ...]:
    """The parameters of its joint prior."""
    return column.prior.joint.parameters if column.prior and column.prior.joint else ()


def _is_implied(column: Column) -> bool:
    """Whether it is the last of a joint prior that ties it to the others."""
    joint = column.prior.joint if column.prior else None
    return joint is not None and joint.surface is not None and column.name == joint.parameters[-1]


def _untried(data: StudyData, theta: np.ndarray) -> Iterator[str]:
    for column, own in zip(data.parameters, coordinates(data.parameters), strict=True):
        shares = (theta[:, own] > 0).mean(0)
        tried = (data.run_t[:, own] > 0).any(0)
        if column.levels is not None and shares[~tried].sum() > _UNTRIED:
            levels = listing(quote(column.levels[i]) for i in np.flatnonzero(~tried))
            yield (
                f"{shares[~tried].sum():.0%} of the posterior has {quote(column.name)} at {levels}, which no run has. "
                "Add runs there, or remove the level."
            )


def _structure(data: StudyData, free: np.ndarray) -> Iterator[str]:
    if not free.any():
        return
    table = data.recipe.runs.table
    parameters = [column for column in data.parameters if _is_free(column) and not _is_implied(column)]
    rest = [column for column in data.inputs + data.parameters if not _is_free(column) and column.levels is None]
    partners = {column.name: _partners(column) for column in parameters}
    for columns in [parameters, parameters + rest][: 1 + bool(rest)]:
        points = np.unique(np.column_stack([table.numbers(column.name) for column in columns]), axis=0)
        varied = np.ptp(points, axis=0) > 0
        if varied.sum() < 2:
            continue
        names = [c.name for c, keep in zip(columns, varied, strict=True) if keep]
        points = points[:, varied]
        count = int(varied[: len(parameters)].sum())
        if (apart := _one_at_a_time(points)) and min(apart) < count:
            yield (
                f"The runs vary {listing(quote(names[i]) for i in apart)} one at a time, so they cannot show how these "
                f"interact, and the emulator guesses everywhere but along a few lines. {_REMEDY}"
            )
        # A weight function may hold the prior to the same constraint.
        tied = [names[i] for i in _constraint(points, count)] if data.weight is None else []
        if tied and not set(tied) <= set(partners[tied[0]]):
            remedy = f"remove {quote(tied[0])} from [parameters]"
            if np.allclose(sum(table.numbers(name) for name in tied), 1, 0, 0.02):
                listed = ", ".join(quote(name) for name in names if name in tied)
                remedy = (
                    f'add a [[joint_priors]] with parameters = [{listed}], prior = "dirichlet" and concentration = '
                    f"{[1] * len(tied)}, or {remedy}"
                )
            yield (
                f"In every run {quote(tied[0])} follows from {listing(map(quote, tied[1:]))}, but the prior lets them "
                f"vary separately, where no run shows what happens. If the tie is real, {remedy}. If not, "
                f"a{_REMEDY[1:]}"
            )


def _one_at_a_time(points: np.ndarray) -> list[int]:
    """The columns that never move together: away from their baseline, or else to values of their own."""
    n, d = points.shape
    moved = np.empty((n, d), dtype=bool)
    single = np.empty((n, d), dtype=bool)
    for j, column in enumerate(points.T):
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        moved[:, j] = codes != counts.argmax()
        single[:, j] = counts[codes] == 1
    if n > d and (moved.sum(axis=1) <= 1).mean() >= 0.9:
        return list(range(d))
    swept = np.flatnonzero(single.sum(axis=0) >= 2)
    if n >= 8 and len(swept) >= max(2, 0.75 * d) and single.sum(axis=1).max() == 1 and single.sum() >= 2 * n / 3:
        return swept.tolist()
    together = moved.T.astype(float) @ moved
    times = moved.sum(axis=0)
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
        gram = features.T @ features
        owner = np.tile(np.arange(z.shape[1]), degree)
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
    a = spare / 2
    b = terms / 2
    return a * math.log(unexplained) - math.log(a) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
