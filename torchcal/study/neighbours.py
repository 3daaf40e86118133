"""Finding runs that share a point of the unit cube."""

import numpy as np

# Closer than this in every coordinate, no kernel with a usable length tells two points apart.
SAME_POINT = 1e-6


def first_identical(rows: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row with the same values. NaN equals NaN."""
    canonical = np.where(np.isnan(rows), np.inf, rows) + 0.0
    first: dict[bytes, int] = {}
    return np.array([first.setdefault(row.tobytes(), index) for index, row in enumerate(canonical)], dtype=np.int64)


def shared_points(points: np.ndarray) -> list[np.ndarray]:
    """The indices of each group of two or more points (`n x d`) that coincide, or nearly."""
    # Near points are near along any direction, so only neighbours in that order need comparing.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, size=(int(points.shape[1]),))
    heights = points @ direction
    order = np.argsort(heights, kind="stable")
    heights = heights[order]
    ordered = points[order]
    leader = np.arange(len(points))
    seeking = leader[1:].copy()
    offset = 1
    while len(seeking):
        seeking = seeking[seeking >= offset]
        seeking = seeking[heights[seeking] - heights[seeking - offset] <= SAME_POINT * direction.sum()]
        near = (np.abs(ordered[seeking] - ordered[seeking - offset]) <= SAME_POINT).all(axis=1)
        leader[seeking[near]] = seeking[near] - offset
        seeking = seeking[~near]
        offset = offset + 1
    while (leader != leader[leader]).any():
        leader = leader[leader]
    groups: dict[int, list[int]] = {}
    for index in np.flatnonzero(leader != np.arange(len(points))):
        groups.setdefault(leader[index], [order[leader[index]]]).append(order[index])
    return sorted((np.sort(group) for group in groups.values()), key=lambda group: group[0])
