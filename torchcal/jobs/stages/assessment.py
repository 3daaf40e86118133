"""What the classifier and the posteriors show, once they are sampled."""

from dataclasses import dataclass, replace

import numpy as np

from torchcal import host
from torchcal.analysis import emulator_scores, informativeness, sensitivity
from torchcal.analysis.emulator_scores import LeftOut
from torchcal.analysis.informativeness import Informativeness
from torchcal.analysis.sensitivity import Indices
from torchcal.classifiers import validation
from torchcal.classifiers.setup import Recipe, classifier_columns
from torchcal.classifiers.validation import HeldOut
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.calibration import FittedModel, Posterior
from torchcal.jobs.stages.classification import Failures, cross_validate, cross_validate_quickly, keep_bank
from torchcal.jobs.stages.coupling import Overlap
from torchcal.mcmc.diagnostics import Row, tabulate
from torchcal.results.outcome import ClassifierSummary, Draws, EmulatorSummary, FailureKind, Margins
from torchcal.study import Prior

_MOST_LISTED = 50
NO_FAILURES = "No run failed, so there is no classifier, and both posteriors are the ordinary calibration."
NO_RUNS = "There are no runs, so there is no classifier, and both posteriors are the ordinary calibration."


@dataclass(frozen=True)
class Classified:
    failures: Failures
    summary: ClassifierSummary
    draws: Draws
    held_out: HeldOut | None
    indices: dict[str, Indices]
    remarks: Remarks


@dataclass(frozen=True)
class Described:
    """A posterior, in native units."""

    posterior: Posterior
    draws: Draws
    rows: dict[str, Row]


@dataclass(frozen=True)
class Calibrated:
    """With no classifier, `coupled` has the ordinary draws, and nothing of B is there."""

    fitted: FittedModel
    ordinary: Described
    coupled: Described
    margins: Margins | None
    informativeness: Informativeness | None
    left_out: LeftOut
    emulator: EmulatorSummary
    indices: dict[str, dict[str, Indices]]
    remarks: Remarks


def assess_classifier(context: Context, failures: Failures, error: float, refit: bool) -> Classified:
    """`error` is the Monte Carlo error of p bar, and `refit` asks for full fits in cross-validation."""
    job, fitted, bank, chains = context.job, failures.classifier, failures.bank, failures.chains
    study, name, held_out, remarks = fitted.study, bank.classifier.name, fitted.held_out, fitted.remarks
    keep_bank(context, failures)
    job.monitor.begin("Assessing the classifier")
    rates, left_out = validation.leave_one_out_rates(bank, chains.kept, context.seed("loocv"), job.workers)
    if not left_out:
        remarks += context.note(f'"{name}" has no leave-one-out draw, so its LOOCV rate is that on the fitted runs.')
    share, depends = study.success.mean(), study.settings.classifier.depends_on_x is True
    doubtful = not left_out or 1 - float(rates.median()) > 0.6 * share * (1 - share)
    if refit and validation.fold_count(study.success):
        job.monitor.begin("Cross-validating the classifier")
        (held_out,) = cross_validate(context, "held_out", [Recipe.of(study, depends, context.device)], False)
    elif held_out is None and doubtful and validation.fold_count(study.success):
        (held_out,), said = cross_validate_quickly(context, study, "held_out", [depends])
        remarks += said

    draws = Draws(fitted.sampler.names, host.to_numpy(chains.draws), chains.history)
    indices = sensitivity.of_failure(bank, classifier_columns(study), context.seed("failure"), job.workers)
    scores = None if held_out is None else held_out.scores()
    summary = ClassifierSummary(
        name=name,
        loocv=informativeness.quantiles(rates, {"q025": 0.025, "q50": 0.5, "q975": 0.975}),
        causes=[] if scores is not None and scores.patternless else sensitivity.causes(indices),
        hyperparameters=tabulate(draws.draws, draws.names, chains.diagnoses),
        p_admissible_error=error,
        held_out=scores,
        kinds=_assess_kinds(context, failures) or None,
    )
    remarks += Remarks(found={"admissibility.bank": len(bank)})
    return Classified(failures, summary, draws, held_out, indices, remarks)


def _assess_kinds(context: Context, failures: Failures) -> dict[str, FailureKind]:
    """A kind that held-out runs show no pattern in, such as a random crash, gets no causes."""
    study, found = failures.classifier.study, {}
    codes, depends = study.failure_kinds().codes, study.settings.classifier.depends_on_x is True
    for k, (name, bank) in enumerate(failures.bank.kinds.items()):
        rows = np.flatnonzero(study.success | (codes == k))
        scores = cross_validate_quickly(context, study, f"held_out.kind.{k}", [depends], rows)[0][0].scores()
        indices = sensitivity.of_failure(bank, classifier_columns(study), context.seed("kind", k), context.job.workers)
        causes = [] if scores.patternless else sensitivity.causes(indices)
        found[name] = FailureKind(int((codes == k).sum()), causes, scores, indices)
    return found


def _discrete(row: Row, draws: np.ndarray, prior: Prior) -> Row:
    """With the probability of each value, or among many of each that was drawn."""
    values = prior.values if len(prior.values) <= _MOST_LISTED or prior.names else np.unique(draws)
    shares = np.bincount(np.searchsorted(values, draws), minlength=len(values)) / len(draws)
    labels = prior.names or prior.nearest(values).tolist()
    keys = prior.names or [str(label).removesuffix(".0") for label in labels]
    listed = dict(zip(keys, shares.tolist(), strict=True)) if len(values) <= _MOST_LISTED or prior.names else None
    row = replace(row, mode=labels[shares.argmax()], probabilities=listed)
    if prior.names:
        return replace(row, mean=np.nan, sd=np.nan, q05=np.nan, q50=np.nan, q95=np.nan)
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf").tolist()
    return replace(row, q05=low, q50=middle, q95=high)


def assess_calibration(
    context: Context, fitted: FittedModel, ordinary: Posterior, coupled: Posterior | None, overlap: Overlap | None
) -> Calibrated:
    study, job, model, emulator = fitted.study, context.job, fitted.model, fitted.model.emulator
    assert ordinary.chains is not None
    coupled = coupled or Posterior(ordinary.free, ordinary.verdicts)
    found = Remarks(found={"sampler.draws": coupled.free.shape[1], "sampler.warmup": ordinary.chains.warmup})
    remarks = fitted.remarks
    if study.success.all():
        remarks += context.note(NO_FAILURES if study.has_runs else NO_RUNS)
    remarks += coupled.remarks + found
    if any(column.prior and column.prior.joint for column in study.parameters):
        remarks += context.note("The Sobol indices vary each parameter on its own, whatever the joint priors say.")
    job.monitor.begin("Checking the answer, and computing Sobol indices")

    def describe(posterior: Posterior) -> Described:
        names, draws = model.names, host.to_numpy(model.report(posterior.free))
        history = posterior.chains.history if posterior.chains else []
        weights = host.to_numpy(posterior.free[..., model.auxiliary]) if model.likelihood.auxiliary else None
        rows, priors = (
            tabulate(draws, names, posterior.verdicts),
            {c.name: c.prior for c in study.parameters if c.prior},
        )
        for name, prior in priors.items():
            if prior.discrete:
                rows[name] = _discrete(rows[name], draws[..., names.index(name)].ravel(), prior)
        levels = {name: list(prior.names) for name, prior in priors.items() if prior.names}
        whole = [name for name, prior in priors.items() if prior.whole]
        return Described(posterior, Draws(names, draws, history, weights, levels or None, whole or None), rows)

    margins = section = None
    if overlap is not None:
        matrix, section = overlap.matrix, informativeness.summarise(overlap.matrix, model, ordinary.free)
        parts = matrix.places(ordinary.free.shape[1]), matrix.row_means, matrix.column_means, matrix.plug_in
        margins = Margins(*map(host.to_numpy, parts))
    values = model.space.values(coupled.free.flatten(0, 1))
    left_out = emulator_scores.leave_out(model, study, values)
    transforms = {output.name: kind for output, kind in zip(study.outputs, emulator.basis.transform_names, strict=True)}
    scores = EmulatorSummary(emulator_scores.score(study, left_out), fitted.account.fixed, transforms)
    columns, names = [*study.inputs, *study.parameters], [output.name for output in study.outputs]
    indices = sensitivity.of_outputs(model, columns, names, values, context.seed("outputs"), job.workers)
    return Calibrated(
        fitted, describe(ordinary), describe(coupled), margins, section, left_out, scores, indices, remarks
    )
