"""A first study file, guessed from the tables' columns."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchcal.errors import InputError
from torchcal.study.assembly.spacing import is_log_spaced
from torchcal.study.drafting.roles import FEWEST_IN_PATTERN, NUMBERED, Roles, assign
from torchcal.study.drafting.status import MOST_WORDS, StatusGuess, find_status
from torchcal.study.drafting.survey import Seen, TableSurvey, holds_runs, survey
from torchcal.tables.names import wildcard
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import read_table
from torchcal.wording import listing, quote


def draft_study(*paths: str | os.PathLike[str]) -> str:
    """The text of a commented study file. The tables' paths are written as given.

    Of several tables the last is the field, unless it has the columns or the ids of the others.
    """
    tables = [read_table(path) for path in paths]
    files = [_string(Path(path).as_posix()) for path in paths]
    field = tables.pop() if len(tables) > 1 and not holds_runs(tables[-1], tables[:-1]) else None
    found = survey(tables)
    status = find_status(list(found.columns.values()))
    roles = assign(found, status, field)
    curves = {name: along for name, along in found.curves.items() if field is None or field.find(name) is not None}
    roles.unused |= {name: "an output that was not measured" for name in found.curves if name not in curves}
    if not (roles.outputs or curves or (status and field is None)):
        where = "" if field is None else f" that is also in {field.name}"
        raise InputError(f"{tables[0].name} has no varying column of numbers{where}.\nCheck the tables' headers.")

    lines = [
        "# Drafted by `torchcal init`. The roles are guesses, and CHECK marks those that the tables leave in doubt.",
        "# Correct them, then run `torchcal check`. Paths are relative to this file.",
        "",
        "[runs]",
        f"file = {files[0] if len(tables) == 1 else '[' + ', '.join(files[: len(tables)]) + ']'}",
        *([f"id = {_string(found.id)}"] if found.id else []),
        *_status(status),
        _max_missing(roles.outputs, status),
    ]
    if field is not None:
        lines += ["", "[field]", f"file = {files[-1]}"]
    lines += ["", "[inputs]  # conditions that are known for each measurement"]
    if field is None:
        lines.append("# CHECK: without a table of measurements, an input looks like a parameter. Move any up here.")
    lines += [_entry(c.name, ["categorical = true"] * (c.values is None), roles) for c in roles.inputs]
    lines += ["", "[parameters]  # unknowns to calibrate; each prior spans the runs' range until you change it"]
    lines += [_entry(c.name, _prior(c), roles) for c in roles.parameters]
    lines += [
        "",
        "[outputs]  # noise is estimated unless you give noise_sd; valid = [0, inf] fails the runs outside it",
    ]
    if field is None:
        lines.append("# To calibrate, add a [field] table, or write { observed = ..., noise_sd = ... } for each.")
    elif len(field) == 1:
        lines.append("# With a single measurement, each output needs its noise_sd.")
    for name, along in curves.items():
        where = _string(along[0]) if len(along) == 1 else f"[{', '.join(map(_string, along))}]"
        lines.append(_entry(name, [f"along = {where}", *_noise(name, field)], roles))
    lines += _outputs(found, roles, field)
    if roles.unused:
        lines += ["", "# Left out:", *(f"#   {quote(name)}: {reason}" for name, reason in roles.unused.items())]
    if idle := _idle(found, field, "\n".join(lines)):
        lines += ["", f"# Only in the field, and left out: {listing(map(quote, idle), MOST_WORDS)}."]
    lines += [
        "",
        "# [classifier]",
        '# name = "clipped_gp"  # or "probit_gp", if runs also fail by chance or the columns are many',
    ]
    return "\n".join(lines) + "\n"


def _status(status: StatusGuess | None) -> Iterator[str]:
    if status is None:
        yield '# success = { column = "status", values = ["ok"] }'
        return
    tally = (f"{quote(word)} {number:,}" for word, number in Counter(status.words.tolist()).most_common())
    yield f"# {quote(status.column.name)} holds {listing(tally, MOST_WORDS)}."
    for key, words, remark in (
        ("success", status.good, status.doubt),
        ("lost", status.lost, "these say nothing either way"),
    ):
        if words:
            entry = f"{key} = {{ column = {_string(status.column.name)}, values = [{', '.join(map(_string, words))}] }}"
            yield f"{entry}  # {remark}" if remark else entry


def _max_missing(outputs: list[Seen], status: StatusGuess | None) -> str:
    line = "max_missing = 0  # a run that lacks more outputs than this has failed"
    if not outputs:
        return line
    lacking = np.sum([np.isnan(c.values) for c in outputs if c.values is not None], axis=0)
    partly = (lacking > 0) & (lacking < len(outputs)) & (status is None or np.isin(status.words, status.good))
    if not partly.any():
        return line
    return (
        f"{line}. CHECK: {partly.sum():,} runs lack only some, half of them {np.median(lacking[partly]):.0f} or fewer"
    )


def _entry(name: str, keys: list[str], roles: Roles) -> str:
    remark = f"  # {roles.remarks[name]}" if name in roles.remarks else ""
    return f"{_key(name)} = {'{ ' + ', '.join(keys) + ' }' if keys else '{}'}{remark}"


def _prior(column: Seen) -> list[str]:
    values = np.empty(0) if column.values is None else column.values[~np.isnan(column.values)]
    return [
        *['prior = "log_uniform"'] * is_log_spaced(values),
        f"bounds = {[float(values.min()), float(values.max())]}",
    ]


def _outputs(found: TableSurvey, roles: Roles, field: RawTable | None) -> Iterator[str]:
    """Numbered columns become a pattern, which is a curve if neighbours move together."""
    stems: dict[str, list[Seen]] = {}
    for column in roles.outputs:
        match = NUMBERED.fullmatch(column.name)
        stems.setdefault(f"{match[1]}*" if match else column.name, []).append(column)
    for pattern, members in stems.items():
        matched = [
            name for name in found.columns if len(members) >= FEWEST_IN_PATTERN and wildcard(pattern, name) is not None
        ]
        matched = [
            name for name in matched if roles.unused.get(name) != "constant or empty" or not NUMBERED.fullmatch(name)
        ]
        if len(members) < FEWEST_IN_PATTERN or set(matched) != {column.name for column in members}:
            yield from (_entry(c.name, _noise(c.name, field), roles) for c in members)
            continue
        roles.unused = {name: why for name, why in roles.unused.items() if wildcard(pattern, name) is None}
        members.sort(key=lambda column: float(column.name[len(pattern) - 1 :]))
        # A few columns that are merely counted, as y1 to y9, are seldom a curve.
        counted = float(members[-1].name[len(pattern) - 1 :]) <= len(members) <= MOST_WORDS
        smooth = not counted and _is_smooth(np.array([column.values for column in members]))
        smooth |= field is not None and any(field.find(column.name) is None for column in members)
        roles.remarks[pattern] = f"{len(members):,} columns. CHECK: " + (
            "taken for a curve, with these numbers as its positions"
            if smooth
            else 'if they are a curve, add positions = "from_names"'
        )
        yield _entry(pattern, ['positions = "from_names"'] * smooth, roles)


def _is_smooth(values: np.ndarray) -> bool:
    """Whether neighbours in `positions x runs` move together, about a mean that bends gently."""
    means = np.nanmean(values, axis=1)
    z = (values - means[:, None]) / np.nanstd(values, axis=1, keepdims=True)
    together = np.nan_to_num(z[1:] * z[:-1]).sum(axis=1) / np.isfinite(z[1:] * z[:-1]).sum(axis=1).clip(1)
    return bool(np.quantile(together, 0.2) > 0.8 and np.abs(np.diff(means, 2)).mean() < np.abs(np.diff(means)).mean())


def _noise(name: str, field: RawTable | None) -> list[str]:
    for suffix in ("sd", "std", "sigma"):
        for candidate in (f"{name}_{suffix}", f"{suffix}_{name}"):
            if field is not None and (index := field.find(candidate)) is not None:
                return [f"noise_sd = {_string(field.headers[index])}"]
    return []


def _idle(found: TableSurvey, field: RawTable | None, text: str) -> list[str]:
    if field is None:
        return []
    known = {
        field.find(name) for name in [*found.columns, *found.curves, *(n for own in found.curves.values() for n in own)]
    }
    patterns = re.findall(r'^"(.*\*)" =', text, re.MULTILINE)
    return [
        header
        for index, header in enumerate(field.headers)
        if header and index not in known and f"noise_sd = {_string(header)}" not in text
        if all(wildcard(pattern, header) is None for pattern in patterns)
    ]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _string(name)


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())
