"""The built-in plugins pass the contract, and plugins with a fault do not."""

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import torchcal
from torchcal.testing import ClassifierContract
from torchcal_plugins.classifiers.probit_regression import ProbitRegression


class TestClippedGP(ClassifierContract):
    plugin = "clipped_gp"


@pytest.mark.slow
class TestProbitGP(ClassifierContract):
    plugin = "probit_gp"


class TestWarpedGP(ClassifierContract):
    plugin, options = "probit_gp", {"lengths": "scaled", "warp": True}
    test_it_calibrates = None

    @classmethod
    def fitted(cls, categorical=False):
        classifier = super().fitted(categorical)
        classifier.fitted["warp"][0], classifier.fitted["warp"][-1] = -1.0, 2.0
        return classifier


class TestProbitRegression(ClassifierContract):
    plugin = "probit_regression"


@pytest.mark.slow
class TestSparseClippedGP(ClassifierContract):
    plugin, options = "clipped_gp", {"approximation": "sparse", "rank": 20}


@pytest.mark.slow
class TestSparseProbitGP(ClassifierContract):
    plugin, options = "probit_gp", {"approximation": "sparse", "rank": 20, "kernel": "squared_exponential"}


@pytest.mark.slow
class TestOwnKernel(ClassifierContract):
    plugin, options = "probit_gp", {"kernel": ScaleKernel(RBFKernel()) + MaternKernel(1.5)}
    test_it_calibrates = None  # slow, and tests/jobs/test_device.py calibrates with a user's kernel


class TestOwnBasis(ClassifierContract):
    plugin, options = "probit_regression", {"basis": lambda s: torch.cat([s, s.cos()], 1)}


BASE = ProbitRegression


def in_place(self, state, generator, tuning):
    state.update(BASE.advance(self, state, generator, tuning))
    return state


def with_memory(self, state, generator, tuning):
    self.calls = getattr(self, "calls", 0) + 1
    return BASE.advance(self, state | {"_free": state["_free"] / self.calls}, generator, tuning)


def altered(change):
    return lambda self, state, seed: lambda points: change(BASE.realise(self, state, seed)(points))


FAULTS = {
    "no mean": ("mean", torchcal.plugin.Classifier.mean, "test_the_class_is_complete", "needs the method mean"),
    "one chain": (
        "start",
        lambda self, chains, generator: BASE.start(self, 1, generator),
        "test_chains_are_a_batch_and_start_apart",
        "start",
    ),
    "in place": ("advance", in_place, "test_a_step_moves_and_leaves_its_argument_alone", "unchanged"),
    "stuck": ("advance", lambda self, s, *_: s, "test_a_step_moves_and_leaves_its_argument_alone", "never moved"),
    "global stream": (
        "start",
        lambda self, chains, generator: BASE.start(self, chains, torch.default_generator),
        "test_randomness_comes_from_the_generator",
        "global stream",
    ),
    "hidden state": ("advance", with_memory, "test_a_chain_continues_from_its_state_alone", "kept in the state"),
    "fresh noise": (
        "realise",
        altered(lambda values: values + torch.randn_like(values)),
        "test_a_realisation_is_one_function",
        "one value",
    ),
    "float32": ("realise", altered(torch.Tensor.float), "test_a_realisation_is_one_function", "float64"),
    "two versions": (
        "realise",
        altered(lambda v: v + 0.01),
        "test_the_batched_realisations_are_the_single_ones",
        "agree",
    ),
    "wrong sign": ("realise", altered(torch.neg), "test_it_learns_where_runs_fail", "must favour success"),
    "no device": (
        "realise",
        altered(lambda values: values + torch.zeros(len(values))),
        "test_tensors_are_made_on_the_runs_device",
        "without a device",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_contract_catches(fault):
    method, replacement, test, message = FAULTS[fault]

    class Contract(ClassifierContract):
        plugin = type("Faulty", (BASE,), {"name": "faulty", method: replacement})

    with torch.random.fork_rng(devices=[]), pytest.raises((AssertionError, torchcal.InputError), match=message):
        getattr(Contract(), test)()
