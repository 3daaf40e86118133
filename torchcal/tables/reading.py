"""Getting a table from a file or from memory."""

import glob
import io
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcal.errors import InputError
from torchcal.tables import cells, limits
from torchcal.tables.decoding import decode, read_bytes
from torchcal.tables.delimited import parse_text
from torchcal.tables.raw import TEXT, RawTable
from torchcal.tables.workbook import parse_workbook
from torchcal.wording import quote

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str], expected: Sequence[str] = (), *, sheet: str | None = None, encoding: str | None = None
) -> RawTable:
    """Read a text table, an .xlsx workbook or a Parquet file. The content decides which, not the name.

    Args:
        expected: Names that the header should hold. They help to tell it from a title, and to pick a sheet.
    """
    path = Path(path)
    try:
        data = read_bytes(path)
        if data.startswith(b"PK\x03\x04"):
            return parse_workbook(data, path.name, expected, sheet)
        if data.startswith(b"PAR1") and b"\x00" in data:
            return _parse_parquet(data, path.name)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path.name} is an .xls or encrypted workbook.\nSave it as plain .xlsx or CSV.")
        text, notes = decode(data, path.name, encoding)
        del data
        table = parse_text(text, path.name, expected)
    except MemoryError:
        raise InputError(f"{path.name} does not fit in memory.\nRemove unused columns, or use Parquet.") from None
    table.notes[:0] = notes
    return table


def as_table(table: Any, name: str, expected: Sequence[str] = ()) -> RawTable:
    """A RawTable from a path, a DataFrame, or a mapping of arrays or tensors. Rows pair up by position."""
    if isinstance(table, RawTable):
        return table
    if isinstance(table, str | os.PathLike):
        return read_table(table, expected)
    if hasattr(table, "columns") and hasattr(table, "iloc"):
        limits.check_shape(name, *table.shape)
        items = list(table.items())
        levels = [level for level in table.index.names if level is not None and level not in table.columns]
        items += [(level, table.index.get_level_values(level)) for level in levels]
    elif isinstance(table, Mapping):
        items = list(table.items())
        series = [(key, values) for key, values in items if hasattr(values, "iloc")]
        for key, values in series[1:]:
            if len(values) == len(series[0][1]) and not values.index.equals(series[0][1].index):
                raise InputError(
                    f"{name}: the Series {quote(series[0][0])} and {quote(key)} have different indexes.\n"
                    "Join them into one DataFrame, so that it is clear which rows belong together."
                )
    elif getattr(getattr(table, "dtype", None), "names", None):
        items = [(key, table[key]) for key in table.dtype.names]
    else:
        raise InputError(
            f"{name} is a {type(table).__name__}, which has no column names.\n"
            "Pass a DataFrame, or a mapping from names to arrays."
        )
    headers = [str(key).strip() for key, _ in items]
    columns = [as_column(values, f"{name}, column {quote(key)}") for key, values in items]
    length = len(columns[0]) if columns else len(table)
    for header, column in zip(headers, columns, strict=True):
        if len(column) != length:
            raise InputError(
                f"{name}: column {quote(header)} has {len(column)} values, and {quote(headers[0])} has {length}.\n"
                "Give every column one value per row, with NaN for a missing output."
            )
    limits.check_shape(name, length, len(columns))
    return RawTable(name, headers, columns, np.arange(1, length + 1))


def as_tables(given: Any, name: str, expected: Sequence[str] = ()) -> list[RawTable]:
    """The same for one table or a list of them. A path may be a glob."""
    if not isinstance(given, list | tuple):
        given = [given]
    elif not given:
        raise InputError(f"{name} is an empty list.\nGive one table or several.")
    items = [path for item in given for path in (expand(item) if isinstance(item, str | os.PathLike) else [item])]
    if len(items) == 1:
        return [as_table(items[0], name, expected)]
    paths = [Path(item) for item in items if isinstance(item, Path)]
    for path, times in Counter(path.resolve() for path in paths).items():
        if times > 1:
            raise InputError(f"{name}: {path.name} is listed twice.\nList each table once.")
    tables = [as_table(item, f"{name}[{index}]", expected) for index, item in enumerate(items)]
    return named_apart(tables, items)


def expand(path: str | os.PathLike[str], folder: str | os.PathLike[str] = "") -> list[Path]:
    """The files that a glob matches, with numbers in their order. Any other path is left as it is."""
    if os.path.exists(Path(folder, path)) or not re.search(r"[*?[]", str(path)):
        return [Path(folder, path)]
    found = glob.glob(str(path), root_dir=folder or None, recursive=True)
    found.sort(key=lambda text: re.sub(r"\d+", lambda number: number[0].zfill(20), text))
    return [own for text in found if (own := Path(folder, text)).is_file()] or [Path(folder, path)]


def named_apart(tables: list[RawTable], paths: Sequence[Any]) -> list[RawTable]:
    """Files of one name get their folder's name too."""
    times = Counter(table.name for table in tables)
    return [
        replace(table, name=f"{path.parent.name}/{table.name}")
        if times[table.name] > 1 and isinstance(path, Path)
        else table
        for table, path in zip(tables, paths, strict=True)
    ]


def as_array(values: Any) -> np.ndarray:
    """A NumPy view of an array or tensor, with NaN where it is masked."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).tolist()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(object), np.nan)
    return np.asarray(values)


def as_column(values: Any, where: str) -> np.ndarray:
    """A one-dimensional array of numbers or of text."""
    try:
        array = np.atleast_1d(as_array(values))
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{where} is not an array ({error}).\nGive one value per row.") from None
    if array.size != len(array):
        raise InputError(f"{where} has the shape {array.shape}.\nGive one value per row, and each column its own name.")
    array = array.reshape(-1)
    if array.dtype.kind in "biuf":
        return array
    return np.array([cells.spell(value) for value in array], dtype=TEXT)


def as_frame(table: Any) -> "pd.DataFrame":
    """A new DataFrame of the table's cells as the user wrote them."""
    import pandas as pd

    if isinstance(table, pd.DataFrame):
        return table.copy()
    raw = as_table(table, "table")
    columns = [
        list(map(cells.unguard, column.tolist())) if column.dtype == TEXT else column.copy() for column in raw.columns
    ]
    frame = pd.DataFrame(dict(enumerate(columns)))
    frame.columns = pd.Index(raw.headers)
    return frame


def _parse_parquet(data: bytes, name: str) -> RawTable:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file, which needs pyarrow.\nRun `pip install pyarrow`.") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        return as_table(file.read().to_pandas(), name)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a readable Parquet file ({error}).\nWrite it again.") from None
