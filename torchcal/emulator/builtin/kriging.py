"""The emulator given the runs alone. Its flat mean is integrated out.

Hyperparameter values are `batch x (sd, nugget, kernel...)`, with the components in turn for each chain.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.emulator.basis import Basis
from torchcal.gp import linalg
from torchcal.gp.correlation import Correlation

SMALLEST_NUGGET = 1e-10  # the fixed jitter, which a smaller nugget is raised to

Moments = tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]


@dataclass(frozen=True)
class Conditioned:
    """With k the covariances of new points with the anchors, their posterior has

        mean = level + k . weights
        covariance = prior - (root k)^T (root k) + (1 - k . trend)^T (1 - k . trend) / precision

    An exact emulator's anchors are the runs; a sparse one's are its inducing runs. Its mean has a further term,
    the correlations with the points of `support` times its `batch x points` weights, which `project` leaves out.
    """

    values: Tensor
    anchors: Tensor
    root: Tensor
    trend: Tensor
    precision: Tensor
    weights: Tensor
    level: Tensor
    support: tuple[Tensor, Tensor] | None = None

    @property
    def variance(self) -> Tensor:
        return self.values[:, 0].square()

    @property
    def nugget(self) -> Tensor:
        """The nugget's variance."""
        return self.variance * self.values[:, 1].clamp(min=SMALLEST_NUGGET)

    @property
    def parameters(self) -> Tensor:
        return self.values[:, 2:]

    def project(self, cross: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From `batch x points x anchors` covariances: the mean, root k, and the flat mean's term."""
        pair = cross @ torch.stack([self.weights, self.trend], -1)
        gap = (1 - pair[..., 1:]) * self.precision.rsqrt().view(-1, 1, 1)
        return self.level.unsqueeze(-1) + pair[..., 0], linalg.times_lower(cross, self.root, True), gap

    def moments(self, cross: Tensor, own: Tensor) -> Moments:
        """The joint posterior of each try's settings, nugget included.

        Args:
            cross: `batch x tries x settings x anchors`.
            own: `batch x (tries or 1) x settings x settings`.

        Returns:
            The mean, the covariance, and a map from their adjoints to that of `cross`.
        """
        shape = cross.shape[1:3]
        mean, reduced, gap = (part.unflatten(1, shape) for part in self.project(cross.flatten(1, 2)))
        covariance = torch.addcmul(own - reduced @ reduced.mT, gap, gap.mT)
        linalg.diagonal(covariance).add_(self.nugget.view(-1, 1, 1))

        def pull(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            twice = -2 * by_covariance
            adjoint = linalg.times_lower((twice @ reduced).flatten(1, 2), self.root, False)
            pair = torch.cat([by_mean.unsqueeze(-1), twice @ gap * self.precision.rsqrt().view(-1, 1, 1, 1)], -1)
            return adjoint.baddbmm_(pair.flatten(1, 2), torch.stack([self.weights, self.trend], 1)).unflatten(1, shape)

        return mean, covariance, pull

    def kriging_weights(self, reduced: Tensor, gap: Tensor) -> Tensor:
        """`batch x points x anchors`, from what `project` gives."""
        scaled = (self.trend * self.precision.rsqrt().unsqueeze(-1)).unsqueeze(1)
        return linalg.times_lower(reduced, self.root, False).addcmul_(gap, scaled)


@dataclass(frozen=True)
class Kriging:
    """One Gaussian process for each of a basis's series, on the successful runs' `points`."""

    correlation: Correlation
    points: Tensor
    basis: Basis

    def condition(self, values: Tensor) -> tuple[Conditioned, Tensor, Tensor]:
        """The exact posterior, the runs' log likelihood, and the lower triangle of their correlation."""
        basis = self.basis
        chains = len(values) // len(basis.scores)
        correlation, variance = self.correlation.lower(self.points, values[:, 2:]), values[:, :1].square()
        covariance = variance.unsqueeze(-1) * correlation
        linalg.diagonal(covariance).add_(variance * values[:, 1:2].clamp(min=SMALLEST_NUGGET))
        if (slack := basis.slack) is not None:
            linalg.diagonal(covariance).add_(slack.repeat(chains, 1))
        scores = basis.scores.repeat(chains, 1)
        known = torch.ones_like(scores) if basis.known is None else basis.known.repeat(chains, 1)
        if basis.known is not None:  # a missing score becomes an independent row that nothing reads
            linalg.diagonal(covariance.mul_(known.unsqueeze(1)).mul_(known.unsqueeze(2))).add_(1 - known)
        factor = linalg.cholesky(covariance)
        root = linalg.invert_lower(factor)
        if basis.known is not None:
            linalg.diagonal(root).mul_(known)
        white = torch.stack([known, scores], 1) @ root.mT
        ones = white[:, 0]
        precision = ones.square().sum(-1)
        level = (ones * white[:, 1]).sum(-1) / precision
        residual = torch.addcmul(white[:, 1], ones, level.unsqueeze(-1), value=-1)
        trend, weights = (torch.stack([ones, residual], 1) @ root).unbind(1)
        log_likelihood = -linalg.diagonal(factor).log().sum(-1) - 0.5 * (precision.log() + residual.square().sum(-1))
        return Conditioned(values, self.points, root, trend, precision, weights, level), log_likelihood, correlation

    def runs_gradient(
        self, fit: Conditioned, correlation: Tensor, left: Tensor | None = None, right: Tensor | None = None
    ) -> Tensor:
        """The gradient of the runs' log likelihood by the values.

        The symmetric product left^T right, of two `batch x rank x runs`, is added to the covariance's adjoint.
        """
        own = torch.stack([fit.weights, fit.trend * fit.precision.rsqrt().unsqueeze(-1)], 1)
        left, right = (
            (own, 0.5 * own)
            if left is None or right is None
            else (torch.cat([own, left], 1), torch.cat([0.5 * own, right], 1))
        )
        adjoint = linalg.lower_product(fit.root, fit.root).mT.baddbmm_(left.mT, right, beta=-0.5).mT
        on_diagonal = linalg.diagonal(adjoint)
        total = 2 * (adjoint * correlation).sum((1, 2)) - (on_diagonal * linalg.diagonal(correlation)).sum(-1)
        by_kernel = self.correlation.pull_lower(self.points, fit.parameters, correlation, adjoint)
        return _by_values(fit, total, on_diagonal.sum(-1), by_kernel)

    def joint(self, values: Tensor, field: Tensor) -> tuple[Tensor, Moments]:
        """The runs' log likelihood, and the moments at `batch x settings x coordinates` points.

        The map that comes with the moments gives the gradient, by the values, of the runs' log likelihood
        plus whatever the moments' adjoints come from.
        """
        fit, log_likelihood, correlation = self.condition(values)
        variance = fit.variance.view(-1, 1, 1)
        cross, own = (
            self.correlation.matrix(field, self.points, fit.parameters),
            self.correlation.matrix(field, field, fit.parameters),
        )
        mean, reduced, gap = fit.project(variance * cross)
        covariance = torch.addcmul(variance * own - reduced @ reduced.mT, gap, gap.mT)
        linalg.diagonal(covariance).add_(fit.nugget.unsqueeze(-1))

        def pull(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            # The covariance is stationary in the kriging weights, so they count as constants.
            kriging, weights, by_mean = (
                fit.kriging_weights(reduced, gap),
                fit.weights.unsqueeze(1),
                by_mean.unsqueeze(1),
            )
            weighted, moved = by_covariance @ kriging, -0.5 * by_mean @ kriging
            by_cross = torch.addcmul(-2 * weighted, by_mean.mT, weights)
            left, right = torch.cat([kriging, moved, weights], 1), torch.cat([weighted, weights, moved], 1)
            by_kernel = self.correlation.pull(field, self.points, fit.parameters, cross, by_cross)
            by_kernel = by_kernel + self.correlation.pull(field, field, fit.parameters, own, by_covariance)
            total = (by_cross * cross).sum((1, 2)) + (by_covariance * own).sum((1, 2))
            from_field = _by_values(fit, total, linalg.diagonal(by_covariance).sum(-1), by_kernel)
            return self.runs_gradient(fit, correlation, left, right) + from_field

        return log_likelihood, (mean, covariance, pull)


def _by_values(fit: Conditioned, total: Tensor, trace: Tensor, by_kernel: Tensor) -> Tensor:
    """For covariance = sd^2 (correlation + nugget I), from sum(adjoint * correlation) and the adjoint's trace."""
    sd, nugget = fit.values[:, 0], fit.values[:, 1].clamp(min=SMALLEST_NUGGET)
    scalars = torch.stack([2 * sd * (total + nugget * trace), fit.variance * trace], -1)
    return torch.cat([scalars, fit.variance.unsqueeze(-1) * by_kernel], -1)


def leave_one_out(fit: Conditioned) -> tuple[Tensor, Tensor]:
    """Each run's residual and predictive variance under an exact emulator that has not seen it."""
    precision = fit.root.square().sum(1) - fit.trend.square() / fit.precision.unsqueeze(-1)
    return fit.weights / precision, 1 / precision
