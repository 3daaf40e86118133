"""The likelihood of the measurements, given the emulator's moments at the field settings.

The mean is `rows x components x settings`, and the covariance has one more dimension of settings. Each
function returns the log likelihood and, if asked, its gradients by its arguments.
"""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Generator, Tensor

from torchcal.calibration.measurements.cells import Cells, Noise, ReducedCells, Reduction, WholeCells, noise_given_all
from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg

GivenErrors = Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor, Tensor]]


class SeparateOutputs:
    """Each output has its own emulator, discrepancy and noise, so each is a small problem of its own."""

    def __init__(self, field: Field, errors: ErrorModel) -> None:
        self.field, self.errors = field, errors
        self.measured = field.grid(torch.ones_like(field.value))
        self.complete = bool(self.measured.all())
        self.pairs = self.measured.unsqueeze(1) * self.measured.unsqueeze(2)
        self._cells, self._held = self._grids(field), 1
        # The mean of an output with no measurement falls on its empty cells, where it changes nothing.
        trend = torch.where(self.measured.any(1, keepdim=True), self.measured, 1.0)
        self.trend = trend.unsqueeze(-1) if errors.flat_mean else None
        self.replicated = bool(field.spare.any())

    def _grids(self, field: Field) -> tuple[Tensor, ...]:
        fixed_variance = field.grid(field.known_variance) + (1 - self.measured)
        log_factor = torch.as_tensor(field.log_factor, dtype=field.x.dtype, device=field.x.device)
        return field.grid(field.value), fixed_variance, field.grid(field.inverse_count), field.squares, log_factor

    def holding(self, values: Tensor) -> Self:
        """With the weights in `values`, which has a row for each chain or one for all. Calls then ignore theirs."""
        if self.field.singles is None:
            return self
        held = copy.copy(self)
        held._cells, held._held = self._grids(self.errors.weighted(values, self.field)), len(values)
        return held

    def __call__(
        self, mean: Tensor, covariance: Tensor, values: Tensor, gradient: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        errors, field, own = self.errors, self.field, self.errors.by_group(values)
        sd, parameters, noise = own[..., :1], own[..., 1:-2].flatten(0, 1), own[..., -1]
        value, fixed_variance, inverse_count, squares, log_factor = (
            part.repeat_interleave(len(mean) // self._held, 0) if 1 < self._held < len(mean) else part
            for part in self._cells
        )
        residual, noise_variance = value - mean, noise.square()
        total = covariance + torch.diag_embed(
            torch.addcmul(fixed_variance, inverse_count, noise_variance.unsqueeze(-1))
        )
        if errors.enabled:
            correlation = errors.correlation(field.x, field.x, parameters).view(covariance.shape)
            total.addcmul_(sd.square().unsqueeze(-1), correlation)
        if not self.complete:  # an unmeasured cell becomes an independent row with no residual
            total, residual = total * self.pairs + torch.diag_embed(1 - self.measured), residual * self.measured
        log_likelihood, by_mean, by_covariance = linalg.gaussian(total, residual, self.trend, gradient)
        if self.replicated:
            log_likelihood = log_likelihood - field.spare * noise.log() - 0.5 * squares / noise_variance
        log_likelihood = log_likelihood.sum(-1) if field.singles is None else log_likelihood.sum(-1) + log_factor
        if not gradient:
            return log_likelihood, mean, covariance, values
        if not self.complete:
            by_covariance = by_covariance * self.pairs
        by_values = torch.zeros_like(own)
        by_values[..., -1] = 2 * noise * (linalg.diagonal(by_covariance) * inverse_count).sum(-1)
        if self.replicated:
            by_values[..., -1] += (squares / noise_variance - field.spare) / noise
        if errors.enabled:
            by_values[..., 0] = 2 * sd[..., 0] * (by_covariance * correlation).sum((2, 3))
            pulled = errors.correlation.pull(
                field.x, field.x, parameters, correlation.flatten(0, 1), by_covariance.flatten(0, 1)
            )
            by_values[..., 1:-2] = sd.square() * pulled.unflatten(0, own.shape[:2])
        return log_likelihood, by_mean, by_covariance, by_values.flatten(1)

    def given(self, values: Tensor) -> GivenErrors:
        held = self.holding(values)
        return lambda mean, covariance, gradient: held(mean, covariance, values, gradient)[:3]

    def noise(self, mean: Tensor, covariance: Tensor, values: Tensor, generator: Generator | None) -> Noise:
        """Its moments, or with a generator a draw."""
        field, (_, by_mean, by_covariance) = self.field, self.given(values)(mean, covariance, True)
        variance = field.grid(self.errors.noise_variance(values, field))
        found = Noise.of(*noise_given_all(variance, by_mean, by_covariance), generator)
        return Noise(*(part[:, field.output, field.setting] for part in found))


class LinkedOutputs:
    """A basis, a curve or correlated errors tie the outputs together into one vector of cells."""

    def __init__(self, field: Field, errors: ErrorModel, basis: Basis) -> None:
        self.field, self.errors, self.basis, self.reduction = field, errors, basis, Reduction.of(field, errors, basis)
        self._cells, self._held = self._under(field), field.singles is None
        self.size = len(self._cells.value)

    def _under(self, field: Field) -> Cells:
        return (
            WholeCells(field, self.errors, self.basis)
            if self.reduction is None
            else ReducedCells(self.reduction, field)
        )

    def cells(self, values: Tensor) -> Cells:
        """Under the weights in each row of the errors' values."""
        return self._cells if self._held else self._under(self.errors.weighted(values, self.field))

    def holding(self, values: Tensor) -> Self:
        """With the weights in `values`, which has a row for each chain. Calls then ignore theirs."""
        held = copy.copy(self)
        held._cells, held._held = self.cells(values), True
        return held

    def given(self, values: Tensor) -> GivenErrors:
        """Factorise the errors' covariance once. Each call then works in components x settings dimensions.

        `values` has a row for each chain, or one row for all of them.
        """
        if not self.size:
            return lambda mean, covariance, _: (torch.zeros_like(mean[:, 0, 0]), 0 * mean, 0 * covariance)
        cells, shape = self.cells(values), (len(self.basis.scores), len(self.field.x))
        factor, value = linalg.cholesky(cells.covariance(values)), cells.value.unsqueeze(-1)
        columns = torch.cat([cells.design.flatten(-2).expand(*value.shape[:-1], -1), value], -1)
        white = linalg.solve_lower(factor, columns)
        constant = cells.scatter(values) - linalg.diagonal(factor).log().sum(-1)
        if cells.trend is not None:
            flat, log_volume = linalg.orthonormal(linalg.solve_lower(factor, cells.trend))
            white, constant = white - flat @ (flat.mT @ white), constant - log_volume
        # Rotate the cells so that only the first few depend on the components.
        triangle = torch.linalg.qr(white.nan_to_num(0.0), mode="r").R.unsqueeze(1)
        size = min(triangle.shape[2], white.shape[2] - 1)
        constant = constant - 0.5 * triangle[:, 0, size:, -1].square().sum(-1)
        design, target = triangle[..., :size, :-1], triangle[..., :size, -1:]
        blocks = design.unflatten(-1, shape).transpose(2, 3)  # chains x 1 x components x size x settings

        def log_likelihood(mean: Tensor, covariance: Tensor, gradient: bool) -> tuple[Tensor, Tensor, Tensor]:
            means, covariances = mean.unflatten(0, (len(values), -1)), covariance.unflatten(0, (len(values), -1))
            total = (blocks @ covariances).transpose(2, 3).flatten(3) @ design.mT
            linalg.diagonal(total).add_(1)
            residual = (target - design @ means.flatten(2).unsqueeze(-1)).squeeze(-1)
            density, by_mean, by_total = linalg.gaussian(total, residual, None, gradient)
            density = (density + constant.unsqueeze(-1)).flatten()
            if not gradient:
                return density, mean, covariance
            halves = (by_total @ design).unflatten(-1, shape).transpose(2, 3)
            return density, (by_mean.unsqueeze(2) @ design).reshape(mean.shape), (blocks.mT @ halves).flatten(0, 1)

        return log_likelihood

    def by_errors(
        self, mean: Tensor, covariance: Tensor, held: Tensor
    ) -> Callable[[Tensor, bool], tuple[Tensor, Tensor]]:
        """The same likelihood as a function of the errors' values, with the moments and the weights of `held`."""
        cells = self.cells(held)
        residual, emulated = cells.emulated(mean, covariance)

        def log_likelihood(values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                values = values.detach().requires_grad_()
                own, scatter = cells.covariance(values), cells.scatter(values)
            density, _, by_total = linalg.gaussian(emulated + own.detach(), residual, cells.trend, gradient)
            if gradient:
                (values,) = torch.autograd.grad((own, scatter), values, (by_total, torch.ones_like(scatter)))
            return density + scatter.detach(), values.detach()

        return log_likelihood

    def noise(self, mean: Tensor, covariance: Tensor, values: Tensor, generator: Generator | None) -> Noise:
        """Its moments, or with a generator a draw."""
        cells = self.cells(values)
        residual, emulated = cells.emulated(mean, covariance)
        _, by_mean, by_total = linalg.gaussian(emulated + cells.covariance(values), residual, cells.trend, True)
        return cells.noise(values, by_mean, by_total, generator)
