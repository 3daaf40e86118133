"""The last stage: the other stages' records, as the outcome that is stored."""

from dataclasses import dataclass, replace
from importlib.metadata import version

from torchcal.emulator.fitted import FittedEmulator
from torchcal.jobs import choices
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.assessment import Calibrated, Classified
from torchcal.jobs.stages.comparison import Ranking
from torchcal.jobs.stages.judgement import judge
from torchcal.jobs.stages.preparation import Prepared
from torchcal.results.outcome import ClassifierSummary, Outcome, Sensitivity, Summary
from torchcal.results.stored import FORMAT, read_campaign


@dataclass(frozen=True)
class FinishedJob:
    """What a job found. The fitted emulator comes along, since a large one takes long to condition again."""

    outcome: Outcome
    emulator: FittedEmulator | None


def conclude(
    context: Context,
    prepared: Prepared,
    classified: Classified | None = None,
    calibrated: Calibrated | None = None,
    ranking: Ranking | None = None,
) -> FinishedJob:
    study = context.study
    judgement = judge(context, classified, calibrated)
    remarks = Remarks(found={"sampler.workers": context.job.workers.count, "sampler.device": str(context.device)})
    for stage in (prepared, calibrated, classified, ranking):
        if stage is not None:
            remarks += stage.remarks
    campaign = read_campaign(context.job.store)
    faults = [check.message for check in judgement.checks.values() if not check.ok]
    others = [text for text in study.warnings if not any(text in check.message for check in judgement.checks.values())]
    unjudged = [
        f"The check `{name}` did not pass or fail. {check.message}"
        for name, check in judgement.checks.items()
        if check.judged is False
    ]
    summary = Summary(
        format=FORMAT,
        kind=context.kind,
        torchcal=version("torchcal"),
        trustworthy=not faults,
        checks=judgement.checks,
        converged=judgement.converged,
        runs=len(study.success),
        failed=int((~study.success).sum()),
        settings=choices.as_settings(study, remarks.chosen | remarks.found),
        automatic=choices.automatic(study, remarks.chosen | remarks.found),
        estimated_memory_gb=(ranking or prepared).memory_gb,
        campaign=None if campaign is None else campaign.summary,
        failed_factorisations=judgement.failed_factorisations or None,
        divergences=judgement.divergences or None,
        notes=[*study.notes, *remarks.notes, *judgement.notes],
        warnings=[*faults, *unjudged, *others, *remarks.warnings],
        seconds=round(context.job.seconds, 1),
    )
    outcome = Outcome(
        kind=context.kind,
        revision=context.revision,
        choices=remarks.chosen,
        summary=summary,
        evidence=judgement.evidence,
    )
    if ranking is not None:
        best = ClassifierSummary(ranking.entrants[0].classifier, held_out=ranking.best.scores())
        summary = replace(summary, comparison=ranking.entrants, classifier=best)
        outcome = replace(outcome, summary=summary, held_out=ranking.best)
    if classified is not None:
        outcome = _with_classifier(outcome, classified)
    if calibrated is None:
        return FinishedJob(outcome, None)
    return FinishedJob(_with_calibration(outcome, calibrated), calibrated.fitted.model.emulator)


def _with_classifier(outcome: Outcome, own: Classified) -> Outcome:
    summary = replace(outcome.summary, classifier=own.summary, sensitivity=Sensitivity(own.indices))
    return replace(outcome, summary=summary, classifier=own.draws, held_out=own.held_out, bank=own.failures.name)


def _with_calibration(outcome: Outcome, own: Calibrated) -> Outcome:
    rows = own.coupled.rows
    parameters = own.fitted.model.theta_space.names
    summary = replace(
        outcome.summary,
        parameters={name: rows[name] for name in parameters},
        ignoring_failures=own.ordinary.rows,
        hyperparameters={name: row for name, row in rows.items() if name not in parameters},
        emulator=own.emulator,
        informativeness=own.informativeness,
        sensitivity=replace(outcome.summary.sensitivity or Sensitivity(), outputs=own.indices),
        cut=own.coupled.posterior.cut,
    )
    return replace(
        outcome,
        summary=summary,
        coupled=own.coupled.draws,
        ordinary=own.ordinary.draws,
        paper_classifier=own.coupled.posterior.paper_classifier,
        informativeness=own.margins,
        emulator_check=own.left_out,
    )
