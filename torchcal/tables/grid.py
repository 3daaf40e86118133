"""From rows of cells to a table: find the header, and set aside what is not data."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchcal.errors import InputError
from torchcal.tables import cells, limits
from torchcal.tables.names import fold
from torchcal.tables.raw import TEXT, RawTable
from torchcal.wording import cite_rows, quote

SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 40
_CHUNK_CELLS = 200_000
_UNIT = re.compile(r"\s*(\[.*\]|\(.*\)|-*)\s*")
_RULE = re.compile(r"[-=+|:_\s]*[-=_]{3}[-=+|:_\s]*")
_SUMMARY = re.compile(r"\s*(grand |sub)?(totals?|sum|mean|average):?\s*", re.IGNORECASE)


class Record(NamedTuple):
    """One row of a file. The cells of a comment come without its `#`."""

    row: int
    cells: list[str]
    comment: bool = False


class CellBlock(NamedTuple):
    """Consecutive rows from `row` on, all data, as wide as the header and with one spare, empty column."""

    row: int
    cells: np.ndarray


def usual_width(sample: Sequence[Record]) -> int:
    """The most common length of the rows that hold numbers."""
    plain = [record.cells for record in sample if not record.comment] or [record.cells for record in sample]
    numeric = [row for row in plain if any(map(cells.is_number, row[:_SAMPLE_COLUMNS]))]
    widths = Counter(map(len, numeric or plain))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def names_found(record: Record, expected: Sequence[str]) -> int:
    return len({fold(name) for name in expected} & {fold(cell) for cell in record.cells}) if expected else 0


def find_header(sample: Sequence[Record], expected: Sequence[str]) -> Record | None:
    """The row above the data that names the most expected columns, or else holds the most text."""
    width = usual_width(sample)
    # Of two rows of text above numbers, the first is a title. Where there are no numbers, the second is data.
    has_numbers = any(cells.is_number(cell) for record in sample for cell in record.cells[:_SAMPLE_COLUMNS])
    best: tuple[tuple[int, ...], Record] | None = None
    for record in sample:
        start = record.cells[:_SAMPLE_COLUMNS]
        texts = sum(map(cells.is_text, start))
        numbers = sum(map(cells.is_number, start))
        found = names_found(record, expected) if texts else 0
        fits = len(record.cells) >= width - 1
        is_data = numbers > 0 and len(record.cells) >= width and not record.comment and not found
        if is_data and best is not None and best[0][1] and texts + numbers > 2 and (best[0][0] or not expected):
            break
        if texts and not (is_data and best and best[0][3] > texts) and not _is_units(record.cells):
            rank = (found, fits, not is_data, min(texts, width), len(record.cells) == width, not record.comment)
            if best is None or rank > best[0] or (rank == best[0] and has_numbers and not found and not is_data):
                best = rank, record
        elif is_data and not texts:
            break
    return best[1] if best else None


def build_table(
    name: str, header: Record, body: Iterable[Record | CellBlock], separator: str | None, quoted_start: bool = False
) -> RawTable:
    """Collect the rows under a header. `quoted_start` says that each row's first cell was in quotation marks."""
    headers = [cells.unguard(" ".join(cells.trim(cell).split())) for cell in header.cells]
    width = len(headers)
    limits.check_shape(name, 0, width)
    grid, rows, lengths, notes = _collect(name, header, body)
    if not len(rows):
        raise InputError(f"{name} has a header (row {header.row}) and no rows under it.\nAdd the data.")

    overflow = np.flatnonzero(np.strings.strip(grid[:, width]) != "")
    if len(overflow) and _has_row_names(grid[:, 0], lengths, width, separator == "," and not quoted_start):
        headers = ["", *headers]
        width = width + 1
    elif len(overflow):
        raise _too_long(name, rows[overflow[0]], width + 1, width)

    end = _end_of_data(name, grid, rows)
    if end < len(rows):
        notes.append(f"{name}, {cite_rows(rows[end:])}: text under the table was skipped.")
    table = RawTable(name, headers, list(grid[:end, :width].T), rows[:end], separator, notes)
    named = max(index for index, text in enumerate(headers) if text) + 1
    short = np.flatnonzero(lengths[:end] < named)
    if len(short):
        notes.append(f"{name}, {cite_rows(rows[short])}: fewer cells than headers. The last ones were taken as empty.")
        if separator == " ":
            worst = short[lengths[short].argmin()]
            table.shortest = int(rows[worst]), int(lengths[worst])
    return table


def _collect(
    name: str, header: Record, body: Iterable[Record | CellBlock]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """The data rows as text, with one spare column; their numbers; their lengths; and notes on the other rows."""
    width = len(header.cells) + 1
    chunks: list[np.ndarray] = []
    chunk: list[list[str]] = []
    rows = array("q")
    lengths = array("q")
    skipped: dict[str, list[int]] = {}
    for record in body:
        if isinstance(record, CellBlock):
            chunks += [np.array(chunk, dtype=TEXT).reshape(-1, width), record.cells]
            chunk = []
            rows.extend(range(record.row, record.row + len(record.cells)))
            lengths.extend([width - 1] * len(record.cells))
            limits.check_shape(name, len(rows), width - 1)
            continue
        row, values, comment = record
        joined = "".join(values)
        if not joined.strip() or (not rows and _RULE.fullmatch(joined)) or set(joined) <= set("-=+`"):
            continue
        if comment and not (len(values) == width - 1 and any(map(cells.is_number, values))):
            continue
        if comment:
            skipped.setdefault("commented out with #", []).append(row)
        elif values == header.cells:
            skipped.setdefault("the header again", []).append(row)
        elif not rows and _is_units(values):
            skipped.setdefault("units", []).append(row)
        else:
            if "".join(values[width:]).strip():
                raise _too_long(name, row, len(values), width - 1)
            rows.append(row)
            lengths.append(len(values))
            chunk.append(values[:width] + [""] * (width - len(values)))
            if len(chunk) * width >= _CHUNK_CELLS:
                limits.check_shape(name, len(rows), width - 1)
                chunks.append(np.array(chunk, dtype=TEXT))
                chunk = []
    chunks.append(np.array(chunk, dtype=TEXT).reshape(-1, width))
    notes = [f"{name}, {cite_rows(found)}: {reason}, and so skipped." for reason, found in skipped.items()]
    return np.concatenate(chunks), np.array(rows, dtype=np.int64), np.array(lengths), notes


def _is_units(values: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, values))


def _has_row_names(first: np.ndarray, lengths: np.ndarray, width: int, bare_commas: bool) -> bool:
    """Whether every row starts with a label that has no header, as R writes them."""
    labels = first.tolist()
    if (lengths <= width).any() or len(set(labels)) < len(labels):
        return False
    if all(label.strip().isdecimal() for label in labels):
        # Between commas, whole numbers could also be the first halves of numbers with a decimal comma.
        return not bare_commas or sorted(map(int, labels)) == list(range(1, len(labels) + 1))
    return all(map(cells.is_text, labels))


def _end_of_data(name: str, grid: np.ndarray, rows: np.ndarray) -> int:
    """The number of rows before any footnote. A row of totals is refused, since it could pass for a run."""
    end = len(grid)
    while end > 1 and grid.shape[1] > 2 and cells.is_text(grid[end - 1, 0]) and not "".join(grid[end - 1, 1:]).strip():
        if cells.is_text(grid[0, 0]) and " " not in grid[end - 1, 0].strip():
            break
        end -= 1
    label = grid[end - 1, 0]
    if _SUMMARY.fullmatch(label) and (grid[:, 0] == label).sum() == 1:
        raise InputError(f"{name}, row {rows[end - 1]}: {quote(label)} marks a summary, not data.\nRemove the row.")
    return end


def _too_long(name: str, row: int, length: int, width: int) -> InputError:
    return InputError(
        f"{name}, row {row}: {length} cells under {width} headers.\n"
        "Give every column a header, and put quotation marks round a cell that holds the separator "
        "(a decimal comma, say)."
    )
