"""The next runs: Ranjan's expected improvement for the contour where the latent function is zero."""

import math

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.classifiers.admissibility import Bank

_MEMBERS = 500
_BAND = 1.0  # the improvement's half-width, in sds of the latent value


def expected_improvement(mean: Tensor, sd: Tensor, band: float = _BAND) -> Tensor:
    """E[max(0, (band sd)^2 - latent^2)] for a normal latent value (Ranjan, Bingham and Michailidis 2008)."""
    z = mean.abs() / sd
    low, high = -band - z, band - z
    mass = torch.special.log_ndtr(high).exp() - torch.special.log_ndtr(low).exp()
    at_low, at_high = ((-0.5 * u * u).exp() / math.sqrt(2 * math.pi) for u in (low, high))
    gain = (band**2 - z**2 - 1) * mass + high * at_high - low * at_low + 2 * z * (at_high - at_low)
    result: Tensor = sd**2 * gain.clamp(min=0)
    return result


def choose_runs(bank: Bank, candidates: Tensor, count: int, reference: Tensor | None, generator: Generator) -> Tensor:
    """Indices of `count` candidates, most useful first.

    After each choice the latent uncertainty is reduced as that run would reduce it, which spreads the batch.
    A candidate also counts by how much it says about the `reference` points that are in doubt. Those come from
    the posterior; without one they fill the space, which keeps the batch out of the corners.
    """
    few = bank.thinned(_MEMBERS)
    emphasis, reference = (1, candidates[-1500:]) if reference is None else (2, reference)
    latent = few.latent(torch.cat([candidates, reference]), few.members(), few.rule)
    # Only the sign means anything, and realisations differ widely in scale, which is no doubt about the sign.
    latent = latent / latent[:, : len(candidates)].square().mean(1, keepdim=True).sqrt()
    succeeds = (latent > 0).double().mean(0)
    doubt = torch.minimum(succeeds, 1 - succeeds) + 0.1 / len(few)
    scatter = (latent - latent.mean(0)) / math.sqrt(len(few) - 1)
    size, spacing = len(candidates), 0.5 * (4 * count + len(bank.classifier.runs.points)) ** (-1 / candidates.shape[1])
    room = torch.ones_like(doubt[:size]) + 1e-9 * randomness.uniform(generator, size)
    first_sd = scatter.square().sum(0).sqrt().clamp(min=1e-12)
    mean = first_sd * torch.special.ndtri(doubt)  # the normal with this sd that has the right chance of each sign
    chosen, relevance = [], torch.ones_like(room)
    for i in range(count):
        sd = scatter.square().sum(0).sqrt().clamp(min=1e-12)
        if i % max(2, count // 10) == 0:
            unit, doubt = scatter / sd, torch.special.ndtr(mean[size:] / sd[size:]) + 1e-6
            shared = ((unit[:, :size].T @ unit[:, size:]).square() - 4 / len(few)).clamp(min=0) @ doubt
            relevance = (shared / shared.max().clamp(min=1e-300)) ** emphasis + 1e-6
        best = ((expected_improvement(mean[:size], sd[:size]) * relevance + 1e-200) * room).argmax()
        chosen.append(best)
        # A label tells less than the latent value would: about two thirds of its variance goes.
        direction = scatter[:, best] / sd[best]
        scatter = scatter - 0.5 * torch.outer(direction, direction @ scatter)
        room = room * -torch.expm1(-(candidates - candidates[best]).square().sum(-1) / spacing**2)
        room[best] = 0
    return torch.stack(chosen)
