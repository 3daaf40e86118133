"""The fast sampler of the ordinary posterior, and of the coupling "marginal"."""

from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.blocks import Block, EmulatorBlock, ErrorBlock, FieldEmulator, MainBlock, redraw_auxiliary
from torchcal.calibration.model import Model
from torchcal.calibration.search import settle_auxiliary, settle_errors, survey
from torchcal.calibration.weight import Gate
from torchcal.classifiers.admissibility import Bank
from torchcal.gp import linalg
from torchcal.mcmc import tempering
from torchcal.mcmc.billiards import Billiards
from torchcal.mcmc.chains import Round, Sampler
from torchcal.mcmc.diagnostics import Diagnosis, diagnose
from torchcal.mcmc.discrete import Held, step_stairs
from torchcal.mcmc.hamiltonian import Hamiltonian, adjusted_path
from torchcal.mcmc.jump import jump
from torchcal.mcmc.metric import laplace_root
from torchcal.mcmc.mixture import Mixture, blend, fit_mixture
from torchcal.mcmc.types import State, part, prefixed


@dataclass(frozen=True)
class Effort:
    """How a sweep is made up. It follows from the problem's size, never from a clock, so that runs repeat.

    Attributes:
        tries: candidates in a jump.
        jumps: there is a jump once in this many sweeps.
        every: the costly blocks move once in this many sweeps.
        bounces: theta moves in a box. That pays where it can lie on a ridge, and gradients cost more than bounces.
        batch: positions at which the whole density's gradient can be taken at once, in little memory.
    """

    tries: int
    jumps: int
    every: int
    bounces: bool
    particles: int
    batch: int
    round_size: int
    warmup: int
    fewest_draws: int

    @classmethod
    def of(cls, model: Model) -> "Effort":
        runs = model.emulator.rank
        settings = len(model.field.x)
        cells = model.likelihood.observation.size
        auxiliary = model.likelihood.auxiliary
        flops = model.emulator.series * 2 * settings * (runs**2 + 20 * runs + settings * (runs + settings))
        if model.linked:
            flops += 3 * min(cells, model.emulator.series * settings) ** 3
        slow = model.emulator.series * runs**3 * (model.emulator.sampled is not None)
        if model.linked and (model.error_space.size or auxiliary):
            slow += cells**3 + bool(auxiliary and model.likelihood.reduction) * model.field.cells * cells**2
        cheap = flops < 3e6 and slow < 2e7
        # The more parameters must meet their stricter rule, the more sweeps the other blocks have to meet theirs.
        every = 2 if slow < 3e5 else 4 if cheap or model.theta_space.size < 5 else 8
        unit = max(4, every)
        return cls(
            tries=int(min(15, max(3, 4e7 // flops))),
            jumps=1 if cheap else 2,
            every=every,
            bounces=not cheap and model.theta_space.size > 1,
            particles=int(min(128, max(32, 1e9 // flops))),
            batch=int(min(32, max(1, min(1e9 // flops, 5e5 // max(slow, 1) ** (2 / 3))))),
            round_size=unit * int(min(200 // unit, max(1, 8e9 // (unit * (5 * flops + slow))))),
            warmup=160,
            fewest_draws=600 if cheap else 150,
        )


def _mixture_state(mixture: Mixture, prefix: str) -> State:
    return prefixed(mixture._asdict(), prefix)


class CalibrationSampler(Sampler):
    """A sweep moves each block by Hamiltonian Monte Carlo, and the main block by a jump as well.

    In a few dimensions the jumps alone are nearly independent draws, and most of the other moves are then skipped.

    With a bank, `ordinary` is a tuned state of the sampler without one, and `hints` are draws from it.
    """

    def __init__(
        self,
        model: Model,
        bank: Bank | None = None,
        ordinary: State | None = None,
        hints: Tensor | None = None,
        members: int = 8,
    ) -> None:
        self.model, self.bank, self.ordinary, self.hints, self.members = model, bank, ordinary, hints, members
        self.effort = effort = Effort.of(model)
        self.round_size, self.warmup, self.fewest_draws = effort.round_size, effort.warmup, effort.fewest_draws
        self.parameters = model.theta_space.size
        self.blocks = {"main": model.main}
        if model.linked and model.error_space.size:
            self.blocks["errors"] = model.error
        if model.emulator.sampled is not None:
            self.blocks["emulator"] = model.hyper

    @property
    def device(self) -> torch.device:
        return self.model.device

    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        return self.model.names, self.model.report(trace)

    def diagnose(self, trace: Tensor) -> list[Diagnosis]:
        return diagnose(host.to_numpy(self.model.monitored(trace)), self.model.names, self.parameters)

    def start(self, chains: int, generator: Generator) -> State:
        model = self.model
        free, state = self._start_other_blocks(chains, generator)
        hints = None if self.hints is None else self.hints[:, model.main]
        found = survey(model, model.space.values(free[:1]), self.effort.particles, generator, self.bank, hints)
        free[:, model.main] = found.particles[tempering.far_apart(found.particles, chains, generator)]
        if self.effort.bounces:
            boxed = model.main_space.boxed & (torch.arange(len(found.root), device=self.device) < self.parameters)
            state |= prefixed(Billiards.boxed_state(chains, found.root, boxed, found.particles), "main.")
        else:
            state |= prefixed(Hamiltonian.initial_state(chains, found.root), "main.")
        if self.bank is not None:
            state["members"] = found.gate.refreshed(free, self.members, generator).members  # type: ignore[assignment]
        state["jumped"] = torch.zeros_like(free[0, model.main])
        return state | {"free": free, "particles": found.particles}

    def _start_other_blocks(self, chains: int, generator: Generator) -> tuple[Tensor, State]:
        """Positions, of which the first is typical, and the tuning of every block but the main one."""
        model = self.model
        state: State = {}
        if self.ordinary is not None and self.hints is not None:
            for name in self.blocks.keys() - {"main"}:
                tuned = part(self.ordinary, f"{name}.")
                state |= prefixed(Hamiltonian.initial_state(chains, tuned["root"]), f"{name}.")
                state[f"{name}.step"] = tuned["step"].mean().expand(chains, 1)
                state[f"{name}.tuned"] = tuned["tuned"].clamp(min=130)
            return self.hints[randomness.integers(generator, len(self.hints), chains)], state
        free = model.origin(chains)
        apart = 1.5 * (torch.arange(chains, device=self.device) > 0).unsqueeze(-1)
        if model.emulator.sampled is not None:
            root = model.emulator.sampled.laplace_factor()
            spread = apart * randomness.normal(generator, chains, len(root)) @ root
            free[:, model.hyper] = model.emulator.sampled.mode + spread
            state |= prefixed(Hamiltonian.initial_state(chains, root), "emulator.")
        settle_auxiliary(model, free, self.effort.particles, generator)
        if "errors" in self.blocks:
            root = laplace_root(
                settle_errors(model, free, self.effort.particles, generator), free[:1, model.error], 1.0
            )
            free[:, model.error] += apart * randomness.normal(generator, chains, len(root)) @ root
            state |= prefixed(Hamiltonian.initial_state(chains, root), "errors.")
        return free, state

    def pool(self, states: list[State], trace: Tensor | None, generator: Generator) -> list[State]:
        """Fit the path, and the jumps' mixture. That keeps every mode that the survey saw, and some of the prior."""
        like, size = states[0]["free"], self.model.main_space.size
        configurations = self.model.main_space.configurations
        sufficient = like.new_zeros((), dtype=torch.bool)
        if trace is None:
            particles = torch.cat([state["particles"] for state in states])
            surveyed = learnt = fit_mixture(
                particles + 1e-5 * randomness.normal(generator, *particles.shape),
                generator,
                groups=configurations(particles),
            )
        else:
            surveyed = Mixture(**part(states[0], "surveyed."))
            draws = trace[..., self.model.main].flatten(0, 1)
            learnt = fit_mixture(draws, generator, groups=configurations(draws))
            # An independent draw moves by twice the variance, in mean square.
            sufficient = (
                torch.stack([state["jumped"] for state in states]).mean(0) > 0.55 * draws.var(0, correction=0)
            ).all()
        prior = Mixture.of(like.new_ones(1), like.new_zeros(1, size), 1.2 * linalg.identity(size, like)[None])
        parts = [
            (0.65, learnt),
            (0.12, learnt.widened(1 + 2 / size**0.5)),
            (0.15, surveyed.widened(1.1)),
            (0.05, prior),
        ]
        if self.ordinary is not None:
            parts.append((0.05, Mixture(**part(self.ordinary, "learnt."))))
        shared = (
            _mixture_state(surveyed, "surveyed.")
            | _mixture_state(learnt, "learnt.")
            | _mixture_state(blend(*parts), "jump.")
        )
        # Where a weight has edges, a longer path would only end beyond them more often.
        smooth = self.bank is None and self.model.weight is None and self.model.smooth
        if smooth and self.parameters and trace is not None and trace.shape[1] >= 40:
            shared["main.path"] = adjusted_path(
                states[0]["main.path"], trace[:, trace.shape[1] // 2 :, self.model.theta]
            )
        return [state | shared | {"jumps_suffice": sufficient} for state in states]

    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        every = min(2, self.effort.every // 2) if tuning and self.ordinary is None else self.effort.every
        return self.sweep(state, iterations, tuning, generator, every, refresh=True)

    def sweep(
        self, state: State, iterations: int, tuning: bool, generator: Generator, every: int, refresh: bool
    ) -> Round:
        """Without `refresh` each chain keeps its bank members, and so stays within their admissible sets."""
        model, free = self.model, state["free"].clone()
        gate = Gate(model, self.bank, state.get("members"))
        walls = gate.log_weight is not None or not model.likelihood.smooth
        moves = {name: Hamiltonian(part(state, f"{name}.")) for name in self.blocks if name != "main"}
        moves["main"] = (Billiards if "main.boxed" in state else Hamiltonian)(part(state, "main."), walls)
        mixture = Mixture(**part(state, "jump."))
        jumps_suffice, jumped = bool(state["jumps_suffice"]) and refresh, state["jumped"]
        trace, accepted, used = [], defaultdict(list), []

        def move(name: str, block: Block) -> None:
            span, weight = self.blocks[name], gate.log_weight if name == "main" else None
            held = Held(free[:, span].clone(), block.space.stairs, generator)
            density, guide = held.density(block), held.density(block.steering)
            step = moves[name].move(density, held.start, generator, tuning, held.weight(weight), guide)
            free[:, span] = held.restored(step.position)
            accepted[name].append(step.accepted)

        likelihood = model.likelihood.given(model.at(free).auxiliary)
        for i in range(iterations):
            if i == 0 or (i % every == 0 and (len(moves) > 1 or model.likelihood.auxiliary)):
                if "emulator" in moves:
                    hyper = EmulatorBlock(model, model.space.values(free), likelihood)
                    move("emulator", hyper)
                    used.append(hyper.failures)
                if i == 0 or "emulator" in moves:
                    emulator = FieldEmulator(model, model.at(free).hyper)
                if model.likelihood.auxiliary:
                    redraw_auxiliary(model, free, emulator, generator, likelihood)
                    likelihood = model.likelihood.given(model.at(free).auxiliary)
                if "errors" in moves:
                    errors = ErrorBlock(model, model.space.values(free), emulator, likelihood)
                    move("errors", errors)
                    used.append(errors.failures)
                main = MainBlock(model, model.space.values(free), emulator, likelihood)
                used.append(main.failures)
            if refresh and gate.members is not None:
                gate = gate.refreshed(free, gate.members.shape[1], generator)
            if i % 4 == 0 or not jumps_suffice:
                move("main", main)
            if stairs := main.space.stairs:
                stepped = step_stairs(main, free[:, model.main], stairs, generator, gate.log_weight)
                free[:, model.main] = main.space.shaken(stepped, generator)
            if i % self.effort.jumps == 0 or walls or jumps_suffice or stairs:
                before = free[:, model.main].clone()
                free[:, model.main], moved = jump(main, before, mixture, self.effort.tries, generator, gate.log_weight)
                accepted["jump"].append(moved)
                if tuning:
                    jumped = torch.lerp(jumped, (free[:, model.main] - before).square().mean(0), 0.04)
            trace.append(free.clone())

        state = state | {"free": free, "jumped": jumped} | ({} if gate.members is None else {"members": gate.members})
        for name, hamiltonian in moves.items():
            state |= prefixed(hamiltonian.state, f"{name}.")
        names = [*(f"acceptance/{name}" for name in accepted), "count.failed_factorisations"]
        rates = [*(torch.stack(flags).double().mean() for flags in accepted.values()), torch.stack(used).sum().double()]
        return Round(state, torch.stack(trace, 1), {}, dict(zip(names, torch.stack(rates).tolist(), strict=True)))
