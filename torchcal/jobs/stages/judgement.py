"""Runs the checks that apply, on what the other stages found."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchcal import host, randomness
from torchcal.analysis.emulator_effect import measure_emulator_effect
from torchcal.analysis.posterior_residuals import posterior_residuals
from torchcal.analysis.regression import Regression, misfits
from torchcal.checks.bounds import Piles, check_bounds, find_piles
from torchcal.checks.causes import Ruling, order_causes
from torchcal.checks.check import Check
from torchcal.checks.converged import Stage, check_converged, meets_rule
from torchcal.checks.design import check_design
from torchcal.checks.emulator import UNTESTED, check_emulator
from torchcal.checks.failures import FailureEvidence, check_failures
from torchcal.checks.fit import BestDraw, best_draw, check_fit
from torchcal.checks.identified import check_identified, find_unlearnt
from torchcal.checks.outliers import check_outliers
from torchcal.checks.ranges import check_ranges, notes_on_ranges
from torchcal.checks.runs import check_runs
from torchcal.classifiers.validation import fold_count
from torchcal.jobs.context import Context
from torchcal.jobs.stages.assessment import Calibrated, Classified
from torchcal.mcmc.chains import Chains
from torchcal.mcmc.diagnostics import Diagnosis
from torchcal.planning.particles import ParticlePosterior
from torchcal.planning.stopping import posterior_shift
from torchcal.results.outcome import Evidence
from torchcal.study import Study
from torchcal.study.cautions import UNFINISHED_SEARCH

# The mean probability of admissibility over the posterior is taken from so many draws and realisations. Its Monte Carlo
# error is then a few hundredths, and the limit that it is held to is a half.
_DRAWS = 100
_REALISATIONS = 200
_MENDED = 0.5  # a bound accounts for a misfit only if lifting it would leave less than this share of the sum of squares

_EXCUSED = (
    "The classifier's own chains have not converged. The failures do not touch the posterior, so it does not depend on "
    "them. For the chance of failure elsewhere, use `torchcal classify`."
)

Link = tuple[str, str]
"""The names of two checks, where a fault in the first can cause one in the second."""


@dataclass(frozen=True)
class Judgement:
    """
    Attributes:
        failed_factorisations: by the title of each stage that had any.
        divergences: by the name of each stage that ran chains: "classifier", "ordinary" or "coupled".
        evidence: what the checks of the posterior saw, for their figures.
    """

    checks: dict[str, Ruling]
    converged: bool
    failed_factorisations: dict[str, int]
    divergences: dict[str, int]
    evidence: Evidence | None
    notes: list[str]


@dataclass(frozen=True)
class _PosteriorChecks:
    """The checks that need a posterior of theta, and the links between them that hold in this study."""

    checks: dict[str, Check] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    evidence: Evidence | None = None
    notes: list[str] = field(default_factory=list)


def judge(context: Context, classified: Classified | None, calibrated: Calibrated | None) -> Judgement:
    """Every check that the job's stages allow, each with its cause if another accounts for it."""
    study = context.study
    of_posterior = _check_posterior(calibrated) if calibrated else _PosteriorChecks()
    checks = of_posterior.checks | {"runs": check_runs(study)}
    links = list(of_posterior.links)
    if UNFINISHED_SEARCH in study.warnings and "emulator" in checks:
        checks["emulator"] = checks["emulator"].joined(Check(False, UNFINISHED_SEARCH))

    named_stages = _stages(classified, calibrated)
    evidence = _failure_evidence(classified, calibrated) if classified else None
    notes = list(of_posterior.notes)
    stages = list(named_stages.values())
    if evidence is not None and evidence.untouched and not meets_rule([named_stages["classifier"]], 0.0):
        stages.remove(named_stages["classifier"])
        notes.append(_EXCUSED)
    bank_error = (classified.summary.p_admissible_error if classified else None) or 0.0
    if stages:
        checks["converged"] = check_converged(study, stages, bank_error)
    if evidence is not None:
        checks["failures"] = check_failures(evidence)
        if evidence.best_fit_ruled_out:
            links += [("failures", "fit"), ("failures", "bounds")]
    return Judgement(
        checks=order_causes(checks, links),
        converged=meets_rule(stages, bank_error),
        failed_factorisations={own.title: own.failed_factorisations for own in stages if own.failed_factorisations},
        divergences={name: stage.divergences for name, stage in named_stages.items() if stage.sweeps},
        evidence=of_posterior.evidence,
        notes=notes,
    )


def _stages(classified: Classified | None, calibrated: Calibrated | None) -> dict[str, Stage]:
    stages = {}
    if classified:
        chains = classified.failures.chains
        stages["classifier"] = _stage("the classifier", False, chains.diagnoses, chains)
    if classified and calibrated:
        coupled = calibrated.coupled.posterior
        stages["coupled"] = _stage("the calibration with the failures", True, coupled.verdicts, coupled.chains)
    if calibrated:
        ordinary = calibrated.ordinary.posterior
        title = "the calibration that ignores the failures" if classified else "the calibration"
        stages["ordinary"] = _stage(title, True, ordinary.verdicts, ordinary.chains)
    return stages


def _stage(title: str, calibrates: bool, diagnoses: list[Diagnosis], chains: Chains | None) -> Stage:
    """A posterior whose draws were picked from the ordinary chains has no `chains` of its own."""
    if chains is None:
        return Stage(title, calibrates, diagnoses)
    return Stage(
        title,
        calibrates,
        diagnoses,
        failed_factorisations=chains.total("failed_factorisations"),
        sweeps=chains.length * len(chains.draws),
        divergences=chains.total("divergences"),
    )


def _failure_evidence(classified: Classified, calibrated: Calibrated | None) -> FailureEvidence:
    summary = classified.summary
    bank = classified.failures.bank
    hyperparameters = summary.hyperparameters if bank.classifier.deterministic else None
    validated = fold_count(classified.failures.classifier.study.success) > 0
    evidence = FailureEvidence(summary.held_out, hyperparameters or {}, validated)
    if calibrated is None:
        return evidence
    draws = calibrated.coupled.posterior.free.flatten(0, 1)
    theta = calibrated.fitted.model.theta_of(draws[randomness.spread(len(draws), _DRAWS, draws.device)])
    p_admissible = float(bank.thinned(_REALISATIONS).p_admissible(theta).mean())
    return replace(evidence, matrix=calibrated.informativeness, p_admissible=p_admissible)


def _check_posterior(calibrated: Calibrated) -> _PosteriorChecks:
    """The design, the measurements and any target ranges, against the coupled posterior."""
    study = calibrated.fitted.study
    model = calibrated.fitted.model
    values = model.space.values(calibrated.coupled.posterior.free.flatten(0, 1))
    of_ranges = check_ranges(study, model, values)
    if "emulator" in of_ranges and of_ranges["emulator"].ok and not calibrated.emulator.leave_one_out:
        of_ranges["emulator"] = UNTESTED
    measured = _check_measurements(calibrated, values, bool(of_ranges)) if model.field.cells else _PosteriorChecks()

    checks = measured.checks | {"design": check_design(study, host.to_numpy(model.split(values).theta))}
    for name, check in of_ranges.items():
        checks[name] = checks[name].joined(check) if checks.get(name, check) != check else check
    return replace(measured, checks=checks, notes=measured.notes + notes_on_ranges(model))


def _check_measurements(calibrated: Calibrated, values: Tensor, has_ranges: bool) -> _PosteriorChecks:
    """The checks that read the residuals. `values` are posterior draws of all the model's values."""
    study = calibrated.fitted.study
    model = calibrated.fitted.model
    residuals = posterior_residuals(study, model, values, calibrated.left_out)
    regression = Regression(residuals)
    effect = measure_emulator_effect(residuals, len(study.outputs))
    outliers = regression.screen()
    unlearnt = find_unlearnt(residuals, has_ranges)
    best = best_draw(regression, outliers)
    piles = find_piles(regression, outliers.fit)
    scores = calibrated.emulator.leave_one_out
    reweighted = partial(_reweighted_shift, study) if model.may_lie_on_a_ridge else None
    checks = {
        "outliers": check_outliers(study, residuals, outliers, best.errors),
        "emulator": check_emulator(study, model.emulator, residuals, effect, scores, reweighted),
        "fit": check_fit(study, regression, outliers, best),
        "bounds": check_bounds(study, model, values, piles),
        "identified": check_identified(unlearnt),
    }
    if residuals.unjudged is not None:
        checks["outliers"] = Check.not_judged(residuals.unjudged)
        checks["fit"] = Check.not_judged(residuals.unjudged)
    evidence = Evidence(
        errors=best.errors,
        outliers=np.array(outliers.fit.dropped, int),
        misfit=float(np.sqrt(best.squares / best.freedom)),
        freedom=best.freedom,
        shift=effect.shift,
        shifts=effect.shifts,
        piled=[pile.name for pile in piles.parameters],
        absorbed=list(unlearnt.absorbed),
    )
    return _PosteriorChecks(checks, _link_bounds_and_fit(piles, best), evidence, unlearnt.notes)


def _reweighted_shift(study: Study) -> float:
    """How far the emulator's error could move the ordinary posterior, as a planner would judge it."""
    posterior = ParticlePosterior(study, study.settings.sampler.seed, ignore_failures=True)
    return posterior_shift(posterior, posterior.model.emulator.optimism).emulator


def _link_bounds_and_fit(piles: Piles, best: BestDraw) -> list[Link]:
    """A bound is the cause of a misfit if lifting it would mend the fit, and a consequence if it would hardly help."""
    if not piles.parameters or piles.squares >= _MENDED * best.squares:
        return [("fit", "bounds")]
    return [] if misfits(piles.squares, best.freedom) else [("bounds", "fit")]
