"""The covariances of the three errors between the emulator's mean and the measurements, for the checks.

They are the noise, the discrepancy and the emulator's own error, over the cells of `residuals`. Unlike the likelihood,
the checks take one covariance of the emulator for the whole posterior: its average over the draws of theta.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, stats
from torch import Tensor

from torchcal import host
from torchcal.analysis.whitening import Covariance, square_root
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.model import Model
from torchcal.emulator.basis import scaled_runs
from torchcal.emulator.fitted import EmulatorPosterior
from torchcal.gp.correlation import join
from torchcal.study import Study
from torchcal.study.neighbours import shared_points

# A draw's total variance counts as no more than this quantile of them all, so that a few strays do not set the average.
_CAP_QUANTILE = 0.9
# A stochastic simulator's scatter is given the benefit of the doubt: its upper 99% confidence limit. With fewer
# degrees of freedom than these, that limit would excuse almost any error.
_SCATTER_TAIL = 0.01
_FEWEST_DEGREES = 3


@dataclass(frozen=True)
class CellPredictions:
    """The emulator at the cells, over the posterior draws of theta.

    Attributes:
        means: `draws x cells`.
        covariance: the series' `series x settings x settings` covariances, averaged over the draws, without nuggets.
        nugget: each series' nugget.
        scale: for each cell, its output's own sd over the sd that the loadings give it from the two above. It differs
            from 1 where the output has a transform.
        cell_nugget: each cell's variance from the nuggets.
    """

    means: np.ndarray
    covariance: np.ndarray
    nugget: np.ndarray
    scale: np.ndarray
    cell_nugget: np.ndarray


class ErrorCovariances(NamedTuple):
    """Each is over the cells."""

    noise: Covariance
    discrepancy: Covariance
    emulator: Covariance


def predict_cells(model: Model, posterior: EmulatorPosterior, theta: Tensor) -> CellPredictions:
    """The emulator's means at each draw of theta, and its average covariance."""
    field = model.field
    basis = model.emulator.basis
    means = []
    variances = []
    covariances = []
    for points in join(field.x, theta):
        mean, variance, covariance = posterior.beside(points)(points)
        outputs = model.emulator.to_outputs(mean, variance)
        means.append(outputs.mean[field.setting, field.output])
        variances.append(outputs.variance[field.setting, field.output].clamp(min=1e-300))
        covariances.append(covariance)

    totals = torch.stack(variances).sum(1)
    weights = (totals.quantile(_CAP_QUANTILE) / totals).clamp(max=1) / len(totals)
    average = torch.einsum("d,dcab->cab", weights, torch.stack(covariances))

    # The series give the cells' correlations, and the outputs' own variances give their scale.
    squared_loadings = basis.loadings[field.output].square()
    from_nuggets = squared_loadings @ posterior.nugget
    from_series = (squared_loadings * average.diagonal(0, 1, 2).T[field.setting]).sum(1)
    by_loadings = from_nuggets + from_series + basis.left_out[field.output]
    scale = (weights @ torch.stack(variances) / by_loadings.clamp(min=1e-300)).sqrt()
    return CellPredictions(
        means=host.to_numpy(torch.stack(means)),
        covariance=host.to_numpy(average),
        nugget=host.to_numpy(posterior.nugget),
        scale=host.to_numpy(scale),
        cell_nugget=host.to_numpy(from_nuggets * scale.square()),
    )


def error_covariances(
    study: Study, model: Model, field: Field, errors: Tensor, predicted: CellPredictions, understated: np.ndarray
) -> ErrorCovariances:
    """The three covariances. The part of the nugget that repeated runs show to be the simulator's scatter is noise.

    Args:
        errors: one row of values of the noise's and the discrepancy's hyperparameters.
        understated: for each output, the factor by which the emulator's sd is raised, if it is over one.
    """
    output = host.to_numpy(field.output)
    scatter_share = np.sqrt(np.minimum(1, _pure_error(study)[output] / np.maximum(predicted.cell_nugget, 1e-300)))
    inflation = np.maximum(1, understated)[output]
    if model.likelihood.reduction is None:
        return _dense(model, field, errors, predicted, scatter_share, inflation)
    return _factored(model, field, errors, predicted, scatter_share, inflation)


def _dense(
    model: Model,
    field: Field,
    errors: Tensor,
    predicted: CellPredictions,
    scatter_share: np.ndarray,
    inflation: np.ndarray,
) -> ErrorCovariances:
    """The covariances as `cells x cells` matrices.

    Args:
        scatter_share: for each cell, the share of its nugget's sd that counts as noise.
        inflation: for each cell, a factor on the sd of the emulator's error.
    """
    basis = model.emulator.basis
    setting = host.to_numpy(field.setting)
    loadings = host.to_numpy(basis.loadings[field.output])
    same_setting = setting[:, None] == setting

    nugget = (loadings * predicted.nugget) @ loadings.T * same_setting
    total = nugget.copy()
    for index in range(len(field.x)):
        rows = setting == index
        total[rows] += loadings[rows] @ (predicted.covariance[:, index, setting] * loadings.T)
    if basis.truncation is not None:
        total += host.to_numpy(basis.between(field.output, field.output)) * same_setting
    scales = np.outer(predicted.scale, predicted.scale)
    scatter = nugget * scales * np.outer(scatter_share, scatter_share)
    emulator = (total * scales - scatter) * np.outer(inflation, inflation)

    discrepancy = np.zeros_like(total)
    if model.errors.enabled:
        discrepancy = host.to_numpy(model.errors.discrepancy(errors, field.x, field.setting, field.output)[0])

    independent_noise = host.to_numpy(model.errors.noise_variance(errors, field)[0])
    shared_noise = scatter
    if field.correlated is not None:
        shared_noise = scatter + host.to_numpy(field.correlated)

    zeros = np.zeros(len(setting))
    return ErrorCovariances(
        noise=Covariance(independent_noise, shared_noise, factored=False),
        discrepancy=Covariance(zeros, discrepancy, factored=False),
        emulator=Covariance(zeros, emulator, factored=False),
    )


def _factored(
    model: Model,
    field: Field,
    errors: Tensor,
    predicted: CellPredictions,
    scatter_share: np.ndarray,
    inflation: np.ndarray,
) -> ErrorCovariances:
    """`_dense` for very many cells, as the thin factors that the likelihood's own reduction provides.

    The truncation error that the basis leaves to each output alone counts as noise.
    """
    reduction = model.likelihood.reduction
    assert reduction is not None
    loadings, truncation, interpolation, _ = map(host.to_numpy, reduction.columns.split(reduction.widths, 1))

    nugget = loadings * np.sqrt(predicted.nugget).repeat(len(field.x))
    smooth = loadings @ linalg.block_diag(*map(square_root, predicted.covariance))
    emulator = np.hstack([smooth, truncation, nugget * np.sqrt(1 - scatter_share[:, None] ** 2)])

    discrepancy = interpolation  # from the discrepancy at its knots. It has no columns if there is none.
    if interpolation.size:
        discrepancy = interpolation @ square_root(host.to_numpy(reduction.at_knots(errors)[0]))

    # An estimated noise has already grown to cover that truncation error.
    noise_is_known = field.inverse_count == 0
    independent_noise = model.errors.noise_variance(errors, field)[0] + reduction.unshared * noise_is_known

    zeros = np.zeros(len(loadings))
    return ErrorCovariances(
        noise=Covariance(host.to_numpy(independent_noise), nugget * scatter_share[:, None], factored=True),
        discrepancy=Covariance(zeros, discrepancy, factored=True),
        emulator=Covariance(zeros, emulator * inflation[:, None], factored=True),
    )


def _pure_error(study: Study) -> np.ndarray:
    """For each output, an upper limit on the variance among runs at one point. It is 0 with few such runs."""
    outputs = scaled_runs(study)
    squares = np.zeros(len(study.outputs))
    degrees = np.zeros(len(study.outputs))
    for rows in shared_points(np.hstack([study.run_x, study.run_t])[study.success]):
        repeats = np.ma.masked_invalid(outputs[rows])
        squares += np.square(repeats - repeats.mean(0)).sum(0).filled(0)
        degrees += np.maximum(repeats.count(0) - 1, 0)
    limit = squares / stats.chi2.ppf(_SCATTER_TAIL, np.maximum(degrees, _FEWEST_DEGREES))
    return np.where(degrees >= _FEWEST_DEGREES, limit, 0.0)
