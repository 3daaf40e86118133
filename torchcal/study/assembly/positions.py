"""Where along a curve or in a field a value lies. In a table of one row a run, it is in a column such as `y[0.5]`."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from torchcal.errors import InputError
from torchcal.study.schema.validation import as_number
from torchcal.tables import cells
from torchcal.tables.dates import read_dates
from torchcal.tables.keys import distinct_cells, factorise_together
from torchcal.tables.raw import RawTable
from torchcal.wording import quote

_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)


class Place(NamedTuple):
    """A date's coordinate is its days since 1970, and `dated` says which coordinates are dates."""

    coordinates: tuple[float, ...]
    dated: tuple[bool, ...]


def read_labels(table: RawTable, along: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's code into the labels of the distinct positions, or -1 where a coordinate is empty."""
    parts = [_read_coordinate(table, name) for name in along]
    codes, first = factorise_together([own for own, _ in parts]) if len(parts) > 1 else (parts[0][0], None)
    rows = [[texts[own[row]] for own, texts in parts] for row in first] if first is not None else None
    spelled = parts[0][1] if rows is None else [", ".join(row) if all(row) else "" for row in rows]
    labels = {label: code for code, label in enumerate(dict.fromkeys(filter(None, spelled)))}
    return np.array([labels.get(label, -1) for label in spelled], dtype=np.int64)[codes], list(labels)


def column_name(output: str, label: str) -> str:
    return f"{output}[{label}]"


def label_of(header: str, output: str) -> str | None:
    return header[len(output) + 1 : -1] if header.startswith(f"{output}[") and header.endswith("]") else None


def place_of(label: str) -> Place | None:
    parts = [part.strip() for part in label.split(",")]
    dated = tuple(not math.isfinite(as_number(part)) for part in parts)
    try:
        days = [
            (datetime.fromisoformat(p) - _EPOCH) / _DAY if d else float(p) for p, d in zip(parts, dated, strict=True)
        ]
    except (ValueError, TypeError):
        return None
    return Place(tuple(days), dated)


def places_of(labels: Sequence[str], output: str, along: Sequence[str]) -> list[Place]:
    """Refuses dates among numbers, as when the runs count days and the field gives them."""
    places: list[Place] = []
    for label in labels:
        place = place_of(label)
        if place is None or len(place.dated) != len(along) or place.dated != (places or [place])[0].dated:
            raise InputError(
                f"outputs.{output}: the positions {quote(labels[0])} and {quote(label)} are not of one kind.\n"
                f"Write {quote(along[0])} as numbers in every table, or as dates in every table."
            )
        places.append(place)
    return places


def date_label(days: float) -> str:
    return _spell(_EPOCH + timedelta(seconds=round(days * 86400, 3)))


def _read_coordinate(table: RawTable, name: str) -> tuple[np.ndarray, list[str]]:
    codes, distinct = distinct_cells(table, name)
    texts = distinct.texts(name)
    filled = np.array([not cells.is_missing(text) and text != "NaT" for text in texts], dtype=bool)
    present = distinct.take(filled)
    labels = np.full(len(texts), "", dtype=object)
    if not filled.any() or cells.is_number(texts[filled.argmax()]):
        values = present.complete_numbers(name)
        # Sums of steps differ in their last digits from run to run, and float32 has few.
        single = table.columns[table.index(name)].dtype == np.float32
        values[np.abs(values) < 1e-14 * np.median(np.abs(values)) if len(values) else []] = 0
        labels[filled] = [f"{float(str(np.float32(value))) if single else value + 0.0:.13g}" for value in values]
    else:
        labels[filled] = [_spell(date) for date in read_dates(present, name)]
    return codes, labels.tolist()


def _spell(date: datetime) -> str:
    return date.isoformat().removesuffix("T00:00:00")
