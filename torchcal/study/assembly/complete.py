"""From a recipe and its inputs and parameters to the arrays that the models read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchcal.errors import InputError
from torchcal.study import cautions
from torchcal.study.assembly.curves import align
from torchcal.study.assembly.design import is_constant
from torchcal.study.assembly.measurements import (
    FieldMeasurements,
    read_covariance,
    read_measurements,
    unmatched_columns,
)
from torchcal.study.assembly.outcomes import judge, read_outputs
from torchcal.study.assembly.outputs import OutputRequest, centre_and_scale, expand_outputs, field_outputs
from torchcal.study.columns import Column, encode
from torchcal.study.data import MIN_SUCCESSES, StudyData
from torchcal.study.recipe import StudyRecipe
from torchcal.study.schema.settings import Settings
from torchcal.tables.raw import TEXT
from torchcal.wording import count, listing, quote

_FAR_SDS = 4


@dataclass(frozen=True)
class Design:
    """The inputs and parameters that vary, and the values of those that do not."""

    inputs: tuple[Column, ...]
    parameters: tuple[Column, ...]
    constants: dict[str, float | str]

    @classmethod
    def of(cls, inputs: Mapping[str, Column | float | str], parameters: Mapping[str, Column | float]) -> Self:
        x, t = (tuple(item for item in part.values() if isinstance(item, Column)) for part in (inputs, parameters))
        return cls(
            x, t, {name: item for name, item in {**inputs, **parameters}.items() if not isinstance(item, Column)}
        )

    def with_units(self, units: Mapping[str, str | None]) -> Self:
        x, t = (tuple(replace(c, unit=units[c.name]) for c in part) for part in (self.inputs, self.parameters))
        return replace(self, inputs=x, parameters=t)

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.inputs + self.parameters

    @property
    def names(self) -> list[str]:
        return [*(column.name for column in self.columns), *self.constants]


def complete(recipe: StudyRecipe, design: Design) -> StudyData:
    """The study's data, with default settings and priors on the hyperparameters."""
    runs = recipe.runs
    table = recipe.runs.table
    warnings = list(recipe.warnings)
    notes = list(recipe.notes)
    requests = expand_outputs(recipe.outputs, table, design.names, [], recipe.field)
    written = read_outputs(table, [request.name for request in requests], runs.passed)
    succeeded, causes = judge(written, requests, runs.passed, recipe.max_missing)
    if absent := [name for name in recipe.outputs if all(request.group != name for request in requests)]:
        # No run has a value of these, so none of them succeeded.
        causes["missing outputs"] |= succeeded & (len(absent) > recipe.max_missing)
        succeeded = succeeded & ~causes["missing outputs"]
    if (gaps := np.isnan(written[succeeded])).any():
        notes.append(
            f"{table.name}: {count(int(gaps.any(axis=1).sum()), 'run')} lack some outputs ({gaps.sum():,} in all), and "
            f"count as successful under runs.max_missing = {recipe.max_missing}."
        )
    run_y = np.where(succeeded[:, None], written, np.nan)
    columns = {name: table.numbers(name) for name in design.names if table.columns[table.index(name)].dtype != TEXT}
    columns |= {request.name: values for request, values in zip(requests, written.T, strict=True)}

    in_field = field_outputs(recipe.outputs, requests, design.names, recipe.field)
    measured = read_measurements(recipe.field, in_field, warnings)
    warnings += unmatched_columns(recipe, in_field, design.names)
    if recipe.covariance is not None and in_field != requests:
        raise InputError(
            "field.noise_covariance needs a column of the field for each output of the runs.\n"
            "Give a curve in long format, or one that is measured at other positions, a noise_sd instead."
        )
    requests, run_y, measured = align(
        recipe.outputs, design.inputs, (requests, run_y), (in_field, measured), warnings, notes
    )
    known = {request.group for request in requests} == set(recipe.outputs)
    covariance = read_covariance(recipe.covariance, requests) if recipe.covariance is not None and known else None
    if covariance is not None:
        measured.noise[:] = np.sqrt(np.diag(covariance))
    kept = _varying(requests, run_y, measured, warnings, notes)
    if not kept.all():
        requests = [request for request, keep in zip(requests, kept, strict=True) if keep]
        run_y = run_y[:, kept]
        measured = measured.of_outputs(kept)
        covariance = None if covariance is None else covariance[np.ix_(kept, kept)]

    data = StudyData(
        inputs=design.inputs,
        parameters=design.parameters,
        outputs=tuple(request.output(run_y[:, i], measured.values[:, i]) for i, request in enumerate(requests)),
        constants=design.constants,
        run_x=encode(table, design.inputs),
        run_t=encode(table, design.parameters),
        run_y=run_y,
        success=succeeded,
        run_rows=table.rows,
        runs_name=table.name,
        field_rows=np.arange(1, len(measured.values) + 1) if measured.table is None else measured.table.rows,
        field_cells=measured.cells,
        field_name=None if measured.table is None else measured.table.name,
        field_x=_field_inputs(measured, design.inputs, requests),
        field_y=measured.values,
        field_noise=measured.noise,
        noise_covariance=covariance,
        noise_columns={r.name: r.noise_sd for r in requests if isinstance(r.noise_sd, str)},
        slice_x=None,
        slice_weights=None,
        hyperparameters={},
        weight=None,
        warnings=warnings,
        notes=notes,
        settings=Settings(),
        tallies={
            "merged": runs.merged,
            "lost": runs.lost,
            "set_aside": runs.far,
            "statuses": runs.statuses,
            "failed_by": {cause: int(mask.sum()) for cause, mask in causes.items() if mask.any()},
            "columns": {name: _statistics(values) for name, values in columns.items()},
        },
        recipe=recipe,
    )
    if len(table):
        warnings += cautions.about_data(data, measured.table)
        notes += cautions.about_repeats(data)
    return data


def _varying(
    requests: list[OutputRequest], run_y: np.ndarray, measured: FieldMeasurements, warnings: list[str], notes: list[str]
) -> np.ndarray:
    """Which outputs to keep. One that no run moves has the same likelihood at every theta, and no emulator fits it."""
    values = [column[~np.isnan(column)] for column in run_y.T]
    flat = np.array([len(own) >= MIN_SUCCESSES and is_constant(own) for own in values], dtype=bool)
    has_data = ~np.isnan(measured.values).all(axis=0) | np.array([r.within is not None for r in requests], dtype=bool)
    if not flat.any() or flat[has_data if has_data.any() else slice(None)].all():
        return np.ones(len(requests), dtype=bool)
    names = listing(f"{quote(requests[j].name)} ({values[j][0]:g})" for j in np.flatnonzero(flat))
    notes.append(
        f"Every successful run has the same value of {names}. Such an output says nothing about the parameters, so it "
        "is set aside with its measurements, and is not predicted."
    )
    missed = []
    for j in np.flatnonzero(flat & has_data):
        if within := requests[j].within:
            if not within[0] <= values[j][0] <= within[1]:
                raise InputError(
                    f"outputs.{requests[j].group}.within: {quote(requests[j].name)} is {values[j][0]:g} in every "
                    f"successful run, and so never within [{within[0]:g}, {within[1]:g}].\n"
                    "Check the range, or add runs in which the output changes."
                )
            continue
        # Unknown noise is at most about the spread of the outputs that it is estimated with.
        peers = [
            np.std(values[i])
            for i in np.flatnonzero(~flat)
            if requests[i].group == requests[j].group and len(values[i])
        ]
        errors = np.abs(measured.values[:, j] - values[j][0]) / np.nan_to_num(
            measured.noise[:, j], nan=max(peers, default=np.inf)
        )
        if np.nanmax(errors) > _FAR_SDS:
            worst = measured.values[np.nanargmax(errors), j]
            missed.append(f"{quote(requests[j].name)} is {values[j][0]:g} in every run and was measured as {worst:g}")
    if missed:
        warnings.append(
            f"{listing(missed, 3)}, which the noise does not explain, and no value of the parameters can. Check the "
            "units and the simulator's set-up, or add runs in which it changes."
        )
    return ~flat


def _field_inputs(measured: FieldMeasurements, inputs: Sequence[Column], requests: list[OutputRequest]) -> np.ndarray:
    if measured.table is None:
        field_x = np.empty((0 if inputs else len(measured.values), sum(column.width for column in inputs)))
    else:
        field_x = encode(measured.table, inputs)
    if inputs and measured.table is None and (ranged := [r.group for r in requests if r.within is not None]):
        raise InputError(
            f"outputs.{ranged[0]}.within does not say at which inputs the range must hold.\n"
            f"Add a [field] table with just the inputs ({listing(column.name for column in inputs)}), and a row for "
            "each setting."
        )
    observed = [request.group for request in requests if request.observed is not None]
    if observed and inputs and len(np.unique(field_x, axis=0)) != 1:
        raise InputError(
            f"outputs.{observed[0]}.observed does not say at which inputs it was measured.\n"
            "Put the measurement in a field table, or make each input a parameter with a fixed value."
        )
    return field_x


def _statistics(values: np.ndarray) -> dict[str, float | None]:
    if np.isnan(values).all():
        return dict.fromkeys(("min", "max", "mean"))
    return {"min": float(np.nanmin(values)), "max": float(np.nanmax(values)), "mean": centre_and_scale(values)[0]}
