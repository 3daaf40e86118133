"""What each "auto" of the [emulator] section becomes, and what that costs."""

from torchcal.errors import InputError
from torchcal.study import Choices, Study
from torchcal.study.requirements import MAX_SEPARATE_OUTPUTS

# Sampling the hyperparameters costs a factorisation of the runs for each gradient, and the exact emulator one for each
# step to their mode. Beyond these numbers of runs, that takes many minutes on a CPU.
MOST_JOINT_RUNS = 1000
MOST_EXACT_RUNS = 2500
DEFAULT_RANK = 2000


def is_pinned(study: Study) -> bool:
    """Whether the user's own priors set the process's sd or all its lengths, which "auto" must then not reinterpret."""
    return not {"emulator.sd", "emulator.length"}.isdisjoint(study.hyperparameters)


def resolve(study: Study) -> Choices:
    """The settings that can be chosen before fitting. An "auto" basis stays so until its components are counted."""
    settings = study.settings.emulator
    for output in study.outputs:
        if output.transform in ("log", "asinh") and settings.basis not in ("auto", "none"):
            raise InputError(
                f'outputs.{output.group}.transform = "{output.transform}" needs an emulator for each output, and '
                f"emulator.basis = {settings.basis} asks for principal components. Remove one of the two."
            )
    separate = settings.basis == "auto" and len(study.outputs) <= MAX_SEPARATE_OUTPUTS
    basis: Choices = {"emulator.basis": "none" if separate else settings.basis}
    return _for_gp(study) | basis if settings.source == "gp" else basis


def _for_gp(study: Study) -> Choices:
    settings = study.settings.emulator
    runs = int(study.success.sum())
    approximation = settings.approximation
    if approximation == "auto":
        approximation = "exact" if runs <= MOST_EXACT_RUNS or settings.fit == "joint" else "sparse"
    fit = settings.fit
    if fit == "auto":
        small = len(study.outputs) == 1 and runs <= MOST_JOINT_RUNS and approximation == "exact"
        fit = "joint" if small else "runs_only"
    if fit == "joint" and approximation == "sparse":
        raise InputError(
            'emulator.fit = "joint" needs the exact emulator. Set emulator.fit = "runs_only", or '
            'emulator.approximation = "exact".'
        )
    rank = runs
    if approximation == "sparse":
        rank = min(runs, DEFAULT_RANK if settings.rank == "auto" else settings.rank)
    return {"emulator.name": "gp", "emulator.fit": fit, "emulator.approximation": approximation, "emulator.rank": rank}


def for_planning(study: Study) -> Choices:
    """A quick emulator for a campaign's waves: at the mode, and in the flexible form, since its runs soon cluster."""
    settings = study.settings.emulator
    if settings.source != "gp":
        return {}
    changes: Choices = {"emulator.fit": "runs_only"}
    if isinstance(settings.kernel, str) and not is_pinned(study):
        if settings.lengths == "auto":
            changes["emulator.lengths"] = "scaled"
        if settings.mean == "auto":
            changes["emulator.mean"] = "linear"
    return changes
