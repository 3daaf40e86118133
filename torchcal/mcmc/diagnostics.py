"""R-hat, effective sample sizes, and the rule that says when chains have converged.

The statistics, and the thresholds for parameters, are those of Vehtari et al. (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

PARAMETER_RULE = {"r_hat": 1.01, "ess_bulk": 400.0, "ess_tail": 400.0}
HYPERPARAMETER_RULE = {"r_hat": 1.05, "ess_bulk": 100.0}  # looser, since their own quantiles are not the answer
_FEWEST_DRAWS = 8  # a chain: each of its halves needs four for an autocorrelation
_FEWEST_BLOCKS = 16  # a chain, below which the means of blocks give too rough an estimate to correct anything
_TAILS = (0.05, 0.95)


@dataclass(frozen=True)
class Diagnosis:
    """One quantity's rank-normalised split R-hat and its bulk and tail effective sample sizes."""

    name: str
    is_parameter: bool
    r_hat: float
    ess_bulk: float
    ess_tail: float

    @property
    def rule(self) -> dict[str, float]:
        """The ceiling on "r_hat", and the floors under the effective sample sizes, by their fields' names."""
        return PARAMETER_RULE if self.is_parameter else HYPERPARAMETER_RULE

    @property
    def converged(self) -> bool:
        sizes = all(getattr(self, key) >= floor for key, floor in self.rule.items() if key != "r_hat")
        return sizes and self.r_hat < self.rule["r_hat"]

    @property
    def progress(self) -> float:
        """Roughly the share of the needed draws that are in hand. R-hat's excess falls as 1 / draws."""
        shares = [getattr(self, key) / floor for key, floor in self.rule.items() if key != "r_hat"]
        shares.append((self.rule["r_hat"] - 1) / max(self.r_hat - 1, 1e-9))
        return float(min(np.nan_to_num(shares, nan=0.0).min(), 1.0))


def diagnose(draws: NDArray[Any], names: Sequence[str], parameters: int = 0, block: int = 1) -> list[Diagnosis]:
    """Judge `chains x draws x quantities`, of which the first `parameters` are held to the stricter rule.

    A hyperparameter that has one value throughout is not sampled, and is left out.

    Args:
        block: how many successive draws one move gives. Their autocorrelation is then low and flat, so the usual
            estimator, which stops summing at the first noisy dip, misses much of it. Each effective sample size is
            the smaller of that estimator's and the one from the means of such blocks.
    """
    from arviz_stats.base import array_stats  # slow to import, and not needed until a round has run

    results = []
    for i, name in enumerate(names):
        values = draws[..., i]
        constant = values.min() == values.max()
        if constant and i >= parameters:
            continue
        if constant or values.shape[1] < _FEWEST_DRAWS:
            results.append(Diagnosis(name, i < parameters, np.nan, np.nan, np.nan))
            continue
        if len(values) == 1:  # R-hat compares chains, so a lone one is compared with itself, in four pieces
            pieces = values[:, values.shape[1] % 2 :].reshape(2, -1)
        else:
            pieces = values
        with np.errstate(all="ignore"):
            r_hat = array_stats.rhat(pieces, chain_axis=0, draw_axis=1)
            bulk = array_stats.ess(values, chain_axis=0, draw_axis=1, method="bulk")
            tail = array_stats.ess(values, chain_axis=0, draw_axis=1, method="tail", prob=_TAILS)
            if block > 1 and values.shape[1] >= _FEWEST_BLOCKS * block:
                below = [values <= quantile for quantile in np.quantile(values, _TAILS)]
                bulk = np.fmin(bulk, _ess_from_blocks(_normal_scores(values), block))
                tail = np.fmin.reduce([tail, *(_ess_from_blocks(each.astype(float), block) for each in below)])
        results.append(Diagnosis(name, i < parameters, float(r_hat), float(bulk), float(tail)))
    return results


def _normal_scores(values: NDArray[Any]) -> NDArray[Any]:
    """The normal quantiles of the values' ranks among all chains."""
    from scipy import special, stats

    scores: NDArray[Any] = special.ndtri(stats.rankdata(values).reshape(values.shape) / (values.size + 1))
    return scores


def _ess_from_blocks(values: NDArray[Any], block: int) -> float:
    """The effective sample size of the mean of `chains x draws` values: var(values) / var(their mean).

    The mean is also that of the blocks' means, so its variance is theirs over their own effective sample size.
    """
    from arviz_stats.base import array_stats

    chains, draws = values.shape
    used = draws - draws % block
    means = values[:, :used].reshape(chains, -1, block).mean(2)
    of_means = array_stats.ess(means, chain_axis=0, draw_axis=1, method="mean")
    return float(of_means * values.var() / means.var() * draws / used)


def describe_slowest(diagnoses: Sequence[Diagnosis], most: int = 5) -> str:
    """The unconverged quantities, slowest first, in words."""
    slow = sorted((d for d in diagnoses if not d.converged), key=lambda d: d.progress)
    parts = []
    for d in slow[:most]:
        effective = min(d.ess_bulk, d.ess_tail) if d.is_parameter else d.ess_bulk
        parts.append(f"{d.name} (R-hat {d.r_hat:.3f}, {effective:.0f} effective draws of {d.rule['ess_bulk']:.0f})")
    return ", ".join(parts) + (f" and {len(slow) - most} more" if len(slow) > most else "")


@dataclass(frozen=True)
class Row:
    """One quantity's posterior, and its diagnostics. Those are NaN if it never varied.

    Attributes:
        mode, probabilities: of a discrete parameter's values. A category has only these, and NaN for the figures.
    """

    mean: float
    sd: float
    q05: float
    q50: float
    q95: float
    r_hat: float
    ess_bulk: float
    ess_tail: float
    mode: str | int | float | None = None
    probabilities: dict[str, float] | None = None


def tabulate(draws: NDArray[Any], names: Sequence[str], diagnoses: Sequence[Diagnosis]) -> dict[str, Row]:
    """A row for each of `chains x draws x quantities`."""
    judged = {d.name: (d.r_hat, d.ess_bulk, d.ess_tail) for d in diagnoses}
    rows = {}
    for i, name in enumerate(names):
        values = draws[..., i]
        mean = float(values.mean())
        sd = float((values - mean).std(ddof=1))
        q05, q50, q95 = map(float, np.quantile(values, [0.05, 0.5, 0.95]))
        r_hat, bulk, tail = map(float, judged.get(name, (np.nan, np.nan, np.nan)))
        rows[name] = Row(mean, sd, q05, q50, q95, r_hat, bulk, tail)
    return rows
