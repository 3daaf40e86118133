"""Telling what was chosen from what was computed: a design is spread evenly, and an output follows from it."""

import math

import numpy as np

from torchcal.study.screening.trend import as_ranks, predict

_SURE = 4.5  # in sds of a normal, so that a thousand unrelated columns pass with a chance of 99.7%


def unevenness(values: np.ndarray) -> float:
    """Kolmogorov's statistic against an even spread, of the values or their logarithms. Above 1.6 is uneven."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= math.sqrt(len(values)) + 1 and counts.min() >= counts.max() / 2:
        return 0.0
    even = (np.cumsum(counts) - counts / 2) / len(values)
    scales = [distinct, *([np.log(distinct)] if distinct[0] > 0 else [])]
    return min(float(np.abs((own - own[0]) / np.ptp(own) - even).max()) for own in scales) * math.sqrt(len(distinct))


def explained(values: np.ndarray, others: list[np.ndarray]) -> float:
    """The share of the ranks' variance that the other columns explain, or 0 if chance could account for it."""
    step = -(-len(values) // 2000)
    y = as_ranks(values[::step])
    n = len(values[::step])
    if not others or not y.var() or n < 6:
        return 0.0
    x = np.column_stack([as_ranks(own[::step]) - 0.5 for own in others])
    best = 0.0
    for terms in (x, np.hstack([x, x**2]), *([x[:, [j]] for j in range(x.shape[1])] if x.shape[1] > n / 4 else [])):
        basis = np.column_stack([np.ones(n), terms])
        if (spare := n - basis.shape[1]) < 3:
            continue
        left = max(float((y - basis @ np.linalg.lstsq(basis, y)[0]).var() / y.var()), 1e-12)
        if _normal_score((1 - left) / left * spare / terms.shape[1], terms.shape[1], spare) > _SURE:
            best = max(best, 1 - left * (n - 1) / spare)
    if best < 0.9 and x.shape[1] <= 6 and n >= 15 and len(np.unique(values)) > 0.9 * len(values):
        curved = 1 - predict(x, y, x[:1]).error ** 2 / y.var()
        best = max(best, curved) if curved > 0.7 else best
    return float(best)


def _normal_score(f: float, terms: int, spare: int) -> float:
    """An F statistic as a normal deviate, by Wilson and Hilferty's cube root of its chi-square equivalent."""
    chi_square = (spare + terms / 2 - 1) * math.log1p(max(f, 0) * terms / spare)
    return float(((chi_square / terms) ** (1 / 3) - 1 + 2 / (9 * terms)) / math.sqrt(2 / (9 * terms)))
