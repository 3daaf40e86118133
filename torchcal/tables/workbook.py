"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from torchcal.errors import InputError
from torchcal.tables import cells, limits
from torchcal.tables.grid import SAMPLE_ROWS, Record, build_table, find_header, names_found
from torchcal.tables.raw import RawTable
from torchcal.wording import listing, quote, suggest


def parse_workbook(data: bytes, name: str, expected: Sequence[str], sheet: str | None) -> RawTable:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{name} is a workbook, which needs openpyxl.\nRun `pip install openpyxl`.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            limits.check_bytes(f"{name}, unpacked,", sum(entry.file_size for entry in archive.infolist()))
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            title, header = _choose_sheet(values, formulas, name, expected, sheet)
            width = len(header.cells)
            body = (
                record._replace(cells=record.cells + [""] * (width - len(record.cells)))
                for record in _records(values[title], formulas[title], name)
                if record.row > header.row
            )
            return build_table(name, header, body, None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}).\nSave it as .xlsx or CSV.") from None


def _choose_sheet(
    values: Any, formulas: Any, name: str, expected: Sequence[str], sheet: str | None
) -> tuple[str, Record]:
    titles = [page.title for page in values.worksheets if sheet is not None or page.sheet_state == "visible"]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {quote(sheet)}.\n{suggest(sheet, titles, 'sheets')}")
    headers = {}
    for title in titles if sheet is None else [sheet]:
        sample = list(islice(_records(values[title], formulas[title], name), SAMPLE_ROWS))
        if header := find_header(sample, expected):
            headers[title] = header
    if not headers:
        raise InputError(f"{name} has no sheet with a header row.\nAdd a first row that names each column.")
    most = max(names_found(header, expected) for header in headers.values())
    titles = [title for title, header in headers.items() if names_found(header, expected) == most]
    if len(titles) > 1:
        raise InputError(
            f"{name}: the table could be on any of the sheets {listing(map(quote, titles))}.\n"
            f"Put sheet = {quote(titles[0])} beside the file's name in the study file, or save that sheet alone."
        )
    return titles[0], headers[titles[0]]


def _records(values: Any, formulas: Any, name: str) -> Iterator[Record]:
    # Some programs store a wrong size, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for row, (computed, written) in enumerate(pairs, 1):
        limits.check_shape(name, row - 1, 1)
        for cell, formula in zip(computed, written, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(
                    f"{name}, cell {cell.coordinate}: the formula has no stored value.\n"
                    "Open the workbook in a spreadsheet program and save it again."
                )
        texts = [cells.spell(cell.value) for cell in computed]
        if any(texts):
            comment = texts[0].startswith("# ")
            yield Record(row, [texts[0].removeprefix("# "), *texts[1:]], comment)
