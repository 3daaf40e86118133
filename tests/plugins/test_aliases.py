"""The import paths of version 0.1 under `torchcal_plugins`."""

from importlib import import_module

import pytest

LATENT = [
    "classifier",
    "hosted",
    "model",
    "moves",
    "paper",
    "paths",
    "propagation",
    "sparse",
    "sweeps",
    "target",
    "warp",
]
RELEASED = ["clipped_gp", "probit_gp", "probit_regression", "latent", *(f"latent.{name}" for name in LATENT)]


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_path_gives_the_same_module(path):
    module = import_module(f"torchcal_plugins.{path}")
    assert module is import_module(f"torchcal_plugins.classifiers.{path}")
    assert module.__spec__.name == f"torchcal_plugins.classifiers.{path}"


def test_a_missing_module_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("torchcal_plugins.latent.nothing")
