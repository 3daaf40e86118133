"""The emulator's sd by cross-validation, which stays honest where the kernel is not the simulator's (Bachoc 2013).

The likelihood's sd suits the runs' spread. A smooth kernel then claims that its error falls faster than it does, so
its intervals grow too narrow as runs are added.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcal.emulator.basis import Basis
from torchcal.emulator.builtin import sparse
from torchcal.emulator.builtin.estimate import Estimate, alone
from torchcal.emulator.builtin.kriging import Kriging, leave_one_out
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Space

FEWEST_RUNS = 10
_CAP, _CAPPED_MEAN = 9.0, 0.995  # a standard normal's square, cut off at _CAP, has this mean
_RUNS_PER_HYPERPARAMETER = 40  # with more, no one run moves the hyperparameters enough to flatter itself
_STEP = 1e-3
_LEAST_SHARE = 0.25  # of the variance that the nugget leaves, in an average of independent blocks


def variance_ratio(squares: Tensor) -> Tensor:
    """The variance of errors from their `... x runs` squares, which a few wild ones do not set (Huber's proposal 2)."""
    ratio = squares.mean(-1, keepdim=True)
    for _ in range(50):
        ratio = squares.minimum(_CAP * ratio).mean(-1, keepdim=True) / _CAPPED_MEAN
    return ratio[..., 0]


def beyond_chance(ratio: Tensor, runs: int) -> Tensor:
    """The ratio if it is two standard errors from one, and otherwise one."""
    return ratio.where((ratio.log().abs() > 2 * math.sqrt(2 / runs)) & (runs >= FEWEST_RUNS), 1.0)


def honest_squares(one: Kriging, space: Space, free: Tensor) -> Tensor:
    """Each run's squared standard error when it is left out of the hyperparameters' fit too, for one series.

    The refit is one Newton step from `free` (Rad and Maleki 2020), with derivatives by finite differences.
    """

    def at(position: Tensor, gradient: bool) -> tuple[Tensor, Tensor, Tensor]:
        values, _, to_free = space.evaluate(position)
        fit, _, correlation = one.condition(values)
        residual, variance = leave_one_out(fit)
        return residual, variance.log(), to_free(one.runs_gradient(fit, correlation)) if gradient else position

    refit = 0 < len(one.points) <= _RUNS_PER_HYPERPARAMETER * space.size
    residual, spread, slope = at(free, refit)
    squares = residual.square() / spread.exp()
    if not refit:
        return squares[0]
    moved = [at(free + step, True) for step in _STEP * torch.eye(space.size, dtype=free.dtype, device=free.device)]
    by_residual, by_spread, by_slope = (
        ((torch.cat(parts) - centre) / _STEP).nan_to_num(0.0, 0.0, 0.0)
        for parts, centre in zip(zip(*moved, strict=True), (residual, spread, slope), strict=True)
    )
    curvatures, axes = torch.linalg.eigh(-0.5 * (by_slope + by_slope.T))
    root = (axes * curvatures.clamp(min=1.0).rsqrt()).T  # no direction is wider than the free coordinates' prior
    by_residual, by_spread = root @ by_residual, root @ by_spread
    leverage = (by_residual.square() / spread.exp() + 0.5 * by_spread.square()).sum(0).clamp(max=0.5)
    step = (residual / spread.exp() * by_residual + 0.5 * (1 - squares) * by_spread) / (1 - leverage)
    step = step / torch.linalg.vector_norm(step, dim=0).clamp(min=1.0)  # the expansion holds for about one sd
    return (residual + (by_residual * step).sum(0)).square()[0] / (spread + (by_spread * step).sum(0)).exp()[0]


@torch.no_grad()
def _exact_ratio(kriging: Kriging, c: int, space: Space, free: Tensor) -> Tensor:
    one = alone(kriging, c)[0]
    return _ratio(honest_squares(one, space, free), one.basis, 0)


def _ratio(squares: Tensor, basis: Basis, c: int) -> Tensor:
    """From the runs that were left out, and are followed in full."""
    squares = squares[squares.isfinite() & (True if basis.discount is None else basis.discount[c] == 0)]
    return beyond_chance(variance_ratio(squares), max(len(squares), 1))


def widen(kriging: Kriging, space: Space, found: Estimate, rank: int, workers: Workers) -> tuple[Basis, Estimate]:
    """Raise each series' sd until left-out runs miss by as much as it says. A discount grows with it.

    The average of a sparse emulator's blocks can be better than each block says, and its variance is then lowered.
    Errors about as small as the nugget would lower it without end, though they say nothing of places with no runs.
    It is then that of an average of independent blocks.
    """
    basis, values = kriging.basis, found.values.clone()
    if found.residuals is None or found.variances is None:
        tasks = [(c, space, row) for c, row in enumerate(found.free.split(1))]
        ratios = torch.stack(workers.map(_exact_ratio, kriging, tasks))
    else:
        squares = found.residuals.square() / found.variances
        ratios = torch.stack([_ratio(row, basis, c) for c, row in enumerate(squares)])
        own = 0.0 if basis.discount is None else basis.discount
        variances = ratios.unsqueeze(-1) * (found.variances - own) + ratios.clamp(min=1.0).unsqueeze(-1) * own
        noise = torch.stack([sparse.own_variances(kriging, c, values) for c in range(len(values))])
        averaged = (found.variances - noise) / sparse.block_count(len(kriging.points), rank, len(values))
        telling = (variances - noise).nanmean(1, keepdim=True) > _LEAST_SHARE * averaged.nanmean(1, keepdim=True)
        found = replace(found, variances=variances.where(telling, noise + averaged))
    ratios = ratios.clamp(min=1.0)
    values[:, 0] *= ratios.sqrt()
    discount = None if basis.discount is None else basis.discount * ratios.unsqueeze(-1)
    return replace(basis, discount=discount), replace(found, values=values)
