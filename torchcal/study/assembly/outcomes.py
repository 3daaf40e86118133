"""Which runs succeeded, and what they gave."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.outputs import OutputRequest
from torchcal.study.schema.entries import SuccessEntry
from torchcal.study.schema.validation import validate
from torchcal.tables import cells
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_column
from torchcal.wording import cite_rows, count, listing, nearest, quote

_TRUE = {"1", "true", "t", ".true.", "yes", "y"}
_FALSE = {"0", "false", "f", ".false.", "no", "n"}


def success_entry(success: Any) -> SuccessEntry | None:
    """The status column that `success` names, if it names one."""
    if isinstance(success, str):
        return SuccessEntry(column=success)
    return validate(SuccessEntry, success, "runs.success") if isinstance(success, Mapping) else None


def read_status(runs: RawTable, success: Any, warnings: list[str]) -> tuple[np.ndarray, dict[str, int]]:
    """Whether `success` lets each run pass, and how many runs have each status word."""
    if success is None:
        return np.ones(len(runs), dtype=bool), {}
    entry = success_entry(success)
    if entry is None:
        flags = as_column(success, "runs.success")
        if len(flags) != len(runs):
            raise InputError(
                f"runs.success has {count(len(flags), 'value')} for {count(len(runs), 'run')}.\n"
                'Give one flag per run, or { column = "status", values = ["ran"] }.'
            )
        runs, entry = RawTable(runs.name, ["success"], [flags], runs.rows), SuccessEntry(column="success")

    texts = runs.texts(entry.column)
    spelled = {text: _status(text) for text in set(texts)}
    words = [spelled[text] for text in texts]
    tally = Counter(words)
    good = _TRUE if entry.values is None else {_status(value) for value in entry.values}
    if entry.values is None:
        for position in [i for i, word in enumerate(words) if word not in _TRUE and word not in _FALSE][:1]:
            raise InputError(
                f"{runs.where(position, entry.column)}: {quote(texts[position])} is neither true nor false.\n"
                f"Say which words mean success: success = {{ column = {quote(entry.column)}, values = [...] }}."
            )
    elif good <= _TRUE or good <= _FALSE:
        good = _TRUE if good <= _TRUE else _FALSE
    else:
        warnings += _doubtful_words(runs.name, entry.column, good, tally)
    if "" in tally and "" not in good:
        rows = runs.rows[[word == "" for word in words]]
        warnings.append(f"{runs.name}, {cite_rows(rows)}: {quote(entry.column)} is empty, which counts as failed.")
    return np.array([word in good for word in words], dtype=bool), dict(tally.most_common())


def read_outputs(runs: RawTable, names: Sequence[str], passed: np.ndarray) -> np.ndarray:
    """The outputs as written, `n x outputs`. One that only the field has named so far is missing."""
    advice = "Write a plain number, without a unit. If the run failed, leave the cell empty or set runs.success."
    values = np.full((len(names), len(runs)), np.nan)
    for index, name in enumerate(names):
        if runs.find(name) is not None:
            values[index] = runs.numbers(name, lenient=~passed, advice=advice)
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


def _status(text: str) -> str:
    return "" if text.casefold() in ("nan", "<na>") else cells.word(text)


def _doubtful_words(name: str, column: str, good: set[str], tally: Counter[str]) -> list[str]:
    warnings = []
    if unseen := sorted(good - set(tally)):
        warnings.append(
            f"{name}: no run has {listing(map(quote, unseen))} in column {quote(column)}, "
            f"which holds {listing(map(quote, tally))}."
        )
    for word in list(tally)[:50]:
        if word not in good and (match := nearest(word, good, cutoff=0.85)) and not word.startswith(("un", "no", "in")):
            warnings.append(
                f"{name}: the status {quote(word)} counts as failed. If it means {quote(match)}, list it too."
            )
    return warnings
