"""One series fitted in one form, and how well that predicts each run from the others."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcal.emulator.builtin import estimate
from torchcal.emulator.builtin.farness import Discount
from torchcal.emulator.builtin.kriging import Kriging, leave_one_out
from torchcal.mcmc.metric import find_mode
from torchcal.priors.space import Space

_ITERATIONS = 50


@dataclass(frozen=True)
class Trial:
    """
    Attributes:
        free: the `1 x size` hyperparameters at their mode.
        discount: the coordinates of the `Discount`, if there is one.
        residual, variance: of each run when it is left out; NaN where it has no value.
    """

    free: Tensor
    discount: Tensor | None
    residual: Tensor
    variance: Tensor


def _discounted(kriging: Kriging, variances: Tensor) -> Kriging:
    return replace(kriging, basis=replace(kriging.basis, discount=variances[None]))


@torch.no_grad()
def judge(
    kriging: Kriging, c: int, space: Space, free: Tensor, discount: Discount | None = None, size: Tensor | None = None
) -> Trial:
    """The trial at given hyperparameters. `size` holds the discount's coordinates."""
    one, runs = estimate.alone(kriging, c)
    if discount is not None and size is not None:
        one = _discounted(one, discount.subset(runs).variances(size)[0])
    results = torch.full_like(kriging.basis.scores[:1], torch.nan).repeat(2, 1)
    results[:, runs] = torch.cat(leave_one_out(one.condition(space.values(free))[0]))
    return Trial(free, size, *results)


def as_before(kriging: Kriging, c: int, space: Space, exact: bool, seed: int) -> Trial:
    """By `component_mode`, whose starts suit the paper's priors."""
    return judge(kriging, c, space, estimate.component_mode(kriging, c, space, len(kriging.points), exact, seed))


@torch.no_grad()
def climb(kriging: Kriging, c: int, space: Space, starts: list[Tensor], discount: Discount | None) -> Trial:
    """The highest mode that any of `starts` leads to, with the discount fitted too."""
    one, runs = estimate.alone(kriging, c)
    own = discount and discount.subset(runs)

    def log_density(position: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        assert own is not None
        size = position[0, space.size :]
        variances, derivatives = own.variances(size)
        values, log_prior, to_free = space.evaluate(position[:, : space.size])
        discounted = _discounted(one, variances)
        fit, log_likelihood, correlation = discounted.condition(values)
        by_variances = 0.5 * (fit.weights.square() - 1 / leave_one_out(fit)[1])
        parts = [to_free(discounted.runs_gradient(fit, correlation)), by_variances @ derivatives.T - size]
        return log_prior + log_likelihood - 0.5 * size.square().sum(), torch.cat(parts, 1)

    density = estimate.runs_density(one, space, True) if own is None else log_density
    starts = [start if own is None else torch.cat([start, start.new_zeros(1, 2)], 1) for start in starts]
    if len(starts) > 1:
        starts = [max((find_mode(density, start, 10) for start in starts), key=lambda found: found[1])[0]]
    mode, height = find_mode(density, starts[0], _ITERATIONS)
    if not height > -torch.inf:
        raise estimate.singular_covariance()
    return judge(kriging, c, space, mode[:, : space.size].clamp(-8, 8), discount, None if own is None else mode[0, -2:])
