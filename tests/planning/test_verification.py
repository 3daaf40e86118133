"""The verdict on runs drawn from the posterior, and how told runs find those that were asked for."""

import numpy as np
import pytest

import torchcal
from torchcal.planning.matching import Told, match
from torchcal.planning.records import Forecast, OutputForecast
from torchcal.planning.verification import judge, sd_factor


def verdict(errors, sd, scatter=0.0, chance=0.99):
    """For a noise sd of 1. None is a failure."""
    forecasts = [Forecast(chance, {"y": OutputForecast(5.0, sd, scatter, 1.0)})] * len(errors)
    return judge(1, forecasts, [None if error is None else {"y": 5 + error} for error in errors])


def test_small_errors_that_were_expected_pass():
    found = verdict([0.1, -0.1, 0.1], sd=0.2)
    assert found.ok and (found.error, found.surprise) == pytest.approx((0.1, 0.5))


@pytest.mark.parametrize(
    ("errors", "sd", "words"),
    [
        ([1.0, -1.0], 1.0, "too large"),
        ([0.4, -0.4], 0.08, "5.0 times what it expected"),
        ([0.0, None, None], 0.1, "far more than the 0.0 expected"),
    ],
)
def test_large_errors_surprises_and_unexpected_failures_do_not(errors, sd, words):
    found = verdict(errors, sd)
    assert not found.ok and words in found.message


def test_failures_count_against_the_classifiers_own_chances():
    assert verdict([0.0, None, None], 0.1, chance=0.7).ok
    assert not verdict([None], 0.1, chance=0.7).ok


def test_a_stochastic_simulators_scatter_is_no_error():
    assert verdict(3 * np.random.default_rng(0).normal(size=8), sd=3.0, scatter=3.0).ok


@pytest.mark.parametrize(("outcome", "ok"), [(8.9, True), (12.0, True), (None, True), (6.5, False)])
def test_a_run_just_outside_must_fit_as_badly_as_was_said(outcome, ok):
    """It was predicted to be four noise sds from the posterior's own output. The draws inside are all right."""
    inside = [Forecast(0.99, {"y": OutputForecast(5.0, 0.1, 0.0, 1.0)})] * 3
    outside = Forecast(0.99, {"y": OutputForecast(9.0, 0.1, 0.0, 1.0, centre=5.0)})
    found = judge(1, [*inside, outside], [{"y": 5.05}] * 3 + [outcome and {"y": outcome}])
    assert (found.ok, found.runs, found.outside) == (ok, 3, 1) and ("too narrow" in found.message) != ok


@pytest.mark.parametrize(("error", "factor"), [(0.4, 2.0), (0.15, 1.0), (0.06, 0.6), (0.001, 0.4)])
def test_real_runs_outrank_the_emulators_sd_in_both_directions(error, factor):
    assert sd_factor(verdict([error, -error], sd=0.2)) == pytest.approx(factor)


def test_a_told_run_matches_what_it_is_a_rounding_of():
    study = torchcal.Study(parameters={"a": {"bounds": [0, 1]}}, outputs={"y": {"observed": 1.0, "noise_sd": 0.1}})
    asked = [{"a": 0.1234567}, {"a": 0.7654321}, {"a": 0.5012345}]
    told = [Told({"a": value}, False) for value in (0.8, 0.51234567, 0.12346)]
    assert match(study, told, asked) == [(0, 1), (2, 0)]
