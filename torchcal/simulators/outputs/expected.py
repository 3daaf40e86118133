"""Checking what a run gave against the study's outputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import Any, Self

from torchcal.simulators.outputs.fault import Fault
from torchcal.simulators.outputs.formats import Given, Wanted, flatten
from torchcal.study import Study
from torchcal.tables import cells
from torchcal.tables.names import fold, wildcard
from torchcal.wording import count, listing, nearest, quote

Position = tuple[float | str, ...]


@dataclass(frozen=True)
class Curve:
    """An output's values at the positions that have one."""

    positions: list[Position]
    values: list[float]


@dataclass(frozen=True)
class Outputs:
    """A run's finite outputs, under the study's names."""

    columns: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)


@dataclass(frozen=True)
class Entry:
    """One entry of the study's [outputs].

    Attributes:
        columns: Those that it is known to stand for.
        size: How many it must stand for, where the entry lists a value for each.
        along: The names of a curve's coordinates.
    """

    name: str
    columns: tuple[str, ...] = ()
    size: int | None = None
    along: tuple[str, ...] = ()
    valid: tuple[float, float] | None = None

    @property
    def is_pattern(self) -> bool:
        return "*" in self.name and self.name not in self.columns


def number(value: Any) -> float:
    """NaN for a missing or infinite value. Raises `ValueError` for anything that is neither that nor a number."""
    if isinstance(value, str):
        readings = cells.readings(value)
        if not readings and not cells.is_missing(value):
            raise ValueError(value)
        # No program groups its thousands, so 1,234 has a decimal comma.
        value = readings.get("," if "," in value and "." not in value else ".", next(iter(readings.values()), None))
    if isinstance(value, list | dict):
        raise ValueError(value)
    try:
        return math.nan if value is None or not math.isfinite(value) else float(value)
    except OverflowError:
        return math.nan


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _numbers(name: str, value: Any) -> list[float]:
    try:
        return [number(item) for item in _leaves(value)]
    except ValueError as error:
        raise Fault(f"{name} is {quote(error.args[0])}, which is not a number", name) from None


def _coordinate(value: Any) -> float | str:
    try:
        return number(value)
    except ValueError:
        return str(value).strip()


class _Names:
    """What a run gave, found by the exact name, or else in another case or spacing."""

    def __init__(self, given: Given, claimed: set[str]) -> None:
        self.given = given
        self._spare = [name for name in given if name and name not in claimed]
        self._folded = {fold(name): name for name in self._spare}

    def find(self, name: str) -> str | None:
        return name if name in self.given else self._folded.get(fold(name))

    def absent(self, name: str) -> Fault:
        match = nearest(name, self._spare[:200], cutoff=0.7)
        gave = f"It gave {listing(map(quote, filter(None, self.given)), 12)}. " if any(self.given) else ""
        advice = f"{gave}{f'Did you mean {quote(match)}? ' if match else ''}The names must be those of [outputs]."
        return Fault(f"gave no output {quote(name)}", name, match is not None, advice)


@dataclass(frozen=True)
class Expected:
    """The outputs that a run must give.

    Attributes:
        design: The names of the inputs and parameters, which a program may repeat among its results.
    """

    entries: tuple[Entry, ...]
    design: tuple[str, ...]
    max_missing: int = 0

    @classmethod
    def of(cls, study: Study) -> Self:
        entries = []
        for name, entry in study.recipe.outputs.items():
            along = tuple(entry.along or ())
            given = entry.observed, entry.noise_sd, entry.positions, entry.within
            lists = [value for value in given if isinstance(value, list)]
            columns = () if along else tuple(output.name for output in study.outputs if output.group == name)
            size = len(lists[0]) if lists and not along else None
            entries.append(Entry(name, columns, size, along, entry.valid))
        design = (*(column.name for column in study.inputs + study.parameters), *study.constants)
        return cls(tuple(entries), design, study.recipe.max_missing)

    def wanted(self) -> Wanted:
        """A test of whether a name may be an output's or a coordinate's."""
        names = {fold(name) for e in self.entries for name in (e.name, e.name.replace("*", ""), *e.along)}
        patterns = [entry.name for entry in self.entries if entry.is_pattern]

        @cache
        def test(name: str) -> bool:
            return fold(name) in names or any(wildcard(pattern, name) is not None for pattern in patterns)

        return test

    def match(self, value: Any) -> Outputs:
        """The outputs in what a run gave. Raises `Fault` if they make it a failure."""
        given = flatten(value)
        if "" in given:
            if len(self.entries) != 1 or given[""] is None:
                advice = "A function must return a mapping from names to values, and a program must name each value."
                what = "nothing" if given[""] is None else "values without names"
                raise Fault(f"gave {what}", "names", given[""] is not None, advice)
            given = {self.entries[0].name: given[""]}
        exact = {*self.design, *(name for entry in self.entries for name in (entry.name, *entry.columns, *entry.along))}
        names = _Names(given, exact)
        outputs = Outputs()
        gaps: list[Fault] = []
        for entry in self.entries:
            if entry.along:
                outputs.curves[entry.name] = self._curve(entry, names, gaps)
                continue
            for name, amount in self._columns(entry, names, gaps).items():
                if self._is_present(entry, name, amount, gaps):
                    outputs.columns[name] = amount
        if len(gaps) > self.max_missing or (gaps and not outputs.columns and not outputs.curves):
            first = max(gaps, key=lambda gap: bool(gap.absent))
            more = f", and lacks {count(len(gaps) - 1, 'more value')}" * (len(gaps) > 1)
            raise Fault(f"{first}{more}", first.absent, first.blatant, first.advice)
        return outputs

    @staticmethod
    def _is_present(entry: Entry, name: str, amount: float, gaps: list[Fault]) -> bool:
        if math.isnan(amount):
            gaps.append(Fault(f"{name} is NaN or infinite"))
        elif entry.valid and not entry.valid[0] <= amount <= entry.valid[1]:
            raise Fault(f"{name} is {amount:g}, outside its valid range [{entry.valid[0]:g}, {entry.valid[1]:g}]")
        return not math.isnan(amount)

    def _columns(self, entry: Entry, names: _Names, gaps: list[Fault]) -> dict[str, float]:
        wanted = [entry.name]
        if entry.is_pattern:
            taken = {fold(name) for name in (*self.design, *(e.name for e in self.entries if not e.is_pattern))}
            keys = [key for key in names.given if fold(key) not in taken and wildcard(entry.name, key) is not None]
            keys = [key for key in keys if key != entry.name and not isinstance(names.given[key], dict)]
            whole = names.find(entry.name) or names.find(entry.name.replace("*", ""))
            if whole is not None and isinstance(names.given[whole], list | dict):
                if all(key == whole or key.startswith(f"{whole}.") for key in keys):
                    return self._spread(entry, names.given[whole])
            if not keys:
                raise names.absent(entry.name)
            known = set(map(fold, entry.columns))
            wanted = [*entry.columns, *(key for key in keys if fold(key) not in known)]
            if entry.size not in (None, len(wanted)):
                raise Fault(f"gave {count(len(wanted), 'output')} {entry.name} in place of {entry.size}", entry.name)
        found = {}
        for name in wanted:
            if (key := names.find(name)) is None:
                gaps.append(names.absent(name))
                continue
            amounts = _numbers(name, names.given[key])
            distinct = {amount for amount in amounts if not math.isnan(amount)}
            if len(distinct) > 1:
                advice = f'For a curve, give its coordinate too, and write {name} = {{ along = "time" }}.'
                raise Fault(f"gave {len(amounts):,} values of {name} in place of one", name, True, advice)
            found[name] = distinct.pop() if distinct else math.nan
        return found

    @staticmethod
    def _spread(entry: Entry, value: list[Any] | dict[str, object]) -> dict[str, float]:
        """A pattern's columns from one array, in their order, or from a mapping of what the `*` stands for."""
        if isinstance(value, dict):
            amounts = _numbers(entry.name, list(value.values()))
            own = [entry.name.replace("*", key.removesuffix(".0")) for key in value]
            return dict.fromkeys(entry.columns, math.nan) | dict(zip(own, amounts, strict=False))
        amounts = _numbers(entry.name, value)
        size = len(entry.columns) or entry.size
        if size not in (None, len(amounts)) or not amounts:
            raise Fault(f"gave {count(len(amounts), 'value')} of {entry.name} in place of {size or 'some'}", entry.name)
        numbered = (entry.name.replace("*", str(index + 1)) for index in range(len(amounts)))
        return dict(zip(entry.columns or numbered, amounts, strict=True))

    def _curve(self, entry: Entry, names: _Names, gaps: list[Fault]) -> Curve:
        if (key := names.find(entry.name)) is None:
            raise names.absent(entry.name)
        value = names.given[key]
        if isinstance(value, dict) and len(entry.along) == 1:
            axes = [list(value)]
            value = list(value.values())
        else:
            axes = []
            for name in entry.along:
                if (found := names.find(name)) is None:
                    raise names.absent(name)
                axes.append(list(_leaves(names.given[found])))
        amounts = _numbers(entry.name, value)
        if {len(amounts)} == set(map(len, axes)):
            rows = list(zip(*axes, strict=True))
        elif len(amounts) == math.prod(map(len, axes)):
            rows = list(product(*axes))
        else:
            lengths = listing(f"{len(axis):,} of {name}" for name, axis in zip(entry.along, axes, strict=True))
            raise Fault(f"gave {count(len(amounts), 'value')} of {entry.name} for {lengths}", entry.name)
        points: dict[Position, float] = {}
        for row, amount in zip(rows, amounts, strict=True):
            position = tuple(map(_coordinate, row))
            label = f"{entry.name} at {', '.join(map(str, position))}"
            if any(item != item for item in position):
                if not math.isnan(amount):
                    gaps.append(Fault(f"{entry.name} has a value with no {listing(entry.along)}"))
            elif self._is_present(entry, label, amount, gaps) and points.setdefault(position, amount) != amount:
                raise Fault(f"gave two values of {label}", entry.name)
        if not points:
            raise Fault(f"gave no values of {entry.name}")
        return Curve(list(points), list(points.values()))
