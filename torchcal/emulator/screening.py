"""A cheap test of which series the runs can predict at all, made before any emulator is fitted."""

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.gp import linalg

_MOST_RUNS = 400  # each kernel's eigendecomposition is cubic in them
# A coarse grid of models, from smooth to rough and from interpolation to heavy smoothing. The rates multiply squared
# distances, which are scaled to a mean of one.
_ISOTROPIC_RATES = (0.1, 0.5, 3.0)
_ADDITIVE_RATES = (0.3, 4.0)
_RIDGES = (1e-6, 1e-4, 1e-2, 1e-1, 1.0, 10.0)
_CONSTANT_VARIANCE = 10  # added to each kernel, so that the regression has an almost free intercept


def predictable_share(points: Tensor, series: Tensor) -> Tensor:
    """For each column of `runs x series`, the share of its variance that other runs predict, or 0 if that is chance.

    It is the best leave-one-out R² of some kernel ridge regressions. With G = (K + ridge I)^-1, the left-out errors
    are (G y)_i / G_ii (Rifkin and Lippert 2007), so all the series and ridges share one eigendecomposition of each K.
    """
    rows = randomness.spread(len(points), min(len(points), _MOST_RUNS), points.device)
    points = points[rows]
    centred = series[rows] - series[rows].mean(0)
    total = centred.square().sum(0).clamp(min=1e-300)

    squares = (points.unsqueeze(1) - points).square()  # `runs x runs x coordinates`
    squares = squares / squares.mean((0, 1)).clamp(min=1e-300)
    kernels = [(-rate * squares.mean(-1)).exp() for rate in _ISOTROPIC_RATES]
    kernels += [(-rate * squares).exp().mean(-1) for rate in _ADDITIVE_RATES]

    best = torch.zeros_like(centred[0])
    for kernel in kernels:
        eigenvalues, eigenvectors = torch.linalg.eigh(kernel + _CONSTANT_VARIANCE)
        for ridge in _RIDGES:
            inverse = (eigenvectors / (eigenvalues.clamp(min=0) + ridge)) @ eigenvectors.T
            errors = inverse @ centred / linalg.diagonal(inverse).unsqueeze(-1)
            best = torch.maximum(best, 1 - errors.square().sum(0) / total)

    # The best of many regressions explains some of pure noise, and more of it with fewer runs.
    by_chance = min(0.5, max(0.1, 8 / len(points)))
    return torch.where(best > by_chance, best, 0.0)
