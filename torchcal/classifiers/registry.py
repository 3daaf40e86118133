"""Finds classifier plugins: installed ones by entry point, and those that a script registers."""

import difflib
import inspect
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, TypeVar

from torchcal.classifiers.interface import Classifier
from torchcal.errors import InputError

GROUP = "torchcal.classifiers"
_registered: dict[str, type[Classifier]] = {}
Plugin = TypeVar("Plugin", bound=type[Classifier])


def checked(plugin: Any) -> type[Classifier]:
    label = getattr(plugin, "__name__", repr(plugin))
    if not (inspect.isclass(plugin) and issubclass(plugin, Classifier)):
        raise InputError(f"{label} is not a subclass of torchcal.plugin.Classifier.")
    if inspect.isabstract(plugin):
        raise InputError(f"The classifier {label} must define {', '.join(sorted(plugin.__abstractmethods__))}.")
    if not isinstance(getattr(plugin, "name", None), str):
        raise InputError(f'The classifier {label} needs a name, such as `name = "my_classifier"`.')
    return plugin


def register_classifier(plugin: Plugin) -> Plugin:
    """Make a classifier available under its `name` in this process. Works as a class decorator."""
    name = checked(plugin).name
    if name in entry_points(group=GROUP).names and find(name) is not plugin:
        raise InputError(f'An installed classifier is already called "{name}". Give yours another name.')
    _registered[name] = plugin
    return plugin


def registered() -> Mapping[str, type[Classifier]]:
    return _registered


def names() -> list[str]:
    """Every known classifier, without importing any."""
    return sorted({*entry_points(group=GROUP).names, *_registered})


def find(name: Any) -> type[Classifier]:
    """The plugin with this name. A class is checked and returned. Only the one asked for is imported."""
    if not isinstance(name, str):
        return checked(name)
    if name in _registered:
        return _registered[name]
    matches = {point.value: point for point in entry_points(group=GROUP, name=name)}
    if not matches:
        near = difflib.get_close_matches(name, names(), 1)
        hint = f'Did you mean "{near[0]}"?' if near else "Give its file with --plugin, or install its package."
        raise InputError(f'classifier.name: there is no classifier "{name}". {hint} Known: {", ".join(names())}.')
    if len(matches) > 1:
        raise InputError(f'Several packages offer a classifier "{name}": {", ".join(matches)}. Uninstall all but one.')
    ((target, point),) = matches.items()
    try:
        plugin = checked(point.load())
    except (Exception, SystemExit) as error:
        raise InputError(
            f'The classifier "{name}" ({target}) cannot be imported: {type(error).__name__}: {error}. '
            "Repair or uninstall its package; the other classifiers still work."
        ) from error
    if plugin.name != name:
        raise InputError(f'The entry point "{name}" leads to a classifier called "{plugin.name}". Make the two agree.')
    return plugin


def available() -> tuple[dict[str, type[Classifier]], dict[str, str]]:
    """The plugins that load, and why each of the others does not."""
    working, broken = {}, {}
    for name in names():
        try:
            working[name] = find(name)
        except InputError as error:
            broken[name] = str(error)
    return working, broken
