"""The emulator for large designs: an exact kriging mean, and an inducing-point covariance of low rank.

The mean is solved for once, and then costs a sum over the runs. It is the covariance that every gradient pays dearly
for, so that is the part which is approximated. A mean on the inducing runs alone would move the posterior of theta by
about one sd.

Throughout, `values` are the `series x quantities` hyperparameters, and `index` picks one series.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.chunks import gathered
from torchcal.emulator.builtin.estimate import Estimate, singular_covariance
from torchcal.emulator.builtin.kriging import SMALLEST_NUGGET, ConditionedGP, Kriging
from torchcal.gp import linalg
from torchcal.mcmc.workers import Workers

# A block is factorised this many runs at a time, to bound the memory. Those of its last panel are left out in turn.
PANEL = 1000
FEWEST_PROBES = 10  # with fewer, the low-rank variance is not corrected, since their mean is too uncertain
_SMALLEST_BLOCK_NUGGET = 1e-8  # a block is larger than an exact emulator's matrix, so has more rounding error
_BLOCK_RUNS_PER_RANK = 8  # for one series. So the user's one setting, the rank, scales the cost of the mean too.
_LEADING_SERIES = 4  # that choose the inducing runs. Later principal components are mostly noise.
_LEAST_SHRINKAGE = 1e-3  # of the low-rank covariance, so that some uncertainty is left away from the probes


class BlockSolution(NamedTuple):
    """Exact kriging of one series on a block of runs.

    Attributes:
        weights, level: the mean is `level` plus the correlations with the block's runs times `weights`.
        residuals, variances: the leave-one-out results of the runs in the block's last panel.
    """

    weights: Tensor
    level: Tensor
    residuals: Tensor
    variances: Tensor


def block_size(rank: int, series: int) -> int:
    """The most runs that one exact solve takes. With several series it is less, for the same total work."""
    return max(rank, int(_BLOCK_RUNS_PER_RANK * rank / math.sqrt(series)))


def block_count(runs: int, rank: int, series: int) -> int:
    """How many blocks so many runs are dealt into."""
    return math.ceil(runs / block_size(rank, series))


def noise_variances(kriging: Kriging, index: int, values: Tensor) -> Tensor:
    """Each run's independent variance: the nugget, plus any that is the run's own."""
    nugget = values[index, 0] ** 2 * values[index, 1].clamp(min=_SMALLEST_BLOCK_NUGGET)
    variances = nugget.expand(len(kriging.points))
    extra_variance = kriging.basis.extra_variance
    if extra_variance is None:
        return variances
    return variances + extra_variance[index]


def choose_inducing(kriging: Kriging, values: Tensor, rank: int) -> Tensor:
    """The indices of `rank` inducing runs, by pivoted Cholesky: each explains the most variance that is left.

    All the series share them, so the kernel has each column's shortest length among the leading series.
    """
    points = kriging.points
    parameters = values[:_LEADING_SERIES, 2:].amin(0, keepdim=True)
    variances = kriging.correlation.diagonal(points, parameters)[0]

    def correlations(rows: Tensor) -> Tensor:
        return kriging.correlation(points[rows], points, parameters)[0]

    return linalg.select_pivots(correlations, variances, torch.ones_like(variances), rank)


@torch.no_grad()
def solve_block(kriging: Kriging, index: int, values: Tensor, runs: Tensor) -> BlockSolution:
    """Exact kriging on these runs, with the formulas of `ConditionedGP` but no inverse of the whole matrix."""
    points = kriging.points[runs]
    noise = noise_variances(kriging, index, values)[runs]
    variance = values[index, 0] ** 2
    parameters = values[index : index + 1, 2:]

    def columns(start: int, stop: int) -> Tensor:
        """These columns of the covariance K, from the diagonal down."""
        panel = kriging.correlation(points[start:], points[start:stop], parameters)[0].mul_(variance)
        linalg.diagonal(panel).add_(noise[start:stop])
        return panel

    ones_and_scores = torch.stack([torch.ones_like(noise), kriging.basis.scores[index, runs]], -1)
    solved, last_factor = linalg.solve_in_panels(columns, ones_and_scores, PANEL)
    if not solved.isfinite().all():
        raise singular_covariance()
    level_precision, weighted_total = solved.sum(0)
    level = weighted_total / level_precision
    level_weights = solved[:, 0]
    weights = solved[:, 1] - level * level_weights

    # The last diagonal block of K^-1 depends only on the last diagonal block of K's Cholesky factor.
    last = slice(-len(last_factor), None)
    inverse_diagonal = linalg.invert_lower(last_factor[None])[0].square().sum(0)
    precision = inverse_diagonal - level_weights[last] ** 2 / level_precision
    return BlockSolution(variance * weights, level, weights[last] / precision, 1 / precision)


def _block_mean(kriging: Kriging, parameters: Tensor, runs: Tensor, solution: BlockSolution, at: Tensor) -> Tensor:
    """The mean of the block of `runs`, at the runs `at`."""
    points = kriging.points[runs]
    chunks = (kriging.points[some] for some in at.split(64))
    sums = (kriging.correlation(chunk, points, parameters)[0] @ solution.weights for chunk in chunks)
    return solution.level + gathered(sums, len(at))


def solve(kriging: Kriging, estimate: Estimate, rank: int, seed: int, workers: Workers) -> Estimate:
    """The estimate with its inducing runs, each series' kriging mean, and some runs' leave-one-out results.

    Runs that exceed one block are dealt at random into several, whose means are averaged.
    """
    basis = kriging.basis
    values = estimate.values
    series = len(values)
    order = randomness.permutation(randomness.stream(values.device, seed), len(kriging.points))
    blocks = []  # for each series, the runs of each of its blocks
    for index in range(series):
        runs = order if basis.known is None else order[basis.known[index, order] > 0]
        blocks.append([block.clone() for block in runs.tensor_split(block_count(len(runs), rank, series))])
    tasks = [(index, values, runs) for index in range(series) for runs in blocks[index]]
    solutions = iter(workers.map(solve_block, kriging, tasks))

    weights = torch.zeros_like(basis.scores)
    levels = values.new_zeros(series)
    residuals = torch.full_like(weights, torch.nan)
    variances = torch.full_like(weights, torch.nan)
    for index in range(series):
        solved = [(runs, next(solutions)) for runs in blocks[index]]
        share = 1 / len(solved)
        for runs, solution in solved:
            weights[index, runs] = share * solution.weights
            levels[index] += share * solution.level
            left_out = runs[-len(solution.residuals) :]
            variances[index, left_out] = solution.variances

            # A run that its own block leaves out is new to the other blocks too, so this is the average's own error.
            residuals[index, left_out] = share * solution.residuals
            for other_runs, other in solved:
                if other_runs is not runs:
                    mean = _block_mean(kriging, values[index : index + 1, 2:], other_runs, other, left_out)
                    residuals[index, left_out] += share * (basis.scores[index, left_out] - mean)
    inducing = choose_inducing(kriging, values, rank)
    return Estimate(estimate.free, values, inducing, weights, levels, residuals, variances)


def condition(kriging: Kriging, solved: Estimate) -> ConditionedGP:
    """The posterior from what `solve` gave: its mean, and the low-rank covariance scaled to the exact variances."""
    assert solved.inducing is not None and solved.variances is not None
    assert solved.levels is not None and solved.weights is not None
    parts = []
    for index, variances in enumerate(solved.variances):
        gp = _low_rank_covariance(kriging, index, solved.values, solved.inducing)
        probes = probe_runs(variances.isfinite(), solved.inducing)
        if len(probes) >= FEWEST_PROBES:
            exact = variances - noise_variances(kriging, index, solved.values)
            gp = _shrink_covariance(kriging, gp, probes, exact[probes].mean())
        parts.append(gp)
    return replace(ConditionedGP.concatenate(parts), level=solved.levels, sparse_mean=(kriging.points, solved.weights))


def probe_runs(has_exact_variance: Tensor, inducing: Tensor) -> Tensor:
    """The runs at which the low-rank variance is compared with the exact one. None is an inducing run."""
    return has_exact_variance.index_fill(0, inducing, False).nonzero()[:PANEL, 0]


def low_rank_variances(kriging: Kriging, gp: ConditionedGP, runs: Tensor) -> Tensor:
    """The posterior variance of a batch of one series at these runs, without the nugget."""
    points = kriging.points[runs]
    prior = gp.variance * kriging.correlation.diagonal(points, gp.parameters)
    _, whitened, level_error = gp.project(gp.variance * kriging.correlation(points, gp.anchors, gp.parameters))
    return (prior - whitened.square().sum(-1) + level_error[..., 0] ** 2)[0]


def _low_rank_covariance(kriging: Kriging, index: int, values: Tensor, inducing: Tensor) -> ConditionedGP:
    """One series' posterior covariance by Bayesian regression on Nyström features. The mean is left at zero.

    With R = L L^T the inducing runs' correlation, a point's features are f = sd L^-1 r, where r is its correlations
    with those runs. Their coefficients have a standard normal prior and the posterior covariance S, so a point's
    variance is prior - f^T (I - S) f. That is the deterministic training conditional (Quiñonero-Candela and Rasmussen
    2005), except that the mean variance which the features cannot express is added to the runs' noise.
    """
    correlation = kriging.correlation
    points = kriging.points
    anchors = points[inducing]
    sd = values[index, 0]
    parameters = values[index : index + 1, 2:]

    among_anchors = correlation.lower(anchors, parameters)
    linalg.diagonal(among_anchors).add_(SMALLEST_NUGGET)
    anchors_whitener = linalg.invert_lower(linalg.cholesky(among_anchors))
    features = points.new_empty(len(points), len(anchors))
    for chunk, rows in zip(points.split(2048), features.split(2048), strict=True):
        rows[:] = sd * linalg.times_lower(correlation(chunk, anchors, parameters), anchors_whitener, True)[0]

    # Each run's row is divided by its noise sd. A run with no value gets no weight.
    unexplained = sd**2 * correlation.diagonal(points, parameters)[0] - torch.linalg.vector_norm(features, dim=1) ** 2
    row_weights = (noise_variances(kriging, index, values) + unexplained.clamp(min=0).mean()).rsqrt()
    if kriging.basis.known is not None:
        row_weights = row_weights * kriging.basis.known[index]
    features *= row_weights.unsqueeze(-1)
    precision = linalg.identity(len(anchors), points).addmm_(features.T, features)
    whitener = linalg.invert_lower(linalg.cholesky(precision)[None])[0]  # S = whitener^T whitener

    # The constant mean's terms come from regressing a constant on the features.
    coefficients = whitener.T @ (whitener @ (features.T @ row_weights))
    level_precision = (row_weights - features @ coefficients).square().sum() + coefficients.square().sum()
    level_weights = anchors_whitener[0].T @ coefficients / sd

    # Factorising I - S in reverse order gives U^T U with U lower triangular, so that U L^-1 is lower triangular too.
    explained = (1 + 1e-12) * linalg.identity(len(anchors), points) - whitener.T @ whitener
    explained_factor = linalg.cholesky(explained.flip(0, 1)).flip(0, 1).T
    return ConditionedGP(
        values=values[index : index + 1],
        anchors=anchors,
        inverse_factor=explained_factor @ anchors_whitener / sd,
        level_weights=level_weights[None],
        level_precision=level_precision[None],
        weights=0 * level_weights[None],
        level=0 * level_precision[None],
    )


def _shrink_covariance(kriging: Kriging, gp: ConditionedGP, probes: Tensor, exact: Tensor) -> ConditionedGP:
    """Scale one series' covariance down until its mean variance at the probes is `exact`. The nugget's stays."""
    low_rank = low_rank_variances(kriging, gp, probes).mean().clamp(min=1e-300)
    factor = (exact / low_rank).clamp(_LEAST_SHRINKAGE, 1)
    values = gp.values.clone()
    values[:, 0] = values[:, 0] * factor.sqrt()
    values[:, 1] = values[:, 1].clamp(min=SMALLEST_NUGGET) / factor
    return replace(
        gp,
        values=values,
        inverse_factor=gp.inverse_factor / factor.sqrt(),
        level_weights=gp.level_weights / factor,
        level_precision=gp.level_precision / factor,
    )
