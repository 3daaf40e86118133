"""From tables and entries to the content of a study."""

from dataclasses import replace
from typing import Any

from torchcal.errors import InputError
from torchcal.study.assembly.complete import Design, complete
from torchcal.study.assembly.declared import declare_input, declare_parameter
from torchcal.study.assembly.design import build_input, build_parameter, parameter_range
from torchcal.study.assembly.far import Extent
from torchcal.study.assembly.hyperparameters import build_hyperparameters
from torchcal.study.assembly.measurements import covariance_source, read_measurements, unused_columns
from torchcal.study.assembly.outcomes import read_status, success_entry
from torchcal.study.assembly.outputs import expand_outputs
from torchcal.study.assembly.runs import cleaned, merge_copies, no_runs, set_aside_far
from torchcal.study.data import StudyData
from torchcal.study.recipe import Recipe, Runs
from torchcal.study.schema.entries import InputEntry, OutputEntry, PriorEntry, RunsEntry, parse_entries
from torchcal.study.schema.validation import validate
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_table
from torchcal.wording import count


def assemble(
    *,
    runs: Any,
    field: Any,
    inputs: Any,
    parameters: Any,
    outputs: Any,
    success: Any,
    max_missing: Any,
    noise_covariance: Any,
    hyperparameters: Any,
) -> StudyData:
    """Read and check the data. The settings are left at their defaults."""
    input_entries = parse_entries(InputEntry, inputs, "inputs")
    parameter_entries = parse_entries(PriorEntry, parameters, "parameters")
    output_entries = parse_entries(OutputEntry, outputs, "outputs")
    design_names = [*input_entries, *parameter_entries]
    if not design_names:
        raise InputError("The study has no inputs and no parameters.\nList the runs' columns under [parameters].")
    if not output_entries and success is None and runs is not None:
        raise InputError("Nothing says which runs failed.\nList the [outputs], or set runs.success.")

    field = None if field is None else as_table(field, "field", [*input_entries, *output_entries]).copy()
    recipe = Recipe(
        runs=no_runs(design_names, output_entries),
        outputs=output_entries,
        max_missing=validate(RunsEntry, {"max_missing": max_missing}, "runs").max_missing,
        field=field,
        covariance=covariance_source(noise_covariance, list(output_entries)),
        warnings=tuple(field.notes if field is not None else ()),
    )
    if runs is None:
        if success is not None:
            raise InputError("runs.success is set, and there are no runs.\nAdd runs.file, or remove the key.")
        measured = _measured_rows(recipe, design_names) if input_entries else None
        x = {name: declare_input(name, entry, measured) for name, entry in input_entries.items()}
        design = Design.of(x, {name: declare_parameter(name, entry) for name, entry in parameter_entries.items()})
    else:
        recipe, design = _read_runs(recipe, runs, success, input_entries, parameter_entries)

    curves = any(entry.positions is not None for entry in output_entries.values())
    priors = build_hyperparameters(hyperparameters, list(input_entries), list(parameter_entries), curves)
    data = complete(recipe, design)
    data.hyperparameters = {k: prior for k, prior in priors.items() if k.partition(".length.")[2] not in data.constants}
    return data


def _read_runs(
    recipe: Recipe, given: Any, success: Any, inputs: dict[str, InputEntry], parameters: dict[str, PriorEntry]
) -> tuple[Recipe, Design]:
    names = [*inputs, *parameters]
    success = _aligned(success, given)
    table = as_table(given, "runs", [*names, *recipe.outputs])
    if len(table) < 2:
        raise InputError(f"{table.name} has {count(len(table), 'run')}.\nA study needs several, one to a row.")
    warnings, notes = [*table.notes, *recipe.warnings], list(recipe.notes)
    status = success_entry(success)
    named = [*names, *([status.column] if status else ())]
    outputs = [request.name for request in expand_outputs(recipe.outputs, table, named, warnings)]
    table.require_distinct(named + outputs)
    table.require_aligned(outputs)
    warnings += unused_columns(recipe, table, named + outputs)

    categorical = [name for name, entry in inputs.items() if entry.levels or entry.categorical]
    runs = cleaned(
        Runs(table, *read_status(table, success, warnings)), list(inputs), list(parameters), categorical, outputs
    )
    field = _measured_rows(replace(recipe, runs=runs), names) if inputs else None
    extents = [Extent.of_input(name, entry.bounds, field) for name, entry in inputs.items() if name not in categorical]
    extents += [parameter_range(name, entry, runs.table) for name, entry in parameters.items()]
    runs = set_aside_far(runs, extents, warnings)
    design = Design.of(
        {name: build_input(name, entry, runs.table, field, warnings) for name, entry in inputs.items()},
        {name: build_parameter(name, entry, runs.table, warnings, notes) for name, entry in parameters.items()},
    )
    if not design.columns:
        raise InputError(f"{table.name}: every input and parameter is constant.\nAdd runs that vary them.")
    runs = merge_copies(replace(recipe, runs=runs), design.columns, names, warnings, notes)
    return replace(recipe, runs=runs, warnings=tuple(warnings), notes=tuple(notes)), design


def _measured_rows(recipe: Recipe, design_names: list[str]) -> RawTable | None:
    """The rows of the field that hold a measurement. Only their inputs count."""
    requests = expand_outputs(recipe.outputs, recipe.runs.table, design_names, [], recipe.field, strict=False)
    return read_measurements(recipe.field, requests, []).table


def _aligned(success: Any, runs: Any) -> Any:
    """A Series of flags in the order of the DataFrame that it labels."""
    if not (hasattr(success, "iloc") and hasattr(runs, "iloc")) or success.index.equals(runs.index):
        return success
    if not success.index.is_unique or not runs.index.isin(success.index).all():
        raise InputError("runs.success and the runs have different indexes.\nMake the flags a column of the runs.")
    return success.loc[runs.index]
