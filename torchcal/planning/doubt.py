"""How far more runs could move the posterior: the posteriors of simulators that the runs so far allow."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.gp import linalg
from torchcal.gp.correlation import join
from torchcal.planning.belief import Belief

_SIMULATORS = 32
_MOST_POINTS, _KNOTS = 4000, 200
_QUANTILE = 0.8
LARGEST = 10.0


@dataclass(frozen=True)
class Doubt:
    """In posterior sds.

    Attributes:
        total: from everything that is unknown.
        emulator, boundary: from the outputs alone, and from the failures alone.
        nugget: from treating the nugget as an error of the emulator, which it is not if the simulator is stochastic.
    """

    total: float
    emulator: float
    boundary: float
    nugget: float


class _Distance:
    """The largest Wasserstein distance from a weighted sample, in its sds, over parameters and principal axes."""

    def __init__(self, theta: Tensor, weights: Tensor) -> None:
        centred = theta - weights @ theta
        centred = centred / (weights @ centred.square()).sqrt().clamp(min=1e-12)
        views = torch.cat([centred, centred @ torch.linalg.eigh((centred.T * weights) @ centred)[1]], 1)
        ordered, self.order = (views / (weights @ views.square()).sqrt().clamp(min=1e-6)).T.sort(1)
        self.gaps, self.weights = ordered.diff(dim=1), weights

    def __call__(self, log_weights: Tensor) -> float:
        """Its high quantile over `simulators x points` other weights."""
        moved = (log_weights.softmax(1) - self.weights)[:, self.order].cumsum(-1)[..., :-1]
        distances = (moved.abs() * self.gaps).sum(-1).amax(1).nan_to_num(LARGEST)
        return float(distances.quantile(_QUANTILE).clamp(max=LARGEST))


@torch.no_grad()
def measure_doubt(belief: Belief, inflation: float = 1.0) -> Doubt:
    """Draw simulators from the emulator and boundaries from the classifier, and reweight the widened particles.

    Args:
        inflation: multiplies the emulator's sd, where real runs have shown that to be too small.
    """
    model, generator = belief.model, randomness.stream(belief.device, belief.seed, "doubt")
    count = len(belief.wide.theta)
    rows = randomness.spread(count, min(count, max(96, _MOST_POINTS // len(model.field.x))), belief.device)
    theta, errors = model.split_main(model.main_space.values(belief.wide.free[rows]))
    series = belief.block.emulator.series(theta, False)
    mean, covariance, _ = series
    same = linalg.identity(mean.shape[-1], mean)

    def height(mean: Tensor, covariance: Tensor) -> Tensor:
        outputs = model.likelihood.linearisation(series._replace(mean=mean, covariance=covariance))
        density = belief.block.observe(outputs.mean, outputs.covariance, errors, False).density
        return density.nan_to_num(-math.inf, -math.inf, -math.inf)

    log_ratio = belief.log_ratio[rows].nan_to_num(-math.inf, -math.inf, -math.inf)
    base = (log_ratio - height(mean, covariance)).nan_to_num(-math.inf, -math.inf, -math.inf)
    inherent = (belief.scatter.view(-1, 1, 1) * same).expand_as(covariance)
    by_outputs = torch.stack([base + height(mean + inflation * e, inherent) for e in _errors(belief, theta, generator)])
    # The whole boundary moves in or out as one, which shifts the posterior most.
    levels = (randomness.permutation(generator, _SIMULATORS).unsqueeze(-1) + 0.5) / _SIMULATORS
    chance = belief.wide.chance[rows].clamp(min=1e-12)
    by_failures = torch.where(chance > levels, -chance.log(), -math.inf)

    free = [i for i, quantity in enumerate(model.theta_space.quantities) if not quantity.fixed or quantity.filler]
    weights = log_ratio.softmax(0)
    if not weights.square().sum() < 0.2:  # the widened posterior lies elsewhere
        return Doubt(LARGEST, LARGEST, 0.0 if belief.chances.fit is None else LARGEST / 2, 0.0)
    distance = _Distance((theta + _blur(belief, len(theta), generator))[:, free], weights)
    nugget = (belief.posterior.nugget - belief.scatter).view(-1, 1, 1) * same
    return Doubt(
        total=math.hypot(distance(by_outputs + by_failures), _truncated(belief)),
        emulator=distance(by_outputs),
        boundary=distance(log_ratio + by_failures),
        nugget=max(distance((base + height(mean, covariance - nugget))[None]), _truncated(belief)),
    )


def _blur(belief: Belief, count: int, generator: torch.Generator) -> Tensor | float:
    """Noise of about a step for discrete parameters. One that is all but certain has no sd to measure a move by."""
    steps = []
    for column in belief.study.parameters:
        own = np.median(np.diff(column.to_unit(column.prior.values)[:, 0])) if column.prior and column.stepped else 0.0
        steps += [0.7 if column.levels else own] * column.width
    if not any(steps):
        return 0.0
    return 0.5 * host.to_tensor(steps, belief.device) * randomness.normal(generator, count, len(steps))


def _errors(belief: Belief, theta: Tensor, generator: torch.Generator) -> Tensor:
    """The emulator's errors, `simulators x theta x components x settings`: drawn at some knots, kriged between."""
    posterior, points = belief.posterior, join(belief.model.field.x, theta).flatten(0, 1)
    knots = points[randomness.permutation(generator, len(points))[:_KNOTS]]
    values, vectors = torch.linalg.eigh(posterior.covariance(knots, knots))
    scales = torch.where(values > 1e-4 * values[:, -1:], values.clamp(min=1e-300).rsqrt(), 0.0)
    weights = (vectors * scales.unsqueeze(1)) @ randomness.normal(generator, len(values), len(knots), _SIMULATORS)
    parts = (posterior.covariance(part, knots) @ weights for part in points.split(500))
    errors = gathered(parts, len(points), 1)
    return errors.unflatten(1, (len(theta), -1)).permute(3, 1, 0, 2)


def _truncated(belief: Belief) -> float:
    """An allowance for what a basis leaves out, unless the simulator is stochastic and that is its scatter."""
    stochastic = belief.scatter.sum() > 0.5 * belief.posterior.nugget.sum()
    return 0.0 if stochastic else 0.3 * min(belief.information.truncated, 3.0)
