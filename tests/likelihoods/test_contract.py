"""The built-in likelihoods, and some of a user's own, under the contract."""

import pyro.distributions as dist
import pytest

from torchcal.testing import LikelihoodContract


class TestNormal(LikelihoodContract):
    plugin = "normal"


class TestStudentT(LikelihoodContract):
    plugin = "student_t"
    options = {"noise_sd": 2.0}


class TestGamma(LikelihoodContract):
    plugin = staticmethod(lambda value, shape: dist.Gamma(shape, shape / value))
    options = {"noise_parameters": {"shape": dist.LogNormal(3.0, 1.0)}}


class TestBinomial(LikelihoodContract):
    plugin = staticmethod(lambda value: dist.Binomial(20, value))
    true_values = (0.0, 1.0)


class Unnormalised(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + self.loc


@pytest.mark.parametrize(
    ("faulty", "test"),
    [
        (lambda value: dist.Normal(value.detach(), 1.0), "test_its_gradients_are_those_of_its_density"),
        (lambda value: dist.Normal(value, value.mean()), "test_each_measurement_depends_on_its_own_true_value"),
        (lambda value: Unnormalised(value, 1.0), "test_it_samples_from_its_own_density"),
    ],
)
def test_the_contract_finds_a_fault(faulty, test):
    with pytest.raises(AssertionError):
        getattr(type("Faulty", (LikelihoodContract,), {"plugin": staticmethod(faulty)})(), test)()
