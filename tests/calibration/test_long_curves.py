"""Curves of many positions: the reduced likelihood, predictions and checks against the dense ones."""

from functools import cache

import numpy as np
import pytest
import torch
from support.cases import CPU, Case, make_model, positions, resolved
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from torchcal import randomness
from torchcal.analysis import emulator_scores
from torchcal.analysis.emulator_effect import measure_emulator_effect
from torchcal.analysis.posterior_residuals import posterior_residuals
from torchcal.analysis.regression import Regression
from torchcal.analysis.sensitivity import sobol_indices
from torchcal.calibration import blocks, predict
from torchcal.calibration.measurements.reduction import Reduction
from torchcal.calibration.model import Model
from torchcal.emulator import basis
from torchcal.emulator.basis import make_basis
from torchcal.emulator.builtin.emulator import GPEmulator
from torchcal.testing import forbid_default_device

TIMES = np.linspace(0, 1, 420)
KNOTS = 0.05  # what interpolating the discrepancy may change in the log likelihood, at its shortest length
KINDS = {
    "known": ({"noise_sd": 0.05}, {"jitter": 0.01}),
    "estimated": ({}, {"settings": (0.2, 0.2, 0.9)}),
    "heavy": ({"noise": "student_t", "noise_sd": 0.05}, {"jitter": 0.01}),
}


def curve(x, a, b):
    return 1 + a * TIMES + b * np.sin(6 * TIMES) + (x + a * b) * np.exp(-4 * TIMES) + 0.02 * np.sin(9 * a * TIMES)


def long_study(entry, settings=(0.5,), jitter=0.0, runs=44, **changes):
    random, names = np.random.default_rng(0), [f"y_{time:.5f}" for time in TIMES]
    x, a, b = random.uniform(size=(3, runs, 1))
    x = x if len(settings) > 1 else 0 * x + settings[0]
    simulated = curve(x, a, b) + jitter * random.normal(size=(runs, len(TIMES)))
    measured = curve(np.array(settings)[:, None], 0.4, 0.6) + 0.1 * np.cos(11 * TIMES)
    measured += 0.05 * random.normal(size=measured.shape)
    return torchcal.Study(
        runs={"x": x[:, 0], "a": a[:, 0], "b": b[:, 0]} | dict(zip(names, simulated.T, strict=True)),
        field={"x": settings} | dict(zip(names, measured.T, strict=True)),
        inputs=["x"] * (len(settings) > 1),
        parameters={"a": [0, 1], "b": [0, 1]},
        outputs={"y_*": {"positions": "from_names", **entry}},
        **{"emulator": {"basis": 0.99}} | changes,
    )


@cache
def both(kind):
    """The reduced model, and the same with every cell."""
    study = resolved(long_study(KINDS[kind][0], **KINDS[kind][1]))
    model = make_model(study)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reduction, "of", lambda *_: None)
        dense = Model(study, model.emulator)
    assert model.likelihood.observation.size < dense.likelihood.observation.size / 2
    free = positions(model.space, 2)
    free[0, model.space.names.index("discrepancy.length.position")] = -3  # the shortest, where the knots matter most
    return study, model, dense, model.space.values(free)


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_the_reduced_likelihood_is_the_dense_one(kind):
    _, model, dense, values = both(kind)
    found, expected = (blocks.log_likelihood(own, values, True) for own in (model, dense))
    assert_close(found[0].diff(), expected[0].diff(), rtol=0, atol=KNOTS)
    assert_close(found[1], expected[1], rtol=0.003, atol=0.01)


@torch.no_grad()
def test_the_dense_one_is_the_twins():
    study, model, _, values = both("known")
    expected = torch.stack([Case(study, model, {}).twin(row).log_likelihood() for row in values])
    assert_close(blocks.log_likelihood(model, values, False)[0].diff(), expected.diff(), rtol=0, atol=KNOTS)


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_predictions_are_the_dense_ones(kind):
    """Within what the basis leaves to each output alone, which reduced cells do not learn."""
    _, model, dense, values = both(kind)
    x = torch.cat([model.field.x[:1], 0.5 * model.field.x[:1]])
    for what in ("simulator", "discrepancy", "reality"):
        found, expected = (predict.predict(own, values[1:], x, what, x) for own in (model, dense))
        assert ((found.mean - expected.mean).abs() < 0.002 + 0.5 * model.emulator.basis.unshared.sqrt()).all()
        assert_close(
            found.variance, expected.variance, rtol=0.03, atol=float(model.emulator.basis.unshared.max()) + 1e-6
        )


@pytest.mark.parametrize("kind", ["known", "estimated"])
@torch.no_grad()
def test_the_checks_see_the_same(kind):
    study, model, dense, values = both(kind)
    left_out = emulator_scores.leave_out(model, study, values)
    found, expected = (Regression(posterior_residuals(study, own, values, left_out)) for own in (model, dense))
    assert np.square(found.draws).sum(0) == pytest.approx(np.square(expected.draws).sum(0), rel=0.01)
    deleted = [own.deleted_residuals(own.refit(own.centre)) for own in (found, expected)]
    assert deleted[0] == pytest.approx(deleted[1], abs=0.05)
    shifts = [measure_emulator_effect(own.residuals, len(study.outputs)).shift for own in (found, expected)]
    assert shifts[0] == pytest.approx(shifts[1], rel=0.05)


@torch.no_grad()
def test_every_tensor_is_made_on_the_models_device():
    study, model, _, values = both("heavy")
    with forbid_default_device():
        again = Model(study, GPEmulator(study, make_basis(study, CPU), model.emulator.estimate))
        assert_close(blocks.log_likelihood(again, values, True), blocks.log_likelihood(model, values, True))
        assert predict.predict(again, values, model.field.x, "reality", values).mean.isfinite().all()


@pytest.mark.slow
def test_the_planner_takes_a_long_curve(monkeypatch):
    monkeypatch.setattr("torchcal.planning.search.waves.needs_search", lambda *_: False)  # its steps may go anywhere
    planner = torchcal.Planner(long_study({"noise": "student_t"}, discrepancy={"enabled": False}), max_runs=20)
    design = np.column_stack([TIMES, np.sin(6 * TIMES)]) + 0.5 * np.exp(-4 * TIMES)[:, None] * [1.2, 0.8]
    expected = [0.4, 0.6] + np.linalg.lstsq(design, 0.1 * np.cos(11 * TIMES))[0]
    assert np.abs(planner.ask(3).to_numpy()[:, :2] - expected).max() < 0.15


def test_sobol_indices_from_the_components_are_those_of_the_outputs():
    study, model, _, _ = both("known")
    loadings, columns = model.emulator.basis.loadings[:, :2], study.parameters

    def components(points):
        return torch.stack([points[:, 0] * points[:, 1], points[:, 1].exp()], 1)

    found = sobol_indices(components, columns, randomness.stream(CPU, 0), loadings)
    assert_close(found, sobol_indices(lambda at: components(at) @ loadings.T, columns, randomness.stream(CPU, 0)))


def test_a_basis_of_many_outputs_is_that_of_few(monkeypatch):
    study = resolved(long_study({}, jitter=0.01))
    found = make_basis(study, CPU)
    monkeypatch.setattr(basis, "MOST_DENSE_OUTPUTS", 1000)
    expected = make_basis(study, CPU)
    assert found.unshared is not None and expected.unshared is None
    assert_close(
        (found.loadings, found.scores, found.left_out), (expected.loadings, expected.scores, expected.left_out)
    )


@pytest.mark.parametrize("lacking", [10, 80])
def test_gaps_among_many_outputs_are_filled_within_their_uncertainty(lacking):
    random = np.random.default_rng(0)
    whole = tensor(curve(*random.uniform(size=(3, 80, 1))) + 0.01 * random.normal(size=(80, len(TIMES))))
    gappy = whole.clone()
    for run in range(lacking):
        gappy[run, 4 * run : 4 * run + 100] = torch.nan
    found = basis.principal_basis(gappy, 0.999)
    errors = (found.scores - torch.linalg.lstsq(found.loadings, (whole - found.offset).T).solution)[:, :lacking]
    assert errors.square().mean() < 0.01 and (errors.square() / found.uncertainty[:, :lacking]).mean() < 4


@torch.no_grad()
def test_true_values_from_reduced_cells_have_the_moments_of_the_noises_posterior():
    """They are affine in the normals, so unit vectors give their covariance exactly."""
    _, model, _, values = both("heavy")
    held = model.split(values[:1])
    observation = model.likelihood.given(held.auxiliary).observation
    mean, covariance, _ = blocks.FieldEmulator(model, held.hyper)(held.theta)
    normals = torch.eye(observation.normals + 1, observation.normals, dtype=torch.float64)
    drawn = observation.true_values(held.errors)(mean, covariance)(normals)
    noise = observation.noise(mean, covariance, held.errors, None)
    assert_close(observation.field.value[0] - drawn[-1], noise.mean[0], rtol=1e-4, atol=1e-5)
    assert_close((drawn[:-1] - drawn[-1]).square().sum(0), noise.variance[0], rtol=1e-3, atol=0)
