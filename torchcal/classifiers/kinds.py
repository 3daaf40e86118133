"""One classifier for each kind of failure, acting as one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.classifiers.interface import Classifier, OnSlice, Realisation, Runs, check_state
from torchcal.mcmc.types import State
from torchcal.study import Prior

RESOLVED_OPTIONS = ("approximation", "rank", "lengths", "warp")


def lowest(functions: Sequence[Callable[[Tensor], Tensor]]) -> Callable[[Tensor], Tensor]:
    return lambda points: reduce(torch.minimum, (function(points) for function in functions))


def entries_of(state: State, kind: int) -> State:
    """One kind's part of a state. The underscore of a sampler's own entry stays in front."""
    parts = (name.rpartition("@") + (value,) for name, value in state.items())
    return {name: value for name, _, owner, value in parts if owner == str(kind)}


def seeds_of(seeds: list[int], kind: int) -> list[int]:
    return [randomness.derive_seed(seed, kind) for seed in seeds]


class ByKind(Classifier):
    """Competing risks: a run succeeds if it escapes every kind of failure, so the latent function is the lowest one.

    A run that failed one way might or might not have failed in another, so each kind's classifier learns from the
    successes and from its own failures alone. Their posteriors are independent.
    """

    def __init__(
        self,
        plugin: type[Classifier],
        runs: Runs,
        options: Mapping[str, Any],
        priors: Mapping[str, Prior],
        kinds: Mapping[str, Tensor],
    ) -> None:
        """`kinds` has the indices of the runs that each kind's classifier learns from."""
        whole = plugin(runs, options, priors)  # so that every kind gets the same choices
        shared = {**options, **{key: whole.options[key] for key in RESOLVED_OPTIONS if key in whole.options}}
        self.kinds, self.rows = list(kinds), list(kinds.values())
        self.members = [
            plugin(replace(runs, points=runs.points[rows], success=runs.success[rows]), shared, priors)
            for rows in self.rows
        ]
        super().__init__(runs, whole.options, priors)
        for name in ("name", "defaults", "rule", "deterministic", "sweeps", "independent", "shares_work"):
            setattr(self, name, getattr(whole, name))

    @property
    def fitted(self) -> State:
        return self._joined([member.fitted for member in self.members])

    @fitted.setter
    def fitted(self, state: State) -> None:
        for member, own in self._each(state):
            member.fitted = own

    def _each(self, state: State) -> Iterator[tuple[Classifier, State]]:
        return ((member, entries_of(state, kind)) for kind, member in enumerate(self.members))

    def _joined(self, states: list[State], source: str = "fit") -> State:
        parts = [check_state(self.members[0].name, source, state) for state in states]
        joined = {f"{name}@{kind}": value for kind, own in enumerate(parts) for name, value in own.items()}
        for name, scale in (("_accepted", len(parts)), ("_failures", 1)):
            if all(name in own for own in parts):
                joined[name] = torch.stack([own[name].double() for own in parts]).sum(0) / scale
        return joined

    def fit(self, generator: Generator) -> State:
        return self._joined([member.fit(generator) for member in self.members])

    def start(self, chains: int, generator: Generator) -> State:
        return self._joined([member.start(chains, generator) for member in self.members], "start")

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        return self._joined([member.advance(own, generator, tuning) for member, own in self._each(state)], "advance")

    def paper_step(self, state: State, generator: Generator, tuning: bool) -> State:
        states = [member.paper_step(own, generator, tuning) for member, own in self._each(state)]
        return self._joined(states, "paper_step")

    def trace(self, state: State) -> dict[str, Tensor]:
        traces = zip(self.kinds, (member.trace(own) for member, own in self._each(state)), strict=True)
        return {f"{name} ({kind})": column for kind, trace in traces for name, column in trace.items()}

    def hyperparameters(self) -> list[str]:
        return self.members[0].hyperparameters()

    def notes(self) -> list[str]:
        each = [member.notes() for member in self.members]
        common = [note for note in each[0] if all(note in own for own in each)]
        apart = zip(self.kinds, each, strict=True)
        return common + [f'For "{kind}": {note}' for kind, own in apart for note in own if note not in common]

    def realise(self, state: State, seed: int) -> Realisation:
        return lowest([m.realise(own, seeds_of([seed], k)[0]) for k, (m, own) in enumerate(self._each(state))])

    def mean(self, state: State) -> Realisation | None:
        functions = [function for member, own in self._each(state) if (function := member.mean(own))]
        return lowest(functions) if functions else None

    def success_probability(self, latent: Tensor) -> Tensor:
        """That of escaping the likeliest kind. `Bank.chances` has the product over all kinds."""
        return self.members[0].success_probability(latent)

    def leave_one_out(self, state: State, generator: Generator) -> Tensor | None:
        latent = torch.full_like(self.runs.points[:, 0], torch.inf)
        for rows, (member, own) in zip(self.rows, self._each(state), strict=True):
            if (draw := member.leave_one_out(own, generator)) is None:
                return None
            latent[rows] = torch.minimum(latent[rows], draw)
        return latent

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor | None:
        chances = [own for member in self.members if (own := member.quick_probability(points, generator)) is not None]
        return reduce(torch.mul, chances) if chances else None

    def precompute(self, states: State, seeds: list[int]) -> State:
        stored = [m.precompute(own, seeds_of(seeds, k)) for k, (m, own) in enumerate(self._each(states))]
        return self._joined(stored, "precompute")

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        parts = [m.realise_many(own, seeds_of(seeds, k), rule) for k, (m, own) in enumerate(self._each(stored))]
        return lambda index, x: lowest([on_slice(index, x) for on_slice in parts])


def plain(classifier: Classifier) -> Classifier:
    """The plugin itself, or that of one kind."""
    return classifier.members[0] if isinstance(classifier, ByKind) else classifier


def provides(classifier: Classifier, method: str) -> bool:
    """Whether the plugin has its own version of an optional method."""
    return getattr(type(plain(classifier)), method) is not getattr(Classifier, method)
