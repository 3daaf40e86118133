"""The one integrator against closed forms, and what it counts as a divergence."""

import math

import numpy as np
import pytest
import torch
from support.dense import tensor

from torchcal import randomness
from torchcal.checks.converged import Stage, check_converged, meets_rule
from torchcal.mcmc.chains import Chains
from torchcal.mcmc.hamiltonian import Hamiltonian
from torchcal.mcmc.host_hamiltonian import HostHamiltonian
from torchcal.mcmc.integrator import PhasePoint, leapfrog
from torchcal.mcmc.reflective import ReflectiveHamiltonian

CHAINS = 200


def standard_normal(position, gradient):
    return -0.5 * (position * position).sum(-1), -position


def funnel(position, gradient):
    """Neal's: v ~ N(0, 3^2), and the other coordinates ~ N(0, exp(v))."""
    v, x = position[:, :1], position[:, 1:]
    squares = x.square().sum(1, keepdim=True) * (-v).exp()
    value = -v.square() / 18 - 0.5 * (x.shape[1] * v + squares)
    return value[:, 0], torch.cat([-v / 9 + 0.5 * (squares - x.shape[1]), -x * (-v).exp()], 1)


def beyond_one(value=None, gradient=None):
    """A standard normal, with this log density or gradient wherever the first coordinate is above 1."""

    def log_density(position, wanted):
        values, gradients = standard_normal(position, wanted)
        beyond = position[:, 0] > 1
        if value is not None:
            values = values.masked_fill(beyond, value)
        if gradient is not None:
            gradients = gradients.masked_fill(beyond[:, None], gradient)
        return values, gradients

    return log_density


def divergences(kernel, log_density, moves=10, **options):
    """The share of moves that diverge, and the share that are accepted."""
    generator = torch.Generator().manual_seed(0)
    position = torch.zeros(CHAINS, 3, dtype=torch.float64)
    transitions = []
    for _ in range(moves):
        transitions.append(kernel.move(log_density, position, generator, False, **options))
        position = transitions[-1].position
    flags = torch.stack([torch.stack([each.is_divergent, each.accepted]) for each in transitions])
    return flags.double().mean((0, 2)).tolist()


def untuned(scale=1.0):
    return Hamiltonian(Hamiltonian.initial_state(CHAINS, scale * torch.eye(3).double()))


@pytest.mark.parametrize("convert", [np.asarray, tensor], ids=["arrays", "tensors"])
@pytest.mark.parametrize("position_verlet", [False, True])
def test_both_forms_are_the_matrix_powers_of_a_harmonic_oscillator(convert, position_verlet):
    scale, step, steps = 0.7, 0.9, 5
    kick, drift = np.array([[1, 0], [-scale * step, 1]]), np.array([[1, scale * step], [0, 1]])
    outer, inner = (drift, kick) if position_verlet else (kick, drift)
    half = (outer + np.eye(2)) / 2
    expected = np.linalg.matrix_power(half @ inner @ half, steps) @ [0.3, -1.2]
    position = convert([[0.3]])
    value, gradient = standard_normal(position, True)
    start = PhasePoint(position, convert([[-1.2]]), value, None if position_verlet else gradient)
    end = leapfrog(standard_normal, start, convert([[scale]]), convert([[step]]), steps)
    assert [end.position.item(), end.momentum.item()] == pytest.approx(expected, rel=1e-12)
    assert len(end.points) == steps


def test_a_funnel_and_a_nan_gradient_diverge_and_a_normal_does_not():
    assert divergences(untuned(), standard_normal)[0] == 0
    assert divergences(untuned(), funnel, moves=40)[0] > 0.02
    assert divergences(untuned(), beyond_one(gradient=math.nan))[0] > 0.1


@pytest.mark.parametrize(
    ("log_density", "options"),
    [
        (beyond_one(-math.inf, math.nan), {}),
        (beyond_one(math.nan, math.nan), {}),
        (standard_normal, {"log_weight": lambda points: (points[..., 0] < 1).double().log()}),
        (beyond_one(-1e6), {"guide": standard_normal}),
    ],
    ids=["support", "failed_factorisation", "zero_weight", "surrogate"],
)
def test_a_rejection_at_a_wall_is_no_divergence(log_density, options):
    divergent, accepted = divergences(untuned(), log_density, **options)
    assert divergent == 0 and accepted < 0.9 < divergences(untuned(), standard_normal)[1]


@pytest.mark.parametrize(("precision", "diverges"), [(1.0, False), (1e4, True)])
def test_too_many_reflections_are_no_divergence_and_hide_none(precision, diverges):
    def log_density(position, gradient):
        return tuple(precision * part for part in standard_normal(position, gradient))

    tuning = ReflectiveHamiltonian.initial_tuning(
        CHAINS, 5 * torch.eye(3).double(), torch.ones(3, dtype=torch.bool), torch.zeros(1, 3).double()
    )
    stiff = tuning._replace(scale=tuning.scale / 10) if diverges else tuning
    divergent, accepted = divergences(ReflectiveHamiltonian(stiff.to_state()), log_density)
    assert accepted < 0.9
    assert divergent > 0.5 if diverges else divergent == 0


@pytest.mark.parametrize(("log_density", "diverges"), [(standard_normal, False), (beyond_one(gradient=math.nan), True)])
def test_the_hosts_kernel_samples_and_counts_alike(log_density, diverges):
    """The last positions' mean square is within four standard errors of 1."""

    def on_arrays(position, gradient):
        return tuple(part.numpy() for part in log_density(torch.from_numpy(position), gradient))

    random = np.random.default_rng(0)
    kernel = HostHamiltonian(HostHamiltonian.initial_state(1000, 0.1 * np.eye(3)))
    position = np.zeros((1000, 3))
    for i in range(70):
        transition = kernel.move(on_arrays, position, on_arrays(position, False)[0], random, i < 40)
        position = transition.position
    assert abs(np.square(position).mean() - 1) < 4 * (2 / position.size) ** 0.5
    assert transition.is_divergent.any() == diverges


def test_a_transition_unpacks_as_it_was_released():
    generator = torch.Generator().manual_seed(0)
    transition = untuned().move(standard_normal, randomness.normal(generator, CHAINS, 3), generator, True)
    position, accepted, _, gradient = transition
    assert position is transition.position and accepted is transition.accepted and gradient.equal(-position)


def test_only_the_divergences_since_the_last_warm_up_count():
    rounds = [(1, 50), (0, 7), (1, 9), (0, 2), (0, 3)]
    history = [{"warmup": warmup, "count.divergences": count} for warmup, count in rounds]
    assert Chains([], 0, history=history).total("divergences") == 5
    assert Chains([], 0, history=[{"warmup": 0}]).total("divergences") == 0


@pytest.mark.parametrize(("draws", "count", "ok"), [(1000, 40, True), (1000, 60, False), (40, 5, True)])
def test_many_divergences_fail_the_check(make, draws, count, ok):
    stages = [Stage("the calibration", True, [], 0, draws, count)]
    check = check_converged(make(), stages, 0.0)
    assert check.ok == meets_rule(stages, 0.0) == ok
    assert ok or ("60 times in 1,000 draws" in check.message and "resume" not in check.message)


@pytest.mark.parametrize(("count", "ok"), [(60, True), (200, False)])
def test_a_classifier_may_have_more(count, ok):
    assert meets_rule([Stage("the classifier", False, [], 0, 1000, count)], 0.0) == ok
