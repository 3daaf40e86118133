import warnings

import pytest

import torchcal


@pytest.fixture(autouse=True)
def _quiet():
    """These tests read a result's warnings from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcal.TorchcalWarning)
        yield
