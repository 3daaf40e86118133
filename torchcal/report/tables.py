"""The report's tables, as text."""

import json
import math
from dataclasses import dataclass

from torchcal.analysis.informativeness import Informativeness
from torchcal.checks.failures import RULED_OUT
from torchcal.classifiers.validation import Scores
from torchcal.report.answer import estimate, percent
from torchcal.report.figures.convergence import sampled
from torchcal.report.figures.posterior import MOST_PARAMETERS
from torchcal.report.figures.selection import Standing, is_coupled, is_free
from torchcal.results.base import BaseResult
from torchcal.results.outcome import ClassifierSummary, Entrant


@dataclass(frozen=True)
class Table:
    """The first `shown` rows are in view, and the rest are a click away."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    shown: int = 8


def _figure(value: float, spec: str) -> str:
    return format(value, spec) if math.isfinite(value) else "–"


def with_error(scores: Scores | Entrant, key: str) -> str:
    return f"{getattr(scores, key):.3f} ± {_figure(getattr(scores, f'{key}_se'), '.3f')}"


def parameters(result: BaseResult, ranked: list[Standing]) -> Table:
    summary = result.outcome.summary
    coupled = is_coupled(result)
    rows = []
    for standing in ranked:
        name = standing.column.name
        before = ["{} ({})".format(*estimate((summary.ignoring_failures or {})[name]))] * coupled
        prior = str(standing.column.prior)
        rows.append([standing.column.label, *estimate(summary.rows[name]), *before, f"{standing.width:.0%}", prior])
    header = ["Parameter", "Median", "90% interval", *["Ignoring the failures"] * coupled, "Width", "Prior"]
    rows += [[c.label, *["–"] * (len(header) - 2), str(c.prior)] for c in result.study.parameters if not is_free(c)]
    order = coupled * "Parameters that the failures move come first, then those furthest from their priors. "
    named = any(column.levels for column in result.study.parameters) * " A category shows its likeliest levels."
    return Table(
        f"{order}Width is the 90% interval's, as a share of the prior's.{named}", header, rows, MOST_PARAMETERS
    )


def informativeness(section: Informativeness) -> Table:
    means = section.row_means
    resampling = section.resampling
    shortcut = section.plug_in
    rows = [
        ["Admissible share", f"{section.admissible_share:.1%}"],
        ["The same over realisations, 90% interval", f"{means['q05']:.1%} to {means['q95']:.1%}"],
        [
            "Probability that the best fit is admissible",
            f"{percent(section.p_admissible_at_best_fit)} (ruled out below {RULED_OUT:.0%})",
        ],
        ["Effective size after reweighting", f"{resampling.effective_size:,.0f} of {resampling.draws:,} draws"],
        ["Share that the plug-in shortcut keeps", f"{shortcut.share:.1%}"],
        ["Would that shortcut do? It needs the interval above to start over 90%", "yes" if shortcut.adequate else "no"],
    ]
    return Table("", ["Of the posterior that ignores the failures", "Value"], rows)


def scores(section: ClassifierSummary, share: float) -> Table:
    """`share` of the runs succeeded."""
    rate = section.loocv or {}
    interval = f"{rate['q50']:.1%} (95% interval {rate['q025']:.1%} to {rate['q975']:.1%})"
    rows = [["Leave-one-out classification rate", interval, f"{share**2 + (1 - share) ** 2:.1%}"]]
    caption = "Held-out scores need refits, which the command torchcal classify makes."
    if held := section.held_out:
        caption = f"Held-out scores are from {held.folds} refitted folds, with their standard errors."
        for title, key, chance in (
            ("Held-out AUC (higher is better)", "auc", 0.5),
            ("Held-out Brier score (lower is better)", "brier", share * (1 - share)),
            ("Held-out log loss (lower is better)", "log_loss", held.log_loss_without_pattern),
        ):
            rows.append([title, with_error(held, key), f"{chance:.3f}"])
    return Table(caption, ["Score", section.name, "With no pattern"], rows)


def kinds(section: ClassifierSummary) -> Table:
    rows = [
        [
            name,
            f"{kind.failed:,}",
            ", ".join(f"{column} ({kind.indices[column].total:.2f})" for column in kind.causes) or "none is clear",
            with_error(kind.held_out, "auc"),
        ]
        for name, kind in (section.kinds or {}).items()
    ]
    caption = (
        "Each kind of failure has its own classifier, which learns from those failures and the successes. A cause is "
        "given with its total Sobol index. An AUC of 0.5 is chance."
    )
    return Table(caption, ["Kind of failure", "Runs", "Causes", "Held-out AUC"], rows)


def comparison(entrants: list[Entrant]) -> Table:
    rows = [
        [
            row.classifier,
            "C2" if row.depends_on_x else "C1",
            *(with_error(row, key) for key in ("log_loss", "behind", "auc", "brier")),
        ]
        for row in entrants
    ]
    caption = (
        "Held-out scores with standard errors. Under C1 failure depends on the parameters, under C2 also on the inputs."
    )
    return Table(caption, ["Classifier", "Case", "Log loss", "Behind the best", "AUC", "Brier score"], rows, len(rows))


def diagnostics(result: BaseResult) -> Table:
    rows = []
    for quantity in sampled(result):
        verdict = quantity.verdict
        sizes = [_figure(size, ",.0f") for size in (verdict.ess_bulk, verdict.ess_tail)]
        status = "yes" if verdict.converged else "NO" if math.isfinite(verdict.r_hat) else "NO: too short, or stuck"
        rows.append([verdict.name, quantity.stage, _figure(verdict.r_hat, ".3f"), *sizes, status])
    caption = (
        "Slowest first. A parameter needs R-hat below 1.01 and both effective sample sizes (ESS) of 400. A "
        "hyperparameter needs R-hat below 1.05 and a bulk ESS of 100."
    )
    return Table(caption, ["Quantity", "Stage", "R-hat", "Bulk ESS", "Tail ESS", "Converged"], rows, 5)


def hyperparameters(result: BaseResult) -> Table:
    summary = result.outcome.summary
    sampled = summary.classifier.hyperparameters if summary.classifier else None
    own = {f"classifier.{name}": row for name, row in (sampled or {}).items()}
    rows = [[name, *estimate(row)] for name, row in ((summary.hyperparameters or {}) | own).items()]
    return Table("Sampled hyperparameters", ["Name", "Median", "90% interval"], rows, 0)


def settings(result: BaseResult) -> Table:
    summary = result.outcome.summary
    values = {f"{name}.{key}": value for name, section in summary.settings.items() for key, value in section.items()}
    rows = [
        [key, json.dumps(value, ensure_ascii=False, default=str), "automatic" * (key in summary.automatic)]
        for key, value in values.items()
    ]
    return Table("Settings", ["Key", "Value", "Chosen"], rows, 0)
