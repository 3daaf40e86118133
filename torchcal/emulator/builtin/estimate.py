"""Maximum a posteriori (MAP) estimates of the emulator's hyperparameters, given the runs alone."""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.emulator.builtin.kriging import Kriging
from torchcal.errors import InputError
from torchcal.mcmc.metric import find_mode, laplace_root
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space

# An evaluation costs the cube of the number of runs, so the starts are compared on a random sample of this size.
_PILOT_RUNS = 300
_MOST_ITERATIONS = 60  # of L-BFGS
# A costly optimisation stops once so many evaluations have raised the log density by less than this. The runs cannot
# tell apart hyperparameters that are so close.
_PATIENCE = 4
_LEAST_PROGRESS = 1.0
# The starts, in unconstrained coordinates: two of the sd and the lengths, the second with shorter lengths. The nugget
# and the linear mean's slope start high, where the covariance is sure to be factorised and a trend is not missed.
_STARTS = (-0.5, -1.3)
_HIGH_START = 0.6
# Beyond this, the probit transform of an unconstrained coordinate rounds to its bound.
_FARTHEST_COORDINATE = 8


@dataclass(frozen=True)
class Estimate:
    """The fitted hyperparameters of every series, and what a sparse emulator solved for at them. It is stored.

    Attributes:
        free: the mode in unconstrained coordinates, `series x size`.
        values: the hyperparameters at the mode, `series x quantities`, except that an sd may have been recalibrated.
        inducing: the indices of a sparse emulator's inducing runs.
        weights, levels: its mean is `levels` plus the correlations with the runs times the `series x runs` `weights`.
        residuals, variances: its `series x runs` leave-one-out results, with NaN for a run that was not left out.
    """

    free: Tensor
    values: Tensor
    inducing: Tensor | None = None
    weights: Tensor | None = None
    levels: Tensor | None = None
    residuals: Tensor | None = None
    variances: Tensor | None = None


def singular_covariance() -> InputError:
    """The error to raise when the runs' covariance has no Cholesky factor."""
    return InputError(
        "The emulator's covariance cannot be factorised for these runs. Some are probably almost the same "
        'point: set emulator.nugget = "estimate", or give it a larger value.'
    )


def inside_bounds(unconstrained: Tensor) -> Tensor:
    """These coordinates, limited so that no hyperparameter lies exactly on a bound of its prior."""
    return unconstrained.clamp(-_FARTHEST_COORDINATE, _FARTHEST_COORDINATE)


def log_posterior(single: Kriging, space: Space, jacobian: bool) -> LogDensity:
    """The log prior plus the log marginal likelihood of one series, as a function of unconstrained coordinates.

    Args:
        jacobian: whether the density is that of the unconstrained coordinates, or of the hyperparameters themselves.
    """

    def log_density(unconstrained: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        values, log_prior, chain_rule = space.evaluate(unconstrained, jacobian)
        gp, log_likelihood, correlation = single.condition(values)
        if not gradient:
            return log_prior + log_likelihood, unconstrained  # the caller ignores the second
        return log_prior + log_likelihood, chain_rule(single.log_likelihood_gradient(gp, correlation))

    return log_density


def map_estimate(
    kriging: Kriging, index: int, space: Space, most_runs: int, jacobian: bool, seed: int, start: Tensor | None = None
) -> Tensor:
    """The posterior mode of the hyperparameters of series `index`, as `1 x size` unconstrained coordinates.

    Args:
        most_runs: of more runs than this, a random sample is used.
        jacobian: as in `log_posterior`. With it the mode never lies on a bound, and so suits the start of a chain.
        start: by default two starts are optimised on a pilot sample of the runs, and the better is refined.
    """
    order = randomness.permutation(randomness.stream(space.device, seed), len(kriging.points))
    if kriging.basis.known is not None:
        order = order[kriging.basis.known[index, order] > 0]

    def posterior_given(count: int, jacobian: bool) -> LogDensity:
        runs = order[:count].sort().values
        return log_posterior(kriging.single_series(index, runs), space, jacobian)

    def refine(mode: Tensor) -> Tensor:
        count = min(most_runs, len(order))
        preconditioner = laplace_root(posterior_given(_PILOT_RUNS, True), mode, 1.0)
        if count > 4 * _PILOT_RUNS:
            # Most of the way is made on half the runs, at an eighth of the cost.
            mode = _maximise_until_stalled(posterior_given(count // 2, True), mode, preconditioner)
        return _maximise_until_stalled(posterior_given(count, jacobian), mode, preconditioner)

    with torch.no_grad():
        if start is not None:
            return inside_bounds(refine(start))
        pilot = posterior_given(_PILOT_RUNS, True)
        modes = [find_mode(pilot, start, _MOST_ITERATIONS) for start in _default_starts(space)]
        mode, log_density = max(modes, key=lambda found: found[1])
        if not log_density > -torch.inf:
            raise singular_covariance()
        if len(order) > 2 * _PILOT_RUNS:
            mode = refine(mode)
        elif not jacobian or len(order) > _PILOT_RUNS:
            mode, _ = find_mode(posterior_given(most_runs, jacobian), mode, _MOST_ITERATIONS)
    return inside_bounds(mode)


def _default_starts(space: Space) -> list[Tensor]:
    """`1 x size` unconstrained coordinates that suit the paper's uniform priors."""
    flags = [name.endswith("nugget") or name == "emulator.slope" for name in space.names]
    starts_high = torch.tensor(flags, dtype=torch.bool, device=space.device)
    return [torch.where(starts_high, _HIGH_START, start).double()[None] for start in _STARTS]


class _StalledError(Exception):
    """Stops the optimiser from inside its objective."""


def _maximise_until_stalled(log_density: LogDensity, start: Tensor, preconditioner: Tensor) -> Tensor:
    """The best point that L-BFGS finds before its progress stalls.

    It moves z in start + z @ preconditioner, where the preconditioner is a symmetric square root of the posterior's
    approximate covariance.
    """
    best = start
    best_so_far = [-torch.inf]  # the highest log density after each evaluation

    def preconditioned(z: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        nonlocal best
        if len(best_so_far) > 2 * _PATIENCE and best_so_far[-1] - best_so_far[-1 - _PATIENCE] < _LEAST_PROGRESS:
            raise _StalledError
        position = start + z @ preconditioner
        value, by_position = log_density(position, gradient)
        if value > best_so_far[-1]:
            best = position
        best_so_far.append(max(best_so_far[-1], float(value)))
        return value, by_position @ preconditioner

    with suppress(_StalledError):
        find_mode(preconditioned, torch.zeros_like(start), _MOST_ITERATIONS)
    return best
