"""Tables and the study file, read into a validated Study. Nothing here imports torch."""

from torchcal.study.columns import Column, Output, Prior
from torchcal.study.objects import MissingObject
from torchcal.study.raw import RawTable
from torchcal.study.settings import Settings
from torchcal.study.study import Study
from torchcal.study.studyfile import parse_overrides
from torchcal.study.tables import as_frame, read_table
from torchcal.study.writing import write_csv

__all__ = [
    "Column",
    "MissingObject",
    "Output",
    "Prior",
    "RawTable",
    "Settings",
    "Study",
    "as_frame",
    "parse_overrides",
    "read_table",
    "write_csv",
]
