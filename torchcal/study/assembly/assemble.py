"""From tables and entries to the content of a study."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study import cautions
from torchcal.study.assembly.design import build_input, build_parameter
from torchcal.study.assembly.hyperparameters import build_hyperparameters
from torchcal.study.assembly.measurements import Measurements, read_covariance, read_measurements
from torchcal.study.assembly.outcomes import read_outputs, read_status, success_entry
from torchcal.study.assembly.outputs import OutputRequest, centre_and_scale, expand_outputs
from torchcal.study.columns import Column, Output, encode
from torchcal.study.data import StudyData
from torchcal.study.neighbours import first_identical
from torchcal.study.schema.entries import InputEntry, OutputEntry, PriorEntry, RunsEntry, parse_entries
from torchcal.study.schema.settings import Settings
from torchcal.study.schema.validation import validate
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_table
from torchcal.wording import count, listing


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
    max_missing = validate(RunsEntry, {"max_missing": max_missing}, "runs").max_missing
    design_names = [*input_entries, *parameter_entries]
    if not design_names:
        raise InputError("The study has no inputs and no parameters.\nList the runs' columns under [parameters].")
    if not output_entries and success is None:
        raise InputError("Nothing says which runs failed.\nList the [outputs], or set runs.success.")

    success = _aligned(success, runs)
    table = as_table(runs, "runs", [*design_names, *output_entries])
    if len(table) < 2:
        raise InputError(f"{table.name} has {count(len(table), 'run')}.\nA study needs several, one to a row.")
    field = None if field is None else as_table(field, "field", [*input_entries, *output_entries])
    notes = [*table.notes, *(field.notes if field is not None else ())]
    status = success_entry(success)
    named = [*design_names, *([status.column] if status else ())]
    requests = expand_outputs(output_entries, table, named, notes)
    output_names = [request.name for request in requests]
    table.require_distinct(named + output_names)
    table.require_aligned(output_names)

    measured = read_measurements(field, requests, notes)
    x = tuple(filter(None, (build_input(*item, table, measured.table, notes) for item in input_entries.items())))
    t = tuple(filter(None, (build_parameter(*item, table, notes) for item in parameter_entries.items())))
    if not x and not t:
        raise InputError(f"{table.name}: every input and parameter is constant.\nAdd runs that vary them.")
    run_x, run_t = encode(table, x), encode(table, t)
    field_x = _field_inputs(measured, x, requests)
    covariance = None if noise_covariance is None else read_covariance(noise_covariance, requests)
    if covariance is not None:
        measured.noise[:] = np.sqrt(np.diag(covariance))

    passed, statuses = read_status(table, success, notes)
    written, succeeded, causes = read_outputs(table, requests, passed, max_missing)
    run_y = np.where(succeeded[:, None], written, np.nan)
    keep = _merge_repeats(table, np.hstack([run_x, run_t, succeeded[:, None], run_y]), notes)
    run_y = run_y[keep]

    categorical = [name for name, entry in input_entries.items() if entry.levels or entry.categorical]
    numeric = {name: table.numbers(name) for name in design_names if name not in categorical}
    numeric |= dict(zip(output_names, written.T, strict=True))
    priors = build_hyperparameters(
        hyperparameters, list(input_entries), list(parameter_entries), any(r.position is not None for r in requests)
    )
    dropped = set(design_names) - {column.name for column in x + t}
    data = StudyData(
        inputs=x,
        parameters=t,
        outputs=tuple(
            Output(r.name, r.group, r.position, *centre_and_scale(np.append(run_y[:, i], measured.values[:, i])))
            for i, r in enumerate(requests)
        ),
        run_x=run_x[keep],
        run_t=run_t[keep],
        run_y=run_y,
        success=succeeded[keep],
        run_rows=table.rows[keep],
        runs_name=table.name,
        field_x=field_x,
        field_y=measured.values,
        field_noise=measured.noise,
        noise_covariance=covariance,
        noise_columns={r.name: r.noise_sd for r in requests if isinstance(r.noise_sd, str)},
        slice_x=None,
        slice_weights=None,
        hyperparameters={key: prior for key, prior in priors.items() if key.partition(".length.")[2] not in dropped},
        weight=None,
        warnings=notes,
        settings=Settings(),
        tallies={
            "merged": int((~keep).sum()),
            "statuses": statuses,
            "failed_by": {cause: int(mask[keep].sum()) for cause, mask in causes.items() if mask[keep].any()},
            "columns": {name: _statistics(values[keep]) for name, values in numeric.items()},
        },
    )
    notes += cautions.about_data(data, measured.table)
    return data


def _aligned(success: Any, runs: Any) -> Any:
    """A Series of flags in the order of the DataFrame that it labels."""
    if not (hasattr(success, "iloc") and hasattr(runs, "iloc")) or success.index.equals(runs.index):
        return success
    if not success.index.is_unique or not runs.index.isin(success.index).all():
        raise InputError("runs.success and the runs have different indexes.\nMake the flags a column of the runs.")
    return success.loc[runs.index]


def _field_inputs(measured: Measurements, inputs: Sequence[Column], requests: list[OutputRequest]) -> np.ndarray:
    if measured.table is None:
        field_x = np.empty((0 if inputs else len(measured.values), sum(column.width for column in inputs)))
    else:
        field_x = encode(measured.table, inputs)
    observed = [request.group for request in requests if request.observed is not None]
    if observed and inputs and len(np.unique(field_x, axis=0)) != 1:
        raise InputError(
            f"outputs.{observed[0]}.observed does not say at which inputs it was measured.\n"
            "Put the measurement in a field table, or make each input a parameter with a fixed value."
        )
    return field_x


def _merge_repeats(table: RawTable, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    """Which runs to keep: the first of each set that agree in everything that the study reads."""
    first = first_identical(rows)
    keep = first == np.arange(len(rows))
    if not keep.all():
        pairs = listing(f"row {table.rows[i]} repeats row {table.rows[first[i]]}" for i in np.flatnonzero(~keep))
        notes.append(f"{table.name}: merged {count(int((~keep).sum()), 'duplicate run')} ({pairs}).")
    return keep


def _statistics(values: np.ndarray) -> dict[str, float | None]:
    if np.isnan(values).all():
        return dict.fromkeys(("min", "max", "mean"))
    return {"min": float(np.nanmin(values)), "max": float(np.nanmax(values)), "mean": centre_and_scale(values)[0]}
