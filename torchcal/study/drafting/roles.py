"""Each column's role, with a remark wherever the tables leave it in doubt."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchcal.study.assembly.design import is_constant, is_reserved
from torchcal.study.drafting.dependence import explained, unevenness
from torchcal.study.drafting.status import MOST_WORDS, StatusGuess
from torchcal.study.drafting.survey import Seen, TableSurvey
from torchcal.tables.names import fold, is_label
from torchcal.tables.raw import RawTable

NUMBERED = re.compile(r"(.*?[^\d.])(\d+(?:\.\d+)?)")
FEWEST_IN_PATTERN = 5
_UNEVEN = 1.6
_MOST_WHOLE = 100
_BOOKKEEPING = re.compile(r"wave|batch|reason|seconds|(wall|cpu|run)time|elapsed|host(name)?")


@dataclass
class Roles:
    """`unused` and `remarks` are by column name."""

    inputs: list[Seen] = field(default_factory=list)
    parameters: list[Seen] = field(default_factory=list)
    outputs: list[Seen] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)


def assign(found: TableSurvey, status: StatusGuess | None, measured: RawTable | None) -> Roles:
    roles = Roles()
    columns = [c for c in found.columns.values() if status is None or c is not status.column]
    size = len(columns[0].texts) if columns else 0
    live = np.ones(size, dtype=bool) if status is None else ~np.isin(status.words, status.lost)
    good = live if status is None else np.isin(status.words, status.good)
    families = _families([c.name for c in columns], measured)

    def in_field(column: Seen) -> bool:
        return measured is not None and (measured.find(column.name) is not None or column.name in families)

    roles.unused = {c.name: why for c in columns if (why := _why_unused(c, in_field(c)))}
    roles.unused |= {
        c.name: "text in failed runs alone. CHECK: if it says why they failed, name it as `reason` under [runs]"
        for c in columns
        if c.values is None and c.name in roles.unused and good.any() and (c.texts[good] == "").all()
    }
    numbers = {c.name: c.values for c in columns if c.values is not None and c.name not in roles.unused}
    gaps = any(np.isnan(values[live]).any() for values in numbers.values())
    one_row = measured is not None and len(measured) == 1 and not gaps
    certain = {
        c.name
        for c in columns
        if c.name in numbers
        and (np.isnan(numbers[c.name][live]).any() or c.name in families or (in_field(c) and (c.table > 0 or one_row)))
    }
    open_ = {name: values for name, values in numbers.items() if name not in certain}
    uneven = {name: unevenness(values[live]) for name, values in open_.items()}
    shares = _computed(open_, uneven, {c.name for c in columns if in_field(c)}, good if good.sum() > 5 else live)
    shared = [c for c in columns if c.name in numbers and (measured is None or in_field(c))]
    if (
        not found.curves
        and not any(c.name in certain or c.name in shares for c in shared)
        and (measured is not None or status is None)
    ):
        for column in shared[-1:]:
            certain.add(column.name)
            roles.remarks[column.name] = "CHECK: taken for the output only because it comes last"

    past_outputs = False
    for column in (c for c in columns if c.name not in roles.unused):
        name = column.name
        share = shares.get(column.name, 0.0)
        if column.values is None:
            roles.inputs.append(column)
        elif measured is not None and not in_field(column):
            if name in certain or (
                share and (past_outputs or column.table > 0) and (share > 0.5 or uneven[name] > _UNEVEN)
            ):
                roles.unused[name] = "seems to be an output, and was not measured"
                continue
            roles.parameters.append(column)
            if share:
                roles.remarks[name] = "CHECK: it depends on other columns, so it may be an output that was not measured"
        elif name in certain or share:
            roles.outputs.append(column)
            past_outputs = True
            if name not in certain and uneven[name] < _UNEVEN and (share < 0.5 or measured is None):
                roles.remarks[name] = "CHECK: it depends on other columns, but is spread as evenly as a design"
        else:
            (roles.parameters if measured is None else roles.inputs).append(column)
            if uneven[name] > _UNEVEN and (past_outputs or column is shared[-1]):
                roles.remarks[name] = "CHECK: it is unevenly spread, so it may be an output"
    for column in roles.parameters:
        if (own := column.values) is not None and (own == own.round()).all() and np.ptp(own) < _MOST_WHOLE:
            roles.remarks.setdefault(column.name, "all whole numbers; if it must be one, add integer = true")
    return roles


def _computed(
    columns: dict[str, np.ndarray], uneven: dict[str, float], measured: set[str], rows: np.ndarray
) -> dict[str, float]:
    """The columns that follow from others, with the share explained. The likeliest parts of a design go first."""
    order = sorted(columns, key=lambda name: (name in measured, uneven[name] > _UNEVEN, uneven[name] > 0.35))
    chosen: list[str] = []
    shares = {}
    for name in order:
        if share := explained(columns[name][rows], [columns[other][rows] for other in chosen]):
            shares[name] = share
        else:
            chosen.append(name)
    # Failures cut a corner off the design, which ties its columns in the successful runs alone.
    for name in [name for name, share in shares.items() if share < 0.5 and not rows.all()]:
        whole = ~np.isnan(columns[name])
        if not explained(columns[name][whole], [columns[other][whole] for other in chosen]):
            del shares[name]
    return shares


def _families(names: list[str], measured: RawTable | None) -> set[str]:
    """Numbered columns such as y_10, of which the field has some too, perhaps with other numbers."""
    stems = {match[1] for header in (measured.headers if measured else ()) if (match := NUMBERED.fullmatch(header))}
    members: dict[str, list[str]] = {}
    for name in names:
        if (match := NUMBERED.fullmatch(name)) and match[1] in stems:
            members.setdefault(match[1], []).append(name)
    whole = [own for own in members.values() if measured and len(own) >= FEWEST_IN_PATTERN]
    return {
        name
        for own in whole
        if measured and (len(measured) == 1 or any(measured.find(name) is None for name in own))
        for name in own
    }


def _why_unused(column: Seen, measured: bool) -> str | None:
    if column.values is None:
        words = set(column.texts)
        is_category = 1 < len(words) <= MOST_WORDS and "" not in words
        if not is_category or is_label(column.name):
            return "text"
        return None if measured else "text. CHECK: if it is a choice to calibrate, make it a parameter with `levels`"
    present = column.values[~np.isnan(column.values)]
    if not len(present) or is_constant(present):
        return "constant or empty"
    if is_label(column.name) and (present == present.round()).all():
        return "a label"
    if _BOOKKEEPING.fullmatch(fold(column.name)) and not measured:
        return "seems to describe the job, and not the model"
    return "a name that results use; rename the column" if is_reserved(column.name) else None
