"""The posterior of the normal noise in each cell, given all the measurements.

With S the noise's variance, P the precision of the measurements with any flat means integrated out, and r their
residual, the noise is normal with mean S P r and covariance S - S P S.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.gp import linalg

# Relative to the noise's variance. With a certain emulator and no discrepancy the covariance would be exactly zero.
_JITTER = 1e-7
# Where true values are drawn, this share of the noise's variance is counted as theirs. That keeps their covariance
# positive definite, and unlike a jitter it leaves the measurements' own distribution exactly as it was.
TRUE_VALUE_SHARE = 1e-6


class NoisePosterior(NamedTuple):
    """`rows x cells` means and variances of the noise in the cells' means. A draw has no variance left."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, mean: Tensor, factor: Tensor, generator: Generator | None) -> "NoisePosterior":
        """From a mean and a square root of the covariance: the moments, or with a generator a draw."""
        if generator is None:
            return cls(mean, factor.square().sum(-1))
        normals = randomness.normal(generator, *mean.shape[:-1], factor.shape[-1], 1)
        return cls(mean + (factor @ normals)[..., 0], torch.zeros_like(mean))


def precision_from_gradients(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
    """P, since a normal log density's gradients are P r by the mean, and (P r r^T P - P) / 2 by the covariance."""
    return by_mean.unsqueeze(-1) * by_mean.unsqueeze(-2) - 2 * by_covariance


def posterior_factor(variance: Tensor, precision: Tensor, jitter: float = _JITTER) -> Tensor:
    """The Cholesky factor of S - S P S, for a diagonal S with these variances."""
    sd = variance.sqrt()
    relative = -precision * sd.unsqueeze(-1) * sd.unsqueeze(-2)
    linalg.diagonal(relative).add_(1 + jitter)
    return sd.unsqueeze(-1) * linalg.cholesky(relative)


def marginal_precision(covariance: Tensor, trend: Tensor | None) -> Tensor:
    """P, for `... x n x n` covariances and the `... x n x p` design matrix of flat means. Open to autograd."""
    inverse = linalg.solve_lower(linalg.cholesky(covariance), linalg.identity(covariance.shape[-1], covariance))
    if trend is not None:
        flat, _ = linalg.orthonormal(inverse @ trend)
        inverse = inverse - flat @ (flat.mT @ inverse)
    return inverse.mT @ inverse
