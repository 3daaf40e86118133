"""Whether a theta is admissible: whether, under a realisation of the classifier, the simulator succeeds there.

A `Bank` holds many realisations. Each is tested on a slice of inputs x, of which a share `p_tol` may fail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.classifiers.interface import Classifier, OnSlice, check_numbers, check_shape, check_state
from torchcal.classifiers.kinds import ByKind, entries_of, lowest, provides, seeds_of
from torchcal.classifiers.setup import blame
from torchcal.classifiers.slices import make_slice, slice_size, spread_over
from torchcal.gp.reach import brought_within_reach
from torchcal.mcmc.types import State
from torchcal.mcmc.workers import Workers

__all__ = [
    "MOST_ERROR",
    "POINTS_AT_ONCE",
    "SMALLEST_BANK",
    "Bank",
    "Realisations",
    "admissible",
    "fill_bank",
    "make_slice",
    "monte_carlo_error",
    "slice_size",
    "spread_over",
]

SMALLEST_BANK = 2000
"""That many independent realisations give a probability with a standard error of at most 0.011."""
MOST_ERROR = 0.015
"""The Monte Carlo error that `p_admissible` may have, averaged over the posterior. Draws are correlated, so
this allows more than 0.011.
"""
POINTS_AT_ONCE = 2000
"""The points whose probabilities are found together. With the smallest bank they make a matrix of 32 MB."""

# For batch means: enough batches to estimate a variance, each of at least 100 realisations.
_BATCHES = 20
# The realisations in one worker's task. It is fixed, so that the numbers do not depend on how many workers there are.
_TASK_SIZE = 250
# The numbers in one chunk's temporaries: few enough for a CPU's cache, and enough to fill a GPU.
_CPU_BUDGET = 2**20
_GPU_BUDGET = 2**25
# A point's cost is taken as that of a GP's path: a number for each random feature, and for each run up to a limit,
# since a classifier of more runs is sparse.
_FEATURES = 256
_MOST_ANCHORS = 2000
# A classifier that shares its work gets all the realisations at once, within these limits on values and on points.
_MOST_SHARED_VALUES = 2**23
_MOST_SHARED_POINTS = 2**14
# Weights that should sum to exactly `p_tol` may pass it by rounding.
_ROUNDING = 1e-12


def admissible(latent: Tensor, weights: Tensor, p_tol: float) -> Tensor:
    """Whether the simulator succeeds on enough of the slice (the set S of equations 12, 13 and 15).

    Args:
        latent: `... x slice` values of the latent function at one theta.
        weights: `slice` weights that sum to one.
        p_tol: the largest weight of the slice that may fail.
    """
    return (latent <= 0).to(weights) @ weights <= p_tol * (1 + _ROUNDING)


def _precompute(classifier: Classifier, states: State, seeds: list[int]) -> State:
    with blame(classifier.name), torch.no_grad():
        stored = check_state(classifier.name, "precompute", classifier.precompute(states, seeds))
    for name, value in stored.items():
        check_shape(classifier.name, f'precompute (entry "{name}")', value, (len(seeds), *value.shape[1:]))
    return stored


def fill_bank(classifier: Classifier, draws: State, size: int, seed: int, workers: Workers) -> tuple[State, list[int]]:
    """What to store for `size` realisations, evenly spread over `chains x iterations` draws, and their seeds."""
    flat = {name: value.flatten(0, 1) for name, value in draws.items()}
    device = classifier.runs.points.device
    index = randomness.spread(len(next(iter(flat.values()))), size, device)
    seeds = randomness.seeds(randomness.stream(device, seed), size)
    tasks = []
    for start in range(0, size, _TASK_SIZE):
        rows = slice(start, start + _TASK_SIZE)
        tasks.append(({name: value[index[rows]] for name, value in flat.items()}, seeds[rows]))
    parts = workers.map(_precompute, classifier, tasks)
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}, seeds


@dataclass(frozen=True)
class Realisations:
    """What is stored of a bank: what `fill_bank` gave, and the slice."""

    stored: State
    seeds: list[int]
    x: Tensor
    weights: Tensor


@dataclass
class Bank:
    """Coherent realisations of the classifier's latent function, in the order of the chains they came from.

    They are draws from the last two factors of equation 17. The rule "mean" is equation 16.

    Attributes:
        stored, seeds: what `fill_bank` gave, with one row and one seed for each realisation.
        x, weights: the slice, `settings x inputs`, and its weights.
        p_tol: the largest weight of the slice that may fail at an admissible theta.
        rule: "predictive" tests a draw of the latent function, and "mean" its mean given that draw's state.
    """

    classifier: Classifier
    stored: State
    seeds: list[int]
    x: Tensor
    weights: Tensor
    p_tol: float
    rule: str
    _functions: dict[str, OnSlice] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        state = {name: value for name, value in vars(self).items() if name != "kinds"}
        return state | {"_functions": {}}  # quicker to make again than to send

    @cached_property
    def kinds(self) -> dict[str, "Bank"]:
        """The same realisations for each kind of failure, if there are several."""
        whole = self.classifier
        if not isinstance(whole, ByKind):
            return {}
        return {
            name: replace(self, classifier=member, stored=entries_of(self.stored, k), seeds=seeds_of(self.seeds, k))
            for k, (name, member) in enumerate(zip(whole.kinds, whole.members, strict=True))
        }

    def __len__(self) -> int:
        return len(self.seeds)

    def members(self, count: int | None = None) -> Tensor:
        """The indices of all realisations, or of `count` spread over the bank."""
        return randomness.spread(len(self), min(count or len(self), len(self)), self.x.device)

    def thinned(self, count: int) -> "Bank":
        """A smaller bank, which is quicker to set up."""
        index = self.members(count)
        stored = {name: value[index] for name, value in self.stored.items()}
        return replace(self, stored=stored, seeds=[self.seeds[i] for i in index.tolist()])

    @property
    def smooth_rule(self) -> str:
        """The rule "mean" where the plugin has it, for summaries that a realisation's own noise would blur."""
        return "mean" if provides(self.classifier, "mean") else "predictive"

    def _on_slice(self, index: Tensor, x: Tensor, rule: str) -> Callable[[Tensor], Tensor]:
        """The plugin's `realise_many` for the realisations `index`, with its errors named and its shapes checked."""
        if self.kinds:
            return lowest([bank._on_slice(index, x, rule) for bank in self.kinds.values()])
        with blame(self.classifier.name):
            if rule not in self._functions:
                self._functions[rule] = self.classifier.realise_many(self.stored, self.seeds, rule)
            function = self._functions[rule](index, x)

        def evaluate(theta: Tensor) -> Tensor:
            with blame(self.classifier.name):
                values = function(theta)
            check_shape(self.classifier.name, "realise_many", values, (*theta.shape[:2], len(x)))
            return values

        return evaluate

    def tester(self, index: Tensor) -> Callable[[Tensor], Tensor]:
        """A map from `len(index) x points x t` values of theta to whether each row's realisation admits them."""
        latent = self._on_slice(index, self.x, self.rule)
        return lambda theta: admissible(latent(brought_within_reach(theta)), self.weights, self.p_tol)

    def _chunk_shape(self, realisations: int, theta: Tensor, settings: int) -> tuple[int, int]:
        """How many realisations, and how many values of theta, to evaluate at once."""
        if self.classifier.shares_work and theta.stride(0) == 0:  # every realisation has the same points
            points = min(_MOST_SHARED_VALUES // realisations, _MOST_SHARED_POINTS)
            return realisations, max(1, points // settings)
        budget = _CPU_BUDGET if self.x.device.type == "cpu" else _GPU_BUDGET
        cost = min(len(self.classifier.runs.points), _MOST_ANCHORS) + _FEATURES + settings
        width = max(1, min(theta.shape[1], budget // cost))
        height = max(1, budget // (cost * max(width, settings // 2)))
        return height, width

    def _chunked(
        self, index: Tensor, x: Tensor, rule: str, theta: Tensor, reduce: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`reduce` of the `len(index) x points x len(x)` latent values, of which only a chunk is ever held.

        Args:
            theta: `points x t`, or `len(index) x points x t` for different points under each realisation.
            reduce: acts on the last dimension.
        """
        theta = brought_within_reach(theta).expand(len(index), -1, -1)
        height, width = self._chunk_shape(len(index), theta, len(x))
        # Nothing made inside the loop outlives it, for the reason that `chunks.gathered` gives.
        empty = reduce(theta.new_empty(0, 0, len(x)))
        result = empty.new_empty(*theta.shape[:2], *empty.shape[2:])
        largest = theta.new_zeros(())  # it becomes NaN if any value is
        for members, points, rows in zip(index.split(height), theta.split(height), result.split(height), strict=True):
            latent = self._on_slice(members, x, rule)
            for start in range(0, theta.shape[1], width):
                values = latent(points[:, start : start + width])
                rows[:, start : start + width] = reduce(values)
                largest.clamp_(min=values.amax())
        check_numbers(self.classifier.name, "a realisation", largest)  # once, since it waits for the device
        return result

    def matrix(self, theta: Tensor, index: Tensor) -> Tensor:
        """The matrix B of section 4.2: whether each of the realisations `index` admits each theta."""
        return self._chunked(index, self.x, self.rule, theta, lambda part: admissible(part, self.weights, self.p_tol))

    def full_matrix(self, theta: Tensor, workers: Workers) -> Tensor:
        """`matrix` for the whole bank, shared among the workers."""
        index = self.members()
        if self.classifier.shares_work and theta.dim() == 2:
            return torch.cat(workers.map(Bank.matrix, self, [(some, index) for some in theta.chunk(workers.count)]), 1)
        members = index.split(_TASK_SIZE)
        points = theta.split(_TASK_SIZE) if theta.dim() == 3 else [theta] * len(members)
        return torch.cat(workers.map(Bank.matrix, self, list(zip(points, members, strict=True))))

    def latent(self, points: Tensor, index: Tensor, rule: str = "predictive") -> Tensor:
        """The `len(index) x points` latent values at points that have all the classifier's coordinates."""
        return self._chunked(index, self.x.new_empty(1, 0), rule, points, lambda part: part[..., 0])

    def mean_on_slice(self, theta: Tensor) -> Tensor:
        """The latent function's posterior mean, `points x slice`."""
        return self._chunked(self.members(), self.x, self.smooth_rule, theta, lambda part: part).mean(0)

    def chances(self, points: Tensor, index: Tensor, rule: str = "predictive") -> Tensor:
        """The `len(index) x points` probabilities that one run succeeds, under each realisation."""
        if self.kinds:
            return torch.stack([bank.chances(points, index, rule) for bank in self.kinds.values()]).prod(0)
        latent = self.latent(points, index, rule)
        name = self.classifier.name
        with blame(name):
            chances = self.classifier.success_probability(latent)
        check_shape(name, "success_probability", chances, latent.shape)
        return check_numbers(name, "success_probability", chances)

    def p_success(self, points: Tensor) -> Tensor:
        """The posterior probability that one new run at each point succeeds."""
        return torch.cat([self.chances(part, self.members()).mean(0) for part in points.split(POINTS_AT_ONCE)])

    def p_admissible(self, theta: Tensor) -> Tensor:
        """The posterior probability that each theta is admissible (p bar): B's column means, in section 4.2."""
        parts = theta.split(POINTS_AT_ONCE)
        return torch.cat([self.matrix(part, self.members()).double().mean(0) for part in parts])


def monte_carlo_error(matrix: Tensor) -> Tensor:
    """The standard error of each column's mean of a `Bank.matrix`, by batch means, which allow for autocorrelation."""
    batches = torch.stack([part.double().mean(0) for part in matrix.tensor_split(_BATCHES)])
    return batches.std(0) / math.sqrt(_BATCHES)
