"""The likelihood of the measurements, given the emulator's moments at the field settings.

The mean is `rows x components x settings`, and the covariance has one more dimension of settings. Each
function returns the log likelihood and, if asked, its gradients by its arguments.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcal.calibration.errors import ErrorModel
from torchcal.calibration.field import Field
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg

GivenErrors = Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor, Tensor]]


class SeparateOutputs:
    """Each output has its own emulator, discrepancy and noise, so each is a small problem of its own."""

    def __init__(self, field: Field, errors: ErrorModel) -> None:
        self.field, self.errors = field, errors
        self.value, self.inverse_count = field.grid(field.value), field.grid(field.inverse_count)
        self.measured = field.grid(torch.ones_like(field.value))
        self.complete = bool(self.measured.all())
        self.pairs = self.measured.unsqueeze(1) * self.measured.unsqueeze(2)
        self.fixed_variance = field.grid(field.known_variance) + (1 - self.measured)
        self.trend = self.measured.unsqueeze(-1) if errors.flat_mean else None
        self.replicated = bool(field.spare.any())

    def __call__(
        self, mean: Tensor, covariance: Tensor, values: Tensor, gradient: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        errors, field, own = self.errors, self.field, self.errors.by_group(values)
        sd, parameters, noise = own[..., :1], own[..., 1:-2].flatten(0, 1), own[..., -1]
        residual, noise_variance = self.value - mean, noise.square()
        total = covariance + torch.diag_embed(
            torch.addcmul(self.fixed_variance, self.inverse_count, noise_variance.unsqueeze(-1))
        )
        if errors.enabled:
            correlation = errors.correlation(field.x, field.x, parameters).view(covariance.shape)
            total.addcmul_(sd.square().unsqueeze(-1), correlation)
        if not self.complete:  # an unmeasured cell becomes an independent row with no residual
            total, residual = total * self.pairs + torch.diag_embed(1 - self.measured), residual * self.measured
        log_likelihood, by_mean, by_covariance = linalg.gaussian(total, residual, self.trend, gradient)
        if self.replicated:
            log_likelihood = log_likelihood - field.spare * noise.log() - 0.5 * field.squares / noise_variance
        if not gradient:
            return log_likelihood.sum(-1), mean, covariance, values
        if not self.complete:
            by_covariance = by_covariance * self.pairs
        by_values = torch.zeros_like(own)
        by_values[..., -1] = 2 * noise * (linalg.diagonal(by_covariance) * self.inverse_count).sum(-1)
        if self.replicated:
            by_values[..., -1] += (field.squares / noise_variance - field.spare) / noise
        if errors.enabled:
            by_values[..., 0] = 2 * sd[..., 0] * (by_covariance * correlation).sum((2, 3))
            pulled = errors.correlation.pull(
                field.x, field.x, parameters, correlation.flatten(0, 1), by_covariance.flatten(0, 1)
            )
            by_values[..., 1:-2] = sd.square() * pulled.unflatten(0, own.shape[:2])
        return log_likelihood.sum(-1), by_mean, by_covariance, by_values.flatten(1)

    def given(self, values: Tensor) -> GivenErrors:
        return lambda mean, covariance, gradient: self(mean, covariance, values, gradient)[:3]


class LinkedOutputs:
    """A basis, a curve or correlated errors tie the outputs together into one vector of cells."""

    def __init__(self, field: Field, errors: ErrorModel, basis: Basis) -> None:
        self.field, self.errors, self.truncation = field, errors, basis.truncation
        self.value, self.trend = field.value - basis.offset[field.output], errors.trend(field.output, field.output)
        at_setting = torch.nn.functional.one_hot(field.setting, len(field.x))
        self.design = basis.loadings[field.output].unsqueeze(-1) * at_setting.unsqueeze(
            1
        )  # cells x components x settings

    def given(self, values: Tensor) -> GivenErrors:
        """Factorise the errors' covariance once. Each call then works in components x settings dimensions.

        `values` has a row for each chain, or one row for all of them.
        """
        factor = linalg.cholesky(self.errors.covariance(values, self.field, slice(None), self.truncation))
        white = linalg.solve_lower(factor, torch.cat([self.design.flatten(1), self.value.unsqueeze(-1)], 1))
        constant = self.errors.replicates(values, self.field) - linalg.diagonal(factor).log().sum(-1)
        if self.trend is not None:
            flat, log_volume = linalg.orthonormal(linalg.solve_lower(factor, self.trend))
            white, constant = white - flat @ (flat.mT @ white), constant - log_volume
        # Rotate the cells so that only the first few depend on the components.
        triangle = torch.linalg.qr(white.nan_to_num(0.0), mode="r").R.unsqueeze(1)
        size = min(triangle.shape[2], white.shape[2] - 1)
        constant = constant - 0.5 * triangle[:, 0, size:, -1].square().sum(-1)
        design, target = triangle[..., :size, :-1], triangle[..., :size, -1:]
        blocks = design.unflatten(-1, self.design.shape[1:]).transpose(
            2, 3
        )  # chains x 1 x components x size x settings

        def log_likelihood(mean: Tensor, covariance: Tensor, gradient: bool) -> tuple[Tensor, Tensor, Tensor]:
            means, covariances = mean.unflatten(0, (len(values), -1)), covariance.unflatten(0, (len(values), -1))
            total = (blocks @ covariances).transpose(2, 3).flatten(3) @ design.mT
            linalg.diagonal(total).add_(1)
            residual = (target - design @ means.flatten(2).unsqueeze(-1)).squeeze(-1)
            density, by_mean, by_total = linalg.gaussian(total, residual, None, gradient)
            density = (density + constant.unsqueeze(-1)).flatten()
            if not gradient:
                return density, mean, covariance
            halves = (by_total @ design).unflatten(-1, self.design.shape[1:]).transpose(2, 3)
            return density, (by_mean.unsqueeze(2) @ design).reshape(mean.shape), (blocks.mT @ halves).flatten(0, 1)

        return log_likelihood

    def by_errors(self, mean: Tensor, covariance: Tensor) -> Callable[[Tensor, bool], tuple[Tensor, Tensor]]:
        """The same likelihood as a function of the errors' values, with the moments held."""
        design = self.design.flatten(1)
        residual = self.value - mean.flatten(1) @ design.T
        emulated = (self.design.transpose(0, 1) @ covariance).transpose(1, 2).flatten(2) @ design.T

        def log_likelihood(values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                values = values.detach().requires_grad_()
                own = self.errors.covariance(values, self.field, slice(None), self.truncation)
                scatter = self.errors.replicates(values, self.field)
            density, _, by_total = linalg.gaussian(emulated + own.detach(), residual, self.trend, gradient)
            if gradient:
                (values,) = torch.autograd.grad((own, scatter), values, (by_total, torch.ones_like(scatter)))
            return density + scatter.detach(), values.detach()

        return log_likelihood
