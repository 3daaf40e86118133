"""The one admissibility interface: a bank of realisations, a slice of inputs, and a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc
from torch import Tensor

from torchcal import host, randomness
from torchcal.classifiers.interface import Classifier, OnSlice, check_numbers, check_shape, check_state
from torchcal.classifiers.kinds import ByKind, entries_of, lowest, provides, seeds_of
from torchcal.classifiers.setup import blame
from torchcal.mcmc.types import State
from torchcal.mcmc.workers import Workers
from torchcal.study import Column, Study

SMALLEST_BANK = 2000
MOST_ERROR = 0.015  # the Monte Carlo error of p bar, averaged over the posterior, that a bank may have
_BATCHES = 20


def admissible(latent: Tensor, weights: Tensor, p_tol: float) -> Tensor:
    """Whether the simulator succeeds on enough of the slice (the set S of equations 12, 13 and 15).

    Args:
        latent: `... x slice` values of the latent function at one theta.
        weights: `slice` weights that sum to one.
    """
    return (latent <= 0).to(weights) @ weights <= p_tol * (1 + 1e-12)


def spread_over(columns: list[Column] | tuple[Column, ...], fractions: NDArray[Any]) -> NDArray[Any]:
    """Unit-cube coordinates of points given as `n x columns` fractions of each column's bounds."""
    parts = [np.empty((len(fractions), 0))]
    for column, fraction in zip(columns, fractions.T, strict=True):
        if column.levels is not None:
            level = np.minimum((fraction * column.width).astype(int), column.width - 1)
            parts.append(column.to_unit(np.array(column.levels, dtype=object)[level]))
        elif column.prior is not None and column.stepped:
            values = column.prior.values
            parts.append(column.to_unit(values[np.minimum((fraction * len(values)).astype(int), len(values) - 1)]))
        else:
            low, high = np.nan_to_num(column.to_unit(np.array(column.bounds))[:, 0], posinf=1.0, neginf=0.0)
            parts.append((low + fraction * (high - low))[:, None])
    return np.hstack(parts)


def slice_size(study: Study) -> int:
    """How many points the default slice has."""
    setting = study.settings.admissibility.slice
    if isinstance(setting, int):
        return setting
    if all(column.levels is not None for column in study.inputs):
        return min(256, math.prod(column.width for column in study.inputs))
    return min(256, 50 * len(study.inputs))


def make_slice(study: Study, depends_on_x: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """The inputs at which a theta is tested, and their weights (G in equation 13). Under C1, one empty row."""
    if not (depends_on_x and study.inputs):
        return host.to_tensor(np.empty((1, 0)), device), host.to_tensor([1.0], device)
    if study.slice_x is not None and study.slice_weights is not None:
        return host.to_tensor(study.slice_x, device), host.to_tensor(study.slice_weights, device)
    count, widths = slice_size(study), [column.width for column in study.inputs]
    if all(column.levels is not None for column in study.inputs) and math.prod(widths) <= count:
        fractions = (np.indices(widths).reshape(len(widths), -1).T + 0.5) / widths
    elif len(widths) == 1:
        fractions = np.linspace(0, 1, count)[:, None] if count > 1 else np.full((1, 1), 0.5)
    else:
        fractions = qmc.Halton(len(widths), seed=0).random(count)
    points = host.to_tensor(spread_over(study.inputs, fractions), device)
    return points, points.new_full((len(points),), 1 / len(points))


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
    tasks = [
        ({name: value[index[start : start + 250]] for name, value in flat.items()}, seeds[start : start + 250])
        for start in range(0, size, 250)
    ]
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
        if not isinstance(whole := self.classifier, ByKind):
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
        if self.kinds:
            return lowest([own._on_slice(index, x, rule) for own in self.kinds.values()])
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
        return lambda theta: admissible(latent(theta), self.weights, self.p_tol)

    def _chunked(
        self, index: Tensor, x: Tensor, rule: str, theta: Tensor, reduce: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`theta` is `points x t`, or `len(index) x points x t` for different points in each row."""
        theta = theta.expand(len(index), -1, -1)
        budget = 2**20 if x.device.type == "cpu" else 2**25  # within the cache, or enough to fill a GPU
        cost = min(len(self.classifier.runs.points), 2000) + 256 + len(x)
        width = max(1, min(theta.shape[1], budget // cost))
        height = max(1, budget // (cost * max(width, len(x) // 2)))
        if self.classifier.shares_work and theta.stride(0) == 0:
            height, width = len(index), max(1, min(2**23 // len(index), 2**14) // len(x))
        # Nothing made inside the loop outlives it, for the reason that `chunks.gathered` gives.
        empty, peak = reduce(theta.new_empty(0, 0, len(x))), theta.new_zeros(())
        result = empty.new_empty(*theta.shape[:2], *empty.shape[2:])
        for members, own, rows in zip(index.split(height), theta.split(height), result.split(height), strict=True):
            latent = self._on_slice(members, x, rule)
            for start in range(0, theta.shape[1], width):
                values = latent(own[:, start : start + width])
                rows[:, start : start + width] = reduce(values)
                peak.clamp_(min=values.amax())
        check_numbers(self.classifier.name, "a realisation", peak)  # once, since it waits for the device
        return result

    def matrix(self, theta: Tensor, index: Tensor) -> Tensor:
        """The matrix B of section 4.2: whether each of the realisations `index` admits each theta."""
        return self._chunked(index, self.x, self.rule, theta, lambda part: admissible(part, self.weights, self.p_tol))

    def full_matrix(self, theta: Tensor, workers: Workers) -> Tensor:
        """`matrix` for the whole bank, shared among the workers."""
        index = self.members()
        if self.classifier.shares_work and theta.dim() == 2:
            return torch.cat(workers.map(Bank.matrix, self, [(some, index) for some in theta.chunk(workers.count)]), 1)
        shares = theta.split(250) if theta.dim() == 3 else [theta] * math.ceil(len(self) / 250)
        return torch.cat(workers.map(Bank.matrix, self, list(zip(shares, index.split(250), strict=True))))

    def latent(self, points: Tensor, index: Tensor, rule: str = "predictive") -> Tensor:
        """The `len(index) x points` latent values at points that have all the classifier's coordinates."""
        return self._chunked(index, self.x.new_empty(1, 0), rule, points, lambda part: part[..., 0])

    def mean_on_slice(self, theta: Tensor) -> Tensor:
        """The latent function's posterior mean, `points x slice`."""
        return self._chunked(self.members(), self.x, self.smooth_rule, theta, lambda part: part).mean(0)

    def chances(self, points: Tensor, index: Tensor, rule: str = "predictive") -> Tensor:
        """The `len(index) x points` probabilities that one run succeeds, under each realisation."""
        if self.kinds:
            return torch.stack([own.chances(points, index, rule) for own in self.kinds.values()]).prod(0)
        latent, name = self.latent(points, index, rule), self.classifier.name
        with blame(name):
            chances = self.classifier.success_probability(latent)
        check_shape(name, "success_probability", chances, latent.shape)
        return check_numbers(name, "success_probability", chances)

    def p_success(self, points: Tensor) -> Tensor:
        """The posterior probability that one new run at each point succeeds."""
        return torch.cat([self.chances(part, self.members()).mean(0) for part in points.split(2000)])

    def p_admissible(self, theta: Tensor) -> Tensor:
        """The posterior probability that each theta is admissible (p bar): B's column means, in section 4.2."""
        return torch.cat([self.matrix(part, self.members()).double().mean(0) for part in theta.split(2000)])


def monte_carlo_error(matrix: Tensor) -> Tensor:
    """The standard error of each column mean of B, from batch means, which see the chains' autocorrelation."""
    batches = torch.stack([part.double().mean(0) for part in matrix.tensor_split(_BATCHES)])
    return batches.std(0) / math.sqrt(_BATCHES)
