"""The largest tables that torchcal reads. Past these it refuses before using much time or memory."""

from torchcal.errors import InputError

MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000
MAX_TABLE_BYTES = 2**30
MAX_STUDY_BYTES = 2**24
MAX_LEVELS = 200


def check_bytes(name: str, size: int, limit: int = MAX_TABLE_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{name} holds {size / 2**20:,.0f} MiB, and the limit is {limit / 2**20:,.0f} MiB.\n"
            "Check that it is the right file, and remove what the study does not use."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{name} has more than {limit:,} {what}, which is the limit.\n"
                "Keep one row per run or measurement, and only the columns that the study uses."
            )
