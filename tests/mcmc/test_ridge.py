"""Moves along a curved ridge, and differential evolution, on targets that can be sampled exactly."""

import pytest
import torch
from scipy import stats

from torchcal import randomness
from torchcal.mcmc.differential import evolve
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.mixture import fit_mixture
from torchcal.mcmc.ridge import fit_ridge, spread_along_ridge

CPU = torch.device("cpu")
THICKNESS = 1e-5


def bent(normals):
    along, second, third = normals.T
    return torch.stack([along, 0.1 * along**2 + THICKNESS * second, 0.3 * along + 0.01 * along**3 + 1e-3 * third], 1)


def straight(points):
    a, b, c = points.T
    return torch.stack([a, (b - 0.1 * a**2) / THICKNESS, (c - 0.3 * a - 0.01 * a**3) / 1e-3], 1)


def log_density(points, gradient):
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = -0.5 * straight(points).square().sum(1)
        return value.detach(), torch.autograd.grad(value.sum(), points)[0]


def assert_standard_normal(normals):
    for column in normals.T:
        assert stats.kstest(column.numpy(), "norm").pvalue > 1e-3


@pytest.fixture
def generator():
    return randomness.stream(CPU, 0)


def test_the_map_has_an_inverse_and_its_density_a_gradient(generator):
    points = bent(randomness.normal(generator, 600, 3))
    straightening = fit_ridge(points, generator).straightening
    coordinates = straightening.to_straight(points)
    torch.testing.assert_close(straightening.to_position(coordinates), points, rtol=0, atol=1e-10)
    leaf = coordinates[:20].clone().requires_grad_()
    (expected,) = torch.autograd.grad(-0.5 * straight(straightening.to_position(leaf)).square().sum(), leaf)
    torch.testing.assert_close(straightening.density(log_density)(coordinates[:20], True)[1], expected)


def test_its_moves_keep_the_target_and_its_weight(generator):
    ridge = fit_ridge(bent(0.7 * randomness.normal(generator, 600, 3)), generator)
    normals = randomness.normal(generator, 3000, 3)
    normals[:, 0] = normals[:, 0].abs()
    start = bent(normals)

    def log_weight(points):
        return (points[..., 0] > 0).double().log()

    points = start
    for _ in range(5):
        points = ridge.jump(log_density, points, 3, generator, log_weight)
        points = ridge.glide(log_density, points, generator, log_weight)
    found = straight(points)
    assert (points != start).any(1).double().mean() > 0.9
    assert stats.kstest(found[:, 0].numpy(), "halfnorm").pvalue > 1e-3
    assert_standard_normal(found[:, 1:])


def test_particles_on_a_fifth_of_a_ridge_spread_over_all_of_it(generator):
    normals = randomness.normal(generator, 600, 3)
    normals[:, 0] *= 0.2
    assert spread_along_ridge(log_density, bent(normals), generator)[:, 0].std() == pytest.approx(1, abs=0.2)


def test_a_normal_has_no_ridge_and_costs_no_random_number(generator):
    points = (
        randomness.normal(generator, 600, 4)
        @ torch.tensor([[1, 0, 0, 0], [1, 1e-5, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1.0]]).double()
    )
    before = generator.get_state()
    assert fit_ridge(points, generator) is None and generator.get_state().equal(before)


def test_the_metric_and_the_mixture_keep_a_straight_ridge_thin(generator):
    root = torch.tensor([[1.0, 0.0], [1.0, THICKNESS]], dtype=torch.float64)
    normals = randomness.normal(generator, 400, 2)
    points = normals @ root.T
    across = torch.tensor([-1.0, 1.0], dtype=torch.float64)
    metric = fisher_root(points[None], -(normals @ root.inverse())[None])
    for factor in (metric, fit_mixture(points, generator, most=1).cholesky[0]):
        assert 0.8 < (across @ factor).norm() / THICKNESS < 2.5


def test_differential_evolution_keeps_its_target(generator):
    start = randomness.normal(generator, 4000, 3)
    moved = evolve(lambda points, _: (-0.5 * points.square().sum(1), points), start, 10, generator)
    assert (moved != start).any(1).double().mean() > 0.95
    assert_standard_normal(moved)
