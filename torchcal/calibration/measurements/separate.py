"""The normal likelihood where each output has its own emulator, discrepancy and noise."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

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
    for_each_row,
    no_gradient,
)
from torchcal.gp import linalg


class _Grids(NamedTuple):
    """A `Field`'s statistics, with those of the cells as `outputs x settings`. An empty cell has a variance of 1."""

    value: Tensor
    known_variance: Tensor
    inverse_count: Tensor
    squares: Tensor
    log_factor: Tensor


class SeparateOutputs(Observation):
    """Each output is a normal vector over the settings, and they are independent. The errors are cheap to change."""

    def __init__(self, field: Field, errors: ErrorModel) -> None:
        self.errors = errors
        self.size = field.cells
        self.normals = field.cells
        self._measured = field.grid(torch.ones_like(field.value))
        self._complete = bool(self._measured.all())
        self._pairs = self._measured.unsqueeze(1) * self._measured.unsqueeze(2)
        self._replicated = bool(field.spare.any())
        self._trend = None
        if errors.flat_mean:
            # The mean of an output with no measurement falls on its empty cells, where it changes nothing.
            self._trend = torch.where(self._measured.any(1, keepdim=True), self._measured, 1.0).unsqueeze(-1)
        self._take(field)

    def _take(self, field: Field) -> None:
        self.field = field
        self._grids = _Grids(
            field.grid(field.value),
            field.grid(field.known_variance) + (1 - self._measured),
            field.grid(field.inverse_count),
            field.squares,
            torch.as_tensor(field.log_factor, dtype=field.x.dtype, device=field.x.device),
        )

    def with_field(self, field: Field) -> Self:
        other = copy.copy(self)
        other._take(field)
        return other

    def _grids_for(self, rows: int) -> _Grids:
        if self.field.value.dim() == 1 or len(self.field.value) in (1, rows):
            return self._grids
        return _Grids(*(for_each_row(part, rows) for part in self._grids))

    def _only_measured(self, total: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """An empty cell becomes an independent entry with no residual."""
        if self._complete:
            return total, residual
        return total * self._pairs + torch.diag_embed(1 - self._measured), residual * self._measured

    def __call__(self, mean: Tensor, covariance: Tensor, errors: Tensor, gradient: bool) -> Evaluation:
        """With a row of `errors` for each row, and gradients by hand."""
        model = self.errors
        field = self.field
        grids = self._grids_for(len(mean))
        by_group = model.by_group(errors)
        discrepancy_sd = by_group[..., :1]
        kernel_parameters = by_group[..., 1:-2].flatten(0, 1)
        noise_sd = by_group[..., -1]
        noise_variance = noise_sd.square()

        noise = torch.addcmul(grids.known_variance, grids.inverse_count, noise_variance.unsqueeze(-1))
        total = covariance + torch.diag_embed(noise)
        if model.enabled:
            correlation = model.correlation.matrix(field.x, field.x, kernel_parameters).view(covariance.shape)
            total.addcmul_(discrepancy_sd.square().unsqueeze(-1), correlation)
        total, residual = self._only_measured(total, grids.value - mean)
        density, by_mean, by_covariance = linalg.gaussian(total, residual, self._trend, gradient)
        if self._replicated:
            density = density - field.spare * noise_sd.log() - 0.5 * grids.squares / noise_variance
        density = density.sum(-1) + grids.log_factor
        if not gradient:
            return Evaluation(density, mean, covariance, errors)

        if not self._complete:
            by_covariance = by_covariance * self._pairs
        by_errors = torch.zeros_like(errors)
        by_each = model.by_group(by_errors)  # a view
        by_each[..., -1] = 2 * noise_sd * (linalg.diagonal(by_covariance) * grids.inverse_count).sum(-1)
        if self._replicated:
            by_each[..., -1] += (grids.squares / noise_variance - field.spare) / noise_sd
        if model.enabled:
            by_each[..., 0] = 2 * discrepancy_sd[..., 0] * (by_covariance * correlation).sum((2, 3))
            by_kernel = model.correlation.pull(
                field.x, field.x, kernel_parameters, correlation.flatten(0, 1), by_covariance.flatten(0, 1)
            )
            by_each[..., 1:-2] = discrepancy_sd.square() * by_kernel.unflatten(0, by_group.shape[:2])
        return Evaluation(density, by_mean, by_covariance, by_errors)

    def given(self, errors: Tensor) -> GivenErrors:
        def evaluate(mean: Tensor, covariance: Tensor, gradient: bool) -> Evaluation:
            evaluation = self(mean, covariance, for_each_row(errors, len(mean)), gradient)
            return evaluation._replace(by_errors=no_gradient(mean))

        return evaluate

    def noise(self, mean: Tensor, covariance: Tensor, errors: Tensor, generator: Generator | None) -> NoisePosterior:
        field = self.field
        _, by_mean, by_covariance, _ = self(mean, covariance, errors, True)
        variance = field.grid(self.errors.noise_variance(errors, field))
        factor = posterior_factor(variance, precision_from_gradients(by_mean, by_covariance))
        on_grid = NoisePosterior.of(variance * by_mean, factor, generator)
        return NoisePosterior(*(part[:, field.output, field.setting] for part in on_grid))

    def true_values(self, errors: Tensor) -> TrueValues:
        field = self.field

        def given_emulator(mean: Tensor, covariance: Tensor) -> Callable[[Tensor], Tensor]:
            rows = len(mean)
            grids = self._grids_for(rows)
            noise_sd = for_each_row(self.errors.by_group(errors)[..., -1:], rows)
            variance = grids.known_variance + grids.inverse_count * noise_sd.square()
            total = covariance + torch.diag_embed(variance)
            if self.errors.enabled:
                total = total + for_each_row(self.errors.across_x(errors, field.x), rows)
            total, residual = self._only_measured(total, grids.value - mean)
            precision = marginal_precision(total, self._trend)
            variance = (1 - TRUE_VALUE_SHARE) * variance
            centre = grids.value - variance * (precision @ residual.unsqueeze(-1))[..., 0]
            factor = posterior_factor(variance, precision, jitter=0.0)

            def draw(normals: Tensor) -> Tensor:
                drawn = centre + (factor @ field.grid(normals).unsqueeze(-1))[..., 0]
                return drawn[:, field.output, field.setting]

            return draw

        return given_emulator
