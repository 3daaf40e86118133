"""Which column says whether a run failed, and which of its words mean success."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchcal.study.assembly.outcomes import UNFINISHED
from torchcal.study.drafting.survey import Seen
from torchcal.study.schema.entries import as_status
from torchcal.tables.names import fold

MOST_WORDS = 12
_GOOD_WORDS = re.compile(
    r"ok(ay)?|ran|success(ful)?|succeeded|done|completed?|converged|finished|pass(ed)?|good|normal"
)
_BAD_WORDS = re.compile(r"fail(ed|ure)?|crash(ed)?|diverged|error|died|time ?out|aborted|killed")
_GOOD_FLAG = re.compile(r"(is)?(success(ful)?|succeeded|converged|completed?|ok|valid|finished)")
_BAD_FLAG = re.compile(r"(is)?(fail(ed|ure)?|crash(ed)?|diverged|error|(exit|return|error)(code|status))|ierr|rc")
_EITHER_FLAG = re.compile(r"(run|job|sim)?(status|outcome|state|flag)")
_TRUE = ("1", "true", "yes", "y")
_FALSE = ("0", "false", "no", "n")


@dataclass(frozen=True)
class StatusGuess:
    """`doubt` is a remark, where the table does not settle which words are good."""

    column: Seen
    words: np.ndarray
    good: list[str]
    lost: list[str]
    doubt: str = ""


def find_status(columns: Sequence[Seen]) -> StatusGuess | None:
    for column in columns:
        if len(spellings := set(column.texts)) > 10 * MOST_WORDS:
            continue
        spelled = {text: as_status(text) for text in spellings}
        words = np.array([spelled[text] for text in column.texts], dtype=object)
        tally = Counter(words.tolist())
        name = fold(column.name)
        lost = [word for word in tally if UNFINISHED.fullmatch(word)]
        rest = [word for word, _ in tally.most_common() if word not in lost]
        whole = column.values is None or all(re.fullmatch(r"-?\d*", word) for word in tally)
        if len(tally) > MOST_WORDS or not whole or not rest:
            continue
        good = [word for word in rest if _GOOD_WORDS.fullmatch(word)]
        good += [word for word in rest if word in (_FALSE if _BAD_FLAG.fullmatch(name) else ())]
        good += [word for word in rest if word in (_TRUE if _GOOD_FLAG.fullmatch(name) else ())]
        if good:
            return StatusGuess(column, words, good, lost)
        if _EITHER_FLAG.fullmatch(name) or any(map(_BAD_WORDS.fullmatch, rest)):
            if rest := [word for word in rest if not _BAD_WORDS.fullmatch(word)]:
                return _by_evidence(column, words, rest, lost, columns)
    return None


def _by_evidence(
    column: Seen, words: np.ndarray, rest: list[str], lost: list[str], columns: Sequence[Seen]
) -> StatusGuess:
    """A 0 may be an exit status or a false. The runs that have their outputs succeeded, or else most runs did."""
    gaps = np.any(
        [np.isnan(own.values) for own in columns if own.values is not None and own is not column] or [words != words],
        axis=0,
    )
    whole = [word for word in rest if gaps[words == word].mean() < 0.5]
    if whole and gaps[~np.isin(words, whole + lost)].any():
        return StatusGuess(column, words, whole, lost)
    flags = [word for word in rest if word in _TRUE[1:]]
    return StatusGuess(
        column, words, flags or rest[:1], lost, "CHECK: the table does not show which value means success"
    )
