"""The check `bounds`: no parameter, noise or discrepancy is held back by a bound of its prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats
from torch import Tensor

from torchcal import host, randomness
from torchcal.analysis.regression import LocalFit, Regression
from torchcal.calibration.model import Model
from torchcal.checks.check import Check
from torchcal.study import Study
from torchcal.wording import quote

EDGE = 0.1  # the share of the prior that counts as next to a bound
PILED, PILED_SD = 0.5, 0.35  # the shares of the posterior there that are a pile, for a parameter and for an sd
BEYOND = 2.0  # sds. A true value just inside a bound piles up too, so the data must also point beyond it.


@dataclass(frozen=True)
class Pile:
    """A parameter at its `upper` or lower bound. The measurements point to `wanted`, on the unit cube."""

    index: int
    name: str
    upper: bool
    share: float
    wanted: float


@dataclass(frozen=True)
class Piles:
    """`squares` is the misfit that would be left if these parameters had no bounds."""

    parameters: list[Pile]
    squares: float


def find_piles(regression: Regression, fit: LocalFit) -> Piles:
    """For each piled parameter, a score test of the linearised fit in which that one is let past its bound."""
    own, edges = regression.residuals, np.quantile(regression.residuals.prior, [EDGE, 1 - EDGE], 0)
    shares = np.stack([(own.theta <= edges[0]).mean(0), (own.theta >= edges[1]).mean(0)])
    shares *= np.isfinite([own.low, own.high])
    piled, freedom = shares.max(0) > PILED, float(regression.freedom(fit).sum())

    def release(which: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The other piled parameters stay where they are."""
        weights = np.where(which, 1e-4, np.where(piled, 1e6, 1)) / regression.spread
        design = np.vstack([fit.slopes, np.diag(weights)])
        inverse = np.linalg.pinv(design)
        step = inverse @ np.concatenate([fit.residual, ~piled * weights * (regression.centre - fit.theta)])
        return fit.theta + step, np.sqrt((inverse**2).sum(1)), float(((fit.residual - fit.slopes @ step) ** 2).sum())

    found = []
    for k in np.flatnonzero(piled):
        upper, (wanted, sds, squares) = bool(shares[:, k].argmax()), release(np.arange(len(piled)) == k)
        beyond = (wanted[k] - own.high[k] if upper else own.low[k] - wanted[k]) / sds[k]
        chance = stats.norm.sf(beyond)
        if regression.adaptive.any() and freedom > 1:
            chance = min(chance, stats.t.sf(beyond / np.sqrt(max(squares, 1e-12) / freedom), freedom))
        if chance < stats.norm.sf(BEYOND):
            found.append(Pile(int(k), own.names[k], upper, float(shares[:, k].max()), float(wanted[k])))
    return Piles(found, release(np.isin(np.arange(len(piled)), [pile.index for pile in found]))[2])


def _piled_sds(model: Model, values: Tensor) -> Iterator[str]:
    space = model.error_space
    if not space.size:
        return
    prior = host.to_numpy(space.values(space.sample(2000, randomness.stream(model.device, 0, "checks"))))
    posterior = host.to_numpy(model.split(values).errors)
    for quantity, before, after in zip(space.quantities, prior.T, posterior.T, strict=True):
        if quantity.fixed or quantity.prior is None or not quantity.name.endswith(".sd"):
            continue
        key, (low, high) = f"{quantity.name.partition('.')[0]}.sd", np.quantile(before, [EDGE, 1 - EDGE])
        ends = [("upper", quantity.prior.high, np.mean(after > high))]
        if key == "noise.sd" and quantity.prior.low > 0:  # a discrepancy that would be smaller still does no harm
            ends.append(("lower", quantity.prior.low, np.mean(after < low)))
        for side, bound, share in ends:
            if np.isfinite(bound) and share > PILED_SD:
                yield (
                    f"{quantity.name} piles up at its prior's {side} bound, {bound * quantity.factor:.3g}: {share:.0%} "
                    f"of the draws are in the prior's last tenth, and the limit is {PILED_SD:.0%}. Give {key} a wider "
                    f"prior under [hyperparameters], where that bound is {bound:g}."
                )


def check_bounds(study: Study, model: Model, values: Tensor, piles: Piles) -> Check:
    """`values` are posterior draws of all the model's values."""
    faults = []
    for pile in piles.parameters:
        column = next(c for c in study.parameters if c.name == pile.name)
        assert column.prior is not None
        side, bound = ("upper", column.prior.high) if pile.upper else ("lower", column.prior.low)
        faults.append(
            f"{quote(column.name)} piles up at its prior's {side} bound, {bound:g}: {pile.share:.0%} of the draws are "
            f"in the prior's last tenth (the limit is {PILED:.0%}), and the measurements point to about "
            f"{column.from_unit([np.clip(pile.wanted, -10, 10)])[0]:.3g}."
        )
    if faults:
        faults.append(
            "Widen the prior, and add runs there if there are none. If the bound is a physical one, the simulator "
            "lacks something that the measurements show."
        )
    faults += list(_piled_sds(model, values))[:3]
    return Check(not faults, " ".join(faults) or "No bound of a prior holds the posterior back.")
