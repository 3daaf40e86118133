"""The check `outliers`: no few measurements disagree with the rest and move theta."""

import numpy as np

from torchcal.analysis.regression import Outliers, outlier_limit
from torchcal.analysis.residuals import MeasuredValues, Residuals
from torchcal.checks.check import Check
from torchcal.checks.naming import cite
from torchcal.study import Study
from torchcal.wording import count, listing, quote

# Outliers that do less than these leave the posterior's intervals much as they would be, so are only mentioned.
MOST_SHIFT = 0.5  # of a parameter, in posterior sds
MOST_WIDENING = 1.5  # the factor on the fitted errors' sd


def check_outliers(study: Study, residuals: Residuals, found: Outliers, errors: np.ndarray) -> Check:
    """It fails if there are outliers, and they matter. `errors` are the measurements' residuals at the best fit."""
    measured = residuals.measured
    dropped = found.fit.dropped
    limit = f"the limit is {outlier_limit(len(measured.value)):.1f}"
    if not dropped and measured.discounted.any():
        return Check(True, _describe_discounted(study, measured, errors))
    if not dropped:
        return Check(True, f"No measurement stands apart from the rest ({limit} sd).")

    places = "; ".join(
        f"{cite(study, measured, i)} is {abs(gap):,.0f} sd off" for i, gap in zip(dropped, found.gaps, strict=True)
    )
    some = f"{count(len(dropped), 'measurement')} of {len(measured.value):,}"
    text = f"{some} cannot be squared with the rest: {places} ({limit})."
    effect = _describe_effect(study, residuals, found)
    if effect is None:
        return Check(True, f"{text} That moves no parameter by {MOST_SHIFT} sd.")

    remedy = "Look for a typing error or a wrong unit, then correct the value or remove it."
    output = study.outputs[measured.output[dropped[0]]]
    if study.noise_covariance is None and output.noise == "normal":
        remedy += f' If such errors do occur, set noise = "student_t" in outputs.{output.group}, which discounts them.'
    return Check(False, f"{text} {effect} {remedy}")


def _describe_discounted(study: Study, measured: MeasuredValues, errors: np.ndarray) -> str:
    """A sentence on the measurements that heavy tails discount, the farthest first."""
    far = np.flatnonzero(measured.discounted)
    far = far[np.argsort(-np.abs(errors[far]))]
    shown = listing((f"{cite(study, measured, i)} ({abs(errors[i]):,.0f} sd off)" for i in far.tolist()), 3)
    return f"The heavy tails discount {len(far):,} of the {len(errors):,} measurements: {shown}."


def _describe_effect(study: Study, residuals: Residuals, found: Outliers) -> str | None:
    """A sentence on what the outliers do to the posterior, or None if that is little."""
    if not residuals.names:  # only categories are calibrated, and the regression cannot judge those
        return "That may decide which levels fit."
    shifts = np.abs(found.shifts)
    if shifts.max() > MOST_SHIFT:
        worst = int(shifts.argmax())
        column = next(column for column in study.parameters if column.name == residuals.names[worst])
        (without,) = column.from_unit([found.fit.theta[worst]])
        return f"That moves {quote(column.name)} by {shifts.max():,.1f} sd: the others alone put it near {without:.4g}."
    if found.widening > MOST_WIDENING:
        return f"That makes the fitted errors {found.widening:,.1f} times as large, which widens the posterior."
    return None
