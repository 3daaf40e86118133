"""The exact sampler of a GP classifier's hyperparameters and latent values: the paper's equation 7.

The runs nearest the boundary come first, and are the "head"; the others are the "tail". An iteration makes several
moves that are reversible for the posterior given the head alone. These are many small, sequential steps, and they run
on the host. It then draws the tail's latent values one after another, each within its truncation, and accepts all that
by the ratio of those truncations' masses. This is the surrogate transition of Liu (2001, section 9.4.3). It needs one
factorisation of all the runs, which is done on the device.

A state has these entries, with a row for each chain unless it says otherwise:

    values, _free       the hyperparameters, and their unconstrained coordinates
    latent              each run's latent value. It includes the noise, so its sign is the run's label.
    _log_masses         each run's log probability of its label, given the latent values before it
    _duration           the time for which the latent values' trajectories run
    _hmc.*              the tuning of the hyperparameters' Hamiltonian Monte Carlo
    _guide              the length of the head, for all chains. Without it, all runs are in the head.
    _tails, _seen       what `_tune_head` keeps
    _accepted, _failures, _divergences      how the last iteration went
"""

import math

import numpy as np
from torch import Generator, Tensor

from torchcal.plugin import HostHamiltonian, State, draw_uniform, from_numpy, linalg, part, prefixed, to_numpy

from . import sweeps
from .hosted import Arrays, to_device, to_host
from .model import JITTER, LatentModel
from .sweeps import Array
from .target import Position, QuantileTarget

SWEEPS = 2  # Hamiltonian moves of the hyperparameters in an iteration, which share its one full factorisation
_REFLECTIONS_PER_RUN = 12  # sets the cost of a move of the latent values, whose duration is tuned to it
_MIN_RUNS_FOR_TAIL = 100  # with fewer, a factorisation of all the runs costs too little to be worth saving
_TAIL_MASS = 0.85  # the head is as short as leaves the tail this much mass on average, so that most iterations stand
_MIN_HEAD = 32  # fewer runs say too little about the lengths to propose them
_INITIAL_SD = 0.4  # a guess at the posterior sd of an unconstrained coordinate, whose prior sd is 1


class LatentMoves:
    """The sampler for runs at `n x coordinates` points, in the order that puts the head first."""

    def __init__(self, model: LatentModel, points: Tensor, success: Tensor) -> None:
        self.model = model
        self.points = points
        self.host_points = to_numpy(points)
        self.signs = to_numpy(2 * success.double() - 1)

    def start(self, free: Tensor, generator: Generator) -> State:
        """A state at these `chains x size` unconstrained hyperparameters, with latent values that fit the labels."""
        chains, size = free.shape
        state, random = _on_host({"values": self.model.space.values(free), "_free": free}, generator)
        state["latent"] = np.empty((chains, len(self.signs)))
        state["_log_masses"] = self._complete(state["values"], state["latent"], 0, random)
        state["_duration"] = np.full(chains, 0.3)
        state |= prefixed(HostHamiltonian.initial_state(chains, _INITIAL_SD * np.eye(size)), "_hmc.")
        return to_device(state, free.device)

    def advance(self, given: State, generator: Generator, tuning: bool) -> State:
        """One iteration."""
        state, random = _on_host(given, generator)
        runs = len(self.signs)
        head = int(state.get("_guide", runs))
        with np.errstate(all="ignore"):  # NaN rejects a move
            target = QuantileTarget(self.model, self.host_points[:head], self.signs[:head])
            moves = _HeadMoves(target, state, random)
            proposal = moves.run(tuning)
            latent = state["latent"].copy()
            latent[:, :head] = proposal.latent
            failures = target.failures
            if head < runs:
                if "_log_masses" not in state:  # the paper's step does not keep them
                    state["_log_masses"] = self._complete(state["values"], state["latent"], runs, random)
                log_masses = self._complete(proposal.values, latent, head, random)
                lost_mass = (state["_log_masses"] - log_masses)[:, head:].sum(1)
                accepted = lost_mass < random.standard_exponential(len(latent))
                failures = failures + np.isnan(log_masses[:, 0])
            else:
                log_masses = target.hold(proposal)[1]
                state["_log_masses"] = log_masses
                accepted = np.ones(len(latent), bool)
            if tuning and runs >= _MIN_RUNS_FOR_TAIL:
                _tune_head(state, log_masses)

        proposed = {"values": proposal.values, "latent": latent, "_free": proposal.free, "_log_masses": log_masses}
        for name, value in proposed.items():
            state[name] = np.where(accepted[:, None], value, state[name])
        state["_accepted"] = moves.acceptance * accepted
        state["_failures"] = failures
        state["_divergences"] = moves.divergences
        return to_device(state, self.points.device)

    def _complete(self, values: Array, latent: Array, known: int, random: np.random.Generator) -> Array:
        """Draw the latent values after the first `known` in place, each given those before it and its label.

        Returns every run's log mass, `chains x runs`.
        """
        covariance = self.model.covariance(self.points, from_numpy(values, self.points.device), self.model.noise)[1]
        factor = to_numpy(linalg.cholesky(covariance).mT)
        swept = np.empty((len(latent), 4, len(self.signs)))
        log_quantiles = -random.standard_exponential(latent.shape)
        sweeps.sweep(factor, self.signs, values[:, 0].copy(), known, latent, log_quantiles, swept)
        return swept[:, 3]


def _on_host(state: State, generator: Generator) -> tuple[Arrays, np.random.Generator]:
    """The state as arrays, and a host generator that is seeded from `generator`, in one transfer."""
    arrays = to_host(state | {"seed": draw_uniform(generator)})
    seed = int(arrays.pop("seed") * 2**53)
    return arrays, np.random.default_rng(seed)


def _tune_head(state: Arrays, log_masses: Array) -> None:
    """Choose the head from a running mean of the mass that the proposals have from each run on.

    The mean weighs each iteration by its number, so that it forgets the start.
    """
    runs = log_masses.shape[1]
    tail_masses = np.nan_to_num(np.exp(log_masses[:, ::-1].cumsum(1)[:, ::-1])).mean(0)
    state["_seen"] = state.get("_seen", np.zeros(())) + 1
    mean_so_far = state.get("_tails", tail_masses)
    state["_tails"] = mean_so_far + (tail_masses - mean_so_far) * 2 / (state["_seen"] + 1)
    head = max(_MIN_HEAD, (state["_tails"] < _TAIL_MASS).sum())
    state["_guide"] = np.array(head if head < 0.85 * runs else runs)  # a short tail saves less than it costs


class _HeadMoves:
    """One iteration's moves given the head. Their order reads the same backwards, so together they are reversible.

    Attributes:
        current: where the chains are. The moves change it in place, and write their tuning to `state`.
        acceptance, divergences: each chain's share of accepted Hamiltonian moves, and its number of divergent ones.
    """

    def __init__(self, target: QuantileTarget, state: Arrays, random: np.random.Generator) -> None:
        self.target = target
        self.model = target.model
        self.state = state
        self.random = random
        self.current = target.position(state["_free"], state["latent"][:, : len(target.signs)])
        self.acceptance = np.zeros(len(self.current.free))
        self.divergences = np.zeros(len(self.current.free))

    def run(self, tuning: bool) -> Position:
        self._draw_mean()
        self._move_latent_values(tuning)
        if self.model.space.size:
            kernel = HostHamiltonian(part(self.state, "_hmc."))
            for _ in range(SWEEPS):
                self._move_hyperparameters(kernel, tuning)
                self._move_latent_values(tuning)
            self.state |= prefixed(kernel.state, "_hmc.")
        self._draw_mean()
        return self.current

    def _draw_mean(self) -> None:
        """A Gibbs step, under a flat or normal prior. Under any other, the mean moves with the lengths alone."""
        space = self.model.host_space
        if not space.conjugate:
            return
        # The mean is start + width * z, and z has a prior precision of 0 or 1.
        start = space.start[0]
        width = space.width[0]
        ones_precision, ones_latent = sweeps.regress_on_ones(self.current.factor, self.current.latent)
        precision = width**2 * ones_precision + space.curvature[0]
        shift = width * (ones_latent - start * ones_precision)
        z = (shift + np.sqrt(precision) * self.random.standard_normal(len(shift))) / precision
        self.current.free[:, 0] = z
        self.current.values[:, 0] = start + width * z

    def _move_latent_values(self, tuning: bool) -> None:
        """Exact Hamiltonian Monte Carlo for the truncated normal. It has no integrator, so it cannot diverge."""
        current = self.current
        chains, runs = current.latent.shape
        velocity = (self.random.standard_normal((chains, 1, runs)) @ current.factor)[:, 0]
        duration = self.state["_duration"] * self.random.uniform(0.5, 1, chains)
        budget = _REFLECTIONS_PER_RUN * runs + 200
        reflections = np.empty(chains)
        for chain, (mean, sd) in enumerate(current.values[:, :2]):
            reflections[chain] = sweeps.bounce(
                current.correlation[chain],
                sd * sd,
                JITTER * sd * sd + self.model.noise,
                self.target.signs,
                mean,
                current.latent[chain],
                velocity[chain],
                duration[chain],
                50 * budget,  # so far above it that hardly a move is rejected
            )
        if tuning:
            factor = (budget / (1 + reflections)).clip(0.1, 4) ** 0.4
            self.state["_duration"] = (self.state["_duration"] * factor).clip(max=math.pi / 2)

    def _move_hyperparameters(self, kernel: HostHamiltonian, tuning: bool) -> None:
        """Hamiltonian Monte Carlo with the quantiles held, in the coordinates of `Bend`.

        Single-precision gradients may steer it. It stays exact, since both ends are in double precision.
        """
        bend = self.model.host_space.bend
        proposal = self.current

        def log_density(position: Array, gradient: bool) -> tuple[Array, Array]:
            nonlocal proposal
            free, log_jacobian, to_position = bend(position)
            proposal, value, by_free = self.target(free, gradient, rough=gradient and self.target.can_be_rough)
            return value + log_jacobian, to_position(by_free)

        position = bend.position(self.current.free)
        at_start = self.target.hold(self.current)[0] + bend(position)[1]
        transition = kernel.move(log_density, position, at_start, self.random, tuning)
        self.current.take(proposal, transition.accepted)
        self.acceptance += transition.accepted / SWEEPS
        self.divergences += transition.is_divergent
