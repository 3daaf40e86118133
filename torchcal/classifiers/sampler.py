"""A classifier plugin as a sampler that the chain runner can drive."""

import torch
from torch import Generator, Tensor

from torchcal import host
from torchcal.classifiers.interface import Classifier, check_numbers, check_shape, check_state
from torchcal.classifiers.setup import blame
from torchcal.errors import InputError
from torchcal.mcmc.chains import Round, Sampler
from torchcal.mcmc.types import State


def kept(state: State) -> State:
    """The part of a state that is a posterior draw."""
    return {name: value for name, value in state.items() if not name.startswith("_")}


def checked(classifier: Classifier, source: str, state: State, chains: int) -> State:
    """Refuse a state that breaks the interface."""
    if not kept(check_state(classifier.name, source, state)):
        raise InputError(f'The classifier "{classifier.name}" is at fault: {source} returned no entry to keep.')
    for name, value in kept(state).items():
        check_shape(classifier.name, f'{source} (entry "{name}")', value, (chains, *value.shape[1:]))
        check_numbers(classifier.name, f'{source} (entry "{name}")', value)
    return state


def trace_row(classifier: Classifier, state: State) -> Tensor:
    """The monitored hyperparameters, `chains x names`."""
    columns = check_state(classifier.name, "trace", classifier.trace(state))
    for name, column in columns.items():
        check_shape(classifier.name, f'trace (entry "{name}")', column, next(iter(kept(state).values())).shape[:1])
    return torch.stack(list(columns.values()), -1).double()


class ClassifierSampler(Sampler):
    """Runs `advance`, and keeps every state."""

    def __init__(self, classifier: Classifier, generator: Generator) -> None:
        self.classifier = classifier
        size = min(len(classifier.runs.points), 1200)
        self.round_size = max(4, min(100, 10_000_000 // size**2))
        warmup, fewest = (150, 600) if size <= 50 else (100, 300) if size <= 200 else (72, 125)
        self.warmup, self.fewest_draws = warmup // classifier.sweeps, fewest // classifier.sweeps
        if classifier.independent:
            self.round_size, self.warmup, self.fewest_draws = 250, 0, max(fewest, 250)
        with blame(classifier.name), torch.no_grad():
            self.names = list(classifier.trace(self.start(1, generator)))

    @property
    def device(self) -> torch.device:
        return self.classifier.runs.points.device

    def start(self, chains: int, generator: Generator) -> State:
        with blame(self.classifier.name):
            return checked(self.classifier, "start", self.classifier.start(chains, generator), chains)

    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        classifier, chains = self.classifier, len(next(iter(kept(state).values())))
        if classifier.independent:
            return self._draw(state, chains, iterations, tuning, generator)
        draws, rows, reports = [], [], []
        with blame(classifier.name), host.one_thread():
            for i in range(iterations):
                state = classifier.advance(state, generator, tuning)
                if i in (0, iterations - 1):
                    checked(classifier, "advance", state, chains)
                draws.append({name: value.clone() for name, value in kept(state).items()})
                rows.append(trace_row(classifier, state))
                reports.append({key: state[key] for key in ("_accepted", "_failures") if key in state})
        states = checked(
            classifier, "advance", {name: torch.stack([d[name] for d in draws], 1) for name in draws[0]}, chains
        )
        rates = {}
        if "_accepted" in state:
            rates["acceptance"] = float(torch.stack([report["_accepted"] for report in reports]).double().mean())
        if "_failures" in state:
            rates["count.failed_factorisations"] = float(sum(report["_failures"].sum() for report in reports))
        trace = check_numbers(classifier.name, "trace", torch.stack(rows, 1))
        return Round(state, trace, {} if tuning else states, rates)

    def _draw(self, state: State, chains: int, iterations: int, tuning: bool, generator: Generator) -> Round:
        drawn = self.start(chains * iterations, generator)
        with blame(self.classifier.name):
            trace = check_numbers(self.classifier.name, "trace", trace_row(self.classifier, drawn))
        states = {name: value.unflatten(0, (chains, iterations)) for name, value in kept(drawn).items()}
        last = state | {name: value[:, -1] for name, value in states.items()}
        return Round(last, trace.unflatten(0, (chains, iterations)), {} if tuning else states, {})

    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        return self.names, trace
