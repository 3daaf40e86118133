"""Expectation propagation: a normal approximation to a GP classifier's posterior.

It follows Minka (2001) and Rasmussen and Williams (2006), section 3.6, with all sites updated at once.
It starts the exact sampler, gives the quick fit for cross-validation, and is the posterior of the sparse one.
Each label is replaced by a "site", a pseudo-observation with a precision and a "shift", its precision times
its value. A run's "cavity" is the distribution of its latent value given the other runs' sites.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchcal.plugin import linalg

from .model import JITTER, LatentModel
from .warp import SMALLEST, warp_gradient, warped

START = -0.6  # of every unconstrained coordinate: lengths on the short side, where every column has a gradient
_FLAT_VARIANCE = 25.0  # stands in for the flat prior of the mean, relative to the GP's variance
_WARP_PACE = 3.0  # a warp's typical size, beside that of an unconstrained coordinate
_SETTLING_ROUNDS = 5  # at the start, the sites settle before the hyperparameters move
_CLOSING_ROUNDS = 6  # and at the end they catch up with them
_LEARNING_RATE = 0.15  # in prior sds, so that a few dozen steps can cross the prior
_NEGLIGIBLE_PRECISION = 1e-6  # a site below this says nothing
_CHUNK = 4096  # rows at a time, which bounds the memory


def mean_prior(model: LatentModel, values: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """The centre and variance of a normal that stands in for the mean's prior."""
    if model.space.quantities[0].prior is None:
        return values.new_zeros(()), _FLAT_VARIANCE * (1 + model.noise * values[0, 1] ** 2)
    draws = model.space.values(model.space.sample(1000, generator))[:, 0]
    return draws.mean(), draws.var()


def match_moments(signs: Tensor, mean: Tensor, variance: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
    """The precisions and shifts of the sites that give each cavity N(mean, variance) its moments given its label.

    These are equations 3.58 and 3.59 of Rasmussen and Williams, for a probit whose noise has variance `noise`.
    """
    total = variance + noise
    z = signs * mean * total.rsqrt()
    hazard = (-0.5 * z * z - 0.5 * math.log(2 * math.pi) - torch.special.log_ndtr(z)).exp()
    curvature = (hazard * (hazard + z)).clamp(0, 1 - 1e-4) / total
    precision = (curvature / (1 - curvature * variance)).clamp(min=1e-7)
    return precision, precision * mean + signs * hazard * total.rsqrt() * (1 + precision * variance)


@dataclass
class DenseFit:
    """The approximation at the hyperparameters' mode.

    Attributes:
        warp, free: the estimated rates of any warp, and the `1 x size` unconstrained hyperparameters.
        inverse: L^-1, for the Cholesky factor L of the sites' covariance K.
        weights: K^-1 times the sites' centred values.
        prior: the centre and variance of the GP's constant mean, which is integrated out.
        precision: the sites'.
        mean, variance: the cavities'.
    """

    model: LatentModel
    points: Tensor
    warp: Tensor | None
    free: Tensor
    inverse: Tensor
    weights: Tensor
    prior: tuple[Tensor, Tensor]
    precision: Tensor
    mean: Tensor
    variance: Tensor

    @property
    def level(self) -> Tensor:
        """The posterior mean of the GP's constant mean."""
        return self.prior[0] + self.prior[1] * self.weights.sum()

    def scores(self, points: Tensor) -> Tensor:
        """Mean over sd of the latent value, noise included, at new points."""
        values = self.model.space.values(self.free)
        centre, spread = self.prior
        parts = []
        for chunk in warped(points, self.warp).split(2000):
            cross = self.model.cross(chunk, warped(self.points, self.warp), values)[0] + spread
            variance = self.model.variance(chunk, values)[0] + spread - (cross @ self.inverse.T).square().sum(-1)
            mean = centre + cross @ self.weights
            parts.append(mean * (variance.clamp(min=JITTER) + self.model.noise).rsqrt())
        return torch.cat(parts)


def fit_dense(
    model: LatentModel,
    points: Tensor,
    success: Tensor,
    generator: Generator,
    free: Tensor | None = None,
    rounds: int = 60,
    warp: Tensor | None = None,
) -> DenseFit:
    """Alternate damped updates of all the sites with Adam steps on the hyperparameters, and on any `warp`.

    The steps climb the approximate log posterior, whose gradient is that of a GP regression on the sites.

    Args:
        free, warp: where the `1 x size` unconstrained hyperparameters start, and the warp's rates if there is one.
    """
    signs = 2 * success.double() - 1
    if free is None:
        free = points.new_full((1, model.space.size), START)
    centre, spread = mean_prior(model, model.space.values(free), generator)
    precision = torch.full_like(signs, 0.5)
    shift = 0.5 * signs
    first_moment = free.new_zeros(())
    second_moment = free.new_zeros(())
    last_step = rounds - _CLOSING_ROUNDS - 1
    for i in range(rounds):
        values, _, to_free = model.space.evaluate(free)
        at = warped(points, warp)
        correlation, covariance = model.covariance(at, values, 1 / precision)
        inverse = linalg.invert_lower(linalg.cholesky(covariance.add_(spread)))
        weights = inverse[0].T @ (inverse[0] @ (shift / precision - centre))
        inverse_covariance = linalg.lower_product(inverse, inverse)
        left_out_precision = linalg.diagonal(inverse_covariance)[0].clone()
        mean = shift / precision - weights / left_out_precision
        variance = (1 / left_out_precision - 1 / precision).clamp(min=JITTER)
        if i == rounds - 1:
            break
        new_precision, new_shift = match_moments(signs, mean, variance, model.noise + 1e-5)
        precision = torch.lerp(precision, new_precision, 0.5)
        shift = torch.lerp(shift, new_shift, 0.5)
        if _SETTLING_ROUNDS <= i <= last_step:
            # The log likelihood's gradient by the covariance is (weights weights^T - K^-1) / 2.
            adjoint = inverse_covariance.mT.neg_().addcmul_(weights[:, None], weights).mul_(0.5).mT
            gradient = to_free(model.pull(at, values, correlation, free.new_zeros(1), adjoint))[0]
            if warp is not None:
                gradient = torch.cat([gradient, warp_gradient(model, points, warp, values, correlation, adjoint)])
            gradient = gradient.nan_to_num(0.0)
            first_moment = torch.lerp(first_moment, gradient, 0.3)
            second_moment = torch.lerp(second_moment, gradient.square(), 0.1)
            bias_correction = math.sqrt(1 - 0.9 ** (i - _SETTLING_ROUNDS + 1))
            decay = min(1.0, 2 - 2 * i / rounds)
            step = _LEARNING_RATE * bias_correction * decay * first_moment / (second_moment.sqrt() + 1e-3)
            free = free + step[: free.shape[1]]
            if warp is not None:
                warp = warp + _WARP_PACE * step[free.shape[1] :]
                if i == last_step:
                    warp = warp.where(warp.abs() > SMALLEST, 0.0)
    return DenseFit(model, points, warp, free, inverse[0], weights, (centre, spread), precision, mean, variance)


def fit_weights(
    features: Tensor, offset: Tensor, noise: Tensor, success: Tensor, guess: Tensor, rounds: int = 40
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior of standard normal weights, where a run succeeds if offset + features . w + noise > 0.

    Runs that are certain of their own label carry no information, and are revisited only now and then.

    Args:
        features: `n x rank`.
        noise: n variances.
        guess: n rough values of mean over sd, which say where to begin.

    Returns:
        The weights' mean, the Cholesky factor of their precision, and each run's score given the others.
    """
    signs = 2 * success.double() - 1
    precision = torch.zeros_like(signs)
    shift = torch.zeros_like(signs)
    scores = guess.clone()
    active = (signs * guess < 3).nonzero()[:, 0]  # within three sds of the wrong label
    precision[active] = 1.0
    shift[active] = 0.3 * signs[active]
    for i in range(rounds):
        gram = linalg.identity(features.shape[1], features)
        informative = precision > _NEGLIGIBLE_PRECISION
        for rows in informative.nonzero()[:, 0].split(_CHUNK):
            scaled = features[rows] * precision[rows, None].sqrt()
            gram.addmm_(scaled.T, scaled)
        factor = linalg.cholesky(gram)
        inverse = linalg.invert_lower(factor[None])
        mean = inverse[0].T @ (inverse[0] @ (features.T @ ((shift - precision * offset) * informative)))
        everyone = i % 8 == 7
        for rows in (torch.arange(len(signs), device=signs.device) if everyone else active).split(_CHUNK):
            chunk = features[rows]
            variance = linalg.times_lower(chunk[None], inverse, True)[0].square().sum(-1)
            inflation = 1 / (1 - variance * precision[rows]).clamp(min=1e-4)
            cavity_mean = (offset + chunk @ mean - variance * shift[rows]) * inflation
            cavity_variance = variance * inflation
            scores[rows] = cavity_mean * (cavity_variance + noise[rows]).rsqrt()
            new_precision, new_shift = match_moments(signs[rows], cavity_mean, cavity_variance, noise[rows])
            precision[rows] = torch.lerp(precision[rows], new_precision, 0.45)
            shift[rows] = torch.lerp(shift[rows], new_shift, 0.45)
        if everyone:
            active = ((signs * scores < 5) | (precision > _NEGLIGIBLE_PRECISION)).nonzero()[:, 0]
    return mean, factor, scores
