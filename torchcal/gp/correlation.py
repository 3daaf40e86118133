"""A GPyTorch kernel as the samplers see it: a batch of parameter rows in, matrices and gradients out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcal import host
from torchcal.gp.kernels import ProductKernel

Pullback = Callable[[Tensor, Tensor], Tensor]
Section = Callable[[Tensor], tuple[Tensor, Tensor, Pullback]]
Expansion = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]


def join(x: Tensor, theta: Tensor) -> Tensor:
    """Pair each of `settings x inputs` with each of `... x parameters`, as `... x settings x coordinates`."""
    lead = theta.shape[:-1]
    return torch.cat([x.expand(*lead, *x.shape), theta.unsqueeze(-2).expand(*lead, len(x), -1)], -1)


class Correlation(ABC):
    """Points are `n x coordinates`, or `batch x n x coordinates`; `parameters` is `batch x len(names)`.

    Attributes:
        names: the kernel's sampled parameters, such as "length.load".
        priors: the priors that the kernel itself declares, by name.
        notes: what a user should know about how the kernel is used.
    """

    names: list[str]
    priors: dict[str, Distribution]
    notes: list[str]

    @abstractmethod
    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        """The `batch x n x m` correlations."""

    @abstractmethod
    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        """Each point's correlation with itself, `batch x n`."""

    @abstractmethod
    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        """The gradient of sum(adjoint * value) by `parameters`, where `value` is `self(a, b, parameters)`."""

    @abstractmethod
    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        """Covariances along the slice t = theta, as a function of `batch x tries x t` values of theta.

        The function returns the covariances with the anchors (`batch x tries x len(x) x anchors`), those
        within the slice (`batch x (tries or 1) x len(x) x len(x)`), and a map from their two adjoints to the
        gradient by theta.
        """

    def expansion(self, x: Tensor, points: Tensor, parameters: Tensor, weights: Tensor) -> Expansion:
        """Like `section`, for the sum of `batch x points` weights times the correlations with `points`.

        The function returns the `batch x tries x len(x)` sums, and a map from their adjoint to the gradient.
        """
        section, weights = self.section(x, points, parameters, torch.ones_like(weights[:, 0])), weights[:, None, None]

        def at(theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            cross, own, pull = section(theta)
            return (cross * weights).sum(-1), lambda adjoint: pull(adjoint.unsqueeze(-1) * weights, 0 * own)

        return at

    def lower(self, points: Tensor, parameters: Tensor) -> Tensor:
        """The lower triangle of the square matrix, which is all that a Cholesky factorisation reads."""
        return self(points, points, parameters).tril()

    def pull_lower(self, points: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        """`pull` for a square matrix, from the lower triangles of its value and its symmetric adjoint."""
        return self.pull(points, points, parameters, value, adjoint.tril() + adjoint.tril(-1))

    def differentiable(self, points: Tensor, parameters: Tensor) -> Tensor:
        """The square matrix, open to autograd by `parameters`."""
        result: Tensor = _Square.apply(self, points, parameters)
        return result


class _Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, correlation: Correlation, points: Tensor, parameters: Tensor) -> Tensor:
        value = correlation(points, points, parameters)
        ctx.correlation = correlation
        ctx.save_for_backward(points, parameters, value)
        return value

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, None, Tensor]:
        points, parameters, value = ctx.saved_tensors
        return None, None, ctx.correlation.pull(points, points, parameters, value, adjoints[0])


class ProductCorrelation(Correlation):
    """The kernel of equation 5, with one length for each column. A categorical column's coordinates share theirs."""

    def __init__(self, family: str, columns: Sequence[str], widths: Sequence[int], device: torch.device) -> None:
        with torch.device(device):
            self.kernel = ProductKernel(family)
        self.names, self.priors, self.notes = [f"length.{column}" for column in columns], {}, []
        self._owner = host.to_tensor(np.repeat(np.arange(len(widths)), widths), device, np.int64)
        self._tied = sum(widths) != len(widths)

    def rates(self, parameters: Tensor) -> Tensor:
        """`batch x 1 x coordinates` factors that take points to the kernel's own units."""
        return self.kernel.rates(parameters[:, self._owner] if self._tied else parameters)

    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        rates = self.rates(parameters)
        return self.kernel.correlate(a * rates, b * rates)

    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        return parameters.new_ones(len(parameters), points.shape[-2])

    def lower(self, points: Tensor, parameters: Tensor) -> Tensor:
        scaled = points * self.rates(parameters)
        return self.kernel.correlate(scaled, scaled, half=True).mT  # column-major, as LAPACK wants it

    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        rates = self.rates(parameters)
        return self._by_length(self.kernel.contract(a * rates, b * rates, value, adjoint, False, True), parameters)

    def pull_lower(self, points: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        scaled = points * self.rates(parameters)
        return 2 * self._by_length(self.kernel.contract(scaled, scaled, value.mT, adjoint.mT, True, True), parameters)

    def _by_length(self, rows: Tensor, parameters: Tensor) -> Tensor:
        total = rows.sum(1)
        if self._tied:
            total = total @ torch.nn.functional.one_hot(self._owner, len(self.names)).to(total)
        return total / parameters

    def _factors(self, x: Tensor, points: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A product kernel factors into a part in x, computed once, and a part in t: its points and its rates."""
        inputs, rates = x.shape[-1], self.rates(parameters)
        scaled = points * rates
        in_x = self.kernel.correlate(x * rates[..., :inputs], scaled[..., :inputs])
        return in_x, scaled[..., inputs:].mT.contiguous().mT, rates[..., inputs:]

    def expansion(self, x: Tensor, points: Tensor, parameters: Tensor, weights: Tensor) -> Expansion:
        in_x, runs, rates = self._factors(x, points, parameters)
        in_x *= weights.unsqueeze(1)

        def at(theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            theta = theta * rates
            in_t = self.kernel.correlate(theta, runs)
            return in_t @ in_x.mT, lambda by: self.kernel.contract(theta, runs, in_t, by @ in_x, False, False) * rates

        return at

    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        in_x, runs, rates = self._factors(x, anchors, parameters)
        x, variance = x * self.rates(parameters)[..., : x.shape[-1]], variance[:, None, None]
        in_x, own = (variance * in_x).unsqueeze(1), (variance * self.kernel.correlate(x, x)).unsqueeze(1)

        def at(theta: Tensor) -> tuple[Tensor, Tensor, Pullback]:
            theta = theta * rates
            in_t = self.kernel.correlate(theta, runs)

            def pull(cross: Tensor, _: Tensor) -> Tensor:
                return self.kernel.contract(theta, runs, in_t, (cross * in_x).sum(2), False, False) * rates

            return in_x * in_t.unsqueeze(2), own, pull

        return at
