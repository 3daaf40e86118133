"""The paper's section 3: sample the classifier of the failures, and keep a bank of its realisations that can grow.

In the paper's case C1 the failures depend on the parameters alone, and in C2 on the inputs too. A *realisation* is one
posterior draw of the classifier's latent function. *P bar* is the share of the bank's realisations that admit a theta.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchcal import host, randomness
from torchcal.checks.failures import UNTOUCHED
from torchcal.classifiers import validation
from torchcal.classifiers.admissibility import (
    MOST_ERROR,
    SMALLEST_BANK,
    Bank,
    Realisations,
    fill_bank,
    make_slice,
    monte_carlo_error,
)
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.classifiers.setup import Recipe
from torchcal.classifiers.validation import HeldOut
from torchcal.jobs import choices
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.preparation import Prepared
from torchcal.mcmc.chains import Chains, Plan, run_chains
from torchcal.results import stored
from torchcal.study import Study

_LARGEST_BANK = 16_000  # so many independent realisations give p bar to within 0.004
_BANK_STEP = 500  # a bank's size is rounded up to a multiple of this
# The error of p bar falls as the root of the draws. The margin makes a second extension unlikely, and the cap keeps a
# noisy estimate of the error from asking for too much.
_GROWTH_MARGIN = 1.3
_MOST_GROWTH = 4.0
_LAST_GROWTH = 0.5  # as a share of the job's time. Later, too little would be left for the coupling.
_THETAS_FOR_ERROR = 100  # that error is only compared with a limit, so a rough average serves
_MUST_CONVERGE = "classifier_must_converge"
_TRIAL_REALISATIONS = 200  # they show whether one in a hundred rules the posterior out

_MOST_RUNS_FOR_AUTO = 1200  # in a quick cross-validation, whose fits are cubic in the runs
_FEWEST_OF_AN_OUTCOME = 50  # that its sample keeps, so that a rare outcome is in every fold
_LEAST_GAIN_OF_C2 = 0.01  # in held-out log loss. C2 costs far more, since a theta must be admitted at many inputs.


@dataclass(frozen=True)
class FittedClassifier:
    """A classifier whose chains are ready to start.

    Attributes:
        study: with the classifier's settings resolved.
        held_out: its quick cross-validation, if the choice of C1 or C2 needed one.
    """

    study: Study
    sampler: ClassifierSampler
    held_out: HeldOut | None
    remarks: Remarks


@dataclass(frozen=True)
class BankGoal:
    """How far the classifier is to be sampled. It is stored.

    Attributes:
        draws: the fewest of each chain.
        size: the number of realisations in the bank.
        kept_at: the job's `max_minutes` when this goal was accepted as final, if it has been.
    """

    draws: int
    size: int
    kept_at: float | None = None


@dataclass(frozen=True)
class Failures:
    """The classifier's posterior, and a bank of its realisations that is stored as `name`."""

    classifier: FittedClassifier
    goal: BankGoal
    chains: Chains
    bank: Bank
    name: str


def case_name(depends_on_x: bool) -> str:
    """The paper's name for the case."""
    return "C2" if depends_on_x else "C1"


def cross_validate(context: Context, name: str, recipes: list[Recipe], quick: bool) -> list[HeldOut]:
    """Each recipe's held-out predictions on the job's folds, kept in the store as `name`. `quick` fits approximate."""
    seed = context.seed("folds")
    workers = context.job.workers
    return context.job.store.remember(
        name, list[HeldOut], lambda: validation.cross_validate(recipes, seed, workers, quick)
    )


def cross_validate_quickly(
    context: Context, study: Study, name: str, options: list[bool], among: np.ndarray | None = None
) -> tuple[list[HeldOut], Remarks]:
    """Approximate fits for these values of `depends_on_x`, on all runs or `among` some. A large design is cut down."""
    rows = np.arange(len(study.success)) if among is None else among
    remarks = Remarks()
    if len(rows) > _MOST_RUNS_FOR_AUTO:
        rows = _stratified_sample(rows, study.success, context.seed("subset"))
        remarks = context.note(
            f"The quick cross-validation of the classifier uses {len(rows):,} runs chosen at random."
        )
    index = host.to_tensor(rows, context.device, np.int64)
    recipes = [Recipe.of(study, option, context.device).subset(index) for option in options]
    return cross_validate(context, name, recipes, quick=True), remarks


def _stratified_sample(rows: np.ndarray, success: np.ndarray, seed: int) -> np.ndarray:
    """About `_MOST_RUNS_FOR_AUTO` of the rows, with failures and successes in proportion unless one is rare."""
    generator = np.random.default_rng(seed)
    kept = []
    for outcome in (False, True):
        shuffled = generator.permutation(rows[success[rows] == outcome])
        in_proportion = len(shuffled) * _MOST_RUNS_FOR_AUTO // len(rows) - _FEWEST_OF_AN_OUTCOME // 2
        kept.append(shuffled[: max(_FEWEST_OF_AN_OUTCOME, in_proportion)])
    return np.sort(np.concatenate(kept))


def _choose_dependence(context: Context, study: Study, options: list[bool]) -> tuple[bool, HeldOut | None, Remarks]:
    """The value of `depends_on_x` among the `options`, and its held-out predictions if the choice needed any."""
    if study.settings.classifier.depends_on_x != "auto" or not study.inputs:
        return options[0], None, Remarks()
    if not validation.fold_count(study.success):
        note = f"There are too few runs of one outcome to cross-validate, so the classifier is {case_name(options[0])}."
        return options[0], None, context.note(note)
    context.job.monitor.begin("Cross-validating whether the failures depend on the inputs")
    scores, remarks = cross_validate_quickly(context, study, "dependence", options)
    if len(options) == 1:
        note = "The failures depend on the inputs (C2): runs with the same parameters differ in outcome."
        return options[0], scores[0], remarks + context.note(note)
    under_c1, under_c2 = scores
    gain, error = under_c1.loss_beyond(under_c2)
    depends = gain > 2 * error and gain > _LEAST_GAIN_OF_C2
    verdict = "depend on the inputs (C2)" if depends else "are modelled as depending on the parameters alone (C1)"
    note = f"The failures {verdict}: the inputs change the held-out log loss by {-gain:+.3f} ± {error:.3f}."
    return depends, under_c2 if depends else under_c1, remarks + context.note(note)


def fit_classifier(context: Context, prepared: Prepared) -> FittedClassifier:
    """All that is done once, before the classifier's chains start."""
    job = context.job
    depends, held_out, remarks = _choose_dependence(context, prepared.study, prepared.dependence)
    chosen, notes = choices.for_classifier(prepared.study, depends, context.device)
    study = prepared.study.with_settings(chosen)
    remarks += context.choose(chosen)
    job.monitor.begin("Fitting the classifier")
    if stored.CLASSIFIER_FIT not in job.store:
        recipe = Recipe.of(study, depends, context.device)
        job.store.put(stored.CLASSIFIER_FIT, recipe.fit(context.seed("classifier_fit")))
    classifier = stored.read_classifier(job.store, study)
    found = {f"classifier.{key}": value for key, value in classifier.options.items()}
    remarks += context.note(*notes, *classifier.notes()) + Remarks(found=found | {"classifier.name": classifier.name})
    return FittedClassifier(study, ClassifierSampler(classifier, job.stream("names")), held_out, remarks)


def sample_failures(
    context: Context,
    fitted: FittedClassifier,
    time_share: float,
    earlier: Failures | None,
    posterior: Callable[[], Tensor] | None = None,
) -> Failures:
    """The chains and the bank, as far as `grow_bank` has asked for. That may be `earlier` itself.

    Args:
        posterior: gives rough draws of theta. If the failures do not touch those, the chains need not converge.
    """
    job = context.job
    study = fitted.study
    classifier = fitted.sampler.classifier
    setting = study.settings.admissibility.bank
    # A bank of a size that the user chose gets a posterior draw for each realisation.
    first = BankGoal(0, SMALLEST_BANK) if setting == "auto" else BankGoal(math.ceil(setting / job.chains), setting)
    goal = job.store.remember("bank_goal", BankGoal, lambda: first)
    if earlier is not None and goal == earlier.goal:
        return earlier
    job.monitor.begin("Sampling the classifier")
    plan = Plan(time_share=time_share, fewest_draws=goal.draws)
    if posterior is not None:
        brief = replace(plan, converge=False)
        if not job.store.remember(_MUST_CONVERGE, bool, lambda: _must_converge(context, fitted, brief, posterior)):
            plan = brief
    chains = run_chains("classifier", fitted.sampler, plan, job)
    name = f"bank.{chains.length}.{goal.size}"
    if name not in job.store:
        job.monitor.begin(f"Drawing {goal.size:,} realisations of the classifier")
        drawn = fill_bank(classifier, chains.kept, goal.size, context.seed(name), job.workers)
        inputs = make_slice(study, study.settings.classifier.depends_on_x is True, context.device)
        job.store.put(name, Realisations(*drawn, *inputs))
    return Failures(fitted, goal, chains, stored.read_bank(job.store, name, study, classifier), name)


def _must_converge(context: Context, fitted: FittedClassifier, brief: Plan, posterior: Callable[[], Tensor]) -> bool:
    """False if the chains are slow, and a small bank from their first draws admits all but a trace of the posterior."""
    job = context.job
    chains = run_chains("classifier", fitted.sampler, brief, job)
    if all(diagnosis.converged for diagnosis in chains.diagnoses):
        return True
    study = fitted.study
    classifier = fitted.sampler.classifier
    drawn = fill_bank(classifier, chains.kept, _TRIAL_REALISATIONS, context.seed("trial bank"), job.workers)
    inputs = make_slice(study, study.settings.classifier.depends_on_x is True, context.device)
    settings = study.settings.admissibility
    bank = Bank(classifier, *drawn, *inputs, settings.p_tol, settings.rule)
    theta = posterior()
    theta = theta[randomness.spread(len(theta), min(len(theta), _THETAS_FOR_ERROR), theta.device)]
    return float(bank.p_admissible(theta).mean()) < UNTOUCHED


def insist_on_convergence(context: Context, failures: Failures, admissible_share: float) -> bool:
    """Ask for converged chains after all, if they were excused and the failures do touch the posterior.

    Returns:
        Whether it asked. If so, `sample_failures` must be called again.
    """
    store = context.job.store
    if admissible_share >= UNTOUCHED or store.remember(_MUST_CONVERGE, bool, lambda: True):
        return False
    store.put(_MUST_CONVERGE, True)
    store.put("bank_goal", replace(failures.goal, draws=failures.chains.length + 1))
    return True


def error_over_runs(context: Context, failures: Failures) -> float:
    """The Monte Carlo error of p bar with no posterior of theta: over the runs' parameters, shuffled by column."""
    runs = context.study.run_t
    repeated = np.resize(runs, (max(_THETAS_FOR_ERROR, len(runs)), runs.shape[1]))
    shuffled = np.random.default_rng(context.seed("error")).permuted(repeated, axis=0)
    theta = host.to_tensor(shuffled[:_THETAS_FOR_ERROR], context.device)
    return float(monte_carlo_error(failures.bank.full_matrix(theta, context.job.workers)).mean())


def grow_bank(context: Context, failures: Failures, error: float) -> bool:
    """Ask for longer chains and a larger bank if p bar's `error` calls for them and there is time.

    Returns:
        Whether it asked. If so, `sample_failures` must be called again.
    """
    job = context.job
    settled = job.max_minutes in (failures.goal.kept_at, failures.chains.out_of_time_at)
    too_late = job.seconds > _LAST_GROWTH * 60 * job.max_minutes
    if error < MOST_ERROR or settled or too_late:
        return False
    factor = min(_MOST_GROWTH, _GROWTH_MARGIN * (error / MOST_ERROR) ** 2)
    size = failures.goal.size
    if context.study.settings.admissibility.bank == "auto":
        size = min(_LARGEST_BANK, _BANK_STEP * math.ceil(size * factor / _BANK_STEP))
    job.store.put("bank_goal", BankGoal(math.ceil(failures.chains.length * factor), size))
    job.monitor.say(f"The Monte Carlo error of p_admissible is {error:.3f}, so the classifier runs for longer.")
    return True


def keep_bank(context: Context, failures: Failures) -> None:
    """Accept the bank as final. From here on it grows only if the job is given more time."""
    context.job.store.put("bank_goal", replace(failures.goal, kept_at=context.job.max_minutes))
