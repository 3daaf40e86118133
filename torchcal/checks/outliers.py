"""The check `outliers`: no few measurements disagree with the rest and move theta."""

import numpy as np

from torchcal.analysis.regression import Outliers, outlier_limit
from torchcal.analysis.residuals import Residuals
from torchcal.checks.check import Check
from torchcal.checks.naming import cite
from torchcal.study import Study
from torchcal.wording import count, listing, quote

MOST_SHIFT = 0.5  # posterior sds
MOST_WIDENING = 1.5


def check_outliers(study: Study, residuals: Residuals, found: Outliers, errors: np.ndarray) -> Check:
    """`errors` are the measurements' residuals at the best fit."""
    measured, dropped = residuals.measured, found.fit.dropped
    limit = f"the limit is {outlier_limit(len(measured.value)):.1f}"
    if not dropped and len(far := np.flatnonzero(measured.discounted)):
        far = far[np.argsort(-np.abs(errors[far]))]
        shown = listing((f"{cite(study, measured, i)} ({abs(errors[i]):,.0f} sd off)" for i in far.tolist()), 3)
        return Check(True, f"The heavy tails discount {len(far):,} of the {len(errors):,} measurements: {shown}.")
    if not dropped:
        return Check(True, f"No measurement stands apart from the rest ({limit} sd).")
    places = "; ".join(
        f"{cite(study, measured, i)} is {abs(gap):,.0f} sd off" for i, gap in zip(dropped, found.gaps, strict=True)
    )
    some = f"{count(len(dropped), 'measurement')} of {len(measured.value):,}"
    text = f"{some} cannot be squared with the rest: {places} ({limit})."
    if not residuals.names:
        effect = "That may decide which levels fit."
    elif (shift := np.abs(found.shifts).max()) > MOST_SHIFT:
        worst = int(np.abs(found.shifts).argmax())
        column = next(c for c in study.parameters if c.name == residuals.names[worst])
        (without,) = column.from_unit([found.fit.theta[worst]])
        effect = f"That moves {quote(column.name)} by {shift:,.1f} sd: the others alone put it near {without:.4g}."
    elif found.widening > MOST_WIDENING:
        effect = f"That makes the fitted errors {found.widening:,.1f} times as large, which widens the posterior."
    else:
        return Check(True, f"{text} That moves no parameter by {MOST_SHIFT} sd.")
    remedy = "Look for a typing error or a wrong unit, then correct the value or remove it."
    output = study.outputs[measured.output[dropped[0]]]
    if study.noise_covariance is None and output.noise == "normal":
        remedy += f' If such errors do occur, set noise = "student_t" in outputs.{output.group}, which discounts them.'
    return Check(False, f"{text} {effect} {remedy}")
