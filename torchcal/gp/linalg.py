"""Exact float64 linear algebra. A failed factorisation gives NaN, since raising an error would wait for a GPU."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchcal import host

# Below this size, and on a GPU at any size, skipping a triangle's zeros saves less than the extra calls cost.
_PANEL = 96
# With this many panels, seven eighths of a triangle's zeros are already skipped.
_MOST_PANELS = 8
# Pivots are chosen in rounds of at most this many, from a shortlist whose covariance matrix stays in the cache.
_PIVOTS_A_ROUND = 64
_SHORTLIST = 256
# A point with less than this share of the largest variance left is taken as known: it would make the factor singular.
_SMALLEST_PIVOT = 1e-9


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, from the lower triangle alone. Its first entry is NaN where that failed."""
    factor, status = torch.linalg.cholesky_ex(matrix)
    if matrix.requires_grad:
        return torch.where((status == 0)[..., None, None], factor, torch.nan)
    factor[..., 0, 0].masked_fill_(status != 0, torch.nan)
    result: Tensor = factor
    return result


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """factor^-1 right, for a lower triangular `factor`."""
    result: Tensor = torch.linalg.solve_triangular(factor, right, upper=False)
    return result


def solve_upper(factor: Tensor, right: Tensor) -> Tensor:
    """factor^-T right, for a lower triangular `factor`."""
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
    """Write the inverse of [[A, 0], [C, B]], which is [[A^-1, 0], [-B^-1 C A^-1, B^-1]], into zeros."""
    size = factor.shape[-1]
    if size <= _PANEL:
        inverse.copy_(solve_lower(factor, identity(size, factor)))
        return
    top = slice(size // 2)
    bottom = slice(size // 2, None)
    _fill_inverse(factor[:, top, top], inverse[:, top, top])
    _fill_inverse(factor[:, bottom, bottom], inverse[:, bottom, bottom])
    corner = (inverse[:, top, top].mT @ factor[:, bottom, top].mT) @ inverse[:, bottom, bottom].mT
    inverse[:, bottom, top] = corner.neg_().mT


def _panels(triangle: Tensor, width: int) -> list[tuple[int, int]]:
    """The starts and stops of blocks of columns, each about `width` wide."""
    size = triangle.shape[-1]
    count = max(1, min(_MOST_PANELS, round(size / width))) if host.shares_memory(triangle) else 1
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
        return torch.cat([left[..., :stop] @ triangle[:, start:stop, :stop].mT for start, stop in panels], -1)
    return torch.cat([left[..., start:] @ triangle[:, start:, start:stop] for start, stop in panels], -1)


def solve_in_panels(columns: Callable[[int, int], Tensor], right: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Solve with a large covariance, of which only the factor's lower triangle is ever held.

    This is the left-looking block Cholesky factorisation (Golub and Van Loan, Matrix Computations, section 4.2).

    Args:
        columns: the matrix's columns from `start` to `stop`, in the rows from `start` down.
        right: `n x k` right-hand sides.

    Returns:
        The solution, and the factor's last diagonal block, which is `width` wide unless the matrix is smaller.
    """
    edges = [0, *reversed(range(len(right), 0, -width))]
    solved = right.clone()
    # Each panel of the factor: its start, its stop, its diagonal block and the rows below that.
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
    for start, stop, block, below in reversed(panels):
        solved[start:stop] = solve_upper(block, solved[start:stop] - below.T @ solved[stop:])
    return solved, corner


def gaussian(
    covariance: Tensor, residual: Tensor, trend: Tensor | None, gradient: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A normal log density, up to a constant, with flat priors on the coefficients of `trend` integrated out.

    This is equation 2 under the flat means of section 2: Rasmussen and Williams (2006), equation 2.45. With K the
    covariance, H the trend and r the residual, it is -(log|K| + log|H^T K^-1 H| + r^T P r) / 2, where
    P = K^-1 - K^-1 H (H^T K^-1 H)^-1 H^T K^-1.

    Args:
        covariance: `... x n x n`.
        residual: `... x n`.
        trend: `... x n x p`, or None for a known mean.

    Returns:
        The log density and, if `gradient`, its gradients by the mean and by the covariance. Otherwise those two
        are placeholders.
    """
    factor = cholesky(covariance)
    right = residual.unsqueeze(-1)
    if trend is not None:
        right = torch.cat([right, trend.expand(*right.shape[:-1], -1)], -1)
    white = solve_lower(factor, right)
    log_density = -diagonal(factor).log().sum(-1)
    white_residual = white[..., :1]
    basis = white[..., 1:]
    if trend is not None:
        basis, log_volume = orthonormal(basis)
        white_residual = white_residual - basis @ (basis.mT @ white_residual)
        log_density = log_density - log_volume
    log_density = log_density - 0.5 * white_residual.square().sum((-2, -1))
    if not gradient:
        return log_density, residual, covariance
    inverse = solve_lower(factor, identity(factor.shape[-1], factor))
    weights = inverse.mT @ torch.cat([white_residual, basis], -1)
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
        variances, importance: the n prior variances, and the n weights.

    Returns:
        The indices of the points, in the order chosen. They are fewer than `count` if the matrix has a lower rank.
    """
    remaining = variances.clone()
    rows = variances.new_empty(count, len(variances))  # of the transposed factor, one for each pivot
    floor = _SMALLEST_PIVOT * variances.max()
    chosen: list[Tensor] = []
    while len(chosen) < count:
        # Pivot one at a time within a shortlist, then bring all n points up to date in one product.
        done = len(chosen)
        scores = torch.where(remaining > floor, importance * remaining, 0.0)
        shortlist = scores.topk(min(_SHORTLIST, len(variances))).indices
        block = column(shortlist)
        known = rows[:done, shortlist].T
        conditional = block[:, shortlist] - known @ known.T
        picks = _greedy_pivots(conditional, importance[shortlist], min(_PIVOTS_A_ROUND, count - done), floor)
        if not picks:
            break
        index = torch.stack(picks)
        block = block[index].addmm_(known[index], rows[:done], alpha=-1)
        new_rows = solve_lower(cholesky(block[:, shortlist[index]]), block)
        rows[done : done + len(picks)] = new_rows
        remaining -= new_rows.square().sum(0)
        chosen += shortlist[index].unbind()
    return torch.stack(chosen)


def _greedy_pivots(covariance: Tensor, importance: Tensor, count: int, floor: Tensor) -> list[Tensor]:
    """Up to `count` pivots whose variances are above `floor`. `covariance` is conditioned on each in place."""
    picks = []
    for _ in range(count):
        variances = diagonal(covariance)
        best = torch.where(variances > floor, importance * variances, 0.0).argmax()
        if covariance[best, best] <= floor:
            break
        picks.append(best)
        covariance -= torch.outer(covariance[best], covariance[best] / covariance[best, best])
    return picks
