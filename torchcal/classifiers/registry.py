"""Classifiers that a script registers."""

from typing import Any, TypeVar

from torchcal.classifiers.interface import Classifier
from torchcal.registry import CLASSIFIERS

Plugin = TypeVar("Plugin", bound=type[Classifier])


def register_classifier(plugin: Plugin) -> Plugin:
    """Make a classifier available under its `name` in this process. Works as a class decorator."""
    CLASSIFIERS.register(plugin)
    return plugin


def find(name: Any) -> type[Classifier]:
    """The classifier with this name. A class is checked and returned."""
    plugin: type[Classifier] = CLASSIFIERS.find(name)
    return plugin
