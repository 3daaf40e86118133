"""The normal likelihood where a basis, a curve or correlated errors tie the outputs together."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Generator, Tensor

from torchcal.calibration.measurements.cells import Cells, WholeCells
from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.measurements.noise import (
    TRUE_VALUE_SHARE,
    NoisePosterior,
    marginal_precision,
    posterior_factor,
    precision_from_gradients,
)
from torchcal.calibration.measurements.observation import (
    Evaluation,
    GivenErrors,
    Observation,
    TrueValues,
    no_gradient,
)
from torchcal.calibration.measurements.reduction import ReducedCells, Reduction
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg

_EMULATOR_JITTER = 1e-9  # relative to a series' mean variance at the settings, for its Cholesky factor


class LinkedOutputs(Observation):
    """All the measurements are one normal vector. The errors are costly to change, and theta is cheap.

    Args:
        certain: the emulator claims no error, so its covariance is ignored.
        invertible: whether `noise` or `true_values` will be wanted.
    """

    def __init__(self, field: Field, errors: ErrorModel, basis: Basis, certain: bool, invertible: bool) -> None:
        self.errors = errors
        self.reduction = Reduction.of(field, errors, basis)
        self._basis = basis
        self._certain = certain
        self._invertible = invertible
        self._shape = (basis.loadings.shape[1], len(field.x))
        self._take(field)
        self.size = self.cells.size
        self._series_normals = 0 if certain else self._shape[0] * self._shape[1]
        self.normals = self._series_normals + self.size + self.cells.spare_normals

    def _take(self, field: Field) -> None:
        self.field = field
        if self.reduction is None:
            self.cells: Cells = WholeCells(field, self.errors, self._basis)
        else:
            self.cells = ReducedCells(self.reduction, field, self._invertible)

    def with_field(self, field: Field) -> Self:
        other = copy.copy(self)
        other._take(field)
        return other

    def given(self, errors: Tensor) -> GivenErrors:
        """The errors' covariance is factorised once. Each call then works in `series x settings` dimensions."""
        if not self.size:
            return lambda mean, covariance, _: Evaluation(
                torch.zeros_like(mean[:, 0, 0]), 0 * mean, 0 * covariance, no_gradient(mean)
            )
        cells = self.cells
        factor = linalg.cholesky(cells.covariance(errors))
        value = cells.value.unsqueeze(-1)
        columns = torch.cat([cells.design.flatten(-2).expand(*value.shape[:-1], -1), value], -1)
        white = linalg.solve_lower(factor, columns)
        constant = cells.scatter(errors) - linalg.diagonal(factor).log().sum(-1)
        if cells.trend is not None:
            flat, log_volume = linalg.orthonormal(linalg.solve_lower(factor, cells.trend))
            white = white - flat @ (flat.mT @ white)
            constant = constant - log_volume
        # Rotate the cells so that only the first few depend on the series.
        triangle = torch.linalg.qr(white.nan_to_num(0.0), mode="r").R.unsqueeze(1)
        size = min(triangle.shape[2], white.shape[2] - 1)
        constant = constant - 0.5 * triangle[:, 0, size:, -1].square().sum(-1)
        design = triangle[..., :size, :-1]
        target = triangle[..., :size, -1:]
        blocks = design.unflatten(-1, self._shape).transpose(2, 3)  # chains x 1 x series x size x settings

        def certain(mean: Tensor, covariance: Tensor, gradient: bool) -> Evaluation:
            residual = target[..., 0] - mean.reshape(len(errors), -1, design.shape[-1]) @ design[:, 0].mT
            density = (constant.unsqueeze(-1) - 0.5 * residual.square().sum(-1)).flatten()
            by_mean = (residual @ design[:, 0]).view(mean.shape) if gradient else mean
            return Evaluation(density, by_mean, torch.zeros_like(covariance), no_gradient(mean))

        def uncertain(mean: Tensor, covariance: Tensor, gradient: bool) -> Evaluation:
            means = mean.unflatten(0, (len(errors), -1))
            covariances = covariance.unflatten(0, (len(errors), -1))
            total = (blocks @ covariances).transpose(2, 3).flatten(3) @ design.mT
            linalg.diagonal(total).add_(1)
            residual = (target - design @ means.flatten(2).unsqueeze(-1)).squeeze(-1)
            density, by_fitted, by_total = linalg.gaussian(total, residual, None, gradient)
            density = (density + constant.unsqueeze(-1)).flatten()
            if not gradient:
                return Evaluation(density, mean, covariance, no_gradient(mean))
            by_mean = (by_fitted.unsqueeze(2) @ design).reshape(mean.shape)
            halves = (by_total @ design).unflatten(-1, self._shape).transpose(2, 3)
            return Evaluation(density, by_mean, (blocks.mT @ halves).flatten(0, 1), no_gradient(mean))

        return certain if self._certain else uncertain

    def by_errors(self, mean: Tensor, covariance: Tensor) -> Callable[[Tensor, bool], tuple[Tensor, Tensor]]:
        """The log likelihood and its gradient as a function of the errors, with the emulator's moments held."""
        cells = self.cells
        residual, emulated = cells.emulated(mean, covariance)

        def log_likelihood(errors: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                errors = errors.detach().requires_grad_()
                of_errors = cells.covariance(errors)
                scatter = cells.scatter(errors)
            density, _, by_total = linalg.gaussian(emulated + of_errors.detach(), residual, cells.trend, gradient)
            density = density + scatter.detach()
            if not gradient:
                return density, errors.detach()
            return density, torch.autograd.grad((of_errors, scatter), errors, (by_total, torch.ones_like(scatter)))[0]

        return log_likelihood

    def noise(self, mean: Tensor, covariance: Tensor, errors: Tensor, generator: Generator | None) -> NoisePosterior:
        cells = self.cells
        residual, emulated = cells.emulated(mean, covariance)
        _, by_mean, by_total = linalg.gaussian(emulated + cells.covariance(errors), residual, cells.trend, True)
        variance = cells.noise_variance(errors)
        factor = posterior_factor(variance, precision_from_gradients(by_mean, by_total))
        return cells.noise_posterior(variance * by_mean, factor, generator)

    def true_values(self, errors: Tensor) -> TrueValues:
        """The series are drawn first, and then the noise given them, whose covariance does not depend on theta."""
        cells = self.cells
        chains = len(errors)
        design = cells.design.flatten(-2)
        precision = marginal_precision(cells.covariance(errors), cells.trend)
        variance = (1 - TRUE_VALUE_SHARE) * cells.noise_variance(errors)
        noise_factor = posterior_factor(variance, precision, jitter=0.0)
        weighted_design = precision @ design
        information = None if self._certain else (design.mT @ weighted_design).unsqueeze(1)

        def given_emulator(mean: Tensor, covariance: Tensor) -> Callable[[Tensor], Tensor]:
            # From here on the rows are `chains x tries`.
            residual = cells.value.unsqueeze(-2) - mean.reshape(chains, -1, design.shape[-1]) @ design.mT
            emulator_error = None
            if information is not None:
                emulator_error = _emulator_error(covariance, information, residual @ weighted_design)

            def draw(normals: Tensor) -> Tensor:
                sizes = [self._series_normals, self.size, cells.spare_normals]
                for_series, for_noise, spare = normals.unflatten(0, (chains, -1)).split(sizes, -1)
                left = residual if emulator_error is None else residual - emulator_error(for_series) @ design.mT
                noise = variance.unsqueeze(1) * (left @ precision) + for_noise @ noise_factor.mT
                return (self.field.value.unsqueeze(-2) - cells.noise_in_cells(noise, spare)).flatten(0, 1)

            return draw

        return given_emulator


def _emulator_error(covariance: Tensor, information: Tensor, score: Tensor) -> Callable[[Tensor], Tensor]:
    """A map from standard normals to draws of the series' error given the measurements, `chains x tries x k`.

    With R R^T the emulator's covariance, that error is R u, where u ~ N(B^-1 R^T score, B^-1) and
    B = I + R^T information R.

    Args:
        covariance: `rows x series x settings x settings`, where k is the series times the settings.
        information, score: the log likelihood's negative Hessian by the series, and its gradient at their mean.
    """
    series, settings = covariance.shape[1:3]
    jitter = _EMULATOR_JITTER * linalg.diagonal(covariance).mean(-1)[..., None, None]
    blocks = linalg.cholesky(covariance + jitter * linalg.identity(settings, covariance))
    prior_factor = blocks.unsqueeze(-2) * linalg.identity(series, covariance)[:, None, :, None]
    prior_factor = prior_factor.reshape(*score.shape, score.shape[-1])
    factor = linalg.cholesky(linalg.identity(score.shape[-1], score) + prior_factor.mT @ information @ prior_factor)
    centre = linalg.solve_lower(factor, prior_factor.mT @ score.unsqueeze(-1))
    return lambda normals: (prior_factor @ linalg.solve_upper(factor, centre + normals.unsqueeze(-1)))[..., 0]
