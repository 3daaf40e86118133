"""A linear mean, as a part of the covariance."""

from collections.abc import Callable

import gpytorch
import torch
from torch import Tensor

from torchcal.gp import linalg
from torchcal.gp.correlation import Correlation, Expansion, Pullback, Section
from torchcal.gp.kernels import CENTRE, LinearTrendKernel, evaluate

SLOPE = "slope"


class WithTrend(Correlation):
    """base(a, b) + slope^2 (a - 1/2) . (b - 1/2), with the slope as its last hyperparameter.

    That is a linear mean whose coefficients are independent normals, with an sd of `slope` times the process's, and are
    integrated out (Rasmussen and Williams 2006, section 2.7). The second term is a `LinearTrendKernel`.
    """

    def __init__(self, base: Correlation) -> None:
        self.base = base
        self.names = [*base.names, SLOPE]
        self.priors = base.priors
        self.notes = base.notes
        with torch.device("cpu"):  # each call brings its variance, so the kernel's own is never read
            self.trend = LinearTrendKernel()

    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        trend = evaluate(self.trend, a, b, variance=_variance(parameters))
        left = trend.left_linear_op.to_dense()
        right = trend.right_linear_op.to_dense()
        return _add_product(self.base(a, b, parameters[:, :-1]), left, right)

    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        # Given points with no batch dimension, GPyTorch would take a square `batch x n` result for a full matrix.
        batched = points.unsqueeze(0) if points.dim() == 2 else points
        trend: Tensor = self.trend(batched, diag=True, variance=_variance(parameters))
        return self.base.diagonal(points, parameters[:, :-1]) + trend

    def as_kernel(self, parameters: Tensor) -> gpytorch.kernels.AdditiveKernel:
        with torch.device(parameters.device):
            trend = LinearTrendKernel(batch_shape=parameters.shape[:-1]).double()
            trend.variance = _variance(parameters.detach().double())
            return gpytorch.kernels.AdditiveKernel(self.base.as_kernel(parameters[..., :-1]), trend)

    def matrix(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        base = self.base.matrix(a, b, parameters[:, :-1])
        return _add_product(base, _variance(parameters) * (a - CENTRE), (b - CENTRE).mT)

    def lower(self, points: Tensor, parameters: Tensor) -> Tensor:
        base = self.base.lower(points, parameters[:, :-1])
        return base.addcmul_(_variance(parameters), _lower_products(points))

    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        products = _products(a, b)
        base_value = value - _variance(parameters) * products
        by_base = self.base.pull(a, b, parameters[:, :-1], base_value, adjoint)
        by_variance = (adjoint * products).sum((1, 2))
        return torch.cat([by_base, 2 * parameters[:, -1:] * by_variance.unsqueeze(-1)], 1)

    def pull_lower(self, points: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        products = _lower_products(points)
        base_value = torch.addcmul(value, _variance(parameters), products, value=-1)
        by_base = self.base.pull_lower(points, parameters[:, :-1], base_value, adjoint)
        weighted = adjoint * products
        by_variance = 2 * weighted.sum((1, 2)) - linalg.diagonal(weighted).sum(-1)
        return torch.cat([by_base, 2 * parameters[:, -1:] * by_variance.unsqueeze(-1)], 1)

    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        base = self.base.section(x, anchors, parameters[:, :-1], variance)
        inputs = x.shape[-1]
        # The trend's covariance is a sum of a term in x, computed here, and a term in theta.
        trend_variance = _variance(parameters) * variance.view(-1, 1, 1)
        cross_x = (trend_variance * _products(x, anchors[:, :inputs])).unsqueeze(1)
        within_x = (trend_variance * _products(x, x)).unsqueeze(1)
        anchors_t = trend_variance * (anchors[:, inputs:] - CENTRE)

        def at(theta: Tensor) -> tuple[Tensor, Tensor, Pullback]:
            cross, within, base_vjp = base(theta)
            centred = theta - CENTRE
            cross_t = (centred @ anchors_t.mT).unsqueeze(2)
            within_t = (trend_variance * centred.square().sum(-1, keepdim=True)).unsqueeze(-1)

            def vjp(by_cross: Tensor, by_within: Tensor) -> Tensor:
                from_within = 2 * trend_variance * centred * by_within.sum((2, 3)).unsqueeze(-1)
                return base_vjp(by_cross, by_within) + by_cross.sum(2) @ anchors_t + from_within

            return (cross + cross_t).add_(cross_x), within + within_x + within_t, vjp

        return at

    def expansion(self, x: Tensor, points: Tensor, parameters: Tensor, weights: Tensor) -> Expansion:
        base = self.base.expansion(x, points, parameters[:, :-1], weights)
        inputs = x.shape[-1]
        # The trend's part of the sum is a linear function, with these `batch x 1 x coordinates` coefficients.
        coefficients = _variance(parameters) * (weights @ (points - CENTRE)).unsqueeze(1)
        term_x = coefficients[..., :inputs] @ (x - CENTRE).T
        coefficients_t = coefficients[..., inputs:]

        def at(theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            sums, base_vjp = base(theta)

            def vjp(adjoint: Tensor) -> Tensor:
                return base_vjp(adjoint) + adjoint.sum(-1, keepdim=True) * coefficients_t

            return sums + term_x + (theta - CENTRE) @ coefficients_t.mT, vjp

        return at


def _variance(parameters: Tensor) -> Tensor:
    """slope^2, as `... x 1 x 1`."""
    return parameters[..., -1:, None].square()


def _add_product(base: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """base + left @ right, in the memory of `base` unless autograd needs that."""
    left = left.expand(len(base), -1, -1)
    right = right.expand(len(base), -1, -1)
    if base.requires_grad or left.requires_grad or right.requires_grad:
        return torch.baddbmm(base, left, right)
    return base.baddbmm_(left, right)


def _products(a: Tensor, b: Tensor) -> Tensor:
    """(a - 1/2) . (b - 1/2) for every pair of points."""
    return (a - CENTRE) @ (b - CENTRE).mT


def _lower_products(points: Tensor) -> Tensor:
    """The lower triangle of the points' `_products`, column-major as `Correlation.lower` is."""
    return _products(points, points).triu_().mT
