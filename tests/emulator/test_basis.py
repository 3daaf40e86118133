"""The principal basis, which the dense twin takes as data."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from torchcal.emulator.basis import make_basis, principal_basis

LOADINGS = np.random.default_rng(0).normal(size=(6, 6)) * [3, 2, 1, 0.2, 0.1, 0.1]


def outputs(count):
    return tensor(5 + np.random.default_rng(1).normal(size=(count, 6)) @ LOADINGS.T)


def test_components_and_truncation_add_up_to_the_covariance():
    values = outputs(40)
    basis = principal_basis(values, 0.99)
    shares = torch.linalg.svdvals(values - values.mean(0)).square()
    shares, count = shares.cumsum(0) / shares.sum(), len(basis.scores)
    assert shares[count - 2] < 0.99 <= shares[count - 1]
    assert_close(tensor(basis.share), shares[count - 1])
    assert_close(basis.scores.cov(), torch.eye(count).double())
    assert_close((values - basis.offset - basis.scores.T @ basis.loadings.T).T.cov(), basis.truncation)


def test_imputed_scores_err_by_as_much_as_their_uncertainty_says():
    """The mean of some 600 squared standard errors is within four of its sds: a false-alarm rate of about 1e-4."""
    values = outputs(2000)
    missing = torch.as_tensor(np.random.default_rng(2).random(values.shape) < 0.06)
    basis = principal_basis(values.masked_fill(missing, torch.nan), 0.99)
    gappy = missing.any(1)
    errors = basis.scores - torch.linalg.pinv(basis.loadings) @ (values - basis.offset).T
    assert errors[:, ~gappy].abs().max() < 1e-9
    assert (basis.uncertainty[:, ~gappy] == 0).all()
    ratios = (errors.square() / basis.uncertainty)[:, gappy].mean(1)
    assert (ratios - 1).abs().max() < 4 * (2 / gappy.sum()) ** 0.5


def study_of(simulate, parameters, noise_sd, runs=80):
    """Measured without error where every parameter is 0.7."""
    points = np.random.default_rng(3).random((runs, parameters))
    names = [f"t{i}" for i in range(parameters)]
    values = simulate(np.vstack([points, np.full(parameters, 0.7)]))
    columns = [f"y{j}" for j in range(values.shape[1])]
    noisy = values[-1] + 1e-3 * np.random.default_rng(4).normal(size=len(columns))
    return torchcal.Study(
        runs=dict(zip(names, points.T, strict=True)) | dict(zip(columns, values[:-1].T, strict=True)),
        field=dict(zip(columns, noisy[:, None], strict=True)),
        parameters={name: {"bounds": [0, 1]} for name in names},
        outputs={"y*": {} if noise_sd is None else {"noise_sd": noise_sd}},
    )


def left_out(study):
    """The sd of each output's truncation error, in native units."""
    basis = make_basis(study, torch.device("cpu"))
    return basis.truncation.diagonal().sqrt().numpy() * [output.scale for output in study.outputs], len(basis.scores)


@pytest.mark.parametrize("noise_sd", [1e-3, None])
def test_an_effect_that_is_a_tiny_share_of_the_variance_is_kept(noise_sd):
    def simulate(t):
        return np.outer(t[:, 0], np.linspace(1, 3, 300)) + 0.05 * np.outer(t[:, 1], np.arange(300) == 7)

    sds, count = left_out(study_of(simulate, 2, noise_sd))
    assert count == 2 and sds.max() < 1e-6


def test_there_are_as_many_components_as_the_measurements_resolve():
    mix = np.random.default_rng(5).normal(size=(30, 100))
    sds, count = left_out(study_of(lambda t: t @ mix, 30, 1e-3, runs=120))
    assert count == 30 and sds.max() < 1e-6


def test_a_small_effect_is_found_beneath_scatter_that_no_emulator_could_follow():
    def simulate(t):
        values = np.outer(t[:, 0], np.ones(60)) + 0.05 * np.random.default_rng(6).normal(size=(len(t), 60))
        return np.c_[values, t[:, 0] + 0.01 * t[:, 1], t[:, 0]]

    basis = make_basis(study := study_of(simulate, 2, 1e-4, runs=300), torch.device("cpu"))
    contrast = tensor([0.0] * 60 + [study.outputs[60].scale, -study.outputs[61].scale])
    assert (contrast @ basis.truncation @ contrast).sqrt() < 1e-4
    assert len(basis.scores) < 31


def test_outputs_that_a_basis_would_hardly_shorten_stay_separate():
    mix = np.random.default_rng(5).normal(size=(6, 10))
    assert make_basis(study_of(lambda t: t @ mix, 6, 1e-3), torch.device("cpu")).truncation is None


def test_a_parameter_that_moves_one_of_nine_precise_outputs_is_found():
    study = torchcal.Study.from_file(Path(__file__).parents[1] / "studies" / "small_effect" / "study.toml")
    b = torchcal.calibrate(study, workers=1, chains=2, progress=False).draws["b"]
    assert abs(b.median() - 0.85) < 0.02 and b.std() < 0.03
