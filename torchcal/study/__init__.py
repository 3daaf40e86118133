"""The study file and its tables, read into a validated Study. Nothing here imports torch."""

from torchcal.study.columns import Column, Output, Prior
from torchcal.study.objects import MissingObject
from torchcal.study.schema.settings import Settings
from torchcal.study.schema.studyfile import parse_overrides
from torchcal.study.study import Study

__all__ = ["Column", "MissingObject", "Output", "Prior", "Settings", "Study", "parse_overrides"]
