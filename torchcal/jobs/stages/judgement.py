"""Whether the job converged, and what to know before trusting it."""

from collections.abc import Iterator
from dataclasses import dataclass

from torchcal.analysis import emulator_scores
from torchcal.classifiers.admissibility import MOST_ERROR
from torchcal.jobs.context import Context
from torchcal.jobs.stages.assessment import Calibrated, Classified
from torchcal.mcmc.chains import Chains
from torchcal.mcmc.diagnostics import Diagnosis, describe_slowest

_RULED_OUT = 0.25
_SHORT_LENGTH = 0.15


@dataclass(frozen=True)
class Verdict:
    converged: bool
    failed_factorisations: dict[str, int]
    warnings: list[str]


def _stages(
    classified: Classified | None, calibrated: Calibrated | None
) -> Iterator[tuple[str, list[Diagnosis], Chains | None]]:
    if classified:
        yield "the classifier", classified.failures.chains.diagnoses, classified.failures.chains
    if calibrated:
        coupled, ordinary = calibrated.coupled.posterior, calibrated.ordinary.posterior
        if classified:
            yield "the calibration with the failures", coupled.verdicts, coupled.chains
        yield "the calibration" + " that ignores the failures" * bool(classified), ordinary.verdicts, ordinary.chains


def judge(context: Context, classified: Classified | None, calibrated: Calibrated | None) -> Verdict:
    slow, failed, warnings = [], {}, [*context.study.warnings, *(_about_classifier(classified) if classified else ())]
    for stage, verdicts, chains in _stages(classified, calibrated):
        if slowest := describe_slowest(verdicts):
            slow.append(f"in {stage}, {slowest}")
        if chains is not None and (count := chains.total("failed_factorisations")):
            failed[stage] = count
            if count > chains.length * context.job.chains:
                warnings.append(
                    f"In {stage}, {count:,} factorisations failed, and their moves were rejected. The posterior may "
                    'be cut short where a covariance is singular: set emulator.nugget = "estimate", or a larger value.'
                )
    if classified and not (error := classified.summary.p_admissible_error or 0.0) < MOST_ERROR:
        slow.append(f"in the bank, p_admissible has a Monte Carlo error of {error:.3f}, above {MOST_ERROR}")
    if calibrated and (section := calibrated.informativeness) and section.p_admissible_at_best_fit < _RULED_OUT:
        warnings.append(
            "The failures rule out the place where the data fit best: the best-fitting parameters are admissible "
            f"with probability {section.p_admissible_at_best_fit:.2f}, and {section.admissible_share:.0%} of the "
            "ordinary posterior is. The emulator extrapolates there. Check whether those failures are real, and "
            "whether the simulator lacks something that the measurements show."
        )
    warnings += emulator_scores.warnings(calibrated.emulator.leave_one_out) if calibrated else []
    return Verdict(not slow, failed, [_unconverged(context, slow)] * bool(slow) + warnings)


def _unconverged(context: Context, slow: list[str]) -> str:
    settings, changes = context.study.settings.sampler, []
    if isinstance(settings.draws, int) and any("calibration" in part.split(",")[0] for part in slow):
        changes.append("--set sampler.draws=auto")
    if not changes or any("calibration" not in part.split(",")[0] for part in slow):
        changes.append(f"--set sampler.max_minutes={max(10, 4 * settings.max_minutes):g}")
    return (
        f"NOT CONVERGED: do not rely on these numbers yet. Slowest {'; '.join(slow)}. Continue with "
        f"`torchcal resume DIR {' '.join(changes)}`. If a hyperparameter stays slow, fix it or narrow its prior "
        "under [hyperparameters]; if a parameter does, look for several modes in the report's traces."
    )


def _about_classifier(classified: Classified) -> Iterator[str]:
    scores, rows = classified.summary.held_out, classified.summary.hyperparameters or {}
    if scores and scores.patternless:
        yield (
            f"The failures show no pattern: on held-out runs the classifier's AUC is {scores.auc:.2f} ± "
            f"{scores.auc_se:.2f}, and chance is 0.5. If they are random crashes they say nothing about the "
            'parameters, and sampler.coupling = "none" is the right analysis.'
        )
    lengths = {name: row.q50 for name, row in rows.items() if name.startswith("length.")}
    if classified.failures.bank.classifier.deterministic and lengths and min(lengths.values()) < _SHORT_LENGTH:
        name = min(lengths, key=lambda key: lengths[key])
        yield (
            f"The classifier's {name} is very short ({lengths[name]:.2f}), which suggests that some failures are "
            'random. classifier.name = "probit_gp" allows for that; `torchcal compare` shows which predicts better.'
        )
