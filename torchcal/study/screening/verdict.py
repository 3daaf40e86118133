"""What a screening finds."""

from collections.abc import Iterable
from typing import NamedTuple

_MOST_FINDINGS = 3


class Verdict(NamedTuple):
    ok: bool
    message: str


def verdict(findings: Iterable[str], all_clear: str) -> Verdict:
    found = list(findings)
    more = [f"There are {len(found) - _MOST_FINDINGS:,} more findings of this kind."] * (
        len(found) > _MOST_FINDINGS + 1
    )
    return Verdict(not found, " ".join(found[:_MOST_FINDINGS] + more if more else found) or all_clear)
