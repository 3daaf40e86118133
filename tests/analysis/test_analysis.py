"""Expected improvement and Sobol indices against Monte Carlo and a closed form."""

import math

import pytest
import torch
from support.dense import tensor

from torchcal.analysis.design import expected_improvement
from torchcal.analysis.sensitivity import sobol_indices
from torchcal.study import Column


@pytest.mark.parametrize("band", [1.0, 1.96])
def test_expected_improvement(band):
    """Within 4.5 standard errors: a false-alarm rate of 3e-5."""
    mean = tensor([0.0, 0.4, -1.5, 3.0])
    sd = tensor([1.0, 0.2, 2.0, 1.0])
    latent = mean + sd * torch.randn(200_000, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    gains = ((band * sd) ** 2 - latent**2).clamp(min=0)
    assert ((expected_improvement(mean, sd, band) - gains.mean(0)).abs() < 4.5 * gains.std(0) / 200_000**0.5).all()
    assert 0 <= expected_improvement(tensor(40.0), tensor(1.0), band) < 1e-100


def test_sobol_indices_of_the_ishigami_function():
    """Within five standard errors of 60 replicates: a false-alarm rate of 3e-5."""

    def ishigami(points):
        a, b, c = (math.pi * (2 * points - 1)).T
        return (100 + a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin())[:, None]

    first = 0.5 * (1 + 0.1 * math.pi**4 / 5) ** 2
    second = 49 / 8
    joint = 0.08 * math.pi**8 / 225
    expected = tensor([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)
    columns = [Column(name, 0.0, 1.0, (0.0, 1.0)) for name in "abc"]
    generator = torch.Generator().manual_seed(0)
    found = torch.stack([sobol_indices(ishigami, columns, generator)[..., 0] for _ in range(60)])
    assert ((found.mean(0) - expected).abs() < 5 * found.std(0) / 60**0.5).all()
    assert found.std(0).max() < 0.1  # plain Monte Carlo on as many points has 0.063
