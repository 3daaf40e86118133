"""Product correlations and their gradients in one pass: compiled loops on the CPU, tensor operations elsewhere.

They are the kernels of section 2 and equation 5.
`a` and `b` are `batch x points x coordinates`, already multiplied by `RATE[family] / length`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchcal import host
from torchcal.gp import loops

FAMILIES = {"squared_exponential": loops.SQUARED_EXPONENTIAL, "matern32": loops.MATERN32, "matern52": loops.MATERN52}
RATE = {"squared_exponential": 1.0, "matern32": math.sqrt(6), "matern52": math.sqrt(10)}
_MOST_GAPS = 2**24


def load_loops() -> None:
    """Compile the CPU's loops, or read them from the disk, ahead of their first use."""
    one = torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")
    contract("matern32", one, one, correlate("matern32", one, one), one, False, False)


def _gaps(a: Tensor, b: Tensor) -> Iterator[Tensor]:
    """`... x coordinates x n x m` differences, for as many coordinates at a time as fit in a few hundred MB."""
    pairs = math.prod(torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])) * a.shape[-2] * b.shape[-2]
    width = max(1, _MOST_GAPS // max(1, pairs))
    for left, right in zip(a.mT.split(width, -2), b.mT.split(width, -2), strict=True):
        yield left.unsqueeze(-1) - right.unsqueeze(-2)


def correlate_tensors(family: str, a: Tensor, b: Tensor) -> Tensor:
    """The `... x n x m` correlations, on any device and open to autograd."""
    total: Tensor | float = 0.0
    for gap in _gaps(a, b):
        r = gap.abs()
        if family == "squared_exponential":
            total = total - r.square().sum(-3)
        else:
            total = total + (torch.log1p(r if family == "matern32" else torch.addcmul(r, r, r, value=1 / 3)) - r).sum(
                -3
            )
    return torch.exp(total)  # type: ignore[arg-type]


def correlate(family: str, a: Tensor, b: Tensor, half: bool = False) -> Tensor:
    """The `batch x n x m` correlations; with `half`, only the upper triangle of a square."""
    if not host.shares_memory(a):
        full = correlate_tensors(family, a, b)
        return full.triu() if half else full
    out = a.new_empty(a.shape[0], a.shape[1], b.shape[1])
    loops.correlate(FAMILIES[family], host.to_numpy(a), host.to_numpy(b.mT), half, host.to_numpy(out))
    return out


def cosine(angles: Tensor, lag: float = 0.0) -> Tensor:
    """cos(angles - lag). On a CPU the loop is quicker than torch's own."""
    if not host.shares_memory(angles) or angles.requires_grad:
        return (angles - lag).cos_() if lag else angles.cos()
    out = angles.new_empty(angles.shape)
    loops.cosines(host.to_numpy(angles).ravel(), lag, host.to_numpy(out).ravel())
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
    rows = []
    for gap in _gaps(a, b):
        if family == "squared_exponential":
            slope = 2 * gap
        else:
            r = gap.abs()
            slope = gap / (1 + r) if family == "matern32" else gap * (1 + r) / (3 + r * (3 + r))
        rows.append((slope.mul_(weights.unsqueeze(-3)).mul_(gap if lengths else -1.0)).sum(-1))
    return torch.cat(rows, -2).mT
