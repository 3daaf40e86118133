"""The check `fit`: the simulator itself reproduces the measurements within their errors.

The first test is of the sum of squares. Heavy tails, an estimated noise and a discrepancy can each grow to hide a
misfit from it, so each has a test of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from torchcal.analysis.regression import FALSE_ALARM, Outliers, Regression, largest_misfit, misfits
from torchcal.analysis.residuals import Residuals
from torchcal.checks.check import Check
from torchcal.checks.naming import cite
from torchcal.study import Study
from torchcal.study.data import MIN_SUCCESSES
from torchcal.wording import quote

MOST_UNEXPLAINED = 0.5  # of the measurements' variation, left to the discrepancy. Beyond it the simulator does less.
MOST_OFFSET = 3.0  # sds of the runs. A larger offset is beyond what any value of the parameters could do.
MOST_DISCOUNTED = 0.33  # of the measurements with heavy tails, which are meant for a minority
_LEAST_DISCOUNTED_GAP = 4  # in the noise's scales: what a discounted measurement is taken to be off by, at least
_PRIOR_RUNS = 100  # enough to give an output's spread to about 7%
_LACK_OF_FIT = 2.25  # a ratio of variances that matters, however many replicates there are: 1.5 times in sd

_DISCREPANCY_ADVICE = (
    "The parameters then say little about reality. Check the units, and whether the simulator models what was "
    "measured. If it is known to be close, say so with a prior on discrepancy.sd under [hyperparameters]."
)


@dataclass(frozen=True)
class BestDraw:
    """The posterior draw that fits best, or if there are outliers, the best fit without them.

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
    fit = outliers.fit
    whiten = regression.whiten
    if fit.dropped:
        white = fit.residual
    else:
        white = regression.draws[:, (regression.draws**2).sum(0).argmin()]
    errors = whiten.transposed(white[:, None])[:, 0] / np.sqrt(whiten.precision.clip(1e-300))
    errors *= np.sqrt(regression.measured.stretch)
    errors[list(fit.dropped)] = outliers.gaps
    return BestDraw(white, max(1.0, float(whiten.freedom.sum()) - len(fit.dropped)), errors)


def check_fit(study: Study, regression: Regression, outliers: Outliers, best: BestDraw) -> Check:
    """The first fault that the tests find, or else the size of the misfit."""
    size = np.sqrt(best.squares / best.freedom)
    limit = largest_misfit(best.freedom)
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
    faults = [
        *_hidden_by_tails(study, regression, best),
        *_hidden_by_noise(study, regression, best),
        *_hidden_by_discrepancy(study, regression.residuals, outliers),
    ]
    if faults:
        return Check(False, faults[0])
    apart = ", outliers apart" if outliers.fit.dropped or regression.measured.discounted.any() else ""
    return Check(
        True, f"The best fit misses the measurements by {size:.1f} sd{apart}, where chance allows {limit:.1f}."
    )


def _name(study: Study, outputs: np.ndarray) -> str:
    """The quoted name of some measurements' output, or of their group if they are of several."""
    first = study.outputs[outputs[0]]
    return quote(first.name if (outputs == outputs[0]).all() else first.group)


def _hidden_by_tails(study: Study, regression: Regression, best: BestDraw) -> Iterator[str]:
    """A message for each group in which heavy tails discount many more measurements than a binomial test allows."""
    measured = regression.measured
    for group in np.unique(measured.group[measured.discounted]):
        in_group = measured.group == group
        total = int(in_group.sum())
        gaps = np.abs(best.errors[in_group & measured.discounted])
        p_so_far_out = 2 * stats.t.sf(max(gaps.min(), _LEAST_DISCOUNTED_GAP), measured.degrees[in_group].min())
        p_value = stats.binom.sf(len(gaps) - 1, total, p_so_far_out)
        if len(gaps) > MOST_DISCOUNTED * total and p_value < FALSE_ALARM:
            name = _name(study, measured.output[in_group])
            yield (
                f"The best fit misses {len(gaps):,} of the {total:,} measurements of "
                f"{name} by about {np.median(gaps):,.0f} times the noise, and the heavy "
                f"tails discount them, where the limit is {MOST_DISCOUNTED:.0%}. Check the units, the stated noise and "
                "the priors, and whether the simulator lacks something that the measurements show."
            )


def _hidden_by_noise(study: Study, regression: Regression, best: BestDraw) -> Iterator[str]:
    """A message for each group with an estimated noise that fails the classical F test for lack of fit.

    That compares the misfit of the cells' means with the pure error, the scatter of replicates about those means.
    """
    measured = regression.measured
    whiten = regression.whiten
    of_replicates = np.arange(len(best.white)) >= whiten.size
    for group in np.unique(measured.group[measured.estimated]):
        in_group = whiten.labels(measured.group) == group
        between = in_group & ~of_replicates
        within = in_group & of_replicates
        lack_of_fit = (best.white[between] ** 2).sum()
        pure_error = (best.white[within] ** 2).sum()
        freedom_between = whiten.freedom[between].sum()
        freedom_within = whiten.freedom[within].sum()
        if freedom_between < 0.5 or freedom_within < 1.5 or pure_error < 1e-12:
            continue
        ratio = lack_of_fit / freedom_between / (pure_error / freedom_within)
        limit = max(_LACK_OF_FIT, stats.f.isf(FALSE_ALARM, freedom_between, freedom_within))
        if ratio > limit:
            yield (
                f"The best fit misses the measurements of {_name(study, measured.output[measured.group == group])} by "
                f"{ratio**0.5:,.1f} times what their replicates' scatter explains, where chance allows "
                f"{limit**0.5:.1f}. The estimated noise has grown to cover the gap. Check the units and the priors, "
                "and whether the simulator lacks something that the measurements show."
            )


def _hidden_by_discrepancy(study: Study, residuals: Residuals, outliers: Outliers) -> Iterator[str]:
    """A message for each group whose shape or level is mostly left to the discrepancy. Outliers do not count."""
    if not residuals.discrepancy.any():
        return
    measured = residuals.measured
    usable = ~measured.discounted
    usable[list(outliers.fit.dropped)] = False
    for group in np.unique(measured.group):
        counted = usable & (measured.group == group)
        if counted.any():
            yield from _discrepancy_faults(study, residuals, counted)


def _discrepancy_faults(study: Study, residuals: Residuals, counted: np.ndarray) -> Iterator[str]:
    """The tests of shape and of level, on the flagged measurements of one group."""
    measured = residuals.measured
    outputs = measured.output[counted]
    cells = measured.cell[counted]

    # The group's outputs are compared in the user's units, divided by the largest of their scales.
    scales = np.array([study.outputs[index].scale for index in outputs])
    unit = scales.max()
    scales = scales / unit
    centres = np.array([study.outputs[index].centre for index in outputs]) / unit
    gaps = (measured.value[counted] - residuals.means[:, cells]) * scales  # `draws x measurements`
    by_chance = np.mean((measured.variance[counted] + residuals.emulator.diagonal()[cells]) * scales**2)

    # The shape: variances over the measurements, beyond the noise's and the emulator's. If some draw leaves little,
    # the discrepancy only stands in for a parameter, which the check `identified` judges.
    variation = np.var(centres + measured.value[counted] * scales) - by_chance
    unexplained = gaps.var(1) - by_chance
    no_draw_fits = unexplained.min() > max(4 * by_chance, MOST_UNEXPLAINED / 2 * variation)
    if no_draw_fits and np.median(unexplained) > MOST_UNEXPLAINED * variation:
        share = min(1, np.median(unexplained) / max(variation, 1e-300))
        yield (
            f"The discrepancy does most of the work: the simulator leaves it {share:.0%} of the variation in "
            f"{_name(study, outputs)}, where the limit is {MOST_UNEXPLAINED:.0%}. {_DISCREPANCY_ADVICE}"
        )

    # The level: the least mean gap of any draw, against the spread of the runs.
    runs = study.run_y[study.success][:, np.unique(outputs)] / unit
    if len(runs) < MIN_SUCCESSES:  # the user's own function stands in for them, over the prior
        runs = residuals.at(residuals.prior[:_PRIOR_RUNS])[:, cells] * scales
    with np.errstate(over="ignore"):  # a run may have blown up
        offset = np.abs(gaps.mean(1)).min() / np.sqrt(np.nanvar(runs, 0).mean() + by_chance)
    if offset > MOST_OFFSET:
        yield (
            f"The discrepancy does most of the work: it shifts {_name(study, outputs)} by {offset:,.1f} times the "
            f"sd of the runs, where the limit is {MOST_OFFSET:g}. {_DISCREPANCY_ADVICE}"
        )
