"""What the classifier and the posteriors show, once they are sampled."""

from dataclasses import dataclass, replace

import numpy as np

from torchcal import host
from torchcal.analysis import emulator_scores, informativeness, sensitivity
from torchcal.analysis.emulator_scores import LeftOut
from torchcal.analysis.informativeness import Informativeness
from torchcal.analysis.sensitivity import Indices
from torchcal.calibration.model import Model
from torchcal.classifiers import validation
from torchcal.classifiers.setup import Recipe, classifier_columns
from torchcal.classifiers.validation import HeldOut
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.calibration import FittedModel, Posterior
from torchcal.jobs.stages.classification import Failures, cross_validate, cross_validate_quickly, keep_bank
from torchcal.jobs.stages.coupling import Overlap
from torchcal.mcmc.diagnostics import Row, tabulate
from torchcal.results.outcome import ClassifierSummary, Draws, EmulatorSummary, FailureKind, Margins
from torchcal.study import Prior, Study

_MOST_LISTED = 50  # values of a discrete number whose probabilities the summary lists, so that it stays short
# The paper's LOOCV rate is optimistic. If its errors exceed this share of p (1 - p), for the share p of successes, the
# failures may have no pattern, and refitted folds decide. Guessing at random would err at 2 p (1 - p).
_DOUBTFUL_ERROR = 0.6

NO_FAILURES = "No run failed, so there is no classifier, and both posteriors are the ordinary calibration."
NO_RUNS = "There are no runs, so there is no classifier, and both posteriors are the ordinary calibration."


@dataclass(frozen=True)
class Classified:
    """The classifier as a result reports it. `indices` are the Sobol indices of the probability of failure."""

    failures: Failures
    summary: ClassifierSummary
    draws: Draws
    held_out: HeldOut | None
    indices: dict[str, Indices]
    remarks: Remarks


@dataclass(frozen=True)
class Described:
    """A posterior, with its draws and their summary rows in the user's units."""

    posterior: Posterior
    draws: Draws
    rows: dict[str, Row]


@dataclass(frozen=True)
class Calibrated:
    """The calibration as a result reports it.

    Attributes:
        ordinary, coupled: the posteriors that ignore and respect the failures. With no classifier they are the same.
        margins, informativeness: of the paper's matrix B. They are None with no classifier.
        left_out: the emulator's leave-one-out predictions.
        indices: the Sobol indices, by output and then by column.
    """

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
    """The classifier's scores, its hyperparameters, and the causes of the failures.

    Args:
        error: the Monte Carlo error of the probability that a theta is admissible.
        refit: cross-validate with full fits. Otherwise quick ones are made, and only if the LOOCV rate is doubtful.
    """
    job = context.job
    fitted = failures.classifier
    study = fitted.study
    bank = failures.bank
    chains = failures.chains
    name = bank.classifier.name
    remarks = fitted.remarks
    keep_bank(context, failures)
    job.monitor.begin("Assessing the classifier")
    rates, left_out = validation.leave_one_out_rates(bank, chains.kept, context.seed("loocv"), job.workers)
    if not left_out:
        remarks += context.note(f'"{name}" has no leave-one-out draw, so its LOOCV rate is that on the fitted runs.')

    held_out = fitted.held_out
    depends = study.settings.classifier.depends_on_x is True
    share = study.success.mean()
    doubtful = not left_out or 1 - float(rates.median()) > _DOUBTFUL_ERROR * share * (1 - share)
    if refit and validation.fold_count(study.success):
        job.monitor.begin("Cross-validating the classifier")
        (held_out,) = cross_validate(context, "held_out", [Recipe.of(study, depends, context.device)], quick=False)
    elif held_out is None and doubtful and validation.fold_count(study.success):
        (held_out,), on_sample = cross_validate_quickly(context, study, "held_out", [depends])
        remarks += on_sample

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
    """Each kind of failure against the successes. One with no pattern, such as a random crash, gets no causes."""
    study = failures.classifier.study
    codes = study.failure_kinds().codes
    depends = study.settings.classifier.depends_on_x is True
    kinds = {}
    for code, (name, bank) in enumerate(failures.bank.kinds.items()):
        rows = np.flatnonzero(study.success | (codes == code))
        (held_out,), _ = cross_validate_quickly(context, study, f"held_out.kind.{code}", [depends], rows)
        scores = held_out.scores()
        seed = context.seed("kind", code)
        indices = sensitivity.of_failure(bank, classifier_columns(study), seed, context.job.workers)
        causes = [] if scores.patternless else sensitivity.causes(indices)
        kinds[name] = FailureKind(int((codes == code).sum()), causes, scores, indices)
    return kinds


def _discrete_row(row: Row, draws: np.ndarray, prior: Prior) -> Row:
    """A discrete parameter's summary row, with its mode and the probability of each value.

    Of very many values only those that were drawn count, and if they are still too many none is listed. A number's
    quantiles are values that it can take, and a category has no moments or quantiles.
    """
    is_category = bool(prior.names)
    values = prior.values if is_category or len(prior.values) <= _MOST_LISTED else np.unique(draws)
    shares = np.bincount(np.searchsorted(values, draws), minlength=len(values)) / len(draws)
    if is_category:
        by_level = dict(zip(prior.names, shares.tolist(), strict=True))
        row = replace(row, mode=prior.names[shares.argmax()], probabilities=by_level)
        return replace(row, mean=np.nan, sd=np.nan, q05=np.nan, q50=np.nan, q95=np.nan)

    numbers = prior.nearest(values).tolist()
    probabilities = None
    if len(values) <= _MOST_LISTED:
        keys = [str(number).removesuffix(".0") for number in numbers]
        probabilities = dict(zip(keys, shares.tolist(), strict=True))
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf").tolist()
    return replace(row, mode=numbers[shares.argmax()], probabilities=probabilities, q05=low, q50=middle, q95=high)


def _describe(study: Study, model: Model, posterior: Posterior) -> Described:
    """A posterior's draws in the user's units, and their summary."""
    names = model.names
    draws = host.to_numpy(model.report(posterior.free))
    rows = tabulate(draws, names, posterior.verdicts)
    priors = {column.name: column.prior for column in study.parameters if column.prior}
    for name, prior in priors.items():
        if prior.discrete:
            rows[name] = _discrete_row(rows[name], draws[..., names.index(name)].ravel(), prior)

    history = posterior.chains.history if posterior.chains else []
    auxiliary = host.to_numpy(posterior.free[..., model.auxiliary]) if model.likelihood.auxiliary else None
    levels = {name: list(prior.names) for name, prior in priors.items() if prior.names}
    whole = [name for name, prior in priors.items() if prior.whole]
    return Described(posterior, Draws(names, draws, history, auxiliary, levels or None, whole or None), rows)


def assess_calibration(
    context: Context, fitted: FittedModel, ordinary: Posterior, coupled: Posterior | None, overlap: Overlap | None
) -> Calibrated:
    """Summarise both posteriors, the emulator and the sensitivities. `coupled` and `overlap` need a classifier."""
    job = context.job
    study = fitted.study
    model = fitted.model
    assert ordinary.chains is not None
    if coupled is None:
        coupled = Posterior(ordinary.free, ordinary.verdicts)

    remarks = fitted.remarks
    if study.success.all():
        remarks += context.note(NO_FAILURES if study.has_runs else NO_RUNS)
    remarks += coupled.remarks
    remarks += Remarks(found={"sampler.draws": coupled.free.shape[1], "sampler.warmup": ordinary.chains.warmup})
    if any(column.prior and column.prior.joint for column in study.parameters):
        remarks += context.note("The Sobol indices vary each parameter on its own, whatever the joint priors say.")
    job.monitor.begin("Checking the answer, and computing Sobol indices")

    margins = None
    matrix_summary = None
    if overlap is not None:
        matrix = overlap.matrix
        matrix_summary = informativeness.summarise(matrix, model, ordinary.free)
        parts = (matrix.places(ordinary.free.shape[1]), matrix.row_means, matrix.column_means, matrix.plug_in)
        margins = Margins(*map(host.to_numpy, parts))

    values = model.space.values(coupled.free.flatten(0, 1))
    names = [output.name for output in study.outputs]
    left_out = emulator_scores.leave_out(model, study, values)
    transforms = dict(zip(names, model.emulator.basis.transform_names, strict=True))
    emulator = EmulatorSummary(emulator_scores.score(study, left_out), fitted.account.fixed, transforms)
    columns = [*study.inputs, *study.parameters]
    indices = sensitivity.of_outputs(model, columns, names, values, context.seed("outputs"), job.workers)
    return Calibrated(
        fitted=fitted,
        ordinary=_describe(study, model, ordinary),
        coupled=_describe(study, model, coupled),
        margins=margins,
        informativeness=matrix_summary,
        left_out=left_out,
        emulator=emulator,
        indices=indices,
        remarks=remarks,
    )
