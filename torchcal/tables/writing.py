"""Writing a table as CSV."""

import csv
import os
from typing import TYPE_CHECKING, TextIO

import numpy as np

from torchcal.tables import cells

if TYPE_CHECKING:
    import pandas as pd


def write_csv(frame: "pd.DataFrame", target: str | os.PathLike[str] | TextIO) -> None:
    """Write a frame without its index. Floats read back exactly, and a spreadsheet takes no text for a formula."""
    if isinstance(target, str | os.PathLike):
        with open(target, "w", encoding="utf-8", newline="") as stream:
            write_csv(frame, stream)
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow([_text(str(name)) for name in frame.columns])
    writer.writerows(zip(*(_column(column) for _, column in frame.items()), strict=True))


def _column(column: "pd.Series") -> list[str]:
    return ["" if absent else _cell(value) for value, absent in zip(column.tolist(), column.isna(), strict=True)]


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = str(value)
    return text if cells.is_number(text) else _text(text)


def _text(text: str) -> str:
    return cells.guard(text.replace("\r\n", "\n").replace("\r", "\n"))
