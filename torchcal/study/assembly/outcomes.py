"""Which runs succeeded, and what they gave."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.outputs import OutputRequest
from torchcal.study.schema.entries import SuccessEntry, as_status
from torchcal.study.schema.validation import validate
from torchcal.tables.keys import distinct_cells
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_column
from torchcal.wording import count, listing, nearest, quote

_TRUE = frozenset({"1", "true", "t", ".true.", "yes", "y"})
_FALSE = frozenset({"0", "false", "f", ".false.", "no", "n"})
UNFINISHED = re.compile(r"lost|pending|queued|running|submitted|cancell?ed.*|preempted|(node|boot)_fail|requeued")
_FLAGS = "runs.success"


@dataclass(frozen=True)
class Status:
    """What a status column's words mean. With neither list, they are true and false.

    Attributes:
        good: The words that mean success, so that any other has failed.
        failed: The other way round.
        trusted: Whether the words were checked already.
    """

    column: str
    good: frozenset[str] | None = None
    failed: frozenset[str] | None = None
    trusted: bool = False

    @classmethod
    def of(cls, success: Any) -> Self | None:
        """None unless `success` names a column."""
        if isinstance(success, str):
            return cls(success)
        if not isinstance(success, Mapping):
            return None
        entry = validate(SuccessEntry, success, "runs.success")
        if entry.values is not None and entry.failed is not None:
            raise InputError("runs.success has both `values` and `failed`.\nKeep one: the other is every other word.")
        good, failed = (
            None if words is None else frozenset(map(as_status, words)) for words in (entry.values, entry.failed)
        )
        return cls(entry.column, good, failed)

    def passes(self, word: str) -> bool:
        return word not in _spellings(self.failed) if self.failed else word in _spellings(self.good or _TRUE)

    def check(self, tally: Counter[str], cite: Callable[[str], str], name: str, warnings: list[str]) -> None:
        """Refuse or doubt the words that the runs have. `cite` gives the rows that hold one."""
        listed = self.good or self.failed
        column = quote(self.column)
        if self.trusted:
            return
        if listed is None:
            for word in [word for word in tally if word not in _TRUE | _FALSE][:1]:
                raise InputError(
                    f"{cite(word)}, column {column}: {quote(word)} is neither true nor false.\n"
                    f"Say which words mean success: success = {{ column = {column}, values = [...] }}."
                )
            return
        verdict = "failed" if self.good else "successful, if the outputs are there"
        if "" in tally and "" not in listed:
            warnings.append(f"{cite('')}: {column} is empty, which counts as {verdict}.")
        if waiting := [word for word in tally if UNFINISHED.fullmatch(word) and word not in listed]:
            warnings.append(
                f"{name}: the status {listing(map(quote, waiting))} counts as {verdict}. If those runs say nothing "
                f"either way, set runs.lost = {{ column = {column}, values = [{', '.join(map(quote, waiting))}] }}."
            )
        if _spellings(listed) is not listed:
            return
        if (unseen := sorted(listed - set(tally))) and tally:
            warnings.append(
                f"{name}: no run has {listing(map(quote, unseen))} in column {column}, "
                f"which holds {listing(map(quote, tally))}."
            )
        for word in list(tally)[:50]:
            match = nearest(word, listed, cutoff=0.85)
            if word not in listed and match and not word.startswith(("un", "no", "in")):
                warnings.append(
                    f"{name}: the status {quote(word)} counts as {verdict}. If it means {quote(match)}, list it too."
                )


def _spellings(words: frozenset[str]) -> frozenset[str]:
    """A 1 stands for every spelling of true, and a 0 of false."""
    return _TRUE if words <= _TRUE else _FALSE if words <= _FALSE else words


def status_words(table: RawTable, column: str) -> tuple[np.ndarray, list[str]]:
    """Each row's code into a list of words."""
    codes, distinct = distinct_cells(table, column)
    return codes, [as_status(text) for text in distinct.texts(column)]


def with_flags(table: RawTable, success: Any) -> tuple[RawTable, Status]:
    """The table with one flag a row as a further column."""
    flags = as_column(success, "runs.success")
    if len(flags) != len(table):
        raise InputError(
            f"runs.success has {count(len(flags), 'value')} for {count(len(table), 'run')}.\n"
            'Give one flag per run, or { column = "status", values = ["ran"] }.'
        )
    return replace(table, headers=[*table.headers, _FLAGS], columns=[*table.columns, flags]), Status(_FLAGS)


def read_output(runs: RawTable, name: str, passed: np.ndarray) -> np.ndarray:
    advice = "Write a plain number, without a unit. If the run failed, leave the cell empty or set runs.success."
    return runs.numbers(name, lenient=~passed, advice=advice)


def read_outputs(runs: RawTable, names: Sequence[str], passed: np.ndarray) -> np.ndarray:
    """The outputs as written, `n x outputs`. One that only the field has named so far is missing."""
    values = np.full((len(names), len(runs)), np.nan)
    for index, name in enumerate(names):
        if runs.find(name) is not None:
            values[index] = read_output(runs, name, passed)
    return np.ascontiguousarray(values.T)


def judge(
    values: np.ndarray, requests: Sequence[OutputRequest], passed: np.ndarray, max_missing: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each run's success, and the failed runs by their first cause."""
    low, high = np.array([request.valid or (-np.inf, np.inf) for request in requests]).reshape(-1, 2).T
    invalid = ((values < low) | (values > high)).any(axis=1)
    lacking = np.isnan(values).sum(axis=1) > max_missing
    causes = {"status": ~passed, "invalid output": passed & invalid, "missing outputs": passed & ~invalid & lacking}
    return passed & ~invalid & ~lacking, causes
