"""The commands that only read: `check` and `init`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from torchcal.cli.app import PluginOption, SetOption, app
from torchcal.errors import InputError
from torchcal.results.plugins import named_in
from torchcal.study import Study
from torchcal.study.draft import draft_study
from torchcal.study.requirements import has_measurements
from torchcal.wording import count, listing, quote, suggest, with_unit

_SHOWN_PER_PATTERN = 8
_LEFT_OUT = {"lost": "lost", "merged": "merged", "set_aside": "far from the rest"}


@app.command()
def check(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    overrides: SetOption = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a check fails.")] = False,
    _: PluginOption = None,
) -> None:
    """Read and validate a study, and say what was understood."""
    study = Study.from_file(study_file, overrides or ())
    if study.has_runs:
        study.require_success()
    if has_measurements(study):
        study.require_calibration() if study.has_runs else study.require_campaign()
    elif study.outputs:
        study.warnings.append("The study has no measurements, so it can be classified but not calibrated.")
    _check_plugins(study)
    if study.simulator is not None:  # its files and placeholders: nothing is imported or started
        from torchcal.simulators.simulator import Simulator

        study.notes += Simulator(study).notes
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
    more: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RUNS...] [FIELD]", help="Any more tables of runs, and then that of measurements."),
    ] = None,
    _: PluginOption = None,
) -> None:
    """Print a commented study file, drafted from the tables' columns."""
    print(draft_study(runs, *more or ()), end="")


def _check_plugins(study: Study) -> None:
    for registry, name in named_in(study):
        if name not in registry.names():
            hint = suggest(name, [*registry.reserved, *registry.names()], f"installed {registry.kind}s")
            raise InputError(
                f"{registry.key}: no plugin named {quote(name)} is installed.\n{hint} "
                "Give a file of your own with --plugin."
            )
    if study.classifier == "clipped_gp" and study.settings.sampler.coupling != "none":
        # "auto" turns to C2 where C1 has conflicts, so only C2's conflicts stop it.
        study.require_separable(study.settings.classifier.depends_on_x is not False)


def _account(study: Study, facts: dict[str, Any]) -> Iterator[str]:
    if study.title:
        yield quote(study.title)[1:-1]
    causes = listing(f"{number:,} by {cause}" for cause, number in facts["failed_by"].items())
    outcome = f"{facts['failed']:,} failed ({causes})" if facts["failed"] else "no run failed"
    left_out = [f"{facts[key]:,} {why}" for key, why in _LEFT_OUT.items() if facts[key]]
    if study.has_runs:
        yield (
            f"Runs: {facts['runs']:,} in {study.recipe.runs.sources}; {outcome}"
            + f"; not counting {listing(left_out)}" * bool(left_out)
        )
    else:
        yield f"Runs: none yet; `torchcal {'campaign` makes' if study.simulator else 'design` proposes'} them"
    if statuses := facts["statuses"]:
        yield f"Status: {listing((f'{quote(word)} {number:,}' for word, number in statuses.items()), 20)}"
    if kinds := facts["kinds"]:
        yield f"Kinds of failure: {listing(f'{quote(name)} {number:,}' for name, number in kinds.items())}"
    measurements = count(int(np.isfinite(study.field_y).sum()), "measurement")
    settings = f", at {count(len(np.unique(study.field_x, axis=0)), 'setting')} of the inputs" * bool(study.inputs)
    if ranges := sum(output.within is not None for output in study.outputs):
        measurements += f" and {count(ranges, 'target range')}"
    yield f"Field: {measurements}{settings}" if len(study.field_y) else "Field: no measurements"

    rows = [("Column", "Role", "Min", "Max", "Mean", "")]
    for name, role, values, remark in _columns(study, facts):
        shown = ("" if values.get(key) is None else f"{values[key]:.6g}" for key in ("min", "max", "mean"))
        rows.append((quote(name)[1:-1], role, next(shown), next(shown), next(shown), remark))
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    yield ""
    for row in rows:
        yield "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>><", widths, strict=True)
        ).rstrip()
    yield from [""] * bool(facts["checks"])
    for name, verdict in facts["checks"].items():
        yield f"Check of the {name}: " + (f"ok. {verdict['message']}" if verdict["ok"] else "FAILED; see the warning.")


def _columns(study: Study, facts: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, float], str]]:
    """A label, a role, the runs' figures and a remark for each column. A curve, or a large pattern, is one."""
    for column in study.inputs:
        bounds = f"bounds [{column.bounds[0]:g}, {column.bounds[1]:g}]"
        remark = f"levels {listing(map(quote, column.levels))}" if column.levels else bounds
        yield column.label, "input", facts["columns"].get(column.name, {}), remark
    for column in study.parameters:
        yield (
            column.label,
            "parameter",
            facts["columns"].get(column.name, {}),
            "".join(c if c.isprintable() else " " for c in str(column.prior)),
        )
    for name, value in study.constants.items():
        yield name, "constant", {}, quote(value) if isinstance(value, str) else f"{value:g}"
    groups: dict[str, list[int]] = {name: [] for name in study.recipe.outputs}
    for index, output in enumerate(study.outputs):
        groups[output.group].append(index)
    for group, members in groups.items():
        if not members:
            yield group, "output", {}, "set aside" if study.has_runs else "its columns come with the first runs"
            continue
        first = study.outputs[members[0]]
        last = study.outputs[members[-1]]
        if first.position is None and len(members) <= _SHOWN_PER_PATTERN:
            for j in members:
                yield study.outputs[j].label, "output", facts["columns"][study.outputs[j].name], _measured(study, [j])
            continue
        values = study.run_y[:, members][~np.isnan(study.run_y[:, members])]
        figures = {"min": values.min(), "max": values.max(), "mean": values.mean()} if len(values) else {}
        noun = "columns" if first.position is None else "positions"
        extent = f"{len(members):,} {noun}, {quote(first.name)} to {quote(last.name)}"
        yield (
            with_unit(group, first.unit),
            "outputs" if first.position is None else "curve",
            figures,
            f"{extent}; {_measured(study, members)}",
        )


def _measured(study: Study, members: list[int]) -> str:
    present = np.isfinite(study.field_y[:, members])
    values = study.field_y[:, members][present]
    sds = study.field_noise[:, members][present]
    if ranges := {study.outputs[j].within for j in members} - {None}:
        return "within [{:g}, {:g}]".format(*ranges.pop() or ()) if len(ranges) == 1 else "each within its own range"
    if not len(values):
        return "not measured"
    first = study.outputs[members[0]]
    noise = "noise estimated" if np.isnan(sds).all() else f"noise sd {_span(sds)}"
    if column := study.noise_columns.get(first.name):
        noise = f"noise sd from {quote(column)}"
    elif first.relative_noise:
        noise = f"noise sd {100 * first.relative_noise:g}%"
    if first.noise != "normal":
        noise = f"{first.noise} noise" if np.isnan(sds).all() else f"{first.noise} {noise}"
    return f"{count(len(values), 'measurement')} ({_span(values)}), {noise}"


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))
