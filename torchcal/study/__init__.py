"""The study file and its tables, read into a validated Study. Nothing here imports torch."""

from torchcal.study.columns import Column, Output, Prior
from torchcal.study.objects import MissingObject
from torchcal.study.schema.settings import Choices, Setting, Settings
from torchcal.study.schema.studyfile import parse_overrides
from torchcal.study.study import Study

__all__ = ["Choices", "Column", "MissingObject", "Output", "Prior", "Setting", "Settings", "Study", "parse_overrides"]
