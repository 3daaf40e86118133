"""Names and values from a file of results or from standard output: JSON, a table, or "name value" lines."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchcal.errors import InputError
from torchcal.simulators.outputs.fault import Fault
from torchcal.tables import cells
from torchcal.tables.names import fold
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import read_table

Given = dict[str, Any]
Wanted = Callable[[str], bool]

MOST_BYTES = 64 << 20
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_JSON_START = re.compile(r'^[ \t]*(?=\{\s*"|\[\s*\{\s*")', re.MULTILINE)
_TOKEN = re.compile(r"[=:]|(?<![\d.],)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?=\s*$)|[^\s=:,;]+")
_NUMERIC = re.compile(r"[+-]?\.?\d|\*{3}|[+-]?(?:[qs]?nan|inf|infinity|null|none|n/?a)$", re.IGNORECASE)
_RULE = re.compile(r"[\s\-=_+|:#,;]*")
_MOST_BROKEN = 100


def read_results(path: Path, label: str, wanted: Wanted, is_log: bool) -> Given:
    """What the file holds, in whichever format gives the most of the wanted names. The key "" holds the unnamed.

    Args:
        label: What messages call the file.
        is_log: Whether other text is to be expected around the results.
    """
    if path.stat().st_size > MOST_BYTES:
        raise Fault(f"{label} is larger than {MOST_BYTES >> 20} MB", label, advice="Read it with a `parse` function.")
    data = path.read_bytes()
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    text = _COLOUR.sub("", data.decode(encoding, errors="replace"))
    if not text.strip():
        advice = "If the program writes a file, name it in simulator.results." * is_log
        raise Fault(f"{label} is empty", label * is_log, advice=advice)
    if not is_log and (path.suffix.casefold() == ".json" or _JSON_START.match(text.lstrip())):
        try:
            return {"": json.loads(text)}
        except (ValueError, RecursionError) as error:
            if not (lines := _json_lines(text)):
                raise Fault(f"{label} is cut short or is not JSON ({error})") from None
            return lines

    def score(given: Given) -> int:
        return sum(map(wanted, flatten(given)))

    found = [{} if is_log else _whole_table(path), _json_within(text, wanted), _last_table(text, wanted), _pairs(text)]
    best = max(found, key=score)
    if not score(best) and all(map(_NUMERIC.match, words := text.replace(",", " ").split())):
        return {"": words}
    if not score(best):
        return next(filter(None, found), {})
    held = set(map(fold, flatten(best)))  # single values may stand above a table
    return best | {name: value for name, value in found[-1].items() if fold(name) not in held}


def flatten(given: Any) -> Given:
    """Nested mappings by dotted name, and by their last name too where that is unique. Records become columns."""
    dotted: Given = {}
    last: dict[str, list[Any]] = {}

    def walk(value: Any, path: tuple[str, ...]) -> None:
        if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            value = {key: [row.get(key) for row in value] for key in {key: None for row in value for key in row}}
        if path or not isinstance(value, dict):
            dotted[".".join(path)] = value
            last.setdefault(path[-1] if path else "", []).append(value)
        for key, item in value.items() if isinstance(value, dict) and len(path) < 8 else ():
            walk(item, (*path, key) if key else path)

    walk(given, ())
    return dotted | {name: values[0] for name, values in last.items() if len(values) == 1 and name not in dotted}


def _json_lines(text: str) -> Given:
    try:
        return {"": [json.loads(line) for line in text.splitlines() if line.strip()]}
    except (ValueError, RecursionError):
        return {}


def _json_within(text: str, wanted: Wanted) -> Given:
    """The objects that begin a line. A later value replaces an earlier one."""
    given: Given = {}
    end = 0
    decoder = json.JSONDecoder()
    broken = False
    failures = 0
    for start in _JSON_START.finditer(text):
        if start.end() < end or failures > _MOST_BROKEN:
            continue
        try:
            value, end = decoder.raw_decode(text, start.end())
        except (ValueError, RecursionError):
            names = re.findall(r'"([^"]+)"\s*:', text[start.end() : start.end() + 1000])
            broken = broken or any(map(wanted, names))
            failures = failures + 1
            continue
        given |= flatten(value)
        broken = broken and not any(map(wanted, flatten(value)))
    if broken:
        raise Fault("its JSON is cut short or is not JSON")
    return given


def _columns(table: RawTable) -> Given:
    given: Given = {}
    for header, column in zip(table.headers, table.columns, strict=True):
        if not header:  # an index, or a separator that ends each line
            continue
        try:
            given[header] = table.numbers(header).tolist()
        except InputError:
            given[header] = column.tolist()
    return given


def _whole_table(path: Path) -> Given:
    """Only a table whose headers are all names: in `y1 0.5`, the first line of a list of values, one is not."""
    try:
        table = read_table(path)
        table.require_aligned([])
    except InputError:
        return {}
    named = not any(_NUMERIC.fullmatch(h) or cells.is_number(h) or re.search("[=:]", h) for h in table.headers)
    return _columns(table) if named and len(table) and len(set(table.headers)) == len(table.headers) else {}


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip().strip("\"'") for cell in line.strip(" #|%").split(separator)]


def _last_table(text: str, wanted: Wanted) -> Given:
    """The last line of names that holds a wanted one and has rows of numbers under it, with those rows."""
    lines = text.splitlines()
    for index in reversed(range(len(lines))):
        separator = next((mark for mark in "\t;|," if mark in lines[index].strip()), None)
        headers = _cells(lines[index], separator)
        if not any(map(wanted, headers)) or any(_NUMERIC.match(cell) or "=" in cell for cell in headers):
            continue
        if rows := list(_rows(lines, index + 1, separator, len(headers))):
            columns = zip(headers, zip(*rows, strict=True), strict=True)
            return {header: list(column) for header, column in columns if header}
    return {}


def _rows(lines: list[str], start: int, separator: str | None, width: int) -> Iterator[list[str]]:
    begun = False
    for index in range(start, len(lines)):
        if _RULE.fullmatch(lines[index]):
            continue
        row = _cells(lines[index], separator)
        numeric = [bool(_NUMERIC.match(cell)) for cell in row if cell]
        if len(row) == width and 2 * sum(numeric) > len(numeric):
            begun = True
            yield row
        elif all(numeric) and begun:
            raise Fault(f"its table is cut short or ragged: a row has {len(row)} of {width} cells")
        else:
            return


def _pairs(text: str) -> Given:
    """`name value`, `name = value` or `name: value`, with several values or pairs to a line. The last one counts.

    A name is all the words since the line's start or the last value, so "error in lift = 0.3" does not give lift.
    """
    given: Given = {}
    for line in text.splitlines():
        words: list[str] = []
        values: list[str] = []
        closed = False
        for token in [*_TOKEN.findall(line), "="]:
            if words and _NUMERIC.match(number := token.strip("\"'[](){}")):
                values.append(number)
                continue
            if values:
                given[" ".join(words)] = values if len(values) > 1 else values[0]
                words = []
                values = []
            if token in ("=", ":"):
                closed = True
            elif token.strip("[]#"):
                words[:] = [] if closed else words
                words.append(token.strip("\"'{}"))
                closed = False
    return given
