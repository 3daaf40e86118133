"""What a finished job prints: the verdict and tables on standard output, and the rest on standard error."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from torchcal.classifiers.validation import Scores
from torchcal.jobs.result import Result
from torchcal.mcmc.diagnostics import PARAMETER_RULE, Row
from torchcal.report.answer import is_named, likeliest
from torchcal.report.verdict import headline, next_step
from torchcal.results.campaign import describe
from torchcal.results.outcome import ClassifierSummary, Entrant, Summary
from torchcal.wording import listing, quote

_LATE = ("sampler.draws", "sampler.warmup", "admissibility.bank")  # the other choices are said as they are made


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _interval(row: Row) -> str:
    """With enough digits to show the interval's width."""
    if is_named(row):
        return quote(likeliest(row))[1:-1]
    if row.mode is not None:
        return f"{row.q50:.12g} [{row.q05:.12g}, {row.q95:.12g}]"
    size = max(abs(row.q05), abs(row.q95))
    width = row.q95 - row.q05
    digits = min(15, 3 + max(0, math.floor(math.log10(size / width)))) if width > 0 else 6
    median, low, high = (f"{float(f'{q:.{digits}g}'):.15g}" for q in (row.q50, row.q05, row.q95))
    return f"{median} [{low}, {high}]"


def _parameters(summary: Summary) -> None:
    coupled = summary.informativeness
    ordinary = summary.ignoring_failures or {}
    rows = [["Parameter", *(["With the failures", "Ignoring them"] if coupled else ["Posterior"]), "R-hat", "ESS"]]
    noise = {name: row for name, row in (summary.hyperparameters or {}).items() if name.startswith("noise.")}
    for name, row in ((summary.parameters or {}) | (noise if len(noise) <= 8 else {})).items():
        both = [_interval(row), *([_interval(ordinary[name])] if coupled else [])]
        rows.append([quote(name)[1:-1], *both, f"{row.r_hat:.3f}", f"{min(row.ess_bulk, row.ess_tail):.0f}"])
    _print_table(rows)
    print(
        f"Each is a median with its 90% interval. A parameter needs an R-hat below {PARAMETER_RULE['r_hat']} and "
        f"{PARAMETER_RULE['ess_bulk']:.0f} effective draws (ESS)."
    )
    if coupled:
        print(f"The failures rule out {1 - coupled.admissible_share:.0%} of the ordinary posterior.")


def _classifier(summary: Summary, section: ClassifierSummary, rate: dict[str, float]) -> None:
    indices = (summary.sensitivity.failure if summary.sensitivity else None) or {}
    drivers = [f"{quote(name)[1:-1]} ({indices[name].total:.2f})" for name in section.causes or ()]
    print(f"Causes of failure, with total Sobol index: {listing(drivers, 8) or 'none stands out'}.")
    for name, kind in (section.kinds or {}).items():
        own = [f"{quote(column)[1:-1]} ({kind.indices[column].total:.2f})" for column in kind.causes]
        print(f"  Of {quote(name)}, in {kind.failed:,} runs: {listing(own, 8) or 'none stands out'}.")
    print(f"LOOCV rate of {section.name}: {rate['q50']:.3f} (95% interval {rate['q025']:.3f} to {rate['q975']:.3f}).")
    if scores := section.held_out:
        auc, brier, loss = (_with_error(scores, key) for key in ("auc", "brier", "log_loss"))
        print(f"Held out in {scores.folds} folds: AUC {auc}, Brier score {brier}, log loss {loss}.")


def _with_error(scores: Scores | Entrant, key: str) -> str:
    return f"{getattr(scores, key):.3f} +- {getattr(scores, f'{key}_se'):.3f}"


def _comparison(entrants: list[Entrant]) -> None:
    rows = [["Rank", "Classifier", "Case", "Log loss", "Behind the best", "AUC", "Brier score"]]
    for row in entrants:
        figures = [_with_error(row, key) for key in ("log_loss", "behind", "auc", "brier")]
        rows.append([str(row.rank), row.classifier, f"C{1 + row.depends_on_x}", *figures])
    _print_table(rows)
    print("A classifier less than two standard errors behind is as good as the best. Then prefer C1, which is simpler.")


def show(result: Result, folder: Path) -> None:
    summary = result.outcome.summary
    print(file=sys.stderr)
    if late := [f"{key} = {json.dumps(summary.automatic[key])}" for key in _LATE if key in summary.automatic]:
        print(f'While running, "auto" became: {", ".join(late)}\n', file=sys.stderr, flush=True)
    print(headline(summary), flush=True)
    for name, check in summary.faults.items():
        print(
            f"Warning ({name}): {check.message}\n  See {folder / 'report.html'}#check-{name}",
            file=sys.stderr,
            flush=True,
        )
    print()
    if summary.campaign:
        verification = summary.campaign.verification
        print(describe(summary.campaign), *([verification.message] if verification else []), end="\n\n")
    if summary.comparison:
        _comparison(summary.comparison)
    if summary.parameters:
        _parameters(summary)
    if summary.classifier and summary.classifier.loocv:
        _classifier(summary, summary.classifier, summary.classifier.loocv)
    if summary.runs and summary.failed == 0:
        print("No run failed, so this is the ordinary calibration.")
    sys.stdout.flush()
    for message in summary.other_warnings:
        print(f"\nWarning: {message}", file=sys.stderr)
    ending = "Done" if summary.comparison or not summary.converged else "Converged"
    ending += ", but NOT TRUSTWORTHY" * bool(summary.faults)
    print(f"\n{ending}. {next_step(summary)}", file=sys.stderr)
    print(f"The result is in {folder}; open {folder / 'report.html'} first.", file=sys.stderr)
