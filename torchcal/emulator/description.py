"""What a result says about the series that an emulator models."""

import numpy as np

from torchcal.emulator.basis import Basis, scaled_runs
from torchcal.emulator.transforms import LARGEST_SCALED, spans_decades
from torchcal.study import Choices, Study
from torchcal.wording import count, listing, quote


def describe_basis(study: Study, basis: Basis) -> tuple[Choices, list[str]]:
    """What `emulator.basis` became, and notes on any principal components, imputed outputs and transforms."""
    found: Choices = {}
    notes = _on_blown_up_runs(study)
    if basis.truncation is not None:
        found["emulator.basis"] = basis.share
        note = (
            f"The emulator uses {len(basis.scores)} principal components, which keep {basis.share:.2%} of the "
            f"{len(basis.offset)} outputs' variance. The rest enters the likelihood as truncation error."
        )
        if basis.unshared is not None:
            note += " Only its main directions count as shared between outputs."
        notes.append(note)
    elif study.settings.emulator.basis == "auto":
        found["emulator.basis"] = "none"
    if basis.uncertainty is not None:
        notes.append("Outputs missing from successful runs are imputed from the others, with their uncertainty.")
    if basis.truncation is not None:
        return found, notes + _on_forgone_transforms(study)
    return found, notes + _on_transforms(study, basis)


def _on_blown_up_runs(study: Study) -> list[str]:
    runs = int((np.abs(scaled_runs(study)) >= LARGEST_SCALED).any(1).sum())
    if not runs:
        return []
    return [
        f"The outputs of {count(runs, 'run')} are trillions of times the measurements, or far more. The emulator takes "
        "them for merely vast, unless it has a transform. A `valid` range would make such runs failures."
    ]


def _on_forgone_transforms(study: Study) -> list[str]:
    wide = [
        quote(output.name)
        for index, output in enumerate(study.outputs)
        if output.transform == "auto" and spans_decades(study, index)
    ]
    if not wide:
        return []
    return [
        f'A principal basis takes no transform, so "auto" is "none" although the runs span decades in '
        f'{listing(wide)}. transform = "log" gives each output an emulator of its own instead.'
    ]


def _on_transforms(study: Study, basis: Basis) -> list[str]:
    notes = []
    for kind in ("log", "asinh"):
        pairs = zip(study.outputs, basis.transform_names, strict=True)
        names = [quote(output.name) for output, transform in pairs if transform == kind]
        if names:
            notes.append(
                f'The emulator has transform = "{kind}" for {listing(names)}. Noise and results are in native units, '
                "to which the emulator's own error is carried linearly."
            )
    return notes
