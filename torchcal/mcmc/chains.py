"""Runs any sampler's chains in rounds: warm-up, then draws until they have converged or time is up.

Every round takes its random stream from its own name, so the draws do not depend on when a job was
interrupted, or on which worker ran the round.
"""

import itertools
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

_CHECKPOINT_SECONDS = 2.0  # the least time between checkpoints, so that writing them is a small share of the work
_FEWEST_DRAWS = 20  # taken even when time is up, so that there is a result to look at
_MOST_KEPT = 2000  # draws a chain of `Round.kept`, which bounds a checkpoint's size
_WARMUP_SHARE = 0.25  # of a stage's progress bar

# The chains are tuned again, at most twice, if they have under a third of the effective draws that they need after
# six times the length of their warm-up. The longer warm-up then costs far less than going on would.
_MAX_RETUNES = 2
_SLOW_PROGRESS = 0.3
_RETUNE_AFTER = 6


class Round(NamedTuple):
    """What a group of chains returns from some iterations.

    Attributes:
        state: after the last of them.
        trace: `chains x iterations x size`, kept in full.
        kept: larger things, each `chains x iterations x ...`, thinned if the run grows long.
        rates: acceptance rates; and counts, whose names start with "count.".
    """

    state: State
    trace: Tensor
    kept: State
    rates: dict[str, float]


def combined_rates(rounds: list[dict[str, float]]) -> dict[str, float]:
    """The sum of each count, and the mean of each rate over the rounds that have it."""
    found: dict[str, list[float]] = {}
    for each in rounds:
        for name, value in each.items():
            found.setdefault(name, []).append(value)
    return {name: sum(values) / (1 if name.startswith("count.") else len(values)) for name, values in found.items()}


class Sampler(ABC):
    """A Markov kernel for a batch of chains. It holds nothing that changes: that is all in the state.

    Attributes:
        round_size: iterations between chances to checkpoint and to judge convergence.
        warmup: its iterations, unless the plan gives a number.
        fewest_draws: a chain, before convergence is first judged.
        parameters: how many of the first quantities are held to the parameters' stricter rule.
    """

    round_size: int
    warmup: int
    fewest_draws: int
    parameters: int = 0

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def start(self, chains: int, generator: Generator) -> State:
        """The state of so many new chains."""

    @abstractmethod
    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        """Advance the chains. While `tuning`, the kernel may adapt, and the draws are not kept."""

    @abstractmethod
    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        """The names and values of the monitored quantities, in the user's units."""

    def round_length(self, state: State) -> int:
        """How many iterations to run between checkpoints."""
        return self.round_size

    def pool(self, states: list[State], trace: Tensor | None, generator: Generator) -> list[State]:
        """Share what all groups have learnt: after they start, half way through warm-up, and at its end.

        Args:
            states: one for each group of chains.
            trace: all chains' later draws of warm-up so far, or None at the start.
        """
        return states

    def diagnose(self, trace: Tensor) -> list[Diagnosis]:
        """R-hat and the effective sample sizes of the quantities of `report`."""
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
        if "clock" in self.store:
            self._since -= self.store.get("clock")

    @property
    def seconds(self) -> float:
        """Time spent, before any interruption too."""
        return time.monotonic() - self._since

    def stream(self, *labels: int | str) -> Generator:
        """The job's random stream that has this name."""
        return randomness.stream(self.store.device, self.seed, *labels)


@dataclass(frozen=True)
class Plan:
    """When to stop. A count of None means "as needed", within `time_share` of the job's time.

    Attributes:
        converge: whether the chains must go on until they have converged, and not only to their fewest draws.
    """

    warmup: int | None = None
    draws: int | None = None
    time_share: float = 1.0
    fewest_draws: int = 0
    converge: bool = True


@dataclass
class Chains:
    """A stage's whole progress, which is also its checkpoint.

    Attributes:
        states: the sampler's, one for each group of chains.
        warmup, warmed: the iterations of warm-up that are planned, and those that are done.
        rounds: how many have run. The number names the next round's random stream.
        next_check: the length at which convergence is next judged.
        retunes: how often warm-up has been taken up again.
        out_of_time_at: the job's `max_minutes`, if the stage has run out of that time.
        trace: `chains x draws x size`. During warm-up it holds the draws of warm-up.
        kept, stride: every `stride`-th draw of `Round.kept`.
        diagnoses, judged: the last verdicts, and the length at which they were made.
        history: each round's rates and diagnostics, with its last "iteration" and whether it was "warmup".
    """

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
        """The sum of a count, such as "divergences", over the draws since warm-up last ended. 0 if none is reported."""
        sampling = itertools.takewhile(lambda entry: not entry["warmup"], reversed(self.history))
        return int(sum(entry.get(f"count.{count}", 0) for entry in sampling))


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


def start_chains(stage: str, sampler: Sampler, plan: Plan, job: Job) -> Chains:
    """The stage as far as it has got, or newly started. `run_chains` goes on from there."""
    return _Runner(stage, sampler, plan, job).chains


class _Runner:
    """The loop of `run_chains`. Whatever must survive an interruption is in `chains`."""

    def __init__(self, stage: str, sampler: Sampler, plan: Plan, job: Job) -> None:
        self.stage = stage
        self.sampler = sampler
        self.plan = plan
        self.job = job
        self.chains = job.store.remember(stage, Chains, self._start)
        self.fewest = max(sampler.fewest_draws, plan.fewest_draws)
        self._saved_at = time.monotonic()
        self._changed = False

    def _start(self) -> Chains:
        job = self.job
        tasks = []
        for group in range(job.groups):
            size = len(range(group, job.chains, job.groups))
            tasks.append((size, randomness.derive_seed(job.seed, self.stage, "start", group)))
        states = self.sampler.pool(job.workers.map(_start, self.sampler, tasks), None, job.stream(self.stage, "pool"))
        return Chains(states, self.sampler.warmup if self.plan.warmup is None else self.plan.warmup)

    def run(self) -> Chains:
        chains = self.chains
        while chains.warmed < chains.warmup or not self._finished():
            if chains.warmed < chains.warmup:
                self._warm_up()
            else:
                self._sample()
            if self.job.store.folder is not None and time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
                self._save()
        if chains.judged != chains.length:
            self._judge()
        if self._changed:
            self._save()
        return chains

    def _save(self) -> None:
        self.job.store.put("clock", self.job.seconds)
        self.job.store.put(self.stage, self.chains)
        self._saved_at = time.monotonic()
        self._changed = False

    @property
    def _allowed_seconds(self) -> float:
        return 60 * self.job.max_minutes * self.plan.time_share

    def _out_of_time(self) -> bool:
        """The answer is kept with the limit that it was given for, so a resumed job with the same limit agrees."""
        limit = self.job.max_minutes
        if self.chains.out_of_time_at != limit and self.job.seconds > self._allowed_seconds:
            self.chains.out_of_time_at = limit
            self._changed = True
        return self.chains.out_of_time_at == limit

    def _finished(self) -> bool:
        chains = self.chains
        if self.plan.draws is not None:
            return chains.length >= self.plan.draws
        enough = not self.plan.converge or all(d.converged for d in chains.diagnoses)
        if chains.judged == chains.length >= self.fewest and enough:
            return True
        return chains.length >= _FEWEST_DRAWS and self._out_of_time()

    def _round(self, iterations: int, tuning: bool) -> list[Round]:
        """Advance every group, and add its draws to the trace and its rates to the history."""
        chains = self.chains
        tasks = [
            (state, iterations, tuning, randomness.derive_seed(self.job.seed, self.stage, chains.rounds, group))
            for group, state in enumerate(chains.states)
        ]
        results: list[Round] = self.job.workers.map(_advance, self.sampler, tasks)
        chains.states = [result.state for result in results]
        chains.rounds += 1
        self._changed = True
        new_draws = torch.cat([result.trace for result in results])
        chains.trace = new_draws if chains.trace is None else torch.cat([chains.trace, new_draws], 1)
        earlier = chains.history[-1]["iteration"] if chains.history else 0
        rates = combined_rates([result.rates for result in results])
        chains.history.append({"warmup": float(tuning), "iteration": earlier + iterations} | rates)
        return results

    def _log(self, iterations: int) -> None:
        names, values = self.sampler.report(self.chains.draws[:, -iterations:])
        self.job.monitor.record(self.stage, self.chains.history[-1], names, values)

    def _warm_up(self) -> None:
        """One round of warm-up. The groups pool what they have learnt at its middle and at its end."""
        chains = self.chains
        if self.plan.draws is None and self.plan.warmup is None and chains.warmed and self._out_of_time():
            chains.warmup = chains.warmed
            chains.trace = None
            return
        middle = chains.warmup // 2
        goal = middle if chains.warmed < middle else chains.warmup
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
        self.job.monitor.update(self.stage, _WARMUP_SHARE * chains.warmed / chains.warmup, "warming up")

    def _sample(self) -> None:
        """One round of draws, which are judged if they reach the next goal."""
        chains = self.chains
        fixed_length = self.plan.draws
        before = chains.length
        if fixed_length is not None:
            goal = fixed_length
        elif self._out_of_time():
            goal = _FEWEST_DRAWS
        else:
            goal = max(chains.next_check, self.fewest, before + 1)
        iterations = min(self.sampler.round_length(chains.states[0]), goal - before)
        self._keep(self._round(iterations, False), before)
        doubled = chains.length >= 2 * max(chains.judged, self.fewest)
        if chains.length >= goal or (fixed_length is not None and doubled):
            self._judge()
        self._log(iterations)

        progress = min((d.progress for d in chains.diagnoses), default=1.0)
        just_judged = fixed_length is None and chains.judged == chains.length
        if just_judged:
            # Aim a little short of the length that seems needed. The bounds keep checks few, and overshoots small.
            growth = min(1.6, max(1.15, 0.9 / max(progress, 0.02)))
            chains.next_check = math.ceil(chains.length * growth)
        self._show(progress)
        if just_judged and self._worth_retuning(progress):
            self._retune()

    def _keep(self, results: list[Round], before: int) -> None:
        """Add every `stride`-th draw of `Round.kept` to those of the `before` earlier draws."""
        chains = self.chains
        first = -before % chains.stride
        for name in results[0].kept:
            new = torch.cat([result.kept[name] for result in results])[:, first :: chains.stride]
            chains.kept[name] = torch.cat([chains.kept[name], new], 1) if before else new
        if math.ceil(chains.length / chains.stride) > _MOST_KEPT:
            chains.kept = {name: values[:, ::2] for name, values in chains.kept.items()}
            chains.stride *= 2

    def _show(self, progress: float) -> None:
        chains = self.chains
        earliest_end = chains.next_check if progress < 1 else 0
        needed = self.plan.draws or max(self.fewest, chains.judged / max(progress, 0.02), earliest_end)
        share = _WARMUP_SHARE + (1 - _WARMUP_SHARE) * min(1, chains.length / needed)
        self.job.monitor.update(self.stage, share, f"{chains.length} draws")

    def _judge(self) -> None:
        chains = self.chains
        chains.diagnoses = self.sampler.diagnose(chains.draws)
        chains.judged = chains.length
        self._changed = True
        for d in chains.diagnoses:
            chains.history[-1] |= {f"r_hat/{d.name}": d.r_hat, f"ess_bulk/{d.name}": d.ess_bulk}

    def _worth_retuning(self, progress: float) -> bool:
        """Whether the chains are far from converged after many draws, with half their time still left."""
        chains = self.chains
        if self.plan.warmup is not None or not self.plan.converge or chains.retunes >= _MAX_RETUNES:
            return False
        slow = progress < _SLOW_PROGRESS and chains.length >= _RETUNE_AFTER * chains.warmup
        return slow and not self._out_of_time() and self.job.seconds <= self._allowed_seconds / 2

    def _retune(self) -> None:
        """Count the draws so far as warm-up, and tune again on all that they show."""
        chains = self.chains
        self.job.monitor.say(f"The {self.stage.split('.')[0]} chains mix slowly, so they are being tuned again.")
        chains.warmed = chains.warmup
        chains.warmup *= 4
        chains.retunes += 1
        chains.kept = {}
        chains.stride = 1
        chains.diagnoses = []
        chains.judged = 0
        chains.next_check = 0
