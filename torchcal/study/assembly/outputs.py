"""Which columns of the runs are outputs, and their scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.columns import Output
from torchcal.study.schema.entries import OutputEntry, Transform, share
from torchcal.study.schema.validation import as_number
from torchcal.tables.names import fold, wildcard
from torchcal.tables.raw import RawTable
from torchcal.wording import count, listing, quote


@dataclass(frozen=True)
class OutputRequest:
    """What the study asks for one output column, once its entry's pattern is expanded."""

    name: str
    group: str
    position: float | None
    observed: float | None
    noise_sd: float | str | None
    valid: tuple[float, float] | None
    transform: Transform
    relative_noise: float | None

    def output(self, centre: float, scale: float) -> Output:
        return Output(self.name, self.group, self.position, centre, scale, self.transform, self.relative_noise)


def columns_of(entries: dict[str, OutputEntry], runs: RawTable, taken: list[str], required: bool) -> list[str]:
    """The outputs that a table holds. Unless they are `required`, an entry may have none there."""
    patterns = [name for name in entries if "*" in name and name not in runs.headers]
    used = _used(entries, runs, taken)
    names = [name for name in entries if name not in patterns and (required or runs.find(name) is not None)]
    for pattern in patterns:
        matches = free_matches(pattern, entries[pattern], runs, used)
        if required and not matches:
            raise _no_match(pattern, runs)
        names += [name for name, _ in matches]
    return names


def expand_outputs(
    entries: dict[str, OutputEntry],
    runs: RawTable,
    taken: list[str],
    warnings: list[str],
    field: RawTable | None = None,
    strict: bool = True,
) -> list[OutputRequest]:
    """One request per column. A pattern leaves alone the columns that are named elsewhere in the study.

    Unless `strict`, a pattern that no run has given yet stands for the field's columns, or for none.
    """
    used = _used(entries, runs, taken)
    requests = []
    for group, entry in entries.items():
        key, matches = f"outputs.{group}", [(group, "")]
        if is_pattern := "*" in group and group not in runs.headers:
            matches = free_matches(group, entry, runs, used)
            if not matches and strict:
                raise _no_match(group, runs)
            if not matches and field is not None and entry.observed is None:
                matches = free_matches(group, entry, field, _used(entries, field, taken))
                if not matches:
                    raise _no_match(group, field)
            if not matches:
                continue
            matches = _in_order(group, entry, matches, warnings)
        relative = share(entry.noise_sd)
        if relative and field is not None and entry.noise_sd in field.headers:
            relative = None
        positions: Any = entry.positions
        if positions == "from_names":
            positions = [_position(name, part, key) for name, part in matches]
        positions = _each(positions, len(matches), f"{key}.positions")
        if entry.positions is not None and len(set(positions)) < max(2, len(positions)):
            raise InputError(f"{key}.positions: a curve needs two or more different positions.\nGive each its own.")
        observed = _each(entry.observed, len(matches), f"{key}.observed")
        noise = _each(None if relative else entry.noise_sd, len(matches), f"{key}.noise_sd")
        for (name, part), position, value, sd in zip(matches, positions, observed, noise, strict=True):
            sd = sd.replace("*", part) if isinstance(sd, str) and is_pattern else sd
            requests.append(OutputRequest(name, group, position, value, sd, entry.valid, entry.transform, relative))
    return requests


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and sd of the values that are there. Neither a huge offset nor a tiny size costs precision."""
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        return 0.0, 1.0
    middle = float(values[len(values) // 2])
    spread = float(np.abs(values - middle).max())
    if spread == 0:
        return middle, abs(middle) or 1.0
    relative = (values - middle) / spread
    return middle + spread * float(relative.mean()), spread * float(relative.std(ddof=1))


def free_matches(pattern: str, entry: OutputEntry, table: RawTable, used: set[int]) -> list[tuple[str, str]]:
    """Each matching header that has no other role, and what the `*` stands for in it."""
    matches = [
        (header, part)
        for index, header in enumerate(table.headers)
        if header and index not in used and (part := wildcard(pattern, header)) is not None
    ]
    sds = {fold(entry.noise_sd.replace("*", part)) for _, part in matches} if isinstance(entry.noise_sd, str) else ()
    return [(header, part) for header, part in matches if fold(header) not in sds]


def _used(entries: dict[str, OutputEntry], table: RawTable, taken: list[str]) -> set[int]:
    names = [*taken, *(name for name in entries if "*" not in name or name in table.headers)]
    return {index for name in names if (index := table.find(name)) is not None}


def _no_match(pattern: str, table: RawTable) -> InputError:
    return InputError(
        f"outputs.{pattern} matches no free column of {table.name}.\n"
        f"The columns are {listing(map(quote, table.headers), 15)}."
    )


def _in_order(
    pattern: str, entry: OutputEntry, matches: list[tuple[str, str]], warnings: list[str]
) -> list[tuple[str, str]]:
    """In numeric order, if the `*` always stands for a number."""
    if not all(math.isfinite(as_number(part)) for _, part in matches):
        return matches
    ordered = sorted(matches, key=lambda match: float(match[1]))
    if ordered != matches and any(isinstance(value, list) for _, value in entry):
        warnings.append(
            f"The lists of outputs.{pattern} are taken in the order {listing(name for name, _ in ordered)}."
        )
    return ordered


def _position(name: str, part: str, key: str) -> float:
    if "_" in part or not math.isfinite(as_number(part)):
        raise InputError(
            f'{key}: positions = "from_names" needs the * to stand for a number, and in {quote(name)} it does not.\n'
            "Change the pattern, or list the positions."
        )
    return float(part)


def _each(value: Any, length: int, key: str) -> list[Any]:
    if isinstance(value, list) and len(value) != length:
        raise InputError(f"{key} has {count(len(value), 'value')} for {count(length, 'column')}.\nGive one for each.")
    return value if isinstance(value, list) else [value] * length
