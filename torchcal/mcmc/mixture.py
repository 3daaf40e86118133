"""Mixtures of normals, fitted to draws, that jumps take their proposals from.

The fit is expectation-maximisation (Dempster, Laird and Rubin 1977), adding one component at a time.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.gp import linalg

_MOST_GROUPS = 24


class Mixture(NamedTuple):
    """`components` log weights, `components x size` means, and lower Cholesky factors with their inverses."""

    log_weights: Tensor
    means: Tensor
    roots: Tensor
    inverse_roots: Tensor

    @classmethod
    def of(cls, weights: Tensor, means: Tensor, covariances: Tensor) -> "Mixture":
        roots = linalg.cholesky(covariances).contiguous()
        inverses = linalg.solve_lower(roots, linalg.identity(means.shape[-1], means)).contiguous()
        return cls((weights / weights.sum()).log(), means, roots, inverses)

    def standardise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each of n points in each component's units (`components x n x size`), and the joint log densities."""
        white = (points - self.means.unsqueeze(1)) @ self.inverse_roots.mT
        heights = self.log_weights - linalg.diagonal(self.roots).log().sum(-1)
        return white, heights.unsqueeze(-1) - 0.5 * white.square().sum(-1)

    def widened(self, factor: float) -> "Mixture":
        return self._replace(roots=self.roots * factor, inverse_roots=self.inverse_roots / factor)


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    """One mixture from several, each with its share."""
    total = sum(share for share, _ in parts)
    scaled = [mixture._replace(log_weights=mixture.log_weights + math.log(share / total)) for share, mixture in parts]
    return Mixture(*(torch.cat(fields) for fields in zip(*scaled, strict=True)))


def _fit(points: Tensor, membership: Tensor) -> Mixture:
    counts, size = membership.sum(-1) + 1e-9, points.shape[-1]
    means = membership @ points / counts.unsqueeze(-1)
    centred = points - means.unsqueeze(1)
    covariances = (centred * membership.unsqueeze(-1)).mT @ centred / counts.view(-1, 1, 1)
    # A component that holds few points leans on its own variances, and a little on those of all the points.
    variances = linalg.diagonal(covariances) + (points.var(0, correction=0) + 1e-12) / (1 + counts.unsqueeze(-1)) ** 2
    shrink = (1e-6 + 1 / (1 + (counts / (2 * size)) ** 1.5)).view(-1, 1, 1)
    return Mixture.of(counts, means, torch.lerp(covariances, torch.diag_embed(variances), shrink))


def fit_mixture(points: Tensor, generator: Generator, most: int = 6, groups: Tensor | None = None) -> Mixture:
    """Fit `n x size` points by splitting components for as long as that describes held-out points better.

    Args:
        groups: a label for each point, if some are known to lie apart. The commonest also get a component each.
    """
    if groups is not None:
        counts, commonest = groups.bincount().topk(min(int(groups.max()) + 1, _MOST_GROUPS))
        own = _fit(points, (groups == commonest.unsqueeze(1)).to(points))
        own = own._replace(log_weights=(0.6 * counts.to(points).log()).log_softmax(0))
        return blend((0.5, fit_mixture(points, generator, most)), (0.5, own))
    points = points[randomness.spread(len(points), min(len(points), 1500), points.device)]
    held_out = torch.arange(len(points), device=points.device) // max(1, len(points) // 24) % 4 == 0
    train, test = points[~held_out], points[held_out]
    if len(train) < 24:
        return _fit(points, points.new_ones(1, len(points)))
    best = _fit(train, train.new_ones(1, len(train)))
    score = float(best.standardise(test)[1].logsumexp(0).mean())
    for _ in range(most - 1):
        candidates = [_refine(train, _split(train, best, generator, attempt)) for attempt in range(2)]
        scores = [float(mixture.standardise(test)[1].logsumexp(0).mean()) for mixture in candidates]
        if not max(scores) > score + 0.03:
            break
        best, score = candidates[scores.index(max(scores))], max(scores)
    best = _fit(points, best.standardise(points)[1].softmax(0))
    # Lesser modes get more than their share of the proposals.
    return best._replace(log_weights=(0.6 * best.log_weights).log_softmax(0))


def _split(points: Tensor, mixture: Mixture, generator: Generator, attempt: int) -> Tensor:
    """Memberships with one more component: the most two-humped coordinate of one component is cut in two."""
    membership = mixture.standardise(points)[1].softmax(0)
    weights = membership / (membership.sum(-1, keepdim=True) + 1e-9)
    centred = points - mixture.means.unsqueeze(1)
    m2, m3, m4 = ((weights.unsqueeze(-1) * centred**k).sum(1) + 1e-300 for k in (2, 3, 4))
    humps = ((m3**2 / m2**3 + 1) / (m4 / m2**2)).nan_to_num(0.0) * (membership.sum(-1, keepdim=True) > 10)
    chosen = humps.argmax() if attempt == 0 else randomness.categorical(generator, 6 * humps.flatten().log())
    component, coordinate = divmod(int(chosen), points.shape[-1])
    moved = membership[component] * (centred[component, :, coordinate] > 0)
    membership[component] -= moved
    return torch.cat([membership, moved.unsqueeze(0)])


def _refine(points: Tensor, membership: Tensor) -> Mixture:
    for _ in range(12):
        mixture = _fit(points, membership)
        membership = mixture.standardise(points)[1].softmax(0)
    return mixture
