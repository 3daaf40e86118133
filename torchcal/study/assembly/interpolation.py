"""The runs' outputs at a position between their own, and how far off that may be.

Along a curve it is the cubic through the four nearest positions, and its error is taken as its distance from the
neighbouring quadratics and quartics, as in Neville's algorithm. On a field's grid it is the product of such
cubics. Among scattered positions it is a local cubic fitted by weighted least squares (Cleveland and Devlin 1988),
against the local quadratic.
"""

import itertools
import math

import numpy as np


def is_within(grid: np.ndarray, point: np.ndarray) -> bool:
    """Whether a point is in the `positions x coordinates` grid's box, and in a field among its positions too."""
    span = np.ptp(grid, axis=0)
    if ((point < grid.min(axis=0) - 1e-9 * span) | (point > grid.max(axis=0) + 1e-9 * span)).any():
        return False
    if grid.shape[1] == 1:
        return True
    offsets = (grid - point) / np.where(span > 0, span, 1)
    direction = offsets[np.argsort(np.abs(offsets).max(axis=1))[:12]].mean(axis=0)
    return bool((offsets @ direction).min() <= 1e-12)  # otherwise every position is on one side of it


def interpolate(grid: np.ndarray, values: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, float]:
    """Each run's value at the point, and the root mean square of their errors.

    Args:
        grid: `positions x coordinates`, sorted.
        values: `runs x positions`. A run that lacks a position nearby gets none.
    """
    near, rules = _on_grid(grid, point) or _around(grid, point)
    own = values[:, near]
    unknown = np.where(np.isnan(own) @ (rules.T != 0), np.nan, 0)
    estimates = [np.nan_to_num(own) @ rules.T + unknown]
    if not (own <= 0).any():  # a curve that grows or decays by ratios is straighter on the log scale
        estimates.append(np.exp(np.nan_to_num(np.log(own)) @ rules.T) + unknown)
    errors = [np.fmax.reduce(np.abs(each[:, 1:] - each[:, :1]), axis=1) for each in estimates]
    sizes = [_root_mean_square(error[~np.isnan(error)]) for error in errors]
    best = int(np.argmin(sizes))
    # The rivals have errors of their own, and the better of two scales flatters itself.
    return estimates[best][:, 0], 1.5 * sizes[best]


def _root_mean_square(errors: np.ndarray) -> float:
    largest = errors.max(initial=0)
    return float(largest * np.sqrt(np.mean((errors / largest) ** 2))) if largest else 0.0


def _along(grid: np.ndarray, point: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions that are used, and rows of weights for them: the rule, and then its rivals."""
    if len(grid) == 1:
        return np.arange(1), np.ones((1, 1))
    if len(grid) == 2:  # nothing shows the curvature, so allow a bend as large as the change
        u = (point - grid[0]) / (grid[1] - grid[0])
        return np.arange(2), np.array([[1 - u, u], [1 - u * u, u * u]])
    start = max(0, min(int(np.searchsorted(grid, point)) - 2, len(grid) - 4))
    near = np.arange(max(0, start - 1), min(start + 5, len(grid)))
    x = grid[near]
    cubic = np.flatnonzero((near >= start) & (near < start + 4))
    rivals = [own for own in (cubic[:-1], cubic[1:]) if x[own[0]] <= point <= x[own[-1]]]
    rivals += [np.append(cubic, extra) for extra in range(len(near)) if extra not in cubic]
    rules = np.zeros((1 + len(rivals), len(near)))
    for rule, own in zip(rules, [cubic, *rivals], strict=True):
        rule[own] = [np.prod((point - x[own[own != i]]) / (x[i] - x[own[own != i]])) for i in own]
    return near, rules


def _on_grid(grid: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """`_along` in every coordinate, of which a rival changes one. None unless the positions nearby form a grid."""
    lines = []
    for column, at in zip(grid.T, point, strict=True):
        used, rules = _along(values := np.unique(column), at)
        lines.append((values[used], rules))
    low, high = np.array([values[[0, -1]] for values, _ in lines]).T
    near = np.flatnonzero(((grid >= low) & (grid <= high)).all(axis=1))
    if len(near) != math.prod(len(values) for values, _ in lines):
        return None
    each = [rules[:, np.searchsorted(values, own)] for (values, rules), own in zip(lines, grid[near].T, strict=True)]
    main = np.array([rules[0] for rules in each])
    rivals = [rules[1:] * np.delete(main, i, axis=0).prod(axis=0) for i, rules in enumerate(each)]
    return near, np.vstack([main.prod(axis=0), *rivals])


def _around(grid: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # In steps of the grid, so that a coordinate with few values is not swamped by one with many.
    steps = np.array([np.ptp(column) / max(1, len(np.unique(column)) - 1) for column in grid.T])
    offsets = (grid - point)[:, steps > 0] / steps[steps > 0]
    k = offsets.shape[1]
    distances = np.linalg.norm(offsets, axis=1)
    order = np.argsort(distances, kind="stable")
    for degree in (3, 2, 1, 0):
        count = 2 * math.comb(k + degree, k) + 4
        near = order[:count]
        z = offsets[near] / distances[near].max()
        weights = (distances[near] / distances[near].max() + 1e-6) ** -1.5
        bases = [_terms(z, own) for own in (degree, max(degree - 1, 0))]
        if (degree < 3 or len(near) == count) and np.linalg.matrix_rank(bases[0]) == bases[0].shape[1]:
            break
    return near, np.array([np.linalg.pinv(basis * weights[:, None])[0] * weights for basis in bases])


def _terms(z: np.ndarray, degree: int) -> np.ndarray:
    """The monomials up to a degree, the constant first. A coordinate with few values has only the powers they show."""
    powers = itertools.product(*(range(min(degree + 1, max(2, len(np.unique(column))))) for column in z.T))
    return np.column_stack([(z**own).prod(axis=1) for own in powers if sum(own) <= degree])
