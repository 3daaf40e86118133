"""Ordinary kriging: a Gaussian process with an unknown constant mean, conditioned on the runs alone.

For one series with values y at the runs, the prior covariance of y is

    K = sd² (R + nugget I) + diag(each run's extra variance)

where R is the kernel's correlation matrix. The mean has a flat prior and is integrated out (Rasmussen and Williams
2006, section 2.7). Gradients are written by hand, since the samplers ask for them at every step. A name `by_a` is the
gradient of some scalar with respect to `a`.

Hyperparameter `values` are `batch x (sd, nugget, the kernel's parameters...)`. The batch holds all the series of the
first chain, then those of the second, and so on.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.emulator.basis import Basis
from torchcal.emulator.fitted import Moments
from torchcal.gp import linalg
from torchcal.gp.correlation import Correlation

# The fixed jitter, relative to the process's variance. A smaller nugget is raised to it, so that K can be factorised.
SMALLEST_NUGGET = 1e-10


class Projection(NamedTuple):
    """What the runs say about some new points. With k a point's prior covariances with the anchors:

    Attributes:
        mean: `batch x points`, level + k . weights.
        whitened: `batch x points x anchors`, inverse_factor k.
        level_error: `batch x points x 1`, (1 - k . level_weights) / sqrt(level_precision). It is the sd that the point
            inherits from the unknown constant mean.
    """

    mean: Tensor
    whitened: Tensor
    level_error: Tensor


@dataclass(frozen=True)
class ConditionedGP:
    """A batch of Gaussian processes given the runs. In terms of each point's `Projection`, the posterior covariance is

        C(p, q) = prior(p, q) - whitened(p) . whitened(q) + level_error(p) level_error(q)

    The formulas below are the exact emulator's. A sparse one has low-rank counterparts: see `sparse.condition`.

    Attributes:
        values: the hyperparameters.
        anchors: the points whose covariances k are taken: all the runs, or a sparse emulator's inducing runs.
        inverse_factor: L^-1, where K = L L^T. It is `batch x anchors x anchors`, and lower triangular.
        level_weights: K^-1 1.
        level_precision: 1^T K^-1 1, the posterior precision of the constant mean.
        weights: K^-1 (y - level).
        level: the generalised least-squares estimate of the constant mean.
        sparse_mean: a sparse emulator's runs and their `batch x runs` weights. Its mean has a further term, which
            `project` leaves out: the correlations with those runs times those weights.
    """

    values: Tensor
    anchors: Tensor
    inverse_factor: Tensor
    level_weights: Tensor
    level_precision: Tensor
    weights: Tensor
    level: Tensor
    sparse_mean: tuple[Tensor, Tensor] | None = None

    @property
    def variance(self) -> Tensor:
        """The process's variance, sd²."""
        return self.values[:, 0].square()

    @property
    def nugget(self) -> Tensor:
        """The nugget as a variance, and not relative to the process's."""
        return self.variance * self.values[:, 1].clamp(min=SMALLEST_NUGGET)

    @property
    def parameters(self) -> Tensor:
        """The kernel's parameters, such as its lengths."""
        return self.values[:, 2:]

    @property
    def level_sd(self) -> Tensor:
        """The posterior sd of the constant mean."""
        return self.level_precision.rsqrt()

    @staticmethod
    def concatenate(parts: list["ConditionedGP"]) -> "ConditionedGP":
        """Processes with the same anchors, as one batch."""
        batched = {name: torch.cat([getattr(part, name) for part in parts]) for name in _BATCHED_FIELDS}
        return replace(parts[0], **batched)  # type: ignore[arg-type]

    def select(self, index: int) -> "ConditionedGP":
        """One process of the batch, without its `sparse_mean`."""
        batched = {name: getattr(self, name)[index : index + 1] for name in _BATCHED_FIELDS}
        return replace(self, sparse_mean=None, **batched)

    def project(self, cross: Tensor) -> Projection:
        """From the `batch x points x anchors` prior covariances of new points with the anchors."""
        products = cross @ torch.stack([self.weights, self.level_weights], -1)
        return Projection(
            mean=self.level.unsqueeze(-1) + products[..., 0],
            whitened=linalg.times_lower(cross, self.inverse_factor, True),
            level_error=(1 - products[..., 1:]) * self.level_sd.view(-1, 1, 1),
        )

    def moments(self, cross: Tensor, within: Tensor) -> Moments:
        """The joint normal, with the nugget, over the settings of the inputs at each of several values of theta.

        Args:
            cross: the prior covariances with the anchors, `batch x thetas x settings x anchors`.
            within: those among the settings, `batch x (thetas or 1) x settings x settings`.

        Returns:
            Moments with leading dimensions `batch x thetas`. Their `backward` gives the gradient by `cross`.
        """
        shape = cross.shape[1:3]
        mean, whitened, level_error = (part.unflatten(1, shape) for part in self.project(cross.flatten(1, 2)))
        covariance = torch.addcmul(within - whitened @ whitened.mT, level_error, level_error.mT)
        linalg.diagonal(covariance).add_(self.nugget.view(-1, 1, 1))

        def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            minus_twice = -2 * by_covariance
            by_whitened = (minus_twice @ whitened).flatten(1, 2)
            by_cross = linalg.times_lower(by_whitened, self.inverse_factor, False)

            # The rest comes through the products of `cross` with the two vectors of weights.
            by_level_product = minus_twice @ level_error * self.level_sd.view(-1, 1, 1, 1)
            by_products = torch.cat([by_mean.unsqueeze(-1), by_level_product], -1).flatten(1, 2)
            by_cross.baddbmm_(by_products, torch.stack([self.weights, self.level_weights], 1))
            return by_cross.unflatten(1, shape)

        return Moments(mean, covariance, backward)

    def kriging_weights(self, at: Projection) -> Tensor:
        """The `batch x points x anchors` weights whose product with the runs' values is the mean at those points."""
        for_level = (self.level_weights * self.level_sd.unsqueeze(-1)).unsqueeze(1)
        return linalg.times_lower(at.whitened, self.inverse_factor, False).addcmul_(at.level_error, for_level)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The `batch x runs` residuals and predictive variances of each run given the others. For an exact emulator.

        With P = K^-1 - K^-1 1 1^T K^-1 / (1^T K^-1 1), they are (P y)_i / P_ii and 1 / P_ii (Dubrule 1983).
        """
        from_level = self.level_weights.square() / self.level_precision.unsqueeze(-1)
        precision = self.inverse_factor.square().sum(1) - from_level
        return self.weights / precision, 1 / precision


_BATCHED_FIELDS = [field.name for field in fields(ConditionedGP) if field.name not in ("anchors", "sparse_mean")]


class Conditioning(NamedTuple):
    """The result of `Kriging.condition`.

    Attributes:
        log_likelihood: each batch entry's log marginal likelihood of the runs, up to a constant.
        correlation: the lower triangle of R, which the gradient needs again.
    """

    gp: ConditionedGP
    log_likelihood: Tensor
    correlation: Tensor


@dataclass(frozen=True)
class Kriging:
    """A kernel and its training data: an independent Gaussian process for each series of `basis`, at `points`."""

    correlation: Correlation
    points: Tensor
    basis: Basis

    def subset(self, series: slice, runs: Tensor) -> "Kriging":
        """Some of the series, at some of the runs."""
        return Kriging(self.correlation, self.points[runs], self.basis.subset(series, runs))

    def runs_of(self, index: int) -> Tensor:
        """The indices of the runs at which this series has a value."""
        if self.basis.known is None:
            return torch.arange(len(self.points), device=self.points.device)
        return self.basis.known[index].nonzero()[:, 0]

    def single_series(self, index: int, runs: Tensor | None = None) -> "Kriging":
        """One series with no missing values: at these runs, or by default at all that have it."""
        if runs is None:
            runs = self.runs_of(index)
        single = self.subset(slice(index, index + 1), runs)
        return replace(single, basis=replace(single.basis, known=None))

    def each_series(self) -> list["Kriging"]:
        """The series one by one, each at all the runs, so that they share their anchors."""
        runs = torch.arange(len(self.points), device=self.points.device)
        indices = range(len(self.basis.scores))
        return [replace(self, basis=self.basis.subset(slice(index, index + 1), runs)) for index in indices]

    def with_discount(self, discount: Tensor) -> "Kriging":
        """With these `series x runs` variances as the heteroscedastic nugget."""
        return replace(self, basis=replace(self.basis, discount=discount))

    def condition(self, values: Tensor) -> Conditioning:
        """The exact posterior at these hyperparameters, and the log marginal likelihood, which is

        -(log det K + log 1^T K^-1 1 + (y - level)^T K^-1 (y - level)) / 2
        """
        basis = self.basis
        chains = len(values) // len(basis.scores)
        correlation = self.correlation.lower(self.points, values[:, 2:])
        variance = values[:, :1].square()
        covariance = variance.unsqueeze(-1) * correlation
        linalg.diagonal(covariance).add_(variance * values[:, 1:2].clamp(min=SMALLEST_NUGGET))
        extra_variance = basis.extra_variance
        if extra_variance is not None:
            linalg.diagonal(covariance).add_(extra_variance.repeat(chains, 1))

        # A missing value gets a row of the identity in K and a row of zeros in L^-1, so that nothing depends on it.
        scores = basis.scores.repeat(chains, 1)
        if basis.known is None:
            known = torch.ones_like(scores)
        else:
            known = basis.known.repeat(chains, 1)
            covariance.mul_(known.unsqueeze(1)).mul_(known.unsqueeze(2))
            linalg.diagonal(covariance).add_(1 - known)
        factor = linalg.cholesky(covariance)
        inverse_factor = linalg.invert_lower(factor)
        if basis.known is not None:
            linalg.diagonal(inverse_factor).mul_(known)

        # Generalised least squares for the constant mean, as ordinary least squares on whitened vectors.
        white_ones, white_scores = (torch.stack([known, scores], 1) @ inverse_factor.mT).unbind(1)
        level_precision = white_ones.square().sum(-1)
        level = (white_ones * white_scores).sum(-1) / level_precision
        white_residual = torch.addcmul(white_scores, white_ones, level.unsqueeze(-1), value=-1)
        level_weights, weights = (torch.stack([white_ones, white_residual], 1) @ inverse_factor).unbind(1)

        half_log_determinant = linalg.diagonal(factor).log().sum(-1)
        log_likelihood = -half_log_determinant - 0.5 * (level_precision.log() + white_residual.square().sum(-1))
        gp = ConditionedGP(values, self.points, inverse_factor, level_weights, level_precision, weights, level)
        return Conditioning(gp, log_likelihood, correlation)

    def condition_in_turn(self, values: Tensor) -> ConditionedGP:
        """The posterior of `condition` for one chain, computed a series at a time to bound the memory."""
        pairs = zip(self.each_series(), values.split(1), strict=True)
        return ConditionedGP.concatenate([single.condition(row).gp for single, row in pairs])

    def log_likelihood_gradient(
        self, gp: ConditionedGP, correlation: Tensor, added: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """The gradient of `condition`'s log marginal likelihood by the hyperparameter values.

        Its gradient by K is (w w^T + u u^T - K^-1) / 2, where w is `weights`, and u is `level_weights` * `level_sd`.

        Args:
            added: two `batch x rank x runs` matrices A and B. Their product A^T B must be symmetric. It is added to
                the gradient by K, so that another function of K shares the one pass back through the kernel.
        """
        left = torch.stack([gp.weights, gp.level_weights * gp.level_sd.unsqueeze(-1)], 1)
        right = 0.5 * left
        if added is not None:
            left = torch.cat([left, added[0]], 1)
            right = torch.cat([right, added[1]], 1)
        inverse = linalg.lower_product(gp.inverse_factor, gp.inverse_factor)
        by_covariance = inverse.mT.baddbmm_(left.mT, right, beta=-0.5).mT

        # `correlation` is a lower triangle, so the sum over the whole matrix counts it twice, less the diagonal.
        on_diagonal = linalg.diagonal(by_covariance)
        over_triangle = (by_covariance * correlation).sum((1, 2))
        over_diagonal = (on_diagonal * linalg.diagonal(correlation)).sum(-1)
        by_kernel = self.correlation.pull_lower(self.points, gp.parameters, correlation, by_covariance)
        return _gradient_by_values(gp, 2 * over_triangle - over_diagonal, on_diagonal.sum(-1), by_kernel)

    def likelihood_and_moments(self, values: Tensor, points: Tensor) -> tuple[Tensor, Moments]:
        """The log marginal likelihood, and the joint normal at `batch x settings x coordinates` points.

        The moments include the nugget. Their `backward` gives a gradient by `values`, to which it adds that of the log
        marginal likelihood.
        """
        gp, log_likelihood, correlation = self.condition(values)
        variance = gp.variance.view(-1, 1, 1)
        cross = self.correlation.matrix(points, self.points, gp.parameters)
        within = self.correlation.matrix(points, points, gp.parameters)
        projection = gp.project(variance * cross)
        mean, whitened, level_error = projection
        covariance = torch.addcmul(variance * within - whitened @ whitened.mT, level_error, level_error.mT)
        linalg.diagonal(covariance).add_(gp.nugget.unsqueeze(-1))

        def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            # The kriging weights W minimise the covariance, so its derivative may treat them as constants.
            kriging_weights = gp.kriging_weights(projection)
            weights = gp.weights.unsqueeze(1)
            by_mean = by_mean.unsqueeze(1)
            from_covariance = by_covariance @ kriging_weights
            from_mean = -0.5 * by_mean @ kriging_weights

            # Through the covariances of the points with the runs, and with each other.
            by_cross = torch.addcmul(-2 * from_covariance, by_mean.mT, weights)
            by_kernel = self.correlation.pull(points, self.points, gp.parameters, cross, by_cross)
            by_kernel = by_kernel + self.correlation.pull(points, points, gp.parameters, within, by_covariance)
            by_variance = (by_cross * cross).sum((1, 2)) + (by_covariance * within).sum((1, 2))
            through_points = _gradient_by_values(gp, by_variance, linalg.diagonal(by_covariance).sum(-1), by_kernel)

            # Through K: W^T by_covariance W from the covariance, and the mean's term in symmetric form.
            left = torch.cat([kriging_weights, from_mean, weights], 1)
            right = torch.cat([from_covariance, weights, from_mean], 1)
            return self.log_likelihood_gradient(gp, correlation, (left, right)) + through_points

        return log_likelihood, Moments(mean, covariance, backward)


def _gradient_by_values(gp: ConditionedGP, inner_product: Tensor, trace: Tensor, by_kernel: Tensor) -> Tensor:
    """The chain rule from a gradient G by the covariance sd² (R + nugget I), to that by the hyperparameter values.

    Args:
        inner_product: the sum of G * R.
        trace: that of G.
        by_kernel: the gradient of the sum of G * R by the kernel's parameters, with G held fixed.
    """
    sd = gp.values[:, 0]
    nugget = gp.values[:, 1].clamp(min=SMALLEST_NUGGET)
    by_sd = 2 * sd * (inner_product + nugget * trace)
    by_nugget = gp.variance * trace
    return torch.cat([torch.stack([by_sd, by_nugget], -1), gp.variance.unsqueeze(-1) * by_kernel], -1)
