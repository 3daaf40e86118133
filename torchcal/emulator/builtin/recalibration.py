"""Recalibrating the emulator's variance, so that its intervals cover left-out runs.

The MAP estimate of the sd suits the runs' spread. A smooth kernel then claims that its error falls faster than it
does, so its intervals grow too narrow as runs are added. There are three corrections:

- `recalibrate_sd` sets the sd by cross-validation, which holds up where the kernel is misspecified (Bachoc 2013).
- `MisfitRecalibration` raises the variance where runs have a heteroscedastic nugget, and so are followed loosely.
- `SparseRecalibration` takes a sparse emulator's low-rank variance to the exact one.

The first changes a hyperparameter, so the likelihood sees it. The others act on each point's variance and give no
covariance function, so they reach only predictions.

A run's *squared z-score* is its leave-one-out residual squared, over its leave-one-out variance.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import Basis
from torchcal.emulator.builtin import sparse
from torchcal.emulator.builtin.estimate import Estimate
from torchcal.emulator.builtin.kriging import ConditionedGP, Kriging
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Space

_FEWEST_RUNS = 10  # a variance from fewer has a standard error of about half its size

# Squared errors are capped at three sds. The square of a standard normal, so capped, has this mean.
_CAP = 9.0
_CAPPED_MEAN = 0.995
_HUBER_ITERATIONS = 50

_RUNS_PER_HYPERPARAMETER = 40  # with more, no one run moves the hyperparameters enough to flatter its own prediction
_DIFFERENCE_STEP = 1e-3  # in unconstrained coordinates, whose priors have an sd of about 1
_MOST_LEVERAGE = 0.5  # so that a run's leverage at most doubles its Newton step

# A sparse emulator's recalibrated variance is believed down to this share of that of an average of independent blocks.
_LEAST_SHARE = 0.25
_MOST_GROUPS = 6  # of far runs, each of which gives one knot of `MisfitRecalibration`
_STEEPEST_POWER = 3.0  # of `SparseRecalibration`, which is extrapolated far beyond the variances that it was fitted on


def robust_variance(squares: Tensor) -> Tensor:
    """The variance of errors from their `... x runs` squares, which a few wild ones do not set (Huber's proposal 2).

    It is the fixed point of v = mean(min(squares, 9 v)) / 0.995.
    """
    variance = squares.mean(-1, keepdim=True)
    for _ in range(_HUBER_ITERATIONS):
        variance = squares.minimum(_CAP * variance).mean(-1, keepdim=True) / _CAPPED_MEAN
    return variance[..., 0]


def _significant_ratio(squared_z: Tensor) -> Tensor:
    """The variance of some z-scores if it is over two standard errors from one, and otherwise one.

    The logarithm of a variance from n normal values has a standard error of about sqrt(2 / n).
    """
    ratio = robust_variance(squared_z)
    if len(squared_z) < _FEWEST_RUNS:
        return torch.ones_like(ratio)
    return ratio.where(ratio.log().abs() > 2 * math.sqrt(2 / len(squared_z)), 1.0)


class _LeftOut(NamedTuple):
    """The `1 x runs` leave-one-out results at some hyperparameters, and the log posterior's `1 x size` gradient."""

    residual: Tensor
    log_variance: Tensor
    gradient: Tensor


def refitted_squared_z(single: Kriging, space: Space, mode: Tensor) -> Tensor:
    """Each run's squared z-score when it is left out of the hyperparameters' fit too, for one series.

    The refit is approximated by one Newton step from the `1 x size` `mode` (Rad and Maleki 2020), with derivatives by
    finite differences. With many runs to each hyperparameter it would change nothing, and is not made.
    """
    refit = 0 < len(single.points) <= _RUNS_PER_HYPERPARAMETER * space.size

    def left_out_at(unconstrained: Tensor) -> _LeftOut:
        values, _, chain_rule = space.evaluate(unconstrained)
        gp, _, correlation = single.condition(values)
        residual, variance = gp.leave_one_out()
        gradient = torch.zeros_like(unconstrained)
        if refit:
            gradient = chain_rule(single.log_likelihood_gradient(gp, correlation))
        return _LeftOut(residual, variance.log(), gradient)

    centre = left_out_at(mode)
    variance = centre.log_variance.exp()
    squared_z = centre.residual.square() / variance
    if not refit:
        return squared_z[0]

    steps = _DIFFERENCE_STEP * torch.eye(space.size, dtype=mode.dtype, device=mode.device)
    moved = [left_out_at(mode + step) for step in steps]

    def derivatives(after: list[Tensor], before: Tensor) -> Tensor:
        return ((torch.cat(after) - before) / _DIFFERENCE_STEP).nan_to_num(0.0, 0.0, 0.0)

    residual_slopes = derivatives([at.residual for at in moved], centre.residual)
    log_variance_slopes = derivatives([at.log_variance for at in moved], centre.log_variance)
    hessian = derivatives([at.gradient for at in moved], centre.gradient)

    # Go to coordinates in which the Laplace approximation is standard normal. No direction is wider than the prior.
    curvatures, axes = torch.linalg.eigh(-0.5 * (hessian + hessian.T))
    factor = (axes * curvatures.clamp(min=1.0).rsqrt()).T
    residual_slopes = factor @ residual_slopes
    log_variance_slopes = factor @ log_variance_slopes

    # Leaving out a run takes its predictive log density from the log posterior, and its Fisher information from the
    # curvature. Each column is one run's step, which is cut to one sd, as far as the expansion holds.
    information = residual_slopes.square() / variance + 0.5 * log_variance_slopes.square()
    leverage = information.sum(0).clamp(max=_MOST_LEVERAGE)
    gradient = centre.residual / variance * residual_slopes + 0.5 * (1 - squared_z) * log_variance_slopes
    newton_step = gradient / (1 - leverage)
    newton_step = newton_step / torch.linalg.vector_norm(newton_step, dim=0).clamp(min=1.0)

    residual = centre.residual + (residual_slopes * newton_step).sum(0)
    log_variance = centre.log_variance + (log_variance_slopes * newton_step).sum(0)
    return residual.square()[0] / log_variance.exp()[0]


def _variance_ratio(squared_z: Tensor, basis: Basis, index: int) -> Tensor:
    """One series' actual over its claimed variance, at the runs that were left out and are followed in full."""
    counted = squared_z.isfinite()
    if basis.discount is not None:
        counted = counted & (basis.discount[index] == 0)
    return _significant_ratio(squared_z[counted])


@torch.no_grad()
def _exact_variance_ratio(kriging: Kriging, index: int, space: Space, mode: Tensor) -> Tensor:
    single = kriging.single_series(index)
    return _variance_ratio(refitted_squared_z(single, space, mode), single.basis, 0)


def recalibrate_sd(
    kriging: Kriging, space: Space, estimate: Estimate, rank: int, workers: Workers
) -> tuple[Basis, Estimate]:
    """Raise each series' sd until left-out runs miss by as much as it says. No sd is lowered.

    The heteroscedastic nugget in the basis grows by the same factor, so that the kriging mean stays as it is.
    """
    basis = kriging.basis
    if estimate.residuals is None or estimate.variances is None:
        tasks = [(index, space, mode) for index, mode in enumerate(estimate.free.split(1))]
        ratios = torch.stack(workers.map(_exact_variance_ratio, kriging, tasks))
    else:
        squared_z = estimate.residuals.square() / estimate.variances
        ratios = torch.stack([_variance_ratio(row, basis, index) for index, row in enumerate(squared_z)])
        estimate = replace(estimate, variances=_recalibrated_block_variances(kriging, estimate, ratios, rank))

    ratios = ratios.clamp(min=1.0)
    values = estimate.values.clone()
    values[:, 0] *= ratios.sqrt()
    if basis.discount is not None:
        basis = replace(basis, discount=basis.discount * ratios.unsqueeze(-1))
    return basis, replace(estimate, values=values)


def _recalibrated_block_variances(kriging: Kriging, estimate: Estimate, ratios: Tensor, rank: int) -> Tensor:
    """A sparse emulator's `series x runs` leave-one-out variances, times each series' ratio.

    The average of several blocks can be better than each block says, so here a ratio below one does lower the variance.
    But errors about as small as the nugget would lower it without end, though they say nothing of places with no runs.
    In that case the variance is that of an average of independent blocks.
    """
    assert estimate.variances is not None
    series = len(ratios)
    ratios = ratios.unsqueeze(-1)
    discount = 0.0 if kriging.basis.discount is None else kriging.basis.discount
    rescaled = ratios * (estimate.variances - discount) + ratios.clamp(min=1.0) * discount

    noise = torch.stack([sparse.noise_variances(kriging, index, estimate.values) for index in range(series)])
    if_independent = (estimate.variances - noise) / sparse.block_count(len(kriging.points), rank, series)
    credible = (rescaled - noise).nanmean(1, keepdim=True) > _LEAST_SHARE * if_independent.nanmean(1, keepdim=True)
    return rescaled.where(credible, noise + if_independent)


@dataclass(frozen=True)
class MisfitRecalibration:
    """A factor of at least one on each series' variance, as a function of the predicted misfit to the measurements.

    Its logarithm is piecewise linear in that of the misfit, and constant beyond the knots.

    Attributes:
        knots: increasing logarithms of the misfit.
        log_factors: `series x knots`.
    """

    knots: np.ndarray
    log_factors: np.ndarray

    @classmethod
    def fit(cls, misfits: np.ndarray, squared_z: Tensor) -> "MisfitRecalibration":
        """From left-out runs' predicted misfits, and their `series x runs` squared z-scores, NaN where there is none.

        The half with the least misfit gives the first knot, and groups of the others give one each. A knot's factor is
        the variance of its runs' z-scores.
        """
        near, far = np.array_split(np.argsort(misfits), 2)
        groups = [near, *np.array_split(far, np.clip(len(far) // (2 * _FEWEST_RUNS), 1, _MOST_GROUPS))]
        factors = squared_z.new_ones(len(squared_z), len(groups))
        for index, row in enumerate(squared_z):
            for knot, runs in enumerate(groups):
                of_group = row[host.to_tensor(runs, row.device, np.int64)]
                of_group = of_group[of_group.isfinite()]
                if len(of_group):
                    factors[index, knot] = _significant_ratio(of_group) if knot == 0 else robust_variance(of_group)

        # The first knot lies late among the near runs, so that the far runs' factors reach few of them.
        knots = [np.quantile(misfits[near], 0.8)]
        knots += [np.quantile(misfits[runs], 0.5) for runs in groups[1:]]
        return cls(np.log(np.maximum(knots, 1e-300)), host.to_numpy(factors.clamp(min=1.0).log()))

    def factors(self, misfits: np.ndarray) -> np.ndarray:
        """The `series x points` factors at points with these predicted misfits."""
        log_misfits = np.log(misfits.clip(1e-300))
        return np.exp([np.interp(log_misfits, self.knots, row) for row in self.log_factors])


@dataclass(frozen=True)
class SparseRecalibration:
    """A power law from a sparse emulator's low-rank variance v to the exact one, which grows faster away from the runs:

        v * min(factor * (v / unit)^(power - 1), largest_factor)

    Each attribute is `series x 1`.

    Attributes:
        largest_factor: the one that would undo the shrinkage of the low-rank covariance in `sparse.condition`.
    """

    unit: Tensor
    factor: Tensor
    power: Tensor
    largest_factor: Tensor

    @classmethod
    def fit(cls, kriging: Kriging, solved: Estimate, gp: ConditionedGP) -> "SparseRecalibration":
        """The power is the slope of a log-log regression at the probe runs, and the factor matches the means there."""
        assert solved.variances is not None and solved.inducing is not None
        unit, factor, power = gp.level.new_ones(3, len(gp.level), 1)
        for index, variances in enumerate(solved.variances):
            exact = variances - sparse.noise_variances(kriging, index, solved.values)
            probes = sparse.probe_runs(exact.log().isfinite(), solved.inducing)
            if len(probes) < sparse.FEWEST_PROBES:
                continue
            exact = exact[probes]
            low_rank = sparse.low_rank_variances(kriging, gp.select(index), probes).clamp(min=1e-300)
            covariance = torch.stack([low_rank, exact]).log().cov()
            unit[index] = low_rank.mean()
            power[index] = (covariance[0, 1] / covariance[0, 0]).nan_to_num(1.0).clamp(1.0, _STEEPEST_POWER)
            factor[index] = exact.mean() / (low_rank * (low_rank / unit[index]) ** (power[index] - 1)).mean()
        largest_factor = (solved.values[:, 0].square() / gp.variance).unsqueeze(-1)
        return cls(unit, factor, power, largest_factor)

    def __call__(self, variance: Tensor) -> Tensor:
        """Recalibrate `series x points` variances, which must be without the nugget."""
        variance = variance.clamp(min=0)
        return variance * (self.factor * (variance / self.unit) ** (self.power - 1)).minimum(self.largest_factor)
