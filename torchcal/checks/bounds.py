"""The check `bounds`: no parameter, noise or discrepancy is held back by a bound of its prior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats
from torch import Tensor

from torchcal import host
from torchcal.analysis.posterior_residuals import prior_draws
from torchcal.analysis.regression import LocalFit, Regression
from torchcal.calibration.model import Model
from torchcal.checks.check import Check
from torchcal.study import Study
from torchcal.wording import quote

EDGE = 0.1  # the share of the prior that counts as next to a bound
# The posterior *piles up* at a bound if this share of it is next to the bound, for a parameter and for an sd. An sd's
# posterior has a long tail, so less of it lies there.
PILED = 0.5
PILED_SD = 0.35
BEYOND = 2.0  # sds. A true value just inside a bound piles up too, so the data must also point this far beyond it.
_MOST_SDS_NAMED = 3  # so that the message stays short where there are many outputs

# Factors on a prior's inverse sd in the linearised fit. One all but removes the prior, and the other fixes the value.
_RELEASED = 1e-4
_HELD = 1e6


@dataclass(frozen=True)
class Pile:
    """A parameter that piles up at a bound.

    Attributes:
        index: its place among the free parameters.
        upper: whether the bound is the upper one.
        share: of the posterior that is next to the bound.
        wanted: the value that the measurements point to, on the scale of the unit cube.
    """

    index: int
    name: str
    upper: bool
    share: float
    wanted: float


@dataclass(frozen=True)
class Piles:
    """The parameters that a bound holds back, and the sum of squares that would be left if they had no bounds."""

    parameters: list[Pile]
    squares: float


class _UnboundedFit(NamedTuple):
    """Theta, its standard errors, and the measurements' sum of squares."""

    theta: np.ndarray
    sds: np.ndarray
    squares: float


def _fit_past_bounds(regression: Regression, fit: LocalFit, released: np.ndarray, piled: np.ndarray) -> _UnboundedFit:
    """One Gauss-Newton step from `fit`, with no prior on the `released` parameters. Other `piled` ones stay put."""
    weights = np.where(released, _RELEASED, np.where(piled, _HELD, 1)) / regression.spread
    towards_prior = ~piled * weights * (regression.centre - fit.theta)
    inverse = np.linalg.pinv(np.vstack([fit.slopes, np.diag(weights)]))
    step = inverse @ np.concatenate([fit.residual, towards_prior])
    squares = float(((fit.residual - fit.slopes @ step) ** 2).sum())
    return _UnboundedFit(fit.theta + step, np.sqrt((inverse**2).sum(1)), squares)


def find_piles(regression: Regression, fit: LocalFit) -> Piles:
    """The parameters that pile up at a bound, and that a linearised fit without the bound puts clearly beyond it."""
    residuals = regression.residuals
    lower_edge, upper_edge = np.quantile(residuals.prior, [EDGE, 1 - EDGE], 0)
    shares = np.stack([(residuals.theta <= lower_edge).mean(0), (residuals.theta >= upper_edge).mean(0)])
    shares *= np.isfinite([residuals.low, residuals.high])
    piled = shares.max(0) > PILED
    freedom = float(regression.freedom(fit).sum())
    indices = np.arange(len(piled))

    piles = []
    for index in np.flatnonzero(piled).tolist():
        upper = bool(shares[:, index].argmax())
        unbounded = _fit_past_bounds(regression, fit, indices == index, piled)
        wanted = unbounded.theta[index]
        excess = wanted - residuals.high[index] if upper else residuals.low[index] - wanted
        z = excess / unbounded.sds[index]
        p_value = stats.norm.sf(z)
        if regression.adaptive.any() and freedom > 1:
            # Fitted errors may have grown to cover the misfit, so a t test estimates them again without the bound.
            t = z / np.sqrt(max(unbounded.squares, 1e-12) / freedom)
            p_value = min(p_value, stats.t.sf(t, freedom))
        if p_value < stats.norm.sf(BEYOND):
            piles.append(Pile(index, residuals.names[index], upper, float(shares[:, index].max()), float(wanted)))
    released = np.isin(indices, [pile.index for pile in piles])
    return Piles(piles, _fit_past_bounds(regression, fit, released, piled).squares)


def _piled_sds(model: Model, values: Tensor) -> Iterator[str]:
    """A message for each sd of a noise or a discrepancy that piles up at a bound."""
    space = model.error_space
    if not space.size:
        return
    prior = prior_draws(space)
    posterior = host.to_numpy(model.split(values).errors)
    for quantity, from_prior, from_posterior in zip(space.quantities, prior.T, posterior.T, strict=True):
        if quantity.fixed or quantity.prior is None or not quantity.name.endswith(".sd"):
            continue
        key = f"{quantity.name.partition('.')[0]}.sd"
        lower_edge, upper_edge = np.quantile(from_prior, [EDGE, 1 - EDGE])
        ends = [("upper", quantity.prior.high, np.mean(from_posterior > upper_edge))]
        if key == "noise.sd" and quantity.prior.low > 0:  # a discrepancy that would be smaller still does no harm
            ends.append(("lower", quantity.prior.low, np.mean(from_posterior < lower_edge)))
        for side, bound, share in ends:
            if np.isfinite(bound) and share > PILED_SD:
                yield (
                    f"{quantity.name} piles up at its prior's {side} bound, {bound * quantity.factor:.3g}: {share:.0%} "
                    f"of the draws are in the prior's last tenth, and the limit is {PILED_SD:.0%}. Give {key} a wider "
                    f"prior under [hyperparameters], where that bound is {bound:g}."
                )


def _describe(study: Study, pile: Pile) -> str:
    column = next(column for column in study.parameters if column.name == pile.name)
    assert column.prior is not None
    side = "upper" if pile.upper else "lower"
    bound = column.prior.high if pile.upper else column.prior.low
    (wanted,) = column.from_unit([np.clip(pile.wanted, -10, 10)])  # further out, a log scale could overflow
    return (
        f"{quote(column.name)} piles up at its prior's {side} bound, {bound:g}: {pile.share:.0%} of the draws are "
        f"in the prior's last tenth (the limit is {PILED:.0%}), and the measurements point to about {wanted:.3g}."
    )


def check_bounds(study: Study, model: Model, values: Tensor, piles: Piles) -> Check:
    """The verdict on the parameters in `piles`, and on the sds among `values`, the posterior draws of the model."""
    faults = [_describe(study, pile) for pile in piles.parameters]
    if faults:
        faults.append(
            "Widen the prior, and add runs there if there are none. If the bound is a physical one, the simulator "
            "lacks something that the measurements show."
        )
    faults += list(_piled_sds(model, values))[:_MOST_SDS_NAMED]
    if faults:
        return Check(False, " ".join(faults))
    return Check(True, "No bound of a prior holds the posterior back.")
