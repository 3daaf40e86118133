"""The learnt surrogate, and the move that travels on it. Each z-score has a false-alarm rate of 6e-5."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from experiments.validation import move_checks
from torchcal.mcmc import surrogate, surrogate_hmc
from torchcal.mcmc.integrator import PhasePoint, kinetic_energy, leapfrog
from torchcal.mcmc.surrogate import TrainingSet, fit_surrogate
from torchcal.mcmc.surrogate_transition import SurrogateTransition

BOXED = np.array([True, False, True])


def ridge(z):
    centred = 2 * stats.norm.cdf(z[:, 0]) - 1
    return 2 * centred**2, 8 * centred * stats.norm.pdf(z[:, 0])


def banana(z):
    """The second coordinate is normal, with an sd of 0.2, about a parabola in the bounded form of the first."""
    height, slope = ridge(z)
    bend = (z[:, 1] - height) / 0.2
    gradient = np.column_stack([5 * bend * slope - z[:, 0], -5 * bend, -z[:, 2]])
    return -0.5 * (z[:, 0] ** 2 + bend**2 + z[:, 2] ** 2), gradient


def draws(count, seed):
    z = np.random.default_rng(seed).standard_normal((count, 3))
    z[:, 1] = ridge(z)[0] + 0.2 * z[:, 1]
    return z


@pytest.fixture(scope="module")
def learnt():
    points = draws(300, 0)
    return fit_surrogate(TrainingSet(points, *banana(points)), BOXED, np.random.default_rng(0))


def test_it_learns_a_curved_ridge(learnt):
    fresh = draws(500, 1)
    errors = learnt(fresh)[0] - banana(fresh)[0]
    assert np.ptp(np.quantile(errors, [0.05, 0.95])) < 0.5 < banana(fresh)[0].std()


def test_the_gradients_are_those_of_the_density_and_of_the_loss(learnt):
    point, random = draws(1, 2)[0], np.random.default_rng(0)
    numeric = optimize.approx_fprime(point, lambda z: learnt(z[None])[0][0])
    np.testing.assert_allclose(learnt(point[None])[1][0], numeric, rtol=1e-4, atol=1e-4)
    points = draws(20, 3)
    loss = surrogate._Loss(points, *banana(points))
    flat = loss.initial_weights(np.ones(20, bool), random)
    flat += 0.1 * random.standard_normal(len(flat))
    np.testing.assert_allclose(loss(flat)[1], optimize.approx_fprime(flat, lambda w: loss(w)[0]), atol=1e-5)


def test_the_compiled_loops_follow_the_same_surrogate(learnt):
    point, room = draws(1, 4), [np.empty(size) for size in (len(learnt.offsets), 3, 3)]
    density = surrogate_hmc._evaluate(learnt, point[0], *room)
    np.testing.assert_allclose([density, *room[2]], np.concatenate([each.ravel() for each in learnt(point)]))
    start = draws(200, 4)
    reached, accepted = surrogate_hmc.run_on_surrogate(learnt, start, np.eye(3), 0.05, np.random.default_rng(0))
    assert accepted > 0.9 and np.square(reached - start).mean() > 0.5


def test_too_few_points_or_a_stuck_coordinate_give_no_surrogate():
    points, random = draws(200, 0), np.random.default_rng(0)
    assert fit_surrogate(TrainingSet(points[:30], *banana(points[:30])), BOXED, random) is None
    points[:, 2] = 0.3
    assert fit_surrogate(TrainingSet(points, *banana(points)), BOXED, random) is None


def test_a_weight_and_a_wrong_surrogate_leave_the_target_exact():
    """The surrogate is the banana's, and the target a standard normal whose last coordinate is positive."""
    generator, points = torch.Generator().manual_seed(0), draws(300, 0) * [1, 3, 1]
    value, gradient = (0.03 * part for part in banana(points))
    training = torch.tensor(np.column_stack([points, value - 0.4 * (points**2).sum(1), gradient - 0.8 * points]))
    move = SurrogateTransition(
        SurrogateTransition.learn(training, torch.tensor(points)[None], torch.tensor(BOXED), generator), generator
    )
    position = torch.ones(1000, 3, dtype=torch.float64)
    for _ in range(6):
        position = move.move(
            lambda z, _: (-0.5 * z.square().sum(1), z), position, 4, generator, lambda z: (z[..., 2] > 0).log()
        ).draws[:, -1]
    means, sds = np.array([0, 0, (2 / np.pi) ** 0.5]), np.array([1, 1, (1 - 2 / np.pi) ** 0.5])
    assert (abs(position.mean(0).numpy() - means) < 4 * sds / 1000**0.5).all() and (position[:, 2] > 0).all()
    assert (abs(position.square().mean(0) - 1) < 4 * (2 / 1000) ** 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "exact"), [("reflective", True), ("surrogate_transition", True), ("surrogate_uncorrected", False)]
)
def test_simulation_based_calibration(name, exact):
    largest = move_checks.move_scores(getattr(move_checks, name), 10_000, 16, seed=0).abs().max()
    assert (largest < move_checks.LIMIT) == exact


def test_the_compiled_leapfrog_is_the_shared_integrator(learnt):
    position, momentum = draws(1, 5), np.array([[0.3, -1.0, 0.6]])
    scale = np.array([[0.5, 0, 0], [0.3, 0.2, 0], [0, 0.1, 1]])
    start = PhasePoint(position, momentum, *learnt(position))
    end = leapfrog(lambda z, _: learnt(z), start, scale, np.array([[0.2]]), 7)
    log_ratio = (
        end.points[-1].log_density - start.log_density + kinetic_energy(momentum) - kinetic_energy(end.momentum)
    ).item()
    for log_uniform, expected in ((log_ratio - 1e-9, end.position), (log_ratio + 1e-9, position)):
        moved = position[0].copy()
        surrogate_hmc._moves(learnt, scale, moved, momentum.copy(), np.array([[0.2, 7, log_uniform]]))
        np.testing.assert_allclose(moved, expected[0], rtol=1e-10)


@pytest.mark.slow
def test_jumps_within_a_path_leave_it_exact():
    assert move_checks.move_scores(move_checks.surrogate_with_jumps, 3000, 8, seed=0).abs().max() < move_checks.LIMIT
