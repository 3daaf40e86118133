"""The check `fit`: the simulator itself reproduces the measurements within their errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from torchcal.analysis.regression import FALSE_ALARM, Outliers, Regression, largest_misfit, misfits
from torchcal.checks.check import Check
from torchcal.checks.naming import cite
from torchcal.study import Study
from torchcal.study.data import MIN_SUCCESSES
from torchcal.wording import quote

MOST_UNEXPLAINED = 0.5  # of the measurements' variation, left to the discrepancy
MOST_OFFSET = 3.0  # sds of the runs
MOST_DISCOUNTED = 0.33  # of the measurements with heavy tails
_PRIOR_RUNS = 100  # enough to give an output's spread to about 7%
_LACK_OF_FIT = 2.25  # a ratio of variances that matters, however many replicates there are


@dataclass(frozen=True)
class BestDraw:
    """The posterior draw that fits best, apart from the outliers.

    Attributes:
        white: its whitened residual, which has `freedom` degrees of freedom.
        errors: each measurement's residual given the others', in sds, or with heavy tails in the noise's scales.
    """

    white: np.ndarray
    freedom: float
    errors: np.ndarray

    @property
    def squares(self) -> float:
        return float(self.white @ self.white)


def best_draw(regression: Regression, outliers: Outliers) -> BestDraw:
    """At a posterior draw the sum of squares is chi-squared (Johnson 2007), so at the best one it is no larger."""
    fit, whiten = outliers.fit, regression.whiten
    draws = regression.draws - fit.absorbed @ (fit.absorbed.T @ regression.draws)
    white = fit.residual if fit.dropped else draws[:, (draws**2).sum(0).argmin()]
    errors = whiten.transposed(white[:, None])[:, 0] / np.sqrt(whiten.precision.clip(1e-300))
    errors *= np.sqrt(regression.measured.stretch)
    errors[list(fit.dropped)] = outliers.gaps
    return BestDraw(white, max(1.0, float(whiten.freedom.sum()) - len(fit.dropped)), errors)


def check_fit(study: Study, regression: Regression, outliers: Outliers, best: BestDraw) -> Check:
    size, limit = np.sqrt(best.squares / best.freedom), largest_misfit(best.freedom)
    if misfits(best.squares, best.freedom):
        errors = np.abs(best.errors)
        errors[list(outliers.fit.dropped)] = 0
        advice = (
            "Check the units, the stated noise and the priors, and whether the simulator lacks something that the "
            "measurements show."
        )
        if study.settings.discrepancy.enabled is not True:
            advice += " A discrepancy (see discrepancy.enabled) allows for a simulator that is biased."
        return Check(
            False,
            f"The best fit misses the measurements by {size:,.1f} sd, where chance allows {limit:.1f}. It misses "
            f"{(errors > 2).sum():,} of the {len(errors):,} by more than 2 sd, and the worst by {errors.max():,.1f}: "
            f"{cite(study, regression.measured, int(errors.argmax()))}. The intervals are too narrow to believe. "
            f"{advice}",
        )
    for fault in (
        *_tails_work(study, regression, best),
        *_lack_of_fit(study, regression, best),
        *_discrepancy_works(study, regression, outliers),
    ):
        return Check(False, fault)
    apart = ", outliers apart" * bool(outliers.fit.dropped or regression.measured.discounted.any())
    return Check(
        True, f"The best fit misses the measurements by {size:.1f} sd{apart}, where chance allows {limit:.1f}."
    )


def _name(study: Study, outputs: np.ndarray) -> str:
    first = study.outputs[outputs[0]]
    return quote(first.name if (outputs == outputs[0]).all() else first.group)


def _tails_work(study: Study, regression: Regression, best: BestDraw) -> Iterator[str]:
    """Heavy tails are for a few measurements. Where they take many more than chance would, the model misses."""
    measured = regression.measured
    for group in np.unique(measured.group[measured.discounted]):
        own = measured.group == group
        gaps, total = np.abs(best.errors[own & measured.discounted]), int(own.sum())
        chance = stats.binom.sf(len(gaps) - 1, total, 2 * stats.t.sf(max(gaps.min(), 4), measured.degrees[own].min()))
        if len(gaps) > MOST_DISCOUNTED * total and chance < FALSE_ALARM:
            yield (
                f"The best fit misses {len(gaps):,} of the {total:,} measurements of "
                f"{_name(study, measured.output[own])} by about {np.median(gaps):,.0f} times the noise, and the heavy "
                f"tails discount them, where the limit is {MOST_DISCOUNTED:.0%}. Check the units, the stated noise and "
                "the priors, and whether the simulator lacks something that the measurements show."
            )


def _lack_of_fit(study: Study, regression: Regression, best: BestDraw) -> Iterator[str]:
    """An estimated noise grows to cover any misfit. Only replicates show that, by the classical F test."""
    measured, whiten = regression.measured, regression.whiten
    within = np.arange(len(best.white)) >= whiten.size
    for group in np.unique(measured.group[measured.estimated]):
        own = whiten.labels(measured.group) == group
        (gaps, first), (scatter, second) = (
            ((best.white[part] ** 2).sum(), whiten.freedom[part].sum()) for part in (own & ~within, own & within)
        )
        if first < 0.5 or second < 1.5 or scatter < 1e-12:
            continue
        ratio, limit = gaps / first / (scatter / second), max(_LACK_OF_FIT, stats.f.isf(FALSE_ALARM, first, second))
        if ratio > limit:
            yield (
                f"The best fit misses the measurements of {_name(study, measured.output[measured.group == group])} by "
                f"{ratio**0.5:,.1f} times what their replicates' scatter explains, where chance allows "
                f"{limit**0.5:.1f}. The estimated noise has grown to cover the gap. Check the units and the priors, "
                "and whether the simulator lacks something that the measurements show."
            )


def _discrepancy_works(study: Study, regression: Regression, outliers: Outliers) -> Iterator[str]:
    """What is left to the discrepancy: of the measurements' shape, and their level."""
    residuals, measured = regression.residuals, regression.measured
    usable = np.isin(np.arange(len(measured.value)), outliers.fit.dropped, invert=True) & ~measured.discounted
    advice = (
        "The parameters then say little about reality. Check the units, and whether the simulator models what was "
        "measured. If it is known to be close, say so with a prior on discrepancy.sd under [hyperparameters]."
    )
    for group in np.unique(measured.group) if residuals.discrepancy.any() else ():
        if not (own := usable & (measured.group == group)).any():
            continue
        outputs, cells = measured.output[own], measured.cell[own]
        scales = np.array([study.outputs[j].scale for j in outputs])
        scales, centres = scales / scales.max(), np.array([study.outputs[j].centre for j in outputs]) / scales.max()
        gaps = (measured.value[own] - residuals.means[:, cells]) * scales
        chance = np.mean((measured.variance[own] + residuals.emulator.diagonal()[cells]) * scales**2)
        signal, left = np.var(centres + measured.value[own] * scales) - chance, gaps.var(1) - chance
        # If some draw leaves little, the discrepancy only stands in for a parameter, which `identified` judges.
        if left.min() > max(4 * chance, MOST_UNEXPLAINED / 2 * signal) and np.median(left) > MOST_UNEXPLAINED * signal:
            share = min(1, np.median(left) / max(signal, 1e-300))
            yield (
                f"The discrepancy does most of the work: the simulator leaves it {share:.0%} of the variation in "
                f"{_name(study, outputs)}, where the limit is {MOST_UNEXPLAINED:.0%}. {advice}"
            )
        runs = study.run_y[study.success][:, np.unique(outputs)] / max(study.outputs[j].scale for j in outputs)
        if len(runs) < MIN_SUCCESSES:  # the user's own function stands in for them, over the prior
            runs = residuals.at(residuals.prior[:_PRIOR_RUNS])[:, cells] * scales
        spread = np.sqrt(np.nanvar(runs, 0).mean() + chance)
        if (offset := np.abs(gaps.mean(1)).min() / spread) > MOST_OFFSET:
            yield (
                f"The discrepancy does most of the work: it shifts {_name(study, outputs)} by {offset:,.1f} times the "
                f"sd of the runs, where the limit is {MOST_OFFSET:g}. {advice}"
            )
