"""Runs any sampler's chains in rounds: warm-up, then draws until they have converged or time is up.

Every round takes its random stream from its own name, so the draws do not depend on when a job was
interrupted, or on which worker ran the round.
"""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.diagnostics import Diagnosis, diagnose
from torchcal.mcmc.store import Store
from torchcal.mcmc.types import State
from torchcal.mcmc.workers import Workers

_CHECKPOINT_SECONDS = 2.0
_FEWEST_DRAWS = 20  # taken even when time is up, so that there is a result to look at
_MOST_KEPT = 2000


class Round(NamedTuple):
    """What a group of chains returns.

    Attributes:
        trace: `chains x iterations x size`, kept in full.
        kept: larger things, each `chains x iterations x ...`, thinned if the run grows long.
        rates: acceptance rates; and counts, whose names start with "count.".
    """

    state: State
    trace: Tensor
    kept: State
    rates: dict[str, float]


def combined_rates(rounds: list[Round]) -> dict[str, float]:
    """The sum of each count, and the mean of each rate over the rounds that have it."""
    found: dict[str, list[float]] = {}
    for name, value in (pair for each in rounds for pair in each.rates.items()):
        found.setdefault(name, []).append(value)
    return {name: sum(own) / (1 if name.startswith("count.") else len(own)) for name, own in found.items()}


class Sampler(ABC):
    """A Markov kernel for a batch of chains. It holds nothing that changes: that is all in the state."""

    round_size: int
    warmup: int
    fewest_draws: int
    parameters: int = 0  # how many of the first quantities are held to the parameters' rule

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def start(self, chains: int, generator: Generator) -> State: ...

    @abstractmethod
    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round: ...

    @abstractmethod
    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        """The names and values of the monitored quantities, in the user's units."""

    def round_length(self, state: State) -> int:
        """How many iterations to run between checkpoints."""
        return self.round_size

    def pool(self, states: list[State], trace: Tensor | None, generator: Generator) -> list[State]:
        """Share what all groups have learnt: after they start, half way through warm-up, and at its end."""
        return states

    def diagnose(self, trace: Tensor) -> list[Diagnosis]:
        names, values = self.report(trace)
        return diagnose(host.to_numpy(values), names, self.parameters)


class Monitor:
    """Hears how a job is going. This one says nothing."""

    def say(self, text: str) -> None:
        """Something that the user should read."""

    def begin(self, activity: str) -> None:
        """A new step of the job starts."""

    def update(self, stage: str, share: float, status: str) -> None:
        """Roughly what share of the stage is done."""

    def record(self, stage: str, entry: dict[str, float], names: list[str], trace: Tensor) -> None:
        """A round's rates and diagnostics, with its `chains x iterations x names` draws."""


@dataclass
class Job:
    """What all stages of one job share. Chains are batched in `groups`, and each group is one task."""

    store: Store
    workers: Workers
    monitor: Monitor
    seed: int
    chains: int
    groups: int
    max_minutes: float
    _since: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self._since -= self.store.get("clock") if "clock" in self.store else 0.0

    @property
    def seconds(self) -> float:
        """Time spent, before any interruption too."""
        return time.monotonic() - self._since

    def stream(self, *labels: int | str) -> Generator:
        return randomness.stream(self.store.device, self.seed, *labels)


@dataclass(frozen=True)
class Plan:
    """When to stop. A count of None means "as needed", within `time_share` of the job's time."""

    warmup: int | None = None
    draws: int | None = None
    time_share: float = 1.0
    fewest_draws: int = 0


@dataclass
class Chains:
    """A stage's whole progress, which is also its checkpoint."""

    states: list[State]
    warmup: int
    warmed: int = 0
    rounds: int = 0
    next_check: int = 0
    retunes: int = 0
    stride: int = 1
    out_of_time_at: float | None = None
    trace: Tensor | None = None
    kept: State = field(default_factory=dict)
    diagnoses: list[Diagnosis] = field(default_factory=list)
    judged: int = 0
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def length(self) -> int:
        return 0 if self.trace is None else self.trace.shape[1]

    @property
    def draws(self) -> Tensor:
        assert self.trace is not None
        return self.trace

    def total(self, count: str) -> int:
        return int(sum(entry.get(f"count.{count}", 0) for entry in self.history if not entry["warmup"]))


def _plain(state: State) -> State:
    """A copy in the layout that a checkpoint restores, since rounding depends on the layout."""
    return {name: value.clone(memory_format=torch.contiguous_format) for name, value in state.items()}


def _start(sampler: Sampler, chains: int, seed: int) -> State:
    with torch.no_grad():
        return _plain(sampler.start(chains, randomness.stream(sampler.device, seed)))


def _advance(sampler: Sampler, state: State, iterations: int, tuning: bool, seed: int) -> Round:
    with torch.no_grad():
        return sampler.run(_plain(state), iterations, tuning, randomness.stream(sampler.device, seed))


def run_chains(stage: str, sampler: Sampler, plan: Plan, job: Job) -> Chains:
    """Start or continue the stage, and return it once the plan is met."""
    return _Runner(stage, sampler, plan, job).run()


class _Runner:
    def __init__(self, stage: str, sampler: Sampler, plan: Plan, job: Job) -> None:
        self.stage, self.sampler, self.plan, self.job = stage, sampler, plan, job
        self.chains = job.store.remember(stage, Chains, self._start)
        self.fewest = max(sampler.fewest_draws, plan.fewest_draws)
        self._saved, self._changed = time.monotonic(), False

    def _start(self) -> Chains:
        job = self.job
        sizes = [len(range(group, job.chains, job.groups)) for group in range(job.groups)]
        tasks = [(size, randomness.derive_seed(job.seed, self.stage, "start", g)) for g, size in enumerate(sizes)]
        states = self.sampler.pool(job.workers.map(_start, self.sampler, tasks), None, job.stream(self.stage, "pool"))
        return Chains(states, self.sampler.warmup if self.plan.warmup is None else self.plan.warmup)

    def run(self) -> Chains:
        chains = self.chains
        while chains.warmed < chains.warmup or not self._finished():
            if chains.warmed < chains.warmup:
                self._warm_up()
            else:
                self._sample()
            if self.job.store.folder is not None and time.monotonic() - self._saved > _CHECKPOINT_SECONDS:
                self._save()
        if chains.judged != chains.length:
            self._judge()
        if self._changed:
            self._save()
        return chains

    def _save(self) -> None:
        self.job.store.put("clock", self.job.seconds)
        self.job.store.put(self.stage, self.chains)
        self._saved, self._changed = time.monotonic(), False

    def _out_of_time(self) -> bool:
        job, chains = self.job, self.chains
        if chains.out_of_time_at != job.max_minutes and job.seconds > 60 * job.max_minutes * self.plan.time_share:
            chains.out_of_time_at, self._changed = job.max_minutes, True
        return chains.out_of_time_at == job.max_minutes

    def _finished(self) -> bool:
        chains = self.chains
        if self.plan.draws is not None:
            return chains.length >= self.plan.draws
        if chains.judged == chains.length >= self.fewest and all(d.converged for d in chains.diagnoses):
            return True
        return chains.length >= _FEWEST_DRAWS and self._out_of_time()

    def _round(self, iterations: int, tuning: bool) -> list[Round]:
        chains, job = self.chains, self.job
        seeds = [randomness.derive_seed(job.seed, self.stage, chains.rounds, g) for g in range(len(chains.states))]
        tasks = [(state, iterations, tuning, seed) for state, seed in zip(chains.states, seeds, strict=True)]
        results: list[Round] = job.workers.map(_advance, self.sampler, tasks)
        chains.states, chains.rounds, self._changed = [result.state for result in results], chains.rounds + 1, True
        traces = [torch.cat([result.trace for result in results])]
        chains.trace = torch.cat(traces if chains.trace is None else [chains.trace, *traces], 1)
        entry = {"warmup": float(tuning), "iteration": iterations + (chains.history or [{}])[-1].get("iteration", 0)}
        chains.history.append(entry | combined_rates(results))
        return results

    def _log(self, iterations: int) -> None:
        self.job.monitor.record(
            self.stage, self.chains.history[-1], *self.sampler.report(self.chains.draws[:, -iterations:])
        )

    def _warm_up(self) -> None:
        chains = self.chains
        if self.plan.draws is None and self.plan.warmup is None and chains.warmed and self._out_of_time():
            chains.warmup, chains.trace = chains.warmed, None
            return
        goal = chains.warmup // 2 if chains.warmed < chains.warmup // 2 else chains.warmup
        iterations = min(self.sampler.round_length(chains.states[0]), goal - chains.warmed)
        self._round(iterations, True)
        self._log(iterations)
        chains.warmed += iterations
        if chains.warmed == goal:
            settled = chains.draws[:, chains.length // 4 :].contiguous()
            generator = self.job.stream(self.stage, "pool", chains.rounds)
            chains.states = self.sampler.pool([_plain(state) for state in chains.states], settled, generator)
        if chains.warmed == chains.warmup:
            chains.trace = None
        self.job.monitor.update(self.stage, 0.25 * chains.warmed / chains.warmup, "warming up")

    def _sample(self) -> None:
        chains, plan = self.chains, self.plan
        before = chains.length
        goal = plan.draws if plan.draws is not None else max(chains.next_check, self.fewest, before + 1)
        if plan.draws is None and self._out_of_time():
            goal = _FEWEST_DRAWS
        iterations = min(self.sampler.round_length(chains.states[0]), goal - before)
        results = self._round(iterations, False)
        for name in results[0].kept:
            new = torch.cat([result.kept[name] for result in results])[:, -before % chains.stride :: chains.stride]
            chains.kept[name] = torch.cat([chains.kept[name], new], 1) if before else new
        if math.ceil(chains.length / chains.stride) > _MOST_KEPT:
            chains.kept, chains.stride = {name: v[:, ::2] for name, v in chains.kept.items()}, 2 * chains.stride
        if chains.length >= goal or (plan.draws is not None and chains.length >= 2 * max(chains.judged, self.fewest)):
            self._judge()
        self._log(iterations)

        progress = min((d.progress for d in chains.diagnoses), default=1.0)
        just_judged = plan.draws is None and chains.judged == chains.length
        if just_judged:
            chains.next_check = math.ceil(chains.length * min(1.6, max(1.15, 0.9 / max(progress, 0.02))))
        earliest_end = chains.next_check if progress < 1 else 0
        needed = plan.draws or max(self.fewest, chains.judged / max(progress, 0.02), earliest_end)
        self.job.monitor.update(self.stage, 0.25 + 0.75 * min(1, chains.length / needed), f"{chains.length} draws")
        if just_judged and self._worth_retuning(progress):
            self._retune()

    def _judge(self) -> None:
        chains = self.chains
        verdicts = self.sampler.diagnose(chains.draws)
        chains.diagnoses, chains.judged, self._changed = verdicts, chains.length, True
        for d in verdicts:
            chains.history[-1] |= {f"r_hat/{d.name}": d.r_hat, f"ess_bulk/{d.name}": d.ess_bulk}

    def _worth_retuning(self, progress: float) -> bool:
        """Whether the chains are far from converged after many draws, with half their time still left."""
        chains, plan, job = self.chains, self.plan, self.job
        slow = plan.warmup is None and progress < 0.3 and chains.length >= 6 * chains.warmup
        late = job.seconds > 30 * job.max_minutes * plan.time_share
        return slow and chains.retunes < 2 and not (self._out_of_time() or late)

    def _retune(self) -> None:
        """Count the draws so far as warm-up, and tune again on all that they show."""
        chains = self.chains
        self.job.monitor.say(f"The {self.stage.split('.')[0]} chains mix slowly, so they are being tuned again.")
        chains.warmed, chains.warmup, chains.retunes = chains.warmup, 4 * chains.warmup, chains.retunes + 1
        chains.kept, chains.stride, chains.diagnoses, chains.judged, chains.next_check = {}, 1, [], 0, 0
