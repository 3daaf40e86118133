"""The MAP fit of one series under one specification, with its leave-one-out predictions. Model selection uses these."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.emulator.builtin import estimate
from torchcal.emulator.builtin.heteroscedastic import HeteroscedasticNugget
from torchcal.emulator.builtin.kriging import Kriging
from torchcal.mcmc.metric import find_mode
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space

# Of L-BFGS. Every start gets a few iterations, and only the best goes on.
_SCREENING_ITERATIONS = 10
_MOST_ITERATIONS = 50


@dataclass(frozen=True)
class SeriesFit:
    """One series' hyperparameters, and how well they predict each run from the others.

    Attributes:
        unconstrained: the hyperparameters' coordinates, `1 x size`.
        nugget_coordinates: those of the `HeteroscedasticNugget`, if there is one.
        residual, variance: of each run when it is left out. They are NaN where the series has no value.
    """

    unconstrained: Tensor
    nugget_coordinates: Tensor | None
    residual: Tensor
    variance: Tensor


@torch.no_grad()
def cross_validate(
    kriging: Kriging,
    index: int,
    space: Space,
    unconstrained: Tensor,
    nugget: HeteroscedasticNugget | None = None,
    nugget_coordinates: Tensor | None = None,
) -> SeriesFit:
    """Leave out each run of series `index` in turn, at fixed hyperparameters."""
    runs = kriging.runs_of(index)
    single = kriging.single_series(index)
    if nugget is not None and nugget_coordinates is not None:
        single = single.with_discount(nugget.subset(runs).variances(nugget_coordinates)[None])
    gp = single.condition(space.values(unconstrained)).gp
    results = kriging.points.new_full((2, len(kriging.points)), torch.nan)
    results[:, runs] = torch.cat(gp.leave_one_out())
    residual, variance = results
    return SeriesFit(unconstrained, nugget_coordinates, residual, variance)


def fit_from_default_starts(kriging: Kriging, index: int, space: Space, jacobian: bool, seed: int) -> SeriesFit:
    """The fit by `estimate.map_estimate`, whose starts suit the paper's priors."""
    mode = estimate.map_estimate(kriging, index, space, len(kriging.points), jacobian, seed)
    return cross_validate(kriging, index, space, mode)


@torch.no_grad()
def fit_from_starts(
    kriging: Kriging, index: int, space: Space, starts: list[Tensor], nugget: HeteroscedasticNugget | None
) -> SeriesFit:
    """The MAP fit from the most promising of some `1 x size` starts. A `nugget` is fitted with the rest."""
    single = kriging.single_series(index)
    if nugget is None:
        log_density = estimate.log_posterior(single, space, jacobian=True)
    else:
        log_density = _log_posterior_with_nugget(single, space, nugget.subset(kriging.runs_of(index)))
        starts = [torch.cat([start, start.new_zeros(1, nugget.COORDINATES)], 1) for start in starts]

    best_start = starts[0]
    if len(starts) > 1:
        screened = [find_mode(log_density, start, _SCREENING_ITERATIONS) for start in starts]
        best_start, _ = max(screened, key=lambda found: found[1])
    mode, at_mode = find_mode(log_density, best_start, _MOST_ITERATIONS)
    if not at_mode > -torch.inf:
        raise estimate.singular_covariance()

    unconstrained = estimate.inside_bounds(mode[:, : space.size])
    nugget_coordinates = None if nugget is None else mode[0, space.size :]
    return cross_validate(kriging, index, space, unconstrained, nugget, nugget_coordinates)


def _log_posterior_with_nugget(single: Kriging, space: Space, nugget: HeteroscedasticNugget) -> LogDensity:
    """`estimate.log_posterior`, with the nugget's coordinates after the hyperparameters'."""

    def log_density(position: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        coordinates = position[0, space.size :]
        values, log_prior, chain_rule = space.evaluate(position[:, : space.size])
        discounted = single.with_discount(nugget.variances(coordinates)[None])
        gp, log_likelihood, correlation = discounted.condition(values)
        by_hyperparameters = chain_rule(discounted.log_likelihood_gradient(gp, correlation))

        # The log likelihood's derivative by run i's variance is (weight_i² - 1 / its leave-one-out variance) / 2.
        _, left_out_variance = gp.leave_one_out()
        by_variances = 0.5 * (gp.weights.square() - 1 / left_out_variance)
        by_coordinates = by_variances @ nugget.jacobian(coordinates).T - coordinates

        total = log_prior + log_likelihood - 0.5 * coordinates.square().sum()
        return total, torch.cat([by_hyperparameters, by_coordinates], 1)

    return log_density
