"""What a result says about the built-in emulator that was fitted."""

from typing import TYPE_CHECKING

from torchcal.emulator.builtin import sparse
from torchcal.emulator.description import describe_basis
from torchcal.study import Choices, Study
from torchcal.wording import count

if TYPE_CHECKING:
    from torchcal.emulator.builtin.emulator import GPEmulator

_LEAST_SD_FACTOR = 1.001  # a smaller factor is rounding error, and no recalibration


def account(study: Study, emulator: "GPEmulator") -> tuple[Choices, list[str]]:
    """What each "auto" became in fitting, and notes on all that differs from the paper's exact emulator."""
    basis = emulator.basis
    specification = emulator.specification
    found: Choices = {
        "emulator.mean": "linear" if specification.linear else "constant",
        "emulator.lengths": "scaled" if specification.scaled else "paper",
        "emulator.far_runs": "full" if basis.discount is None else "discounted",
    }
    notes = []
    if specification.at_mode:
        found["emulator.fit"] = "runs_only"
        notes.append(
            'With scale-free priors, "auto" fixes the emulator\'s hyperparameters at their mode. '
            'emulator.fit = "joint" samples them, more slowly.'
        )
    basis_choices, basis_notes = describe_basis(study, basis)
    found |= basis_choices
    notes += basis_notes
    notes += _selection_notes(study, emulator)
    notes += _nugget_notes(emulator)
    notes += _recalibration_notes(emulator)
    if emulator.estimate.inducing is not None:
        rank = len(emulator.estimate.inducing)
        found["emulator.rank"] = rank
        notes.append(_sparse_note(emulator, rank))
    return found, notes


def _selection_notes(study: Study, emulator: "GPEmulator") -> list[str]:
    """On the mean and the priors, where cross-validation chose them and the user did not."""
    settings = study.settings.emulator
    chosen = []
    if emulator.specification.linear and settings.mean == "auto":
        chosen.append("a linear mean")
    if emulator.specification.scaled and settings.lengths == "auto":
        chosen.append("scale-free priors on its lengths and sd")
    if not chosen:
        return []
    return [
        f"The emulator has {' and '.join(chosen)}, since left-out runs are predicted better so. "
        'emulator.mean = "constant" and emulator.lengths = "paper" are the paper\'s.'
    ]


def _nugget_notes(emulator: "GPEmulator") -> list[str]:
    """On the runs whose heteroscedastic nugget exceeds the common one, in any series."""
    discount = emulator.basis.discount
    if discount is None:
        return []
    values = emulator.estimate.values
    nugget = values[:, :1].square() * values[:, 1:2]
    runs = count(int((discount > nugget).any(0).sum()), "run")
    return [
        f"The emulator follows {runs} only loosely, so that runs "
        "far from the measurements do not set its lengths. It is less accurate there. "
        'emulator.far_runs = "full" treats all runs alike.'
    ]


def _recalibration_notes(emulator: "GPEmulator") -> list[str]:
    """On the largest factor by which an sd was raised from its MAP estimate."""
    sd_at_mode = emulator.series_space.values(emulator.estimate.free)[:, 0]
    factor = float((emulator.estimate.values[:, 0] / sd_at_mode).max())
    if not factor > _LEAST_SD_FACTOR:
        return []
    up_to = "up to " if emulator.series > 1 else ""
    return [
        f"The emulator's sd is {up_to}{factor:.2f} times the likelihood's estimate, "
        'so that its intervals cover left-out runs. emulator.intervals = "paper" keeps that estimate.'
    ]


def _sparse_note(emulator: "GPEmulator", rank: int) -> str:
    runs = len(emulator.points)
    blocks = sparse.block_count(runs, emulator.rank, emulator.series)
    mean = "exact" if blocks == 1 else f"the average of exact means on {blocks} random blocks of them"
    return (
        f"The emulator is approximate: its covariance rests on {rank:,} of the {runs:,} successful runs, and its "
        f'mean is {mean}. emulator.approximation = "exact" uses them all in full.'
    )
