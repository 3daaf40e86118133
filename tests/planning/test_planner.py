"""Whole campaigns through the planner, on simulators whose posterior is known on a grid."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcal
from torchcal import records
from torchcal.planning import particles
from torchcal.planning.particles import ParticlePosterior
from torchcal.planning.records import PlannerState
from torchcal.planning.search import multistart
from torchcal.planning.stopping import posterior_shift
from torchcal.testing import forbid_default_device

UNIT = {"bounds": [0, 1]}
GRID = np.linspace(0, 1, 4001)


@pytest.fixture(autouse=True)
def few_particles(monkeypatch):
    monkeypatch.setattr(particles, "_MOST_PARTICLES", 300)


def curve(t):
    return np.where(t < 0.62, np.sin(3 * t) + 2 * t, np.nan)


def study_of(observed=2.1, noise_sd=0.1, **changes):
    keywords = {"parameters": {"t": UNIT}, "outputs": {"y": {"observed": observed, "noise_sd": noise_sd}}}
    return torchcal.Study(**keywords | changes)


def run(planner, simulate=lambda table: {"y": curve(table["t"])}):
    while size := planner.wave_size():
        table = planner.ask(size)
        planner.tell(table.assign(**simulate(table)))
    return planner


def error(draws, density):
    density = np.nan_to_num(density)
    return stats.wasserstein_distance(draws, GRID, None, density) / np.sqrt(np.cov(GRID, aweights=density))


@pytest.fixture(scope="module")
def finished():
    return run(torchcal.Planner(study_of(), max_runs=200))


def test_an_easy_problem_settles_early_on_the_posterior_cut_where_runs_fail(finished):
    assert finished.stopped == "settled" and finished.spent < 50 and finished.verification.ok
    assert [finished.waves[i].purpose for i in (0, -1)] == ["design", "verify"]
    draws = finished.quick_draws()["t"]
    assert error(draws, stats.norm.pdf(curve(GRID), 2.1, 0.1)) < 0.2 and (draws > 0.62).mean() < 0.1


@pytest.mark.slow
def test_the_result_is_as_good_and_suggests_more_runs_for_the_posterior(finished):
    result = finished.result(workers=1, chains=2, progress=False)
    assert error(result.draws["t"], stats.norm.pdf(curve(GRID), 2.1, 0.1)) < 0.15 and result.checks["emulator"].ok
    table = result.suggest(4, purpose="posterior")
    assert len(table) == 4 and (np.sin(3 * table["t"]) + 2 * table["t"]).between(1.7, 2.5).all()
    with pytest.raises(torchcal.InputError, match='"boundary" or "posterior"'):
        result.suggest(4, purpose="fun")


def test_it_is_rebuilt_from_its_state_and_the_table(finished):
    state = records.from_tree(PlannerState, json.loads(json.dumps(records.to_tree(finished.state), allow_nan=False)))
    again, table = torchcal.Planner(study_of(), 200, state=state), finished.study.runs_table()
    again.tell(table[:-1])
    assert again.pending["t"].tolist() == table["t"][-1:].tolist() and again.wave_size() == 0 and not again.settled
    again.tell(table[-1:])
    assert again.settled and again.verification == finished.verification


def test_pending_runs_are_not_asked_for_again_and_lost_ones_give_their_budget_back(monkeypatch):
    monkeypatch.setattr(multistart, "_PRECISE", np.inf)
    t = np.linspace(0.02, 0.6, 5)
    planner = torchcal.Planner(study_of(noise_sd=1e-4, observed=1.5, runs={"t": t, "y": curve(t)}), max_runs=12)
    first, second = planner.ask(2), planner.ask(2)
    assert planner.waves[0].purpose == "refine" and len(planner.pending) == 4 and planner.wave_size() == 0
    assert len(set(first["t"]) | set(second["t"])) == 4
    planner.tell(first.round(5).assign(status="lost"))
    assert planner.spent == 0 and planner.pending.equals(second)
    with pytest.raises(torchcal.InputError, match='"t"'):
        planner.tell(pd.DataFrame({"t": ["soon"], "y": [1.0]}))
    assert planner.pending.equals(second)


def test_it_goes_on_filling_the_space_while_everything_fails():
    def simulate(table):
        return {"y": np.where(table["t"] > 0.93, 30 * table["t"], np.nan)}

    planner = run(torchcal.Planner(study_of(observed=29.0), max_runs=30), simulate)
    assert not planner.study.success[: planner.waves[0].size].all() and planner.waves[1].purpose == "design"
    assert planner.quick_draws()["t"].median() == pytest.approx(29 / 30, abs=0.003)
    hopeless = run(torchcal.Planner(study_of(), max_runs=12), lambda table: {"y": np.nan})
    assert (hopeless.stopped, hopeless.spent, hopeless.progress()) == ("budget", 12, None)
    with pytest.raises(torchcal.InputError, match="every run failed"):
        hopeless.result()


def test_a_stochastic_simulator_is_repeated_and_its_scatter_counts_as_noise():
    random = np.random.default_rng(0)

    def simulate(table):
        return {"y": 4 * table["t"] + 0.2 * random.normal(size=len(table))}

    planner = run(torchcal.Planner(study_of(observed=2.0), max_runs=60, batch=12), simulate)
    assert planner.study.runs_table()["t"].duplicated().sum() == 3 and planner.verification.ok
    # The runs fix the scatter's sd to about a tenth, and the mean to about 0.15 posterior sds.
    assert error(planner.quick_draws()["t"], stats.norm.pdf(4 * GRID, 2, np.hypot(0.1, 0.2))) < 0.5


def test_a_rough_simulator_is_not_called_settled():
    planner = torchcal.Planner(study_of(observed=2.0, noise_sd=0.02), max_runs=30, batch=9)
    run(planner, lambda table: {"y": 4 * table["t"] + 0.2 * np.sin(9000 * table["t"])})
    assert planner.stopped == "budget" and planner.spent == 30 and not planner.verification.ok


def test_doubt_is_the_shift_that_the_emulators_error_causes():
    """With y = t, an error e that is alike everywhere moves the posterior by e over the noise sd."""
    t = np.linspace(0, 1, 12)
    fixed = {"emulator.sd": 1.0, "emulator.length": 5.0}
    study = study_of(0.5, 0.05, runs={"t": t, "y": t}, hyperparameters=fixed, emulator={"nugget": 1e-4})
    posterior = ParticlePosterior(study, 0)
    emulator, middle = posterior.model.emulator, torch.tensor([[0.5]], dtype=torch.float64)
    sd = float(emulator.posterior().covariance(middle, middle).sqrt()) * study.outputs[0].scale
    # The 80% quantile of 32 absolute normals is 1.28, with an sd of 0.2.
    assert posterior_shift(posterior, 10.0).emulator / (10 * sd / 0.05) == pytest.approx(1.28, abs=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("classifier", ["clipped_gp", "probit_regression"])
def test_inputs_a_discrepancy_unknown_noise_a_weight_and_an_unbounded_prior(classifier):
    x = np.tile(np.linspace(0.1, 0.9, 5), 2)
    measured = np.sin(6 * 0.4 * x) + 0.02 * x + 0.02 * np.random.default_rng(0).normal(size=10)
    study = torchcal.Study(
        field={"x": x, "y": measured},
        inputs={"x": UNIT},
        parameters={"t": {"prior": "normal", "mean": 0.5, "sd": 0.25}, "k": {"fixed": 6}},
        outputs=["y"],
        classifier=classifier,
        weight=lambda theta: theta["t"] > 0.1,
        hyperparameters={"discrepancy.sd": {"bounds": [0, 0.1]}},
    )

    def simulate(table):
        assert (table["t"] > 0.1).all() and (table["k"] == 6).all()
        return {"y": np.sin(table["k"] * table["t"] * table["x"]).where(table["t"] + 0.2 * table["x"] < 0.85)}

    planner = run(torchcal.Planner(study, max_runs=36, batch=9), simulate)
    assert max(wave.size for wave in planner.waves) <= 9
    found = planner.progress().parameters["t"]
    assert abs(found.median - 0.4) < 0.02 and found.sd < 0.03


@pytest.mark.slow
def test_a_curve_of_many_outputs():
    places = np.linspace(0, 1, 60)

    def outputs(a, b):
        return {f"y_{i}": 3 * a * place + np.sin(3 * place) * b**2 for i, place in enumerate(places[1:])}

    study = torchcal.Study(
        field={name: [value] for name, value in outputs(0.3, 0.6).items()},
        parameters={"a": UNIT, "b": UNIT},
        outputs={"y_*": {"positions": "from_names", "noise_sd": 0.02}},
        discrepancy={"enabled": False},
    )
    planner = run(torchcal.Planner(study, max_runs=60), lambda table: outputs(table["a"], table["b"]))
    slopes = np.c_[3 * places[1:], 1.2 * np.sin(3 * places[1:])] / 0.02
    draws, sds = planner.quick_draws(), np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    assert planner.settled and np.allclose(draws.std(), sds, rtol=0.25)
    assert (np.abs(draws.mean() - [0.3, 0.6]) < 0.3 * sds).all()


def test_every_tensor_is_made_on_the_studys_device():
    """With a categorical input and a transform, and with runs pending."""
    study = torchcal.Study(
        field={"m": ["oak", "tin"], "y": [3.0, 6.0]},
        inputs={"m": {"levels": ["oak", "tin"]}},
        parameters={"t": UNIT},
        outputs={"y": {"noise_sd": 0.2, "transform": "log"}},
        discrepancy={"enabled": False},
        sampler={"device": "cpu"},
    )
    with forbid_default_device():
        planner = torchcal.Planner(study, max_runs=14)
        assert planner.pending.columns.tolist() == ["m", "t"]
        table = planner.ask(9)
        planner.tell(table.assign(y=np.exp(curve(table["t"])) * (1 + (table["m"] == "tin"))))
        planner.ask(2), planner.ask(3)
    assert [wave.purpose for wave in planner.waves] == ["design", "refine", "verify"]
    assert set(planner.pending["m"]) == {"oak", "tin"}


@pytest.mark.slow
def test_target_ranges_alone_settle_on_the_prior_within_them():
    planner = run(torchcal.Planner(study_of(outputs={"y": {"within": [1.0, 1.8]}}), max_runs=40))
    assert planner.stopped == "settled"
    assert error(planner.quick_draws()["t"], 1.0 * (np.abs(curve(GRID) - 1.4) < 0.4)) < 0.2


@pytest.mark.slow
def test_discrete_parameters_alone_settle_on_their_probabilities():
    offsets = {"low": 0.0, "middle": 0.45, "high": 0.2}

    def simulate(table):
        return {"y": np.sqrt(table["n"]) + table["kind"].map(offsets)}

    parameters = {"n": {"integer": True, "bounds": [1, 8]}, "kind": {"levels": list(offsets)}}
    planner = run(torchcal.Planner(study_of(parameters=parameters), max_runs=40), simulate)
    every = pd.MultiIndex.from_product([range(1, 9), offsets], names=["n", "kind"]).to_frame()
    exact = pd.Series(stats.norm.pdf(simulate(every)["y"], 2.1, 0.1), every.index)
    found = planner.quick_draws().value_counts(normalize=True).reindex(every.index, fill_value=0)
    assert planner.stopped == "settled" and (found - exact / exact.sum()).abs().max() < 0.1
