"""The commands that only read: `check` and `init`."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from torchcal.cli.app import SetOption, app
from torchcal.errors import InputError
from torchcal.study import Study
from torchcal.study.draft import draft_study
from torchcal.study.requirements import has_measurements
from torchcal.wording import count, listing, quote, suggest

_SHOWN_PER_PATTERN = 8


@app.command()
def check(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    overrides: SetOption = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a check fails.")] = False,
) -> None:
    """Read and validate a study, and say what was understood."""
    study = Study.from_file(study_file, overrides or ())
    if study.has_runs:
        study.require_success()
    if has_measurements(study):
        study.require_calibration() if study.has_runs else study.require_campaign()
    elif study.outputs:
        study.warnings.append("The study has no measurements, so it can be classified but not calibrated.")
    _check_classifier(study)
    facts = study.describe()
    print(json.dumps(facts, indent=2) if as_json else "\n".join(_account(study, facts)), flush=True)
    for note in study.notes:
        print(f"Note: {note}", file=sys.stderr)
    for warning in study.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if strict and not facts["trustworthy"]:
        raise typer.Exit(3)


@app.command()
def init(
    runs: Annotated[Path, typer.Argument(metavar="RUNS", help="The table of simulator runs.")],
    field: Annotated[Path | None, typer.Argument(metavar="[FIELD]", help="The table of measurements.")] = None,
) -> None:
    """Print a commented study file, drafted from the tables' columns."""
    print(draft_study(runs, field), end="")


def _check_classifier(study: Study) -> None:
    classifier = study.settings.classifier
    installed = sorted(entry_points(group="torchcal.classifiers").names)
    if classifier.name not in installed:
        hint = suggest(classifier.name, installed, "installed classifiers")
        raise InputError(f"classifier.name: no plugin named {quote(classifier.name)} is installed.\n{hint}")
    if classifier.name == "clipped_gp" and study.settings.sampler.coupling != "none":
        # "auto" turns to C2 where C1 has conflicts, so only C2's conflicts stop it.
        study.require_separable(classifier.depends_on_x is not False)


def _account(study: Study, facts: dict[str, Any]) -> Iterator[str]:
    causes = listing(f"{number:,} by {cause}" for cause, number in facts["failed_by"].items())
    outcome = f"{facts['failed']:,} failed ({causes})" if facts["failed"] else "no run failed"
    if study.has_runs:
        yield f"Runs: {facts['runs']:,} in {study.runs_name}; {outcome}"
    else:
        yield f"Runs: none yet; `torchcal {'campaign` makes' if study.simulator else 'design` proposes'} them"
    if statuses := facts["statuses"]:
        yield f"Status: {listing((f'{quote(word)} {number:,}' for word, number in statuses.items()), 20)}"
    yield f"Field: {count(facts['field_rows'], 'row')}"

    rows = [("Column", "Role", "Min", "Max", "Mean", "")]

    def add(name: str, role: str, remark: str) -> None:
        stats = facts["columns"].get(name, {})
        low, high, mean = ("" if stats.get(key) is None else f"{stats[key]:.6g}" for key in ("min", "max", "mean"))
        rows.append((quote(name)[1:-1], role, low, high, mean, remark))

    for column in study.inputs:
        bounds = f"bounds [{column.bounds[0]:g}, {column.bounds[1]:g}]"
        add(column.name, "input", f"levels {listing(map(quote, column.levels))}" if column.levels else bounds)
    for column in study.parameters:
        add(column.name, "parameter", str(column.prior))
    sizes = Counter(output.group for output in study.outputs)
    shown: Counter[str] = Counter()
    for index, output in enumerate(study.outputs):
        shown[output.group] += 1
        if shown[output.group] <= _SHOWN_PER_PATTERN:
            add(output.name, "output", _noise(study, index))
        elif shown[output.group] == sizes[output.group]:
            add(output.group, "output", f"{sizes[output.group] - _SHOWN_PER_PATTERN:,} more; --json lists them all")
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    yield ""
    for row in rows:
        yield "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>><", widths, strict=True)
        ).rstrip()
    yield from [""] * bool(facts["checks"])
    for name, verdict in facts["checks"].items():
        yield f"Check of the {name}: " + (f"ok. {verdict['message']}" if verdict["ok"] else "FAILED; see the warning.")


def _noise(study: Study, index: int) -> str:
    measured = int(np.isfinite(study.field_y[:, index]).sum())
    if not measured:
        return "not measured"
    sd, column = study.field_noise[0, index], study.noise_columns.get(study.outputs[index].name)
    noise = f"noise sd from {quote(column)}" if column else "noise estimated" if np.isnan(sd) else f"noise sd {sd:g}"
    if relative := study.outputs[index].relative_noise:
        noise = f"noise sd {100 * relative:g}%"
    return f"{count(measured, 'measurement')}, {noise}"
