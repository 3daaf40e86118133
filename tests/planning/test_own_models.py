"""Campaigns with a user's own emulator or likelihood, on a simulator whose posterior is known on a grid."""

import gpytorch
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchcal
from torchcal.planning import particles

GRID = np.linspace(0, 1, 4001)
# The mean of 300 independent draws has an sd of 0.06 posterior sds, and a campaign may stop with 0.1 still to move.
TOLERANCE = 0.25


@pytest.fixture(autouse=True)
def few_particles(monkeypatch):
    monkeypatch.setattr(particles, "_MOST_PARTICLES", 300)


def curve(t):
    return np.where(t < 0.62, np.sin(3 * t) + 2 * t, np.nan)


def exact(t):
    """It knows nothing of the failures."""
    return {"y": torch.sin(3 * t) + 2 * t}


def study_of(emulator, **output):
    outputs = {"y": output or {"observed": 2.1, "noise_sd": 0.1}}
    return torchcal.Study(parameters={"t": {"bounds": [0, 1]}}, outputs=outputs, emulator=emulator)


def run(study, max_runs, simulate=curve):
    planner = torchcal.Planner(study, max_runs=max_runs)
    while not planner.stopped:
        table = planner.ask()
        planner.tell(table.assign(y=simulate(table["t"])))
    return planner


def error(planner, density):
    density = np.nan_to_num(density)
    distance = stats.wasserstein_distance(planner.quick_draws()["t"], GRID, None, density)
    return distance / np.sqrt(np.cov(GRID, aweights=density))


class SmoothGP(gpytorch.models.ExactGP):
    def __init__(self, points, values):
        noise = gpytorch.constraints.GreaterThan(1e-6)
        super().__init__(points, values, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=noise))
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, points):
        return gpytorch.distributions.MultivariateNormal(self.mean(points), self.kernel(points))


@pytest.mark.slow
def test_a_gpytorch_model_settles_on_the_posterior():
    planner = run(study_of({"model": SmoothGP}), 100)
    assert planner.stopped == "settled"
    assert error(planner, stats.norm.pdf(curve(GRID), 2.1, 0.1)) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("sd", [None, 0.15])
def test_with_a_function_the_runs_find_the_failures_and_its_sd_counts_as_noise(sd):
    function = exact if sd is None else lambda t: {"y": (exact(t)["y"] + 0.1, sd)}
    planner = run(study_of({"function": function}), 100)
    assert planner.stopped == "settled" and planner.spent < 60
    bias = 0.0 if sd is None else 0.1
    assert error(planner, stats.norm.pdf(curve(GRID) + bias, 2.1, np.hypot(0.1, sd or 0.0))) < TOLERANCE


def test_a_wrong_function_is_not_verified_and_more_runs_are_not_the_advice():
    planner = run(study_of({"function": exact}), 8, lambda t: np.sin(3 * t) + 2 * t + 0.3)
    assert planner.stopped == "budget" and planner.verification.error == pytest.approx(3.0)
    assert not planner.verification.ok and "Runs do not change emulator.function" in planner.verification.message


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_a_result_of_a_function_with_no_runs_suggests_its_first():
    study = study_of({"function": lambda t: {"y": 4 * t}})
    result = torchcal.calibrate(study, draws=20, warmup=20, chains=2, max_minutes=0.01, workers=1, progress=False)
    table = result.suggest(5, purpose="posterior")
    assert table["t"].nunique() == 5 and (np.abs(4 * table["t"] - 2.1) < 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("emulator", [{}, {"function": lambda t: {"y": 2 + 30 * t**2}}], ids=["gp", "function"])
def test_counts_settle_on_the_poisson_posterior(emulator):
    def rate(t):
        return np.where(t < 0.62, 2 + 30 * t**2, np.nan)

    planner = run(study_of(emulator, observed=6, noise=lambda value: dist.Poisson(value)), 100, rate)
    assert planner.stopped == "settled"
    assert error(planner, stats.poisson.pmf(6, rate(GRID))) < TOLERANCE
