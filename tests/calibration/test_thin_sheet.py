"""A posterior that is a thin, curved sheet with two arms, which defeats one metric and a surrogate of the density."""

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from support.cases import case
from torch.testing import assert_close

import torchcal
from experiments.common import ordinary
from torchcal import randomness
from torchcal.calibration import surrogate_sampler
from torchcal.calibration.blocks import WholeBlock
from torchcal.calibration.surrogate_sampler import SurrogateSampler
from torchcal.calibration.sweep_state import SweepState
from torchcal.testing import forbid_default_device

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

NAMES = "abcdef"
SD = 0.004


def heights(a, b, c):
    """Where d, e and f must lie, given the other three."""
    return 0.5 + 0.4 * torch.sin(7 * a) * c, 0.1 + 0.8 * (1 - c) * torch.cos(3 * b) ** 2, 0.2 + 0.6 * a * b * c


def product(a, b):
    """It is near its measurement on an L, one arm of which lies along each of a and b."""
    return 0.3 * (a + 0.02) * (b + 0.02)


def simulator(a, b, c, d, e, f):
    first, second, third = heights(a, b, c)
    return {"y0": d - first, "y1": e - second, "y2": f - third, "product": product(a, b) - 0.02}


@pytest.fixture(scope="module")
def sheet():
    study = torchcal.Study(
        parameters={name: {"bounds": [0, 1]} for name in NAMES},
        outputs={name: {"observed": 0.0, "noise_sd": SD} for name in ("y0", "y1", "y2", "product")},
        emulator={"function": simulator},
    )
    return ordinary.fitted_model(study, 0)[0]


@torch.no_grad()
def test_the_residuals_are_the_misses_over_their_sds(sheet):
    positions = randomness.normal(torch.Generator().manual_seed(0), 5, 6)
    log_density, residuals = surrogate_sampler._residuals(sheet, positions)
    misses = torch.stack(list(simulator(*torch.special.ndtr(positions).T).values()), 1)
    assert_close(residuals, -misses / SD, rtol=1e-3, atol=1e-3)
    assert_close(log_density, WholeBlock(sheet)(positions, False)[0])


@torch.no_grad()
def test_the_residuals_come_with_the_posterior_of_linked_outputs_too():
    model = case("curve").model
    positions = 0.5 * randomness.normal(torch.Generator().manual_seed(0), 3, model.space.size)
    log_density, residuals = surrogate_sampler._residuals(model, positions)
    assert_close(log_density, WholeBlock(model)(positions, False)[0])
    assert residuals.isfinite().all() and residuals.any()


@pytest.mark.slow
def test_the_chains_converge_to_the_sheet_on_a_surrogate_of_its_residuals(sheet, monkeypatch):
    """d, e and f integrate out, so quadrature gives the means. They must be within four Monte Carlo errors."""
    train = SurrogateSampler._with_residual_surrogate

    def train_on_the_device(*arguments):
        with forbid_default_device():
            return train(*arguments)

    monkeypatch.setattr(SurrogateSampler, "_with_residual_surrogate", train_on_the_device)
    sampler = SurrogateSampler(sheet)
    chains = ordinary.sample(sampler, 0).chains
    warmup = chains.history[1]  # its second half
    assert warmup["acceptance/shortcut"] < 0.2 and warmup["count.divergences"] > 0
    assert SweepState.from_state(chains.states[0]).surrogate.from_residuals
    assert all(d.converged for d in chains.diagnoses) and chains.total("divergences") == 0
    with forbid_default_device(), torch.no_grad():
        sampler.run(chains.states[0], 9, False, torch.Generator())

    grid = torch.cartesian_prod(*[(torch.arange(n).double() + 0.5) / n for n in (300, 300, 20)])
    weights = (-0.5 * ((product(grid[:, 0], grid[:, 1]) - 0.02) / SD) ** 2).softmax(0)
    expected = weights @ torch.column_stack([grid, *heights(*grid.T)])
    draws = torch.special.ndtr(chains.draws).numpy()
    errors = [array_stats.mcse(draws[..., i], chain_axis=0, draw_axis=1, method="mean") for i in range(6)]
    assert (abs(draws.mean((0, 1)) - expected.numpy()) < 4 * np.array(errors)).all()
