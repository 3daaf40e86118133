"""Deviance residuals against their closed forms."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import special
from support import narrow

from torchcal.likelihoods.deviance import Deviance

MEASURED = np.array([0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144.0])
VALUES = np.array([MEASURED + 0.5, 0.3 * MEASURED + 0.1, 40 * MEASURED + 7])


def test_counts():
    deviance = Deviance(narrow.study_of(MEASURED, {"noise": lambda value: dist.Poisson(value)}))
    expected = np.sign(VALUES - MEASURED) * np.sqrt(
        2 * (special.xlogy(MEASURED, MEASURED / VALUES) + VALUES - MEASURED)
    )
    np.testing.assert_allclose(deviance.residuals(VALUES), expected, atol=1e-3)
    assert deviance.noise_is_known and np.isfinite(deviance.residuals(-VALUES)).all()


def test_log_normal_noise_gives_differences_of_logarithms():
    deviance = Deviance(narrow.study_of(MEASURED + 1, {"noise": lambda value: dist.LogNormal(value.log(), 0.2)}))
    np.testing.assert_allclose(deviance.residuals(VALUES), np.log(VALUES / (MEASURED + 1)) / 0.2, atol=1e-3)


def test_an_unknown_noise_is_profiled_out():
    deviance = Deviance(narrow.study_of(MEASURED, {}))
    found = deviance(deviance.residuals(VALUES))
    expected = 12 * np.log(np.square(VALUES - MEASURED).sum(1))
    np.testing.assert_allclose(found - found[0], expected - expected[0])


def test_a_discrepancy_s_flat_mean_takes_up_an_offset():
    deviance = Deviance(narrow.study_of(MEASURED, discrepancy={"enabled": True}))
    assert deviance.without_offsets(deviance.residuals(MEASURED[None] + 3)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("entry", [{"noise_sd": 1.0}, {}])
def test_noise_is_a_good_fit_and_a_large_smooth_residual_a_bad_one(entry):
    deviance = Deviance(narrow.study_of(MEASURED, entry))
    noise, smooth = deviance.residuals(MEASURED + np.array([(-1.0) ** np.arange(12), np.linspace(-9, 9, 12)]))
    assert deviance.is_good_fit(noise) and not deviance.is_bad_fit(noise)
    assert deviance.is_bad_fit(smooth) and not deviance.is_good_fit(smooth)
