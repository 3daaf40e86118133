"""A first study file, guessed from the tables' columns."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.design import is_constant, is_reserved
from torchcal.tables import cells
from torchcal.tables.names import fold, is_label
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import read_table
from torchcal.wording import listing, quote

_GOOD_WORDS = re.compile(r"ok(ay)?|ran|success(ful)?|succeeded|done|completed?|converged|finished|pass(ed)?|good")
_GOOD_FLAG = re.compile(r"status|outcome|success(ful)?|succeeded|converged|completed?|ok|valid|state|flag")
_BAD_FLAG = re.compile(r"(is)?(fail(ed|ure)?|crash(ed)?|diverged|error|(exit|return|error)(code|status))")
_MOST_LEVELS = 12


@dataclass(eq=False)
class _Guess:
    """A column of the runs. `values` is None if it holds text."""

    name: str
    values: np.ndarray | None
    words: list[str]

    @property
    def has_gaps(self) -> bool:
        return self.values is not None and bool(np.isnan(self.values).any())


def draft_study(runs_path: str | os.PathLike[str], field_path: str | os.PathLike[str] | None = None) -> str:
    """The text of a commented study file. The tables' paths are written as given."""
    runs = read_table(runs_path)
    field = None if field_path is None else read_table(field_path)
    columns = [_guess(runs, name) for name in runs.headers if name]
    status = next(((column, good) for column in columns if (good := _success_words(column))), None)
    others = [column for column in columns if status is None or column is not status[0]]
    usable = [column for column in others if not _why_unused(column, field)]
    inputs, parameters, outputs = _roles(usable, runs, field, status is not None)
    used = {*inputs, *parameters, *outputs}
    unused = {c.name: _why_unused(c, field) or "not measured, and has gaps" for c in others if c not in used}

    lines = [
        "# Drafted by `torchcal init`. Each column's role is a guess: correct it, then run `torchcal check`.",
        "# Paths are relative to this file.",
        "",
        "[runs]",
        f"file = {_string(Path(runs_path).as_posix())}",
    ]
    if status:
        column, good = status
        lines.append(f"# {quote(column.name)} holds {listing(map(quote, column.words), _MOST_LEVELS)}.")
        lines.append(f"success = {{ column = {_string(column.name)}, values = [{', '.join(map(_string, good))}] }}")
    else:
        lines.append('# success = { column = "status", values = ["ok"] }')
    lines.append("max_missing = 0  # a run that lacks more outputs than this has failed")
    if field_path is not None:
        lines += ["", "[field]", f"file = {_string(Path(field_path).as_posix())}"]
    lines += ["", "[inputs]  # conditions that are known for each measurement"]
    lines += [f"{_key(c.name)} = {'{ categorical = true }' if c.values is None else '{}'}" for c in inputs]
    lines += [
        "",
        "[parameters]  # unknowns to calibrate; each prior is uniform over the runs' range until you change it",
    ]
    lines += [f"{_key(c.name)} = {{ bounds = {_bounds(c)} }}" for c in parameters]
    lines += [
        "",
        "[outputs]  # noise is estimated unless you give noise_sd; valid = [0, inf] fails the runs outside it",
    ]
    if field is None:
        lines.append("# To calibrate, add a [field] table, or write { observed = ..., noise_sd = ... } for each.")
    elif len(field) == 1:
        lines.append("# With a single measurement, each output needs its noise_sd.")
    lines += [f"{_key(c.name)} = {_output_entry(c.name, field)}" for c in outputs]
    if unused:
        lines += ["", "# Left out:", *(f"#   {quote(name)}: {reason}" for name, reason in unused.items())]
    lines += ["", "# [classifier]", '# name = "clipped_gp"  # or "probit_gp", if runs also fail by chance']
    return "\n".join(lines) + "\n"


def _guess(runs: RawTable, name: str) -> _Guess:
    texts = runs.texts(name)
    spellings = sorted(set(texts))
    words = sorted({cells.word(text) for text in spellings[: 10 * _MOST_LEVELS]})
    sample = texts[:200]
    if sum(map(cells.is_text, sample)) >= max(1, sum(map(cells.is_number, sample))):
        return _Guess(name, None, words)
    return _Guess(name, runs.numbers(name, lenient=np.ones(len(runs), dtype=bool)), words)


def _success_words(column: _Guess) -> list[str]:
    """The values that mean success, if the column looks like a status."""
    if len(column.words) > _MOST_LEVELS:
        return []
    if _BAD_FLAG.fullmatch(fold(column.name)):
        return [word for word in column.words if word in ("0", "false", "no", "n")]
    named = bool(_GOOD_FLAG.fullmatch(fold(column.name))) and (column.values is None or len(column.words) <= 2)
    return [w for w in column.words if _GOOD_WORDS.fullmatch(w) or (named and w in ("1", "true", "yes", "y"))]


def _why_unused(column: _Guess, field: RawTable | None) -> str | None:
    measured = field is not None and field.find(column.name) is not None
    if column.values is None:
        is_category = 1 < len(column.words) <= _MOST_LEVELS and "" not in column.words
        return None if is_category and measured and not is_label(column.name) else "text"
    present = column.values[~np.isnan(column.values)]
    if not len(present) or is_constant(present):
        return "constant or empty"
    if is_label(column.name) and (present == present.round()).all():
        return "a label"
    return "a name that results use; rename the column" if is_reserved(column.name) else None


def _roles(
    usable: list[_Guess], runs: RawTable, field: RawTable | None, has_status: bool
) -> tuple[list[_Guess], list[_Guess], list[_Guess]]:
    """Inputs, parameters and outputs. Outputs are the columns that failed runs lack, or else the last one."""
    shared = [c for c in usable if field is None or field.find(c.name) is not None]
    numeric = [c for c in shared if c.values is not None]
    if not numeric:
        where = "" if field is None else f" that is also in {field.name}"
        raise InputError(f"{runs.name} has no varying column of numbers{where}.\nCheck the tables' headers.")
    outputs = [c for c in numeric if c.has_gaps]
    if not outputs and (field is not None or not has_status):
        outputs = numeric[-1:]
    output_names, shared_names = {c.name for c in outputs}, {c.name for c in shared}
    rest = [c for c in usable if c.name not in output_names and not c.has_gaps]
    inputs = [c for c in rest if field is not None and c.name in shared_names]
    return inputs, [c for c in rest if field is None or c.name not in shared_names], outputs


def _output_entry(name: str, field: RawTable | None) -> str:
    for suffix in ("sd", "std", "sigma"):
        for candidate in (f"{name}_{suffix}", f"{suffix}_{name}"):
            if field is not None and (index := field.find(candidate)) is not None:
                return f"{{ noise_sd = {_string(field.headers[index])} }}"
    return "{}"


def _bounds(column: _Guess) -> list[float]:
    return [] if column.values is None else [float(column.values.min()), float(column.values.max())]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _string(name)


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())
