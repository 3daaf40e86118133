"""What a result says about the emulator that was fitted."""

import math

from torchcal.emulator import sparse, transforms
from torchcal.emulator.emulator import Emulator
from torchcal.study import Choices, Study
from torchcal.wording import count, listing, quote


def account(study: Study, emulator: Emulator) -> tuple[Choices, list[str]]:
    """What each "auto" became in fitting, and notes on all that differs from the paper's exact emulator."""
    basis, form, settings = emulator.basis, emulator.form, study.settings.emulator
    found: Choices = {
        "emulator.mean": "linear" if form.linear else "constant",
        "emulator.lengths": "scaled" if form.scaled else "paper",
        "emulator.far_runs": "full" if basis.discount is None else "discounted",
    }
    notes = []
    if form.at_mode:
        found["emulator.fit"] = "runs_only"
        notes.append(
            'With scale-free priors, "auto" fixes the emulator\'s hyperparameters at their mode. '
            'emulator.fit = "joint" samples them, more slowly.'
        )
    if basis.truncation is not None:
        found["emulator.basis"] = basis.share
        notes.append(
            f"The emulator uses {emulator.components} principal components, which keep {basis.share:.2%} of the "
            f"{len(basis.offset)} outputs' variance. The rest enters the likelihood as truncation error."
            + " Only its main directions count as shared between outputs."
            * (basis.unshared is not None)
        )
    elif settings.basis == "auto":
        found["emulator.basis"] = "none"
    if basis.uncertainty is not None:
        notes.append("Outputs missing from successful runs are imputed from the others, with their uncertainty.")
    notes += _on_transforms(study, emulator)
    parts = ["a linear mean"] * (form.linear and settings.mean == "auto")
    parts += ["scale-free priors on its lengths and sd"] * (form.scaled and settings.lengths == "auto")
    if parts:
        notes.append(
            f"The emulator has {' and '.join(parts)}, since left-out runs are predicted better so. "
            'emulator.mean = "constant" and emulator.lengths = "paper" are the paper\'s.'
        )
    if basis.discount is not None:
        nugget = emulator.estimate.values[:, :1].square() * emulator.estimate.values[:, 1:2]
        loose = count(int((basis.discount > nugget).any(0).sum()), "run")
        notes.append(
            f"The emulator follows {loose} only loosely, so that runs "
            "far from the measurements do not set its lengths. It is less accurate there. "
            'emulator.far_runs = "full" treats all runs alike.'
        )
    widest = float(
        (emulator.estimate.values[:, 0] / emulator.component_space.values(emulator.estimate.free)[:, 0]).max()
    )
    if widest > 1.001:
        notes.append(
            f"The emulator's sd is {'up to ' * (emulator.components > 1)}{widest:.2f} times the likelihood's estimate, "
            'so that its intervals cover left-out runs. emulator.intervals = "paper" keeps that estimate.'
        )
    if emulator.estimate.inducing is not None:
        found["emulator.rank"] = rank = len(emulator.estimate.inducing)
        runs = len(emulator.points)
        blocks = math.ceil(runs / sparse.block_size(int(emulator.rank), emulator.components))
        mean = "exact" if blocks == 1 else f"the average of exact means on {blocks} random blocks of them"
        notes.append(
            f"The emulator is approximate: its covariance rests on {rank:,} of the {runs:,} successful runs, and its "
            f'mean is {mean}. emulator.approximation = "exact" uses them all in full.'
        )
    return found, notes


def _on_transforms(study: Study, emulator: Emulator) -> list[str]:
    if emulator.basis.truncation is not None:
        outputs = enumerate(study.outputs)
        wide = [quote(o.name) for j, o in outputs if o.transform == "auto" and transforms.spans_decades(study, j)]
        note = (
            f'A principal basis takes no transform, so "auto" is "none" although the runs span decades in '
            f'{listing(wide)}. transform = "log" gives each output an emulator of its own instead.'
        )
        return [note] * bool(wide)
    notes = []
    for kind in ("log", "asinh"):
        pairs = zip(study.outputs, emulator.transforms, strict=True)
        if names := [quote(output.name) for output, own in pairs if own == kind]:
            notes.append(
                f'The emulator has transform = "{kind}" for {listing(names)}. Noise and results are in native units, '
                "to which the emulator's own error is carried linearly."
            )
    return notes
