"""Before any fitting: resolve what can be resolved, and refuse what can be refused."""

from dataclasses import dataclass

from torchcal.classifiers.interface import Classifier
from torchcal.classifiers.setup import Recipe
from torchcal.emulator import contest
from torchcal.jobs import choices, memory
from torchcal.jobs.context import Context, Remarks
from torchcal.registry import CLASSIFIERS
from torchcal.results import stored
from torchcal.study import Choices, Study

_CONTEST = "emulator_contest"


@dataclass(frozen=True)
class Prepared:
    """A study that is ready to be fitted.

    Attributes:
        study: with the emulator's and the discrepancy's settings resolved, if the job calibrates.
        dependence: the values of `depends_on_x` that are still open. It is empty if no classifier is sampled.
        memory_gb: the estimate of what the job will need.
    """

    study: Study
    dependence: list[bool]
    memory_gb: float
    remarks: Remarks


def prepare(context: Context) -> Prepared:
    """The first stage of every job. It raises an `InputError` for a study that a later stage would refuse."""
    study = context.study
    kind = context.kind
    remarks = context.note(*choices.without_effect(study, kind))
    if kind == "calibrate":
        named: Choices = {}
        if contest.is_open(study):
            winner = context.job.store.remember(_CONTEST, contest.Contest, lambda: _choose_emulator(context))
            remarks += context.note(*filter(None, [winner.note]))
            study = study.with_settings({"emulator.name": winner.name})
            named = {"emulator.name": winner.name}
        remarks += context.choose(named | choices.for_model(study))
        study = study.with_settings(remarks.chosen)
    ignores_failures = kind == "calibrate" and study.settings.sampler.coupling == "none"
    if kind == "compare" or ignores_failures or study.success.all():
        return Prepared(study, [], require_memory(context, study, None), remarks)
    options = choices.possible_dependence(study, CLASSIFIERS.find(study.classifier))
    for option in options:
        choices.for_classifier(study, option, context.device)  # only so that a bad setting is refused at once
    classifier = Recipe.of(study, options[-1], context.device).build()  # the larger of the two cases
    return Prepared(study, options, require_memory(context, study, classifier), remarks)


def _choose_emulator(context: Context) -> contest.Contest:
    """A local emulator that wins is fitted already, and is stored. A job that has an emulator keeps it."""
    store = context.job.store
    if stored.EMULATOR in store and "region" not in store.get(stored.EMULATOR):
        return contest.Contest("gp")
    winner, local = contest.choose_emulator(context.study, context.device, context.seed("emulator"))
    if local is not None:
        store.put(stored.EMULATOR, local.record())
    return winner


def require_memory(context: Context, study: Study, classifier: Classifier | None) -> float:
    """`memory.require_memory`, for the processes that this job has on this machine."""
    processes = context.job.workers.count if context.local else 1
    return memory.require_memory(study, context.kind == "calibrate", classifier, processes, context.device)
