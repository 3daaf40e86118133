"""Whether a parameter's values are spread by ratios, so that it is better emulated on the log scale."""

import math

import numpy as np

from torchcal.study.columns import Prior
from torchcal.study.distributions import draws_of

_KOLMOGOROV_99 = 1.63
_LEAST_RATIO = 5.0  # of the 80% quantile to the 20% one, which is 4 for an even spread from 0


def _unevenness(ordered: np.ndarray) -> float:
    """The Kolmogorov distance from an even spread over the same range."""
    return float(np.abs((ordered - ordered[0]) / np.ptp(ordered) - np.linspace(0, 1, len(ordered))).max())


def is_log_spaced(values: np.ndarray) -> bool:
    """Whether they are uneven beyond chance, far more even in the logarithm, and not so through a few strays."""
    ordered = np.unique(values)
    if len(ordered) < 5 or ordered[0] <= 0:
        return False
    low, high = np.quantile(ordered, [0.2, 0.8])
    linear = _unevenness(ordered)
    chance = _KOLMOGOROV_99 / math.sqrt(len(ordered))
    return bool(high > _LEAST_RATIO * low and linear > min(chance, 0.5) and _unevenness(np.log(ordered)) < linear / 2)


def on_log_scale(prior: Prior, values: np.ndarray | None) -> bool:
    """The scale of a parameter with these values in its runs. With no runs, draws of its prior stand in for them."""
    if prior.kind in ("log_uniform", "log_normal", "fixed") or prior.low < 0:
        return prior.kind in ("log_uniform", "log_normal")
    if prior.discrete:
        return prior.low > 0 and is_log_spaced(prior.values)
    if values is None and prior.kind == "object" and (draws := draws_of(prior.distribution, 200)) is not None:
        values = np.array(draws.tolist())
    return values is not None and is_log_spaced(values)
