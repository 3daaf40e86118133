"""The next runs for finding the boundary of the failures, which is where the classifier's latent function is zero."""

import math

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.classifiers.admissibility import Bank

_REALISATIONS = 500  # they give a chance of success to about 0.02
_BAND = 1.0  # the improvement's half-width, in sds of the latent value
_SPACE_FILLING_POINTS = 1500  # of the candidates, that are the reference where there is no posterior
# A run takes only this share off its latent sd, since its outcome gives the sign and not the value. Knowing the sign of
# a centred normal takes off 0.4.
_SD_REDUCTION = 0.5


def expected_improvement(mean: Tensor, sd: Tensor, band: float = _BAND) -> Tensor:
    """E[max(0, (band sd)² - latent²)] for a normal latent value (Ranjan, Bingham and Michailidis 2008)."""
    z = mean.abs() / sd
    low = -band - z
    high = band - z
    mass = torch.special.log_ndtr(high).exp() - torch.special.log_ndtr(low).exp()
    at_low = _normal_density(low)
    at_high = _normal_density(high)
    gain = (band**2 - z**2 - 1) * mass + high * at_high - low * at_low + 2 * z * (at_high - at_low)
    result: Tensor = sd**2 * gain.clamp(min=0)
    return result


def _normal_density(z: Tensor) -> Tensor:
    return (-0.5 * z * z).exp() / math.sqrt(2 * math.pi)


def choose_runs(bank: Bank, candidates: Tensor, count: int, reference: Tensor | None, generator: Generator) -> Tensor:
    """The indices of `count` of the `candidates x coordinates`, most useful first.

    They are chosen greedily, by their expected improvement times their `_relevance` to the reference points. After
    each choice the latent uncertainty is reduced as that run would reduce it, which spreads the batch.

    Args:
        reference: points from the posterior. Without them, some candidates fill the space in their place, which keeps
            the batch out of the corners.
    """
    emphasis = 2  # the power of the relevance
    if reference is None:
        emphasis = 1
        reference = candidates[-_SPACE_FILLING_POINTS:]
    size = len(candidates)
    mean, deviations = _latent_normal(bank.thinned(_REALISATIONS), candidates, reference)

    # A chosen run repels others within about half the spacing of the whole design. A tiny random term breaks ties.
    spacing = 0.5 * (4 * count + len(bank.classifier.runs.points)) ** (-1 / candidates.shape[1])
    room = torch.ones_like(mean[:size]) + 1e-9 * randomness.uniform(generator, size)
    relevance = torch.ones_like(room)
    chosen = []
    for step in range(count):
        sd = _sd(deviations)
        if step % max(2, count // 10) == 0:  # it is the costly part, so is renewed only about ten times
            relevance = _relevance(mean, sd, deviations, size) ** emphasis + 1e-6
        utility = expected_improvement(mean[:size], sd[:size]) * relevance + 1e-200
        best = (utility * room).argmax()
        chosen.append(best)

        direction = deviations[:, best] / sd[best]
        deviations = deviations - _SD_REDUCTION * torch.outer(direction, direction @ deviations)
        room = room * -torch.expm1(-(candidates - candidates[best]).square().sum(-1) / spacing**2)
        room[best] = 0
    return torch.stack(chosen)


def _latent_normal(bank: Bank, candidates: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """A joint normal for the latent values at the candidates and then the reference points.

    Returns:
        Its means, which give each point the bank's chance of its rarer outcome. And `realisations x points` deviations
        D, for which D.T @ D is its covariance.
    """
    latent = bank.latent(torch.cat([candidates, reference]), bank.members(), bank.rule)
    # Only the sign means anything, so each realisation is brought to the same scale.
    latent = latent / latent[:, : len(candidates)].square().mean(1, keepdim=True).sqrt()
    p_success = (latent > 0).double().mean(0)
    p_rarer = torch.minimum(p_success, 1 - p_success) + 0.1 / len(bank)  # never zero
    deviations = (latent - latent.mean(0)) / math.sqrt(len(bank) - 1)
    return _sd(deviations) * torch.special.ndtri(p_rarer), deviations


def _sd(deviations: Tensor) -> Tensor:
    return deviations.square().sum(0).sqrt().clamp(min=1e-12)


def _relevance(mean: Tensor, sd: Tensor, deviations: Tensor, size: int) -> Tensor:
    """How much each of the first `size` points says about the others, as a share of the most that any says.

    It is the sum of its squared correlations with them, each weighted by that point's chance of being misclassified.
    A correlation within two standard errors of zero counts for nothing.
    """
    standardised = deviations / sd
    correlations = standardised[:, :size].T @ standardised[:, size:]
    p_misclassified = torch.special.ndtr(mean[size:] / sd[size:]) + 1e-6
    total: Tensor = (correlations.square() - 4 / len(deviations)).clamp(min=0) @ p_misclassified
    return total / total.max().clamp(min=1e-300)
