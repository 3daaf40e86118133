"""The measurements against the emulator over the posterior, in the form that the checks work on.

Everything is in scaled units, with the hyperparameters at their posterior medians. A cell is as in `Field`.
Categories are held at their commonest levels, and do not count among the free parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, stats
from torch import Tensor

from torchcal import host, randomness
from torchcal.analysis.emulator_scores import LeftOut
from torchcal.analysis.whitening import Covariance, Whitening, root_of
from torchcal.calibration.blocks import FieldEmulator
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.model import Model, Values
from torchcal.calibration.terms.term import NormalView, TermState
from torchcal.emulator.basis import scaled
from torchcal.emulator.fitted import EmulatorPosterior
from torchcal.gp.correlation import join
from torchcal.study import Study
from torchcal.study.columns import coordinates
from torchcal.study.neighbours import shared_points

_DRAWS = 120
_NEAR_RUNS = 20
_STEP = 1e-4
_VIEW_DRAWS = 15  # enough for the true values' medians, about which another likelihood is taken for normal


@dataclass(frozen=True)
class Measurements:
    """Each has a field row, an output, a cell, a value and a noise variance.

    Attributes:
        group: the outputs that share its noise and discrepancy.
        estimated: whether its noise is estimated.
        degrees: of freedom of its tails, or infinity. With heavy tails its variance is `stretch` times its noise's own.
        discounted: whether it lies so far out in those tails that it hardly counts.
    """

    row: np.ndarray
    output: np.ndarray
    cell: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    group: np.ndarray
    estimated: np.ndarray
    degrees: np.ndarray
    stretch: np.ndarray
    discounted: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """
    Attributes:
        theta, prior: `draws x free parameters` on the unit cube, from the posterior and from the prior.
        low, high: the prior's support there.
        means: the emulator's `draws x cells` means.
        at: the same for any `points x free parameters`.
        noise, discrepancy, emulator: the cells' covariances. A stochastic simulator's scatter counts as noise.
        trend: the `cells x means` design of the discrepancy's flat means.
        understated: for each output, the root mean square of the leave-one-out errors near the posterior, in the
            emulator's own sds. `emulator` has been scaled up by it where it exceeds one.
        unjudged: why the residuals say nothing about the fit, if they do not.
    """

    measured: Measurements
    names: list[str]
    theta: np.ndarray
    prior: np.ndarray
    low: np.ndarray
    high: np.ndarray
    means: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]
    noise: Covariance
    discrepancy: Covariance
    emulator: Covariance
    trend: np.ndarray
    understated: np.ndarray
    unjudged: str | None = None

    def whitening(self, discrepancy: bool = True, emulator: bool = True) -> Whitening:
        """Of the noise, with or without the other two kinds of error."""
        total = sum([self.discrepancy] * discrepancy + [self.emulator] * emulator, self.noise)
        return Whitening(total, self.trend[:, : None if discrepancy else 0], self.measured.cell, self.measured.variance)

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """The `measurements x free parameters` derivatives of the emulator's mean."""
        means = self.at(np.vstack([theta, theta + _STEP * np.eye(len(theta))]))
        return ((means[1:] - means[0]) / _STEP).T[self.measured.cell]


def confront(study: Study, model: Model, values: Tensor, left_out: LeftOut) -> Residuals:
    """`values` are posterior draws of all the model's values."""
    errors, emulator, space = model.errors, model.emulator, model.theta_space
    medians = model.split(values.median(0, keepdim=True).values)
    typical = medians.errors
    view = _normal_view(model, values, medians)
    field = Field.of(study, view.table, model.device)
    places = {c.name: own for c, own in zip(study.parameters, coordinates(study.parameters), strict=True)}
    theta = _at_commonest_levels(model.split(values).theta, [places[c.name] for c in study.parameters if c.levels])
    theta = theta[randomness.spread(len(theta), min(len(theta), _DRAWS), model.device)]
    columns = [column for column in study.parameters if column.name in space.names and column.levels is None]
    fit, free = emulator.posterior(medians.hyper), [places[column.name].start for column in columns]

    def at(points: np.ndarray) -> np.ndarray:
        full = theta[:1].repeat(len(points), 1)
        full[:, free] = host.to_tensor(points, model.device)
        mean = emulator.to_outputs(*fit.marginals(join(field.x, full).flatten(0, 1))).mean
        return host.to_numpy(mean.unflatten(0, (len(points), -1))[:, field.setting, field.output])

    emulated, understated = _emulated(model, fit, theta), _understated(study, model, fit, theta, left_out)
    output, trend = host.to_numpy(field.output), errors.trend(field.output, field.output)
    inherent = np.sqrt(np.minimum(1, _pure_error(study)[output] / np.maximum(emulated.nuggets, 1e-300)))
    covariances = _dense if model.likelihood.reduction is None else _factored
    noise, discrepancy, unknown = covariances(
        model, field, typical, emulated, inherent, np.maximum(1, understated)[output]
    )
    with np.errstate(all="ignore"):
        # An integer stands for the numbers that round to it.
        reach = [np.array([p.low - p.integer / 2, p.high + p.integer / 2]) for c in columns if (p := c.prior)]
        ends = np.array([c.to_unit(own)[:, 0] for c, own in zip(columns, reach, strict=True)]).reshape(-1, 2)
    prior = space.values(space.sample(2000, randomness.stream(model.device, 0, "checks")))
    return Residuals(
        measured=_measurements(model, view, typical),
        names=[column.name for column in columns],
        theta=host.to_numpy(theta)[:, free],
        prior=host.to_numpy(prior)[:, free],
        low=np.where(np.isnan(ends[:, 0]), -np.inf, ends[:, 0]),
        high=np.where(np.isnan(ends[:, 1]), np.inf, ends[:, 1]),
        means=emulated.means,
        at=at,
        noise=noise,
        discrepancy=discrepancy,
        emulator=unknown,
        trend=np.empty((len(output), 0)) if trend is None else host.to_numpy(trend),
        understated=understated,
        unjudged=view.unjudged,
    )


def _at_commonest_levels(theta: Tensor, categories: list[slice]) -> Tensor:
    if not categories:
        return theta
    labels = torch.cat([theta[:, own] for own in categories], 1).unique(dim=0, return_inverse=True)[1]
    return theta[labels == labels.bincount().argmax()]


def _normal_view(model: Model, values: Tensor, medians: Values) -> NormalView:
    """Normal measurements that stand in for the real ones, whatever their likelihood."""

    def draws() -> list[TermState]:
        some = model.split(values[randomness.spread(len(values), min(len(values), _VIEW_DRAWS), model.device)])
        mean, covariance, _ = FieldEmulator(model, medians.hyper)(some.theta)
        return model.likelihood.given(some.auxiliary).states(mean, covariance, some.errors)

    return model.likelihood.as_normal(medians.auxiliary[0], draws)


def _measurements(model: Model, view: NormalView, errors: Tensor) -> Measurements:
    table = view.table
    sd = np.where(np.isnan(table.sd), host.to_numpy(model.errors.noise_sd(errors)[0])[table.output], table.sd)
    return Measurements(
        row=table.row,
        output=table.output,
        cell=table.cell,
        value=table.value,
        variance=np.maximum(sd**2, 1e-200) / table.weight,
        group=host.to_numpy(model.errors.group)[table.output],
        estimated=view.estimated,
        degrees=view.degrees,
        stretch=1 / table.weight,
        discounted=view.discounted,
    )


@dataclass(frozen=True)
class _Emulated:
    """
    Attributes:
        means: `draws x cells`.
        average, nugget: the `components x settings x settings` covariances over the draws, and the nuggets besides.
        scale: for each cell, the factor that takes the sd that those give it to its output's own.
        nuggets: each cell's variance from the nuggets.
    """

    means: np.ndarray
    average: np.ndarray
    nugget: np.ndarray
    scale: np.ndarray
    nuggets: np.ndarray


def _emulated(model: Model, fit: EmulatorPosterior, theta: Tensor) -> _Emulated:
    """The emulator at the cells, over the draws.

    The tenth of the draws where the emulator knows least count as the next worst does, so that a few strays do not
    set the average.
    """
    field, emulator, basis = model.field, model.emulator, model.emulator.basis
    means, variances, covariances = [], [], []
    for points in join(field.x, theta):
        mean, variance, covariance = fit.beside(points)(points)
        covariances.append(covariance)
        outputs = emulator.to_outputs(mean, variance)
        means.append(outputs.mean[field.setting, field.output])
        variances.append(outputs.variance[field.setting, field.output].clamp(min=1e-300))
    sizes = torch.stack(variances).sum(1)
    weights = (sizes.quantile(0.9) / sizes).clamp(max=1) / len(sizes)
    average = torch.einsum("d,dcab->cab", weights, torch.stack(covariances))
    squares = basis.loadings[field.output].square()
    nuggets = squares @ fit.nugget
    total = nuggets + (squares * average.diagonal(0, 1, 2).T[field.setting]).sum(1) + basis.left_out[field.output]
    # The components give the correlations, and the outputs' own variances the scale.
    scale = (weights @ torch.stack(variances) / total.clamp(min=1e-300)).sqrt()
    return _Emulated(*map(host.to_numpy, (torch.stack(means), average, fit.nugget, scale, nuggets * scale.square())))


def _dense(
    model: Model, field: Field, errors: Tensor, emulated: _Emulated, inherent: np.ndarray, factor: np.ndarray
) -> tuple[Covariance, Covariance, Covariance]:
    """Of the noise, the discrepancy and the emulator.

    Args:
        inherent, factor: for each cell, the share of its nugget's sd that is noise, and one on the emulator's sd.
    """
    basis = model.emulator.basis
    setting, loadings = host.to_numpy(field.setting), host.to_numpy(basis.loadings[field.output])
    same, nothing = setting[:, None] == setting, np.zeros(len(setting))
    total = (nugget := (loadings * emulated.nugget) @ loadings.T * same).copy()
    for index in range(len(field.x)):
        rows = setting == index
        total[rows] += loadings[rows] @ (emulated.average[:, index, setting] * loadings.T)
    if basis.truncation is not None:
        total += host.to_numpy(basis.between(field.output, field.output)) * same
    scales, discrepancy = np.outer(emulated.scale, emulated.scale), 0 * total
    scatter = nugget * scales * np.outer(inherent, inherent)
    if model.errors.enabled:
        discrepancy = host.to_numpy(model.errors.discrepancy(errors, field.x, field.setting, field.output)[0])
    noise = scatter if field.correlated is None else scatter + host.to_numpy(field.correlated)
    return (
        Covariance(host.to_numpy(model.errors.noise_variance(errors, field)[0]), noise, False),
        Covariance(nothing, discrepancy, False),
        Covariance(nothing, (total * scales - scatter) * np.outer(factor, factor), False),
    )


def _factored(
    model: Model, field: Field, errors: Tensor, emulated: _Emulated, inherent: np.ndarray, factor: np.ndarray
) -> tuple[Covariance, Covariance, Covariance]:
    """The same for reduced cells. What the basis leaves to each output alone counts as noise."""
    reduction = model.likelihood.reduction
    assert reduction is not None
    design, left_out, knots, _ = map(host.to_numpy, reduction.columns.split(reduction.widths, 1))
    nugget, nothing = design * np.sqrt(emulated.nugget).repeat(len(field.x)), np.zeros(len(design))
    smooth = design @ linalg.block_diag(*map(root_of, emulated.average))
    unknown = np.hstack([smooth, left_out, nugget * np.sqrt(1 - inherent[:, None] ** 2)])
    noise = model.errors.noise_variance(errors, field)[0] + reduction.unshared * (field.inverse_count == 0)
    return (
        Covariance(host.to_numpy(noise), nugget * inherent[:, None], True),
        Covariance(
            nothing, knots @ root_of(host.to_numpy(reduction.at_knots(errors)[0])) if knots.size else knots, True
        ),
        Covariance(nothing, unknown * factor[:, None], True),
    )


def _pure_error(study: Study) -> np.ndarray:
    """For each output, the largest variance that the runs at repeated points allow. It is 0 with few such runs."""
    outputs = scaled(study, study.run_y[study.success])
    squares, spare = np.zeros((2, len(study.outputs)))
    for rows in shared_points(np.hstack([study.run_x, study.run_t])[study.success]):
        own = np.ma.masked_invalid(outputs[rows])
        squares += np.square(own - own.mean(0)).sum(0).filled(0)
        spare += np.maximum(own.count(0) - 1, 0)
    return np.where(spare >= 3, squares / stats.chi2.ppf(0.01, np.maximum(spare, 3)), 0.0)


def _understated(study: Study, model: Model, fit: EmulatorPosterior, theta: Tensor, left_out: LeftOut) -> np.ndarray:
    """From the left-out runs that are closest to the posterior, as the emulator sees it."""
    emulator, x = model.emulator, model.field.x
    points = torch.cat([x[randomness.spread(len(x), len(theta), model.device)], theta], 1)
    closeness = host.to_numpy(fit.closeness(points, emulator.points))
    with np.errstate(all="ignore"):
        errors = ((study.run_y[study.success] - left_out.mean) / left_out.sd)[np.argsort(-closeness)]
    nearest = [column[np.isfinite(column)][:_NEAR_RUNS] for column in errors.T]
    return np.array([np.sqrt(np.mean(own**2)) if len(own) else 1.0 for own in nearest])
