"""The plugins that a job needs, and the files that they came from. Importing this does not import torch."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torchcal.errors import InputError, TorchcalWarning
from torchcal.mcmc.store import Store
from torchcal.registry import ACQUISITIONS, CLASSIFIERS, EMULATORS, KINDS, LIKELIHOODS, Registry, files
from torchcal.study import Study
from torchcal.wording import quote

_ENTRY = "plugins"
OF_MODEL = (EMULATORS, LIKELIHOODS)


def named_in(study: Study) -> list[tuple[Registry, str]]:
    """The plugins that a study asks for by name."""
    asked = [
        (CLASSIFIERS, study.classifier),
        (EMULATORS, study.settings.emulator.name),
        *((LIKELIHOODS, entry.noise) for entry in study.recipe.outputs.values()),
        (ACQUISITIONS, study.campaign.acquisition),
    ]
    built_in = ("auto", "normal")
    return [
        (registry, name)
        for registry, name in asked
        if isinstance(name, str) and name not in (*built_in, *registry.reserved)
    ]


def registered_for(study: Study) -> list[tuple[str, Any]]:
    """The kinds and classes of those that only this process knows, which `register` makes known in a worker."""
    return [(own.kind, own.registered[name]) for own, name in named_in(study) if name in own.registered]


def register(plugins: list[tuple[str, Any]]) -> None:
    """See `registered_for`."""
    registries = {registry.kind: registry for registry in KINDS}
    for kind, plugin in plugins:
        registries[kind].register(plugin)


def record_origins(store: Store, job_kind: str, study: Study) -> None:
    """Note the files of the plugins that a new job uses. `compare` uses every classifier."""
    used = {(registry.kind, name) for registry, name in named_in(study)}
    if job_kind == "compare":
        used |= {(CLASSIFIERS.kind, name) for name in files.names_loaded(CLASSIFIERS)}
    origins = [origin for key, origin in files.loaded.items() if key in used]
    if origins and _ENTRY not in store:
        store.put(_ENTRY, origins)


def require_plugins(store: Store, study: Study, kinds: Collection[Registry], unchanged: bool = False) -> None:
    """Say which plugin of these kinds the job needs, if it is not at hand.

    A file that has changed since the job began gets a warning, or with `unchanged` is refused.
    """
    origins = {origin.key: origin for origin in (store.read(_ENTRY, list[files.Origin]) if _ENTRY in store else ())}
    for registry in kinds:
        names = [name for kind, name in origins if kind == registry.kind]
        names += [name for own, name in named_in(study) if own is registry]
        for name in dict.fromkeys(names):
            _require(registry, name, origins.get((registry.kind, name)), unchanged)


def _require(registry: Registry, name: str, origin: files.Origin | None, unchanged: bool) -> None:
    if name not in registry.names():
        source = ""
        if origin is not None:
            path = Path(origin.file)
            source = f", which came from {quote(path.name)} in {quote(path.parent)}"
        raise InputError(
            f"This result needs the {registry.kind} plugin {quote(name)}{source}, and runs no code unasked.\n"
            "Give the file with --plugin FILE or torchcal.load_plugin(FILE), or install the plugin's package."
        )
    if origin is None or files.loaded.get(origin.key, origin).digest == origin.digest:
        return
    changed = f"The file of the plugin {quote(name)} has changed since this job began"
    if unchanged:
        raise InputError(f"{changed}, so it cannot go on.\nRestore the file, or run the study again.")
    warnings.warn(f"{changed}. Its answers hold only if its model is the same.", TorchcalWarning, stacklevel=3)
