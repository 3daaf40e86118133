"""A table as it was given, and the one place where its cells become numbers."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchcal.errors import InputError
from torchcal.tables import cells
from torchcal.tables.names import fold
from torchcal.wording import cite_rows, quote, suggest

TEXT = np.dtypes.StringDType()
_SAMPLE_CELLS = 5000
_MANY = 10_000
_THREE_DECIMALS = re.compile(r"[+-]?0[.,]\d{3}")


def stretches(column: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Where each stretch of equal cells starts, and its length, if a large column is mostly such stretches."""
    if len(column) < _MANY or (column[1:1000] != column[:999]).mean() > 0.3:
        return None
    starts = np.flatnonzero(np.r_[True, column[1:] != column[:-1]])
    return (starts, np.diff(starts, append=len(column))) if 2 * len(starts) < len(column) else None


@dataclass(eq=False)
class RawTable:
    """Headers and cells, with nothing yet decided about what they mean.

    Attributes:
        name: What messages call the table.
        columns: One array per header, of text or of numbers.
        rows: Each row's number: its line in a file, or its position from 1 in a table in memory.
        separator: What separated the cells, if the table was a text file.
        notes: What the reader skipped or assumed.
        shortest: The row number and length of the shortest row, where spaces separate the cells and
            nothing shows which cell that row lacks.
        parts: For several tables together, each one's name and the number after which its rows are counted.
    """

    name: str
    headers: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    shortest: tuple[int, int] | None = None
    parts: tuple[tuple[str, int], ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def copy(self) -> "RawTable":
        """One that shares no array with the caller's."""
        return self.take(np.arange(len(self)))

    def take(self, keep: np.ndarray) -> "RawTable":
        """Some of the rows, by a mask or by their positions."""
        return replace(self, columns=[column[keep] for column in self.columns], rows=self.rows[keep])

    def find(self, name: str) -> int | None:
        """The index of the column with this name: spelled exactly so, or else in another case or spacing."""
        similar = self._by_folded_name.get(fold(name), [])
        found = [index for index in similar if self.headers[index] == name] or similar
        if len(found) > 1:
            first, second = found[:2]
            raise InputError(
                f"{self.name}: two columns have the name {quote(name)}: column {first + 1} "
                f"({quote(self.headers[first])}) and column {second + 1} ({quote(self.headers[second])}).\n"
                "Rename or remove one of them."
            )
        return found[0] if found else None

    def index(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            hint = suggest(name, filter(None, self.headers), "columns")
            raise InputError(f"{self.name} has no column {quote(name)}.\n{hint}")
        return index

    def require_distinct(self, names: list[str]) -> None:
        """Refuse two names, such as `T` and `t`, that would be read from one column."""
        seen: dict[int, str] = {}
        for name in names:
            index = self.index(name)
            if index in seen:
                raise InputError(
                    f"{self.name}: column {quote(self.headers[index])} is used twice, as {quote(seen[index])} and "
                    f"as {quote(name)}.\nGive each input, parameter, output and status a column of its own."
                )
            seen[index] = name

    def require_aligned(self, optional: list[str]) -> None:
        """Refuse a short row of space-separated cells, unless it ends where only `optional` columns are left."""
        if self.shortest is not None:
            row, length = self.shortest
            if not set(range(length, len(self.headers))) <= {self.find(name) for name in optional}:
                raise InputError(
                    f"{self.name}, row {row}: {length} cells under {len(self.headers)} headers, and spaces do not "
                    "show which is missing.\nWrite NA in empty cells, or separate the cells with commas."
                )

    def cite(self, rows: Sequence[int] | np.ndarray) -> str:
        """Such as `runs.csv, rows 2 and 9`, for some of the numbers in `rows`."""
        numbers = np.asarray(rows, dtype=np.int64)
        parts = self.parts or ((self.name, 0),)
        owner = np.searchsorted([offset for _, offset in parts], numbers) - 1
        cited = [f"{parts[i][0]}, {cite_rows(numbers[owner == i] - parts[i][1])}" for i in np.unique(owner)[:4]]
        return "; ".join(cited[:3] + ["and more tables"] * (len(cited) > 3))

    def where(self, position: int, name: str) -> str:
        return f"{self.cite([self.rows[position]])}, column {quote(self.headers[self.index(name)])}"

    def texts(self, name: str) -> list[str]:
        column = self.columns[self.index(name)]
        return [cells.unguard(cells.trim(str(cell))) for cell in column.tolist()]

    def numbers(self, name: str, *, lenient: np.ndarray | None = None, advice: str = "") -> np.ndarray:
        """A new float64 array of the column, with NaN where a cell is missing or infinite.

        Args:
            lenient: Marks the rows in which text that is no number counts as missing.
            advice: What to do about such text in any other row.
        """
        column = self.columns[self.index(name)]
        if column.dtype == TEXT and lenient is None and (same := stretches(column)):
            heads = replace(
                self, headers=[self.headers[self.index(name)]], columns=[column[same[0]]], rows=self.rows[same[0]]
            )
            heads._decimal_marks = self._decimal_marks
            return np.repeat(heads.numbers(name, advice=advice), same[1])
        values = column.astype(np.float64) if column.dtype != TEXT else self._plain_numbers(column)
        if values is None:
            values = self._spelled_numbers(name, lenient, advice)
        values[~np.isfinite(values)] = np.nan
        return values

    def complete_numbers(self, name: str, advice: str = "") -> np.ndarray:
        """The same, for a column in which every row needs a value."""
        values = self.numbers(name, advice=advice)
        for position in np.flatnonzero(np.isnan(values))[:1]:
            cell = self.texts(name)[position]
            problem = f"{quote(cell)} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{self.where(position, name)}: {problem}.\nFill in the value, or remove the row.")
        return values

    def _plain_numbers(self, column: np.ndarray) -> np.ndarray | None:
        """The quick way, for a column that holds only what `float` reads, and empty cells."""
        if (np.strings.find(column, "_") >= 0).any():
            return None
        if "," in self._decimal_marks:
            if self._decimal_marks != {","} or len(column) < _MANY or (np.strings.find(column, ".") >= 0).any():
                return None
            column = np.strings.replace(column, ",", ".")
        values = np.full(len(column), np.nan)
        filled = (column != "") & (column != "NA")
        if len(column) >= _MANY:
            filled &= (column != "N/A") & (column != "#N/A") & (column != "null") & (column != "-")
        try:
            with np.errstate(over="ignore"):
                values[filled] = column[filled].astype(np.float64)
        except ValueError:
            return None
        return values

    def _spelled_numbers(self, name: str, lenient: np.ndarray | None, advice: str) -> np.ndarray:
        texts = self.texts(name)
        readings = [cells.readings(text) for text in texts]
        own_marks = {next(iter(options)) for options in readings if len(options) == 1}
        marks = own_marks or self._decimal_marks or ({","} if self.separator == ";" else set())
        # Beside 0.125, a 1,250 is as likely to be a slip of the decimal mark as a thousand.
        doubtful = {".", ","} - own_marks if any(map(_THREE_DECIMALS.fullmatch, texts)) else set()
        values = np.full(len(texts), np.nan)
        for position, (text, options) in enumerate(zip(texts, readings, strict=True)):
            if len(set(options.values())) == 1:
                values[position] = next(iter(options.values()))
            elif options and "." in text and "," not in (own_marks or self._decimal_marks):
                values[position] = options["."]
            elif options and len(marks) == 1 and (own_marks or "," in text) and not doubtful & set(text):
                values[position] = options[next(iter(marks))]
            elif options:
                low, high = sorted(options.values(), key=abs)
                raise InputError(
                    f"{self.where(position, name)}: {quote(text)} is ambiguous: it may be {low:g} or {high:g}.\n"
                    "Save the table with one decimal mark throughout, and without thousands separators."
                )
            elif not cells.is_missing(text) and (lenient is None or not lenient[position]):
                advice = advice or "Write a plain number, without a unit or other text."
                raise InputError(f"{self.where(position, name)}: {quote(text)} is not a number.\n{advice}")
        return values

    @cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        indices = defaultdict(list)
        for index, header in enumerate(self.headers):
            indices[fold(header)].append(index)
        return indices

    @cached_property
    def _decimal_marks(self) -> set[str]:
        depth = max(3, _SAMPLE_CELLS // max(1, len(self.columns)))
        return cells.decimal_marks(cell for column in self.columns if column.dtype == TEXT for cell in column[:depth])
