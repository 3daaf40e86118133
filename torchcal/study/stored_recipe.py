"""A study's recipe as JSON and arrays. It is part of the payload's format."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchcal.study.columns import Column, Output
from torchcal.study.recipe import RunRecords, StudyRecipe
from torchcal.study.schema.entries import OutputEntry, parse_entries
from torchcal.study.schema.validation import given_keys
from torchcal.tables import cells
from torchcal.tables.names import wildcard
from torchcal.tables.raw import TEXT, RawTable

_COUNTS = ("statuses", "lost", "merged", "far", "sources", "far_findings")


def dump_recipe(recipe: StudyRecipe, objects: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The user's own `objects`, which are given by their stored names, leave a None in their place."""
    blanks = dict.fromkeys(objects)
    arrays = {"recipe.passed": recipe.runs.passed}
    tables = {"runs": recipe.runs.table, "field": recipe.field, "covariance": recipe.covariance}
    if isinstance(recipe.covariance, np.ndarray):
        arrays["recipe.covariance"] = recipe.covariance
    meta = {
        "tables": {
            key: _dump_table(t, f"recipe.{key}", arrays) for key, t in tables.items() if isinstance(t, RawTable)
        },
        "outputs": {name: _plain(_with(given_keys(entry), name, blanks)) for name, entry in recipe.outputs.items()},
        "max_missing": recipe.max_missing,
        "warnings": list(recipe.warnings),
        "notes": list(recipe.notes),
        "reasons": None if recipe.runs.reasons is None else recipe.runs.reasons.tolist(),
        **{name: getattr(recipe.runs, name) for name in _COUNTS},
    }
    return meta, arrays


def _with(entry: Mapping[str, Any], output: str, objects: Mapping[str, Any]) -> dict[str, Any]:
    """An output's keys, with these objects in their places."""
    keys = {key: objects.get(f"outputs.{output}.{key}", value) for key, value in entry.items()}
    if keys.get("noise_parameters"):
        keys["noise_parameters"] = _with(keys["noise_parameters"], f"{output}.noise_parameters", objects)
    return keys


def load_recipe(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray], objects: Mapping[str, Any]) -> StudyRecipe:
    outputs = {name: _with(entry, name, objects) for name, entry in meta["outputs"].items()}
    tables = {key: _load_table(table, f"recipe.{key}", arrays) for key, table in meta["tables"].items()}
    return StudyRecipe(
        runs=RunRecords(
            tables["runs"],
            np.array(arrays["recipe.passed"]),
            reasons=None if meta.get("reasons") is None else np.array(meta["reasons"], dtype=object),
            **{name: meta[name] for name in _COUNTS if name in meta},
        ),
        outputs=parse_entries(OutputEntry, outputs, "outputs"),
        max_missing=meta["max_missing"],
        field=tables.get("field"),
        covariance=np.array(arrays["recipe.covariance"]) if "recipe.covariance" in arrays else tables.get("covariance"),
        warnings=tuple(meta["warnings"]),
        notes=tuple(meta["notes"]),
    )


def recover_recipe(
    inputs: Sequence[Column], parameters: Sequence[Column], outputs: Sequence[Output], **stored: Any
) -> StudyRecipe:
    """A recipe that gives a format 1 study again. That format kept neither `valid` nor `max_missing`."""
    success = stored["success"]
    run_y = stored["run_y"]
    covariance = stored["noise_covariance"]
    runs = _native(inputs, stored["run_x"]) | _native(parameters, stored["run_t"])
    runs |= {name: np.full(len(success), value) for name, value in stored["constants"].items()}
    runs |= {output.name: values for output, values in zip(outputs, run_y.T, strict=True)}
    field = _native(inputs, stored["field_x"])
    entries: dict[str, dict[str, Any]] = {}
    for output, values, noise in zip(outputs, stored["field_y"].T, stored["field_noise"].T, strict=True):
        field[output.name] = values
        entry = entries.setdefault(output.group, {"transform": "none"})
        if output.position is not None:
            entry.setdefault("positions", []).append(output.position)
        if covariance is None and not np.isnan(noise).all():
            own = stored["noise_columns"].get(output.name)
            entry["noise_sd"] = own if own and output.group == output.name else f"sd of {output.group}"
            part = "*" if output.group == output.name else wildcard(output.group, output.name) or ""
            field[entry["noise_sd"].replace("*", part)] = noise
    size = len(stored["field_y"])
    return StudyRecipe(
        runs=RunRecords(
            RawTable(stored["runs_name"], list(runs), list(runs.values()), stored["run_rows"]),
            success,
            stored["tallies"]["statuses"],
            sources=stored["runs_name"],
            merged=stored["tallies"]["merged"],
        ),
        outputs=parse_entries(OutputEntry, entries, "outputs"),
        max_missing=int(np.isnan(run_y[success]).sum(axis=1).max(initial=0)),
        field=RawTable("field", list(field), list(field.values()), np.arange(1, size + 1)) if size else None,
        covariance=covariance,
    )


def _native(columns: Sequence[Column], unit: np.ndarray) -> dict[str, np.ndarray]:
    parts = np.split(unit, np.cumsum([column.width for column in columns])[:-1], axis=1)
    values = {column.name: column.from_unit(part) for column, part in zip(columns, parts, strict=False)}
    return {
        name: np.array([cells.guard(level) for level in own], dtype=TEXT) if own.dtype == object else own
        for name, own in values.items()
    }


def _plain(value: Any) -> Any:
    """For JSON, which has no tuple and no infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _dump_table(table: RawTable, key: str, arrays: dict[str, np.ndarray]) -> dict[str, object]:
    """The cells go into one array of `columns x rows` numbers. Text is stored as indices into its distinct values."""
    numbers = np.empty((len(table.columns), len(table)))
    words = {}
    for index, column in enumerate(table.columns):
        if column.dtype in (TEXT, bool):
            codes: dict[str, int] = {}
            numbers[index] = [codes.setdefault(str(cell), len(codes)) for cell in column.tolist()]
            words[str(index)] = list(codes)
        else:
            numbers[index] = column
    arrays |= {f"{key}.cells": numbers, f"{key}.rows": table.rows}
    shortest = table.shortest and list(table.shortest)
    return {
        "name": table.name,
        "headers": table.headers,
        "words": words,
        "separator": table.separator,
        "shortest": shortest,
        "parts": [list(part) for part in table.parts],
    }


def _load_table(meta: Mapping[str, Any], key: str, arrays: Mapping[str, np.ndarray]) -> RawTable:
    columns = list(np.array(arrays[f"{key}.cells"]))
    for index, words in meta["words"].items():
        columns[int(index)] = np.array(words, dtype=TEXT)[columns[int(index)].astype(np.int64)]
    rows = np.array(arrays[f"{key}.rows"])
    shortest = meta["shortest"] and tuple(meta["shortest"])
    return RawTable(
        meta["name"],
        meta["headers"],
        columns,
        rows,
        meta["separator"],
        shortest=shortest,
        parts=tuple(map(tuple, meta["parts"])),
    )
