"""A monotone warp of each coordinate, which lets a stationary GP follow failures that set in sharply near one end.

It is input warping (Snoek et al. 2014) with one number a coordinate: (exp(w u) - 1) / (exp(w) - 1) keeps the ends of
the unit interval, and stretches the upper one if w is positive. A Laplace prior leaves most coordinates as they are.
"""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchcal.plugin import ProductCorrelation

from .model import LatentModel

PRIOR_SCALE = 2.0  # a rate of 2 stretches one end e^2, or about 7, times as much as the other
SMALLEST = 0.5  # a weaker warp moves no point by more than 0.07, and is dropped
_ROUNDING = 0.2  # the prior's |w| is taken as sqrt(w^2 + this^2), so that it has a gradient at zero
_DIFFERENCE = 1e-3  # the step of the central differences by the rates


def warped(points: Tensor, rates: Tensor | None) -> Tensor:
    """`... x coordinates` points, warped at these rates w. Beyond the unit interval, the warp is a straight line."""
    if rates is None:
        return points
    safe = torch.where(rates.abs() < 1e-6, 1e-6, rates)  # the formula is 0 / 0 at w = 0
    inside = points.clamp(0, 1)
    rise = (safe * inside).expm1()
    return (rise + safe * (rise + 1) * (points - inside)) / safe.expm1()


class WarpedKernel(Kernel):
    """base_kernel(warped(x1), warped(x2)), with the warp's rates held fixed."""

    def __init__(self, base_kernel: Kernel, rates: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("rates", rates.clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return self.base_kernel.forward(warped(x1, self.rates), warped(x2, self.rates), diag=diag, **params)


def warp_gradient(
    model: LatentModel, points: Tensor, rates: Tensor, values: Tensor, correlation: Tensor, adjoint: Tensor
) -> Tensor:
    """The log posterior's gradient by `rates`, for one row of `values`.

    Args:
        correlation: the lower triangle of the warped points' correlation.
        adjoint: the lower triangle of the log likelihood's gradient by their covariance.
    """
    assert isinstance(model.correlation, ProductCorrelation)
    units = model.correlation.rates(values[:, 2:])
    scaled = warped(points, rates) * units
    weights = (correlation * adjoint).tril_(-1)
    weights = weights + weights.mT
    by_points = model.correlation.kernel.contract(scaled, scaled, weights, torch.ones_like(weights), False, False)
    slopes = (warped(points, rates + _DIFFERENCE) - warped(points, rates - _DIFFERENCE)) / (2 * _DIFFERENCE)
    by_rates = 2 * values[0, 1] ** 2 * (by_points * units * slopes).sum((0, 1))
    return by_rates - rates * (rates.square() + _ROUNDING**2).rsqrt() / PRIOR_SCALE
