"""The built-in emulator given the runs, with the hand-written gradients that the samplers' inner loops use."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchcal.chunks import gathered
from torchcal.emulator.builtin.estimate import log_posterior
from torchcal.emulator.builtin.kriging import ConditionedGP, Kriging, Projection
from torchcal.emulator.fitted import EmulatorPosterior, Marginals, Moments, SampledHyperparameters, Slice
from torchcal.gp.correlation import Correlation
from torchcal.mcmc.metric import laplace_root
from torchcal.priors.space import Space

_CHUNK = 128  # points whose correlations with all the runs are held at once, in a drawn function
_LEADING_SERIES = 4  # that judge which runs are close. Later principal components are mostly noise.


class KrigingPosterior(EmulatorPosterior):
    """Kriging with an unknown constant mean. In terms of each point's `Projection`, the posterior covariance is

        C(p, q) = prior(p, q) - whitened(p) . whitened(q) + level_error(p) level_error(q)

    The second term is what the runs explain, and the third is the uncertainty of the constant mean.

    Args:
        gp: a batch of the series, or of the series of each chain in turn.
        correlation: with any linear trend.
        stationary: the same without the trend.
        series: how many there are.
    """

    def __init__(self, gp: ConditionedGP, correlation: Correlation, stationary: Correlation, series: int) -> None:
        self.gp = gp
        self.nugget = gp.nugget
        self.prior_variance = gp.variance
        self._correlation = correlation
        self._stationary = stationary
        self._series = series

    def _prior(self, a: Tensor, b: Tensor) -> Tensor:
        """The prior covariances between two sets of points."""
        return self.gp.variance.view(-1, 1, 1) * self._correlation(a, b, self.gp.parameters)

    def _project(self, points: Tensor) -> Projection:
        """`ConditionedGP.project` at some points, with a sparse emulator's whole mean."""
        gp = self.gp
        projection = gp.project(self._prior(points, gp.anchors))
        if gp.sparse_mean is None:
            return projection
        runs, weights = gp.sparse_mean
        kernel_sum = (self._correlation(points, runs, gp.parameters) @ weights.unsqueeze(-1))[..., 0]
        return projection._replace(mean=projection.mean + kernel_sum)

    def _variance(self, points: Tensor, at: Projection) -> Tensor:
        """C(p, p) plus the nugget."""
        gp = self.gp
        prior = gp.variance.unsqueeze(-1) * self._correlation.diagonal(points, gp.parameters)
        return prior + gp.nugget.unsqueeze(-1) - at.whitened.square().sum(-1) + at.level_error[..., 0].square()

    def _covariance(self, a: Tensor, b: Tensor, at_a: Projection, at_b: Projection) -> Tensor:
        """C(a, b), with no operation in place, so that autograd can go through it."""
        return self._prior(a, b) - at_a.whitened @ at_b.whitened.mT + at_a.level_error * at_b.level_error.mT

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if points.dim() > 2:
            means, covariances = zip(*map(self.joint, points), strict=True)
            return torch.stack(means), torch.stack(covariances)
        at = self._project(points)
        return at.mean, self._covariance(points, points, at, at)

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        at = self._project(points)
        return at.mean, self._variance(points, at)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        at_a = self._project(a)
        at_b = at_a if b is a else self._project(b)
        covariance = self._prior(a, b)  # it may be large, so is updated in place
        covariance.baddbmm_(at_a.whitened, at_b.whitened.mT, alpha=-1)
        return covariance.baddbmm_(at_a.level_error, at_b.level_error.mT)

    def beside(self, others: Tensor) -> Marginals:
        at_others = self._project(others)

        def marginals(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            at = at_others if points is others else self._project(points)
            return at.mean, self._variance(points, at), self._covariance(points, others, at, at_others)

        return marginals

    def on_slice(self, x: Tensor) -> Slice:
        gp = self.gp
        chains = len(gp.values) // self._series
        prior_covariances = self._correlation.section(x, gp.anchors, gp.parameters, gp.variance)
        sparse_mean = None
        if gp.sparse_mean is not None:
            runs, weights = gp.sparse_mean
            sparse_mean = self._correlation.expansion(x, runs, gp.parameters, weights)

        def swap(tensor: Tensor) -> Tensor:
            """The caller's `(chains thetas) x series x ...` as the GP's `(chains series) x thetas x ...`, and back."""
            return tensor.unflatten(0, (chains, -1)).transpose(1, 2).flatten(0, 1)

        def at(theta: Tensor, gradient: bool) -> Moments:
            theta = swap(theta.unsqueeze(1).expand(-1, self._series, -1))
            cross, within, prior_backward = prior_covariances(theta)
            mean, covariance, moments_backward = gp.moments(cross, within)
            if sparse_mean is not None:
                added, mean_backward = sparse_mean(theta)
                mean = mean + added

            def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
                by_mean = swap(by_mean)
                by_covariance = swap(by_covariance)
                by_theta = prior_backward(moments_backward(by_mean, by_covariance), by_covariance)
                if sparse_mean is not None:
                    by_theta = by_theta + mean_backward(by_mean)
                return swap(by_theta).sum(1)

            return Moments(swap(mean), swap(covariance), backward)

        return at

    def draw_function(self, knots: Tensor, generator: Generator) -> Callable[[Tensor], Tensor]:
        """As one weighted sum of kernel functions at the runs and the knots, so it costs no more than the mean does."""
        gp = self.gp
        at_knots = gp.project(self._prior(knots, gp.anchors))
        knot_weights = self._draw_weights(self._covariance(knots, knots, at_knots, at_knots), generator)
        anchor_weights = gp.weights.unsqueeze(-1) - gp.kriging_weights(at_knots).mT @ knot_weights
        centres = torch.cat([gp.anchors, knots])
        weights = gp.variance.view(-1, 1, 1) * torch.cat([anchor_weights, knot_weights], 1)
        if gp.sparse_mean is not None:
            runs, run_weights = gp.sparse_mean
            centres = torch.cat([centres, runs])
            weights = torch.cat([weights, run_weights.unsqueeze(-1)], 1)
        level = gp.level.unsqueeze(-1) + (at_knots.level_error * knot_weights).sum(1) * gp.level_sd.unsqueeze(-1)

        def at(points: Tensor) -> Tensor:
            sums = (self._correlation(chunk, centres, gp.parameters) @ weights for chunk in points.split(_CHUNK))
            return gathered(sums, len(points), 1)[..., 0] + level

        return at

    def closeness(self, points: Tensor, runs: Tensor) -> Tensor:
        """The prior correlation, averaged over the leading series."""
        parameters = self.gp.parameters[:_LEADING_SERIES, : len(self._stationary.names)]
        return self._stationary(points, runs, parameters).mean(0).amax(0)


class KrigingHyperparameters(SampledHyperparameters):
    """The hyperparameters of every series in turn, to be sampled with theta as in the paper's joint posterior.

    Args:
        series_space: the hyperparameters of one series.
        modes: their `series x size` unconstrained MAP estimates.
    """

    def __init__(self, kriging: Kriging, space: Space, series_space: Space, modes: Tensor) -> None:
        self.space = space
        self.mode = modes.flatten()
        self._kriging = kriging
        self._series_space = series_space
        self._modes = modes

    def laplace_factor(self) -> Tensor:
        factors = []
        for single, mode in zip(self._kriging.each_series(), self._modes.split(1), strict=True):
            log_density = log_posterior(single, self._series_space, jacobian=True)
            factors.append(laplace_root(log_density, mode, 1.0))
        return torch.block_diag(*factors)

    def evaluate(self, values: Tensor, points: Tensor) -> tuple[Tensor, Moments]:
        series = len(self._modes)
        shape = (len(values), series)
        points = points.repeat_interleave(series, 0)
        log_likelihood, flat = self._kriging.likelihood_and_moments(values.reshape(len(points), -1), points)

        def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            return flat.backward(by_mean.flatten(0, 1), by_covariance.flatten(0, 1)).view(values.shape)

        moments = Moments(flat.mean.unflatten(0, shape), flat.covariance.unflatten(0, shape), backward)
        return log_likelihood.view(shape).sum(-1), moments
