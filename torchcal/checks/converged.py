"""The check `converged`: every stage's chains meet the convergence rule, and few of their trajectories diverged."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchcal.checks.check import Check
from torchcal.classifiers.admissibility import MOST_ERROR
from torchcal.mcmc.diagnostics import Diagnosis, describe_slowest
from torchcal.study import Study

# For each draw. A divergent move is rejected, and other moves go where it could not, so a few are harmless. Many mean
# that a part of the posterior is hard to enter. The sound test studies have up to 0.003 in the calibration. A GP
# classifier makes two moves a draw, on a density that changes between them, and has up to 0.04.
MOST_DIVERGENCES = 0.05
MOST_CLASSIFIER_DIVERGENCES = 0.15
_FEWEST_DIVERGENCES = 10  # fewer give no rate to speak of, however short the chains are


@dataclass(frozen=True)
class Stage:
    """One set of chains, after warm-up.

    Attributes:
        title: its name in a message.
        calibrates: false for the classifier's.
        sweeps: the draws of all its chains together.
        failed_factorisations, divergences: how many there were in making those.
    """

    title: str
    calibrates: bool
    diagnoses: Sequence[Diagnosis]
    failed_factorisations: int = 0
    sweeps: int = 0
    divergences: int = 0

    @property
    def mixed(self) -> bool:
        """Whether every quantity has the R-hat and the effective sample sizes that it needs."""
        return all(d.converged for d in self.diagnoses)

    @property
    def diverged(self) -> bool:
        """Whether so many trajectories diverged that the draws may be biased."""
        most = MOST_DIVERGENCES if self.calibrates else MOST_CLASSIFIER_DIVERGENCES
        return self.divergences >= _FEWEST_DIVERGENCES and self.divergences > most * self.sweeps


def meets_rule(stages: Sequence[Stage], bank_error: float) -> bool:
    """Whether the job has converged. `bank_error` is the Monte Carlo error of p bar, or 0 with no classifier."""
    return _enough_draws(stages, bank_error) and not any(stage.diverged for stage in stages)


def _enough_draws(stages: Sequence[Stage], bank_error: float) -> bool:
    return bank_error < MOST_ERROR and all(stage.mixed for stage in stages)


def check_converged(study: Study, stages: Sequence[Stage], bank_error: float) -> Check:
    """`meets_rule` in words. It also fails if factorisations often did."""
    faults = []
    if not _enough_draws(stages, bank_error):
        faults.append(_too_few_draws(study, stages, bank_error))
    faults += [_divergent(stage) for stage in stages if stage.diverged]
    faults += [_singular(stage) for stage in stages if stage.failed_factorisations > stage.sweeps]
    return Check(not faults, " ".join(faults) or "The chains agree with each other, and hold enough independent draws.")


def _too_few_draws(study: Study, stages: Sequence[Stage], bank_error: float) -> str:
    slow = [stage for stage in stages if not stage.mixed]
    places = [f"in {stage.title}, {describe_slowest(stage.diagnoses)}" for stage in slow]
    coarse_bank = not bank_error < MOST_ERROR
    if coarse_bank:
        places.append(f"in the bank, p_admissible has a Monte Carlo error of {bank_error:.3f}, above {MOST_ERROR}")
    settings = study.settings.sampler
    changes = []
    if isinstance(settings.draws, int) and any(stage.calibrates for stage in slow):
        changes.append("--set sampler.draws=auto")
    if not changes or coarse_bank or not all(stage.calibrates for stage in slow):
        changes.append(f"--set sampler.max_minutes={max(10, 4 * settings.max_minutes):g}")
    return (
        f"NOT CONVERGED: do not rely on these numbers yet. Slowest {'; '.join(places)}. Continue with "
        f"`torchcal resume DIR {' '.join(changes)}`. If a hyperparameter stays slow, fix it or narrow its prior "
        "under [hyperparameters]; if a parameter does, look for several modes in the report's traces."
    )


def _divergent(stage: Stage) -> str:
    if stage.calibrates:
        advice = (
            "Run again with `--set sampler.warmup=1000`. If that does not help, give noise_sd where you know it, and "
            "narrow any prior that lets a noise or an sd come near zero. If you gave your own emulator, likelihood or "
            "prior, check that its gradient is finite wherever its value is."
        )
    else:
        advice = "Narrow the classifier's priors under [hyperparameters], or choose another classifier.name."
    return (
        f"In {stage.title}, the sampler broke down {stage.divergences:,} times in {stage.sweeps:,} draws (divergent "
        "transitions). Part of the posterior is too narrow or too sharp for its steps and may have been missed, so the "
        f"intervals may be wrong, and more draws will not mend that. {advice}"
    )


def _singular(stage: Stage) -> str:
    return (
        f"In {stage.title}, {stage.failed_factorisations:,} factorisations failed, more than one a draw, and their "
        "moves were rejected. The posterior may be cut short where a covariance is singular: set emulator.nugget = "
        '"estimate", or a larger value.'
    )
