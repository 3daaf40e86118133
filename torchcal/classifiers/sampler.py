"""A classifier plugin as a sampler that the chain runner can drive."""

import torch
from torch import Generator, Tensor

from torchcal import host
from torchcal.classifiers.interface import COUNTS, Classifier, check_numbers, check_shape, check_state
from torchcal.classifiers.setup import blame
from torchcal.errors import InputError
from torchcal.mcmc.chains import Round, Sampler
from torchcal.mcmc.types import State

# A GP's iteration costs at least the square of the number of runs, so a round, which ends in a checkpoint, has fewer
# iterations as that grows. Above the most runs that the built-in GPs sample exactly, the cost stops growing.
_WORK_A_ROUND = 10_000_000
_MOST_EXACT_RUNS = 1200
_SHORTEST_ROUND = 4
_LONGEST_ROUND = 100
# Independent draws need no chain, so one round can make all that a chain must have.
_INDEPENDENT_ROUND = 250


def _budget(runs: int) -> tuple[int, int]:
    """A chain's warm-up and its fewest draws, in iterations. They fall as more runs make an iteration dearer."""
    if runs <= 50:
        return 150, 600
    if runs <= 200:
        return 100, 300
    return 72, 125


def kept(state: State) -> State:
    """The part of a state that is a posterior draw."""
    return {name: value for name, value in state.items() if not name.startswith("_")}


def _chain_count(state: State) -> int:
    return len(next(iter(kept(state).values())))


def checked(classifier: Classifier, source: str, state: State, chains: int) -> State:
    """Refuse a state that breaks the interface. `source` is the method that returned it."""
    if not kept(check_state(classifier.name, source, state)):
        raise InputError(f'The classifier "{classifier.name}" is at fault: {source} returned no entry to keep.')
    for name, value in kept(state).items():
        check_shape(classifier.name, f'{source} (entry "{name}")', value, (chains, *value.shape[1:]))
        check_numbers(classifier.name, f'{source} (entry "{name}")', value)
    return state


def trace_row(classifier: Classifier, state: State) -> Tensor:
    """The monitored hyperparameters, `chains x names`."""
    columns = check_state(classifier.name, "trace", classifier.trace(state))
    chains = _chain_count(state)
    for name, column in columns.items():
        check_shape(classifier.name, f'trace (entry "{name}")', column, (chains,))
    return torch.stack(list(columns.values()), -1).double()


def _rates(reports: list[State]) -> dict[str, float]:
    """A round's mean acceptance rate and its totals, from the entries that each of its states reported them in."""
    rates = {}
    if "_accepted" in reports[-1]:
        rates["acceptance"] = float(torch.stack([report["_accepted"] for report in reports]).double().mean())
    for entry, name in COUNTS.items():
        if entry in reports[-1]:
            rates[f"count.{name}"] = float(sum(report[entry].sum() for report in reports))
    return rates


class ClassifierSampler(Sampler):
    """Runs a classifier's `advance`, or its `start` if that gives independent draws, and keeps every state."""

    def __init__(self, classifier: Classifier, generator: Generator) -> None:
        self.classifier = classifier
        runs = min(len(classifier.runs.points), _MOST_EXACT_RUNS)
        warmup, fewest_draws = _budget(runs)
        if classifier.independent:
            self.round_size = _INDEPENDENT_ROUND
            self.warmup = 0
            self.fewest_draws = max(fewest_draws, _INDEPENDENT_ROUND)
        else:
            self.round_size = max(_SHORTEST_ROUND, min(_LONGEST_ROUND, _WORK_A_ROUND // runs**2))
            self.warmup = warmup // classifier.sweeps
            self.fewest_draws = fewest_draws // classifier.sweeps
        with blame(classifier.name), torch.no_grad():
            self.names = list(classifier.trace(self.start(1, generator)))

    @property
    def device(self) -> torch.device:
        return self.classifier.runs.points.device

    def start(self, chains: int, generator: Generator) -> State:
        with blame(self.classifier.name):
            return checked(self.classifier, "start", self.classifier.start(chains, generator), chains)

    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        classifier = self.classifier
        chains = _chain_count(state)
        if classifier.independent:
            return self._draw_independently(state, chains, iterations, tuning, generator)
        draws = []
        rows = []
        reports = []
        with blame(classifier.name), host.one_thread():
            for i in range(iterations):
                state = classifier.advance(state, generator, tuning)
                if i in (0, iterations - 1):  # a check waits for the device; the others are checked together below
                    checked(classifier, "advance", state, chains)
                draws.append({name: value.clone() for name, value in kept(state).items()})
                rows.append(trace_row(classifier, state))
                reports.append({entry: state[entry] for entry in ("_accepted", *COUNTS) if entry in state})
        states = {name: torch.stack([draw[name] for draw in draws], 1) for name in draws[0]}
        checked(classifier, "advance", states, chains)
        trace = check_numbers(classifier.name, "trace", torch.stack(rows, 1))
        return Round(state, trace, {} if tuning else states, _rates(reports))

    def _draw_independently(
        self, state: State, chains: int, iterations: int, tuning: bool, generator: Generator
    ) -> Round:
        """A whole round from one call of `start`."""
        drawn = self.start(chains * iterations, generator)
        with blame(self.classifier.name):
            trace = check_numbers(self.classifier.name, "trace", trace_row(self.classifier, drawn))
        states = {name: value.unflatten(0, (chains, iterations)) for name, value in kept(drawn).items()}
        last = state | {name: value[:, -1] for name, value in states.items()}
        return Round(last, trace.unflatten(0, (chains, iterations)), {} if tuning else states, {})

    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        return self.names, trace
