"""Priors go in and come out as Pyro distributions, and the closed forms agree with their `log_prob` and autograd."""

import math
from dataclasses import replace

import pyro.distributions as dist
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.priors import GammaPrior
from scipy import stats
from support.cases import CPU
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from torchcal.errors import InputError
from torchcal.gp.custom import make_correlation
from torchcal.priors.closed_form import closed_form
from torchcal.priors.distributions import LogUniform, Rescaled, TruncatedNormal
from torchcal.priors.general import draw
from torchcal.priors.space import (
    Quantity,
    Space,
    choose_prior,
    fixed,
    kernel_quantities,
    log_normal,
    log_uniform,
    parameter_space,
    uniform,
)
from torchcal.study import Prior
from torchcal.testing import forbid_default_device

# A declaration, the family that it has when it is multiplied by 3, and that product in SciPy.
DECLARED = {
    "uniform": (dist.Uniform(0.1, 5.0), dist.Uniform, stats.uniform(0.3, 14.7)),
    "normal": (dist.Normal(0.3, 0.7), dist.Normal, stats.norm(0.9, 2.1)),
    "log_normal": (dist.LogNormal(0.1, 0.7), dist.LogNormal, stats.lognorm(0.7, scale=3 * math.exp(0.1))),
    "beta": (dist.Beta(0.7, 3.1), dist.AffineBeta, stats.beta(0.7, 3.1, scale=3)),
    "log_uniform": (LogUniform(*tensor([0.01, 5])), LogUniform, stats.loguniform(0.03, 15)),
    "truncated": (TruncatedNormal(*tensor([2, 0.5, 1.5, 4])), TruncatedNormal, stats.truncnorm(-1, 4, 6, 1.5)),
    "gamma": (dist.Gamma(8.0, 4.0), Rescaled, stats.gamma(8, scale=0.75)),
}


def test_a_pyro_declaration_is_read_as_it_was_typed():
    assert Quantity("a", dist.Uniform(0.1, 5.0)).prior == uniform(0.1, 5) == Prior("uniform", 0.1, 5.0)
    assert choose_prior({}, "a", dist.Normal(0.1, 0.3)) == Prior("normal", -math.inf, math.inf, mean=0.1, sd=0.3)
    assert Quantity("a", dist.ImproperUniform(dist.constraints.real, (), ())).prior is None
    (length,) = kernel_quantities(["length.a"], {}, {"length": torch.distributions.LogNormal(0.0, 0.3)})
    assert length.prior == log_normal(1.0, 0.3)
    assert replace(length, factor=2.0).prior == length.prior
    with forbid_default_device():
        assert log_normal(3.0, math.sqrt(3)) == Prior("log_normal", 0.0, math.inf, mean=math.log(3), sd=math.sqrt(3))
        assert log_uniform(1e-8, 1 / 3) == Prior("log_uniform", 1e-8, 1 / 3)


def test_only_the_families_themselves_get_a_closed_form():
    class Tilted(dist.Uniform):
        def log_prob(self, value):
            return value.log()

    assert closed_form(Quantity("a", Tilted(0.0, 1.0))) is None
    assert [name for name, case in DECLARED.items() if closed_form(Quantity("a", case[0])) is None] == ["gamma"]
    with pytest.raises(InputError, match="has the shape"):
        Quantity("a", dist.Normal(torch.zeros(2), 1.0))


@pytest.mark.parametrize("name", DECLARED)
def test_a_prior_comes_out_in_the_users_units(name):
    """The false-alarm rate is 1e-4."""
    declared, family, expected = DECLARED[name]
    with forbid_default_device():
        found = Space([Quantity("constant", fixed(1.0)), Quantity("a", declared, factor=3.0)], CPU).distributions()
    assert list(found) == ["a"]
    prior = found["a"]
    assert type(prior) is family and isinstance(prior, dist.Distribution)
    assert type(Space([Quantity("a", declared)], CPU).distributions()["a"]) is type(declared)
    draws = draw("a", prior, 2000, 0)
    assert stats.kstest(draws, expected.cdf).pvalue > 1e-4
    assert_close(prior.log_prob(draws), tensor(expected.logpdf(draws)))
    assert prior.support.check(draws).all()
    assert prior.support.check(tensor(-1.0)) == (name == "normal")


@pytest.mark.parametrize("jacobian", [True, False])
def test_the_closed_forms_are_pyros_densities_and_gradients(jacobian):
    """All kinds at once, plain, shifted and on the log scale, with the maps from z written out again."""
    phi = torch.special.ndtr
    maps = {
        "uniform": lambda z: 0.1 + 4.9 * phi(z),
        "normal": lambda z: 0.3 + 0.7 * z,
        "log_normal": lambda z: (0.1 + 0.7 * z).exp(),
        "beta": phi,
        "log_uniform": lambda z: 0.01 * 500 ** phi(z),
        "truncated": lambda z: 1.5 + 2.5 * phi(z),
    }
    cases = [(Quantity(name, DECLARED[name][0], factor=2.0), to_value) for name, to_value in maps.items()]
    for name, to_value in maps.items():
        cases.append((Quantity(f"{name} moved", DECLARED[name][0], 0.5, 3.0, name.startswith("log")), to_value))
    cases.append((Quantity("flat", None), lambda z: z))
    space = Space([quantity for quantity, _ in cases], CPU)
    priors = space.distributions()

    generator = torch.Generator().manual_seed(0)
    free, by_values = torch.randn(2, 9, space.size, dtype=torch.float64, generator=generator)
    leaf = free.clone().requires_grad_()
    values = []
    expected = 0
    for (quantity, to_value), z in zip(cases, leaf.T, strict=True):
        value = to_value(z)
        values.append(((value.log() if quantity.log else value) - quantity.offset) / quantity.unit)
        expected = expected + priors[quantity.name].log_prob(quantity.factor * value)
        if jacobian:
            expected = expected + torch.autograd.grad(value.sum(), z, create_graph=True)[0].log()
        elif quantity.name.startswith("log"):  # a mode refers to the logarithm
            expected = expected + value.log()
    values = torch.stack(values, 1)

    found, log_prior, chain_rule = space.evaluate(free, jacobian)
    assert_close(found, values)
    assert_close(log_prior - log_prior[0], expected - expected[0])
    assert_close(chain_rule(by_values), torch.autograd.grad(expected.sum() + (by_values * values).sum(), leaf)[0])


def test_a_shifted_log_uniform_quantity_is_shifted():
    space = Space([Quantity("a", log_uniform(1.0, 100.0), offset=1.0, unit=99.0)], CPU)
    assert_close(space.report(space.to_free(tensor([[1 / 11]]))), tensor([[10.0]]))
    assert space.report(tensor([[-9.0], [9.0]])).flatten().tolist() == pytest.approx([1, 100])


def test_a_users_prior_gets_its_true_support():
    shifted = dist.TransformedDistribution(dist.Exponential(5.0), [dist.transforms.AffineTransform(1.5, 1.0)])
    correlation = make_correlation(RBFKernel(lengthscale_prior=GammaPrior(3.0, 6.0)), ["x"], [1], CPU)
    quantities = [Quantity("a", shifted), *kernel_quantities(correlation.names, correlation.priors, {})]
    priors = Space(quantities, CPU).distributions()
    assert priors["a"].support.check(tensor([1.4, 1.6])).tolist() == [False, True]
    lengths = tensor([0.3, 1.2])
    assert isinstance(priors["length.x"], dist.Distribution)
    assert_close(priors["length.x"].log_prob(lengths), tensor(stats.gamma(3, scale=2**0.5 / 6).logpdf(lengths)))


def test_discrete_and_joint_priors_come_out_by_name():
    study = torchcal.Study(
        parameters={"n": {"integer": True, "prior": "log_uniform", "bounds": [1, 4]}},
        joint_priors={"parameters": ["b", "a"], "prior": "dirichlet", "concentration": [2, 5]},
        outputs={"y": {"observed": 1.0, "noise_sd": 0.1}},
    )
    priors = parameter_space(study.parameters, CPU).distributions()
    assert_close(priors["n"].log_prob(priors["n"].enumerate_support()).exp(), tensor([12, 6, 4, 3]) / 25)
    assert priors["n"].support.check(tensor([2, 2.5, 5])).tolist() == [True, False, False]
    assert priors["a"] is priors["b"]
    shares = tensor([{"a": 0.7, "b": 0.3}[name] for name in priors["a"].names])
    assert_close(priors["a"].log_prob(shares), tensor(stats.beta(2, 5).logpdf(0.3)))
