"""The built-in classifiers' kernels and priors, as a result hands them out."""

import math

import pyro.distributions as dist
import pytest
import torch
from support.dense import product, tensor
from torch.testing import assert_close

from torchcal.classifiers import registry
from torchcal.plugin import Runs, fixed
from torchcal.testing import forbid_default_device

POINTS = torch.rand(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
RUNS = Runs(POINTS, POINTS[:, 0] < 0.6, ("a", "b"), (1, 1))


@pytest.mark.parametrize(("name", "sd"), [("clipped_gp", 1.0), ("probit_gp", 2.0)])
@pytest.mark.parametrize("rate", [0.0, 3.0])
def test_a_gps_kernel_is_its_prior_covariance_on_the_unit_cube(name, sd, rate):
    classifier = registry.find(name)(RUNS, {}, {"length.b": fixed(0.9)})
    classifier.fitted = {"warp": tensor([rate, 0.0])}
    with forbid_default_device():
        kernel = classifier.latent_kernel({"mean": 0.1, "sd": 2.0, "length.a": 0.4})
    seen = POINTS.clone()
    if rate:
        seen[:, 0] = (rate * seen[:, 0]).expm1() / math.expm1(rate)
    expected = sd**2 * product("matern32", seen, seen, tensor([0.4, 0.9]))
    assert_close(kernel(POINTS).to_dense(), expected, rtol=1e-5, atol=0)
    assert_close(kernel(POINTS, diag=True), expected.diagonal())


def test_the_priors_go_by_their_traced_names():
    priors = registry.find("probit_gp")(RUNS, {}, {"length.b": fixed(0.9)}).declared_priors()
    assert list(priors) == ["mean", "sd", "length.a"]
    assert isinstance(priors["mean"], dist.ImproperUniform)
    assert [(float(p.low), float(p.high)) for p in (priors["sd"], priors["length.a"])] == [(0, 10), (0.1, 5)]
    priors = registry.find("probit_regression")(RUNS, {"basis": "linear"}, {}).declared_priors()
    assert list(priors) == ["coefficient.(intercept)", "coefficient.a", "coefficient.b"]
    assert all(isinstance(prior, dist.Normal) and prior.scale == 5 for prior in priors.values())
