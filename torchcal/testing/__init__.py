"""The contract that each kind of plugin passes. Inherit one in a test file:

class TestMine(ClassifierContract):
    plugin = MyClassifier
"""

from torchcal.testing.acquisition import AcquisitionContract
from torchcal.testing.classifier import ClassifierContract
from torchcal.testing.emulator import EmulatorContract
from torchcal.testing.likelihood import LikelihoodContract
from torchcal.testing.support import forbid_default_device

__all__ = [
    "AcquisitionContract",
    "ClassifierContract",
    "EmulatorContract",
    "LikelihoodContract",
    "forbid_default_device",
]
