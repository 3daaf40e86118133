"""Which columns of the runs are outputs, and their scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.schema.entries import OutputEntry
from torchcal.study.schema.validation import as_number
from torchcal.tables.names import wildcard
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


def expand_outputs(
    entries: dict[str, OutputEntry], runs: RawTable, taken: list[str], notes: list[str]
) -> list[OutputRequest]:
    """One request per column. A pattern leaves alone the columns that are named elsewhere in the study."""
    patterns = [name for name in entries if "*" in name and name not in runs.headers]
    used = {runs.index(name) for name in [*taken, *entries] if name not in patterns}
    requests = []
    for group, entry in entries.items():
        key = f"outputs.{group}"
        matches = _matches(group, entry, runs, used, notes) if group in patterns else [(group, "")]
        positions: Any = entry.positions
        if positions == "from_names":
            positions = [_position(name, part, key) for name, part in matches]
        positions = _each(positions, len(matches), f"{key}.positions")
        if entry.positions is not None and len(set(positions)) < max(2, len(positions)):
            raise InputError(f"{key}.positions: a curve needs two or more different positions.\nGive each its own.")
        observed = _each(entry.observed, len(matches), f"{key}.observed")
        noise = _each(entry.noise_sd, len(matches), f"{key}.noise_sd")
        for (name, part), position, value, sd in zip(matches, positions, observed, noise, strict=True):
            sd = sd.replace("*", part) if isinstance(sd, str) and group in patterns else sd
            requests.append(OutputRequest(name, group, position, value, sd, entry.valid))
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


def _matches(
    pattern: str, entry: OutputEntry, runs: RawTable, used: set[int], notes: list[str]
) -> list[tuple[str, str]]:
    """Each matching header and what the `*` stands for, in numeric order if that is always a number."""
    matches = [
        (header, part)
        for index, header in enumerate(runs.headers)
        if header and index not in used and (part := wildcard(pattern, header)) is not None
    ]
    if not matches:
        raise InputError(
            f"outputs.{pattern} matches no free column of {runs.name}.\n"
            f"The columns are {listing(map(quote, runs.headers), 15)}."
        )
    if not all(math.isfinite(as_number(part)) for _, part in matches):
        return matches
    ordered = sorted(matches, key=lambda match: float(match[1]))
    if ordered != matches and any(isinstance(value, list) for _, value in entry):
        notes.append(f"The lists of outputs.{pattern} are taken in the order {listing(name for name, _ in ordered)}.")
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
