"""The check `converged`: every stage's chains meet the convergence rule."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchcal.checks.check import Check
from torchcal.classifiers.admissibility import MOST_ERROR
from torchcal.mcmc.diagnostics import Diagnosis, describe_slowest
from torchcal.study import Study


@dataclass(frozen=True)
class Stage:
    """One set of chains, which made `sweeps` draws in all. `calibrates` is false for the classifier's."""

    title: str
    calibrates: bool
    diagnoses: Sequence[Diagnosis]
    failed_factorisations: int = 0
    sweeps: int = 0


def meets_rule(stages: Sequence[Stage], bank_error: float) -> bool:
    return bank_error < MOST_ERROR and all(d.converged for stage in stages for d in stage.diagnoses)


def check_converged(study: Study, stages: Sequence[Stage], bank_error: float) -> Check:
    """`bank_error` is the Monte Carlo error of p bar, or 0 where there is no classifier."""
    faults = [] if meets_rule(stages, bank_error) else [_unconverged(study, stages, bank_error)]
    faults += [
        f"In {stage.title}, {stage.failed_factorisations:,} factorisations failed, more than one a draw, and their "
        "moves were rejected. The posterior may be cut short where a covariance is singular: set emulator.nugget = "
        '"estimate", or a larger value.'
        for stage in stages
        if stage.failed_factorisations > stage.sweeps
    ]
    return Check(not faults, " ".join(faults) or "The chains agree with each other, and hold enough independent draws.")


def _unconverged(study: Study, stages: Sequence[Stage], bank_error: float) -> str:
    slow = [stage for stage in stages if not all(d.converged for d in stage.diagnoses)]
    places = [f"in {stage.title}, {describe_slowest(stage.diagnoses)}" for stage in slow]
    if coarse := not bank_error < MOST_ERROR:
        places.append(f"in the bank, p_admissible has a Monte Carlo error of {bank_error:.3f}, above {MOST_ERROR}")
    settings, changes = study.settings.sampler, []
    if isinstance(settings.draws, int) and any(stage.calibrates for stage in slow):
        changes.append("--set sampler.draws=auto")
    if not changes or coarse or not all(stage.calibrates for stage in slow):
        changes.append(f"--set sampler.max_minutes={max(10, 4 * settings.max_minutes):g}")
    return (
        f"NOT CONVERGED: do not rely on these numbers yet. Slowest {'; '.join(places)}. Continue with "
        f"`torchcal resume DIR {' '.join(changes)}`. If a hyperparameter stays slow, fix it or narrow its prior "
        "under [hyperparameters]; if a parameter does, look for several modes in the report's traces."
    )
