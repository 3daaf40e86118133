"""The inputs and parameters of a study that has no runs yet, from their entries and the field alone."""

import math

from torchcal.errors import InputError
from torchcal.study.assembly.design import (
    categorical_column,
    category_parameter,
    is_constant,
    levels_in,
    ranges,
    require_free_name,
)
from torchcal.study.assembly.spacing import on_log_scale
from torchcal.study.columns import Column
from torchcal.study.priors import build_prior, central_range, own_range
from torchcal.study.schema.entries import InputEntry, ParameterEntry
from torchcal.tables.raw import RawTable


def declare_input(name: str, entry: InputEntry, field: RawTable | None) -> Column | float | str:
    """The input's column, or its value if it has only one."""
    if entry.levels is not None or entry.categorical:
        if entry.levels is None and field is None:
            raise InputError(f"inputs.{name}: with no runs and no field, its levels are unknown.\nList its `levels`.")
        levels = entry.levels or sorted(levels_in(field, name, entry).values() if field else (), key=str.casefold)
        return levels[0] if len(levels) == 1 else categorical_column(name, entry, levels)
    values = [*(field.complete_numbers(name) if field else ()), *filter(math.isfinite, entry.bounds or ())]
    if not values or (field is None and len(values) < 2):
        raise InputError(f"inputs.{name}: with no runs and no field, its range is unknown.\nGive it finite `bounds`.")
    return float(values[0]) if is_constant(values) else Column(name, *ranges(values, entry.bounds))


def declare_parameter(name: str, entry: ParameterEntry) -> Column | float:
    """The parameter's column, or its value if it is fixed."""
    require_free_name(name)
    key = f"parameters.{name}"
    if entry.is_category:
        if entry.levels is None:
            raise InputError(f"{key}: with no runs, its levels are unknown.\nList its `levels`.")
        return category_parameter(name, entry)
    if entry.takes_range_of_runs:
        raise InputError(f"{key}: with no runs, its range is unknown.\nWrite {name} = {{ bounds = [low, high] }}.")
    prior = build_prior(entry, key)
    if prior.kind == "fixed":
        return prior.value
    span = central_range(prior)
    if span is None:
        raise InputError(f"{key}: its distribution cannot be drawn from.\nGive it a `sample` method, or add runs.")
    log = on_log_scale(prior, None)
    if log and span[0] == 0:
        span = (max((own_range(prior.distribution) or span)[0], 1e-30 * span[1]), span[1])
    return Column(name, *span, span, log=log, prior=prior)
