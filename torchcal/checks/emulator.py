"""The check `emulator`: where the posterior lies, the emulator's error is small beside the noise."""

from collections.abc import Mapping

from torchcal.analysis.doubt import Doubt
from torchcal.analysis.emulator_scores import OutputScores
from torchcal.analysis.residuals import Residuals
from torchcal.checks.check import Check
from torchcal.emulator.fitted import FittedEmulator
from torchcal.study import Study
from torchcal.wording import listing, quote

MOST_SHIFT = 1 / 3  # posterior sds. An error of this size adds about a tenth to the posterior's variance.
POOR_R_SQUARED, POOR_COVERAGE = 0.7, 0.75
_UNDERSTATED = 1.5


UNTESTED = Check.not_judged(
    "no run has tested the emulator, so the answer is only as good as it is. If it is the simulator itself, nothing "
    "more is needed. Otherwise add some runs of the simulator near the posterior."
)


def check_emulator(
    study: Study, emulator: FittedEmulator, residuals: Residuals, doubt: Doubt, scores: Mapping[str, OutputScores]
) -> Check:
    """`scores` has the outputs that some run was held out for."""
    worst = int(doubt.shifts.argmax())
    output = study.outputs[worst]
    sizes = (
        f"{quote(output.name)}, at {_rounded(doubt.error[worst] * output.scale)} against a noise sd of "
        f"{_rounded(doubt.noise[worst] * output.scale)}"
    )
    overall = "" if emulator.certain else _over_all_runs(scores)
    if doubt.shift <= MOST_SHIFT and not scores:
        return UNTESTED
    if doubt.shift <= MOST_SHIFT:
        found = (
            f"Where the posterior lies, the emulator's error could move it by {doubt.shift:.2f} sd, and the limit is "
            f"{MOST_SHIFT:.2f}. It matters most in {sizes}."
        )
        return Check(True, found + overall)
    found = (
        f"{'More runs' if emulator.learns else 'A better emulator.function'} would change the answer: where the "
        f"posterior lies, the emulator's error is {doubt.shift:,.2f} times what the measurements resolve, and the "
        f"limit is {MOST_SHIFT:.2f}. It matters most in {sizes}."
    )
    if emulator.certain:
        found += " That is its error at the nearest runs. It gives no sd, so the posterior does not allow for it."
    elif residuals.understated[worst] > _UNDERSTATED:
        found += (
            f" The emulator is overconfident there: left-out runs miss by {residuals.understated[worst]:.1f} times "
            "the error that it claims."
        )
    return Check(False, f"{found}{overall} {remedy(emulator)}")


def remedy(emulator: FittedEmulator) -> str:
    """What to do about an emulator that is not accurate enough where the posterior lies."""
    if not emulator.learns:
        return "Train it further where the posterior lies, or leave it out, so that torchcal emulates the runs."
    return (
        "Add runs where the posterior lies: `torchcal suggest DIR --for posterior` lists them, and `torchcal campaign` "
        "makes them. If the simulator is stochastic, repeat a few runs, so that its scatter counts as noise."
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
