"""The built-in plugins, in a folder for each kind. They reach torchcal only through `torchcal.plugin`, as any does.

Version 0.1 has its classifiers directly in this package, as in `torchcal_plugins.probit_gp`. Those paths are aliases
of the modules in `classifiers`.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_ALIASED = ("clipped_gp", "probit_gp", "probit_regression", "latent")


class _ClassifierAliases(MetaPathFinder, Loader):
    """Imports `torchcal_plugins.NAME` as the very module `torchcal_plugins.classifiers.NAME`, when it is asked for."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inside = fullname.partition(".")
        if package == __name__ and inside.partition(".")[0] in _ALIASED:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        inside = module.__name__.partition(".")[2]
        sys.modules[module.__name__] = import_module(f"{__name__}.classifiers.{inside}")


# Ahead of the usual finder, which would load a second copy of each module in `latent` under its alias.
sys.meta_path.insert(0, _ClassifierAliases())
