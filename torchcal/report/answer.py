"""The report's opening: the answer, in a few plain sentences."""

import math
from collections.abc import Iterable

from torchcal.mcmc.diagnostics import Row
from torchcal.report.figures.selection import Standing, is_free
from torchcal.results.base import BaseResult
from torchcal.results.outcome import ClassifierSummary, Entrant, Summary
from torchcal.wording import count

_MOST_NAMED = 3
_INFORMED = 0.15  # a Kolmogorov distance from the prior


def number(value: float, spread: float) -> str:
    """`value`, with the digits that resolve `spread` to two figures."""
    if not math.isfinite(value):
        return "–"
    if not (math.isfinite(spread) and spread > 0):
        return f"{value:.6g}"
    place = math.floor(math.log10(spread)) - 1
    value = round(value, -place) + 0.0
    if -6 <= place <= 4:
        return f"{value:,.{max(0, -place)}f}"
    return f"{value:.{min(16, max(0, math.floor(math.log10(abs(value))) - place))}e}" if value else "0"


def is_named(row: Row) -> bool:
    """Whether it is a category's."""
    return isinstance(row.mode, str)


def likeliest(row: Row) -> str:
    """The fewest levels that hold nine tenths of a discrete parameter's posterior, up to four."""
    said = []
    total = 0.0
    for level, share in sorted((row.probabilities or {}).items(), key=lambda item: -item[1])[:4]:
        said += [f"{level} {percent(min(share, 0.999))}"] * (total < 0.9)
        total += share
    return ", ".join(said)


def estimate(row: Row) -> tuple[str, str]:
    """A median and its 90% interval. A positive quantity that spans decades keeps its small end's digits.

    For a category, its likeliest level and the probabilities of the likely ones.
    """
    if is_named(row):
        return str(row.mode), likeliest(row)
    if row.mode is not None:
        return f"{row.q50:.12g}", f"{row.q05:.12g} to {row.q95:.12g}"
    spread = (row.q95 - row.q05) / 2
    decades = 0 < 20 * row.q05 < row.q95
    low, middle, high = (number(q, min(spread, q) if decades else spread) for q in (row.q05, row.q50, row.q95))
    return middle, f"{low} to {high}"


def percent(share: float) -> str:
    """Rounding never turns "some" into "none", or "most" into "all"."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _and(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def parameter_values(result: BaseResult, ranked: list[Standing]) -> str:
    rows = result.outcome.summary.rows
    said: list[str] = []
    shown = ranked if len(ranked) <= _MOST_NAMED else sorted(ranked, key=lambda s: -s.learned)[:_MOST_NAMED]
    for standing in shown:
        middle, interval = estimate(rows[standing.column.name])
        if (row := rows[standing.column.name]).probabilities:
            said.append(f"{standing.column.name} is most likely {row.mode} ({likeliest(row)})")
        else:
            first = not any(" is about " in text for text in said)
            said.append(f"{standing.column.name} is about {middle} ({'90% interval ' * first}{interval})")
    text = f"{_and(said)}."
    vague = sum(standing.learned < _INFORMED for standing in ranked)
    if len(shown) < len(ranked):
        text = f"Of the {len(ranked)} parameters, these are furthest from their priors: {text}"
    if vague == len(ranked):
        text += " That is close to the prior, so the data say little."
    elif vague:
        text += f" The data say little about {vague} of the {len(ranked)}."
    fixed = [f"{column.name} is {column.prior}" for column in result.study.parameters if not is_free(column)]
    return text + (f" {_and(fixed)}." if 0 < len(fixed) <= _MOST_NAMED else "")


def _change(result: BaseResult, ranked: list[Standing]) -> str:
    summary = result.outcome.summary
    if not summary.failed:
        return "No run failed, so this is an ordinary calibration."
    if summary.informativeness is None:
        return (
            f'Nothing, since sampler.coupling = "none" leaves out the {count(summary.failed, "failed run")}. '
            "The posterior may include values at which the simulator fails."
        )
    lost = 1 - summary.informativeness.admissible_share
    text = f"They rule out {percent(lost) if lost else 'none'} of the posterior that ignores them."
    moved = [standing.column.name for standing in ranked if standing.moved]
    if not moved:
        return f"{text} No single parameter moves by a clear margin."
    before = summary.ignoring_failures or {}
    after = summary.rows
    shifts = [
        f"{name} ({estimate(after[name])[1]} instead of {estimate(before[name])[1]})" for name in moved[:_MOST_NAMED]
    ]
    others = f" {count(len(moved) - _MOST_NAMED, 'other parameter')} moved less." if len(moved) > _MOST_NAMED else ""
    return f"{text} That changes the 90% interval of {_and(shifts)}.{others}"


def _skill(section: ClassifierSummary) -> str:
    if scores := section.held_out:
        return f"On held-out runs the classifier's AUC is {scores.auc:.2f}, where 0.5 is chance and 1 is perfect."
    assert section.loocv is not None
    return f"The classifier's leave-one-out check gets {percent(section.loocv['q50'])} of the runs right."


def _causes(summary: Summary, section: ClassifierSummary) -> str:
    found = f"depends most on {_and(section.causes)}" if section.causes else "has no clear link to any column"
    kinds = "".join(
        f' The kind "{name}" ({kind.failed:,} runs) '
        + (f"depends on {_and(kind.causes)}." if kind.causes else "has no clear cause.")
        for name, kind in (section.kinds or {}).items()
    )
    return f"{summary.failed:,} of the {summary.runs:,} runs failed. Failure {found}.{kinds} {_skill(section)}"


def _ranking(entrants: list[Entrant], section: ClassifierSummary) -> list[tuple[str, str]]:
    def title(row: Entrant) -> str:
        return f"{row.classifier} under C{1 + row.depends_on_x}"

    best, *others = entrants
    close = [title(row) for row in others if row.behind <= 2 * row.behind_se]
    rivals = (
        f"Not from {_and(close)}: the gap is within two standard errors."
        if close
        else "Yes, by over two standard errors."
    )
    setting = f'classifier.name = "{best.classifier}" and depends_on_x = {str(best.depends_on_x).lower()}'
    return [
        ("Which classifier predicts best?", f"{title(best)}. {_skill(section)}"),
        *([("Does it stand apart?", rivals)] if others else []),
        ("How is it chosen?", f"Set {setting}."),
    ]


def answer(result: BaseResult, ranked: list[Standing]) -> list[tuple[str, str]]:
    """Questions and their answers. `ranked` is empty for a result with no posterior of the parameters."""
    summary = result.outcome.summary
    if summary.comparison and summary.classifier:
        return _ranking(summary.comparison, summary.classifier)
    lines = []
    if ranked:
        lines.append(("What did the failures change?", _change(result, ranked)))
    if summary.classifier:
        lines.append(("What causes the failures?", _causes(summary, summary.classifier)))
    return lines
