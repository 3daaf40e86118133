"""The fast sampler of the ordinary posterior, and of the coupling "marginal"."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.blocks import Block, EmulatorBlock, ErrorBlock, FieldEmulator, MainBlock, redraw_auxiliary
from torchcal.calibration.effort import Effort
from torchcal.calibration.model import Model
from torchcal.calibration.search import settle_auxiliary, settle_errors, survey
from torchcal.calibration.sweep_state import Proposals, SweepState
from torchcal.calibration.weight import Gate
from torchcal.classifiers.admissibility import Bank
from torchcal.gp import linalg
from torchcal.mcmc import tempering
from torchcal.mcmc.adaptation import Tuning, adjusted_path
from torchcal.mcmc.chains import Round, Sampler
from torchcal.mcmc.diagnostics import Diagnosis, diagnose
from torchcal.mcmc.discrete import DiscreteHeld, step_discrete
from torchcal.mcmc.hamiltonian import Hamiltonian
from torchcal.mcmc.jump import jump
from torchcal.mcmc.metric import laplace_root, parted
from torchcal.mcmc.mixture import Mixture, blend, fit_mixture
from torchcal.mcmc.reflective import ReflectiveHamiltonian
from torchcal.mcmc.ridge import Ridge, fit_ridge
from torchcal.mcmc.types import State

_OVERDISPERSION = 1.5  # chains start this many posterior sds apart, so that R-hat can show if they have not mixed
_INHERITED_MOVES = 130  # a tuning from the ordinary chains counts as so far into warm-up, so that it changes gently
_SUFFICIENT_JUMP = 0.55  # mean squared jump over variance, at which jumps suffice. An independent draw has 2.
_JUMP_MEMORY = 0.04  # the weight of each jump in that running mean, which so spans the last 25 or so
_HAMILTONIAN_EVERY = 4  # sweeps, where jumps suffice. It still gets a chain out of a corner that the mixture misses.
_TRIES_ON_A_SHEET = 15  # the most that `Effort` ever gives, paid for by the trajectories that are saved
MIN_TRACE = 40  # draws a chain, below which a trace says too little about how fast the chains move

SURROGATE_DRAWS = 8  # from each surrogate transition. Their batch of evaluations costs little more than one does.
_FEW_QUANTITIES = 3  # in a cheap model, jumps alone give these independent draws
_MOST_QUANTITIES = 80  # a surrogate's cost grows as the square of their number, and its accuracy falls


class Sweeps(NamedTuple):
    """The state after some sweeps, their `chains x sweeps x size` draws, and the rates of a `Round`."""

    state: SweepState
    trace: Tensor
    rates: dict[str, float]


class CalibrationSampler(Sampler):
    """A sweep moves each block by Hamiltonian Monte Carlo, and the main block by a jump as well.

    In a few dimensions the jumps alone are nearly independent draws, and most of the other moves are then skipped.

    Args:
        bank: with one, the target is the coupling "marginal".
        ordinary, hints: with a bank, a tuned state of the sampler without one, and `draws x size` draws from that.
        members: how many of the bank's realisations each chain carries.

    Attributes:
        blocks: each block's span of a position, by its name.
    """

    def __init__(
        self,
        model: Model,
        bank: Bank | None = None,
        ordinary: State | None = None,
        hints: Tensor | None = None,
        members: int = 8,
    ) -> None:
        self.model = model
        self.bank = bank
        self.ordinary = None if ordinary is None else SweepState.from_state(ordinary)
        self.hints = hints
        self.members = members
        self.effort = Effort.of(model)
        self.round_size = self.effort.round_size
        self.warmup = self.effort.warmup
        self.fewest_draws = self.effort.fewest_draws
        self.parameters = model.theta_space.size
        self.blocks = {"main": model.main}
        if model.linked and model.error_space.size:
            self.blocks["errors"] = model.error
        if model.emulator.sampled is not None:
            self.blocks["emulator"] = model.hyper

    @property
    def device(self) -> torch.device:
        return self.model.device

    @property
    def may_use_surrogate(self) -> bool:
        """Whether a surrogate can describe this posterior, and might be quicker than jumps."""
        model = self.model
        if self.bank is not None or not self.parameters or not model.smooth or model.likelihood.auxiliary:
            return False
        easy = model.space.size <= _FEW_QUANTITIES and len(self.blocks) == 1 and self.effort.cheap
        return model.space.size <= _MOST_QUANTITIES and not easy

    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        return self.model.names, self.model.report(trace)

    def diagnose(self, trace: Tensor) -> list[Diagnosis]:
        """The trace may be a `SurrogateSampler`'s, or the part of one that a bank admits."""
        block = SURROGATE_DRAWS if self.may_use_surrogate else 1
        return diagnose(host.to_numpy(self.model.monitored(trace)), self.model.names, self.parameters, block)

    def start(self, chains: int, generator: Generator) -> State:
        return self.start_chains(chains, generator).to_state()

    def pool(self, states: list[State], trace: Tensor | None, generator: Generator) -> list[State]:
        groups = [SweepState.from_state(state) for state in states]
        return [group.to_state() for group in self.pool_groups(groups, trace, generator)]

    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        sweeps = self.advance(SweepState.from_state(state), iterations, tuning, generator)
        return Round(sweeps.state.to_state(), sweeps.trace, {}, sweeps.rates)

    def start_chains(self, chains: int, generator: Generator) -> SweepState:
        """`start`, as a record. The main block starts at particles of the survey that lie far apart."""
        model = self.model
        position, tunings = self._start_other_blocks(chains, generator)
        hints = None if self.hints is None else self.hints[:, model.main]
        found = survey(model, model.space.values(position[:1]), self.effort.particles, generator, self.bank, hints)
        position[:, model.main] = found.particles[tempering.far_apart(found.particles, chains, generator)]
        if self.effort.bounces:
            bounded = self._bounded_parameters()[model.main]
            tunings["main"] = ReflectiveHamiltonian.initial_tuning(chains, found.scale, bounded, found.particles)
        else:
            tunings["main"] = Tuning.initial(chains, found.scale)
        members = None if self.bank is None else found.gate.refreshed(position, self.members, generator).members
        return SweepState(position, tunings, found.particles, torch.zeros_like(position[0, model.main]), members)

    def _bounded_parameters(self) -> Tensor:
        """A mask of the coordinates that are probit transforms of a bounded parameter."""
        space = self.model.space
        return space.boxed & (torch.arange(space.size, device=self.device) < self.parameters)

    def _start_other_blocks(self, chains: int, generator: Generator) -> tuple[Tensor, dict[str, Tuning]]:
        """Positions, of which the first is typical, and the tuning of every block but the main one."""
        model = self.model
        tunings = {}
        if self.ordinary is not None and self.hints is not None:
            for name in self.blocks.keys() - {"main"}:
                inherited = self.ordinary.tunings[name].for_new_chains(chains)
                tunings[name] = inherited._replace(moves=inherited.moves.clamp(min=_INHERITED_MOVES))
            return self.hints[randomness.integers(generator, len(self.hints), chains)], tunings

        position = model.origin(chains)
        distance = _OVERDISPERSION * (torch.arange(chains, device=self.device) > 0).unsqueeze(-1)
        if model.emulator.sampled is not None:
            scale = model.emulator.sampled.laplace_factor()
            offsets = distance * randomness.normal(generator, chains, len(scale)) @ scale
            position[:, model.hyper] = model.emulator.sampled.mode + offsets
            tunings["emulator"] = Tuning.initial(chains, scale)
        settle_auxiliary(model, position, self.effort.particles, generator)
        if "errors" in self.blocks:
            errors = settle_errors(model, position, self.effort.particles, generator)
            scale = laplace_root(errors, position[:1, model.error], 1.0)
            position[:, model.error] += distance * randomness.normal(generator, chains, len(scale)) @ scale
            tunings["errors"] = Tuning.initial(chains, scale)
        return position, tunings

    def pool_groups(self, groups: list[SweepState], trace: Tensor | None, generator: Generator) -> list[SweepState]:
        """`pool`, on records: fit the jumps' mixtures, and the length of the main block's long trajectories."""
        model = self.model
        proposals = self._fit_proposals(groups, trace, generator)
        groups = [replace(group, proposals=proposals) for group in groups]
        # Where a weight has edges, a longer path would only end beyond them more often.
        smooth = self.bank is None and model.weight is None and model.smooth
        if smooth and self.parameters and trace is not None and trace.shape[1] >= MIN_TRACE:
            later = trace[:, trace.shape[1] // 2 :, model.theta]
            return with_long_path(groups, adjusted_path(groups[0].tunings["main"].long_path, later))
        return groups

    def _fit_proposals(self, groups: list[SweepState], trace: Tensor | None, generator: Generator) -> Proposals:
        configurations = self.model.main_space.configurations
        if trace is None:
            particles = torch.cat([group.particles for group in groups])
            surveyed = fit_mixture(parted(particles, 1e-5, generator), generator, groups=configurations(particles))
            proposals = self._blended(surveyed, surveyed, particles.new_zeros((), dtype=torch.bool))
            return proposals._replace(ridge=self._fit_ridge(particles, generator))
        assert groups[0].proposals is not None
        draws = trace[..., self.model.main].flatten(0, 1)
        learnt = fit_mixture(draws, generator, groups=configurations(draws))
        squared_jump = torch.stack([group.squared_jump for group in groups]).mean(0)
        jumps_suffice = (squared_jump > _SUFFICIENT_JUMP * draws.var(0, correction=0)).all()
        proposals = self._blended(groups[0].proposals.surveyed, learnt, jumps_suffice)
        if groups[0].proposals.ridge is not None:  # the survey may have seen more of it than these few draws have
            draws = torch.cat([draws, *(group.particles for group in groups)])
        return proposals._replace(ridge=self._fit_ridge(draws, generator))

    def _fit_ridge(self, points: Tensor, generator: Generator) -> Ridge | None:
        return fit_ridge(points, generator) if self.model.may_lie_on_a_ridge else None

    def with_jumps_to(self, groups: list[SweepState], points: Tensor, generator: Generator) -> list[SweepState]:
        """The groups, with jumps that are fitted to these `n x size` positions in place of their own draws."""
        proposals = groups[0].proposals
        assert proposals is not None
        learnt = fit_mixture(points[:, self.model.main], generator)
        proposals = self._blended(proposals.surveyed, learnt, proposals.jumps_suffice)._replace(ridge=proposals.ridge)
        return [replace(group, proposals=proposals) for group in groups]

    def _blended(self, surveyed: Mixture, learnt: Mixture, jumps_suffice: Tensor) -> Proposals:
        """Jumps come mostly from `learnt`. The rest guard its tails, and keep every mode that the survey saw."""
        like = learnt.means
        size = like.shape[1]
        prior = Mixture.of(like.new_ones(1), like.new_zeros(1, size), 1.2 * linalg.identity(size, like)[None])
        parts = [
            (0.65, learnt),
            (0.12, learnt.widened(1 + 2 / size**0.5)),
            (0.15, surveyed.widened(1.1)),
            (0.05, prior),
        ]
        if self.ordinary is not None and self.ordinary.proposals is not None:
            parts.append((0.05, self.ordinary.proposals.learnt))
        return Proposals(surveyed, learnt, blend(*parts), jumps_suffice)

    def advance(self, state: SweepState, iterations: int, tuning: bool, generator: Generator) -> Sweeps:
        """`run`, on a record. The costly blocks move more often while they have their tuning to learn."""
        every = self.effort.every
        if tuning and self.ordinary is None:
            every = min(2, every // 2)
        return self.sweep(state, iterations, tuning, generator, every, refresh=True)

    def sweep(
        self, state: SweepState, iterations: int, tuning: bool, generator: Generator, every: int, refresh: bool
    ) -> Sweeps:
        """So many sweeps, with the blocks other than the main one moving once in `every`.

        Without `refresh` each chain keeps its bank members, and so stays within their admissible sets.

        A surrogate is fitted to the residuals where the posterior is a thin, curved sheet. No one metric suits that, so
        the main block's trajectories would be long and often diverge. It then only jumps. On a ridge that a
        polynomial can straighten, its trajectories are taken in the straight coordinates.
        """
        assert state.proposals is not None
        on_a_sheet = state.surrogate is not None and state.surrogate.from_residuals
        tries = _TRIES_ON_A_SHEET if on_a_sheet else self.effort.tries
        jumps_suffice = bool(state.proposals.jumps_suffice) and refresh
        moves = _Moves(self, state, tuning, generator)
        has_other_blocks = len(self.blocks) > 1 or self.model.likelihood.auxiliary
        ridge = state.proposals.ridge
        discrete = bool(self.model.main_space.stairs)
        always_jump = moves.walls or jumps_suffice or discrete
        trace = []
        for i in range(iterations):
            if i == 0 or (has_other_blocks and i % every == 0):
                moves.move_other_blocks()
            if refresh:
                moves.refresh_members()
            occasional = i % _HAMILTONIAN_EVERY == 0
            if ridge is not None:
                moves.along(ridge, tries, hamiltonian=not jumps_suffice or occasional)
            elif not on_a_sheet and (not jumps_suffice or occasional):
                moves.hamiltonian("main", moves.main)
            if discrete:
                moves.step_discrete()
            if always_jump or i % self.effort.jumps == 0:
                moves.jump(state.proposals.jump, tries)
            trace.append(moves.position.clone())
        return Sweeps(moves.reached(), torch.stack(trace, 1), moves.rates())


def with_long_path(groups: list[SweepState], length: Tensor) -> list[SweepState]:
    """The groups, with this length for the long trajectories of the main block."""
    return [
        replace(group, tunings=group.tunings | {"main": group.tunings["main"]._replace(long_path=length)})
        for group in groups
    ]


class _Moves:
    """The moves of a sweep, on one group of chains. None of them waits for the device, unless it is tuning.

    Attributes:
        position: `chains x size`, which the moves change in place.
        walls: whether the main block's target has hard edges.
        main: its density given the other blocks, which `move_other_blocks` makes.
    """

    main: MainBlock

    def __init__(self, sampler: CalibrationSampler, state: SweepState, tuning: bool, generator: Generator) -> None:
        self.model = sampler.model
        self.spans = sampler.blocks
        self.start = state
        self.tuning = tuning
        self.generator = generator
        self.position = state.position.clone()
        self.squared_jump = state.squared_jump
        self.gate = Gate(self.model, sampler.bank, state.members)
        self.walls = self.gate.log_weight is not None or not self.model.likelihood.smooth
        self.likelihood = self.model.likelihood.given(self.model.at(self.position).auxiliary)
        self.emulator: FieldEmulator | None = None
        self.kernels = {}
        for name, learnt in state.tunings.items():
            kind = Hamiltonian if learnt.bounded is None else ReflectiveHamiltonian
            self.kernels[name] = kind(learnt.to_state(), walls=self.walls and name == "main")
        self.accepted: dict[str, list[Tensor]] = defaultdict(list)
        self.divergences = torch.zeros_like(self.position[:, 0])
        self.failures: list[Tensor] = []  # each block's own counter, which goes on counting

    def move_other_blocks(self) -> None:
        """Move the emulator's hyperparameters, the auxiliary variables and the errors, where the model has them."""
        model = self.model
        position = self.position
        if "emulator" in self.kernels:
            hyperparameters = EmulatorBlock(model, model.space.values(position), self.likelihood)
            self.hamiltonian("emulator", hyperparameters)
            self.failures.append(hyperparameters.failures)
        if self.emulator is None or "emulator" in self.kernels:
            self.emulator = FieldEmulator(model, model.at(position).hyper)
        if model.likelihood.auxiliary:
            redraw_auxiliary(model, position, self.emulator, self.generator, self.likelihood)
            self.likelihood = model.likelihood.given(model.at(position).auxiliary)
        if "errors" in self.kernels:
            errors = ErrorBlock(model, model.space.values(position), self.emulator, self.likelihood)
            self.hamiltonian("errors", errors)
            self.failures.append(errors.failures)
        self.main = MainBlock(model, model.space.values(position), self.emulator, self.likelihood)
        self.failures.append(self.main.failures)

    def refresh_members(self) -> None:
        if self.gate.members is not None:
            self.gate = self.gate.refreshed(self.position, self.gate.members.shape[1], self.generator)

    def hamiltonian(self, name: str, block: Block) -> None:
        span = self.spans[name]
        held = DiscreteHeld(self.position[:, span].clone(), block.space.stairs, self.generator)
        weight = held.weight(self.gate.log_weight) if name == "main" else None
        transition = self.kernels[name].move(
            held.density(block), held.start, self.generator, self.tuning, weight, held.density(block.steering)
        )
        self.position[:, span] = held.restored(transition.position)
        self.accepted[name].append(transition.accepted)
        self.divergences += transition.is_divergent

    def step_discrete(self) -> None:
        space = self.main.space
        before = self.position[:, self.model.main]
        after = step_discrete(self.main, before, space.stairs, self.generator, self.gate.log_weight)
        self.position[:, self.model.main] = space.shaken(after, self.generator)

    def jump(self, mixture: Mixture, tries: int) -> None:
        before = self.position[:, self.model.main].clone()
        after, accepted = jump(self.main, before, mixture, tries, self.generator, self.gate.log_weight)
        self.position[:, self.model.main] = after
        self.accepted["jump"].append(accepted)
        if self.start.proposals is not None and self.start.proposals.ridge is None:
            self._note_jump(after - before)

    def along(self, ridge: Ridge, tries: int, hamiltonian: bool) -> None:
        before = self.position[:, self.model.main].clone()
        after = ridge.jump(self.main, before, tries, self.generator, self.gate.log_weight)
        self.accepted["ridge"].append((after != before).any(1))
        self._note_jump(after - before)
        if hamiltonian:
            after = ridge.glide(self.main, after, self.generator, self.gate.log_weight)
        self.position[:, self.model.main] = after

    def _note_jump(self, change: Tensor) -> None:
        if self.tuning:
            self.squared_jump = torch.lerp(self.squared_jump, change.square().mean(0), _JUMP_MEMORY)

    def reached(self) -> SweepState:
        """The state after the moves so far."""
        return replace(
            self.start,
            position=self.position,
            tunings={name: Tuning.from_state(kernel.state) for name, kernel in self.kernels.items()},
            squared_jump=self.squared_jump,
            members=self.gate.members,
        )

    def rates(self) -> dict[str, float]:
        """The rates and counts of the moves so far, in one transfer."""
        rates = {f"acceptance/{name}": torch.stack(flags).double().mean() for name, flags in self.accepted.items()}
        rates["count.failed_factorisations"] = torch.stack(self.failures).sum().double()
        rates["count.divergences"] = self.divergences.sum().double()
        return dict(zip(rates, torch.stack(list(rates.values())).tolist(), strict=True))
