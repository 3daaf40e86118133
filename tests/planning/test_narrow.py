"""Whole campaigns on narrow posteriors, against quadrature on the simulator itself.

A result has at least 400 effective draws, whose own error is up to 0.1 sd. Hence the limit of 0.2.
"""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import stats
from support import narrow
from support.narrow import MEASURED, NOISE_SD, TRUTH, X, curve, curves, error, finish, quadrature, study_of

import torchcal
from torchcal.testing import forbid_default_device

LIMIT = 0.2
QUIET = {"workers": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


@pytest.fixture(scope="module")
def finished():
    return finish(torchcal.Planner(study_of(), max_runs=60))


def test_a_thin_ridge_is_found_and_verified_inside_and_outside(finished):
    purposes = [wave.purpose for wave in finished.waves]
    assert finished.stopped == "settled" and finished.spent < 60
    assert purposes[:2] == ["design", "search"] and purposes[-1] == "verify"
    assert finished.verification.outside >= 1 and "just outside" in finished.verification.message
    assert error(finished.quick_draws(), quadrature()) < LIMIT


def test_the_result_takes_the_local_emulator_and_opens_again(finished, tmp_path):
    result = torchcal.calibrate(study_of(runs=finished.study.runs_table().drop(columns="status")), **QUIET)
    assert result.study.settings.emulator.name == "local_gp" and result.trustworthy
    assert error(result.draws, quadrature()) < LIMIT
    result.save(tmp_path / "result")
    table = pd.DataFrame([TRUTH], columns=["size", "rate"])
    again = torchcal.load(tmp_path / "result").predict(table, "simulator")
    pd.testing.assert_frame_equal(again, result.predict(table, "simulator"))
    assert abs(again["y_5_mean"][0] - curve(*TRUTH)[5]) < 0.1 * NOISE_SD


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_a_posterior_in_the_corner_of_a_saturating_output(seed):
    outputs = {"y": {"observed": 0.5, "noise_sd": 0.01}}
    study = torchcal.Study(parameters={"k": {"bounds": [0.01, 500]}}, outputs=outputs, sampler={"seed": seed})
    planner = finish(torchcal.Planner(study, max_runs=50), lambda table: table.assign(y=table.k / (1 + table.k)))
    draws = planner.result(**QUIET).draws["k"]
    assert draws.mean() == pytest.approx(1.0024, abs=0.008) and draws.std() == pytest.approx(0.0402, rel=0.15)


def _counts():
    measured = np.random.default_rng(1).poisson(1e4 * curve(*TRUTH)).astype(float)
    study = study_of(measured, {"noise": lambda value: dist.Poisson(1e4 * value)})
    return study, lambda theta: stats.poisson.logpmf(measured, 1e4 * curves(theta)).sum(1)


def _log_normal():
    measured = curve(*TRUTH) * np.exp(0.002 * np.random.default_rng(2).standard_normal(len(X)))
    study = study_of(measured, {"noise": lambda value: dist.LogNormal(value.log(), 0.002)})
    return study, lambda theta: -0.5 * np.square(np.log(curves(theta) / measured) / 0.002).sum(1)


def _student_t():
    measured = MEASURED + 3.0 * (np.arange(len(X)) == 4)
    study = study_of(measured, {"noise": "student_t", "noise_sd": NOISE_SD})
    return study, lambda theta: stats.t.logpdf((curves(theta) - measured) / NOISE_SD, 4).sum(1)


def _unknown_noise():
    """Under a flat prior on the sd, it integrates out to this power of the sum of squares."""
    return study_of(entry={}), lambda theta: -0.5 * (len(X) - 1) * np.log(np.square(curves(theta) - MEASURED).sum(1))


def _unbounded_priors():
    priors = {"size": {"prior": "log_normal", "median": 600, "factor": 3}, "rate": dist.HalfCauchy(1.0)}

    def log_density(theta):
        size, rate = theta.T
        log_prior = -0.5 * (np.log(size / 600) / np.log(3)) ** 2 + np.log(rate) - np.log1p(rate**2)
        return narrow.normal_log_likelihood(theta) + log_prior

    return study_of(parameters=priors), log_density


@pytest.mark.slow
@pytest.mark.parametrize("case", [_counts, _log_normal, _student_t, _unknown_noise, _unbounded_priors])
def test_any_likelihood_and_prior(case):
    study, log_density = case()
    result = finish(torchcal.Planner(study, max_runs=80)).result(**QUIET)
    assert result.study.settings.emulator.name == "local_gp" and result.checks["emulator"].ok
    assert error(result.draws, quadrature(log_density)) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("classifier", ["clipped_gp", "probit_gp", "probit_regression"])
def test_failures_on_the_way_there(classifier):
    def works(theta):
        return np.log(theta[:, 0] / 240) + np.log(theta[:, 1] / 0.45) < 0.8

    planner = torchcal.Planner(study_of(classifier=classifier), max_runs=80)
    result = finish(planner, lambda table: narrow.simulate(table, works)).result(**QUIET)
    assert not planner.study.success.all() and result.trustworthy
    assert error(result.draws, quadrature()) < LIMIT


@pytest.mark.slow
def test_inputs():
    x = X[::3]
    measured = MEASURED[::3]
    study = study_of(
        field={"x": x, "y": measured}, inputs={"x": {"bounds": [0.1, 1]}}, outputs={"y": {"noise_sd": 0.1}}
    )
    planner = torchcal.Planner(study, max_runs=150)
    result = finish(planner, lambda table: table.assign(y=curve(table["size"], table["rate"], table["x"]))).result(
        **QUIET
    )
    truth = quadrature(lambda theta: -0.5 * np.square((curves(theta)[:, ::3] - measured) / 0.1).sum(1))
    assert any(wave.purpose == "search" for wave in planner.waves) and result.checks["emulator"].ok
    assert error(result.draws, truth) < LIMIT


@pytest.mark.slow
def test_a_discrepancy():
    """Its hyperparameters are fixed, so that it integrates out in closed form. Its sd is relative to the outputs'."""
    measured = MEASURED + 0.2 * np.sin(7 * X)
    held = {"discrepancy.sd": {"fixed": 1e-3}, "discrepancy.length.position": {"fixed": 0.4}}
    study = study_of(measured, discrepancy={"enabled": True}, hyperparameters=held)
    result = finish(torchcal.Planner(study, max_runs=80)).result(**QUIET)
    sd = 1e-3 * np.sqrt(np.mean([output.scale**2 for output in result.study.outputs]))
    positions = np.linspace(0, 1, len(X))
    correlation = np.exp(-np.square((positions[:, None] - positions) / 0.4))
    precision = np.linalg.inv(NOISE_SD**2 * np.eye(len(X)) + sd**2 * correlation + 1e6)

    def log_density(theta):
        residuals = curves(theta) - measured
        return -0.5 * ((residuals @ precision) * residuals).sum(1)

    assert result.study.settings.emulator.name == "local_gp" and result.checks["emulator"].ok
    assert error(result.draws, quadrature(log_density)) < LIMIT


@pytest.mark.slow
def test_two_narrow_modes_both_keep_their_weight():
    """The simulator sees t only through (t - 0.45)², so 0.2 and 0.7 fit equally well."""

    def run(table):
        square = (table["t"] - 0.45) ** 2
        return table.assign(y=square + table["s"], z=np.exp(table["s"]) - square)

    observed = run(pd.DataFrame({"t": [0.2], "s": [0.3]})).iloc[0]
    outputs = {name: {"observed": observed[name], "noise_sd": 1e-4} for name in "yz"}
    study = torchcal.Study(parameters=dict.fromkeys("ts", {"bounds": [0, 1]}), outputs=outputs)
    draws = finish(torchcal.Planner(study, max_runs=150), run).result(**QUIET).draws["t"]
    assert (np.abs(np.abs(draws - 0.45) - 0.25) < 0.002).all()
    assert (draws < 0.45).mean() == pytest.approx(0.5, abs=0.1)


def test_with_many_workers_the_waves_are_few_and_full():
    planner = finish(torchcal.Planner(study_of(), max_runs=200), workers=16)
    searching = [wave.size for wave in planner.waves if wave.purpose == "search"]
    assert planner.settled and len(planner.waves) <= 12 and np.median(searching) >= 12


def test_a_search_that_is_cut_short_at_a_bad_fit_does_not_pass():
    """A frequency has a false mode at every multiple of the sampling's, and the budget allows one descent."""
    times = np.arange(12.0)

    def run(table):
        return table.assign(**{name: np.sin(table["w"] * t) for name, t in zip(narrow.NAMES, times, strict=True)})

    study = study_of(np.sin(0.37 * times), {"noise_sd": 0.01}, parameters={"w": {"bounds": [0.3, 3]}})
    starts = run(pd.DataFrame({"w": np.linspace(1.2, 3, 6)}))
    planner = torchcal.Planner(study.with_runs(starts), max_runs=6)
    result = finish(planner, run).result(draws=20, warmup=20, **QUIET)
    assert not planner.settled and "search ended with a bad fit" in result.checks["emulator"].message
    assert not result.trustworthy


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["marginal", "cut"])
def test_a_boundary_through_the_posterior_cuts_it(coupling):
    edge = np.quantile(quadrature()[:, 1], 0.6)

    def works(theta):
        return theta[:, 1] < edge

    planner = finish(torchcal.Planner(study_of(), max_runs=100), lambda table: narrow.simulate(table, works))
    result = planner.result(coupling=coupling, **QUIET)
    truth = quadrature()
    assert error(result.draws, truth[works(truth)]) < 0.3 or not result.trustworthy


def test_no_tensor_is_made_without_its_device():
    with forbid_default_device():
        planner = finish(torchcal.Planner(study_of(sampler={"device": "cpu"}), max_runs=24))
        result = planner.result(chains=2, draws=20, warmup=40, **QUIET)
    assert result.study.settings.emulator.name == "local_gp"


@pytest.mark.slow
@pytest.mark.parametrize("case", [lambda: (study_of(), narrow.normal_log_likelihood), _unknown_noise])
def test_runs_that_blow_up_elsewhere_change_nothing(case):
    def run(table):
        table = narrow.simulate(table)
        table[narrow.NAMES] = table[narrow.NAMES].mul(np.exp(150 * (table["rate"] - 1.2).clip(lower=0)), axis=0)
        return table

    study, log_density = case()
    result = finish(torchcal.Planner(study, max_runs=80), run).result(**QUIET)
    assert np.nanmax(result.study.run_y) > 1e100 and any("merely vast" in note for note in result.outcome.summary.notes)
    assert error(result.draws, quadrature(log_density)) < LIMIT
