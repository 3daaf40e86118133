"""What a screening finds, and how odd that is."""

import math
from collections.abc import Iterable
from typing import NamedTuple

_MOST_FINDINGS = 3


class ScreeningVerdict(NamedTuple):
    ok: bool
    message: str


def verdict(findings: Iterable[str], all_clear: str) -> ScreeningVerdict:
    found = list(findings)
    more = [f"There are {len(found) - _MOST_FINDINGS:,} more findings of this kind."] * (
        len(found) > _MOST_FINDINGS + 1
    )
    return ScreeningVerdict(not found, " ".join(found[:_MOST_FINDINGS] + more if more else found) or all_clear)


def poisson_tail(least: int, mean: float) -> float:
    """A bound on the chance of at least so many: the first term, over one less the ratio of the next to it."""
    if least <= mean or mean <= 0:
        return float(least <= mean)
    return math.exp(least * math.log(mean) - mean - math.lgamma(least + 1)) / (1 - mean / (least + 1))
