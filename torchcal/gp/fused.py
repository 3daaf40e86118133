"""Product correlations and their gradients in one pass: compiled loops on the CPU, tensor operations elsewhere.

They are the kernels of section 2 and equation 5.
`a` and `b` are `batch x points x coordinates`, already multiplied by `RATE[family] / length`.
"""

import math

import torch
from torch import Tensor

from torchcal import host
from torchcal.gp import loops

FAMILIES = {"squared_exponential": loops.SQUARED_EXPONENTIAL, "matern32": loops.MATERN32, "matern52": loops.MATERN52}
RATE = {"squared_exponential": 1.0, "matern32": math.sqrt(6), "matern52": math.sqrt(10)}


def correlate_tensors(family: str, a: Tensor, b: Tensor) -> Tensor:
    """The `... x n x m` correlations, on any device and open to autograd."""
    shape = (*torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-2])
    total = a.new_zeros(shape)
    for d in range(a.shape[-1]):
        r = (a[..., :, None, d] - b[..., None, :, d]).abs()
        if family == "squared_exponential":
            total = total - r * r
        else:
            total = total + torch.log1p(r if family == "matern32" else r + r * r / 3) - r
    return total.exp()


def correlate(family: str, a: Tensor, b: Tensor, half: bool = False) -> Tensor:
    """The `batch x n x m` correlations; with `half`, only the upper triangle of a square."""
    if not host.shares_memory(a):
        full = correlate_tensors(family, a, b)
        return full.triu() if half else full
    out = a.new_empty(a.shape[0], a.shape[1], b.shape[1])
    loops.correlate(FAMILIES[family], host.to_numpy(a), host.to_numpy(b.mT), half, host.to_numpy(out))
    return out


def contract(family: str, a: Tensor, b: Tensor, value: Tensor, adjoint: Tensor, half: bool, lengths: bool) -> Tensor:
    """Row by row, the gradient of sum(adjoint * value) by the log lengths, or else by `a`. Shaped like `a`."""
    if host.shares_memory(a):
        out = a.new_empty(a.shape)
        arrays = host.to_numpy(value), host.to_numpy(adjoint)
        loops.contract(
            FAMILIES[family], host.to_numpy(a), host.to_numpy(b.mT), half, *arrays, lengths, host.to_numpy(out)
        )
        return out
    weights = (value * adjoint).triu() if half else value * adjoint
    rows = torch.empty_like(a)
    for d in range(a.shape[-1]):
        gap = a[..., :, None, d] - b[..., None, :, d]
        r = gap.abs()
        if family == "squared_exponential":
            slope = 2 * gap
        else:
            slope = gap / (1 + r) if family == "matern32" else gap * (1 + r) / (3 + r * (3 + r))
        rows[..., d] = (weights * slope * (gap if lengths else -1.0)).sum(-1)
    return rows
