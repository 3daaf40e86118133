"""Fitted kernels as a result hands them out: ordinary GPyTorch kernels on the unit cube."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torchcal.gp.correlation import Correlation
from torchcal.gp.kernels import scaled


class StackedKernel(Kernel):
    """Several kernels as one batch, for those that GPyTorch cannot batch itself.

    Attributes:
        kernels: one for each batch entry.
    """

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        super().__init__(batch_shape=torch.Size([len(kernels)]))
        self.kernels = torch.nn.ModuleList(kernels)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        count = len(self.kernels)
        pairs = zip(x1.expand(count, *x1.shape[-2:]), x2.expand(count, *x2.shape[-2:]), strict=True)
        return torch.stack([to_dense(k(a, b, diag=diag)) for k, (a, b) in zip(self.kernels, pairs, strict=True)])


def fitted_kernel(correlation: Correlation, parameters: Tensor, variances: Tensor) -> Kernel:
    """variance * correlation, for each row of `batch x parameters` values. A batch of one has no batch shape."""
    if len(parameters) == 1:
        return scaled(correlation.as_kernel(parameters[0]), variances[0])
    try:
        return scaled(correlation.as_kernel(parameters), variances)
    except NotImplementedError:
        rows = zip(parameters, variances, strict=True)
        return StackedKernel([scaled(correlation.as_kernel(row), variance) for row, variance in rows])
