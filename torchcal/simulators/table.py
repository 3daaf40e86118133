"""Runs as a table of runs."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from torchcal.simulators.ledger import Run
from torchcal.simulators.outputs.expected import Expected, Outputs, Position
from torchcal.tables import write_csv
from torchcal.tables.names import fold
from torchcal.wording import count


def _points(outputs: Outputs) -> set[Any]:
    return {*outputs.columns, *((name, at) for name, curve in outputs.curves.items() for at in curve.positions)}


def _usual(points: list[set[Any]]) -> set[Any]:
    """The columns and positions that a whole run has. A stray position, which few runs have, is not among them."""
    tally = Counter(point for own in points for point in own)
    usual: set[Any] = {point for point in tally if isinstance(point, str)}
    later: dict[str, int] = {}
    for name, at in sorted(tally.keys() - usual, key=lambda point: [(isinstance(c, str), c) for c in point[1]])[::-1]:
        later[name] = max(later.get(name, 0), held := tally[name, at])
        if held > (len(points) > 3) and 2 * held > later[name]:
            usual.add((name, at))
    return usual


def with_partial_failed(runs: Sequence[Run], expected: Expected) -> list[Run]:
    """A run that lacks columns or positions which others have stopped early. Only those others can show it.

    If no run is whole, the runs do not share their positions, and it is for the study to say so.
    """
    points = {run.number: _points(run.outputs) for run in runs if run.status == "ok"}
    usual = _usual(list(points.values()))
    if all(len(usual - own) > expected.max_missing for own in points.values()):
        return list(runs)
    judged = []
    for run in runs:
        if (lacking := len(usual - points.get(run.number, usual))) > expected.max_missing:
            reason = f"partial outputs: it lacks {count(lacking, 'value')} that other runs have"
            run = replace(run, status="failed", reason=reason, outputs=Outputs())
        judged.append(run)
    return judged


def _long_rows(outputs: Outputs, expected: Expected) -> Iterator[dict[str, object]]:
    rows: dict[tuple[tuple[str, ...], Position], dict[str, object]] = {}
    for entry in expected.entries:
        if curve := outputs.curves.get(entry.name):
            for at, value in zip(curve.positions, curve.values, strict=True):
                rows.setdefault((entry.along, at), dict(zip(entry.along, at, strict=True)))[entry.name] = value
    yield from rows.values() or [{}]


def runs_frame(runs: Sequence[Run], expected: Expected) -> pd.DataFrame:
    """One row a run, or where an output is a curve, one for each of a run's positions. A failure has no outputs."""
    outputs = [name for entry in expected.entries for name in entry.along]
    outputs += [name for entry in expected.entries for name in (entry.columns or [entry.name] * (not entry.is_pattern))]
    outputs = list(dict.fromkeys([*outputs, *(name for run in runs for name in run.outputs.columns)]))
    taken = set(map(fold, (*expected.design, *outputs)))
    wave, reason, seconds = (f"run_{name}" if name in taken else name for name in ("wave", "reason", "seconds"))
    rows = [
        {"run": run.number, wave: run.wave, **run.values, **run.outputs.columns, **point}
        | {"status": run.status, reason: run.reason, seconds: run.seconds}
        for run in runs
        for point in _long_rows(run.outputs, expected)
    ]
    return pd.DataFrame(rows, columns=["run", wave, *expected.design, *outputs, "status", reason, seconds])


def as_csv(frame: pd.DataFrame) -> str:
    text = io.StringIO()
    write_csv(frame, text)
    return text.getvalue()
