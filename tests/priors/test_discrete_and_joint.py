"""Discrete parameters and joint priors, against enumeration, closed forms and SciPy's densities."""

import json
import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from scipy import stats
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from torchcal import randomness
from torchcal.errors import InputError
from torchcal.mcmc.discrete import step_discrete
from torchcal.planning.design import first_design, prior_medians
from torchcal.priors.space import parameter_space

CPU = torch.device("cpu")
QUICK = {"emulator": {"fit": "runs_only"}, "sampler": {"workers": 1, "max_minutes": 2}}
OUTPUT = {"y": {"observed": 1.0, "noise_sd": 0.1}}
MEAN, COVARIANCE = [0.4, 0.6], [[0.04, 0.015], [0.015, 0.01]]
NORMAL = {"parameters": ["a", "b"], "prior": "multivariate_normal", "mean": MEAN, "covariance": COVARIANCE}
DIRICHLET = {"parameters": ["a", "b", "c"], "prior": "dirichlet", "concentration": [2, 0.7, 3]}
SCHEMES = {"upwind": 0.0, "central": 0.25, "=weno 5": -0.1}
DISCRETE = {"n": {"integer": True, "bounds": [1, 6]}, "scheme": {"levels": list(SCHEMES)}, "a": [0, 1]}


def declared(parameters=None, joint=None, **changes):
    return torchcal.Study(parameters=parameters, joint_priors=joint, outputs=OUTPUT, **changes)


JOINTS = {
    "normal": (None, NORMAL, lambda r, n: r.multivariate_normal(MEAN, COVARIANCE, n)),
    "cut_normal": (
        {"a": [0.3, 0.9], "b": [-math.inf, 0.7]},
        NORMAL,
        lambda r, n: (d := r.multivariate_normal(MEAN, COVARIANCE, n))[(abs(d[:, 0] - 0.6) < 0.3) & (d[:, 1] < 0.7)],
    ),
    "dirichlet": (None, DIRICHLET, lambda r, n: r.dirichlet(DIRICHLET["concentration"], n)),
    "own": (
        None,
        {"parameters": ["a", "b"], "prior": dist.Gamma(torch.tensor([2.0, 5.0]), 3.0).to_event(1)},
        lambda r, n: r.gamma([2, 5], 1 / 3, (n, 2)),
    ),
    "sphere": (
        None,
        {"parameters": ["a", "b"], "prior": dist.ProjectedNormal(torch.tensor([1.0, 0.5]))},
        lambda r, n: (d := r.normal([1, 0.5], 1, (n, 2))) / np.linalg.norm(d, axis=1, keepdims=True),
    ),
}


@pytest.mark.parametrize("name", JOINTS)
@torch.no_grad()
def test_a_joint_priors_free_density_and_its_draws_are_the_prior(name):
    """Normal points that are weighted by the density, and draws, against NumPy's; and the gradient."""
    parameters, joint, reference = JOINTS[name]
    space, generator = parameter_space(declared(parameters, joint).parameters, CPU), randomness.stream(CPU, 0)
    expected, free = (
        tensor(reference(np.random.default_rng(0), 100_000)),
        2.5 * randomness.normal(generator, 40_000, space.size),
    )
    weights = (space.evaluate(free)[1] + 0.5 * (free / 2.5).square().sum(1)).softmax(0)
    drawn = space.sample(4000, generator)
    for points, shares in ((free, weights), (drawn, torch.full_like(drawn[:, 0], 1 / 4000))):
        for moment in (lambda v: v, lambda v: v * v[:, :1]):
            error = moment(expected).std(0) * (shares.square().sum() + 1 / len(expected)).sqrt()
            assert ((shares @ moment(space.report(points)) - moment(expected).mean(0)).abs() < 4.5 * error).all()
    assert_close(weights @ free.square(), drawn.square().mean(0), rtol=0.15, atol=0)
    free, slopes, step = drawn[:3], free[:3], 1e-6 * free[3:6]
    ends = [(own[0] * slopes).sum(1) + own[1] for own in (space.evaluate(free + s * step) for s in (1, -1))]
    assert_close((space.evaluate(free)[2](slopes) * step).sum(1), (ends[0] - ends[1]) / 2, rtol=1e-5, atol=1e-12)
    assert_close(space.values(space.to_free(space.values(free))), space.values(free))


@torch.no_grad()
def test_steps_between_discrete_values_keep_their_distribution():
    parameters = {
        "n": {"integer": True, "bounds": [1, 30], "prior": "log_uniform"},
        "scheme": {"levels": list(SCHEMES)},
        "cells": {"levels": [0.5, 64, 8]},
    }
    space, generator = parameter_space(declared(parameters).parameters, CPU), randomness.stream(CPU, 0)

    def likelihood(n, scheme, cells):
        return -0.5 * ((n - 6 - 3 * scheme - cells / 16) / 4) ** 2

    def density(free, _):
        return space.evaluate(free)[1] + likelihood(*space.report(free).T), free

    free = space.sample(4000, generator)
    for _ in range(12):
        free = space.shaken(step_discrete(density, free, space.stairs, generator), generator)
    grid = torch.cartesian_prod(tensor(range(1, 31)), tensor(range(3)), tensor([0.5, 8, 64]))
    exact, found = (likelihood(*grid.T) - grid[:, 0].log()).softmax(0), space.report(free)
    for column, value in [(0, 1), (0, 7), (0, 15), (1, 0), (1, 2), (2, 0.5), (2, 64)]:
        share = float(exact[grid[:, column] == value].sum())
        assert (found[:, column] == value).double().mean() == pytest.approx(share, abs=4 * math.sqrt(share / 4000))
    assert_close(space.from_report(found), space.values(free))


def test_designs_keep_to_the_priors():
    table = first_design(declared(DISCRETE), 36)
    assert table["n"].dtype == np.int64 and table["n"].value_counts().tolist() == [6] * 6
    assert table["scheme"].value_counts().to_dict() == dict.fromkeys(SCHEMES, 12)
    assert not first_design(declared({name: DISCRETE[name] for name in ("n", "scheme")}), 18).duplicated().any()
    table = first_design(declared(joint=DIRICHLET), 60)
    assert np.allclose(table.sum(axis=1), 1) and np.allclose(table.mean(), np.array([2, 0.7, 3]) / 5.7, atol=0.02)
    assert np.allclose(prior_medians(declared(joint=DIRICHLET)).sum(axis=1), 1)
    assert first_design(declared(joint=NORMAL), 60).corr().loc["a", "b"] == pytest.approx(0.75, abs=0.1)


def discrete_study(count=72):
    """The simulator fails for a above 0.8."""
    runs = first_design(declared(DISCRETE), count)
    y = 0.4 * runs["n"] * runs["a"] + runs["scheme"].map(SCHEMES)
    outputs = {"y": {"observed": 1.0, "noise_sd": 0.03}, "z": {"observed": 0.1, "noise_sd": 0.12}}
    runs = runs.assign(y=y.where(runs["a"] < 0.8), z=runs["scheme"].map(SCHEMES) + 0.01 * runs["a"])
    return torchcal.Study(runs=runs, parameters=DISCRETE, outputs=outputs, **QUICK)


@pytest.mark.slow
def test_a_discrete_posterior_on_islands_matches_enumeration(tmp_path):
    result = torchcal.calibrate(discrete_study(), out=tmp_path, progress=False)
    n, offset, a = np.meshgrid(np.arange(1, 7), list(SCHEMES.values()), np.linspace(0, 1, 2001), indexing="ij")
    exact = stats.norm.pdf(0.4 * n * a + offset, 1, 0.03) * stats.norm.pdf(offset + 0.01 * a, 0.1, 0.12)
    rows = json.loads((tmp_path / "summary.json").read_text())["ignoring_failures"]
    for name, axes in (("n", (1, 2)), ("scheme", (0, 2))):
        found = list(rows[name]["probabilities"].values())
        assert found == pytest.approx(exact.sum(axes) / exact.sum(), abs=2 / math.sqrt(rows[name]["ess_bulk"]))
    assert result.converged and result.draws["a"].quantile(0.98) < 0.85 and rows["scheme"]["mean"] is None

    opened, written = torchcal.load(tmp_path), pd.read_csv(tmp_path / "draws.csv")
    assert written["n"].dtype == np.int64 and set(written["scheme"]) == {"upwind", "central", "'=weno 5"}
    codes = xr.open_datatree(tmp_path / "posterior.nc")["posterior"]["scheme"]
    assert np.array(list(SCHEMES))[codes.values.ravel()].tolist() == opened.draws["scheme"].tolist()
    assert opened.predict()["y_mean"][0] == pytest.approx(1, abs=0.01)
    at = {"n": [2, 2], "scheme": ["central", "upwind"], "a": [0.3, 0.95]}
    assert opened.predict(at, "simulator")["y_mean"][0] == pytest.approx(0.49, abs=0.01)
    assert opened.admissible(at)["p_admissible"].round().tolist() == [1, 0]
    for purpose in ("boundary", "posterior"):
        table = opened.suggest(4, purpose=purpose)
        assert table["n"].dtype == np.int64 and set(table["scheme"]) <= set(SCHEMES)


def joint_study(joint, count=30):
    runs = first_design(declared(joint=joint), count)
    return declared(joint=joint, runs=runs.assign(y=2 * runs["a"] + 0.5 * runs["b"]), **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "dirichlet"])
def test_a_posterior_under_a_joint_prior_is_the_reweighted_prior(name, tmp_path):
    result = torchcal.calibrate(joint_study(JOINTS[name][1]), out=tmp_path, progress=False)
    draws = JOINTS[name][2](np.random.default_rng(0), 400_000)
    weights = stats.norm.pdf(2 * draws[:, 0] + 0.5 * draws[:, 1], 1, 0.1)
    mean = np.average(draws, 0, weights)
    sd, table = np.sqrt(np.average((draws - mean) ** 2, 0, weights)), torchcal.load(tmp_path).summary()
    assert (np.abs(table["mean"] - mean) < 4 * sd / np.sqrt(table["ess_bulk"])).all()
    assert (np.abs(table["sd"] / sd - 1) < 4 / np.sqrt(table["ess_tail"])).all()
    assert result.trustworthy
    assert name == "normal" or np.allclose(result.suggest(3).sum(axis=1), 1)


def test_the_design_check_names_the_prior_that_mends_it():
    runs = first_design(declared(joint=DIRICHLET), 20).assign(y=np.arange(20.0))
    check = declared(["a", "b", "c"], runs=runs).describe()["checks"]["design"]
    assert not check["ok"] and 'parameters = ["a", "b", "c"], prior = "dirichlet"' in check["message"]
    assert declared(joint=DIRICHLET, runs=runs).describe()["checks"]["design"]["ok"]


def log_joint(model, **given):
    trace = pyro.poutine.trace(pyro.condition(model, {name: tensor(v) for name, v in given.items()})).get_trace()
    return float(trace.log_prob_sum())


def test_the_pyro_model_has_the_joint_and_discrete_priors():
    model, points = torchcal.pyro_model(joint_study(DIRICHLET)), np.array([[0.4, 0.1, 0.5], [0.3, 0.3, 0.4]])
    found = [log_joint(model, **{"a,b,c": point}) for point in points]
    expected = stats.dirichlet.logpdf(points.T, [2, 0.7, 3]) + stats.norm.logpdf(points @ [2, 0.5, 0], 1, 0.1)
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.01)
    model = torchcal.pyro_model(discrete_study(54))
    found = [log_joint(model, n=5, scheme=0, a=0.5), log_joint(model, n=4, scheme=1, a=0.45)]
    expected = stats.norm.logpdf([1.0, 0.97], 1, 0.03) + stats.norm.logpdf([0.005, 0.2545], 0.1, 0.12)
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.1)
    assert log_joint(model, n=4.5, scheme=0, a=0.5) == -math.inf


@pytest.mark.parametrize("joint", [NORMAL, DIRICHLET, JOINTS["own"][1]])
def test_a_study_is_stored_with_its_priors(joint):
    study = declared({"n": DISCRETE["n"], "scheme": DISCRETE["scheme"], "cells": {"levels": [8, 0.5]}}, joint)
    meta, arrays = study.to_payload()
    again = torchcal.Study.from_payload(json.loads(json.dumps(meta, allow_nan=False)), arrays, study.user_objects())
    assert [repr(column) for column in again.parameters] == [repr(column) for column in study.parameters]
    if study.user_objects():
        other = dist.Gamma(torch.tensor([2.0, 4.0]), 3.0).to_event(1)
        with pytest.raises(InputError, match="computes other values"):
            torchcal.Study.from_payload(meta, arrays, {"parameters.a,b": other})


@pytest.mark.parametrize(
    ("parameters", "joint", "message"),
    [
        ({"n": {"integer": True, "bounds": [1.2, 2.5]}}, None, "from 2 to 1,000,000 whole numbers, not 1"),
        ({"n": {"integer": True, "prior": "normal", "mean": 3, "sd": 1}}, None, "needs finite bounds"),
        ({"s": {"levels": ["a", "A"]}}, None, "two or more levels, each once"),
        ({"s": {"levels": ["a", "b"], "bounds": [0, 1]}}, None, "bounds cannot go with levels"),
        ({"s": {"categorical": True}}, None, "its levels are unknown"),
        (None, NORMAL | {"mean": [1, 2, 3]}, "3 values for 2 parameters"),
        (None, NORMAL | {"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        (None, NORMAL | {"covariance": [1, 1]}, "2 rows of 2 numbers"),
        (None, NORMAL | {"concentration": [1, 1]}, "concentration cannot go with"),
        (None, DIRICHLET | {"concentration": [1, 0, 1]}, "must be above 0"),
        (None, [NORMAL, DIRICHLET], "in another joint prior"),
        (None, NORMAL | {"parameters": ["a", "y"]}, "is an input or an output"),
        ({"a": {"fixed": 1}}, NORMAL, "has fixed of its own"),
        ({"a": [5, 6]}, NORMAL, "hardly any of this prior"),
        (None, {"parameters": ["a", "b"], "prior": dist.Normal(torch.zeros(2), 1.0)}, r"to_event\(1\)"),
    ],
)
def test_what_is_refused(parameters, joint, message):
    with pytest.raises(InputError, match=message):
        declared(parameters, joint)


def test_a_run_that_is_no_integer_is_refused():
    with pytest.raises(InputError, match=r'row 2, column "n": 2\.5 is not a whole number'):
        declared({"n": {"integer": True}}, runs={"n": [1, 2.5, 4], "y": [1, 2, 3]})
