"""A cheap test of which series the runs can predict at all."""

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.gp import linalg

_MOST_RUNS = 400
_RIDGES = (1e-6, 1e-4, 1e-2, 1e-1, 1.0, 10.0)


def predictable(points: Tensor, series: Tensor) -> Tensor:
    """For each column of `runs x series`, the share of its variance that other runs predict, or 0 if that is chance.

    It is the best leave-one-out score of some kernel ridge regressions (Rifkin and Lippert 2007), all of which share
    their factorisations between the series.
    """
    rows = randomness.spread(len(points), min(len(points), _MOST_RUNS), points.device)
    points, series = points[rows], series[rows] - series[rows].mean(0)
    squares = (points.unsqueeze(1) - points).square()
    typical = squares.mean((0, 1)).clamp(min=1e-300)
    squares, best = squares / typical, torch.zeros_like(series[0])
    kernels = [(-rate * squares.mean(-1)).exp() for rate in (0.1, 0.5, 3.0)]
    kernels += [(-rate * squares).exp().mean(-1) for rate in (0.3, 4.0)]
    for kernel in kernels:
        values, vectors = torch.linalg.eigh(kernel + 10)
        for ridge in _RIDGES:
            inverse = (vectors / (values.clamp(min=0) + ridge)) @ vectors.T
            errors = inverse @ series / linalg.diagonal(inverse).unsqueeze(-1)
            best = torch.maximum(best, 1 - errors.square().sum(0) / series.square().sum(0).clamp(min=1e-300))
    return torch.where(best > min(0.5, max(0.1, 8 / len(points))), best, 0.0)
