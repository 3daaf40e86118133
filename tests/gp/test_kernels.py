"""Kernels and linear algebra against their formulas."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from scipy import stats
from support.cases import CPU, KERNELS
from support.dense import product, tensor
from torch.testing import assert_close

from torchcal.errors import InputError
from torchcal.gp import linalg
from torchcal.gp.custom import make_correlation
from torchcal.gp.kernels import ProductKernel, to_lengthscale
from torchcal.priors.space import Space, kernel_quantities

FAMILIES = {"squared_exponential": RBFKernel, "matern32": lambda: MaternKernel(1.5), "matern52": MaternKernel}


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed + sum(shape)), dtype=torch.float64)


def own(kernel, columns="abc"):
    return make_correlation(kernel, list(columns), [1] * len(columns), CPU)


@pytest.mark.parametrize("family", FAMILIES)
def test_values_and_gradients_follow_the_formulas(family, path):
    correlation, a, b, adjoint = own(family), rand(7, 3), rand(37, 3), rand(2, 7, 37) - 0.5
    lengths = (0.1 + rand(2, 3)).requires_grad_()
    expected, value = product(family, a, b, lengths), correlation(a, b, lengths.detach())
    assert_close(value, expected, rtol=1e-12, atol=1e-15)
    gradient = torch.autograd.grad(expected, lengths, adjoint)[0]
    assert_close(correlation.pull(a, b, lengths.detach(), value, adjoint), gradient)

    expected, lower = product(family, a, a, lengths), correlation.lower(a, lengths.detach())
    adjoint = adjoint[..., :7] + adjoint[..., :7].mT
    assert_close(lower, expected.tril())
    assert (linalg.diagonal(lower) == 1).all()
    gradient = torch.autograd.grad(expected, lengths, adjoint)[0]
    assert_close(correlation.pull_lower(a, lengths.detach(), lower, adjoint.tril()), gradient)


@pytest.mark.parametrize("family", FAMILIES)
def test_far_points_give_zero_and_nan_is_passed_on(family, path):
    points = torch.cat([torch.logspace(-9, 4, 400, dtype=torch.float64), tensor([math.nan])])[:, None]
    expected = product(family, tensor([[0.0]]), points, tensor([[1.0]]))
    found = own(family, "a")(tensor([[0.0]]), points, tensor([[1.0]]))
    assert_close(found, expected, rtol=1e-11, atol=1e-100, equal_nan=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_gpytorch_lengthscale_convention(family):
    points, expected = rand(6, 1), product(family, rand(6, 1), rand(6, 1), tensor([0.4]))
    for kernel in (FAMILIES[family]().double(), ProductKernel(family).double()):
        kernel.lengthscale = to_lengthscale(tensor(0.4))
        assert_close(kernel(points).to_dense(), expected)
        assert_close(kernel(points, points.flip(0), diag=True), expected.flip(1).diagonal())
        assert_close(own(kernel, "a")(points, points, tensor([[0.4]]))[0], expected)


@pytest.mark.parametrize("name", KERNELS)
def test_the_users_kernel_is_left_as_it_was(name):
    kernel = KERNELS[name][0]()
    before = {key: value.clone() for key, value in kernel.state_dict().items()}
    correlation = own(kernel)
    Space(kernel_quantities(correlation.names, correlation.priors, {}), CPU)
    assert_close(dict(kernel.state_dict()), before, rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in kernel.parameters())


def test_active_columns_and_frozen_lengthscales():
    frozen = RBFKernel(active_dims=[0], lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 2.0)).double()
    frozen.lengthscale = to_lengthscale(tensor(0.3))
    frozen.raw_lengthscale.requires_grad_(False)
    correlation, points = own(frozen * ScaleKernel(RBFKernel(active_dims=[2, 1]))), rand(5, 3)
    assert correlation.names == ["length.c", "length.b"]
    expected = math.log(2) * product("squared_exponential", points, points, tensor([0.3, 0.8, 0.5]))
    assert_close(correlation(points, points, tensor([[0.5, 0.8]]))[0], expected)


def test_a_periodic_kernel_is_evaluated_as_gpytorch_would():
    kernel, points = PeriodicKernel(ard_num_dims=3).double(), rand(5, 3)
    found = own(kernel)(points, points, tensor([[0.5, 0.8, 1.1]] * 2))
    kernel.lengthscale = to_lengthscale(tensor([0.5, 0.8, 1.1]))
    assert_close(found[1], kernel(points).to_dense())


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (gpytorch.priors.GammaPrior(3.0, 6.0), stats.gamma(3, scale=1 / 6)),
        (gpytorch.priors.NormalPrior(0.25, 0.5), stats.truncnorm(-0.5, math.inf, 0.25, 0.5)),
        (gpytorch.priors.LogNormalPrior(0.0, 0.5), stats.lognorm(0.5)),
        (gpytorch.priors.UniformPrior(0.25, 2.0), stats.uniform(0.25, 1.75)),
        (gpytorch.priors.SmoothedBoxPrior(0.25, 2.0, 0.005), stats.uniform(0.25, 1.75)),
    ],
)
def test_a_kernels_own_prior_holds_within_its_constraint(prior, expected):
    """Each false-alarm rate is about 1e-4."""
    correlation = own(ScaleKernel(RBFKernel(lengthscale_prior=prior), outputscale_prior=prior), "a")
    space = Space(kernel_quantities(correlation.names, correlation.priors, {}), CPU)
    free = space.sample(2000, torch.Generator().manual_seed(0))
    assert free.abs().median() < 2
    scale, length = space.values(free).T
    assert stats.kstest(scale, expected.cdf).pvalue > 5e-5
    assert stats.kstest(length / math.sqrt(2), expected.cdf).pvalue > 5e-5
    inside = tensor([0.4, 0.9, 1.5])
    gaps = correlation.priors["length.a"].log_prob(math.sqrt(2) * inside) - tensor(expected.logpdf(inside))
    assert_close(gaps, gaps.mean().expand(3))


def test_kernels_that_cannot_be_used_are_refused_or_noted():
    with pytest.raises(InputError, match="several numbers"):
        own(RBFKernel(ard_num_dims=3, lengthscale_prior=gpytorch.priors.GammaPrior(torch.ones(3), torch.ones(3))))
    with pytest.raises(InputError, match="RBFKernel cannot be evaluated"):
        own(RBFKernel(active_dims=[5]))
    with pytest.raises(InputError, match="not a GPyTorch kernel"):
        own(len)
    assert "outputscale stays as you set it" in own(ScaleKernel(RBFKernel())).notes[0]


@pytest.mark.parametrize("size", [5, 97, 410])
def test_triangular_shortcuts(size):
    lower, other = rand(2, size, size).tril() / size + torch.eye(size), rand(2, size, size, seed=1)
    assert_close(linalg.invert_lower(lower), torch.linalg.inv(lower))
    assert_close(linalg.lower_product(lower, other).tril(), (lower.mT @ other).tril())
    assert_close(linalg.times_lower(other, lower, False), other @ lower)
    assert_close(linalg.times_lower(other, lower, True), other @ lower.mT)


def test_pivots_are_the_greedy_ones_and_stop_at_the_rank():
    features = rand(40, 6) - 0.5
    covariance = features @ features.T
    chosen = linalg.select_pivots(lambda rows: covariance[rows], covariance.diagonal(), torch.ones(40), 20)
    assert len(chosen) == 6
    for index in chosen:
        assert index == covariance.diagonal().argmax()
        covariance = covariance - torch.outer(covariance[index], covariance[index]) / covariance[index, index]
