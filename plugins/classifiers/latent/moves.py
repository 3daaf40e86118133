"""The exact sampler of a GP classifier's hyperparameters and latent values: equation 7.

The runs nearest the boundary come first, and are the "head". An iteration makes several moves that are reversible for
the posterior given the head alone. These are many small, sequential steps, and they run on the host. It then draws the
other runs' latent values one after another, each within its truncation, and accepts all that by the ratio of those
truncations' masses. This is the surrogate transition of Liu (2001, section 9.4.3). It needs one factorisation of all
the runs, which is done on the device.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal.plugin import State, draw_uniform, fisher_root, from_numpy, linalg, to_numpy

from . import sweeps
from .hosted import Arrays, to_device, to_host
from .model import JITTER, LatentModel
from .sweeps import Array
from .target import Position, QuantileTarget

SWEEPS = 2  # Hamiltonian moves of the hyperparameters in an iteration
_BOUNCES_PER_RUN = 12
_HEAD_FROM = 100  # with fewer runs than this, all are in the head
_TAIL_MASS = 0.85  # the head is as short as leaves the other runs this much mass, on average
_PATH, _MOST_STEPS, _ACCEPTANCE = 1.6, 24, 0.75
_WINDOWS = (10, 24, 56, 130, 260, 520, 1040)  # the metric is estimated again after these moves


class LatentMoves:
    """States hold `values` and `latent`; the latent values include the noise, so their signs are the labels."""

    def __init__(self, model: LatentModel, points: Tensor, success: Tensor) -> None:
        self.model, self.points = model, points
        self.host_points, self.signs = to_numpy(points), to_numpy(2 * success.double() - 1)

    def start(self, free: Tensor, generator: Generator) -> State:
        chains, size = free.shape
        state = to_host({"values": self.model.space.values(free), "_free": free, "seed": draw_uniform(generator)})
        random, latent = _stream(state), np.empty((chains, len(self.signs)))
        state |= {"latent": latent, "_log_masses": self._complete(state["values"], latent, 0, random)}
        state |= {"_duration": np.full(chains, 0.3), "_hmc.root": 0.4 * np.eye(size), "_hmc.tuned": np.zeros(())}
        state["_hmc.step"] = np.full((chains, 1), 0.7 * max(size, 1) ** -0.25)
        state["_hmc.positions"] = state["_hmc.gradients"] = np.empty((chains, 0, size))
        return to_device(state, free.device)

    def _complete(self, values: Array, latent: Array, known: int, random: np.random.Generator) -> Array:
        """Draw the latent values after the first `known`, each given those before it. Gives every run's log mass."""
        covariance = self.model.covariance(self.points, from_numpy(values, self.points.device), self.model.noise)[1]
        factor, out = to_numpy(linalg.cholesky(covariance).mT), np.empty((len(latent), 4, len(self.signs)))
        log_quantiles = -random.standard_exponential(latent.shape)
        sweeps.sweep(factor, self.signs, values[:, 0].copy(), known, latent, log_quantiles, out)
        return out[:, 3]

    def advance(self, given: State, generator: Generator, tuning: bool) -> State:
        state = to_host(given | {"seed": draw_uniform(generator)})
        random, runs = _stream(state), len(self.signs)
        head = int(state.get("_guide", runs))
        with np.errstate(all="ignore"):  # NaN rejects a move
            moves = _HeadMoves(QuantileTarget(self.model, self.host_points[:head], self.signs[:head]), state, random)
            at = moves.run(tuning)
            latent, moved = state["latent"].copy(), np.ones(len(at.free), bool)
            latent[:, :head], failures = at.latent, moves.target.failures
            if head < runs:
                if "_log_masses" not in state:
                    state["_log_masses"] = self._complete(state["values"], state["latent"], runs, random)
                masses = self._complete(at.values, latent, head, random)
                moved = (state["_log_masses"] - masses)[:, head:].sum(1) < random.standard_exponential(len(moved))
                state["_log_masses"] = np.where(moved[:, None], masses, state["_log_masses"])
                failures = failures + np.isnan(masses[:, 0])
            else:
                state["_log_masses"] = masses = moves.target.hold(at)[1]
            if tuning and runs >= _HEAD_FROM:
                _tune_head(state, masses)
        for name, value in (("values", at.values), ("latent", latent), ("_free", at.free)):
            state[name] = np.where(moved[:, None], value, state[name])
        return to_device(state | {"_accepted": moves.accepted * moved, "_failures": failures}, self.points.device)


def _stream(state: Arrays) -> np.random.Generator:
    return np.random.default_rng(int(state.pop("seed") * 2**53))


def _tune_head(state: Arrays, log_masses: Array) -> None:
    """Keep a running mean of the mass that the proposals have from each run on."""
    runs = log_masses.shape[1]
    tails = np.nan_to_num(np.exp(log_masses[:, ::-1].cumsum(1)[:, ::-1])).mean(0)
    state["_seen"] = state.get("_seen", np.zeros(())) + 1
    before = state.get("_tails", tails)
    state["_tails"] = before + (tails - before) * 2 / (state["_seen"] + 1)
    head = max(32, (state["_tails"] < _TAIL_MASS).sum())
    state["_guide"] = np.array(head if head < 0.85 * runs else runs)


class _HeadMoves:
    """One iteration's moves given the head. Their order reads the same backwards, so together they are reversible."""

    def __init__(self, target: QuantileTarget, state: Arrays, random: np.random.Generator) -> None:
        self.target, self.model, self.state, self.random = target, target.model, state, random
        self.at = target.position(state["_free"], state["latent"][:, : len(target.signs)])
        self.accepted = np.zeros(len(self.at.free))

    def run(self, tuning: bool) -> Position:
        self._draw_mean()
        self._bounce(tuning)
        for _ in range(SWEEPS if self.model.space.size else 0):
            self._glide(tuning)
            self._bounce(tuning)
        self._draw_mean()
        return self.at

    def _draw_mean(self) -> None:
        """A Gibbs step, under a flat or normal prior. Under any other, the mean moves with the lengths alone."""
        space, at = self.model.host_space, self.at
        if space.conjugate:
            (precision, total), start, width = (
                sweeps.regress_on_ones(at.factor, at.latent),
                space.start[0],
                space.width[0],
            )
            total, precision = width * (total - start * precision), width**2 * precision + space.curvature[0]
            at.free[:, 0] = (total + np.sqrt(precision) * self.random.standard_normal(len(total))) / precision
            at.values[:, 0] = start + width * at.free[:, 0]

    def _bounce(self, tuning: bool) -> None:
        at, signs, (chains, size) = self.at, self.target.signs, self.at.latent.shape
        velocity = (self.random.standard_normal((chains, 1, size)) @ at.factor)[:, 0]
        duration, budget = self.state["_duration"] * self.random.uniform(0.5, 1, chains), _BOUNCES_PER_RUN * size + 200
        counts = np.empty(chains)
        for i, (mean, sd) in enumerate(at.values[:, :2]):
            covariance = at.correlation[i], sd * sd, JITTER * sd * sd + self.model.noise
            counts[i] = sweeps.bounce(*covariance, signs, mean, at.latent[i], velocity[i], duration[i], 50 * budget)
        if tuning:
            change = (budget / (1 + counts)).clip(0.1, 4) ** 0.4
            self.state["_duration"] = (self.state["_duration"] * change).clip(max=math.pi / 2)

    def _glide(self, tuning: bool) -> None:
        """Hamiltonian Monte Carlo (Neal 2011) with the quantiles held. It is exact even if the gradients are rough."""
        state, target, at, rough = self.state, self.target, self.at, self.target.can_be_rough
        root, step = state["_hmc.root"], state["_hmc.step"] * (1.2 - 0.9 * self.random.random((len(at.free), 1)) ** 3)
        most = _MOST_STEPS if state["_hmc.tuned"] >= _WINDOWS[1] else 5  # long paths are wasted on a poor metric
        steps = min(most, math.ceil(_PATH / math.exp(np.log(state["_hmc.step"]).mean())))
        bend, momentum = self.model.host_space.bend, self.random.standard_normal(at.free.shape)
        position = bend.position(at.free)
        energy = 0.5 * (momentum**2).sum(1) - target.hold(at)[0] - bend(position)[1]
        visited = []
        for i in range(steps):  # with the half steps in position, neither end needs a gradient
            position = position + (step if i else 0.5 * step) * (momentum @ root.T)
            free, _, pull = bend(position)
            gradient = _finite(pull(target(free, True, rough)[2]))
            momentum = momentum + step * (gradient @ root)
            visited.append((position, gradient))
        free, log_slope, _ = bend(position + 0.5 * step * (momentum @ root.T))
        end, density, _ = target(free, False)
        log_ratio = energy + density + log_slope - 0.5 * (momentum**2).sum(1)
        moved = -log_ratio < self.random.standard_exponential(len(free))
        at.take(end, moved)
        self.accepted += moved / SWEEPS
        if tuning:
            self._tune(_finite(np.exp(log_ratio.clip(max=0))), *np.where(moved[:, None], visited[-1], visited[0]))

    def _tune(self, acceptance: Array, position: Array, gradient: Array) -> None:
        """The rules of `torchcal.plugin.Hamiltonian`, with one step size for the batch, and shorter windows."""
        state, tuned = self.state, int(self.state["_hmc.tuned"]) + 1
        since = tuned - max((end for end in _WINDOWS if end < tuned), default=0)
        gain = 1.5 * (since + 1 + tuned / 10) ** -0.7
        state["_hmc.step"] = (state["_hmc.step"] * np.exp(gain * (acceptance.mean() - _ACCEPTANCE))).clip(1e-8, 2)
        state["_hmc.tuned"] = np.array(tuned)
        if not 2 < tuned <= _WINDOWS[-1]:
            return
        positions, gradients = (
            np.concatenate([state[name], new[:, None]], 1)
            for name, new in (("_hmc.positions", position), ("_hmc.gradients", gradient))
        )
        if tuned in _WINDOWS:
            if np.diff(positions, axis=1).any(-1).sum() >= 6:
                cpu = torch.device("cpu")
                root = to_numpy(fisher_root(from_numpy(positions, cpu), from_numpy(gradients, cpu)))
                before, after = (max(1e-4, ((gradients @ r) ** 2).mean()) ** 0.5 for r in (state["_hmc.root"], root))
                state["_hmc.root"], state["_hmc.step"] = root, (state["_hmc.step"] * before / after).clip(max=1)
            positions, gradients = (window[:, window.shape[1] // 2 :] for window in (positions, gradients))
        state["_hmc.positions"], state["_hmc.gradients"] = positions, gradients


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
