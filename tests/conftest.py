import os
from dataclasses import replace

import pytest

# The tests run side by side, one on each core. This must be set before torch is imported.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


@pytest.fixture
def bounces(monkeypatch):
    """Theta bounces off its bounds, as it does in models that cost more than a test can afford."""
    from torchcal.calibration.sampler import Effort

    plain = Effort.of
    monkeypatch.setattr(Effort, "of", lambda model: replace(plain(model), bounces=True))
