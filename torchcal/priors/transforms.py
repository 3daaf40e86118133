"""The pieces of the maps between the real line and a prior's support."""

import torch
from torch import Tensor

TINY = 1e-300
"""A floor that keeps a logarithm finite. It is near the smallest normal float64."""

SCALE_DRAWS = 1000
"""How many draws from a prior `centre_and_scale` reads. They only set units for a sampler, so a few percent will do."""

# A few float64 steps below 1, so that both ends map to finite points, about 8 sds out.
_MARGIN = 1e-15


def probit(u: Tensor) -> Tensor:
    """The standard normal quantile of u. A value on or beyond 0 or 1 moves just inside."""
    z: Tensor = torch.special.ndtri(u.clamp(_MARGIN, 1 - _MARGIN))
    return z


def centre_and_scale(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Along the first dimension, the median and half the width of the central 68%: for a normal, its mean and sd."""
    ordered = draws.sort(0).values
    below, median, above = (ordered[len(draws) * percent // 100] for percent in (16, 50, 84))
    return median, (above - below) / 2
