"""The trust-region search: its model, its subproblem, and its state between waves."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import narrow

import torchcal
from torchcal import records
from torchcal.planning.records import PlannerState
from torchcal.planning.search.subproblem import Subproblem
from torchcal.planning.search.taylor import TaylorModel

RANDOM = np.random.default_rng(0)
SLOPES = 30 * RANDOM.standard_normal((6, 3))
CURVATURE = RANDOM.standard_normal((6, 3, 3))


def quadratic(offsets):
    return offsets @ SLOPES.T + np.einsum("na,rab,nb->nr", offsets, CURVATURE, offsets)


def test_the_model_learns_a_quadratic_whatever_a_run_at_a_pole_says():
    offsets = 0.01 * np.random.default_rng(1).standard_normal((20, 3))
    changes = quadratic(offsets)
    changes[np.linalg.norm(offsets, axis=1).argmax()] = 1e9
    step = np.array([0.01, -0.02, 0.005])
    change, jacobian = TaylorModel(offsets, changes)(step)
    np.testing.assert_allclose(change, quadratic(step[None])[0], atol=1e-5)
    np.testing.assert_allclose(jacobian, SLOPES + (CURVATURE + CURVATURE.swapaxes(1, 2)) @ step, atol=1e-3)


def test_it_knows_the_direction_in_which_no_run_has_gone():
    offsets = 0.1 * np.eye(3)[:2]
    errors, directions = TaylorModel(offsets, quadratic(offsets)).slope_errors(0.1)
    assert errors[0] > 50 * errors[1] and abs(directions[0, 2]) == pytest.approx(1)


@pytest.mark.parametrize("room", [10.0, 0.05, 0.0])
def test_the_step_is_the_best_within_its_walls(room):
    offsets = 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
    walls = np.array([[1.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    residuals = -SLOPES @ [0.3, 0.2, 0.4]
    problem = Subproblem(TaylorModel(offsets, offsets @ SLOPES.T), residuals, np.ones(3), walls, np.full(3, room))
    step, gain = problem.solve(3.0)
    limits = optimize.LinearConstraint(walls, ub=room)
    expected = optimize.minimize(problem.objective, np.zeros(3), method="SLSQP", constraints=limits, tol=1e-10)
    np.testing.assert_allclose(step, expected.x, atol=1e-4)
    assert gain == pytest.approx(problem.objective(np.zeros(3)) - expected.fun, abs=1e-3)
    assert np.linalg.norm(problem.solve(0.01)[0]) <= 0.01 + 1e-12


def searched(planner, run=narrow.simulate, workers=1):
    """Until its first wave that needs a posterior is due, without planning that."""
    while planner._purpose(workers) in ("design", "search"):
        planner.tell(run(planner.ask(planner.wave_size(workers))))
    return planner


def least_squares(planner):
    return np.nanmin(np.square((planner.study.run_y - narrow.MEASURED) / narrow.NOISE_SD).sum(1))


def test_it_closes_in_on_failures_that_lie_beside_the_best_fit():
    def run(table):
        return narrow.simulate(table, lambda theta: theta[:, 0] * theta[:, 1] < 1.02 * np.prod(narrow.TRUTH))

    planner = searched(torchcal.Planner(narrow.study_of(), max_runs=100), run)
    assert least_squares(planner) < 30 and not planner.study.success.all()


def test_it_obeys_the_study_s_weight():
    study = narrow.study_of(weight=lambda theta: (theta["rate"] > 0.44).double())
    planner = searched(torchcal.Planner(study, max_runs=100))
    assert planner.study.runs_table()["rate"].min() > 0.44 and least_squares(planner) < 30


def test_it_survives_rounded_and_lost_runs():
    def run(table):
        table = table.map(lambda value: float(f"{value:.6g}"))
        lost = (np.arange(len(table)) + planner.spent) % 7 == 3
        return narrow.simulate(table).assign(status=np.where(lost & (len(table) > 1), "lost", "ok"))

    planner = torchcal.Planner(narrow.study_of(), max_runs=100)
    assert least_squares(searched(planner, run)) < 30


@pytest.mark.parametrize("batch", [1, 5])
def test_a_fixed_batch_is_never_exceeded(batch):
    planner = searched(torchcal.Planner(narrow.study_of(), max_runs=100, batch=batch))
    assert max(wave.size for wave in planner.waves) == batch and least_squares(planner) < 30


def test_a_stored_state_goes_on_with_the_same_runs():
    planner = torchcal.Planner(narrow.study_of(), max_runs=60)
    told = []
    for _ in range(4):
        told.append(narrow.simulate(planner.ask()))
        planner.tell(told[-1])
    state = records.from_tree(PlannerState, json.loads(json.dumps(records.to_tree(planner.state))))
    again = torchcal.Planner(narrow.study_of(), max_runs=60, state=state)
    again.tell(pd.concat(told))
    assert planner.waves[-1].purpose == "search"
    pd.testing.assert_frame_equal(again.ask(), planner.ask())


def test_a_campaign_from_before_the_search_keeps_its_defaults():
    planner = torchcal.Planner(narrow.study_of(), max_runs=60)
    design = narrow.simulate(planner.ask())
    older = torchcal.Planner(
        narrow.study_of(), max_runs=60, state=PlannerState(planner.state.waves, planner.state.asked)
    )
    older.tell(design)
    older.ask()
    assert older.waves[-1].purpose == "refine" and older.study.settings.emulator.name == "gp"
    assert older.state.search is None


def test_measurements_that_are_not_precise_get_no_search():
    planner = searched(torchcal.Planner(narrow.study_of(entry={"noise_sd": 200.0}), max_runs=60))
    assert [wave.purpose for wave in planner.waves] == ["design"]
