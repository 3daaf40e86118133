"""What the text of one cell means: a number, a missing value, or neither."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = re.compile(
    r"|n/?a|n\.a\.|<na>|#n/a|#na|null|none|nil|missing|\\n|[-–—]+|[?.]|\*+"
    r"|[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|inf|infinity|∞|1[.,]#(?:inf|ind|qnan|snan)\d*)"
    r"|#(?:div/0!|value!|num!|ref!|name\?|null!|nv|wert!|zahl!)",
    re.IGNORECASE,
)
_EXPONENT = r"(?:e[+-]?\d+)?"
_POINT = re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}")
_COMMA = re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?")
# Fortran drops the letter when the exponent needs three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_SPELLINGS = str.maketrans("−–\u00a0\u202f\u2009EdD", "--   eee") | _FULL_WIDTH
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_GUARDED = re.compile(r"'*\s*[=+\-@#]")


def trim(cell: str) -> str:
    return cell.translate(_INVISIBLE).strip()


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(trim(cell)) is not None


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark, "." or ",", that it can be read with."""
    text = trim(cell).removeprefix("'").translate(_SPELLINGS)
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
        marks = [mark for mark in ".," if mark in text] or ".,"
        return dict.fromkeys(marks, float(text.replace(",", ".")))
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = f"{bare[1]}e{bare[2]}"
    values = {}
    if _POINT.fullmatch(text) and not ("," in text and "e" in text):
        values["."] = float(text.replace(",", ""))
    if _COMMA.fullmatch(text) and not ("." in text and "e" in text):
        values[","] = float(text.replace(".", "").replace(",", "."))
    return values


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use: `0,5` proves the comma, `1,500` nothing."""
    return {next(iter(values)) for values in map(readings, cells) if len(values) == 1}


def word(value: object) -> str:
    """A status or level in the form in which it is compared: `Ran` is `ran`, and `1.0` is `1`."""
    text = " ".join(trim(_COLOUR.sub("", str(value))).split())
    values = readings(text)
    number = values.get(".", values.get(",", math.nan))
    return repr(number).removesuffix(".0") if math.isfinite(number) else unicodedata.normalize("NFKC", text).casefold()


def spell(value: object) -> str:
    """A stored value as text that reads back as the same value: 1.234 is `1.2340`, which cannot mean 1234."""
    if isinstance(value, float):
        text = repr(float(value))
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def guard(text: str) -> str:
    """Text with an apostrophe in front if a spreadsheet would take it for a formula, or a reader for a comment."""
    return "'" + text if _GUARDED.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _GUARDED.match(text) else text
