"""A GPyTorch kernel whose hyperparameters are sampled: a batch of draws in, a batch of matrices out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcal.gp.kernels import ProductKernel, column_index, evaluate, to_lengthscale

Pullback = Callable[[Tensor, Tensor], Tensor]
"""A vector-Jacobian product: from the gradients by a `Section`'s two covariances to the gradient by theta."""

Section = Callable[[Tensor], tuple[Tensor, Tensor, Pullback]]
"""What `Correlation.section` returns."""

Expansion = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
"""What `Correlation.expansion` returns."""


def join(x: Tensor, theta: Tensor) -> Tensor:
    """The points (x, theta), for every row of `x` and every theta.

    Args:
        x: `settings x inputs`.
        theta: `... x parameters`.

    Returns:
        `... x settings x (inputs + parameters)`.
    """
    batch_shape = theta.shape[:-1]
    return torch.cat([x.expand(*batch_shape, *x.shape), theta.unsqueeze(-2).expand(*batch_shape, len(x), -1)], -1)


class Correlation(ABC):
    """A kernel k(a, b) without its variance, for a batch of values of its hyperparameters.

    Points are `n x coordinates` or `batch x n x coordinates`, on the unit cube. `parameters` is `batch x len(names)`.

    There are two ways in. `__call__` and `diagonal` evaluate the GPyTorch kernel, and are open to autograd. The other
    methods give the same numbers to the samplers' inner loops, with gradients by hand. There an *adjoint* is the
    gradient of some scalar by a matrix, and to *pull* it is to take the vector-Jacobian product.

    Attributes:
        names: the kernel's sampled hyperparameters, such as "length.load".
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

    def as_kernel(self, parameters: Tensor) -> gpytorch.kernels.Kernel:
        """A GPyTorch kernel in float64 that has these hyperparameters as its own, and shares nothing with `self`.

        Args:
            parameters: `len(names)` values, or `batch x len(names)` for a kernel with that `batch_shape`.

        Raises:
            NotImplementedError: if there is no such kernel, as for a batch of a kernel that takes no batches.
        """
        raise NotImplementedError(f"{type(self).__name__} has no GPyTorch kernel.")

    def matrix(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        """What `__call__` gives, for an inner loop: without GPyTorch's overhead, and not open to autograd."""
        return self(a, b, parameters)

    @abstractmethod
    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        """The gradient of sum(adjoint * value) by `parameters`, where `value` is `self(a, b, parameters)`."""

    def lower(self, points: Tensor, parameters: Tensor) -> Tensor:
        """The lower triangle of the square matrix, which is all that a Cholesky factorisation reads."""
        return self.matrix(points, points, parameters).tril()

    def pull_lower(self, points: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        """`pull` for a square matrix, from the lower triangles of its value and of its symmetric adjoint."""
        return self.pull(points, points, parameters, value, adjoint.tril() + adjoint.tril(-1))

    def differentiable(self, points: Tensor, parameters: Tensor) -> Tensor:
        """The square `matrix`, which autograd can differentiate by `parameters` through `pull`."""
        result: Tensor = _SquareMatrix.apply(self, points, parameters)
        return result

    @abstractmethod
    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        """The covariances of the points (x, theta) as a function of theta, with all that is free of theta done once.

        Args:
            x: `settings x inputs`.
            anchors: `n x coordinates`, the points that the process is conditioned on.
            variance: `batch` variances of the process.

        Returns:
            A function of `batch x tries x t` values of theta. It gives the covariances with the anchors
            (`batch x tries x settings x n`), those among the points (`batch x (tries or 1) x settings x settings`),
            and their `Pullback`.
        """

    def expansion(self, x: Tensor, points: Tensor, parameters: Tensor, weights: Tensor) -> Expansion:
        """The kernel expansion sum_j weights_j k((x, theta), points_j) as a function of theta, as in a kriging mean.

        Args:
            x: `settings x inputs`.
            points, weights: `n x coordinates` and `batch x n`.

        Returns:
            A function of `batch x tries x t` values of theta. It gives the `batch x tries x settings` sums, and the
            map from their adjoint to the gradient by theta.
        """
        section = self.section(x, points, parameters, torch.ones_like(weights[:, 0]))
        weights = weights[:, None, None]

        def at(theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            cross, within, section_vjp = section(theta)

            def vjp(adjoint: Tensor) -> Tensor:
                return section_vjp(adjoint.unsqueeze(-1) * weights, 0 * within)

            return (cross * weights).sum(-1), vjp

        return at


class _SquareMatrix(torch.autograd.Function):
    """`Correlation.matrix` of points with themselves, with `Correlation.pull` as its backward pass."""

    @staticmethod
    def forward(ctx: Any, correlation: Correlation, points: Tensor, parameters: Tensor) -> Tensor:
        value = correlation.matrix(points, points, parameters)
        ctx.correlation = correlation
        ctx.save_for_backward(points, parameters, value)
        return value

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, None, Tensor]:
        points, parameters, value = ctx.saved_tensors
        return None, None, ctx.correlation.pull(points, points, parameters, value, adjoints[0])


class ProductCorrelation(Correlation):
    """A `ProductKernel` (equation 5), whose hyperparameters are the correlation lengths lambda, one for each column.

    Args:
        family: "squared_exponential", "matern32" or "matern52".
        columns, widths: each column's name, and how many coordinates it has. A category's share one length.
    """

    def __init__(self, family: str, columns: Sequence[str], widths: Sequence[int], device: torch.device) -> None:
        with torch.device(device):
            self.kernel = ProductKernel(family)
        self.names = [f"length.{column}" for column in columns]
        self.priors = {}
        self.notes = []
        self._widths = tuple(widths)
        self._column_index = column_index(widths, device)
        self._shares_lengths = sum(widths) != len(widths)

    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        result: Tensor = evaluate(self.kernel, a, b, lengths=self._lengths(parameters)).to_dense()
        return result

    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        # Given points with no batch dimension, GPyTorch would take a square `batch x n` result for a full matrix.
        points = points.expand(len(parameters), -1, -1) if points.dim() == 2 else points
        result: Tensor = self.kernel(points, diag=True, lengths=self._lengths(parameters))
        return result

    def as_kernel(self, parameters: Tensor) -> ProductKernel:
        with torch.device(parameters.device):
            kernel = ProductKernel(self.kernel.family, self._widths, batch_shape=parameters.shape[:-1])
        kernel.double()
        kernel.lengthscale = to_lengthscale(parameters.detach().double()).unsqueeze(-2)
        return kernel

    def _lengths(self, parameters: Tensor) -> Tensor:
        """`batch x coordinates` lengths, from those of the columns."""
        return parameters[:, self._column_index] if self._shares_lengths else parameters

    def rates(self, parameters: Tensor) -> Tensor:
        """The `batch x 1 x coordinates` factors that scale points for `kernel.correlate`."""
        return self.kernel.rates(self._lengths(parameters))

    def matrix(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        rates = self.rates(parameters)
        return self.kernel.correlate(a * rates, b * rates)

    def lower(self, points: Tensor, parameters: Tensor) -> Tensor:
        scaled = points * self.rates(parameters)
        return self.kernel.correlate(scaled, scaled, half=True).mT  # column-major, as LAPACK wants it

    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        rates = self.rates(parameters)
        by_log_lengths = self.kernel.contract(a * rates, b * rates, value, adjoint, half=False, lengths=True)
        return self._by_parameters(by_log_lengths, parameters)

    def pull_lower(self, points: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        scaled = points * self.rates(parameters)
        by_log_lengths = self.kernel.contract(scaled, scaled, value.mT, adjoint.mT, half=True, lengths=True)
        return 2 * self._by_parameters(by_log_lengths, parameters)

    def _by_parameters(self, by_log_lengths: Tensor, parameters: Tensor) -> Tensor:
        """The gradient by the columns' lengths, from `batch x n x coordinates` shares of that by the log lengths."""
        total = by_log_lengths.sum(1)
        if self._shares_lengths:
            total = total @ torch.nn.functional.one_hot(self._column_index, len(self.names)).to(total)
        return total / parameters

    def _factorise(self, x: Tensor, points: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Prepare k((x, theta), points) = k_x(x, the points' x) k_t(theta, the points' t).

        Returns:
            k_x, `batch x settings x n`; the points' scaled t, `batch x n x t`; and the rates that scale theta.
        """
        inputs = x.shape[-1]
        rates = self.rates(parameters)
        scaled = points * rates
        factor_x = self.kernel.correlate(x * rates[..., :inputs], scaled[..., :inputs])
        scaled_t = scaled[..., inputs:].mT.contiguous().mT  # in the order that the loops read
        return factor_x, scaled_t, rates[..., inputs:]

    def expansion(self, x: Tensor, points: Tensor, parameters: Tensor, weights: Tensor) -> Expansion:
        weighted_x, scaled_t, rates = self._factorise(x, points, parameters)
        weighted_x *= weights.unsqueeze(1)

        def at(theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            theta = theta * rates
            factor_t = self.kernel.correlate(theta, scaled_t)

            def vjp(adjoint: Tensor) -> Tensor:
                by_factor = adjoint @ weighted_x
                return self.kernel.contract(theta, scaled_t, factor_t, by_factor, half=False, lengths=False) * rates

            return factor_t @ weighted_x.mT, vjp

        return at

    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        factor_x, scaled_t, rates = self._factorise(x, anchors, parameters)
        scaled_x = x * self.rates(parameters)[..., : x.shape[-1]]
        variance = variance[:, None, None]
        covariance_x = (variance * factor_x).unsqueeze(1)
        # The points share their theta, so the covariance among them does not depend on it.
        within = (variance * self.kernel.correlate(scaled_x, scaled_x)).unsqueeze(1)

        def at(theta: Tensor) -> tuple[Tensor, Tensor, Pullback]:
            theta = theta * rates
            factor_t = self.kernel.correlate(theta, scaled_t)

            def vjp(by_cross: Tensor, by_within: Tensor) -> Tensor:
                by_factor = (by_cross * covariance_x).sum(2)
                return self.kernel.contract(theta, scaled_t, factor_t, by_factor, half=False, lengths=False) * rates

            return covariance_x * factor_t.unsqueeze(2), within, vjp

        return at
