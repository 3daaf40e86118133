"""Mixtures of normals, fitted to draws, that jumps take their proposals from.

The fit is expectation-maximisation (Dempster, Laird and Rubin 1977), adding one component at a time.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.gp import linalg
from torchcal.mcmc.metric import spare_ridges
from torchcal.mcmc.tempering import far_apart
from torchcal.mcmc.types import State

_WEIGHT_POWER = 0.6  # weights are raised to this, so that lesser modes get more than their share of the proposals
_EM_ITERATIONS = 12  # a proposal need not be the best fit
_MAX_GROUPS = 24  # with a component of their own. This and the next bound the cost of a fit.
_MAX_POINTS = 1500
_STRETCHES = 24  # successive draws are alike, so whole stretches of them are held out: every fourth of so many
_MIN_GAIN = 0.03  # in the mean held-out log density, below which a further component is not worth its cost
_STATE_KEYS = ("log_weights", "means", "roots", "inverse_roots")  # the fields' names in a checkpoint


class Mixture(NamedTuple):
    """`components` log weights, `components x size` means, and lower Cholesky factors with their inverses."""

    log_weights: Tensor
    means: Tensor
    cholesky: Tensor
    inverse_cholesky: Tensor

    @classmethod
    def of(cls, weights: Tensor, means: Tensor, covariances: Tensor) -> "Mixture":
        """From weights that need not sum to one, and `components x size x size` covariances."""
        cholesky = linalg.cholesky(covariances).contiguous()
        inverse = linalg.solve_lower(cholesky, linalg.identity(means.shape[-1], means)).contiguous()
        return cls((weights / weights.sum()).log(), means, cholesky, inverse)

    @classmethod
    def from_state(cls, state: State) -> "Mixture":
        """The inverse of `to_state`."""
        return cls(*(state[key] for key in _STATE_KEYS))

    def to_state(self) -> State:
        """The form that is checkpointed."""
        return dict(zip(_STATE_KEYS, self, strict=True))

    def standardise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each of n points in each component's units, `components x n x size`, and the `components x n` log joints.

        A log joint is the log of a component's weight times its density, up to a constant that depends on `size` alone.
        """
        whitened = (points - self.means.unsqueeze(1)) @ self.inverse_cholesky.mT
        log_peaks = self.log_weights - linalg.diagonal(self.cholesky).log().sum(-1)
        return whitened, log_peaks.unsqueeze(-1) - 0.5 * whitened.square().sum(-1)

    def locate(self, component: Tensor, whitened: Tensor) -> Tensor:
        """The `... x size` points that have these coordinates in these components' units."""
        return self.means[component] + (self.cholesky[component] @ whitened.unsqueeze(-1)).squeeze(-1)

    def log_density(self, points: Tensor) -> Tensor:
        """At `n x size` points, up to the constant of `standardise`."""
        return self.standardise(points)[1].logsumexp(0)

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """`log_density`, and its gradient."""
        whitened, log_joints = self.standardise(points)
        by_component = -whitened @ self.inverse_cholesky
        return log_joints.logsumexp(0), (log_joints.softmax(0).unsqueeze(-1) * by_component).sum(0)

    def responsibilities(self, points: Tensor) -> Tensor:
        """The `components x n` probabilities that each point came from each component."""
        return self.standardise(points)[1].softmax(0)

    def widened(self, factor: float) -> "Mixture":
        """With every sd multiplied by `factor`."""
        return self._replace(cholesky=self.cholesky * factor, inverse_cholesky=self.inverse_cholesky / factor)

    def evened(self) -> "Mixture":
        """With the weights raised to `_WEIGHT_POWER`."""
        return self._replace(log_weights=(_WEIGHT_POWER * self.log_weights).log_softmax(0))


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    """One mixture from several, each with its share."""
    total = sum(share for share, _ in parts)
    scaled = [mixture._replace(log_weights=mixture.log_weights + math.log(share / total)) for share, mixture in parts]
    return Mixture(*(torch.cat(fields) for fields in zip(*scaled, strict=True)))


def _component_moments(points: Tensor, responsibilities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's total weight, mean and covariance, from `n x size` points and `components x n` weights."""
    totals = responsibilities.sum(-1) + 1e-9
    means = responsibilities @ points / totals.unsqueeze(-1)
    centred = points - means.unsqueeze(1)
    covariances = (centred * responsibilities.unsqueeze(-1)).mT @ centred / totals.view(-1, 1, 1)
    return totals, means, covariances


def _m_step(points: Tensor, responsibilities: Tensor) -> Mixture:
    """A component that holds few points leans on its own variances, and a little on those of all the points."""
    counts, means, covariances = _component_moments(points, responsibilities)
    borrowed = (points.var(0, correction=0) + 1e-12) / (1 + counts.unsqueeze(-1)) ** 2
    diagonal = torch.diag_embed(linalg.diagonal(covariances) + borrowed)
    shrinkage = 1e-6 + 1 / (1 + (counts / (2 * points.shape[-1])) ** 1.5)
    shrinkage = spare_ridges(shrinkage, covariances, counts)
    return Mixture.of(counts, means, torch.lerp(covariances, diagonal, shrinkage.view(-1, 1, 1)))


def _one_component(points: Tensor) -> Mixture:
    return _m_step(points, points.new_ones(1, len(points)))


def fit_mixture(points: Tensor, generator: Generator, most: int = 6, groups: Tensor | None = None) -> Mixture:
    """Fit `n x size` points by splitting components for as long as that describes held-out points better.

    Args:
        most: the largest number of components.
        groups: a label for each point, if some are known to lie apart. The commonest also get a component each.
    """
    if groups is not None:
        counts, commonest = groups.bincount().topk(min(int(groups.max()) + 1, _MAX_GROUPS))
        by_group = _m_step(points, (groups == commonest.unsqueeze(1)).to(points))
        by_group = by_group._replace(log_weights=counts.to(points).log()).evened()
        return blend((0.5, fit_mixture(points, generator, most)), (0.5, by_group))

    points = points[randomness.spread(len(points), min(len(points), _MAX_POINTS), points.device)]
    stretch = torch.arange(len(points), device=points.device) // max(1, len(points) // _STRETCHES)
    training = points[stretch % 4 != 0]
    held_out = points[stretch % 4 == 0]
    if len(training) < _STRETCHES:
        return _one_component(points)
    best = _one_component(training)
    best_score = float(best.log_density(held_out).mean())
    for _ in range(most - 1):
        candidates = [_em(training, _split(training, best, generator, greedy)) for greedy in (True, False)]
        scores = [float(mixture.log_density(held_out).mean()) for mixture in candidates]
        if not max(scores) > best_score + _MIN_GAIN:
            break
        best_score = max(scores)
        best = candidates[scores.index(best_score)]
    return _m_step(points, best.responsibilities(points)).evened()


def fit_fine_mixture(points: Tensor, components: int, generator: Generator) -> Mixture:
    """Fit so many components to some hundred points for each, from centres that lie far apart.

    `fit_mixture` leans the covariance of a small component on its diagonal, which thickens a ridge. With this many
    points, each need only lean on the mean of all components' covariances, as if on one further point.
    """
    scaled = points / (points.std(0) + 1e-12)
    centres = scaled[far_apart(points, components, generator)]
    responsibilities = (-0.5 * (scaled - centres.unsqueeze(1)).square().sum(-1)).softmax(0)
    jitter = torch.diag(1e-8 * points.var(0) + 1e-12)
    for _ in range(3 * _EM_ITERATIONS):
        counts, means, covariances = _component_moments(points, responsibilities)
        counts = counts.view(-1, 1, 1)
        pooled = (counts * covariances).sum(0) / counts.sum()
        mixture = Mixture.of(counts.flatten(), means, (counts * covariances + pooled) / (counts + 1) + jitter)
        responsibilities = mixture.responsibilities(points)
    return mixture.evened()


def _split(points: Tensor, mixture: Mixture, generator: Generator, greedy: bool) -> Tensor:
    """Responsibilities with one more component: one component is cut in two at its mean in one coordinate.

    The pair is chosen by the bimodality coefficient, (skewness^2 + 1) / kurtosis: the largest if `greedy`, and
    otherwise at random, with a strong preference for large ones.
    """
    responsibilities = mixture.responsibilities(points)
    counts = responsibilities.sum(-1, keepdim=True)
    weights = (responsibilities / (counts + 1e-9)).unsqueeze(-1)
    centred = points - mixture.means.unsqueeze(1)
    second, third, fourth = ((weights * centred**power).sum(1) + 1e-300 for power in (2, 3, 4))
    bimodality = ((third**2 / second**3 + 1) / (fourth / second**2)).nan_to_num(0.0)
    bimodality = bimodality.where(counts > 10, 0.0)  # fewer points show no shape
    chosen = bimodality.argmax() if greedy else randomness.categorical(generator, 6 * bimodality.flatten().log())
    component, coordinate = divmod(int(chosen), points.shape[-1])
    upper_half = responsibilities[component] * (centred[component, :, coordinate] > 0)
    responsibilities[component] -= upper_half
    return torch.cat([responsibilities, upper_half.unsqueeze(0)])


def _em(points: Tensor, responsibilities: Tensor) -> Mixture:
    for _ in range(_EM_ITERATIONS):
        mixture = _m_step(points, responsibilities)
        responsibilities = mixture.responsibilities(points)
    return mixture
