"""What each "auto" of the [emulator] section becomes."""

from torchcal.errors import InputError
from torchcal.study import Choices, Study
from torchcal.study.requirements import MAX_SEPARATE_OUTPUTS

MOST_JOINT_RUNS = 1000
MOST_EXACT_RUNS = 2500
DEFAULT_RANK = 2000


def is_pinned(study: Study) -> bool:
    """Whether the user's own priors set the process's sd or all its lengths, which "auto" must then not reinterpret."""
    return not {"emulator.sd", "emulator.length"}.isdisjoint(study.hyperparameters)


def resolve(study: Study) -> Choices:
    """An "auto" basis stays so until its components have been counted."""
    settings, runs, outputs = study.settings.emulator, int(study.success.sum()), len(study.outputs)
    approximation = settings.approximation
    if approximation == "auto":
        approximation = "exact" if runs <= MOST_EXACT_RUNS or settings.fit == "joint" else "sparse"
    fit = settings.fit
    if fit == "auto":
        fit = "joint" if outputs == 1 and runs <= MOST_JOINT_RUNS and approximation == "exact" else "runs_only"
    if fit == "joint" and approximation == "sparse":
        raise InputError(
            'emulator.fit = "joint" needs the exact emulator. Set emulator.fit = "runs_only", or '
            'emulator.approximation = "exact".'
        )
    for output in study.outputs:
        if output.transform in ("log", "asinh") and settings.basis not in ("auto", "none"):
            raise InputError(
                f'outputs.{output.group}.transform = "{output.transform}" needs an emulator for each output, and '
                f"emulator.basis = {settings.basis} asks for principal components. Remove one of the two."
            )
    rank = runs if approximation == "exact" else min(runs, DEFAULT_RANK if settings.rank == "auto" else settings.rank)
    return {
        "emulator.fit": fit,
        "emulator.approximation": approximation,
        "emulator.rank": rank,
        "emulator.basis": "none" if settings.basis == "auto" and outputs <= MAX_SEPARATE_OUTPUTS else settings.basis,
    }
