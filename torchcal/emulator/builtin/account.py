"""What a result says about the emulator that was fitted."""

import math
from typing import TYPE_CHECKING

from torchcal.emulator.builtin import sparse
from torchcal.emulator.description import describe_basis
from torchcal.study import Choices, Study
from torchcal.wording import count

if TYPE_CHECKING:
    from torchcal.emulator.builtin.emulator import GPEmulator


def account(study: Study, emulator: "GPEmulator") -> tuple[Choices, list[str]]:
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
    of_basis, on_basis = describe_basis(study, basis)
    found |= of_basis
    notes += on_basis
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
            f"The emulator's sd is {'up to ' * (emulator.series > 1)}{widest:.2f} times the likelihood's estimate, "
            'so that its intervals cover left-out runs. emulator.intervals = "paper" keeps that estimate.'
        )
    if emulator.estimate.inducing is not None:
        found["emulator.rank"] = rank = len(emulator.estimate.inducing)
        runs = len(emulator.points)
        blocks = math.ceil(runs / sparse.block_size(int(emulator.rank), emulator.series))
        mean = "exact" if blocks == 1 else f"the average of exact means on {blocks} random blocks of them"
        notes.append(
            f"The emulator is approximate: its covariance rests on {rank:,} of the {runs:,} successful runs, and its "
            f'mean is {mean}. emulator.approximation = "exact" uses them all in full.'
        )
    return found, notes
