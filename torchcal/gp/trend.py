"""A linear mean, as a part of the covariance."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcal.gp import linalg
from torchcal.gp.correlation import Correlation, Expansion, Pullback, Section

SLOPE = "slope"


class WithTrend(Correlation):
    """A correlation plus slope^2 (a - 1/2) . (b - 1/2), with the slope as its last parameter.

    That is a linear mean whose coefficients are independent normals, with an sd of `slope` times the process's, and are
    integrated out (Rasmussen and Williams 2006, section 2.7).
    """

    def __init__(self, base: Correlation) -> None:
        self.base, self.names, self.priors, self.notes = base, [*base.names, SLOPE], base.priors, base.notes

    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        base = self.base(a, b, parameters[:, :-1])
        left, right = _square(parameters) * (a - 0.5), (b - 0.5).mT.expand(len(base), -1, -1)
        return torch.baddbmm(base, left, right) if base.requires_grad else base.baddbmm_(left, right)

    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        own = parameters[:, -1:].square() * (points - 0.5).square().sum(-1)
        return self.base.diagonal(points, parameters[:, :-1]) + own

    def lower(self, points: Tensor, parameters: Tensor) -> Tensor:
        return self.base.lower(points, parameters[:, :-1]).addcmul_(_square(parameters), _lower_products(points))

    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        products = _products(a, b)
        by_base = self.base.pull(a, b, parameters[:, :-1], value - _square(parameters) * products, adjoint)
        return torch.cat([by_base, 2 * parameters[:, -1:] * (adjoint * products).sum((1, 2)).unsqueeze(-1)], 1)

    def pull_lower(self, points: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        products = _lower_products(points)
        own, weighted = torch.addcmul(value, _square(parameters), products, value=-1), adjoint * products
        total = 2 * weighted.sum((1, 2)) - linalg.diagonal(weighted).sum(-1)
        by_base = self.base.pull_lower(points, parameters[:, :-1], own, adjoint)
        return torch.cat([by_base, 2 * parameters[:, -1:] * total.unsqueeze(-1)], 1)

    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        base, size = self.base.section(x, anchors, parameters[:, :-1], variance), _square(parameters)
        size, inputs = size * variance.view(-1, 1, 1), x.shape[-1]
        in_x, own_x = (size * _products(x, anchors[:, :inputs])).unsqueeze(1), (size * _products(x, x)).unsqueeze(1)
        runs = size * (anchors[:, inputs:] - 0.5)

        def at(theta: Tensor) -> tuple[Tensor, Tensor, Pullback]:
            cross, own, to_theta = base(theta)
            centred = theta - 0.5

            def pull(by_cross: Tensor, by_own: Tensor) -> Tensor:
                from_own = 2 * size * centred * by_own.sum((2, 3)).unsqueeze(-1)
                return to_theta(by_cross, by_own) + by_cross.sum(2) @ runs + from_own

            own_t = (size * centred.square().sum(-1, keepdim=True)).unsqueeze(-1)
            return (cross + (centred @ runs.mT).unsqueeze(2)).add_(in_x), own + own_x + own_t, pull

        return at

    def expansion(self, x: Tensor, points: Tensor, parameters: Tensor, weights: Tensor) -> Expansion:
        base, inputs = self.base.expansion(x, points, parameters[:, :-1], weights), x.shape[-1]
        slopes = _square(parameters) * (weights @ (points - 0.5)).unsqueeze(1)
        in_x, in_t = slopes[..., :inputs] @ (x - 0.5).T, slopes[..., inputs:]

        def at(theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            sums, pull = base(theta)
            return sums + in_x + (theta - 0.5) @ in_t.mT, lambda by: pull(by) + by.sum(-1, keepdim=True) * in_t

        return at


def _square(parameters: Tensor) -> Tensor:
    return parameters[:, -1:, None].square()


def _products(a: Tensor, b: Tensor) -> Tensor:
    return (a - 0.5) @ (b - 0.5).mT


def _lower_products(points: Tensor) -> Tensor:
    """Column-major, as `lower` is."""
    return _products(points, points).triu_().mT
