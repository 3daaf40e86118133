"""The emulator for large designs: an exact mean, and a covariance of low rank.

The mean is solved for once, and then costs a sum over the runs. It is the covariance that every gradient pays
dearly for, so that is the part which is approximated. A mean on the inducing runs alone would move the
posterior of theta by about one sd.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.chunks import gathered
from torchcal.emulator.builtin.estimate import Estimate, select, singular_covariance, stack
from torchcal.emulator.builtin.kriging import SMALLEST_NUGGET, Conditioned, Kriging
from torchcal.gp import linalg
from torchcal.mcmc.workers import Workers

PANEL = 1000  # a block is factorised this many runs at a time, and the last of them are left out in turn
_SMALLEST_NUGGET = 1e-8
_FEWEST_PROBES = 10


def block_size(rank: int, components: int) -> int:
    """The most runs that one exact solve takes. With several components it is less, for the same total work."""
    return max(rank, int(8 * rank / math.sqrt(components)))


def block_count(runs: int, rank: int, components: int) -> int:
    return math.ceil(runs / block_size(rank, components))


def choose_inducing(emulator: Kriging, values: Tensor, rank: int) -> Tensor:
    """The runs that explain the most variance, under each column's shortest length among the main components."""
    correlation, points, parameters = emulator.correlation, emulator.points, values[:4, 2:].amin(0, keepdim=True)
    variances = correlation.diagonal(points, parameters)[0]
    return linalg.select_pivots(
        lambda rows: correlation(points[rows], points, parameters)[0], variances, torch.ones_like(variances), rank
    )


def own_variances(emulator: Kriging, c: int, values: Tensor) -> Tensor:
    """Each run's nugget and slack."""
    noise = (values[c, 0] ** 2 * values[c, 1].clamp(min=_SMALLEST_NUGGET)).expand(len(emulator.points))
    return noise if (slack := emulator.basis.slack) is None else noise + slack[c]


@torch.no_grad()
def solve_block(emulator: Kriging, c: int, values: Tensor, runs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Exact kriging on some runs: weights, the level, and leave-one-out residuals and variances of the last panel."""
    points, noise, variance = emulator.points[runs], own_variances(emulator, c, values)[runs], values[c, 0] ** 2

    def columns(start: int, stop: int) -> Tensor:
        panel = emulator.correlation(points[start:], points[start:stop], values[c : c + 1, 2:])[0].mul_(variance)
        linalg.diagonal(panel).add_(noise[start:stop])
        return panel

    right = torch.stack([torch.ones_like(noise), emulator.basis.scores[c, runs]], -1)
    solved, corner = linalg.solve_in_panels(columns, right, PANEL)
    if not solved.isfinite().all():
        raise singular_covariance()
    precision, total = solved.sum(0)
    trend, weights = solved[:, 0], solved[:, 1] - total / precision * solved[:, 0]
    last = slice(-len(corner), None)
    own = linalg.invert_lower(corner[None])[0].square().sum(0) - trend[last] ** 2 / precision
    return variance * weights, total / precision, weights[last] / own, 1 / own


def _sums(emulator: Kriging, parameters: Tensor, at: Tensor, runs: Tensor, weights: Tensor) -> Tensor:
    """At some runs, the weighted sum of the correlations with others."""
    points = emulator.points[runs]
    parts = (emulator.correlation(emulator.points[a], points, parameters)[0] @ weights for a in at.split(64))
    return gathered(parts, len(at))


def solve(emulator: Kriging, found: Estimate, rank: int, seed: int, workers: Workers) -> Estimate:
    """Add the inducing runs, and each component's kriging mean.

    Runs that exceed one block are dealt into several, whose means are averaged.
    """
    basis, values = emulator.basis, found.values
    order, tasks = randomness.permutation(randomness.stream(values.device, seed), len(emulator.points)), []
    for c in range(len(values)):
        runs = order if basis.known is None else order[basis.known[c, order] > 0]
        tasks += [(c, values, block.clone()) for block in runs.tensor_split(block_count(len(runs), rank, len(values)))]
    weights, levels = torch.zeros_like(basis.scores), values.new_zeros(len(values))
    residuals, variances = torch.full_like(weights, torch.nan), torch.full_like(weights, torch.nan)
    blocks = list(zip(tasks, workers.map(solve_block, emulator, tasks), strict=True))
    for (c, _, runs), solved in blocks:
        share, last = 1 / sum(task[0] == c for task in tasks), runs[-len(solved[2]) :]
        weights[c, runs], residuals[c, last], variances[c, last] = share * solved[0], share * solved[2], solved[3]
        levels[c] += share * solved[1]
        # A run that its own block leaves out is new to the other blocks too, so this is the average's own error.
        for (series, _, others), (own, level, *_) in blocks:
            if series == c and others is not runs:
                mean = level + _sums(emulator, values[c : c + 1, 2:], last, others, own)
                residuals[c, last] += share * (basis.scores[c, last] - mean)
    return Estimate(found.free, values, choose_inducing(emulator, values, rank), weights, levels, residuals, variances)


def condition(emulator: Kriging, solved: Estimate) -> Conditioned:
    """From what `solve` gave."""
    values, inducing, parts = solved.values, solved.inducing, []
    assert inducing is not None and solved.variances is not None
    assert solved.levels is not None and solved.weights is not None
    for c, exact in enumerate(solved.variances):
        fit = _project(emulator, c, values, inducing)
        if len(probes := _probes(exact, inducing)) >= _FEWEST_PROBES:
            fit = _shrunk(emulator, fit, probes, (exact - own_variances(emulator, c, values))[probes].mean())
        parts.append(fit)
    return replace(stack(parts), level=solved.levels, support=(emulator.points, solved.weights))


def _probes(exact: Tensor, inducing: Tensor) -> Tensor:
    """Runs whose exact variance is known, and on which the covariance of low rank does not rest."""
    return exact.isfinite().index_fill(0, inducing, False).nonzero()[:PANEL, 0]


@dataclass(frozen=True)
class Steepening:
    """A power law from the variance of low rank to the exact one, which grows faster away from the runs.

    It is no covariance, so it serves predictions and not the likelihood. The numbers are `components x 1`.

    Attributes:
        most: the factor that would undo `_shrunk`.
    """

    unit: Tensor
    factor: Tensor
    power: Tensor
    most: Tensor

    @classmethod
    def of(cls, emulator: Kriging, solved: Estimate, fit: Conditioned) -> "Steepening":
        """By regression at the probes."""
        assert solved.variances is not None and solved.inducing is not None
        unit, factor, power = torch.ones_like(fit.level).repeat(3, 1).unsqueeze(-1)
        for c, variances in enumerate(solved.variances):
            exact = variances - own_variances(emulator, c, solved.values)
            if len(probes := _probes(exact.log(), solved.inducing)) < _FEWEST_PROBES:
                continue
            exact, own = exact[probes], _variances(emulator, select(fit, c), probes).clamp(min=1e-300)
            spread = torch.stack([own, exact]).log().cov()
            unit[c], power[c] = own.mean(), (spread[0, 1] / spread[0, 0]).nan_to_num(1.0).clamp(1.0, 3.0)
            factor[c] = exact.mean() / (own * (own / unit[c]) ** (power[c] - 1)).mean()
        return cls(unit, factor, power, (solved.values[:, 0].square() / fit.variance).unsqueeze(-1))

    def __call__(self, variance: Tensor) -> Tensor:
        """`components x points` variances, without the nugget."""
        variance = variance.clamp(min=0)
        return variance * (self.factor * (variance / self.unit) ** (self.power - 1)).minimum(self.most)


def _variances(emulator: Kriging, fit: Conditioned, runs: Tensor) -> Tensor:
    """One component's, without the nugget."""
    points, correlation = emulator.points[runs], emulator.correlation
    _, reduced, gap = fit.project(fit.variance * correlation(points, fit.anchors, fit.parameters))
    return (fit.variance * correlation.diagonal(points, fit.parameters) - reduced.square().sum(-1) + gap[..., 0] ** 2)[
        0
    ]


def _project(emulator: Kriging, c: int, values: Tensor, inducing: Tensor) -> Conditioned:
    """The covariance after regressing every run on the inducing runs' kernel functions. The mean is left at zero.

    What those functions cannot express counts as noise.
    """
    correlation, points, known = emulator.correlation, emulator.points, emulator.basis.known
    anchors, sd, parameters = points[inducing], values[c, 0], values[c : c + 1, 2:]
    own = correlation.lower(anchors, parameters)
    linalg.diagonal(own).add_(SMALLEST_NUGGET)
    inverse = linalg.invert_lower(linalg.cholesky(own))
    features = points.new_empty(len(points), len(anchors))
    for chunk, rows in zip(points.split(2048), features.split(2048), strict=True):
        rows[:] = sd * linalg.times_lower(correlation(chunk, anchors, parameters), inverse, True)[0]
    unexplained = sd**2 * correlation.diagonal(points, parameters)[0] - torch.linalg.vector_norm(features, dim=1) ** 2
    scale = (own_variances(emulator, c, values) + unexplained.clamp(min=0).mean()).rsqrt() * (
        1 if known is None else known[c]
    )
    features *= scale.unsqueeze(-1)
    gram = linalg.identity(len(anchors), points).addmm_(features.T, features)
    whitener = linalg.invert_lower(linalg.cholesky(gram)[None])[0]
    solved = whitener.T @ (whitener @ (features.T @ scale))
    precision = (scale - features @ solved).square().sum() + solved.square().sum()
    trend = (inverse[0].T @ solved / sd)[None]
    # Factorising in reverse order makes the root of I - posterior, and so the whole root, lower triangular.
    learnt = ((1 + 1e-12) * linalg.identity(len(anchors), points) - whitener.T @ whitener).flip(0, 1)
    root = linalg.cholesky(learnt).flip(0, 1).T @ inverse / sd
    return Conditioned(values[c : c + 1], anchors, root, trend, precision[None], 0 * trend, 0 * precision[None])


def _shrunk(emulator: Kriging, fit: Conditioned, probes: Tensor, exact: Tensor) -> Conditioned:
    """Scale one component's covariance down until its mean variance at the probes is the `exact` one."""
    factor = (exact / _variances(emulator, fit, probes).mean().clamp(min=1e-300)).clamp(1e-3, 1)
    values = fit.values.clone()
    values[:, 0], values[:, 1] = values[:, 0] * factor.sqrt(), values[:, 1].clamp(min=SMALLEST_NUGGET) / factor
    return replace(
        fit, values=values, root=fit.root / factor.sqrt(), trend=fit.trend / factor, precision=fit.precision / factor
    )
