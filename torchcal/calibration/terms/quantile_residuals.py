"""Normal measurements that say about their true values what the real ones do, under any likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.likelihoods.noise import NoiseModel

# Measurements are simulated this many times, which puts a residual within about 0.05 sd, or fewer if they are many.
_MOST_SIMULATIONS = 2000
_FEWEST_SIMULATIONS = 200
_MOST_VALUES = 4_000_000


class WorkingResponse(NamedTuple):
    """A standard normal residual, and a native sd. That is NaN where the log density is flat."""

    residual: Tensor
    sd: Tensor


def working_response(
    noise: NoiseModel, measured: Tensor, true: Tensor, parameters: dict[str, Tensor]
) -> WorkingResponse:
    """Each measurement's quantile residual (Dunn and Smyth 1996), and the sd with which it measures its true value.

    The residual is the standard normal quantile of the measurement's rank among simulated ones, with half of any ties.
    Beyond them all, its square grows by twice the fall in log density. The sd is one over the root of the Fisher
    information, so that true + sd * residual is the working response of a generalised linear model.

    Raises:
        NotImplementedError: if the distribution cannot be sampled.
    """
    count = min(_MOST_SIMULATIONS, max(_FEWEST_SIMULATIONS, _MOST_VALUES // len(measured)))
    repeated = true.expand(count, -1)
    simulated = noise.sample(repeated, parameters, seed=0)
    rank = (simulated < measured).sum(0) + 0.5 * (simulated == measured).sum(0)
    residual = torch.special.ndtri((rank.to(true) + 0.5) / (count + 1))
    nearest = measured.clamp(simulated.amin(0), simulated.amax(0))
    at_nearest, at_measured = noise.log_density(torch.stack([nearest, measured]), true.expand(2, -1), parameters)
    fall = (at_nearest - at_measured).nan_to_num(0.0, posinf=1e6).clamp(min=0)
    residual = residual.sign() * (residual.square() + 2 * fall).sqrt()

    with torch.enable_grad():
        repeated = repeated.clone().requires_grad_()
        density = noise.log_density(simulated, repeated, parameters).sum()
        score = torch.autograd.grad(density, repeated)[0] if density.requires_grad else torch.zeros_like(repeated)
    score = score.nan_to_num(0.0, 0.0, 0.0)
    sd = score.square().mean(0).rsqrt()
    # A measurement may fall as its true value rises, as a time does with a rate.
    falls = (score * (simulated - simulated.median(0).values).sign()).mean(0) < 0
    return WorkingResponse(torch.where(falls, -residual, residual), torch.where(sd.isfinite(), sd, torch.nan))
