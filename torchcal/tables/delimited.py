"""Text tables: find the separator from the content, and split the lines."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice, repeat

import numpy as np

from torchcal.errors import InputError
from torchcal.tables import cells, limits
from torchcal.tables.grid import SAMPLE_ROWS, CellBlock, Record, build_table, find_header, names_found, usual_width
from torchcal.tables.raw import TEXT, RawTable

_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_COMMENT = re.compile(r"\s*#+(?!#|N/?A\b|NV\b|[A-Z/0]+[!?]) ?")
_ANY_SEPARATOR = re.compile(r"[\s,;|]+")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_SAMPLE_CHARACTERS = 100_000
_BLOCK_CELLS = 50_000


def parse_text(text: str, name: str, expected: Sequence[str]) -> RawTable:
    limits.check_shape(name, text.count("\n") - 1, 1)
    lines = text.split("\n")
    separators: Sequence[str] = _SEPARATORS
    if declared := _DECLARED.fullmatch(lines[0]):
        separators = [declared[1]]
        lines[0] = ""
    filled = list(islice(filter(str.strip, lines), SAMPLE_ROWS))
    if not filled:
        raise InputError(f"{name} is empty.\nIt needs a header row, and the data under it.")
    for line in filled:
        limits.check_shape(name, 0, max(*map(line.count, ",;\t|"), len(line.split(None, limits.MAX_COLUMNS * 4)) // 4))
    # Where every row of data starts with a #, it is part of a label such as #12.
    plain = [line for line in filled if not _COMMENT.match(line)]
    comments = len(plain) != 1 or plain[0] != filled[0] or len(filled) < 3

    separator, header = _layout(lines, name, separators, expected, comments)
    limits.check_shape(name, len(lines) - header.row - 1, len(header.cells))
    if separator == " ":
        if aligned := _aligned(lines, header, comments):
            return build_table(name, *aligned, separator)
        wide_apart = re.split(r"\s{2,}|\t", lines[header.row - 1].strip().lstrip("# "))
        if len(header.cells) > len(wide_apart) == usual_width(_sample(lines, name, separator, comments)) > 1:
            header = header._replace(cells=wide_apart)
    body = _body(lines, name, separator, comments, header)
    return build_table(name, header, body, separator, quoted_start=filled[-1].startswith('"'))


def _layout(
    lines: list[str], name: str, separators: Sequence[str], expected: Sequence[str], comments: bool
) -> tuple[str, Record]:
    """The separator under which the start of the file looks most like a table, and the header that it gives."""
    best: tuple[tuple[float, ...], str, Record] | None = None
    failures = []
    for separator in separators:
        try:
            sample = _sample(lines, name, separator, comments)
        except InputError as error:
            failures.append(error)
            continue
        header = find_header(sample, expected)
        if header is None:
            continue
        body = [record for record in sample if record.row > header.row and not record.comment]
        values = [cell for record in body[:30] for cell in record.cells[:40] if not cells.is_missing(cell)]
        numeric = sum(map(cells.is_number, values)) / max(1, len(values))
        width = len(header.cells)
        splits = width > 1 and numeric > 0
        # Tabs that only line the columns up leave gaps in the header.
        gaps = separator == "\t" and "" in "\t".join(header.cells).strip().split("\t")
        fits = abs(usual_width(body) - width) <= (width > 1)
        marked = width > 1 and separator != " "
        rank = (names_found(header, expected), splits and fits, not gaps, splits and marked, fits, numeric, marked)
        if best is None or rank > best[0]:
            best = rank, separator, header
    if failures and (best is None or not best[0][1]):
        raise failures[0]
    if best is None or (not best[0][0] and not any(map(cells.is_text, _ANY_SEPARATOR.split(" ".join(best[2].cells))))):
        raise InputError(f"{name} has no header row.\nAdd a first row that names each column.")
    return best[1], best[2]


def _sample(lines: list[str], name: str, separator: str, comments: bool) -> list[Record]:
    sample: list[Record] = []
    size = plain = 0
    for record in _records(lines, name, separator, comments):
        if length := len("".join(record.cells).strip()):
            sample.append(record)
            size += length
            plain += not record.comment
        if plain >= SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and plain >= 20):
            break
    return sample


def _body(lines: list[str], name: str, separator: str, comments: bool, header: Record) -> Iterator[Record | CellBlock]:
    """The rows under the header. Past the first few, those with nothing unusual about them come in blocks."""
    index = 0
    size = max(1, _BLOCK_CELLS // len(header.cells))
    while index < len(lines):
        plain = index > header.row + SAMPLE_ROWS
        if plain and (block := _block(lines[index : index + size], separator, header.cells)) is not None:
            yield CellBlock(index + 1, block)
            index += len(block)
            continue
        stop = index + size
        for record in _records(lines, name, separator, comments, index):
            if record.row > stop:
                index = record.row - 1
                break
            if record.row > header.row:
                yield record
        else:
            return


def _block(lines: list[str], separator: str, header: list[str]) -> np.ndarray | None:
    joined = (2 * separator).join(lines) + separator
    if "#" in joined:
        return None
    if '"' not in joined and separator != " ":
        widths = {number + 1 for number in set(map(str.count, lines, repeat(separator)))}
        flat = joined.split(separator)
    else:
        if '"' in joined and (separator == " " or any(line.count('"') % 2 for line in lines)):
            return None
        try:
            split = (
                map(str.split, lines)
                if separator == " "
                else csv.reader(lines, delimiter=separator, skipinitialspace=True)
            )
            rows = list(split)
        except csv.Error:
            return None
        widths = set(map(len, rows))
        flat = [cell for row in rows for cell in (*row, "")]
    if widths != {len(header)} or len(flat) != len(lines) * (len(header) + 1):
        return None
    # An empty row, a rule and a repeated header all show in the first cell.
    if any(cell == header[0] or not cell.strip().strip("-=+`") for cell in set(flat[:: len(header) + 1])):
        return None
    return np.array(flat, dtype=TEXT).reshape(len(lines), -1)


def _records(lines: list[str], name: str, separator: str, comments: bool, index: int = 0) -> Iterator[Record]:
    while index < len(lines):
        line = lines[index]
        index += 1
        row = index
        mark = _COMMENT.match(line) if comments else None
        if mark:
            line = line[mark.end() :]
        if '"' not in line:
            values = line.split(None if separator == " " else separator)
        elif separator == " ":
            values = [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]
        else:
            values, extra = _quoted([line] if mark else lines, 0 if mark else index - 1, name, separator, row)
            index += extra
        yield Record(row, values, bool(mark))


def _quoted(lines: list[str], start: int, name: str, separator: str, row: int) -> tuple[list[str], int]:
    """The cells of a record that has quotation marks, and how many more lines it takes up."""
    reader = csv.reader(
        (lines[index] + "\n" for index in range(start, len(lines))), delimiter=separator, skipinitialspace=True
    )
    try:
        values = next(reader)
    except csv.Error:
        values = None
    taken = lines[start : start + reader.line_num]
    if values is not None and len(taken) > 1:
        # Two stray marks would swallow the rows between them, so a cell may not hold a row's worth of data.
        inside = [value.split(separator) for value in values if "\n" in value]
        swallowed = any(len(parts) >= len(values) and any(map(cells.is_number, parts)) for parts in inside)
        if swallowed or sum(line.count('"') for line in taken) % 2:
            values = None
    if values is None:
        raise InputError(f"{name}, row {row}: a quotation mark is not closed.\nClose it, or remove it.")
    return values, len(taken) - 1


def _aligned(lines: list[str], header: Record, comments: bool) -> tuple[Record, list[Record]] | None:
    """Cut space-separated rows by position, where splitting leaves them uneven and the columns line up."""
    body = [
        (row, line.expandtabs())
        for row, line in enumerate(lines[header.row :], header.row + 1)
        if line.strip() and not (comments and _COMMENT.match(line))
    ]
    if all(len(line.split()) == len(header.cells) for _, line in body):
        return None
    top = lines[header.row - 1].expandtabs()
    top = re.sub("#+", lambda mark: " " * len(mark[0]), top, count=1) if header.comment else top
    texts = [top, *(line for _, line in body)]
    if any('"' in line for line in texts):
        return None
    used = np.zeros(max(map(len, texts)) + 2, dtype=bool)
    for line in texts:
        used[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), dtype="<u4") != ord(" ")
    # A single space inside a name is no gap between columns, unless there is data on both sides of it.
    spans: list[list[int]] = []
    for start, stop in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist():
        if spans and start == spans[-1][1] + 1 and not (_filled(body, *spans[-1]) and _filled(body, start, stop)):
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
    names = [top[start:stop].strip() for start, stop in spans]
    records = [Record(row, [line[start:stop].strip() for start, stop in spans]) for row, line in body]
    merged = any(" " in cell and all(map(cells.is_number, cell.split())) for _, row, _ in records for cell in row)
    if merged or not all(names[1:]) or not all(_filled(body, *span) for span in spans):
        return None
    return Record(header.row, names), records


def _filled(body: list[tuple[int, str]], start: int, stop: int) -> bool:
    return any(line[start:stop].strip() for _, line in body)
