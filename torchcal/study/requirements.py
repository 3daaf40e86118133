"""What a study must have before it can be calibrated, or classified by a clipped GP."""

import math
from collections import Counter

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.design import is_constant
from torchcal.study.cautions import disagreements, prior_coverage, simulated_range
from torchcal.study.data import MIN_SUCCESSES, StudyData
from torchcal.study.neighbours import shared_points
from torchcal.wording import count, listing, quote

MAX_SEPARATE_OUTPUTS = 8
_TINY_NUGGET = 1e-4


def require_success(data: StudyData) -> None:
    if not len(data.success):
        raise InputError(
            "The study has no runs.\n"
            + (
                "Use `torchcal campaign` to make them, or add [runs] with the `file` that holds them."
                if data.simulator
                else 'Add a [runs] section with file = "runs.csv". `torchcal design` proposes the runs to make.'
            )
        )
    if not data.success.any():
        causes = listing(f"{number:,} by {cause}" for cause, number in data.tallies["failed_by"].items())
        words = listing(map(quote, data.tallies["statuses"]))
        raise InputError(
            f"{data.runs_name}: every run failed ({causes}), so there is no success to learn from.\n"
            + (f"The status column holds {words}. " if words else "")
            + "Check runs.success, runs.max_missing and the outputs' `valid` ranges, or add runs that succeed."
        )


def require_calibration(data: StudyData) -> None:
    if data.settings.emulator.source == "function":  # it needs no runs
        if len(data.success):
            require_success(data)
        require_question(data)
        _require_named_outputs(data)
        return
    require_success(data)
    require_question(data)
    _require_emulator(data)
    _require_priors_on_design(data)


def require_question(data: StudyData) -> None:
    """What a calibration needs besides its runs, and so what a campaign needs before it spends any."""
    if not data.recipe.outputs:
        raise InputError("The study has no outputs, so it can only be classified.\nAdd [outputs], or use `classify`.")
    if not has_measurements(data):
        raise InputError(
            "The study has no measurements, so it can only be classified.\n"
            "Add a [field] table, or give the outputs `observed` values or `within` ranges, or use `classify`."
        )
    if all(column.prior and column.prior.kind == "fixed" for column in data.parameters):
        raise InputError("The study has no free parameter to calibrate.\nList one, not fixed, under [parameters].")
    _require_noise(data)
    discrepancy = data.settings.discrepancy
    one_setting = len(np.unique(data.field_x, axis=0)) < 2 and not any(e.is_curve for e in data.recipe.outputs.values())
    if discrepancy.enabled is True and discrepancy.mean == "flat" and one_setting:
        raise InputError(
            "discrepancy.enabled = true with one setting of the inputs: a flat mean absorbs the measurements, and "
            'they say nothing about the parameters.\nSet discrepancy.mean = "zero", or discrepancy.enabled = false.'
        )


def has_measurements(data: StudyData) -> bool:
    """Counting target ranges, and the measurements of a pattern whose columns no run has named yet."""
    return not np.isnan(data.field_y).all() or any(not entry.in_field for entry in data.recipe.outputs.values())


def has_discrepancy(data: StudyData) -> bool:
    """With one setting of x and no curve, its flat mean would absorb the measurements, so "auto" is then off."""
    enabled = data.settings.discrepancy.enabled
    measured = [output for output in data.outputs if output.within is None]
    if data.outputs and not measured:
        return False
    if enabled != "auto":
        return enabled
    return any(output.position is not None for output in measured) or len(np.unique(data.field_x, axis=0)) > 1


def label_conflicts(data: StudyData, depends_on_x: bool) -> list[tuple[int, int]]:
    if data.success.all() or not data.success.any():
        return []
    pairs = []
    for group in shared_points(np.hstack([data.run_x, data.run_t]) if depends_on_x else data.run_t):
        rows = data.run_rows[group]
        outcomes = data.success[group]
        pairs += [(int(rows[0]), int(row)) for row in rows[outcomes != outcomes[0]]]
    return pairs


def require_separable(data: StudyData, depends_on_x: bool) -> None:
    if not (pairs := label_conflicts(data, depends_on_x)):
        return
    advice = 'Set classifier.name = "probit_gp", which allows for chance failures'
    if not depends_on_x and not label_conflicts(data, True):
        advice = 'Set classifier.depends_on_x = true (C2), or classifier.name = "probit_gp"'
    others = f" (as do {count(len(pairs) - 1, 'other pair')})" if len(pairs) > 1 else ""
    raise InputError(
        f"{data.cite_runs(pairs[0])} share their {'inputs and ' * depends_on_x}parameters, or nearly, "
        f"and one failed while the other succeeded{others}. A clipped GP cannot give one point two labels.\n{advice}."
    )


def _require_named_outputs(data: StudyData) -> None:
    known = {output.group for output in data.outputs}
    for name in (name for name in data.recipe.outputs if name not in known and not len(data.success)):
        raise InputError(
            f"outputs.{name} has no columns, since there are no runs to name them.\n"
            "Give its measurements in a field table, or name each output in an entry of its own."
        )


def _require_emulator(data: StudyData) -> None:
    if data.success.sum() < MIN_SUCCESSES:
        raise InputError(
            f"{data.runs_name}: only {count(int(data.success.sum()), 'run')} succeeded, and an emulator needs at "
            f"least {MIN_SUCCESSES}.\nAdd runs near the successful ones. `classify` works as it is."
        )
    for output, column in zip(data.outputs, data.run_y.T, strict=True):
        values = column[~np.isnan(column)]
        where = f"{data.runs_name}: the output {quote(output.name)}"
        if len(values) < MIN_SUCCESSES:
            raise InputError(
                f"{where} has a value in {count(len(values), 'successful run')}, and an emulator needs at least "
                f"{MIN_SUCCESSES}.\nRemove it from the study, or add runs."
            )
        if is_constant(values):
            raise InputError(
                f"{where} is constant ({values[0]:g} in every successful run), so it says nothing about the "
                "parameters.\nRemove it from the study, or write it with more digits."
            )
    replaced = data.hyperparameters.get("emulator.nugget")
    nugget = replaced.value if replaced else data.settings.emulator.nugget
    if not isinstance(nugget, str) and nugget <= _TINY_NUGGET:
        for rows, name, spread in disagreements(data):
            if spread > 10 * math.sqrt(nugget):
                raise InputError(
                    f"{data.cite_runs(rows)}: the same point, or nearly, with different values of "
                    f"{quote(name)}, which emulator.nugget = {nugget:g} rules out.\n"
                    'Set emulator.nugget = "estimate", or add the column that tells these runs apart.'
                )


def _require_priors_on_design(data: StudyData) -> None:
    for index, column in enumerate(data.parameters):
        low, high = simulated_range(data, index)
        coverage = prior_coverage(column, low, high)
        fixed = column.prior.value if column.prior else math.nan
        if (coverage is not None and coverage < 1e-6) or abs(fixed - (low + high) / 2) > 1.5 * (high - low):
            raise InputError(
                f"parameters.{column.name}: the prior, {column.prior}, misses the runs, which cover "
                f"[{low:g}, {high:g}].\nCheck the units, or add runs where the prior lies."
            )


def _require_noise(data: StudyData) -> None:
    """An unknown noise sd needs two measurements. The outputs of a pattern share one if they are many, or a curve."""
    if "noise.sd" in data.hyperparameters and data.hyperparameters["noise.sd"].kind == "fixed":
        return
    many = len(data.outputs) > MAX_SEPARATE_OUTPUTS
    totals: Counter[str] = Counter()
    for output, values, noise in zip(data.outputs, data.field_y.T, data.field_noise.T, strict=True):
        if np.isnan(noise).all() and output.noise in ("normal", "student_t"):
            totals[output.group if many or output.position is not None else output.name] += (~np.isnan(values)).sum()
    for name, total in totals.items():
        if total == 1:
            raise InputError(
                f"outputs.{name} has one measurement, from which its noise cannot be estimated.\n"
                "Give its noise_sd, or add measurements."
            )
