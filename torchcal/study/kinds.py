"""From each failure's recorded reason to a few kinds of failure that are common enough to learn."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

FEWEST = 6
MOST_KINDS = 4
UNSTATED = "no reason given"
POOL = "other reasons"
_LONGEST_NAME = 60
_NUMBER = r"(?<![\w.])(?<!status )(?<!signal )[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Kinds:
    """
    Attributes:
        names: the commonest first. There are none unless the failures are of several kinds.
        codes: each run's index into `names`, and -1 for a success.
        note: what became of the reasons, for the user. It is empty if there is nothing to say.
    """

    names: tuple[str, ...]
    codes: np.ndarray
    note: str = ""


def _without_details(reason: str) -> str:
    """A code such as "E12" or "exit status 3" stays, but not the values that a message quotes."""
    head, colon, rest = reason.partition(": ")
    head = re.sub(_NUMBER, lambda found: "#" if " " in head and "." in found[0] else found[0], head)
    return head + colon + re.sub(_NUMBER, "#", rest)


_COARSER: tuple[Callable[[str], str], ...] = (
    lambda reason: re.sub(_NUMBER, "#", reason) if " " in reason else reason,
    lambda reason: reason.partition(": ")[0],
)


def sort_failures(reasons: np.ndarray | None, success: np.ndarray) -> Kinds:
    """Rare reasons that differ only in their numbers, or after a colon, are one kind. Those still rare are pooled."""
    codes = np.where(success, -1, 0)
    if reasons is None or success.all():
        return Kinds((), codes)
    spellings: dict[str, str] = {}
    labels = [_without_details(reason) or UNSTATED for reason in reasons[~success].tolist()]
    labels = [spellings.setdefault(label.casefold(), label) for label in labels]
    for coarser in _COARSER:
        tally = Counter(labels)
        labels = [label if tally[label] >= FEWEST else coarser(label) for label in labels]
    tally = Counter(labels)
    ranked = sorted(tally, key=lambda label: (-tally[label], label))
    own = [label for label in ranked if tally[label] >= FEWEST][:MOST_KINDS]
    names = [_shortened(label) for label in own]
    rest = len(labels) - sum(tally[label] for label in own)
    if rest >= FEWEST and len(own) < MOST_KINDS:
        names.append(POOL)
    elif rest and own:
        names[-1] += f", and {POOL}"
    pooled = f"{rest:,} of the failures {'has a reason that is' if rest == 1 else 'have reasons that are'} too rare"
    if len(names) < 2:
        return Kinds((), codes, f"{pooled} to learn apart, so one classifier learns them all." * (len(tally) > 1))
    names = [name if names.count(name) == 1 else f"{name} [{i + 1}]" for i, name in enumerate(names)]
    codes[~success] = [own.index(label) if label in own else len(names) - 1 for label in labels]
    note = f"Each of {len(names)} kinds of failure has a classifier of its own, and a run must escape them all."
    return Kinds(tuple(names), codes, note + f" {pooled} to learn apart, and pooled." * bool(rest))


def _shortened(label: str) -> str:
    label = " ".join("".join(c if c.isprintable() else " " for c in label).split())
    return label if len(label) <= _LONGEST_NAME else label[: _LONGEST_NAME - 3] + "..."
