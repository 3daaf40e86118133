"""The built-in emulator given the runs, with the hand-written gradients that the samplers' inner loops use."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchcal.chunks import gathered
from torchcal.emulator.builtin import estimate
from torchcal.emulator.builtin.kriging import Conditioned, Kriging
from torchcal.emulator.fitted import EmulatorPosterior, Marginals, Moments, SampledHyperparameters, Slice
from torchcal.gp.correlation import Correlation
from torchcal.mcmc.metric import laplace_root
from torchcal.priors.space import Space

_CHUNK = 128  # points whose correlations with all the runs are held at once, in a drawn function
_LEADING_SERIES = 4  # that judge which runs are close. Later components are mostly noise.


class KrigingPosterior(EmulatorPosterior):
    """Universal kriging. With k(p) the prior covariances of a point with the anchors, the posterior covariance is

        C(p, q) = prior(p, q) - reduced(p) . reduced(q) + gap(p) gap(q)

    where `reduced` is k whitened by the runs, and `gap` carries the uncertainty of the flat mean: see `Conditioned`.

    Args:
        fit: a batch of the series, or of the series of each chain in turn.
        correlation: with any linear trend.
        stationary: the same without the trend.
        series: how many there are.
    """

    def __init__(self, fit: Conditioned, correlation: Correlation, stationary: Correlation, series: int) -> None:
        self.fit = fit
        self.nugget = fit.nugget
        self.prior_variance = fit.variance
        self._correlation = correlation
        self._stationary = stationary
        self._series = series

    def _prior(self, a: Tensor, b: Tensor) -> Tensor:
        return self.fit.variance.view(-1, 1, 1) * self._correlation(a, b, self.fit.parameters)

    def _project(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, `reduced` and `gap` at some points."""
        fit = self.fit
        mean, reduced, gap = fit.project(self._prior(points, fit.anchors))
        if fit.support:
            runs, weights = fit.support
            mean = mean + (self._correlation(points, runs, fit.parameters) @ weights.unsqueeze(-1))[..., 0]
        return mean, reduced, gap

    def _variance(self, points: Tensor, reduced: Tensor, gap: Tensor) -> Tensor:
        fit = self.fit
        prior = fit.variance.unsqueeze(-1) * self._correlation.diagonal(points, fit.parameters)
        return prior + fit.nugget.unsqueeze(-1) - reduced.square().sum(-1) + gap[..., 0].square()

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if points.dim() > 2:
            means, covariances = zip(*map(self.joint, points), strict=True)
            return torch.stack(means), torch.stack(covariances)
        mean, reduced, gap = self._project(points)
        return mean, self._prior(points, points) - reduced @ reduced.mT + gap @ gap.mT

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, reduced, gap = self._project(points)
        return mean, self._variance(points, reduced, gap)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        _, reduced_a, gap_a = self._project(a)
        _, reduced_b, gap_b = (None, reduced_a, gap_a) if b is a else self._project(b)
        return self._prior(a, b).baddbmm_(reduced_a, reduced_b.mT, alpha=-1).baddbmm_(gap_a, gap_b.mT)

    def beside(self, others: Tensor) -> Marginals:
        of_others = self._project(others)
        _, reduced_others, gap_others = of_others

        def at(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean, reduced, gap = of_others if points is others else self._project(points)
            covariance = self._prior(points, others) - reduced @ reduced_others.mT + gap * gap_others.mT
            return mean, self._variance(points, reduced, gap), covariance

        return at

    def on_slice(self, x: Tensor) -> Slice:
        fit = self.fit
        chains = len(fit.values) // self._series
        section = self._correlation.section(x, fit.anchors, fit.parameters, fit.variance)
        sparse_mean = None
        if fit.support:
            runs, weights = fit.support
            sparse_mean = self._correlation.expansion(x, runs, fit.parameters, weights)

        def swap(tensor: Tensor) -> Tensor:
            """`(chains tries) x series x ...` as `(chains series) x tries x ...`, and back."""
            return tensor.unflatten(0, (chains, -1)).transpose(1, 2).flatten(0, 1)

        def at(theta: Tensor, gradient: bool) -> Moments:
            theta = swap(theta.unsqueeze(1).expand(-1, self._series, -1))
            cross, within, section_backward = section(theta)
            mean, covariance, moments_backward = fit.moments(cross, within)
            if sparse_mean is not None:
                added, mean_backward = sparse_mean(theta)
                mean = mean + added

            def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
                by_mean = swap(by_mean)
                by_covariance = swap(by_covariance)
                by_theta = section_backward(moments_backward(by_mean, by_covariance), by_covariance)
                if sparse_mean is not None:
                    by_theta = by_theta + mean_backward(by_mean)
                return swap(by_theta).sum(1)

            return Moments(swap(mean), swap(covariance), backward)

        return at

    def draw_function(self, knots: Tensor, generator: Generator) -> Callable[[Tensor], Tensor]:
        """As one sum of kernel functions, so that a point costs no more than the mean does."""
        fit = self.fit
        _, reduced, gap = fit.project(self._prior(knots, fit.anchors))
        at_knots = self._draw_weights(self._prior(knots, knots) - reduced @ reduced.mT + gap * gap.mT, generator)
        at_anchors = fit.weights.unsqueeze(-1) - fit.kriging_weights(reduced, gap).mT @ at_knots
        centres = torch.cat([fit.anchors, knots])
        weights = fit.variance.view(-1, 1, 1) * torch.cat([at_anchors, at_knots], 1)
        if fit.support:
            centres = torch.cat([centres, fit.support[0]])
            weights = torch.cat([weights, fit.support[1].unsqueeze(-1)], 1)
        level = fit.level.unsqueeze(-1) + (gap * at_knots).sum(1) * fit.precision.rsqrt().unsqueeze(-1)

        def at(points: Tensor) -> Tensor:
            sums = (self._correlation(chunk, centres, fit.parameters) @ weights for chunk in points.split(_CHUNK))
            return gathered(sums, len(points), 1)[..., 0] + level

        return at

    def closeness(self, points: Tensor, runs: Tensor) -> Tensor:
        """The prior correlation, averaged over the leading series."""
        parameters = self.fit.parameters[:_LEADING_SERIES, : len(self._stationary.names)]
        return self._stationary(points, runs, parameters).mean(0).amax(0)


class KrigingHyperparameters(SampledHyperparameters):
    """Those of every series in turn, as in the paper's joint posterior.

    Args:
        series_space: the hyperparameters of one series.
        modes: `series x size`.
    """

    def __init__(self, kriging: Kriging, space: Space, series_space: Space, modes: Tensor) -> None:
        self.space = space
        self.mode = modes.flatten()
        self._kriging = kriging
        self._series_space = series_space
        self._modes = modes

    def laplace_factor(self) -> Tensor:
        kriging = self._kriging
        runs = torch.arange(len(kriging.points), device=self.mode.device)
        factors = []
        for index, mode in enumerate(self._modes.split(1)):
            one = replace(kriging, basis=kriging.basis.subset(slice(index, index + 1), runs))
            factors.append(laplace_root(estimate.runs_density(one, self._series_space, True), mode, 1.0))
        return torch.block_diag(*factors)

    def evaluate(self, values: Tensor, points: Tensor) -> tuple[Tensor, Moments]:
        shape = (len(values), len(self._modes))
        points = points.repeat_interleave(len(self._modes), 0)
        runs, (mean, covariance, joint_backward) = self._kriging.joint(values.reshape(len(points), -1), points)

        def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            return joint_backward(by_mean.flatten(0, 1), by_covariance.flatten(0, 1)).view(values.shape)

        return runs.view(shape).sum(-1), Moments(mean.unflatten(0, shape), covariance.unflatten(0, shape), backward)
