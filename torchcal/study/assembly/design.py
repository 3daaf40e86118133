"""The inputs and parameters: their ranges, levels and priors, from the entries and the data."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.far import Extent
from torchcal.study.assembly.spacing import is_log_spaced, on_log_scale
from torchcal.study.columns import Column, require_positive, require_whole
from torchcal.study.priors import build_prior, central_range
from torchcal.study.schema.entries import InputEntry, ParameterEntry
from torchcal.tables import cells, limits
from torchcal.tables.raw import RawTable
from torchcal.wording import cite_rows, listing, quote

_RESERVED = ("chain", "draw")
_RESERVED_PREFIXES = ("emulator.", "discrepancy.", "noise.", "classifier.")


def build_input(
    name: str, entry: InputEntry, runs: RawTable, field: RawTable | None, warnings: list[str]
) -> Column | float | str:
    """The input's column, or its value if it is constant and so dropped."""
    if entry.levels is not None or entry.categorical:
        return _categorical(name, entry, runs, field, warnings)
    simulated = runs.complete_numbers(name)
    if is_constant(simulated):
        if field is not None and field.find(name) is not None:
            for position in np.flatnonzero(~np.isclose(field.complete_numbers(name), simulated[0], 1e-6, 0))[:1]:
                raise _never_varied(field, position, name, f"{simulated[0]:g}")
        warnings.append(f"The input {quote(name)} is constant ({simulated[0]:g} in every run), and was dropped.")
        return float(simulated[0])

    measured = np.empty(0) if field is None else field.complete_numbers(name)
    low = simulated.min()
    high = simulated.max()
    # A space-filling design stops about one spacing short of its box.
    slack = (high - low) * max(0.05, min(0.2, 2 / len(simulated)))
    outside = (measured < low - slack) | (measured > high + slack)
    if field is not None and outside.any():
        warnings.append(
            f"{field.name}, {cite_rows(field.rows[outside])}: {quote(name)} is outside the runs' range, "
            f"[{low:g}, {high:g}], so the emulator extrapolates. Check the units, or add runs there."
        )
    if entry.bounds and (entry.bounds[0] > high or entry.bounds[1] < low):
        raise InputError(
            f"inputs.{name}: the bounds [{entry.bounds[0]:g}, {entry.bounds[1]:g}] miss the runs, which cover "
            f"[{low:g}, {high:g}].\nCheck the units, or leave the bounds out."
        )
    return Column(name, *ranges(np.concatenate([simulated, measured]), entry.bounds))


def parameter_range(name: str, entry: ParameterEntry, runs: RawTable) -> Extent:
    """What the entry says of a parameter's range, on the scale that its runs are spread on."""
    if entry.fixed is not None:
        return Extent.of_input(name, entry.bounds, None) if entry.bounds else Extent(name, held=(entry.fixed,))
    values = runs.complete_numbers(name)
    if entry.takes_range_of_runs:
        return Extent(name, log=entry.logarithmic or is_log_spaced(values))
    prior = build_prior(entry, f"parameters.{name}")
    span = central_range(prior)
    log = on_log_scale(prior, values)
    return Extent(name, (min(values.min(), span[1] / 2), span[1]) if log and span and span[0] == 0 else span, log)


def build_parameter(
    name: str, entry: ParameterEntry, runs: RawTable, warnings: list[str], notes: list[str]
) -> Column | float:
    """The parameter's column, or its value if it is fixed at the one that every run has."""
    key = f"parameters.{name}"
    require_free_name(name)
    if entry.is_category:
        return _category(name, entry, runs, warnings)
    values = runs.complete_numbers(name)
    if entry.integer:
        require_whole(runs, name, values)
    if is_constant(values):
        if entry.fixed is not None and math.isclose(entry.fixed, values[0], rel_tol=1e-6):
            warnings.append(f"The parameter {quote(name)} is constant, at its fixed value, and was dropped.")
            return entry.fixed
        raise InputError(
            f"{runs.name}: the parameter {quote(name)} is constant ({values[0]:g} in every run), so the runs say "
            "nothing about other values.\nRemove it from [parameters], or add runs that vary it."
        )
    if entry.logarithmic:
        require_positive(runs, name, values)
    prior = build_prior(entry, key, (float(values.min()), float(values.max())))
    if prior.kind == "fixed":
        low, high, bounds = ranges(values, entry.bounds)
        return Column(name, min(low, prior.value), max(high, prior.value), bounds, prior=prior)
    if prior.numbers and len(stray := np.flatnonzero(~np.isclose(values, prior.nearest(values), 1e-6, 0))):
        notes.append(
            f"{runs.cite(runs.rows[stray])}: {quote(name)} is at none of its levels. Such runs inform the emulator, "
            "and the posterior keeps to the levels."
        )
    # The 0 at which a log-normal starts is no bound that the user chose, and would stretch the unit cube.
    declared = None if prior.kind == "object" and math.isinf(prior.high - prior.low) else (prior.low, prior.high)
    declared = None if prior.kind == "log_normal" else declared
    if (log := on_log_scale(prior, values)) and not entry.logarithmic:
        notes.append(f"The runs are spread evenly in the logarithm of {quote(name)}, so it is emulated on that scale.")
        declared = declared and (declared[0] or -math.inf, declared[1])
    return Column(name, *ranges(values, declared), log=log, prior=prior)


def _category(name: str, entry: ParameterEntry, runs: RawTable, warnings: list[str]) -> Column:
    simulated = levels_in(runs, name, entry, "parameters")
    if len(simulated) == 1:
        raise InputError(
            f"{runs.name}: the parameter {quote(name)} is constant ({quote(*simulated.values())} in every run), so the "
            "runs say nothing about other levels.\nRemove it from [parameters], or add runs that vary it."
        )
    levels = entry.levels or [simulated[word] for word in sorted(simulated)]
    warnings += _unseen(name, levels, simulated)
    return category_parameter(name, entry.model_copy(update={"levels": levels}))


def category_parameter(name: str, entry: ParameterEntry) -> Column:
    prior = build_prior(entry, f"parameters.{name}")
    return Column(name, 0.0, 1.0, (0.0, 1.0), levels=prior.names, prior=prior)


def _unseen(name: str, levels: list[str], simulated: dict[str, str]) -> list[str]:
    unseen = [quote(level) for level in levels if cells.word(level) not in simulated]
    return [f"No run has {quote(name)} at {listing(unseen)}, so the models can only guess there."] * bool(unseen)


def is_reserved(name: str) -> bool:
    return name in _RESERVED or name.startswith(_RESERVED_PREFIXES)


def require_free_name(name: str) -> None:
    if is_reserved(name):
        raise InputError(
            f"parameters.{name}: results use the name {quote(name)} for a column of their own.\nRename the parameter."
        )


def is_constant(values: np.ndarray | Sequence[float]) -> bool:
    """Whether the values differ by no more than rounding."""
    return bool(np.ptp(values) <= 2 * np.spacing(np.abs(values).max()))


def ranges(
    values: np.ndarray | Sequence[float], declared: Iterable[float] | None
) -> tuple[float, float, tuple[float, float]]:
    """The smallest range that holds the data and the finite bounds; and the bounds, completed from the data."""
    lower, upper = declared or (-math.inf, math.inf)
    ends = [float(end) for end in (np.min(values), np.max(values), lower, upper) if math.isfinite(end)]
    low = min(ends)
    high = max(ends)
    return low, high, (lower if math.isfinite(lower) else low, upper if math.isfinite(upper) else high)


def _categorical(
    name: str, entry: InputEntry, runs: RawTable, field: RawTable | None, warnings: list[str]
) -> Column | str:
    simulated = levels_in(runs, name, entry)
    if len(simulated) == 1:
        ((only, spelling),) = simulated.items()
        for position, text in enumerate(field.texts(name) if field and field.find(name) is not None else ()):
            if field and cells.word(text) != only:
                raise _never_varied(field, position, name, quote(spelling))
        warnings.append(f"The input {quote(name)} is constant ({quote(spelling)} in every run), and was dropped.")
        return spelling
    levels = entry.levels or [simulated[word] for word in sorted(simulated)]
    warnings += _unseen(name, levels, simulated)
    return categorical_column(name, entry, levels)


def categorical_column(name: str, entry: InputEntry, levels: list[str]) -> Column:
    key = f"inputs.{name}"
    if entry.bounds:
        raise InputError(f"{key}: a categorical input has levels, not bounds.\nRemove the bounds.")
    if len({cells.word(level) for level in levels}) < len(levels):
        raise InputError(f"{key}.levels lists a level twice, perhaps in another case.\nList each once.")
    if len(levels) > limits.MAX_LEVELS:
        raise InputError(
            f"{key} has {len(levels):,} levels, and the limit is {limits.MAX_LEVELS}.\n"
            "If the column labels the runs, remove it from [inputs]."
        )
    return Column(name, 0.0, 1.0, (0.0, 1.0), levels=tuple(levels))


def levels_in(runs: RawTable, name: str, entry: InputEntry | ParameterEntry, section: str = "inputs") -> dict[str, str]:
    """The spelling of each level in the runs, by the form in which levels are compared."""
    texts = runs.texts(name)
    declared = {cells.word(level) for level in entry.levels or ()}
    spellings = sorted(set(texts), reverse=True)
    for text in spellings:
        if text.casefold() in ("", "nan", "<na>", "na", "#n/a") and cells.word(text) not in declared:
            raise InputError(
                f"{runs.where(texts.index(text), name)}: the cell is empty or marked as missing.\n"
                f"Fill in the level. If {quote(text)} is one, list it in {section}.{name}.levels."
            )
    return {cells.word(text): cells.word(text) if cells.is_number(text) else text for text in spellings}


def _never_varied(field: RawTable, position: int, name: str, value: str) -> InputError:
    return InputError(
        f"{field.where(position, name)}: {quote(field.texts(name)[position])} was never simulated, since the input is "
        f"constant ({value}) in the runs.\nAdd runs that vary it, or remove it from [inputs]."
    )
