"""The local emulator's algebra against GPyTorch's own, and what it does with remote runs."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from support import narrow

import torchcal
from torchcal import randomness
from torchcal.emulator import contest
from torchcal.emulator.fitting import fit_emulator
from torchcal.testing import EmulatorContract
from torchcal_plugins.emulators.local_gp import kriging
from torchcal_plugins.emulators.local_gp.kriging import SharedKriging
from torchcal_plugins.emulators.local_gp.model import LocalModel

CPU = torch.device("cpu")


class TestLocalGP(EmulatorContract):
    plugin = "local_gp"


@pytest.fixture
def conditioned(monkeypatch):
    """The mean's prior is narrowed, so that a dense covariance can hold it without rounding errors."""
    monkeypatch.setattr(kriging, "_MEAN_PRECISION", 0.01)
    generator = randomness.stream(CPU, 0)
    points = randomness.uniform(generator, 25, 3)
    remoteness = 3 * randomness.uniform(generator, 25)
    values = torch.stack([(3 * points).sin().sum(1), points.prod(1)])
    model = LocalModel(points, torch.ones(25, dtype=torch.float64)).requires_grad_(False)
    for parameter in model.parameters():
        parameter += 0.5 * randomness.normal(generator, *parameter.shape)
    model.nugget.log_nugget += 2
    return model, points, remoteness, values


class WithTrend(gpytorch.models.ExactGP):
    def __init__(self, model, points, remoteness, values):
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(model.nugget.forward(remoteness))
        super().__init__(points, values, likelihood)
        self.kernel = model.covar_module

    def forward(self, points):
        basis = self.kernel.coordinates()(points)[1]
        covariance = self.kernel(points).to_dense() + 100 * basis @ basis.T
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(points[:, 0]), covariance)


def test_it_predicts_as_an_exact_gp_with_a_linear_kernel_does(conditioned):
    model, points, remoteness, values = conditioned
    new = randomness.uniform(randomness.stream(CPU, 1), 6, 3)
    mean, correlation = SharedKriging(*conditioned).predict(new)
    single = SharedKriging(*conditioned).predict(new.unsqueeze(1))[1]
    for series in range(2):
        expected = WithTrend(model, points, remoteness, values[series]).eval()(new)
        torch.testing.assert_close(mean[series], expected.mean, rtol=1e-6, atol=1e-7)
        torch.testing.assert_close(correlation, expected.covariance_matrix, rtol=1e-5, atol=1e-8)
        torch.testing.assert_close(single.flatten(), expected.variance, rtol=1e-5, atol=1e-8)


def test_leaving_one_out_equals_conditioning_on_the_rest(conditioned):
    model, points, remoteness, values = conditioned
    residuals, variances, nuggets = SharedKriging(*conditioned).leave_one_out()
    for run in (0, 7, 24):
        rest = torch.arange(25) != run
        mean, correlation = SharedKriging(model, points[rest], remoteness[rest], values[:, rest]).predict(points[[run]])
        torch.testing.assert_close(residuals[:, run], values[:, run] - mean[:, 0], rtol=1e-6, atol=1e-9)
        torch.testing.assert_close(variances[run] - nuggets[run], correlation[0, 0], rtol=1e-6, atol=1e-9)


def _runs(near=25, far=40, seed=0):
    """Some around the posterior, and a design of the whole prior."""
    random = np.random.default_rng(seed)
    truth = narrow.quadrature(count=near) if near else np.empty((0, 2))
    around = narrow.TRUTH + 2 * (truth - narrow.TRUTH)
    design = np.exp(random.uniform(np.log([50, 0.1]), np.log([2000, 5]), (far, 2)))
    return narrow.simulate(pd.DataFrame(np.vstack([around, design]), columns=["size", "rate"]))


def _predicted(study, theta):
    emulator = fit_emulator(study.with_settings({"emulator.name": "local_gp"}), CPU)
    points = np.hstack([column.to_unit(own) for column, own in zip(study.parameters, theta.T, strict=True)])
    mean, variance = emulator.predict(torch.tensor(points))
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    return centres + scales * mean.numpy(), scales * variance.sqrt().numpy()


@pytest.mark.parametrize("wild", [1.0, 1e8, -1e30])
def test_a_run_at_a_pole_does_not_spoil_the_region(wild):
    runs = _runs()
    runs.loc[[30, 41], "y_3"] *= wild
    theta = narrow.quadrature(count=200)
    mean, sd = _predicted(narrow.study_of(runs=runs), theta)
    assert np.abs(mean - narrow.curves(theta)).max() < 0.1 * narrow.NOISE_SD and np.median(sd) < 0.1 * narrow.NOISE_SD


def test_far_from_the_region_its_intervals_still_cover():
    theta = np.exp(np.random.default_rng(1).uniform(np.log([50, 0.1]), np.log([2000, 5]), (400, 2)))
    mean, sd = _predicted(narrow.study_of(runs=_runs()), theta)
    # Forty runs give a 90% quantile to about 0.05.
    assert (np.abs(mean - narrow.curves(theta)) < 1.645 * sd).mean() > 0.75


def test_a_residual_that_no_theta_removes_does_not_draw_the_posterior_to_where_nothing_is_known():
    """The measurements bend in a way that the simulator cannot, by twelve noise sds in all."""
    bend = np.polynomial.legendre.Legendre.basis(3)(np.linspace(-1, 1, len(narrow.X)))
    measured = narrow.MEASURED + 12 * narrow.NOISE_SD * bend / np.linalg.norm(bend)
    study = narrow.study_of(measured, runs=_runs(far=8), emulator="local_gp")
    truth = narrow.quadrature(lambda theta: -0.5 * np.square((narrow.curves(theta) - measured) / 0.1).sum(1))
    assert narrow.error(torchcal.Planner(study).quick_draws(), truth) < 0.25


def test_outputs_that_some_runs_lack_are_emulated_from_the_others():
    runs = _runs()
    runs.loc[::3, "y_2"] = np.nan
    theta = narrow.quadrature(count=50)
    mean, _ = _predicted(narrow.study_of(runs=runs, max_missing=1, emulator={"basis": "none"}), theta)
    assert np.abs(mean - narrow.curves(theta)).max() < 0.2 * narrow.NOISE_SD


def test_auto_takes_it_only_where_the_runs_crowd_and_nothing_asks_for_the_global_one():
    crowded = narrow.study_of(runs=_runs())
    winner, local = contest.choose_emulator(crowded, CPU, 0)
    assert contest.is_open(crowded) and winner.name == "local_gp" and local.near_error() < 0.1
    assert contest.choose_emulator(narrow.study_of(runs=_runs(near=0, far=200)), CPU, 0) == (
        contest.Contest("gp"),
        None,
    )
    for asked in ({"emulator.name": "gp"}, {"emulator.kernel": "matern52"}, {"model": "paper"}):
        assert not contest.is_open(crowded.with_settings(asked))
