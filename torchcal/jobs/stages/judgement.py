"""Run the checks that apply, on what the other stages found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchcal import host, randomness
from torchcal.analysis.emulator_effect import measure_emulator_effect
from torchcal.analysis.posterior_residuals import posterior_residuals
from torchcal.analysis.regression import Regression, misfits
from torchcal.checks.bounds import check_bounds, find_piles
from torchcal.checks.causes import Ruling, order_causes
from torchcal.checks.check import Check
from torchcal.checks.converged import Stage, check_converged, meets_rule
from torchcal.checks.design import check_design
from torchcal.checks.emulator import UNTESTED, check_emulator
from torchcal.checks.failures import FailureEvidence, check_failures
from torchcal.checks.fit import best_draw, check_fit
from torchcal.checks.identified import check_identified, find_unlearnt
from torchcal.checks.outliers import check_outliers
from torchcal.checks.ranges import check_ranges, notes_on_ranges
from torchcal.checks.runs import check_runs
from torchcal.classifiers.validation import fold_count
from torchcal.jobs.context import Context
from torchcal.jobs.stages.assessment import Calibrated, Classified
from torchcal.mcmc.chains import Chains
from torchcal.mcmc.diagnostics import Diagnosis
from torchcal.results.outcome import Evidence

_DRAWS, _MEMBERS = 100, 200  # for p bar over the posterior


@dataclass(frozen=True)
class Verdict:
    checks: dict[str, Ruling]
    converged: bool
    failed_factorisations: dict[str, int]
    evidence: Evidence | None
    notes: list[str]


@dataclass(frozen=True)
class _OfPosterior:
    """`links` are the pairs of a cause and its consequence that hold in this study."""

    checks: dict[str, Check]
    links: list[tuple[str, str]]
    evidence: Evidence | None
    notes: list[str]


def judge(context: Context, classified: Classified | None, calibrated: Calibrated | None) -> Verdict:
    study, stages = context.study, list(_stages(classified, calibrated))
    bank_error = (classified.summary.p_admissible_error if classified else None) or 0.0
    own = _judge_posterior(calibrated) if calibrated else _OfPosterior({}, [], None, [])
    checks, links = own.checks | {"runs": check_runs(study)}, list(own.links)
    if stages:
        checks["converged"] = check_converged(study, stages, bank_error)
    if classified:
        evidence = _about_failures(classified, calibrated)
        checks["failures"] = check_failures(evidence)
        if evidence.best_fit_ruled_out:
            links += [("failures", "fit"), ("failures", "bounds")]
    failed = {stage.title: stage.failed_factorisations for stage in stages if stage.failed_factorisations}
    return Verdict(order_causes(checks, links), meets_rule(stages, bank_error), failed, own.evidence, own.notes)


def _stages(classified: Classified | None, calibrated: Calibrated | None) -> Iterator[Stage]:
    def stage(title: str, calibrates: bool, diagnoses: list[Diagnosis], chains: Chains | None) -> Stage:
        counts = (chains.total("failed_factorisations"), chains.length * len(chains.draws)) if chains else ()
        return Stage(title, calibrates, diagnoses, *counts)

    if classified:
        yield stage("the classifier", False, classified.failures.chains.diagnoses, classified.failures.chains)
    if calibrated:
        coupled, ordinary = calibrated.coupled.posterior, calibrated.ordinary.posterior
        if classified:
            yield stage("the calibration with the failures", True, coupled.verdicts, coupled.chains)
        title = "the calibration" + " that ignores the failures" * bool(classified)
        yield stage(title, True, ordinary.verdicts, ordinary.chains)


def _about_failures(classified: Classified, calibrated: Calibrated | None) -> FailureEvidence:
    summary, bank = classified.summary, classified.failures.bank
    rows = summary.hyperparameters if bank.classifier.deterministic else None
    evidence = FailureEvidence(
        summary.held_out, rows or {}, fold_count(classified.failures.classifier.study.success) > 0
    )
    if calibrated is None:
        return evidence
    free = calibrated.coupled.posterior.free.flatten(0, 1)
    theta = calibrated.fitted.model.theta_of(free[randomness.spread(len(free), _DRAWS, free.device)])
    chance = float(bank.thinned(_MEMBERS).p_admissible(theta).mean())
    return replace(evidence, matrix=calibrated.informativeness, p_admissible=chance)


def _judge_posterior(calibrated: Calibrated) -> _OfPosterior:
    study, model = calibrated.fitted.study, calibrated.fitted.model
    values = model.space.values(calibrated.coupled.posterior.free.flatten(0, 1))
    design = check_design(study, host.to_numpy(model.split(values).theta))
    ranges = check_ranges(study, model, values)
    if not model.field.cells:
        if "emulator" in ranges and ranges["emulator"].ok and not calibrated.emulator.leave_one_out:
            ranges["emulator"] = UNTESTED
        return _OfPosterior({"design": design, **ranges}, [], None, notes_on_ranges(model))
    residuals = posterior_residuals(study, model, values, calibrated.left_out)
    regression, effect = Regression(residuals), measure_emulator_effect(residuals, len(study.outputs))
    outliers, unlearnt = regression.screen(), find_unlearnt(residuals, bool(ranges))
    best, piles = best_draw(regression, outliers), find_piles(regression, outliers.fit)
    checks = {
        "design": design,
        "outliers": check_outliers(study, residuals, outliers, best.errors),
        "emulator": check_emulator(study, model.emulator, residuals, effect, calibrated.emulator.leave_one_out),
        "fit": check_fit(study, regression, outliers, best),
        "bounds": check_bounds(study, model, values, piles),
        "identified": check_identified(unlearnt),
    }
    if residuals.unjudged is not None:
        checks |= dict.fromkeys(("outliers", "fit"), Check.not_judged(residuals.unjudged))
    checks |= {name: checks[name].joined(own) for name, own in ranges.items()}
    # A bound is the cause of a misfit if lifting it would mend the fit, and a consequence if it would hardly help.
    links = []
    if piles.parameters and piles.squares < 0.5 * best.squares:
        links += [] if misfits(piles.squares, best.freedom) else [("bounds", "fit")]
    else:
        links.append(("fit", "bounds"))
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
    return _OfPosterior(checks, links, evidence, unlearnt.notes + notes_on_ranges(model))
