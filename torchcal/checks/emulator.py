"""The check `emulator`: where the posterior lies, the emulator's error is small beside the noise."""

from collections.abc import Mapping

from torchcal.analysis.doubt import Doubt
from torchcal.analysis.emulator_scores import OutputScores
from torchcal.analysis.residuals import Residuals
from torchcal.checks.check import Check
from torchcal.study import Study
from torchcal.wording import listing, quote

MOST_SHIFT = 1 / 3  # posterior sds. An error of this size adds about a tenth to the posterior's variance.
POOR_R_SQUARED, POOR_COVERAGE = 0.7, 0.75
_UNDERSTATED = 1.5


def check_emulator(study: Study, residuals: Residuals, doubt: Doubt, scores: Mapping[str, OutputScores]) -> Check:
    j = int(doubt.shifts.argmax())
    output = study.outputs[j]
    sizes = (
        f"{quote(output.name)}, at {_rounded(doubt.error[j] * output.scale)} against a noise sd of "
        f"{_rounded(doubt.noise[j] * output.scale)}"
    )
    if doubt.shift <= MOST_SHIFT:
        found = (
            f"Where the posterior lies, the emulator's error could move it by {doubt.shift:.2f} sd, and the limit is "
            f"{MOST_SHIFT:.2f}. It matters most in {sizes}."
        )
        return Check(True, found + _over_all_runs(scores))
    found = (
        f"More runs would change the answer: where the posterior lies, the emulator's error is {doubt.shift:,.2f} "
        f"times what the measurements resolve, and the limit is {MOST_SHIFT:.2f}. It matters most in {sizes}."
    )
    if residuals.understated[j] > _UNDERSTATED:
        found += (
            f" The emulator is overconfident there: left-out runs miss by {residuals.understated[j]:.1f} times the "
            "error that it claims."
        )
    return Check(
        False,
        f"{found}{_over_all_runs(scores)} Add runs where the posterior lies: `torchcal suggest DIR --for posterior` "
        "lists them, and `torchcal campaign` makes them. If the simulator is stochastic, repeat a few runs, so that "
        "its scatter counts as noise.",
    )


def _over_all_runs(scores: Mapping[str, OutputScores]) -> str:
    """These do not decide the check, since the posterior may lie where the emulator is good."""

    def worst(values: dict[str, float]) -> str:
        return listing((f"{quote(name)} ({values[name]:.0%})" for name in sorted(values, key=values.__getitem__)), 3)

    weak = {name: own.r_squared for name, own in scores.items() if own.r_squared < POOR_R_SQUARED}
    narrow = {n: own.coverage_90 for n, own in scores.items() if own.coverage_90 + 0.3 / own.runs**0.5 < POOR_COVERAGE}
    text = f" Over all the runs the emulator is poor, explaining under {POOR_R_SQUARED:.0%} of {worst(weak)}." * bool(
        weak
    )
    return text + f" Over all the runs its 90% intervals cover too few of {worst(narrow)}." * bool(narrow)


def _rounded(value: float) -> str:
    """Two digits, as 140 and not 1.4e+02."""
    return f"{float(f'{value:.2g}'):g}"
