"""Any file or array as a clean table, and a table as CSV. Nothing here knows of studies."""

from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_frame, read_table
from torchcal.tables.writing import write_csv

__all__ = ["RawTable", "as_frame", "read_table", "write_csv"]
