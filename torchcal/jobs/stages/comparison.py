"""Every known classifier, ranked by held-out log loss.

Each is tried on the parameters alone, which is the paper's case C1, and on the inputs too, which is C2.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torchcal.classifiers.setup import Recipe
from torchcal.classifiers.validation import HeldOut
from torchcal.errors import InputError
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.classification import case_name, cross_validate
from torchcal.jobs.stages.preparation import require_memory
from torchcal.registry import CLASSIFIERS
from torchcal.results.outcome import Entrant


@dataclass(frozen=True)
class Ranking:
    """The classifiers, best first, and the best one's held-out predictions."""

    entrants: list[Entrant]
    best: HeldOut
    memory_gb: float
    remarks: Remarks


class _Validated(NamedTuple):
    """One classifier's held-out predictions, under C1 or C2."""

    name: str
    depends_on_x: bool
    held_out: HeldOut


def rank_classifiers(context: Context) -> Ranking:
    """Cross-validate them all on the same folds. One that cannot be fitted is left out, with a remark."""
    study = context.study
    plugins, broken = CLASSIFIERS.available()
    given = study.settings.classifier.name
    if not isinstance(given, str):  # the user's own class, which no registry lists
        plugins = plugins | {given.name: CLASSIFIERS.find(given)}
    cases = [False, True] if study.inputs else [False]

    remarks = Remarks(warnings=tuple(broken.values()))
    memory_gb = 0.0
    fits = []
    for plugin in plugins.values():
        name = plugin.name
        for depends_on_x in cases:
            case = case_name(depends_on_x)
            if plugin.deterministic and study.label_conflicts(depends_on_x):
                remarks += context.note(
                    f"{name} cannot be fitted under {case}: runs at the same point differ in outcome."
                )
                continue
            recipe = Recipe.of(study, depends_on_x, context.device, plugin)
            memory_gb = require_memory(context, study, recipe.build())
            context.job.monitor.begin(f"Cross-validating {name} under {case}")
            key = f"held_out.{context.seed(name, depends_on_x)}"
            try:
                (held_out,) = cross_validate(context, key, [recipe], quick=False)
            except InputError as problem:
                remarks += Remarks(warnings=(f"{name} is left out under {case}. {problem}",))
            else:
                fits.append(_Validated(name, depends_on_x, held_out))
    if not fits:
        raise InputError(f"No classifier could be fitted. {' '.join(remarks.warnings)}")

    fits.sort(key=lambda fit: fit.held_out.log_losses.mean())
    best = fits[0]
    remarks += Remarks(found={"classifier.name": best.name, "classifier.depends_on_x": best.depends_on_x})
    entrants = [_entrant(rank, fit, best.held_out) for rank, fit in enumerate(fits, 1)]
    return Ranking(entrants, best.held_out, memory_gb, remarks)


def _entrant(rank: int, fit: _Validated, best: HeldOut) -> Entrant:
    scores = fit.held_out.scores()
    behind, behind_se = fit.held_out.loss_beyond(best)
    return Entrant(
        rank=rank,
        classifier=fit.name,
        depends_on_x=fit.depends_on_x,
        auc=scores.auc,
        auc_se=scores.auc_se,
        brier=scores.brier,
        brier_se=scores.brier_se,
        log_loss=scores.log_loss,
        log_loss_se=scores.log_loss_se,
        behind=behind,
        behind_se=behind_se,
    )
