"""Intervals that cover points which the emulator has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.cases import CPU
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from experiments.common.emulation import Fitted
from experiments.validation.emulator_coverage import Trial
from torchcal import randomness
from torchcal.emulator.builtin import estimate, recalibration, sparse
from torchcal.emulator.builtin.account import account
from torchcal.emulator.builtin.posterior import KrigingPosterior
from torchcal.emulator.fitting import fit_emulator
from torchcal.mcmc.metric import find_mode
from torchcal.mcmc.workers import Workers


def posterior(emulator, fit):
    return KrigingPosterior(fit, emulator.correlation, emulator.stationary, emulator.series)


def table(simulate, count, size, seed=0):
    points = np.random.default_rng(seed).random((count, size))
    return pd.DataFrame(points).add_prefix("t").assign(y=simulate(points))


def study_of(runs, hyperparameters=None, **emulator):
    return torchcal.Study(
        runs=runs,
        parameters={name: {"bounds": [0, 1]} for name in runs.columns[:-1]},
        outputs={"y": {"observed": runs["y"].quantile(0.3), "noise_sd": 1e-3, "transform": "none"}},
        emulator={"fit": "runs_only", **emulator},
        hyperparameters=hyperparameters or {},
    )


def bent(t):
    return np.sin(3 * t[:, 0]) + np.tanh(3 * (t[:, 1] - t[:, 2])) + 0.1 * np.tanh(3 * t[:, 3:].sum(1) - 4.5)


def only(kriging, runs):
    return kriging.subset(slice(None), runs)


def test_the_variance_of_errors_is_not_set_by_a_few_wild_ones():
    """Its standard error is 1%."""
    squares = 4 * tensor(np.random.default_rng(0).normal(size=20000)) ** 2
    assert float(recalibration.robust_variance(squares)) == pytest.approx(4, rel=0.04)
    squares[:100] = 1e4
    assert 4 < recalibration.robust_variance(squares) < 4.4


@torch.no_grad()
def test_one_newton_step_stands_in_for_a_refit_without_each_run():
    study = study_of(table(bent, 50, 6), lengths="scaled", mean="constant", far_runs="full", intervals="paper")
    emulator = fit_emulator(study, CPU)
    kriging = emulator.kriging
    space = emulator.series_space
    everything = torch.arange(50)
    mode = find_mode(estimate.log_posterior(kriging, space, True), emulator.estimate.free)[0]

    def squares(free):
        residual, variance = kriging.condition(space.values(free)).gp.leave_one_out()
        return (residual.square() / variance)[0]

    densities = [estimate.log_posterior(only(kriging, everything[everything != i]), space, True) for i in range(50)]
    refitted = torch.stack([squares(find_mode(density, mode)[0])[i] for i, density in enumerate(densities)])
    each = squares(mode), recalibration.refitted_squared_z(kriging, space, mode), refitted
    flattered, found, truth = recalibration.robust_variance(torch.stack(each))
    assert truth > 1.2 * flattered and abs(found - truth) < 0.5 * (truth - flattered)


def test_recalibration_moves_no_mean_and_can_be_turned_off(tmp_path):
    trials = [Trial(tmp_path, 250, settings=(f"emulator.intervals={kind}",)) for kind in ("auto", "paper")]
    wide, narrow = (Fitted(trial.study) for trial in trials)
    found = [trial.scores(fit.errors(trial.points)) for trial, fit in zip(trials, (wide, narrow), strict=True)]
    assert found[1]["coverage"] < 0.85 < found[0]["coverage"] < 0.95
    means = [fit.emulator.posterior().marginals(fit.emulator.points[:9] ** 2)[0] for fit in (wide, narrow)]
    assert_close(*means, atol=1e-6, rtol=0)
    for fit, noted in ((wide, True), (narrow, False)):
        assert any("cover left-out runs" in note for note in account(fit.study, fit.emulator)[1]) == noted


def test_an_sd_that_the_user_gave_is_kept():
    emulator = fit_emulator(study_of(table(bent, 60, 6), {"emulator.sd": 0.01}), CPU)
    assert float(emulator.estimate.values[0, 0]) == pytest.approx(0.01)


def test_intervals_cover_where_the_runs_are_followed_loosely():
    """The far points' coverage has a standard error of about 0.04, from the hundred runs that set it."""

    def rough_above(t):
        return t[:, 0] + 0.2 * np.sin(3 * t[:, 1]) + (t[:, 0] - 0.6).clip(0) * 0.3 * np.sin(900 * t[:, 1] * t[:, 2])

    fresh = table(rough_above, 2000, 3, 1)
    runs = table(rough_above, 300, 3)
    wide, narrow = (Fitted(study_of(runs, intervals=kind)).errors(fresh) for kind in ("auto", "paper"))
    far = fresh["t0"].to_numpy() > 0.7
    near = fresh["t0"].to_numpy() < 0.3
    assert narrow[far].coverage < 0.5 and wide[far].coverage > 0.78
    assert np.median(wide[near].sd) < 0.05 * np.median(wide[far].sd)


@torch.no_grad()
def test_left_out_runs_are_scored_against_the_average_of_the_blocks():
    emulator = fit_emulator(study_of(table(bent, 120, 6), intervals="paper"), CPU)
    kriging = emulator.kriging
    values = emulator.estimate.values.clone()
    values[:, 1] = 1e-4
    solved = sparse.solve(kriging, replace(emulator.estimate, values=values), 5, 0, Workers())
    blocks = randomness.permutation(randomness.stream(CPU, 0), 120).tensor_split(3)
    for run in (3, 50, 99):
        fits = [only(kriging, block[block != run]).condition(values)[0] for block in blocks]
        mean = sum(posterior(emulator, fit).marginals(kriging.points[run, None])[0] for fit in fits) / 3
        assert_close(solved.residuals[0, run], kriging.basis.scores[0, run] - mean[0, 0])


@torch.no_grad()
def test_a_sparse_emulator_that_is_all_but_exact_among_its_runs_keeps_its_uncertainty_beyond_them():
    """In the likelihood and in predictions, its sd is within a factor of two of the exact one's."""
    runs = table(lambda t: np.sin(5 * t[:, 0]) * np.exp(t[:, 1]), 700, 2).query("t0 < 0.6")
    emulator = fit_emulator(study_of(runs, approximation="sparse", rank=200), CPU)
    beyond = tensor([[0.8, 0.5], [0.9, 0.2], [1.0, 0.9]])
    exact = posterior(emulator, emulator.kriging.condition(emulator.estimate.values)[0]).marginals(beyond)[1][0]
    for variance in (emulator.posterior().marginals(beyond)[1][0], emulator.predict(beyond).variance[:, 0]):
        assert (variance / exact).log().abs().max() < np.log(4)


@pytest.mark.slow
def test_a_large_design_resolves_effects_that_its_sample_could_not(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcal.emulator.builtin.emulator.MOST_RUNS_FOR_SPARSE_MODE", 500)
    trial = Trial(tmp_path, 4000, settings=("emulator.rank=600",))
    tuned = trial.scores(Fitted(trial.study).errors(trial.points))
    assert 0.85 < tuned["coverage"] < 0.95
    monkeypatch.setattr("torchcal.emulator.builtin.tuning._MOST_SOLVES", 1)
    assert tuned["rmse"] < 0.85 * trial.scores(Fitted(trial.study).errors(trial.points))["rmse"]
