"""The built-in covariance functions, as GPyTorch kernels.

Each works as any other GPyTorch kernel does, with parameters of its own. Each also takes its hyperparameters as an
argument of the call, so that one kernel serves a whole batch of posterior draws and keeps no state.
"""

import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator import LinearOperator
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from torchcal import host
from torchcal.gp import fused

CENTRE = 0.5
"""The middle of the unit cube, about which a linear trend turns."""


def to_lengthscale(length: Tensor) -> Tensor:
    """GPyTorch's lengthscale for the paper's correlation length: lambda / sqrt(2), in all three families."""
    return length / math.sqrt(2)


def to_length(lengthscale: Tensor) -> Tensor:
    """The paper's correlation length, lambda, for GPyTorch's lengthscale."""
    return lengthscale * math.sqrt(2)


def scaled(kernel: gpytorch.kernels.Kernel, variance: Tensor) -> gpytorch.kernels.ScaleKernel:
    """`variance` times `kernel`, with the type and device of `variance`. That is a scalar, or has a batch shape."""
    with torch.device(variance.device):
        result = gpytorch.kernels.ScaleKernel(kernel, batch_shape=variance.shape).to(variance)
    result.outputscale = variance.detach()
    return result


def evaluate(kernel: gpytorch.kernels.Kernel, a: Tensor, b: Tensor, **hyperparameters: Tensor) -> LinearOperator:
    """Call a kernel at once. By default GPyTorch would put that off until the result is used."""
    with gpytorch.settings.lazily_evaluate_kernels(False):
        return kernel(a, b, **hyperparameters)


class ProductKernel(gpytorch.kernels.Kernel):
    """A product of one-dimensional squared-exponential or Matern correlations (section 2, and equation 5).

    It equals `RBFKernel`, or the product of one `MaternKernel` for each coordinate, with the same lengthscales.
    GPyTorch's own Matern with several lengthscales is radial, which is another function, and a product of many
    kernels is slow. This one makes a single pass, in `fused.FusedCorrelation`.

    Args:
        family: "squared_exponential", "matern32" or "matern52".
        widths: for one lengthscale a column, how many coordinates each column has. A category has one for each level.
        options: those of any GPyTorch kernel, such as `ard_num_dims` and `batch_shape`.

    Example:
        >>> kernel = ScaleKernel(ProductKernel("matern52", ard_num_dims=3))
        >>> covariance = kernel(points).to_dense()
    """

    has_lengthscale = True

    def __init__(self, family: str, widths: Sequence[int] | None = None, **options: Any) -> None:
        if widths is not None:
            options["ard_num_dims"] = len(widths)
        super().__init__(**options)
        self.family = family
        self.widths = None if widths is None else tuple(widths)
        if widths is not None:
            self.ard_num_dims = sum(widths)  # GPyTorch checks the points against this

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        lengths: Tensor | None = None,
        **params: Any,
    ) -> Tensor:
        """The `... x n x m` correlations, or with `diag` the `... x n` of corresponding points.

        Args:
            lengths: `... x coordinates` correlation lengths, lambda, to use in place of the kernel's own.
        """
        rates = self.rates(self._own_lengths() if lengths is None else lengths)
        a = x1 * rates
        b = a if x2 is x1 else x2 * rates
        if diag and b is a and not a.requires_grad and not last_dim_is_batch:
            return a.new_ones(a.shape[:-1])
        if last_dim_is_batch:
            a = a.mT.unsqueeze(-1)
            b = b.mT.unsqueeze(-1)
        if diag:
            return fused.correlate_tensors(self.family, a.unsqueeze(-2), b.unsqueeze(-2))[..., 0, 0]
        return self._correlate_any(a, b)

    def _own_lengths(self) -> Tensor:
        """The kernel's lengthscales as `... x coordinates` correlation lengths."""
        lengths = to_length(self.lengthscale.squeeze(-2))
        if self.widths is None:
            return lengths
        return lengths[..., column_index(self.widths, lengths.device)]

    def _correlate_any(self, a: Tensor, b: Tensor) -> Tensor:
        """The loops take one batch dimension, in float64. This brings any scaled points to that form, and back."""
        if a.dim() == b.dim() == 3 and len(a) == len(b) and a.dtype == b.dtype == torch.float64:
            value: Tensor = fused.FusedCorrelation.apply(self.family, a, b)
            return value
        batch_shape = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        dtype = torch.promote_types(a.dtype, b.dtype)
        working_dtype = torch.float64 if host.shares_memory(a) else dtype

        def flattened(points: Tensor) -> Tensor:
            shape = points.shape[-2:]
            return points.to(working_dtype).expand(*batch_shape, *shape).reshape(math.prod(batch_shape), *shape)

        value = fused.FusedCorrelation.apply(self.family, flattened(a), flattened(b))
        return value.view(*batch_shape, *value.shape[1:]).to(dtype)

    def rates(self, lengths: Tensor) -> Tensor:
        """For `... x coordinates` correlation lengths, the `... x 1 x coordinates` factors that scale the points."""
        return (fused.RATE[self.family] / lengths).unsqueeze(-2)

    def correlate(self, a: Tensor, b: Tensor, half: bool = False) -> Tensor:
        """For a sampler's inner loop: `fused.correlate`, of points that were multiplied by `rates`."""
        return fused.correlate(self.family, a, b, half)

    def contract(self, a: Tensor, b: Tensor, value: Tensor, adjoint: Tensor, half: bool, lengths: bool) -> Tensor:
        """For a sampler's inner loop: `fused.contract`, the vector-Jacobian product of `correlate`."""
        return fused.contract(self.family, a, b, value, adjoint, half, lengths)


class LinearTrendKernel(gpytorch.kernels.LinearKernel):
    """variance * (x1 - 1/2) . (x2 - 1/2): GPyTorch's linear kernel, about the middle of the unit cube."""

    prediction_strategy = gpytorch.kernels.Kernel.prediction_strategy  # LinearKernel's relies on its own `forward`

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        variance: Tensor | None = None,
        **params: Any,
    ) -> Tensor | MatmulLinearOperator:
        """The `... x n x m` covariances as a product of two factors, or with `diag` those of corresponding points.

        Args:
            variance: `... x 1 x 1`, to use in place of the kernel's own.
        """
        if variance is None:
            variance = self.variance
        dtype = torch.promote_types(variance.dtype, x1.dtype)
        a = x1.to(dtype) - CENTRE
        b = x2.to(dtype) - CENTRE
        if last_dim_is_batch:
            a = a.mT.unsqueeze(-1)
            b = b.mT.unsqueeze(-1)
            variance = variance.unsqueeze(-1)
        if diag:
            return variance[..., 0] * (a * b).sum(-1)
        return MatmulLinearOperator(variance * a, b.mT)


def column_index(widths: Sequence[int], device: torch.device) -> Tensor:
    """The column that each coordinate belongs to, given how many coordinates each column has."""
    return host.to_tensor(np.repeat(np.arange(len(widths)), widths), device, np.int64)
