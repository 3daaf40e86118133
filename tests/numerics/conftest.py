import pytest


@pytest.fixture(params=["compiled", "tensors"])
def path(request, monkeypatch):
    """Both the CPU's compiled loops, and the tensor operations that a GPU runs in their place."""
    if request.param == "tensors":
        monkeypatch.setattr("torchcal.host.shares_memory", lambda tensor: False)
