"""Product correlations and their gradients, each in one pass over the pairs of points.

With r = |a_d - b_d| in each coordinate d, the correlation of two points is the product over d of

    squared_exponential   exp(-r^2)
    matern32              (1 + r) exp(-r)
    matern52              (1 + r + r^2 / 3) exp(-r)

These are the kernels of section 2 and equation 5, for *scaled* points: `a` and `b` have already been multiplied by
`RATE[family] / length`. On the CPU the work is done by the compiled `loops`, and elsewhere by tensor operations.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcal import host
from torchcal.gp import loops

FAMILIES = {"squared_exponential": loops.SQUARED_EXPONENTIAL, "matern32": loops.MATERN32, "matern52": loops.MATERN52}
RATE = {"squared_exponential": 1.0, "matern32": math.sqrt(6), "matern52": math.sqrt(10)}
"""The scaled distance between two points that are one correlation length apart."""

# The tensor operations hold this many differences at a time: 128 MB in float64, and a few temporaries of that size.
_MOST_DIFFERENCES = 2**24


def load_loops() -> None:
    """Compile the CPU's loops, or read them from the disk, ahead of their first use."""
    one = torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")
    value = correlate("matern32", one, one)
    contract("matern32", one, one, value, one, half=False, lengths=False)


def correlate(family: str, a: Tensor, b: Tensor, half: bool = False) -> Tensor:
    """The `batch x n x m` correlations of scaled points. Autograd does not see this: use `FusedCorrelation`.

    Args:
        a, b: `batch x n x coordinates` and `batch x m x coordinates`.
        half: for a square matrix, compute only the upper triangle, and put zeros below it.
    """
    if not host.shares_memory(a):
        full = correlate_tensors(family, a, b)
        return full.triu() if half else full
    out = a.new_empty(a.shape[0], a.shape[1], b.shape[1])
    loops.correlate(FAMILIES[family], host.to_numpy(a), host.to_numpy(b.mT), half, host.to_numpy(out))
    return out


def contract(family: str, a: Tensor, b: Tensor, value: Tensor, adjoint: Tensor, half: bool, lengths: bool) -> Tensor:
    """The vector-Jacobian product of `correlate`: the gradient of sum(adjoint * value), shaped like `a`.

    Args:
        value, adjoint: `batch x n x m`, the result of `correlate` and a gradient by it.
        half: sum over the upper triangle alone.
        lengths: if true, entry (i, d) is row i's share of the gradient by the log of coordinate d's length.
            Otherwise it is the gradient by `a[i, d]`, with `b` held fixed.
    """
    if not host.shares_memory(a):
        return _contract_tensors(family, a, b, value, adjoint, half, lengths)
    out = a.new_empty(a.shape)
    loops.contract(
        FAMILIES[family],
        host.to_numpy(a),
        host.to_numpy(b.mT),
        half,
        host.to_numpy(value),
        host.to_numpy(adjoint),
        lengths,
        host.to_numpy(out),
    )
    return out


class FusedCorrelation(torch.autograd.Function):
    """`correlate` for autograd: `FusedCorrelation.apply(family, a, b)` can be differentiated by `a` and by `b`.

    It keeps only the points and the result, where plain autograd would keep `coordinates x n x m` differences.
    """

    @staticmethod
    def forward(ctx: Any, family: str, a: Tensor, b: Tensor) -> Tensor:
        value = correlate(family, a, b)
        ctx.family = family
        ctx.save_for_backward(a, b, value)
        return value

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        a, b, value = ctx.saved_tensors
        (adjoint,) = adjoints
        # Autograd is on in a backward pass only if a higher derivative is wanted, which the loops cannot record.
        gradient = _contract_tensors if torch.is_grad_enabled() else contract
        by_a = by_b = None
        if ctx.needs_input_grad[1]:
            by_a = gradient(ctx.family, a, b, value, adjoint, half=False, lengths=False)
        if ctx.needs_input_grad[2]:
            by_b = gradient(ctx.family, b, a, value.mT, adjoint.mT, half=False, lengths=False)
        return None, by_a, by_b


def correlate_tensors(family: str, a: Tensor, b: Tensor) -> Tensor:
    """The `... x n x m` correlations of scaled points by tensor operations, on any device and open to autograd."""
    log_correlation = a.new_zeros(())
    for difference in _differences(a, b):
        r = difference.abs()
        if family == "squared_exponential":
            log_factors = -r.square()
        elif family == "matern32":
            log_factors = torch.log1p(r) - r
        else:
            log_factors = torch.log1p(torch.addcmul(r, r, r, value=1 / 3)) - r
        log_correlation = log_correlation + log_factors.sum(-3)
    return log_correlation.exp()


def _contract_tensors(
    family: str, a: Tensor, b: Tensor, value: Tensor, adjoint: Tensor, half: bool, lengths: bool
) -> Tensor:
    """`contract` by tensor operations, on any device and open to autograd."""
    weights = value * adjoint
    if half:
        weights = weights.triu()
    rows = []
    for difference in _differences(a, b):
        # Minus the derivative of a coordinate's log factor by its difference.
        if family == "squared_exponential":
            slope = 2 * difference
        elif family == "matern32":
            slope = difference / (1 + difference.abs())
        else:
            r = difference.abs()
            slope = difference * (1 + r) / (3 + r * (3 + r))
        slope.mul_(weights.unsqueeze(-3))
        slope.mul_(difference if lengths else -1.0)
        rows.append(slope.sum(-1))
    return torch.cat(rows, -2).mT


def _differences(a: Tensor, b: Tensor) -> Iterator[Tensor]:
    """The `... x coordinates x n x m` differences a - b, a few coordinates at a time."""
    pairs = math.prod(torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])) * a.shape[-2] * b.shape[-2]
    width = max(1, _MOST_DIFFERENCES // max(1, pairs))
    for left, right in zip(a.mT.split(width, -2), b.mT.split(width, -2), strict=True):
        yield left.unsqueeze(-1) - right.unsqueeze(-2)


def cosine(angles: Tensor, lag: float = 0.0) -> Tensor:
    """cos(angles - lag), for random Fourier features. On a CPU the compiled loop is quicker than torch's own."""
    if not host.shares_memory(angles) or angles.requires_grad:
        return (angles - lag).cos_() if lag else angles.cos()
    out = angles.new_empty(angles.shape)
    loops.cosines(host.to_numpy(angles).ravel(), lag, host.to_numpy(out).ravel())
    return out
