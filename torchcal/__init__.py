"""Bayesian calibration of simulators whose runs sometimes fail.

Names are imported when they are first used, so that reading a study does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchcal.errors import InputError, TorchcalError, TorchcalWarning

if TYPE_CHECKING:
    from torchcal.classifiers.registry import register_classifier
    from torchcal.jobs.api import calibrate, classify, compare, resume
    from torchcal.jobs.campaign.api import campaign
    from torchcal.jobs.planner import Planner
    from torchcal.jobs.pyro import pyro_model
    from torchcal.jobs.result import Result, load
    from torchcal.registry.files import load_plugin
    from torchcal.study import Study

_HOMES = {
    "Planner": "jobs.planner",
    "Result": "jobs.result",
    "Study": "study",
    "calibrate": "jobs.api",
    "campaign": "jobs.campaign.api",
    "classify": "jobs.api",
    "compare": "jobs.api",
    "load": "jobs.result",
    "load_plugin": "registry.files",
    "pyro_model": "jobs.pyro",
    "register_classifier": "classifiers.registry",
    "resume": "jobs.api",
}
_MODULES = ("figures", "plugin", "testing")

__all__ = [
    "InputError",
    "Planner",
    "Result",
    "Study",
    "TorchcalError",
    "TorchcalWarning",
    "calibrate",
    "campaign",
    "classify",
    "compare",
    "load",
    "load_plugin",
    "pyro_model",
    "register_classifier",
    "resume",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"torchcal.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"torchcal.{name}")
    raise AttributeError(f"module 'torchcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
