"""Priors and their free coordinates against SciPy. Each test of draws has a false-alarm rate of 1e-4."""

import math
from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support.cases import CPU, make_study
from support.dense import tensor
from torch.testing import assert_close

from torchcal.priors.distributions import TruncatedNormal, distribution
from torchcal.priors.general import draw
from torchcal.priors.space import Quantity, Space, log_normal, parameter_space

NORMAL = {"prior": "normal", "mean": 2.0, "sd": 0.5}
STRETCHED = dist.TransformedDistribution(dist.Beta(2.0, 3.0), [dist.transforms.AffineTransform(1.0, 2.0)])
UNIFORMS = dist.Uniform(torch.tensor([1.0, 1.75]), torch.tensor([2.5, 3.0]))


def moved(base, shift, scale):
    return dist.TransformedDistribution(base, [dist.transforms.AffineTransform(shift, scale)], validate_args=False)


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(logits=torch.zeros(2)), components)


class Mixed:
    def __init__(self, *parts):
        self.parts = parts

    def cdf(self, x):
        return np.mean([part.cdf(x) for part in self.parts], 0)

    def logpdf(self, x):
        return np.log(np.mean([part.pdf(x) for part in self.parts], 0))


PRIORS = {
    "uniform": ({"bounds": [1.5, 2.5]}, stats.uniform(1.5, 1)),
    "normal": (NORMAL, stats.norm(2, 0.5)),
    "truncated": (NORMAL | {"bounds": [1.5, 4]}, stats.truncnorm(-1, 4, 2, 0.5)),
    "above": (NORMAL | {"bounds": [1.5, math.inf]}, stats.truncnorm(-1, math.inf, 2, 0.5)),
    "below": (NORMAL | {"bounds": [-math.inf, 2.25]}, stats.truncnorm(-math.inf, 0.5, 2, 0.5)),
    "beta": ({"prior": "beta", "alpha": 0.7, "beta": 3, "bounds": [1, 4]}, stats.beta(0.7, 3, 1, 3)),
    "log_uniform": ({"prior": "log_uniform", "bounds": [0.01, 5]}, stats.loguniform(0.01, 5)),
    "Uniform": (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    "Normal": (dist.Normal(2.0, 0.5), stats.norm(2, 0.5)),
    "Beta": (dist.Beta(2.0, 3.0), stats.beta(2, 3)),
    "LogNormal": (dist.LogNormal(0.5, 0.25), stats.lognorm(0.25, scale=math.exp(0.5))),
    "Gamma": (dist.Gamma(8.0, 4.0), stats.gamma(8, scale=0.25)),
    "StudentT": (dist.StudentT(4.0, 2.0, 0.5), stats.t(4, 2, 0.5)),
    "HalfCauchy": (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    "stretched Beta": (STRETCHED, stats.beta(2, 3, 1, 2)),
    "torch's Weibull": (torch.distributions.Weibull(2.0, 4.0), stats.weibull_min(4, scale=2)),
    "shifted Exponential": (moved(dist.Exponential(5.0, validate_args=False), 1.5, 1.0), stats.expon(1.5, 0.2)),
    "mirrored Gamma": (moved(dist.Gamma(2.0, 4.0), 3.0, -1.0), stats.pearson3(-math.sqrt(2), 2.5, math.sqrt(2) / 4)),
    "Gumbel": (dist.Gumbel(2.0, 0.25), stats.gumbel_r(2, 0.25)),
    "mixture of Exponentials": (
        mixture(dist.Exponential(torch.tensor([0.5, 2.0]))),
        Mixed(stats.expon(0, 2), stats.expon(0, 0.5)),
    ),
    "mixture of Uniforms": (mixture(UNIFORMS), Mixed(stats.uniform(1, 1.5), stats.uniform(1.75, 1.25))),
    "moved mixture": (moved(mixture(UNIFORMS), 0.25, 1.0), Mixed(stats.uniform(1.25, 1.5), stats.uniform(2, 1.25))),
}
if hasattr(torch.distributions, "GeneralizedPareto"):
    PRIORS["GeneralizedPareto"] = (
        torch.distributions.GeneralizedPareto(1.0, 0.5, -0.25),
        stats.genpareto(-0.25, 1, 0.5),
    )
ON_THE_LOG_SCALE = ["uniform", "above", "beta", "Beta", "LogNormal"]


@pytest.fixture(params=[*PRIORS, *(f"{name}, log" for name in ON_THE_LOG_SCALE)])
def prior(request):
    name, _, log = request.param.partition(", ")
    entry, expected = PRIORS[name]
    column = make_study(parameters={"b": entry}).parameters[0]
    return replace(column, log=True, low=0.01) if log else column, expected


@pytest.mark.parametrize("role", ["parameter", "hyperparameter"])
def test_the_free_density_is_the_prior_times_the_jacobian(prior, role):
    column, expected = prior
    space = parameter_space([column], CPU) if role == "parameter" else Space([Quantity("b", column.prior)], CPU)
    free, step = torch.linspace(-2.5, 2.5, 11, dtype=torch.float64)[:, None], 1e-5
    values, log_prior, to_free = space.evaluate(free)
    rate = (space.report(free + step) - space.report(free - step))[:, 0] / (2 * step)
    gaps = log_prior - tensor(expected.logpdf(space.report(free)[:, 0])) - rate.abs().log()
    assert_close(gaps, gaps.mean().expand(11), rtol=0, atol=1e-7)
    assert_close(space.to_free(values), free)
    assert_close(space.from_native(space.to_native(values)), values)

    def posterior(free):
        values, log_prior, _ = space.evaluate(free)
        return log_prior[:, None] + 0.3 * values

    slope = (posterior(free + step) - posterior(free - step)) / (2 * step)
    assert_close(to_free(torch.full_like(values, 0.3)), slope, rtol=1e-6, atol=1e-6)


def test_draws_and_the_pyro_declaration_follow_the_prior(prior):
    column, expected = prior
    space, declared = parameter_space([column], CPU), distribution(column.prior, CPU)
    native = space.report(space.sample(4000, torch.Generator().manual_seed(0)))[:, 0]
    assert stats.kstest(native, expected.cdf).pvalue > 5e-5
    assert stats.kstest(draw("b", declared, 4000, 1), expected.cdf).pvalue > 5e-5
    assert_close(declared.log_prob(native[:20]), tensor(expected.logpdf(native[:20])))


@pytest.mark.parametrize("bounds", [(40, math.inf), (-math.inf, -40), (40, 40.01), (-41, -40), (8.5, 9), (-40, 40)])
def test_the_truncated_normal_far_in_a_tail(bounds):
    own, expected = TruncatedNormal(*tensor([0, 1, *bounds])), stats.truncnorm(*bounds)
    draws = draw("z", own, 4000, 0)
    assert stats.kstest(draws, expected.cdf).pvalue > 1e-4
    assert np.allclose(own.log_prob(draws[:20]), expected.logpdf(draws[:20]), rtol=0, atol=1e-8)
    assert own.log_prob(tensor(bounds[0] - 1 if math.isfinite(bounds[0]) else bounds[1] + 1)) == -math.inf


def test_a_log_normal_prior_is_standard_normal_in_its_free_coordinate():
    space = Space([Quantity("length", log_normal(3.0, 0.5))], torch.device("cpu"))
    free = torch.tensor([[-1.0], [0.0], [2.0]], dtype=torch.float64)
    values, log_prior, _ = space.evaluate(free)
    assert torch.allclose(values, 3 * (0.5 * free).exp())
    assert torch.allclose(log_prior, -0.5 * free[:, 0] ** 2)
    assert torch.allclose(space.to_free(values), free)
    drawn = space.sample(4000, torch.Generator().manual_seed(0))
    assert abs(drawn.mean()) < 4 / 4000**0.5 and abs(drawn.std() - 1) < 4 / 8000**0.5
