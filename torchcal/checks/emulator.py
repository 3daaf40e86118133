"""The check `emulator`: where the posterior lies, the emulator's error is small beside the noise."""

from collections.abc import Callable, Mapping

from torchcal.analysis.emulator_effect import EmulatorEffect
from torchcal.analysis.emulator_scores import OutputScores
from torchcal.analysis.residuals import Residuals
from torchcal.checks.check import Check
from torchcal.emulator.fitted import FittedEmulator
from torchcal.study import Study
from torchcal.wording import listing, quote

MOST_SHIFT = 1 / 3  # posterior sds. An error of this size adds about a tenth to the posterior's variance.
# Up to the first shift, reweighted particles still resolve the move, and decide. They cannot see a part of the
# posterior that the emulator has missed, so their limit is under half of the usual one.
_MOST_SHIFT_ACROSS_A_RIDGE = 1.0
_MOST_REWEIGHTED_SHIFT = 0.15

# These only add a sentence to the message.
POOR_R_SQUARED = 0.7  # below it, the emulator's error is over half the runs' sd
POOR_COVERAGE = 0.75  # of 90% intervals. It is what they cover if the errors are about 1.4 times their claimed size.
_UNDERSTATED = 1.5  # the nearest runs' errors over their claimed size. Chance seldom gives as much.

UNTESTED = Check.not_judged(
    "no run has tested the emulator, so the answer is only as good as it is. If it is the simulator itself, nothing "
    "more is needed. Otherwise add some runs of the simulator near the posterior."
)


def check_emulator(
    study: Study,
    emulator: FittedEmulator,
    residuals: Residuals,
    effect: EmulatorEffect,
    scores: Mapping[str, OutputScores],
    reweighted_shift: Callable[[], float] | None = None,
) -> Check:
    """It fails if the emulator's error could move the posterior.

    Args:
        scores: has the outputs with a left-out run.
        reweighted_shift: for a posterior that may lie on a curved ridge, computes a campaign's stopping criterion. The
            linear `effect` counts a move across the ridge in its local thickness, of which no summary shows anything.
    """
    worst = int(effect.shifts.argmax())
    output = study.outputs[worst]
    sizes = (
        f"{quote(output.name)}, at {_rounded(effect.error[worst] * output.scale)} against a noise sd of "
        f"{_rounded(effect.noise[worst] * output.scale)}"
    )
    overall = "" if emulator.certain else _over_all_runs(scores)
    if effect.shift <= MOST_SHIFT and not scores:
        return UNTESTED
    if effect.shift <= MOST_SHIFT:
        found = (
            f"Where the posterior lies, the emulator's error could move it by {effect.shift:.2f} sd, and the limit is "
            f"{MOST_SHIFT:.2f}. It matters most in {sizes}."
        )
        return Check(True, found + overall)
    if reweighted_shift is not None and effect.shift <= _MOST_SHIFT_ACROSS_A_RIDGE:
        shift = reweighted_shift()
        if shift <= _MOST_REWEIGHTED_SHIFT:
            found = (
                f"The emulator's error could move the posterior by {shift:.2f} sd along any parameter or principal "
                f"axis, and the limit is {_MOST_REWEIGHTED_SHIFT:.2f}. Across its curved ridge, the error is "
                f"{effect.shift:.2f} of the thickness. It matters most in {sizes}."
            )
            return Check(True, found + overall)
    improvement = "More runs" if emulator.learns else "A better emulator.function"
    found = (
        f"{improvement} would change the answer: where the "
        f"posterior lies, the emulator's error is {effect.shift:,.2f} times what the measurements resolve, and the "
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
    """Sentences on the outputs with poor leave-one-out scores, each after a space.

    They do not decide the check, since the posterior may lie where the emulator is good.
    """

    def worst_three(shares: dict[str, float]) -> str:
        names = sorted(shares, key=lambda name: shares[name])
        return listing((f"{quote(name)} ({shares[name]:.0%})" for name in names), 3)

    inaccurate = {}
    overconfident = {}
    for name, score in scores.items():
        if score.r_squared < POOR_R_SQUARED:
            inaccurate[name] = score.r_squared
        standard_error = 0.3 / score.runs**0.5  # of the coverage, were it truly 90%
        if score.coverage_90 + standard_error < POOR_COVERAGE:
            overconfident[name] = score.coverage_90

    text = ""
    if inaccurate:
        names = worst_three(inaccurate)
        text += f" Over all the runs the emulator is poor, explaining under {POOR_R_SQUARED:.0%} of {names}."
    if overconfident:
        text += f" Over all the runs its 90% intervals cover too few of {worst_three(overconfident)}."
    return text


def _rounded(value: float) -> str:
    """Two digits, as 140 and not 1.4e+02."""
    return f"{float(f'{value:.2g}'):g}"
