"""A user's distributions: their true support, the scale that they are emulated on, and those that are refused."""

import math

import gpytorch
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms
from scipy import stats

import torchcal
from torchcal.errors import InputError
from torchcal.study.assembly.spacing import is_log_spaced

SHIFTED = dist.TransformedDistribution(dist.Exponential(5.0), [transforms.AffineTransform(0.5, 1.0)])
GAMMAS = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Gamma(torch.tensor([2.0, 9.0]), 8.0))
LOG_UNIFORM = dist.TransformedDistribution(dist.Uniform(-9.0, 0.0), [transforms.ExpTransform()])


@pytest.mark.parametrize(
    ("distribution", "support"),
    [
        (SHIFTED, (0.5, math.inf)),
        (SHIFTED.mask(True), (0.5, math.inf)),
        (GAMMAS, (0, math.inf)),
        (LOG_UNIFORM, (math.exp(-9), 1)),
        (dist.TransformedDistribution(dist.Normal(0.0, 1.0), [transforms.SigmoidTransform()]), (0, 1)),
        (dist.TransformedDistribution(SHIFTED, [transforms.PowerTransform(-1.0)]), (0, 2)),
        (dist.FoldedDistribution(dist.Normal(1.0, 1.0)), (0, math.inf)),
    ],
)
def test_the_support_is_the_true_one(distribution, support, make):
    prior = make(hyperparameters={"discrepancy.sd": distribution}).hyperparameters["discrepancy.sd"]
    assert (prior.low, prior.high) == pytest.approx(support, rel=1e-12, abs=0)


def test_draws_that_single_precision_cannot_tell_apart_are_no_fault(make):
    assert make(hyperparameters={"classifier.mean": dist.StudentT(3.0, 1e9, 1.0)}).hyperparameters


class Misdeclared(dist.Exponential):
    support = dist.constraints.real


class NoDensity(dist.Normal):
    def log_prob(self, value):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (Misdeclared(0.1), "its support is wrong"),
        (dist.Normal(15.0, 2.0).mask(False), "improper"),
        (dist.TransformedDistribution(dist.Uniform(-4.0, 5.0), [transforms.PowerTransform(2.0)]), "outside the domain"),
        (dist.Delta(torch.tensor(15.0)), "Delta has no density"),
        (NoDensity(15.0, 2.0), "log_prob of NoDensity"),
        (gpytorch.priors.NormalPrior(2.7, 0.1, transform=torch.log), "has a transform"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(distribution, message, make):
    with pytest.raises(InputError, match=f"parameters.t: .*{message}"):
        make(parameters={"t": distribution})


def test_only_runs_spread_by_ratios_are_taken_for_log_spaced():
    random = np.random.default_rng(0)
    for count in (8, 30, 300):
        assert is_log_spaced(np.geomspace(1e-4, 1, count))
        even = random.random((500, count))
        assert np.mean([is_log_spaced(row) for row in even]) <= 0.01
        assert np.mean([is_log_spaced(np.append(row, 1000)) for row in even]) <= 0.02


def logarithm(prior, runs=True):
    t = np.geomspace(math.exp(-9), 1, 30)
    return torchcal.Study(
        runs={"t": t, "y": np.log(t)} if runs else None,
        parameters={"t": prior},
        outputs={"y": {"observed": -7, "noise_sd": 0.2}},
    )


@pytest.mark.parametrize("runs", [True, False])
@pytest.mark.parametrize("prior", [LOG_UNIFORM, dist.LogNormal(-4.5, 1.5)])
def test_the_scale_comes_from_the_runs_or_else_the_prior(prior, runs):
    (column,) = logarithm(prior, runs).parameters
    assert column.log and 0 < column.low <= column.bounds[0] < 2e-4 and 0.99 < column.high < 2
    assert not logarithm(dist.Normal(0.5, 1.0), runs).parameters[0].log


SHRUNK = 1 / (1 / 0.2**2 + 1 / 1.5**2)


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize(
    ("prior", "mean", "variance"),
    [
        (dist.LogNormal(-4.5, 1.5), SHRUNK * (-7 / 0.2**2 - 4.5 / 1.5**2), SHRUNK),
        pytest.param(LOG_UNIFORM, -7, 0.04, marks=pytest.mark.slow),
        pytest.param({"bounds": [0, 1]}, -7 + 0.04, 0.04, marks=pytest.mark.slow),
    ],
)
def test_a_parameter_that_spans_decades_is_found(prior, mean, variance):
    """ln t is normal in closed form. Each share is within four Monte Carlo errors."""
    study = logarithm(prior).with_settings({"emulator.fit": "runs_only"})
    result = torchcal.calibrate(study, chains=4, warmup=60, draws=150, workers=1, progress=False)
    row, levels = result.details["parameters"]["t"], np.array([0.05, 0.5, 0.95])
    shares = (np.log(result.draws["t"].to_numpy())[:, None] < stats.norm(mean, variance**0.5).ppf(levels)).mean(0)
    size = min(row["ess_bulk"], row["ess_tail"], 600)
    assert size > 100 and (abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / size)).all()
    assert any("logarithm" in note for note in study.notes)
