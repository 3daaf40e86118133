"""One registry for each kind of plugin."""

import difflib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from torchcal.errors import InputError, TorchcalError, is_out_of_memory


@dataclass(eq=False)
class Registry:
    """The plugins of one kind: those that packages offer by entry point, and those registered in this process.

    Attributes:
        kind: what messages call one, such as "classifier".
        group: the entry points' group.
        key: the study's key that names one.
        base_name: the class in `torchcal.plugin` that they all subclass.
        reserved: the names that the core answers to itself, with a line on each.
        registered: by name.
    """

    kind: str
    group: str
    key: str
    base_name: str
    reserved: Mapping[str, str] = field(default_factory=dict)
    registered: dict[str, Any] = field(default_factory=dict)

    @property
    def base(self) -> type:
        """It is looked up only when a plugin is needed, since it imports torch."""
        base: type = getattr(import_module("torchcal.plugin"), self.base_name)
        return base

    def checked(self, plugin: Any) -> Any:
        """The plugin, if it is a complete class of this kind."""
        label = getattr(plugin, "__name__", repr(plugin))
        if not (inspect.isclass(plugin) and issubclass(plugin, self.base)):
            raise InputError(f"{label} is not a subclass of torchcal.plugin.{self.base_name}.")
        if inspect.isabstract(plugin):
            missing = ", ".join(sorted(vars(plugin)["__abstractmethods__"]))
            raise InputError(f"The {self.kind} {label} must define {missing}.")
        if not isinstance(getattr(plugin, "name", None), str):
            raise InputError(f'The {self.kind} {label} needs a name, such as `name = "my_{self.base_name.lower()}"`.')
        return plugin

    def register(self, plugin: Any) -> None:
        """Make a plugin available under its `name` in this process."""
        name = self.checked(plugin).name
        installed = name in entry_points(group=self.group).names
        if name in self.reserved or (installed and self.find(name) is not plugin):
            raise InputError(f'An installed {self.kind} is already called "{name}". Give yours another name.')
        self.registered[name] = plugin

    def names(self) -> list[str]:
        """Every known plugin, without importing any."""
        return sorted({*entry_points(group=self.group).names, *self.registered})

    def require(self, name: Any, key: str | None = None) -> None:
        """Refuse a name that nothing answers to, without importing anything. `key` is where the study has it."""
        if not isinstance(name, str) or name in self.reserved or name in self.names():
            return
        known = [*self.reserved, *self.names()]
        near = difflib.get_close_matches(name, known, 1)
        hint = f'Did you mean "{near[0]}"?' if near else "Give its file with --plugin, or install its package."
        raise InputError(f'{key or self.key}: there is no {self.kind} "{name}". {hint} Known: {", ".join(known)}.')

    def find(self, name: Any) -> Any:
        """The plugin with this name. A class is checked and returned. Only the one asked for is imported."""
        if not isinstance(name, str):
            return self.checked(name)
        if name in self.registered:
            return self.registered[name]
        matches = {point.value: point for point in entry_points(group=self.group, name=name)}
        if not matches:
            self.require(name)
            raise InputError(f'{self.key}: "{name}" is built in, and is no plugin class.')
        if len(matches) > 1:
            raise InputError(
                f'Several packages offer a {self.kind} "{name}": {", ".join(matches)}. Uninstall all but one.'
            )
        ((target, point),) = matches.items()
        try:
            plugin = self.checked(point.load())
        except (Exception, SystemExit) as error:
            raise InputError(
                f'The {self.kind} "{name}" ({target}) cannot be imported: {type(error).__name__}: {error}. '
                f"Repair or uninstall its package; the other {self.kind}s still work."
            ) from error
        if plugin.name != name:
            raise InputError(
                f'The entry point "{name}" leads to a {self.kind} called "{plugin.name}". Make the two agree.'
            )
        return plugin

    def available(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The plugins that load, and why each of the others does not."""
        working = {}
        broken = {}
        for name in self.names():
            try:
                working[name] = self.find(name)
            except InputError as error:
                broken[name] = str(error)
        return working, broken


CLASSIFIERS = Registry("classifier", "torchcal.classifiers", "classifier.name", "Classifier")
EMULATORS = Registry(
    "emulator",
    "torchcal.emulators",
    "emulator.name",
    "Emulator",
    {"gp": "A Gaussian process for each output or principal component, exact or sparse."},
)
LIKELIHOODS = Registry("likelihood", "torchcal.likelihoods", "noise", "Likelihood")
ACQUISITIONS = Registry("acquisition rule", "torchcal.acquisitions", "campaign.acquisition", "Acquisition")
KINDS = (CLASSIFIERS, EMULATORS, LIKELIHOODS, ACQUISITIONS)


@contextmanager
def blame(culprit: str, advice: str = "") -> Iterator[None]:
    """Turn an error in a user's code into a message that names it, such as 'The emulator "mine"'."""
    try:
        yield
    except TorchcalError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{culprit} raised {type(error).__name__}: {error}\n{advice}".rstrip()) from error
