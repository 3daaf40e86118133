"""The sampler of the ordinary posterior: exact sweeps, and between them surrogate transitions where those pay."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.blocks import Block, MainBlock, WholeBlock
from torchcal.calibration.model import Model
from torchcal.calibration.sampler import MIN_TRACE, SURROGATE_DRAWS, CalibrationSampler, Sweeps, with_long_path
from torchcal.calibration.sweep_state import SurrogateState, SweepState
from torchcal.calibration.weight import Gate
from torchcal.mcmc.chains import combined_rates
from torchcal.mcmc.integrator import finite_or_zero
from torchcal.mcmc.surrogate_transition import SurrogateTransition
from torchcal.mcmc.types import State

# A cycle is one exact sweep, and then so many surrogate transitions. It costs about three sweeps.
_TRANSITIONS = 2
_CYCLE = 1 + _TRANSITIONS * SURROGATE_DRAWS
_MAX_CYCLES = 18  # in a round, which is then about 300 draws

_MOST_TRAINING_POINTS = 800  # bounds the cost of a fit. The latest are kept.
_TRIAL_DRAWS = 16  # after so many, a surrogate is given up during warm-up
_LEAST_DISTINCT = 0.2  # if less than this share of its draws are new points
_LEAST_PACE = 0.5  # or its draws move less than this share as far as exact sweeps, which cost several times as much

# After warm-up, a surrogate is fitted to the residuals if the first one was given up or gives fewer new points than
# this. That takes some seconds, so in a cheap model it is done only if the exact moves are poor too: if their pace is
# below the second figure, or their step size below the third, which is a quarter of what a normal target allows.
_GOOD_DISTINCT = 0.4
_SLOW_PACE = 0.05
_SMALL_STEP_SIZE = 0.15


def _without_surrogate(state: SweepState) -> SweepState:
    return replace(state, training=None, surrogate=None)


def _pace(trace: Tensor) -> Tensor:
    """The slowest column's mean squared move in the trace's later half, as a share of an independent draw's.

    It gives two figures: for one draw, and for as many as span a whole surrogate transition.
    """
    later = trace[:, trace.shape[1] // 2 :]
    moves = [(later[:, lag:] - later[:, :-lag]).square().mean((0, 1)) for lag in (1, SURROGATE_DRAWS + 1)]
    return (torch.stack(moves) / (2 * trace.var((0, 1))).clamp(min=1e-300)).amin(1)


def _residuals(model: Model, positions: Tensor) -> tuple[Tensor, Tensor]:
    """The log posterior at `rows x size` positions, and the measurements' residuals in units of their sds.

    Both come from the likelihood's gradients, so any likelihood has them. If the emulator's mean misses by e, with
    precision P, the log likelihood's gradient is a = P e by that mean, and (a a^T - P) / 2 by its covariance. The
    residuals are P^(-1/2) a, series by series.
    """
    values, log_prior, _ = model.space.evaluate(positions)
    block = MainBlock(model, values)
    theta, errors = model.split_main(values[:, : len(block.space.quantities)])
    moments = block.emulator(theta)
    found = block.observe(moments.mean, moments.covariance, errors, True)
    score = found.by_mean.unsqueeze(-1)
    eigenvalues, axes = torch.linalg.eigh(finite_or_zero(score * score.mT - 2 * found.by_covariance))
    # A direction that is not measured, or that a flat mean absorbs, has no precision and no residual.
    measured = eigenvalues > 1e-9 * eigenvalues.amax(-1, keepdim=True).clamp(min=0)
    sds = torch.where(measured, eigenvalues.rsqrt(), 0.0)
    residuals = axes @ (sds.unsqueeze(-1) * (axes.mT @ score))
    return log_prior + found.density, residuals.flatten(1)


class SurrogateSampler(CalibrationSampler):
    """The first half of warm-up gathers a surrogate's training set, and the second tries the surrogate and adds to it.

    A surrogate transition moves every quantity at once. The exact sweeps between them cross between modes, and get a
    chain out of any corner that the surrogate has not learnt.

    That surrogate learns from the chains' own draws. If it proves poor, or the chains have to be tuned again, one is
    fitted to the measurements' residuals instead, by `mcmc.residual_surrogate`.
    """

    def start_chains(self, chains: int, generator: Generator) -> SweepState:
        state = super().start_chains(chains, generator)
        if not self.may_use_surrogate:
            return state
        return replace(state, training=state.position.new_empty(0, 2 * self.model.space.size + 1))

    def round_length(self, state: State) -> int:
        if SweepState.from_state(state).surrogate is None:
            return self.round_size
        return _CYCLE * min(_MAX_CYCLES, math.ceil(self.round_size / 3))

    def pool_groups(self, groups: list[SweepState], trace: Tensor | None, generator: Generator) -> list[SweepState]:
        """Also fit one surrogate for all groups, unless none pays."""
        tried = groups[0].surrogate
        long_path = groups[0].tunings["main"].long_path
        groups = super().pool_groups(groups, trace, generator)
        if tried is not None:  # the trace does not show how the exact moves fare
            groups = with_long_path(groups, long_path)
        if trace is None:
            return groups
        poolings = trace.new_ones(()) if groups[0].poolings is None else groups[0].poolings + 1
        groups = [replace(group, poolings=poolings) for group in groups]

        if self._needs_residuals(groups, trace, int(poolings)):
            refitted = self._with_residual_surrogate(groups, trace, generator)
            if refitted is not None:
                return refitted
        if tried is not None and tried.from_residuals and all(group.surrogate is not None for group in groups):
            return groups
        surrogate = self._learn(groups, trace, tried, generator)
        if surrogate is None:
            return [_without_surrogate(group) for group in groups]
        return [replace(group, surrogate=surrogate) for group in groups]

    def _needs_residuals(self, groups: list[SweepState], trace: Tensor, poolings: int) -> bool:
        """Warm-up pools twice, and twice more each time that slow chains are tuned again.

        With sampled hyperparameters of the emulator, each training point would need a factorisation of the runs.
        """
        if poolings % 2 or not self.may_use_surrogate or "emulator" in self.blocks or trace.shape[1] < MIN_TRACE:
            return False
        if poolings > 2:
            return True
        tallies = [group.surrogate.tally for group in groups if group.surrogate is not None]
        if len(tallies) == len(groups) and all(distinct >= _GOOD_DISTINCT * made for distinct, made in tallies):
            return False
        slow = bool(_pace(trace[..., self.model.theta])[0] < _SLOW_PACE)
        if groups[0].proposals is not None and groups[0].proposals.ridge is not None:
            return slow
        if not self.effort.cheap:
            return True
        step_size = torch.cat([group.tunings["main"].step_size for group in groups]).median()
        return bool(step_size < _SMALL_STEP_SIZE) or slow

    def _with_residual_surrogate(
        self, groups: list[SweepState], trace: Tensor, generator: Generator
    ) -> list[SweepState] | None:
        # The survey's particles know of modes that the chains have left.
        particles = torch.cat([group.particles for group in groups])
        draws = trace.flatten(0, 1)
        surveyed = draws[randomness.spread(len(draws), len(particles), self.device)]
        surveyed[:, self.model.main] = particles
        draws = torch.cat([draws[randomness.spread(len(draws), 2 * len(particles), self.device)], surveyed])

        def evaluate(positions: Tensor) -> tuple[Tensor, Tensor]:
            batches = [_residuals(self.model, some) for some in positions.split(2 * self.effort.batch)]
            return torch.cat([batch[0] for batch in batches]), torch.cat([batch[1] for batch in batches])

        learnt = SurrogateTransition.learn_from_residuals(evaluate, draws, self._bounded_parameters(), generator)
        if learnt is None:
            return None
        kernel, typical = learnt
        surrogate = SurrogateState(kernel, trace.new_zeros(2), trace.new_zeros(2), from_residuals=True)
        groups = self.with_jumps_to(groups, typical, generator)
        return [replace(group, surrogate=surrogate, training=None) for group in groups]

    def _learn(
        self, groups: list[SweepState], trace: Tensor, tried: SurrogateState | None, generator: Generator
    ) -> SurrogateState | None:
        training_sets = [group.training for group in groups if group.training is not None]
        if len(training_sets) < len(groups) or trace.shape[1] < 2 * SURROGATE_DRAWS + 4:  # too short for `_pace`
            return None
        pace = _pace(trace[..., self.model.theta])
        exact_pace = pace if tried is None else tried.exact_pace
        if not (pace >= _LEAST_PACE * exact_pace).all():
            return None
        training = torch.cat([rows[-_MOST_TRAINING_POINTS // len(groups) :] for rows in training_sets])
        kernel = SurrogateTransition.learn(training, trace, self._bounded_parameters(), generator)
        return None if kernel is None else SurrogateState(kernel, exact_pace, exact_pace.new_zeros(2))

    def advance(self, state: SweepState, iterations: int, tuning: bool, generator: Generator) -> Sweeps:
        if state.surrogate is None:
            sweeps = super().advance(state, iterations, tuning, generator)
            visited = sweeps.trace
        else:
            sweeps, visited = self._cycles(state, state.surrogate, iterations, tuning, generator)
        if not tuning or sweeps.state.training is None:
            return sweeps

        training = [sweeps.state.training]
        whole = self._whole_density(state)
        latest = visited[:, -_MOST_TRAINING_POINTS // 4 :].transpose(0, 1).flatten(0, 1)
        for positions in latest.split(self.effort.batch):
            log_density, gradient = whole(positions, True)
            training.append(torch.cat([positions, log_density.unsqueeze(1), gradient], 1))
        return sweeps._replace(state=replace(sweeps.state, training=torch.cat(training)[-_MOST_TRAINING_POINTS:]))

    def _whole_density(self, state: SweepState) -> Block:
        if len(self.blocks) > 1:
            return WholeBlock(self.model)
        return MainBlock(self.model, self.model.space.values(state.position[:1]))

    def _cycles(
        self, state: SweepState, surrogate: SurrogateState, count: int, tuning: bool, generator: Generator
    ) -> tuple[Sweeps, Tensor]:
        """`count` draws, and the `chains x points x size` points at which the true density was taken.

        While tuning, a surrogate that gives few new points is given up, and exact sweeps make the remaining draws.
        """
        kernel = SurrogateTransition(surrogate.kernel, generator)
        whole = self._whole_density(state)
        weight = Gate(self.model).log_weight

        def log_density(positions: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            return torch.cat([whole(some, False)[0] for some in positions.split(2 * self.effort.batch)]), positions

        tally = surrogate.tally
        exact_rates = []
        trace = []
        visited = []
        remaining = count
        while remaining:
            length = remaining if state.surrogate is None else 1
            state, draws, rates = super().advance(state, length, tuning, generator)
            remaining -= length
            exact_rates.append(rates)
            trace.append(draws)
            visited.append(draws)
            for _ in range(_TRANSITIONS):
                length = min(SURROGATE_DRAWS, remaining)
                if not length:
                    break
                transition = kernel.move(log_density, state.position, length, generator, weight)
                state = replace(state, position=transition.draws[:, -1].contiguous())
                remaining -= length
                tally = tally + length * torch.stack([transition.distinct, torch.ones_like(transition.distinct)])
                trace.append(transition.draws)
                visited.append(transition.path)
            if tuning and bool((tally[1] >= _TRIAL_DRAWS) & (tally[0] < _LEAST_DISTINCT * tally[1])):
                state = _without_surrogate(state)

        rates = combined_rates(exact_rates)
        rates["count.failed_factorisations"] += int(whole.failures)
        distinct, made = tally.tolist()
        if made:
            rates["acceptance/shortcut"] = distinct / made
        if state.surrogate is not None:
            state = replace(state, surrogate=surrogate._replace(tally=tally))
        return Sweeps(state, torch.cat(trace, 1), rates), torch.cat(visited, 1)
