"""Exact float64 linear algebra that never waits for the host. A failed factorisation shows as NaN."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchcal import host

_PANEL = 96  # below this size, and on a GPU at any size, skipping a triangle's zeros saves less than the calls cost


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, from the lower triangle alone. Its first entry is NaN where the factorisation failed."""
    factor, status = torch.linalg.cholesky_ex(matrix)
    if matrix.requires_grad:
        return torch.where((status == 0)[..., None, None], factor, torch.nan)
    factor[..., 0, 0].masked_fill_(status != 0, torch.nan)
    result: Tensor = factor
    return result


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """factor^-1 right."""
    result: Tensor = torch.linalg.solve_triangular(factor, right, upper=False)
    return result


def solve_upper(factor: Tensor, right: Tensor) -> Tensor:
    """factor^-T right."""
    result: Tensor = torch.linalg.solve_triangular(factor.mT, right, upper=True)
    return result


def identity(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """A writable view of each matrix's diagonal."""
    return matrix.diagonal(0, -2, -1)


def symmetric(lower: Tensor) -> Tensor:
    """The whole matrix, from a lower triangle with zeros above it."""
    return lower + lower.tril(-1).mT


def invert_lower(factor: Tensor) -> Tensor:
    """The inverse of `batch x n x n` lower triangles, column-major, in about a third of a full solve's work.

    This is block inversion, applied recursively (Du Croz and Higham 1992).
    """
    size = factor.shape[-1]
    if size <= _PANEL or not host.shares_memory(factor):
        return solve_lower(factor, identity(size, factor))
    inverse = factor.new_zeros(factor.shape).mT
    _fill_inverse(factor, inverse)
    return inverse


def _fill_inverse(factor: Tensor, inverse: Tensor) -> None:
    size = factor.shape[-1]
    if size <= _PANEL:
        inverse.copy_(solve_lower(factor, identity(size, factor)))
        return
    top, bottom = slice(size // 2), slice(size // 2, None)
    _fill_inverse(factor[:, top, top], inverse[:, top, top])
    _fill_inverse(factor[:, bottom, bottom], inverse[:, bottom, bottom])
    corner = (inverse[:, top, top].mT @ factor[:, bottom, top].mT) @ inverse[:, bottom, bottom].mT
    inverse[:, bottom, top] = corner.neg_().mT


def _panels(triangle: Tensor, width: int) -> list[tuple[int, int]]:
    size = triangle.shape[-1]
    count = max(1, min(8, round(size / width))) if host.shares_memory(triangle) else 1
    return [(size * i // count, size * (i + 1) // count) for i in range(count)]


def lower_product(triangle: Tensor, right: Tensor) -> Tensor:
    """triangle^T right for a lower `triangle`, column-major. Only the result's lower triangle is meaningful."""
    out = right.new_zeros(right.shape)
    for start, stop in _panels(right, _PANEL):
        out[:, :stop, start:stop] = right[:, start:, :stop].mT @ triangle[:, start:, start:stop]
    return out.mT


def times_lower(left: Tensor, triangle: Tensor, transposed: bool) -> Tensor:
    """left @ triangle, or left @ triangle^T, skipping most of the zeros of a lower `triangle`."""
    panels = _panels(triangle, 2 * _PANEL)
    if len(panels) == 1:
        return left @ (triangle.mT if transposed else triangle)
    if transposed:
        return torch.cat([left[..., :b] @ triangle[:, a:b, :b].mT for a, b in panels], -1)
    return torch.cat([left[..., a:] @ triangle[:, a:, a:b] for a, b in panels], -1)


def solve_in_panels(columns: Callable[[int, int], Tensor], right: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Solve with a large covariance, of which only the factor's lower triangle is ever held.

    This is the left-looking block Cholesky factorisation (Golub and Van Loan, Matrix Computations, section 4.2).

    Args:
        columns: the matrix's columns from `start` to `stop`, in the rows from `start` down.

    Returns:
        The solution, and the factor's last diagonal block, which is `width` wide unless the matrix is smaller.
    """
    edges = [0, *reversed(range(len(right), 0, -width))]
    solved = right.clone()
    panels: list[tuple[int, int, Tensor, Tensor]] = []
    for start, stop in itertools.pairwise(edges):
        panel = columns(start, stop)
        for _, end, _, earlier in panels:
            panel.addmm_(earlier[start - end :], earlier[start - end : stop - end].T, alpha=-1)
        corner = cholesky(panel[: stop - start])
        below = solve_lower(corner, panel[stop - start :].T).T
        solved[start:stop] = solve_lower(corner, solved[start:stop])
        solved[stop:] -= below @ solved[start:stop]
        panels.append((start, stop, corner, below))
    for start, stop, own, below in reversed(panels):
        solved[start:stop] = solve_upper(own, solved[start:stop] - below.T @ solved[stop:])
    return solved, corner


def gaussian(
    covariance: Tensor, residual: Tensor, trend: Tensor | None, gradient: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A normal log density, up to a constant, with flat priors on the coefficients of `trend` integrated out.

    This is equation 2 under the flat means of section 2: Rasmussen and Williams (2006), equation 2.45.

    Args:
        covariance: `... x n x n`.
        residual: `... x n`.
        trend: `... x n x p`, or None for a known mean.

    Returns:
        The log density and, if `gradient`, its gradients by the mean and by the covariance.
    """
    factor = cholesky(covariance)
    right = residual.unsqueeze(-1)
    if trend is not None:
        right = torch.cat([right, trend.expand(*right.shape[:-1], -1)], -1)
    white = solve_lower(factor, right)
    log_density = -diagonal(factor).log().sum(-1)
    left, basis = white[..., :1], white[..., 1:]
    if trend is not None:
        basis, log_volume = orthonormal(basis)
        left = left - basis @ (basis.mT @ left)
        log_density = log_density - log_volume
    log_density = log_density - 0.5 * left.square().sum((-2, -1))
    if not gradient:
        return log_density, residual, covariance
    inverse = solve_lower(factor, identity(factor.shape[-1], factor))
    weights = inverse.mT @ torch.cat([left, basis], -1)
    return log_density, weights[..., 0], 0.5 * (weights @ weights.mT - inverse.mT @ inverse)


def orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the columns' span, and the log of the volume that they enclose."""
    if columns.shape[-1] == 1:
        norm = columns.square().sum(-2, keepdim=True).sqrt()
        return columns / norm, norm[..., 0, 0].log()
    factor = cholesky(columns.mT @ columns)
    return solve_lower(factor, columns.mT).mT, diagonal(factor).log().sum(-1)


def select_pivots(column: Callable[[Tensor], Tensor], variances: Tensor, importance: Tensor, count: int) -> Tensor:
    """Choose up to `count` points, each where importance times the variance left by the others is largest.

    This is the pivoted Cholesky factorisation (Harbrecht, Peters and Schneider 2012), with weighted pivots.

    Args:
        column: the covariances of all n points with some of them, `chosen x n`, given their indices.
        variances: the n prior variances.
    """
    remaining, rows = variances.clone(), variances.new_empty(count, len(variances))
    chosen: list[Tensor] = []
    floor = 1e-9 * variances.max()
    while len(chosen) < count:
        # Pivot one at a time within a shortlist, then bring all n points up to date in one product.
        done = len(chosen)
        short = (importance * remaining * (remaining > floor)).topk(min(256, len(variances))).indices
        block, known = column(short), rows[:done, short].T
        local, picks = block[:, short] - known @ known.T, []
        for _ in range(min(64, count - done)):
            best = (importance[short] * diagonal(local) * (diagonal(local) > floor)).argmax()
            if local[best, best] <= floor:
                break
            picks.append(best)
            local -= torch.outer(local[best], local[best] / local[best, best])
        if not picks:
            break
        index = torch.stack(picks)
        block = block[index].addmm_(known[index], rows[:done], alpha=-1)
        new = solve_lower(cholesky(block[:, short[index]]), block)
        rows[done : done + len(picks)] = new
        remaining -= new.square().sum(0)
        chosen += short[index].unbind()
    return torch.stack(chosen)
