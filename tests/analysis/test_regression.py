"""The checks' arithmetic, against dense linear algebra and closed forms."""

import numpy as np
import pytest
import torch
from support.cases import case

from torchcal.analysis import emulator_scores
from torchcal.analysis.emulator_effect import measure_emulator_effect
from torchcal.analysis.posterior_residuals import posterior_residuals
from torchcal.analysis.regression import Regression, misfits
from torchcal.analysis.residuals import MeasuredValues, Residuals
from torchcal.analysis.whitening import Covariance
from torchcal.calibration import blocks


def linear(values, cell, slopes, sd=0.1, emulator=0.0, discrepancy=0.0, estimated=False):
    """A model whose cells are `slopes @ theta`, with draws from its least-squares posterior."""
    rng = np.random.default_rng(0)
    size = slopes.shape[1]
    count = len(values)
    design = slopes[cell]
    zeros = np.zeros(count, int)
    centre = np.linalg.lstsq(design, values)[0]
    spread = sd**2 * np.linalg.inv(design.T @ design)
    theta = rng.multivariate_normal(centre, spread, 4000)
    ones = np.ones((len(slopes), len(slopes)))
    plain = {"degrees": np.full(count, np.inf), "stretch": np.ones(count), "discounted": zeros > 0}
    return Residuals(
        measured=MeasuredValues(
            zeros, zeros, cell, values, np.full(count, sd**2), zeros, np.full(count, estimated), **plain
        ),
        names=list("abc"[:size]),
        theta=theta,
        prior=1e4 * rng.normal(size=(100, size)),
        low=np.full(size, -np.inf),
        high=np.full(size, np.inf),
        means=theta @ slopes.T,
        at=lambda points: points @ slopes.T,
        noise=Covariance(sd**2 / np.bincount(cell), 0 * ones, False),
        discrepancy=Covariance(
            0 * ones[0], discrepancy * 0.5 ** np.abs(np.subtract.outer(*[range(len(ones))] * 2)), False
        ),
        emulator=Covariance(0 * ones[0], emulator**2 * ones, False),
        trend=ones[:, : int(discrepancy > 0)],
        understated=np.ones(1),
    )


def test_deleted_residuals_are_those_of_dense_refits():
    rng = np.random.default_rng(1)
    cell = np.array([0, 0, 1, 2, 2, 2, 3, 4, 5, 5])
    slopes = rng.normal(size=(6, 2))
    values = rng.normal(size=10)
    own = linear(values, cell, slopes, discrepancy=0.04)
    regression = Regression(own)
    found = regression.deleted_residuals(regression.refit(own.theta[0]))
    precision = np.linalg.inv(0.01 * np.eye(10) + own.discrepancy.shared[np.ix_(cell, cell)])
    for i in range(10):
        design = np.column_stack([slopes[cell], np.ones(10), np.arange(10) == i])
        covariance = np.linalg.inv(design.T @ precision @ design)
        assert found[i] == pytest.approx(
            (covariance @ design.T @ precision @ values)[-1] / covariance[-1, -1] ** 0.5, 1e-4
        )


def test_outliers_that_mask_each_other_are_found_under_an_inflated_noise():
    x = np.linspace(0.1, 1, 16)
    values = 2 * x + 0.02 * np.random.default_rng(2).normal(size=16) + np.isin(np.arange(16), [3, 11, 12])
    found = Regression(linear(values, np.arange(16), x[:, None], sd=0.4, estimated=True)).screen()
    assert sorted(found.fit.dropped) == [3, 11, 12]
    assert abs(found.fit.theta[0] - 2) < 4 * 0.02 / np.linalg.norm(x)


def test_sound_measurements_are_seldom_flagged():
    """At a rate of 0.002 each, 3 or more flags in 150 tries have a chance of 0.4%."""
    rng = np.random.default_rng(3)
    x = np.linspace(0.1, 1, 8)
    outliers = 0
    misfit = 0
    for _ in range(150):
        found = Regression(linear(x + 0.1 * rng.normal(size=8), np.arange(8), x[:, None])).screen()
        outliers += bool(found.fit.dropped)
        misfit += misfits(found.whole.residual @ found.whole.residual, 8)
    assert outliers < 3 and misfit < 3


def test_the_effect_is_the_shift_that_the_emulators_error_causes():
    """An error of sd 0.01 that all of 9 measurements share moves their mean by 0.3 of its sd."""
    own = linear(np.zeros(9), np.arange(9), np.ones((9, 1)), emulator=0.01)
    effect = measure_emulator_effect(own, 1)
    assert (effect.shift, effect.error[0], effect.noise[0]) == pytest.approx((0.3, 0.01, 0.1), rel=0.03)


@pytest.mark.parametrize("name", ["one_output", "ragged_outputs", "basis_imputed", "curve", "noise_covariance"])
@torch.no_grad()
def test_the_covariance_is_that_of_the_samplers_likelihood(name):
    """Moving the measurements changes the log likelihood by half the change in the whitened sum of squares."""
    own = case(name)
    values = own.values(1)
    left_out = emulator_scores.leave_out(own.model, own.study, own.values(1))
    found = posterior_residuals(own.study, own.model, values, emulator_scores.LeftOut(left_out.mean, 1e6 * left_out.sd))
    gaps = (found.measured.value - found.means[0, found.measured.cell])[:, None]
    before = blocks.log_likelihood(own.model, values, False)[0]
    step = np.linspace(-0.3, 0.5, found.means.shape[1])
    moved = type(own.model)(own.study, own.model.emulator)
    moved.field.value.add_(torch.from_numpy(step))
    moved.likelihood.observation = moved.likelihood.observation.with_field(moved.field)
    change = float(blocks.log_likelihood(moved, values, False)[0] - before)
    squares = [(found.whitening()(each) ** 2).sum() for each in (gaps, gaps + step[found.measured.cell, None])]
    assert change == pytest.approx(0.5 * (squares[0] - squares[1]), rel=1e-5)
