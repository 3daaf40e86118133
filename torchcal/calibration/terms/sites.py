"""Normal approximations to each cell's likelihood: the sites of expectation propagation (Minka 2001).

The posterior does not depend on them. The better they are, the better the chains mix. Everything here is in scaled
units, and has the cells as its last dimension.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcal.likelihoods.peaks import LogLikelihood, find_peaks

_NODES = 41  # of each of the three grids that make up a quadrature
_REACH = 7.0  # of each grid, in its own sds
# A site's precision stays within this factor of that which the likelihood has at its peak. In a heavy tail, or where
# the log likelihood is straight, matching moments would give it none at all.
_MOST_PRECISION_RATIO = 100.0
_DAMPING = 0.8  # the share of an update that is taken. Updating all sites at once would otherwise overshoot.


@dataclass(frozen=True)
class Sites:
    """N(mean; f, variance) in place of each cell's likelihood of its true value f.

    Attributes:
        probe: the log densities at the first sites, by which a likelihood is known when it is passed again.
    """

    mean: Tensor
    variance: Tensor
    probe: Tensor


def propagate(sites: Sites, log_likelihood: LogLikelihood, mean: Tensor, variance: Tensor) -> Sites:
    """One parallel update of expectation propagation, from the true values' posterior moments under `sites`.

    The cavity is that posterior without a cell's own site. The new site makes the cavity times the site have the mean
    and variance of the cavity times the likelihood. A cavity is taken to be at least half as wide as the likelihood, so
    that a site describes it over the range that theta may move the true value in, and not at one point.
    """
    peak, width = find_peaks(log_likelihood, torch.stack([mean, sites.mean]))
    least = 1 / (_MOST_PRECISION_RATIO * width.square())
    cavity_precision = (1 / variance - 1 / sites.variance).maximum(least)
    cavity_mean = mean + (mean - sites.mean) / (sites.variance * cavity_precision)
    cavity_precision = cavity_precision.minimum(4 / width.square())

    tilted_mean, tilted_variance = _tilted_moments(log_likelihood, cavity_mean, cavity_precision, peak, width)
    precision = (1 / tilted_variance - cavity_precision).clamp(least, _MOST_PRECISION_RATIO / width.square())
    shift = tilted_mean * (cavity_precision + precision) - cavity_mean * cavity_precision
    precision = torch.lerp(1 / sites.variance, precision, _DAMPING)
    shift = torch.lerp(sites.mean / sites.variance, shift, _DAMPING)
    usable = (shift / precision).isfinite()
    return replace(
        sites,
        mean=torch.where(usable, shift / precision, sites.mean),
        variance=torch.where(usable, 1 / precision, sites.variance),
    )


def _tilted_moments(
    log_likelihood: LogLikelihood, mean: Tensor, precision: Tensor, peak: Tensor, width: Tensor
) -> tuple[Tensor, Tensor]:
    """Of a normal times the likelihood, by the trapezoid rule on grids around each of the two and their product."""
    nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=mean.dtype, device=mean.device).unsqueeze(-1)
    joint_precision = precision + width**-2
    joint_mean = (mean * precision + peak * width**-2) / joint_precision
    grids = [mean + nodes * precision.rsqrt(), peak + nodes * width, joint_mean + nodes * joint_precision.rsqrt()]
    grid = torch.cat(grids).sort(0).values
    padded = torch.cat([grid[:1], grid, grid[-1:]])
    log_weights = log_likelihood(grid) - 0.5 * precision * (grid - mean).square() + (padded[2:] - padded[:-2]).log()
    weights = log_weights.nan_to_num(-math.inf, neginf=-math.inf).softmax(0)
    tilted_mean = (weights * grid).sum(0)
    return tilted_mean, (weights * (grid - tilted_mean).square()).sum(0)
