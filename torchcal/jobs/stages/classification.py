"""The paper's section 3: choose C1 or C2, sample the classifier, and keep a bank of realisations that can grow."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcal import host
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

_LARGEST_BANK = 16_000
_MOST_RUNS_FOR_AUTO = 1200


@dataclass(frozen=True)
class FittedClassifier:
    """`study` has the classifier's settings resolved. `held_out` is there if the choice of C1 or C2 needed it."""

    study: Study
    sampler: ClassifierSampler
    held_out: HeldOut | None
    remarks: Remarks


@dataclass(frozen=True)
class BankGoal:
    """The fewest draws of each chain, the bank's size, and the time limit under which they were accepted."""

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


def cross_validate(context: Context, name: str, recipes: list[Recipe], quick: bool) -> list[HeldOut]:
    seed, workers = context.seed("folds"), context.job.workers
    return context.job.store.remember(
        name, list[HeldOut], lambda: validation.cross_validate(recipes, seed, workers, quick)
    )


def cross_validate_quickly(
    context: Context, study: Study, name: str, options: list[bool], among: np.ndarray | None = None
) -> tuple[list[HeldOut], Remarks]:
    """Approximate fits for these values of `depends_on_x`, on all runs or `among` some. A large design is cut down."""
    rows, remarks = np.arange(len(study.success)) if among is None else among, Remarks()
    if len(rows) > _MOST_RUNS_FOR_AUTO:
        rng = np.random.default_rng(context.seed("subset"))
        groups = [rng.permutation(rows[study.success[rows] == outcome]) for outcome in (False, True)]
        rows = np.sort(np.concatenate([g[: max(50, len(g) * _MOST_RUNS_FOR_AUTO // len(rows) - 25)] for g in groups]))
        remarks = context.note(
            f"The quick cross-validation of the classifier uses {len(rows):,} runs chosen at random."
        )
    index = host.to_tensor(rows, context.device, np.int64)
    recipes = [Recipe.of(study, option, context.device).subset(index) for option in options]
    return cross_validate(context, name, recipes, True), remarks


def _choose_dependence(context: Context, study: Study, options: list[bool]) -> tuple[bool, HeldOut | None, Remarks]:
    if study.settings.classifier.depends_on_x != "auto" or not study.inputs:
        return options[0], None, Remarks()
    if not validation.fold_count(study.success):
        note = f"There are too few runs of one outcome to cross-validate, so the classifier is C{1 + options[0]}."
        return options[0], None, context.note(note)
    context.job.monitor.begin("Cross-validating whether the failures depend on the inputs")
    scores, remarks = cross_validate_quickly(context, study, "dependence", options)
    if len(options) == 1:
        note = "The failures depend on the inputs (C2): runs with the same parameters differ in outcome."
        return options[0], scores[0], remarks + context.note(note)
    gain, error = scores[0].loss_beyond(scores[1])
    depends = gain > 2 * error and gain > 0.01
    verdict = "depend on the inputs (C2)" if depends else "are modelled as depending on the parameters alone (C1)"
    note = f"The failures {verdict}: the inputs change the held-out log loss by {-gain:+.3f} ± {error:.3f}."
    return depends, scores[depends], remarks + context.note(note)


def fit_classifier(context: Context, prepared: Prepared) -> FittedClassifier:
    """All that is done once, before the classifier's chains start."""
    job = context.job
    depends, held_out, remarks = _choose_dependence(context, prepared.study, prepared.dependence)
    chosen, notes = choices.for_classifier(prepared.study, depends, context.device)
    study, remarks = prepared.study.with_settings(chosen), remarks + context.choose(chosen)
    job.monitor.begin("Fitting the classifier")
    if stored.CLASSIFIER_FIT not in job.store:
        job.store.put(
            stored.CLASSIFIER_FIT, Recipe.of(study, depends, context.device).fit(context.seed("classifier_fit"))
        )
    classifier = stored.read_classifier(job.store, study)
    found = {f"classifier.{key}": value for key, value in classifier.options.items()}
    remarks += context.note(*notes, *classifier.notes()) + Remarks(found=found | {"classifier.name": classifier.name})
    return FittedClassifier(study, ClassifierSampler(classifier, job.stream("names")), held_out, remarks)


def sample_failures(
    context: Context, fitted: FittedClassifier, time_share: float, earlier: Failures | None
) -> Failures:
    """The chains and the bank, as far as `grow_bank` has asked for. That may be `earlier` itself."""
    job, study, classifier = context.job, fitted.study, fitted.sampler.classifier
    setting = study.settings.admissibility.bank
    # A bank of a size that the user chose gets a posterior draw for each realisation.
    first = BankGoal(0, SMALLEST_BANK) if setting == "auto" else BankGoal(math.ceil(setting / job.chains), setting)
    goal = job.store.remember("bank_goal", BankGoal, lambda: first)
    if earlier is not None and goal == earlier.goal:
        return earlier
    job.monitor.begin("Sampling the classifier")
    chains = run_chains("classifier", fitted.sampler, Plan(time_share=time_share, fewest_draws=goal.draws), job)
    name = f"bank.{chains.length}.{goal.size}"
    if name not in job.store:
        job.monitor.begin(f"Drawing {goal.size:,} realisations of the classifier")
        drawn = fill_bank(classifier, chains.kept, goal.size, context.seed(name), job.workers)
        inputs = make_slice(study, study.settings.classifier.depends_on_x is True, context.device)
        job.store.put(name, Realisations(*drawn, *inputs))
    return Failures(fitted, goal, chains, stored.read_bank(job.store, name, study, classifier), name)


def error_over_runs(context: Context, failures: Failures) -> float:
    """The Monte Carlo error of p bar with no posterior of theta: over the runs' parameters, shuffled by column."""
    runs = context.study.run_t
    shuffled = np.random.default_rng(context.seed("error")).permuted(
        np.resize(runs, (max(100, len(runs)), runs.shape[1])), axis=0
    )
    theta = host.to_tensor(shuffled[:100], context.device)
    return float(monte_carlo_error(failures.bank.full_matrix(theta, context.job.workers)).mean())


def grow_bank(context: Context, failures: Failures, error: float) -> bool:
    """Ask for longer chains and a larger bank if p bar's `error` calls for them and there is time."""
    job, size = context.job, failures.goal.size
    settled = job.max_minutes in (failures.goal.kept_at, failures.chains.out_of_time_at)
    if error < MOST_ERROR or settled or job.seconds > 30 * job.max_minutes:
        return False
    factor = min(4.0, 1.3 * (error / MOST_ERROR) ** 2)
    if context.study.settings.admissibility.bank == "auto":
        size = min(_LARGEST_BANK, 500 * math.ceil(size * factor / 500))
    job.store.put("bank_goal", BankGoal(math.ceil(failures.chains.length * factor), size))
    job.monitor.say(f"The Monte Carlo error of p_admissible is {error:.3f}, so the classifier runs for longer.")
    return True


def keep_bank(context: Context, failures: Failures) -> None:
    """From here on it grows only if the job is given more time."""
    context.job.store.put("bank_goal", replace(failures.goal, kept_at=context.job.max_minutes))
