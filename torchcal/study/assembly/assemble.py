"""From tables and entries to the content of a study."""

from dataclasses import replace
from typing import Any

from torchcal.errors import InputError
from torchcal.study.assembly.complete import Design, complete
from torchcal.study.assembly.declared import declare_input, declare_parameter
from torchcal.study.assembly.design import build_input, build_parameter, parameter_range
from torchcal.study.assembly.far import Extent
from torchcal.study.assembly.gather import Layout, gather
from torchcal.study.assembly.hyperparameters import build_hyperparameters
from torchcal.study.assembly.measurements import covariance_source, read_measurements, unused_columns
from torchcal.study.assembly.outcomes import Status, with_flags
from torchcal.study.assembly.outputs import check_entries, expand_outputs, field_outputs
from torchcal.study.assembly.runs import merge_copies, no_runs, set_aside_far
from torchcal.study.data import StudyData
from torchcal.study.joint import with_joint_priors
from torchcal.study.recipe import StudyRecipe
from torchcal.study.schema.entries import InputEntry, LostEntry, OutputEntry, ParameterEntry, RunsEntry, parse_entries
from torchcal.study.schema.validation import validate
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_table, as_tables
from torchcal.wording import count, quote


def assemble(
    *,
    runs: Any,
    field: Any,
    inputs: Any,
    parameters: Any,
    outputs: Any,
    joint_priors: Any,
    id: Any,
    success: Any,
    lost: Any,
    reason: Any,
    max_missing: Any,
    noise_covariance: Any,
    hyperparameters: Any,
) -> StudyData:
    """Read and check the data. The settings are left at their defaults."""
    input_entries = parse_entries(InputEntry, inputs, "inputs")
    parameter_entries = parse_entries(ParameterEntry, parameters, "parameters")
    output_entries = parse_entries(OutputEntry, outputs, "outputs")
    parameter_entries = with_joint_priors(parameter_entries, joint_priors, [*input_entries, *output_entries])
    design_names = [*input_entries, *parameter_entries]
    if not design_names:
        raise InputError("The study has no inputs and no parameters.\nList the runs' columns under [parameters].")
    if not output_entries and success is None and runs is not None:
        raise InputError("Nothing says which runs failed.\nList the [outputs], or set runs.success.")

    check_entries(output_entries, design_names)
    roles = {"id": id, "success": success, "lost": lost, "reason": reason}
    keys = validate(RunsEntry, roles | {"max_missing": max_missing}, "runs")
    if keys.reason in [*design_names, *output_entries]:
        raise InputError(
            f"runs.reason: {quote(keys.reason)} is an input, a parameter or an output.\n"
            "Name a column that says why each failed run failed."
        )
    along = [name for entry in output_entries.values() for name in entry.along or ()]
    field = None if field is None else as_table(field, "field", [*input_entries, *output_entries, *along]).copy()
    recipe = StudyRecipe(
        runs=no_runs(design_names, output_entries),
        outputs=output_entries,
        max_missing=keys.max_missing,
        field=field,
        covariance=covariance_source(noise_covariance, list(output_entries)),
        warnings=tuple(field.notes if field is not None else ()),
    )
    if runs is None:
        if given := [key for key in roles if getattr(keys, key) is not None]:
            raise InputError(f"runs.{given[0]} is set, and there are no runs.\nAdd runs.file, or remove the key.")
        measured = _measured_rows(recipe, design_names) if input_entries else None
        x = {name: declare_input(name, entry, measured) for name, entry in input_entries.items()}
        design = Design.of(x, {name: declare_parameter(name, entry) for name, entry in parameter_entries.items()})
    else:
        recipe, design = _read_runs(recipe, runs, keys, input_entries, parameter_entries)

    curves = any(entry.is_curve for entry in output_entries.values())
    priors = build_hyperparameters(hyperparameters, list(input_entries), list(parameter_entries), curves)
    units = {name: entry.unit for name, entry in input_entries.items()}
    data = complete(recipe, design.with_units(units | {name: entry.unit for name, entry in parameter_entries.items()}))
    data.hyperparameters = {k: prior for k, prior in priors.items() if k.partition(".length.")[2] not in data.constants}
    return data


def _read_runs(
    recipe: StudyRecipe,
    given: Any,
    keys: RunsEntry,
    inputs: dict[str, InputEntry],
    parameters: dict[str, ParameterEntry],
) -> tuple[StudyRecipe, Design]:
    names = [*inputs, *parameters]
    categorical = [name for name, entry in inputs.items() if entry.levels or entry.categorical]
    categorical += [name for name, entry in parameters.items() if entry.is_category]
    lost = None if keys.lost is None else validate(LostEntry, keys.lost, "runs.lost")
    layout = Layout(names, list(inputs), categorical, recipe.outputs, keys.id, Status.of(keys.success), lost)
    layout = replace(layout, reason=keys.reason)
    tables = as_tables(given, "runs", [*layout.named, *recipe.outputs])
    if keys.success is not None and layout.status is None:
        if len(tables) > 1:
            raise InputError("runs.success: flags cannot go with several tables.\nMake them a column, and name it.")
        tables[0], status = with_flags(tables[0], _aligned(keys.success, given))
        layout = replace(layout, status=status)
    if lost and layout.status and lost.column == layout.status.column:
        for word in sorted(lost.words & (layout.status.good or layout.status.failed or frozenset()))[:1]:
            raise InputError(f"runs.lost and runs.success both list {quote(word)}.\nKeep it in one of them.")
    warnings = [*(note for table in tables for note in table.notes), *recipe.warnings]
    notes = list(recipe.notes)
    runs = gather(tables, layout, warnings)
    table = runs.table
    if len(table) < 2:
        others = f", besides {runs.lost:,} lost" * bool(runs.lost)
        raise InputError(f"{table.name} has {count(len(table), 'run')}{others}.\nA study needs several.")
    if runs.lost:
        notes.append(f"{runs.sources}: left out {count(runs.lost, 'lost run')}, which say nothing either way.")
    expand_outputs(recipe.outputs, table, names, warnings, recipe.field)
    notes += unused_columns(recipe, tables[-1], [*layout.named, *recipe.outputs, *table.headers])

    field = _measured_rows(replace(recipe, runs=runs), names) if inputs else None
    extents = [Extent.of_input(name, entry.bounds, field) for name, entry in inputs.items() if name not in categorical]
    extents += [parameter_range(name, entry, runs.table) for name, entry in parameters.items() if not entry.is_category]
    runs = set_aside_far(runs, extents)
    design = Design.of(
        {name: build_input(name, entry, runs.table, field, warnings) for name, entry in inputs.items()},
        {name: build_parameter(name, entry, runs.table, warnings, notes) for name, entry in parameters.items()},
    )
    if not design.columns:
        raise InputError(f"{table.name}: every input and parameter is constant.\nAdd runs that vary them.")
    if keys.id is None:
        runs = merge_copies(replace(recipe, runs=runs), design.columns, names, warnings, notes)
    return replace(recipe, runs=runs, warnings=tuple(warnings), notes=tuple(notes)), design


def _measured_rows(recipe: StudyRecipe, design_names: list[str]) -> RawTable | None:
    """The rows of the field that hold a measurement. Only their inputs count."""
    requests = expand_outputs(recipe.outputs, recipe.runs.table, design_names, [], recipe.field)
    return read_measurements(
        recipe.field, field_outputs(recipe.outputs, requests, design_names, recipe.field), []
    ).table


def _aligned(success: Any, runs: Any) -> Any:
    """A Series of flags in the order of the DataFrame that it labels."""
    if not (hasattr(success, "iloc") and hasattr(runs, "iloc")) or success.index.equals(runs.index):
        return success
    if not success.index.is_unique or not runs.index.isin(success.index).all():
        raise InputError("runs.success and the runs have different indexes.\nMake the flags a column of the runs.")
    return success.loc[runs.index]
