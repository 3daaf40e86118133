"""One classifier for each kind of failure, acting as one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.classifiers.interface import COUNTS, Classifier, OnSlice, Realisation, Runs, check_state
from torchcal.mcmc.types import State
from torchcal.study import Prior

RESOLVED_OPTIONS = ("approximation", "rank", "lengths", "warp")
"""The options whose "auto" a plugin settles from its runs. They are settled once, from all the runs."""


def lowest(functions: Sequence[Callable[[Tensor], Tensor]]) -> Callable[[Tensor], Tensor]:
    """The pointwise minimum of some functions."""
    return lambda points: reduce(torch.minimum, (function(points) for function in functions))


def entries_of(state: State, kind: int) -> State:
    """One kind's part of a state, in which kind 2's entry "latent" is named "latent@2"."""
    suffix = f"@{kind}"
    return {name.removesuffix(suffix): value for name, value in state.items() if name.endswith(suffix)}


def seeds_of(seeds: list[int], kind: int) -> list[int]:
    """One kind's seeds for these realisations, independent of the other kinds'."""
    return [randomness.derive_seed(seed, kind) for seed in seeds]


def _for_kind(name: str, kind: str) -> str:
    """What users see as the name of one kind's hyperparameter or kernel."""
    return f"{name} ({kind})"


class ByKind(Classifier):
    """Competing risks: a run succeeds if it escapes every kind of failure, so the latent function is the lowest one.

    A run that failed one way might or might not have failed in another, so each kind's classifier learns from the
    successes and from its own failures alone. Their posteriors are independent. The lowest of several functions has
    no kernel: `latent_kernels` gives each kind's.

    Args:
        kinds: for each kind's name, the indices of the runs that its classifier learns from.

    Attributes:
        kinds, rows, members: those names, those indices, and the classifiers.
    """

    def __init__(
        self,
        plugin: type[Classifier],
        runs: Runs,
        options: Mapping[str, Any],
        priors: Mapping[str, Prior],
        kinds: Mapping[str, Tensor],
    ) -> None:
        whole = plugin(runs, options, priors)  # so that every kind gets the same choices
        shared = {**options, **{key: whole.options[key] for key in RESOLVED_OPTIONS if key in whole.options}}
        self.kinds = list(kinds)
        self.rows = list(kinds.values())
        self.members = [
            plugin(replace(runs, points=runs.points[rows], success=runs.success[rows]), shared, priors)
            for rows in self.rows
        ]
        super().__init__(runs, whole.options, priors)
        for name in ("name", "defaults", "rule", "deterministic", "sweeps", "independent", "shares_work"):
            setattr(self, name, getattr(whole, name))

    @property
    def fitted(self) -> State:
        return self._join([member.fitted for member in self.members])

    @fitted.setter
    def fitted(self, state: State) -> None:
        for member, part in self._split(state):
            member.fitted = part

    def _split(self, state: State) -> Iterator[tuple[Classifier, State]]:
        """Each kind's classifier, with its part of a state."""
        return ((member, entries_of(state, kind)) for kind, member in enumerate(self.members))

    def _join(self, states: list[State], source: str = "fit") -> State:
        """One state from each kind's, with their mean acceptance rate and the totals of their counts."""
        parts = [check_state(self.members[0].name, source, state) for state in states]
        joined = {f"{name}@{kind}": value for kind, part in enumerate(parts) for name, value in part.items()}
        for name in ("_accepted", *COUNTS):
            if all(name in part for part in parts):
                total = torch.stack([part[name].double() for part in parts]).sum(0)
                joined[name] = total if name in COUNTS else total / len(parts)
        return joined

    def fit(self, generator: Generator) -> State:
        return self._join([member.fit(generator) for member in self.members])

    def start(self, chains: int, generator: Generator) -> State:
        return self._join([member.start(chains, generator) for member in self.members], "start")

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        states = [member.advance(part, generator, tuning) for member, part in self._split(state)]
        return self._join(states, "advance")

    def paper_step(self, state: State, generator: Generator, tuning: bool) -> State:
        states = [member.paper_step(part, generator, tuning) for member, part in self._split(state)]
        return self._join(states, "paper_step")

    def _by_name(self, each: list[dict[str, Any]]) -> dict[str, Any]:
        """One dictionary from each kind's, with the kind in every name."""
        pairs = zip(self.kinds, each, strict=True)
        return {_for_kind(name, kind): value for kind, entries in pairs for name, value in entries.items()}

    def trace(self, state: State) -> dict[str, Tensor]:
        return self._by_name([member.trace(part) for member, part in self._split(state)])

    def hyperparameters(self) -> list[str]:
        return self.members[0].hyperparameters()

    def declared_priors(self) -> dict[str, Any]:
        return self._by_name([member.declared_priors() for member in self.members])

    def notes(self) -> list[str]:
        each = [member.notes() for member in self.members]
        common = [note for note in each[0] if all(note in notes for notes in each)]
        particular = [
            f'For "{kind}": {note}'
            for kind, notes in zip(self.kinds, each, strict=True)
            for note in notes
            if note not in common
        ]
        return common + particular

    def realise(self, state: State, seed: int) -> Realisation:
        functions = [
            member.realise(part, randomness.derive_seed(seed, kind))
            for kind, (member, part) in enumerate(self._split(state))
        ]
        return lowest(functions)

    def mean(self, state: State) -> Realisation | None:
        means = [member.mean(part) for member, part in self._split(state)]
        functions = [function for function in means if function is not None]
        return lowest(functions) if functions else None

    def success_probability(self, latent: Tensor) -> Tensor:
        """That of escaping the likeliest kind. `Bank.chances` has the product over all kinds."""
        return self.members[0].success_probability(latent)

    def leave_one_out(self, state: State, generator: Generator) -> Tensor | None:
        latent = torch.full_like(self.runs.points[:, 0], torch.inf)
        for rows, (member, part) in zip(self.rows, self._split(state), strict=True):
            draw = member.leave_one_out(part, generator)
            if draw is None:
                return None
            latent[rows] = torch.minimum(latent[rows], draw)
        return latent

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor | None:
        answers = [member.quick_probability(points, generator) for member in self.members]
        probabilities = [answer for answer in answers if answer is not None]
        return reduce(torch.mul, probabilities) if probabilities else None

    def precompute(self, states: State, seeds: list[int]) -> State:
        stored = [
            member.precompute(part, seeds_of(seeds, kind)) for kind, (member, part) in enumerate(self._split(states))
        ]
        return self._join(stored, "precompute")

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        each = [
            member.realise_many(part, seeds_of(seeds, kind), rule)
            for kind, (member, part) in enumerate(self._split(stored))
        ]
        return lambda index, x: lowest([on_slice(index, x) for on_slice in each])


def plain(classifier: Classifier) -> Classifier:
    """The plugin itself, or that of the first kind of failure."""
    return classifier.members[0] if isinstance(classifier, ByKind) else classifier


def provides(classifier: Classifier, method: str) -> bool:
    """Whether the plugin has its own version of an optional method."""
    return getattr(type(plain(classifier)), method) is not getattr(Classifier, method)


def latent_kernels(classifier: Classifier, hyperparameters: Mapping[str, float]) -> dict[str, Kernel]:
    """A fitted classifier's kernel under the key "classifier", or each kind's under such as "classifier (diverged)".

    The dictionary is empty if the plugin has no kernel.

    Args:
        hyperparameters: a value for each name in `classifier.trace`, such as its posterior median.
    """
    kernels = {}
    if isinstance(classifier, ByKind):
        for kind, member in zip(classifier.kinds, classifier.members, strict=True):
            suffix = _for_kind("", kind)
            values = {name.removesuffix(suffix): v for name, v in hyperparameters.items() if name.endswith(suffix)}
            kernels[_for_kind("classifier", kind)] = member.latent_kernel(values)
    else:
        kernels["classifier"] = classifier.latent_kernel(hyperparameters)
    return {key: kernel for key, kernel in kernels.items() if kernel is not None}
