"""The stopping criterion: how far more runs could move the posterior. Users see it as the *doubt*.

Each draw of a simulator from the emulator, and of a boundary of the failures from the classifier, has a posterior of
its own. It is found by reweighting the widened particles. The criterion is a high quantile of those posteriors'
Wasserstein distances from the current one.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.gp import linalg
from torchcal.gp.correlation import join
from torchcal.planning.particles import ParticlePosterior, nan_as_impossible

_SIMULATORS = 32
_QUANTILE = 0.8  # high, yet with half a dozen of the simulators above it
LARGEST_SHIFT = 10.0  # reweighting cannot measure a longer move
_FEWEST_EFFECTIVE = 5  # with no more particles than this to carry its weights, the posterior is not resolved at all
# These bound the cost: particles times settings at which a simulator is drawn, and the points of its joint draw.
_MOST_POINTS = 4000
_FEWEST_PARTICLES = 96
_KNOTS = 200
_SMALLEST_EIGENVALUE = 1e-4  # of the largest. Kriging from the knots would amplify rounding errors in the others.
# What a basis leaves out is in no draw of the series. It adds this shift for each unit of its relative variance.
_SHIFT_PER_TRUNCATION = 0.3
_MOST_TRUNCATION = 3.0


@dataclass(frozen=True)
class PosteriorShift:
    """How far more runs could move the posterior, in its sds.

    Attributes:
        total: through everything that is unknown.
        emulator, boundary: through the outputs alone, and through the failures alone.
        nugget: if the nugget proved to be no error of the emulator, as it is not where the simulator is stochastic.
    """

    total: float
    emulator: float
    boundary: float
    nugget: float

    @property
    def boundary_share(self) -> float:
        return self.boundary / max(self.boundary + self.emulator, 1e-12)


class _Wasserstein:
    """Distances from one weighting of `n x parameters` particles to others.

    A distance is the largest 1-Wasserstein distance, the area between two distribution functions, over each parameter
    and each principal axis. Each of those is scaled to an sd of 1.
    """

    def __init__(self, theta: Tensor, weights: Tensor) -> None:
        centred = theta - weights @ theta
        standard = centred / (weights @ centred.square()).sqrt().clamp(min=1e-12)
        _, axes = torch.linalg.eigh((standard.T * weights) @ standard)
        projections = torch.cat([standard, standard @ axes], 1)
        projections = projections / (weights @ projections.square()).sqrt().clamp(min=1e-6)
        ascending, self._order = projections.T.sort(1)
        self._gaps = ascending.diff(dim=1)
        self._weights = weights

    def high_quantile(self, log_weights: Tensor) -> float:
        """Of the distances to `simulators x n` other weightings, which need not be normalised."""
        cdf_differences = (log_weights.softmax(1) - self._weights)[:, self._order].cumsum(-1)[..., :-1]
        distances = (cdf_differences.abs() * self._gaps).sum(-1).amax(1).nan_to_num(LARGEST_SHIFT)
        return float(distances.quantile(_QUANTILE).clamp(max=LARGEST_SHIFT))


class _Reweighting:
    """Log weights of some widened particles, for the posteriors that other means and covariances of the series give.

    Attributes:
        log_ratio: their log weights for the current posterior.
    """

    def __init__(self, posterior: ParticlePosterior, rows: Tensor) -> None:
        model = posterior.model
        self._posterior = posterior
        self.theta, self._errors = model.split_main(model.main_space.values(posterior.widened.unconstrained[rows]))
        self._series = posterior.block.emulator.series(self.theta, False)
        self.log_ratio = nan_as_impossible(posterior.log_ratio[rows])
        current = self._log_likelihood(self._series.mean, self._series.covariance)
        self._without_likelihood = nan_as_impossible(self.log_ratio - current)

    def _log_likelihood(self, mean: Tensor, covariance: Tensor) -> Tensor:
        moments = self._series._replace(mean=mean, covariance=covariance)
        outputs = self._posterior.model.likelihood.linearisation(moments)
        return nan_as_impossible(
            self._posterior.block.observe(outputs.mean, outputs.covariance, self._errors, False).density
        )

    def _diagonal(self, variances: Tensor) -> Tensor:
        """A covariance over the settings, with one variance for each series."""
        return variances.view(-1, 1, 1) * linalg.identity(self._series.mean.shape[-1], variances)

    def if_simulator_is(self, error: Tensor) -> Tensor:
        """If it were known to be the emulator's mean plus this `particles x series x settings` error."""
        covariance = self._diagonal(self._posterior.scatter).expand_as(self._series.covariance)
        return self._without_likelihood + self._log_likelihood(self._series.mean + error, covariance)

    def without_nugget(self) -> Tensor:
        """If the nugget were only what repeated runs have shown."""
        unexplained = self._diagonal(self._posterior.emulator.nugget - self._posterior.scatter)
        covariance = self._series.covariance - unexplained
        return self._without_likelihood + self._log_likelihood(self._series.mean, covariance)


@torch.no_grad()
def posterior_shift(posterior: ParticlePosterior, inflation: float = 1.0) -> PosteriorShift:
    """The stopping criterion. An emulator that does not learn adds nothing to it, however uncertain it is.

    Args:
        inflation: multiplies the emulator's sd, where real runs have shown that to be wrong.
    """
    model = posterior.model
    learns = model.emulator.learns
    generator = randomness.stream(posterior.device, posterior.seed, "doubt")
    affordable = max(_FEWEST_PARTICLES, _MOST_POINTS // len(model.field.x))
    rows = randomness.spread(posterior.count, min(posterior.count, affordable), posterior.device)
    reweighting = _Reweighting(posterior, rows)
    theta = reweighting.theta

    weights = reweighting.log_ratio.softmax(0)
    resolved = weights.square().sum() < 1 / _FEWEST_EFFECTIVE
    if not resolved:
        boundary = 0.0 if posterior.success.fit is None else LARGEST_SHIFT / 2
        return PosteriorShift(LARGEST_SHIFT, LARGEST_SHIFT, boundary, 0.0)

    by_outputs = reweighting.log_ratio[None]
    if learns:
        errors = _draw_emulator_errors(posterior, theta, generator)
        by_outputs = torch.stack([reweighting.if_simulator_is(inflation * error) for error in errors])
    by_failures = _draw_boundaries(posterior.widened.p_admissible[rows], generator)

    varying = [i for i, quantity in enumerate(model.theta_space.quantities) if not quantity.fixed or quantity.filler]
    distance = _Wasserstein(_with_discrete_blurred(posterior, theta, generator)[:, varying], weights)
    boundary = distance.high_quantile(reweighting.log_ratio + by_failures)
    if not learns:
        return PosteriorShift(total=boundary, emulator=0.0, boundary=boundary, nugget=0.0)
    truncation = _truncation_shift(posterior)
    return PosteriorShift(
        total=math.hypot(distance.high_quantile(by_outputs + by_failures), truncation),
        emulator=distance.high_quantile(by_outputs),
        boundary=boundary,
        nugget=max(distance.high_quantile(reweighting.without_nugget()[None]), truncation),
    )


def _draw_boundaries(p_admissible: Tensor, generator: Generator) -> Tensor:
    """`simulators x particles` changes of log weight, from the probability of admissibility to a known 0 or 1.

    A boundary is a contour of that probability, at a stratified level. So the whole of it moves in or out as one, which
    is what shifts the posterior most.
    """
    levels = (randomness.permutation(generator, _SIMULATORS).unsqueeze(-1) + 0.5) / _SIMULATORS
    p_admissible = p_admissible.clamp(min=1e-12)
    return torch.where(p_admissible > levels, -p_admissible.log(), -math.inf)


def _with_discrete_blurred(posterior: ParticlePosterior, theta: Tensor, generator: Generator) -> Tensor:
    """With noise of half a step on discrete parameters. One that is all but certain has no sd to measure a move by."""
    steps = []
    for column in posterior.study.parameters:
        step = 0.0
        if column.levels:
            step = 0.7  # a level's own coordinate is 1 / sqrt(2)
        elif column.prior and column.stepped:
            step = float(np.median(np.diff(column.to_unit(column.prior.values)[:, 0])))
        steps += [step] * column.width
    if not any(steps):
        return theta
    return theta + 0.5 * host.to_tensor(steps, posterior.device) * randomness.normal(generator, *theta.shape)


def _draw_emulator_errors(posterior: ParticlePosterior, theta: Tensor, generator: Generator) -> Tensor:
    """`simulators x theta x series x settings` draws of the emulator's error: joint at some knots, kriged between."""
    emulator = posterior.emulator
    points = join(posterior.model.field.x, theta).flatten(0, 1)
    knots = points[randomness.permutation(generator, len(points))[:_KNOTS]]
    # With C = V diag(values) V' at the knots, a draw there is V values^1/2 z, and C^-1 times it is V values^-1/2 z.
    values, vectors = torch.linalg.eigh(emulator.covariance(knots, knots))
    scales = torch.where(values > _SMALLEST_EIGENVALUE * values[:, -1:], values.clamp(min=1e-300).rsqrt(), 0.0)
    weights = (vectors * scales.unsqueeze(1)) @ randomness.normal(generator, len(values), len(knots), _SIMULATORS)
    chunks = (emulator.covariance(chunk, knots) @ weights for chunk in points.split(500))
    errors = gathered(chunks, len(points), 1)
    return errors.unflatten(1, (len(theta), -1)).permute(3, 1, 0, 2)


def _truncation_shift(posterior: ParticlePosterior) -> float:
    """An allowance for what a basis leaves out, unless the simulator is stochastic and that is its scatter."""
    if posterior.scatter.sum() > 0.5 * posterior.emulator.nugget.sum():
        return 0.0
    return _SHIFT_PER_TRUNCATION * min(posterior.information.truncated, _MOST_TRUNCATION)
