"""Outputs that are emulated on another scale, against quadrature, closed forms and finite differences."""

from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from support.cases import COVARIANCE, CPU, RAGGED, make_model, make_study, positions, resolved, tables
from support.dense import Twin, tensor
from torch.testing import assert_close

import torchcal
from torchcal.calibration import blocks, predict
from torchcal.calibration.model import Model
from torchcal.emulator.basis import scaled
from torchcal.emulator.fitting import fit_emulator
from torchcal.emulator.transforms import transformed

EACH = {"y_1": {"transform": "log"}, "y_2": {"transform": "asinh"}, "y_5": {"transform": "none"}}
NO_DISCREPANCY = {"discrepancy": {"enabled": False}}


def steep(**shape):
    """The usual tables, with outputs that span decades."""
    data = tables(**shape)
    for table in data.values():
        for j, name in enumerate(name for name in table if name.startswith("y_")):
            table[name] = np.exp(2 * (table[name] / (1 + j) - 10))
    return data


@pytest.mark.parametrize(
    "changes",
    [
        {},
        NO_DISCREPANCY,
        {"emulator": {"fit": "joint", "mean": "linear"}},
        {"emulator": {"fit": "joint"}, **NO_DISCREPANCY},
        {"emulator": {"approximation": "sparse", "rank": 9, "mean": "linear"}, **NO_DISCREPANCY},
        {"noise_covariance": COVARIANCE, **NO_DISCREPANCY},
    ],
)
@torch.no_grad()
def test_the_gradient_is_that_of_the_likelihood(changes):
    model = make_model(resolved(make_study(steep(outputs=3, runs=24, **RAGGED), outputs=EACH, **changes)))
    values = model.space.values(positions(model.space, 2))
    step = 1e-6 * values * torch.randn(values.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    step *= tensor([not quantity.fixed for quantity in model.space.quantities])
    ends = [blocks.log_likelihood(model, values + sign * step, False)[0] for sign in (1, -1)]
    slope = (blocks.log_likelihood(model, values, True)[1] * step).sum(-1)
    assert_close(slope, (ends[0] - ends[1]) / 2, rtol=1e-4, atol=1e-9)


def test_the_way_back_undoes_the_transform_and_gives_a_normals_moments():
    study = make_study(steep(outputs=3), outputs=EACH)
    series, way_back = transformed(study, ["log", "asinh", "none"], CPU)
    outputs = tensor(scaled(study, study.run_y[study.success])).T
    assert_close(way_back(series.T), outputs)
    assert_close(way_back.inverse(outputs), series.T)
    nodes, weights = (tensor(part) for part in np.polynomial.hermite_e.hermegauss(60))
    values, weights = way_back((0.3 + 0.5 * nodes).expand(3, -1)), weights / weights.sum()
    mean, variance, slope = (part[:, 0] for part in way_back.moments(tensor([[0.3]] * 3), tensor([[0.25]] * 3)))
    assert_close((mean, variance), (values @ weights, values.square() @ weights - mean.square()))
    assert_close(slope, values * nodes @ weights / 0.5)


@pytest.mark.parametrize("noise_sd", [0.001, 0.3, 3.0])
@torch.no_grad()
def test_the_posterior_is_close_to_that_with_the_emulators_error_integrated_out(noise_sd):
    """From where the emulator's error outweighs the noise to the reverse. Its error is about a tenth of the value."""
    t = np.linspace(0, 1, 7)
    study = torchcal.Study(
        runs={"t": t, "y": np.exp(5 * t)},
        parameters=["t"],
        outputs={"y": {"observed": 9.0, "noise_sd": noise_sd, "transform": "log"}},
        hyperparameters={"emulator.sd": 1.0, "emulator.length": 1.0},
        emulator={"nugget": 2e-3},
    )
    model, theta = make_model(resolved(study)), torch.linspace(0, 1, 800, dtype=torch.float64)[:, None]
    ours = blocks.log_likelihood(model, model.values_of(theta), False)[0].softmax(0).numpy()
    mean, variance = (part[0].numpy() for part in model.emulator.posterior().marginals(theta))
    log_mean, log_sd = 2.5 + (5 * t).std(ddof=1) * mean, (5 * t).std(ddof=1) * np.sqrt(variance)
    y = 9 + noise_sd * np.linspace(max(-7, -8.999 / noise_sd), 7, 2000)[:, None]
    exact = (stats.lognorm.pdf(y, log_sd, scale=np.exp(log_mean)) * stats.norm.pdf(y, 9, noise_sd)).sum(0)
    grid = theta[:, 0].numpy()
    sd = np.sqrt(np.cov(grid, aweights=exact))
    assert stats.wasserstein_distance(grid, grid, ours, exact) < 0.06 * sd


@torch.no_grad()
def test_predictions_match_a_dense_model_of_the_linearised_output():
    """Where the logarithm hardly varies, it is linear, and the plain twin holds."""
    data = tables()
    for table in data.values():
        table["y_1"] = table["y_1"] + 1e5
    study = resolved(make_study(data, outputs={"y_1": {"transform": "log", "noise_sd": 0.2}}))
    model, x = make_model(study), tensor([[0.1], [0.5], [0.7]])
    values = model.space.values(positions(model.space, 1))
    native = dict(zip(model.space.names, model.space.report(positions(model.space, 1))[0], strict=True))
    native["emulator.sd"] = 1e5 * native["emulator.sd"]
    (output,) = study.outputs
    for what, parts in {"simulator": (True, False), "discrepancy": (False, True), "reality": (True, True)}.items():
        mean, variance = (part[0] for part in predict.predict(model, values, x, what, 0 * x))
        expected = Twin(study, native).predict(x, *parts)
        assert_close(output.scale * mean + parts[0] * output.centre, expected[0], atol=1e-3, rtol=0)
        assert_close(output.scale**2 * variance, expected[1], rtol=2e-3, atol=0)


@pytest.fixture(scope="module")
def decades():
    path = Path(__file__).parents[1] / "studies" / "decades" / "study.toml"
    study = torchcal.Study.from_file(path, ['outputs.y.noise_sd="5%"', "sampler.coupling=none"])
    return torchcal.calibrate(study, workers=1, chains=2, progress=False)


def test_an_output_that_spans_decades_is_calibrated_by_default(decades):
    t = decades.draws["t"]
    assert abs(t.median() - 0.2) < 0.002 and 0.0015 < t.std() < 0.0027
    assert decades.details["emulator"]["transforms"] == {"y": "log"}


@torch.no_grad()
def test_forty_decades_lose_no_precision():
    t = np.linspace(0, 1, 20)
    study = torchcal.Study(
        runs={"t": t, "y": 10 ** (40 * t)}, parameters=["t"], outputs={"y": {"observed": 1e4, "noise_sd": "5%"}}
    )
    model = Model(resolved(study), fit_emulator(study.with_settings({"emulator.fit": "runs_only"}), CPU))
    theta = torch.linspace(0.09, 0.11, 401, dtype=torch.float64)[:, None]
    weights = blocks.log_likelihood(model, model.values_of(theta), False)[0].softmax(0)
    assert float(weights @ theta) == pytest.approx(0.1, abs=2e-4)


def test_a_new_measurement_has_noise_in_proportion_to_its_value(decades):
    real, measured = (decades.predict(what=what).iloc[0] for what in ("reality", "measurement"))
    assert real["y_mean"] == pytest.approx(178.8, rel=0.02)
    assert np.sqrt(measured["y_sd"] ** 2 - real["y_sd"] ** 2) == pytest.approx(0.05 * real["y_mean"], rel=0.01)


def test_the_pyro_model_has_the_same_transform(decades):
    model, medians = torchcal.pyro_model(decades.study), decades.draws.median()
    assert list(model()) == [name for name in decades.draws if name not in ("chain", "draw")]

    def height(t):
        sites = {name: tensor(value) for name, value in medians.items()} | {"t": tensor(t)}
        return float(pyro.poutine.trace(pyro.condition(model, sites)).get_trace().log_prob_sum())

    assert height(0.2) - height(0.19) > 8


def test_sensitivity_is_that_of_the_native_output():
    """For exp(3a + 3b), the logarithm's first-order indices would be one half."""
    a, b = stats.qmc.Halton(2, seed=0).random(30).T
    study = torchcal.Study(
        runs={"a": a, "b": b, "y": np.exp(3 * a + 3 * b)},
        parameters={name: {"bounds": [0, 1]} for name in "ab"},
        outputs={"y": {"observed": 20.0, "noise_sd": 5.0, "transform": "log"}},
        emulator={"fit": "runs_only"},
    )
    indices = torchcal.calibrate(study, workers=1, chains=2, progress=False).details["sensitivity"]["outputs"]["y"]
    ratio = (np.expm1(6) / 6) / (np.expm1(3) / 3) ** 2
    assert indices["a"]["first"] == pytest.approx(1 / (ratio + 1), abs=0.03)


def test_a_transform_is_refused_with_a_basis_that_the_user_asked_for():
    study = make_study(steep(outputs=3), outputs=EACH, emulator={"basis": 0.9})
    with pytest.raises(torchcal.InputError, match=r"outputs.y_1.transform.*emulator.basis"):
        torchcal.calibrate(study, workers=1, progress=False)
