"""Every known classifier, under C1 and C2, ranked by held-out log loss."""

from dataclasses import dataclass

from torchcal.classifiers.setup import Recipe
from torchcal.classifiers.validation import HeldOut
from torchcal.errors import InputError
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.classification import cross_validate
from torchcal.jobs.stages.preparation import require_memory
from torchcal.registry import CLASSIFIERS
from torchcal.results.outcome import Entrant


@dataclass(frozen=True)
class Ranking:
    """`best` has the first entrant's predictions."""

    entrants: list[Entrant]
    best: HeldOut
    memory_gb: float
    remarks: Remarks


def rank_classifiers(context: Context) -> Ranking:
    study, (plugins, broken) = context.study, CLASSIFIERS.available()
    if not isinstance(own := study.settings.classifier.name, str):
        plugins = plugins | {own.name: CLASSIFIERS.find(own)}
    fits, remarks, memory = [], Remarks(warnings=tuple(broken.values())), 0.0
    for plugin in plugins.values():
        for depends in (False, True)[: 1 + bool(study.inputs)]:
            name, case = plugin.name, f"C{1 + depends}"
            if plugin.deterministic and study.label_conflicts(depends):
                remarks += context.note(
                    f"{name} cannot be fitted under {case}: runs at the same point differ in outcome."
                )
                continue
            recipe = Recipe.of(study, depends, context.device, plugin)
            memory = require_memory(context, study, recipe.build())
            context.job.monitor.begin(f"Cross-validating {name} under {case}")
            try:
                (held,) = cross_validate(context, f"held_out.{context.seed(name, depends)}", [recipe], False)
                fits.append((name, depends, held))
            except InputError as problem:
                remarks += Remarks(warnings=(f"{name} is left out under {case}. {problem}",))
    if not fits:
        raise InputError(f"No classifier could be fitted. {' '.join(remarks.warnings)}")
    fits.sort(key=lambda fit: fit[2].log_losses.mean())
    entrants, (name, depends, best) = [], fits[0]
    remarks += Remarks(found={"classifier.name": name, "classifier.depends_on_x": depends})
    for rank, (name, depends, held) in enumerate(fits, 1):
        s = held.scores()
        scores = s.auc, s.auc_se, s.brier, s.brier_se, s.log_loss, s.log_loss_se
        entrants.append(Entrant(rank, name, depends, *scores, *held.loss_beyond(best)))
    return Ranking(entrants, best, memory, remarks)
