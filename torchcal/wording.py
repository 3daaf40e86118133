"""Pieces that messages share."""

import difflib
from collections.abc import Iterable


def quote(text: object) -> str:
    """A name or cell in quotation marks, cut short and safe to print on a terminal."""
    shown = str(text)
    shown = shown if len(shown) <= 80 else shown[:77] + "..."
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown) + '"'


def listing(items: Iterable[object], most: int = 6) -> str:
    """Such as `1, 2, 3 and 40 more`."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def cite_rows(rows: Iterable[object]) -> str:
    numbers = list(rows)
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers)}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str], what: str = "keys") -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    if match := nearest(word, names):
        return f"Did you mean {quote(match)}?"
    return f"The {what} are {listing(map(quote, names), 15)}." if names else f"There are no {what}."


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name
