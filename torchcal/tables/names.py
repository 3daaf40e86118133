"""Matching the study's names with a table's headers."""

import re
import unicodedata

from torchcal.tables.cells import trim

_JOINERS = re.compile(r"[\s_]+|[.-](?!\d)")
_LABEL = re.compile(r"(run|job|case|sample|sim|member|study|row|)(id|no|nr|number|index)?|seed|#")


def fold(name: str) -> str:
    """A name without its case and spacing. Signs and points in numbers count: `y_-1` is not `y_1`."""
    return _JOINERS.sub("", unicodedata.normalize("NFKC", trim(name)).casefold())


def is_label(name: str) -> bool:
    """Whether a header is of the kind that numbers or names the rows."""
    return _LABEL.fullmatch(fold(name)) is not None


def wildcard(pattern: str, header: str) -> str | None:
    """What the first `*` of the pattern stands for in the header, or None if the two do not match."""
    parts = [re.sub(r"(?:\\?\s|_)+", lambda _: r"[\s_]+", re.escape(part)) for part in pattern.split("*")]
    match = re.fullmatch("(.*)".join(parts), header, re.IGNORECASE)
    return match[1] if match else None
