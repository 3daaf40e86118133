"""The true value that makes a measurement likeliest, under a likelihood of which only the density is known."""

from collections.abc import Callable

import torch
from torch import Tensor

LogLikelihood = Callable[[Tensor], Tensor]
"""From `rows x cells` true values to the log density of each cell's measurements."""

_HALVINGS = 50  # of a step, from the outputs' whole range down to rounding errors
_SEARCH_STEPS = 12  # each takes the best of those steps, and so at least halves the distance to the peak


def find_peaks(log_likelihood: LogLikelihood, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """Where each likelihood is highest, and the sd of a normal that falls off as fast. No gradient is needed.

    Args:
        candidates: `rows x cells` true values to start from the best of.
    """
    peak = _best(log_likelihood, candidates)
    halvings = torch.arange(_HALVINGS, -1, -1, dtype=peak.dtype, device=peak.device)
    steps = 0.5 ** halvings.unsqueeze(-1) * (2 * peak.abs()).clamp(min=8.0)
    for _ in range(_SEARCH_STEPS):
        peak = _best(log_likelihood, torch.cat([peak[None], peak + steps, peak - steps]))
    height = log_likelihood(peak[None])
    widths = []
    for side in (steps, -steps):
        drop = height - log_likelihood(peak + side)
        fallen = drop > 0.5
        first = fallen.byte().argmax(0, keepdim=True)
        # A normal's log density falls by (step / sd)^2 / 2. Beyond a hard edge the step itself is the width.
        width = steps.gather(0, first) / (2 * drop.gather(0, first).clamp(max=2.0)).sqrt()
        widths.append(torch.where(fallen.any(0), width[0], torch.nan))
    width = torch.stack(widths).nanmean(0)
    return peak, torch.where(width.isnan(), steps[-1], width)


def _best(log_likelihood: LogLikelihood, candidates: Tensor) -> Tensor:
    """For each cell, the first of the candidates with the highest likelihood."""
    return candidates.gather(0, log_likelihood(candidates).argmax(0, keepdim=True))[0]
