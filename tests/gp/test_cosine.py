import math

import pytest
import torch

from torchcal.gp import fused


@pytest.mark.parametrize("lag", [0.0, math.pi / 2])
def test_the_cosine_is_torchs(lag, path):
    angles = 300 * torch.randn(7, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).T
    angles[0, :2] = torch.tensor([math.nan, math.pi])
    torch.testing.assert_close(fused.cosine(angles, lag), (angles - lag).cos(), rtol=0, atol=1e-12, equal_nan=True)
