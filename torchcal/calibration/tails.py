"""Student-t noise, as normal noise whose precision each measurement multiplies by a weight of its own.

The weights are gamma variables (Andrews and Mallows 1974), and are drawn by Gibbs steps (Geweke 1993). Given them the
model is normal, so the emulator and the discrepancy are still integrated out exactly.
"""

import numpy as np
import torch
from scipy import special
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.model import Model

DEGREES = 4  # as Lange, Little and Taylor (1989) advise where the data are too few to estimate them


def _standardised(model: Model, errors: Tensor, fitted: Tensor, variance: Tensor | float) -> Tensor:
    """The heavy-tailed measurements' mean squared distances from the cells' `fitted` values, in their noise's scale."""
    field, own = model.field, model.field.singles
    assert own is not None
    estimated = torch.where(field.inverse_count > 0, model.errors.noise_sd(errors)[:, field.output].square(), 1.0)
    cell = own.cell[own.heavy]
    squares = (own.value[own.heavy] - fitted[:, cell]).square() + (variance + 0 * fitted)[:, cell]
    return squares * own.precision[own.heavy] / estimated[:, cell]


def _squares(model: Model, mean: Tensor, covariance: Tensor, errors: Tensor, generator: Generator | None) -> Tensor:
    noise = model.observation.noise(mean, covariance, errors, generator)
    return _standardised(model, errors, model.errors.weighted(errors, model.field).value - noise.mean, noise.variance)


def _chi_squared(generator: Generator, like: Tensor) -> Tensor:
    return randomness.normal(generator, *like.shape, DEGREES + 1).square().sum(-1)


def updated(model: Model, mean: Tensor, covariance: Tensor, errors: Tensor, generator: Generator | None) -> Tensor:
    """Log weights given the emulator's moments: a draw, or with no generator those of their expectations."""
    rates = DEGREES + _squares(model, mean, covariance, errors, generator).clamp(min=0)
    drawn = ((DEGREES + 1 if generator is None else _chi_squared(generator, rates)) / rates).log()
    return torch.where(drawn.isfinite().all(1, keepdim=True), drawn, errors[:, -model.heavy :])


def gradient(model: Model, mean: Tensor, covariance: Tensor, errors: Tensor) -> Tensor:
    """Of the log likelihood by the log weights, from Fisher's identity."""
    return 0.5 * (1 - errors[:, -model.heavy :].exp() * _squares(model, mean, covariance, errors, None))


def before_fitting(model: Model, means: Tensor, errors: Tensor) -> Tensor:
    """Log weights for the misfit that is typical of the emulator's `draws x components x settings` means."""
    field, basis = model.field, model.emulator.basis
    fitted = basis.offset[field.output] + (basis.loadings[field.output].T * means[:, :, field.setting]).sum(1)
    squares = _standardised(model, errors, fitted, 0.0).nanmedian(0, keepdim=True).values
    return ((DEGREES + 1) / (DEGREES + squares.nan_to_num(0.0))).log()


def stretches(model: Model, count: int) -> Tensor:
    """`count x outputs` factors on the noise's variance, with which as many normals make up Student's t.

    Each is the mean over an equal share of the weights' prior, so that the variance is exact.
    """
    field, half = model.field, DEGREES / 2
    factors = field.x.new_ones(count, len(field.spare))
    if field.singles is not None:
        edges = special.gammaincinv(half, np.linspace(0, 1, count + 1))
        means = count * half / (half - 1) * np.diff(special.gammainc(half - 1, edges))
        shuffled = host.to_tensor(np.random.default_rng(0).permutation(means), model.device)
        factors[:, model.errors.heavy_tails] = shuffled.unsqueeze(-1)
    return factors
