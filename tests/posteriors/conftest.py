import warnings

import pytest

import torchcal


@pytest.fixture(autouse=True)
def _quiet():
    """These tests read a result's warnings from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcal.TorchcalWarning)
        yield


@pytest.fixture(autouse=True)
def _few_sobol_replicates(monkeypatch):
    """They take a third of a short job, and no posterior depends on them."""
    monkeypatch.setattr("torchcal.analysis.sensitivity.REPLICATES", 4)
