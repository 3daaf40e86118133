"""The built-in correlation functions, as one GPyTorch kernel."""

import math
from typing import Any

import gpytorch
from torch import Tensor

from torchcal.gp import fused


def to_lengthscale(length: Tensor) -> Tensor:
    """GPyTorch's lengthscale for the paper's correlation length, lambda."""
    return length / math.sqrt(2)


class ProductKernel(gpytorch.kernels.Kernel):
    """A product of one-dimensional squared-exponential or Matern correlations (section 2, and equation 5).

    GPyTorch's own Matern is radial, and a product of many of them is slow. `forward` serves GPyTorch and
    autograd. The samplers call the other methods, with one row of lengths for each chain.
    """

    has_lengthscale = True

    def __init__(self, family: str, **options: Any) -> None:
        super().__init__(**options)
        self.family = family

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        rate = fused.RATE[self.family] * to_lengthscale(1 / self.lengthscale)
        a, b = x1 * rate, x2 * rate
        if diag:
            return fused.correlate_tensors(self.family, a[..., None, :], b[..., None, :])[..., 0, 0]
        return fused.correlate_tensors(self.family, a, b)

    def rates(self, lengths: Tensor) -> Tensor:
        """`batch x 1 x coordinates` factors that take points to the units that `correlate` expects."""
        return (fused.RATE[self.family] / lengths).unsqueeze(1)

    def correlate(self, a: Tensor, b: Tensor, half: bool = False) -> Tensor:
        """`batch x n x m` correlations of points that were multiplied by `rates`."""
        return fused.correlate(self.family, a, b, half)

    def contract(self, a: Tensor, b: Tensor, value: Tensor, adjoint: Tensor, half: bool, lengths: bool) -> Tensor:
        """The gradient that goes with `correlate`; see `fused.contract`."""
        return fused.contract(self.family, a, b, value, adjoint, half, lengths)
