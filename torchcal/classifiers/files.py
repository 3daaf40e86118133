"""Plugins in plain files, and what a result records of them. Importing this does not import torch."""

import hashlib
import inspect
import os
import sys
import traceback
import types
from dataclasses import dataclass
from pathlib import Path

from torchcal.errors import InputError, TorchcalError


@dataclass(frozen=True)
class Origin:
    """Where a classifier came from. A result keeps this to say what it needs, and never opens the file unasked."""

    classifier: str
    file: str
    digest: str


loaded: dict[str, Origin] = {}
"""By the classifier's name."""


def load_plugin(path: str | os.PathLike[str]) -> list[str]:
    """Run a Python file, and register every classifier that it defines. Returns their names."""
    import cloudpickle

    from torchcal.classifiers import registry
    from torchcal.classifiers.interface import Classifier

    file, before = Path(path).absolute(), dict(registry.registered())
    try:
        source = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the plugin {path}: {error.strerror}. Give the path of a Python file.") from None
    module = types.ModuleType(f"torchcal_plugin_{hashlib.sha256(os.fsencode(file)).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # for the modules beside it, here and in workers
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"The plugin {path} cannot be loaded{_explain(error, file)}") from error
    cloudpickle.register_pickle_by_value(module)

    classes = [item for item in vars(module).values() if inspect.isclass(item) and issubclass(item, Classifier)]
    own = [item for item in classes if item.__module__ == module.__name__]
    # A class with no name of its own is a base for the others, unless it is all that the file has.
    found = [item for item in own if "name" in vars(item)] or own
    found += [item for name, item in registry.registered().items() if before.get(name) is not item]
    if not found:
        raise InputError(f"The plugin {path} defines no classifier. Subclass one from torchcal.plugin, with a `name`.")
    origins: dict[str, type] = {}
    for plugin in found:
        name = registry.checked(plugin).name
        other = loaded[name].file if name in loaded else str(file)
        if origins.setdefault(name, plugin) is not plugin or other != str(file):
            raise InputError(f'The plugin {path} has a classifier "{name}", and so has {other}. Rename one of the two.')
        registry.register_classifier(plugin)
        loaded[name] = Origin(name, str(file), hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest())
    return list(origins)


def _explain(error: BaseException, file: Path) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
    problem = str(error) if isinstance(error, TorchcalError) else f"{type(error).__name__}: {error}"
    missing = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == "sklearn"
    advice = "\nInstall scikit-learn: pip install 'torchcal[sklearn]'." * missing
    return f"{f', at line {lines[-1]}' if lines else ''}. {problem}{advice}"


def options() -> list[str]:
    """The words by which another command would load the same files."""
    return [word for file in dict.fromkeys(origin.file for origin in loaded.values()) for word in ("--plugin", file)]
