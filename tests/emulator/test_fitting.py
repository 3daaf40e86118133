"""What "auto" makes of the emulator's specification."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support.cases import CPU, case
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from torchcal.emulator.builtin import cross_validation
from torchcal.emulator.builtin.account import account
from torchcal.emulator.builtin.emulator import GPEmulator, Specification
from torchcal.emulator.builtin.heteroscedastic import HeteroscedasticNugget
from torchcal.emulator.fitting import fit_emulator

PAPER = {"mean": "constant", "lengths": "paper", "far_runs": "full"}


def study_of(points, simulate, noise_sd, transform="auto", **emulator):
    names = [f"t{i}" for i in range(points.shape[1])]
    observed = float(simulate(np.full((1, len(names)), 0.4))[0])
    return torchcal.Study(
        runs=dict(zip(names, points.T, strict=True)) | {"y": simulate(points)},
        parameters={name: {"bounds": [0, 1]} for name in names},
        outputs={"y": {"observed": observed, "noise_sd": noise_sd, "transform": transform}},
        emulator={"fit": "runs_only", **emulator},
    )


def error_of(study, points, simulate):
    """The emulator, its root-mean-square error and sd at the points, in native units."""
    emulator = fit_emulator(study, CPU)
    (output,) = study.outputs
    mean, variance = (part[:, 0].numpy() for part in emulator.predict(tensor(points)))
    errors = output.centre + output.scale * mean - simulate(points)
    return emulator, np.sqrt(np.mean(errors**2)), output.scale * np.sqrt(variance.mean())


def cube(count, size, seed=0):
    return np.random.default_rng(seed).random((count, size))


def test_the_papers_specification_stays_where_it_is_good_enough():
    study = study_of(cube(30, 2), lambda t: np.exp(t[:, 0] + np.sin(2 * t[:, 1])), 0.1)
    emulator = fit_emulator(study, CPU)
    assert emulator.specification == Specification()
    assert emulator.basis.transform_names == ("none",)
    assert emulator.basis.discount is None
    assert account(study, emulator)[1] == []
    paper = fit_emulator(
        study_of(cube(30, 2), lambda t: np.exp(t[:, 0] + np.sin(2 * t[:, 1])), 0.1, "none", **PAPER), CPU
    )
    assert_close(emulator.estimate.values, paper.estimate.values)


@pytest.mark.parametrize(
    ("kind", "simulate"),
    [
        ("log", lambda t: np.exp(9 * t[:, 0] - 5 * t[:, 1] + np.sin(3 * t[:, 2]))),
        ("none", lambda t: 0.01 + (t[:, 0] - 0.5) ** 2 + 0.1 * np.sin(3 * t[:, 1] * t[:, 2]) ** 2),
    ],
)
def test_the_transform_is_the_one_that_predicts_better(kind, simulate):
    assert fit_emulator(study_of(cube(50, 3), simulate, 1e-3), CPU).basis.transform_names == (kind,)


def test_a_linear_mean_extrapolates():
    def simulate(t):
        return 5 * t[:, 0] + 0.02 * np.sin(25 * t[:, 1])

    far = 0.9 + 0.1 * cube(20, 2, 1)
    points = cube(40, 2) * [0.3, 1]
    emulator, error, _ = error_of(study_of(points, simulate, 0.01, "none", mean="linear"), far, simulate)
    assert emulator.specification.linear and error < 0.01


def test_wild_runs_far_away_do_not_set_the_lengths():
    def simulate(t):
        wild = (t[:, 0] > 0.8) * 1e4 * np.sin(300 * t[:, 1])
        return np.sin(4 * t[:, 0] + 3 * t[:, 1]) + t[:, 2] ** 2 + wild

    points = np.vstack([cube(25, 3), 0.3 + 0.2 * cube(40, 3, 1)])
    near = 0.3 + 0.2 * cube(200, 3, 2)
    study = study_of(points, simulate, 0.01)
    emulator, error, sd = error_of(study, near, simulate)
    assert error < 0.002 and error < 3 * sd
    assert error_of(study_of(points, simulate, 0.01, "none", **PAPER), near, simulate)[1] > 0.02
    found, notes = account(study, emulator)
    assert found["emulator.far_runs"] == "discounted" and any("only loosely" in note for note in notes)


def test_the_default_bounds_do_not_limit_a_length():
    def simulate(t):
        return np.sin(150 * t[:, 0])

    emulator, error, _ = error_of(study_of(cube(120, 1), simulate, 0.05), 0.1 + 0.8 * cube(200, 1, 1), simulate)
    assert emulator.estimate.values[0, 2] < 0.05 and error < 0.05


@torch.no_grad()
def test_a_discount_is_a_variance_of_each_runs_own():
    own = case("runs_only")
    old = own.model.emulator
    values = own.values(1)[0]
    discount = torch.linspace(0, 0.3, len(old.points), dtype=torch.float64)[None]
    emulator = GPEmulator(own.study, replace(old.basis, discount=discount), old.estimate)
    twin = own.twin(values)
    (output,) = own.study.outputs
    points = tensor(cube(5, 3))
    twin.imputed = discount * output.scale**2
    mean, variance = emulator.predict(points)
    assert_close(
        (output.centre + output.scale * mean, output.scale**2 * variance), twin.predict(points, True, False, False)
    )


def test_the_heteroscedastic_nugget_is_fitted_to_a_mode():
    study = study_of(cube(40, 2), lambda t: t.sum(1) + (t[:, 0] > 0.7) * np.sin(99 * t[:, 1]), 0.01, "none")
    emulator = fit_emulator(study.with_settings({"emulator.lengths": "scaled", "emulator.far_runs": "full"}), CPU)
    ranks = (2 * emulator.points[:, 0] - 1).clamp(min=0)
    scores = emulator.basis.scores[0]
    space = emulator.series_space
    nugget = HeteroscedasticNugget.of(ranks, scores, scores[ranks == 0])
    fit = cross_validation.fit_from_starts(emulator.kriging, 0, space, [emulator.estimate.free], nugget)

    def log_posterior(coordinates):
        kriging = emulator.kriging.with_discount(nugget.variances(coordinates)[None])
        return kriging.condition(space.values(fit.unconstrained)).log_likelihood - coordinates.square().sum() / 2

    for step in 0.1 * tensor([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        assert log_posterior(fit.nugget_coordinates + step) < log_posterior(fit.nugget_coordinates)
