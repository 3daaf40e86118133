"""Plugins in plain files, and what a result records of them. Importing this does not import torch."""

import hashlib
import inspect
import os
import sys
import traceback
import types
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchcal.errors import InputError, TorchcalError
from torchcal.registry.kinds import KINDS, Registry


@dataclass(frozen=True)
class Origin:
    """Where a plugin came from. A result keeps this to say what it needs, and never opens the file unasked.

    Attributes:
        classifier: the plugin's name, whatever its kind. The field's own name is part of the stored format.
    """

    classifier: str
    file: str
    digest: str
    kind: str = "classifier"

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.classifier


loaded: dict[tuple[str, str], Origin] = {}
"""By the plugin's kind and name."""


def load_plugin(path: str | os.PathLike[str]) -> list[str]:
    """Run a Python file, and register every plugin that it defines, of any kind. Returns their names."""
    import cloudpickle

    file = Path(path).absolute()
    before = {registry: dict(registry.registered) for registry in KINDS}
    try:
        source = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the plugin {path}: {error.strerror}. Give the path of a Python file.") from None
    module = types.ModuleType(f"torchcal_plugin_{hashlib.sha256(os.fsencode(file)).hexdigest()[:12]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # for the modules beside it, here and in workers
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"The plugin {path} cannot be loaded{_explain(error, file)}") from error
    cloudpickle.register_pickle_by_value(module)

    digest = hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()
    found: dict[tuple[str, str], type] = {}
    for registry in KINDS:
        for plugin in _plugins_of(module, registry, before[registry]):
            origin = Origin(registry.checked(plugin).name, str(file), digest, registry.kind)
            other = loaded.get(origin.key, origin).file
            if found.setdefault(origin.key, plugin) is not plugin or other != str(file):
                raise InputError(
                    f'The plugin {path} has a {registry.kind} "{plugin.name}", and so has {other}. '
                    "Rename one of the two."
                )
            registry.register(plugin)
            loaded[origin.key] = origin
    if not found:
        raise InputError(
            f"The plugin {path} defines no classifier, emulator, likelihood or acquisition rule. "
            "Subclass one from torchcal.plugin, with a `name`."
        )
    return [name for _, name in found]


def _plugins_of(module: types.ModuleType, registry: Registry, before: dict[str, Any]) -> list[Any]:
    """The plugins of one kind that a module defines, or has registered since the registry held `before`."""
    classes = [item for item in vars(module).values() if inspect.isclass(item) and issubclass(item, registry.base)]
    own = [item for item in classes if item.__module__ == module.__name__]
    # A class with no name of its own is a base for the others, unless it is all that the file has.
    named = [item for item in own if "name" in vars(item)]
    registered = [item for name, item in registry.registered.items() if before.get(name) is not item]
    return (named or own) + registered


def names_loaded(registry: Registry) -> list[str]:
    """The plugins of one kind that came from files."""
    return [name for kind, name in loaded if kind == registry.kind]


def _explain(error: BaseException, file: Path) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
    problem = str(error) if isinstance(error, TorchcalError) else f"{type(error).__name__}: {error}"
    missing = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == "sklearn"
    advice = "\nInstall scikit-learn: pip install 'torchcal[sklearn]'." if missing else ""
    return f"{f', at line {lines[-1]}' if lines else ''}. {problem}{advice}"


def options() -> list[str]:
    """The words by which another command would load the same files."""
    return [word for file in dict.fromkeys(origin.file for origin in loaded.values()) for word in ("--plugin", file)]
