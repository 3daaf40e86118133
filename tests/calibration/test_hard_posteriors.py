"""Posteriors that defeat a plain sampler, against quadrature of the true likelihood.

The designs are dense, so the emulator is the simulator. Shares must be within four Monte Carlo errors.
"""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.stats import qmc

import torchcal

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

GRID = (np.arange(1000) + 0.5) / 1000
DESIGN = np.linspace(0, 1, 41)


def calibrate(simulator, works, observed, sd, coupling="auto", **keywords):
    study = torchcal.Study(
        runs={"t": DESIGN, "y": np.where(works, simulator(DESIGN), np.nan)},
        parameters={"t": {"bounds": [0, 1]}},
        outputs={"y": {"observed": observed, "noise_sd": sd}},
        emulator={"fit": "runs_only"},
        **keywords,
    )
    result = torchcal.calibrate(study, coupling=coupling, workers=1, progress=False)
    assert result.converged
    return result, np.exp(-0.5 * ((simulator(GRID) - observed) / sd) ** 2)


def check_shares(result, density, cuts):
    size = result.details["parameters"]["t"]["ess_bulk"]
    for cut in cuts:
        share = density[GRID < cut].sum() / density.sum()
        assert 0.03 < share < 0.97
        assert (result.draws["t"] < cut).mean() == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / size))


def test_two_modes_get_their_weights():
    """The modes are 60 of their own sds apart, and the steeper one has about a third of the mass."""
    result, density = calibrate(lambda t: (t - 0.2) * (t - 0.8) * (1 + 2 * t), True, 0.0, 0.008)
    check_shares(result, density, [0.2, 0.5, 0.8])


@pytest.mark.slow
def test_an_admissible_set_in_two_pieces_that_holds_a_hundredth_of_the_posterior():
    result, density = calibrate(lambda t: t, abs(DESIGN - 0.5) > 0.19, 0.51, 0.07, "marginal")
    weighted = density * result.admissible(GRID)["p_admissible"].to_numpy()
    assert weighted.sum() / density.sum() < 0.011
    check_shares(result, weighted, [0.3, 0.5, 0.7])
    assert any("where the data fit best" in warning for warning in result.warnings)


def test_a_users_weight_multiplies_the_prior():
    def weight(theta):
        return (abs(theta["t"] - 0.5) > 0.1) * (1 + 3 * (theta["t"] > 0.5))

    result, density = calibrate(lambda t: t, True, 0.48, 0.1, weight=weight)
    check_shares(result, density * weight({"t": GRID}), [0.35, 0.5, 0.65])


@pytest.mark.slow
def test_a_ridge_from_bound_to_bound_with_bounces(bounces):
    """Most of the ridge is inadmissible, so the coupled posterior has chains of its own."""
    a, b = qmc.Halton(2, seed=0).random(60).T
    study = torchcal.Study(
        runs={"a": a, "b": b, "y": np.where((a > 0.85) | (b > 0.7), a - b * b, np.nan)},
        parameters={"a": {"bounds": [0, 1]}, "b": {"prior": "normal", "mean": 0.3, "sd": 0.3, "bounds": [0, 1]}},
        outputs={"y": {"observed": 0.1, "noise_sd": 0.03}},
        emulator={"fit": "runs_only"},
    )
    result = torchcal.calibrate(study, classifier="probit_regression", warmup=80, draws=200, workers=1, progress=False)
    assert result.details["informativeness"]["admissible_share"] < 0.25
    a, b = (axis.ravel() for axis in np.meshgrid(GRID[2::5], GRID[2::5]))
    a, b = (axis[abs(a - b * b - 0.1) < 0.15] for axis in (a, b))
    density = np.exp(-0.5 * ((a - b * b - 0.1) / 0.03) ** 2 - 0.5 * ((b - 0.3) / 0.3) ** 2)
    coupled = density * result.admissible({"a": a, "b": b})["p_admissible"].to_numpy()
    for draws, weights in ((result.ignoring_failures, density), (result.draws, coupled)):
        for name, grid in (("a", a), ("b", b)):
            chains = draws.pivot(index="chain", columns="draw", values=name).to_numpy()
            error = array_stats.mcse(chains, chain_axis=0, draw_axis=1, method="mean")
            assert chains.mean() == pytest.approx(np.average(grid, weights=weights), abs=4 * error)


def test_random_crashes_are_said_to_show_no_pattern():
    random = np.random.default_rng(0)
    runs = {"a": random.random(60), "b": random.random(60)}
    study = torchcal.Study(runs=runs, success=random.random(60) < 0.7, parameters=["a", "b"])
    result = torchcal.classify(study, classifier="probit_regression", workers=1, progress=False)
    assert any("no pattern" in warning for warning in result.warnings) and not result.details["classifier"]["causes"]


@pytest.mark.slow
def test_the_cause_is_found_and_suggestions_spread_along_its_boundary():
    a, b, c = qmc.Halton(3, seed=0).random(60).T
    study = torchcal.Study(runs={"a": a, "b": b, "c": c}, success=b < 0.6, parameters=["a", "b", "c"])
    result = torchcal.classify(study, classifier="probit_regression", workers=1, progress=False)
    assert result.details["classifier"]["causes"] == ["b"] and result.details["classifier"]["held_out"]["auc"] > 0.95
    points = result.suggest(10)
    assert abs(points["b"] - 0.6).median() < 0.08
    assert np.sort(np.linalg.norm(points.to_numpy()[:, None] - points.to_numpy(), axis=-1))[:, 1].min() > 0.1
