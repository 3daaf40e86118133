"""Fits whichever emulator a study asks for, and makes it again from its stored record."""

from collections.abc import Callable
from typing import Any

import torch

from torchcal.emulator import choices
from torchcal.emulator.adapters.function import FunctionEmulator, FunctionProbe
from torchcal.emulator.adapters.gpytorch_model import GPyTorchModelEmulator
from torchcal.emulator.basis import make_basis
from torchcal.emulator.builtin.emulator import EmulatorFit, GPEmulator
from torchcal.emulator.builtin.fitting import fit_gp
from torchcal.emulator.fitted import FittedEmulator
from torchcal.emulator.interface import Emulator
from torchcal.emulator.local import LocalEmulator, fit_local
from torchcal.emulator.plugged import PluginEmulator, PluginFit, PluginSetup
from torchcal.errors import InputError
from torchcal.mcmc.workers import Workers
from torchcal.registry import EMULATORS
from torchcal.study import Study


def fit_emulator(
    study: Study, device: torch.device, seed: int = 0, workers: Workers | None = None, validate: bool = True
) -> FittedEmulator:
    """The emulator of a study's runs, ready to predict. It needs no measurements, folder or chains.

    Args:
        validate: whether `leave_one_out` will be wanted. A plugin is fitted several times over for that.
    """
    source = study.settings.emulator.source
    if source == "gp":
        return fit_gp(study, device, seed, workers)
    study = study.with_settings(choices.resolve(study))
    if source == "function":
        return FunctionEmulator(study, device)
    plugin, options = find_plugin(study)
    if plugin.local:
        return fit_local(study, plugin, options, device, seed, workers or Workers())
    basis = make_basis(study, device)
    return PluginEmulator.fit(
        PluginSetup.of(study, plugin, options, basis), basis, seed, workers or Workers(), validate
    )


def unfitted_emulator(study: Study, device: torch.device) -> FittedEmulator:
    """One that cannot predict yet, and lets the rest of the model be checked before a long fit.

    Here and in `restore_emulator`, the study's settings must be resolved.
    """
    source = study.settings.emulator.source
    if source == "function":
        return FunctionEmulator(study, device)
    basis = make_basis(study, device)
    if source == "gp":
        return GPEmulator(study, basis)
    return PluginEmulator(PluginSetup.of(study, *find_plugin(study), basis), PluginFit(basis, {}))


def restore_emulator(study: Study, device: torch.device, read: Callable[[type], Any]) -> FittedEmulator:
    """The emulator from its stored `record()`, which `read` gives as a record of the class that it is asked for."""
    source = study.settings.emulator.source
    if source == "function":
        return FunctionEmulator(study, device, read(FunctionProbe))
    if source == "gp":
        fit = read(EmulatorFit)
        return GPEmulator(study, fit.basis, fit.fitted, fit.form)
    plugin, options = find_plugin(study)
    kind = LocalEmulator if plugin.local else PluginEmulator
    return kind.restore(study, plugin, options, read(PluginFit))


def find_plugin(study: Study) -> tuple[type[Emulator], dict[str, Any]]:
    """The plugin class and its options, for a study whose emulator is a plugin or a GPyTorch model."""
    settings = study.settings.emulator
    if settings.source == "model":
        return GPyTorchModelEmulator, {"model": settings.model}
    plugin = EMULATORS.find(settings.name)
    extra = settings.model_extra or {}
    for key in extra:
        if key not in plugin.defaults:
            known = ", ".join(plugin.defaults) or "none"
            raise InputError(f'emulator.{key}: "{plugin.name}" has no such option. Its options: {known}.')
    shared = {key: getattr(settings, key) for key in settings.model_fields_set if key in plugin.defaults}
    return plugin, shared | extra
