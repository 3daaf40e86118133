"""From a calibrated model and its posterior draws to the `Residuals` that the checks work on.

The hyperparameters are held at their posterior medians, and categories at their commonest combination of levels.
"""

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.analysis.emulator_scores import LeftOut
from torchcal.analysis.error_covariances import error_covariances, predict_cells
from torchcal.analysis.residuals import MeasuredValues, Residuals
from torchcal.calibration.blocks import FieldEmulator
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.model import Model, Values
from torchcal.calibration.terms.term import NormalView, TermState
from torchcal.emulator.fitted import EmulatorPosterior
from torchcal.gp.correlation import join
from torchcal.priors.space import Space
from torchcal.study import Column, Study
from torchcal.study.columns import coordinates

_POSTERIOR_DRAWS = 120  # each costs a joint prediction of the cells. They give a posterior sd to about 6%.
_PRIOR_DRAWS = 2000  # they cost little, and their outer deciles are used
_VIEW_DRAWS = 15  # enough for the true values' medians, about which another likelihood is taken for normal
_LARGEST_Z = 1e15  # above that of a wrong function which claims no error. A run that has blown up could give any.
_NEAR_RUNS = 20  # few enough to be local, and enough to give the size of their errors to about 16%


def posterior_residuals(study: Study, model: Model, values: Tensor, left_out: LeftOut) -> Residuals:
    """The measurements against the emulator over the posterior.

    Args:
        values: posterior draws of all the model's values.
        left_out: the emulator's leave-one-out predictions of the runs.
    """
    medians = model.split(values.median(0, keepdim=True).values)
    view = _normal_view(model, values, medians)
    field = Field.of(study, view.table, model.device)
    posterior = model.emulator.posterior(medians.hyper)

    pairs = list(zip(study.parameters, coordinates(study.parameters), strict=True))
    categories = [place for column, place in pairs if column.levels]
    free = [(column, place) for column, place in pairs if column.name in model.theta_space.names and not column.levels]
    free_columns = [column for column, _ in free]
    free_places = [place.start for _, place in free]
    theta = _at_commonest_levels(model.split(values).theta, categories)
    theta = _evenly_spread(theta, _POSTERIOR_DRAWS)

    def means_at(points: np.ndarray) -> np.ndarray:
        whole_theta = theta[:1].repeat(len(points), 1)  # for the fixed parameters and the categories
        whole_theta[:, free_places] = host.to_tensor(points, model.device)
        series = posterior.marginals(join(field.x, whole_theta).flatten(0, 1))
        mean = model.emulator.to_outputs(*series).mean.unflatten(0, (len(points), -1))
        return host.to_numpy(mean[:, field.setting, field.output])

    predicted = predict_cells(model, posterior, theta)
    understated = _understatement(study, model, posterior, theta, left_out)
    covariances = error_covariances(study, model, field, medians.errors, predicted, understated)
    trend = model.errors.trend(field.output, field.output)
    low, high = _support(free_columns)
    return Residuals(
        measured=_measured_values(model, view, medians.errors),
        names=[column.name for column in free_columns],
        theta=host.to_numpy(theta)[:, free_places],
        prior=prior_draws(model.theta_space)[:, free_places],
        low=low,
        high=high,
        means=predicted.means,
        at=means_at,
        noise=covariances.noise,
        discrepancy=covariances.discrepancy,
        emulator=covariances.emulator,
        trend=np.empty((len(field.output), 0)) if trend is None else host.to_numpy(trend),
        understated=understated,
        unjudged=view.unjudged,
    )


def prior_draws(space: Space) -> np.ndarray:
    """`draws x quantities` model values from the prior. They are the same whatever the job's seed."""
    generator = randomness.stream(space.device, 0, "checks")
    return host.to_numpy(space.values(space.sample(_PRIOR_DRAWS, generator)))


def _evenly_spread(draws: Tensor, most: int) -> Tensor:
    return draws[randomness.spread(len(draws), min(len(draws), most), draws.device)]


def _at_commonest_levels(theta: Tensor, categories: list[slice]) -> Tensor:
    """The draws that have the commonest combination of levels. `categories` are the coordinates of each."""
    if not categories:
        return theta
    levels = torch.cat([theta[:, place] for place in categories], 1)
    _, combination = levels.unique(dim=0, return_inverse=True)
    return theta[combination == combination.bincount().argmax()]


def _support(columns: list[Column]) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper ends of these parameters' priors, on the scale of the unit cube. They may be infinite."""
    ends = np.empty((len(columns), 2))
    for index, column in enumerate(columns):
        prior = column.prior
        assert prior is not None
        margin = 0.5 if prior.integer else 0.0  # an integer stands for the numbers that round to it
        with np.errstate(all="ignore"):
            ends[index] = column.to_unit(np.array([prior.low - margin, prior.high + margin]))[:, 0]
    low, high = ends.T
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _normal_view(model: Model, values: Tensor, medians: Values) -> NormalView:
    """Normal measurements that stand in for the real ones, whatever their likelihood."""

    def draws() -> list[TermState]:
        some = model.split(_evenly_spread(values, _VIEW_DRAWS))
        mean, covariance, _ = FieldEmulator(model, medians.hyper)(some.theta)
        return model.likelihood.given(some.auxiliary).states(mean, covariance, some.errors)

    return model.likelihood.as_normal(medians.auxiliary[0], draws)


def _measured_values(model: Model, view: NormalView, errors: Tensor) -> MeasuredValues:
    """The view's measurements, with any unknown noise at `errors`, the values of the error model's hyperparameters."""
    table = view.table
    estimated_sd = host.to_numpy(model.errors.noise_sd(errors)[0])[table.output]
    sd = np.where(np.isnan(table.sd), estimated_sd, table.sd)
    return MeasuredValues(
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


def _understatement(
    study: Study, model: Model, posterior: EmulatorPosterior, theta: Tensor, left_out: LeftOut
) -> np.ndarray:
    """For each output, the root-mean-square z-score of the left-out runs that are closest to the draws of theta.

    It includes the emulator's `optimism`. It is 1 for an output that has no left-out run.
    """
    x = model.field.x
    points = torch.cat([x[randomness.spread(len(x), len(theta), model.device)], theta], 1)
    closest_first = np.argsort(-host.to_numpy(posterior.closeness(points, model.emulator.points)))
    with np.errstate(all="ignore"):
        z_scores = (study.run_y[study.success] - left_out.mean) / left_out.sd
    z_scores = np.where(np.isfinite(z_scores), z_scores.clip(-_LARGEST_Z, _LARGEST_Z), np.nan)
    ratios = np.ones(len(study.outputs))
    for index, of_output in enumerate(z_scores[closest_first].T):
        nearest = of_output[np.isfinite(of_output)][:_NEAR_RUNS]
        if len(nearest):
            ratios[index] = model.emulator.optimism * np.sqrt(np.mean(nearest**2))
    return ratios
