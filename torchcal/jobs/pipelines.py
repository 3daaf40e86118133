"""The jobs, as their stages. Section numbers are the paper's."""

from functools import partial

from torchcal.classifiers.validation import fold_count
from torchcal.errors import InputError
from torchcal.jobs.context import Context
from torchcal.jobs.stages.assessment import assess_calibration, assess_classifier
from torchcal.jobs.stages.calibration import fit_model, sample_ordinary, surveyed_theta
from torchcal.jobs.stages.classification import (
    error_over_runs,
    fit_classifier,
    grow_bank,
    insist_on_convergence,
    sample_failures,
)
from torchcal.jobs.stages.comparison import rank_classifiers
from torchcal.jobs.stages.conclusion import FinishedJob, conclude
from torchcal.jobs.stages.coupling import bank_error, couple, measure_overlap
from torchcal.jobs.stages.preparation import prepare


def calibrate(context: Context) -> FinishedJob:
    """The posterior of theta, coupled to a classifier of the failures if there are any.

    A stage's `time_share` of the job's time limit leaves room for the stages after it.
    """
    prepared = prepare(context)
    model = fit_model(context, prepared)  # §2
    if not prepared.dependence:
        ordinary = sample_ordinary(context, model, time_share=1.0)  # §2
        return conclude(context, prepared, calibrated=assess_calibration(context, model, ordinary, None, None))

    classifier = fit_classifier(context, prepared)  # §3.1
    rough_posterior = partial(surveyed_theta, context, model)
    failures = None
    while True:  # the coupling may ask for a larger bank, or for longer ordinary chains
        # §3.1 and §3.2
        failures = sample_failures(context, classifier, time_share=0.4, earlier=failures, posterior=rough_posterior)
        ordinary = sample_ordinary(context, model, time_share=0.75)  # §2
        overlap = measure_overlap(context, model, ordinary, failures)  # §4.2, the matrix B
        if insist_on_convergence(context, failures, float(overlap.matrix.column_means.mean())):
            continue
        if grow_bank(context, failures, bank_error(context, overlap, None)):
            continue
        coupled = couple(context, overlap)  # §4.1
        if coupled is None:
            continue
        error = bank_error(context, overlap, coupled)
        if not grow_bank(context, failures, error):
            break
    classified = assess_classifier(context, failures, error, refit=False)
    return conclude(context, prepared, classified, assess_calibration(context, model, ordinary, coupled, overlap))


def classify(context: Context) -> FinishedJob:
    """The classifier of the failures alone."""
    if context.study.success.all():
        raise InputError(
            f"No run failed in {context.study.runs_name}, so there is nothing to classify. `run` needs no classifier."
        )
    prepared = prepare(context)
    classifier = fit_classifier(context, prepared)
    failures = None
    while True:
        failures = sample_failures(context, classifier, time_share=0.8, earlier=failures)
        error = error_over_runs(context, failures)
        if not grow_bank(context, failures, error):
            return conclude(context, prepared, assess_classifier(context, failures, error, refit=True))


def compare(context: Context) -> FinishedJob:
    """Every known classifier, ranked by cross-validation."""
    study = context.study
    if not fold_count(study.success):
        raise InputError(
            f"Comparing classifiers needs two failed and two successful runs, and {study.runs_name} has "
            f"{(~study.success).sum()} and {study.success.sum()}."
        )
    return conclude(context, prepare(context), ranking=rank_classifiers(context))


PIPELINES = {"calibrate": calibrate, "classify": classify, "compare": compare}
