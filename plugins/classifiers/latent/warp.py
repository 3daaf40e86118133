"""A monotone warp of each coordinate, which lets a stationary GP follow failures that set in sharply near one end.

It is input warping (Snoek et al. 2014) with one number a coordinate: (exp(w u) - 1) / (exp(w) - 1) keeps the ends of
the unit interval, and stretches the upper one if w is positive. A Laplace prior leaves most coordinates as they are.
"""

import torch
from torch import Tensor

from torchcal.plugin import ProductCorrelation

from .model import LatentModel

PRIOR_SCALE = 2.0
SMALLEST = 0.5  # a weaker warp is dropped
_ROUNDING = 0.2  # of the prior's peak


def warped(points: Tensor, rates: Tensor | None) -> Tensor:
    """Beyond the unit interval, the warp goes on as a straight line."""
    if rates is None:
        return points
    safe, inside = torch.where(rates.abs() < 1e-6, 1e-6, rates), points.clamp(0, 1)
    rise = (safe * inside).expm1()
    return (rise + safe * (rise + 1) * (points - inside)) / safe.expm1()


def warp_gradient(
    model: LatentModel, points: Tensor, rates: Tensor, values: Tensor, correlation: Tensor, adjoint: Tensor
) -> Tensor:
    """The log posterior's gradient by `rates`. The correlation and the covariance's adjoint are lower triangles."""
    assert isinstance(model.correlation, ProductCorrelation)
    units = model.correlation.rates(values[:, 2:])
    scaled, weights = warped(points, rates) * units, (correlation * adjoint).tril_(-1)
    weights = weights + weights.mT
    by_points = model.correlation.kernel.contract(scaled, scaled, weights, torch.ones_like(weights), False, False)
    slopes = (warped(points, rates + 1e-3) - warped(points, rates - 1e-3)) / 2e-3
    by_rates = 2 * values[0, 1] ** 2 * (by_points * units * slopes).sum((0, 1))
    return by_rates - rates * (rates.square() + _ROUNDING**2).rsqrt() / PRIOR_SCALE
