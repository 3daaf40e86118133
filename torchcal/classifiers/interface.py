"""What a classifier plugin is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from gpytorch.kernels import Kernel
from torch import Generator, Tensor

from torchcal.errors import InputError
from torchcal.gp.correlation import join
from torchcal.mcmc.types import State
from torchcal.study import Prior

Realisation = Callable[[Tensor], Tensor]
"""From `n x coordinates` points to n latent values, positive for success. One point always gets one value."""

OnSlice = Callable[[Tensor, Tensor], Callable[[Tensor], Tensor]]
"""Many realisations at once: `on_slice(index, x)(theta)` is `len(index) x points x len(x)`.

`theta` is `len(index) x points x trailing coordinates`, and each is paired with every row of `x`, which
holds the leading coordinates (perhaps none).
"""

COUNTS = {"_failures": "failed_factorisations", "_divergences": "divergences"}
"""The entries of a state that count events in the last iteration, and the names under which they are totalled."""


@dataclass(frozen=True)
class Runs:
    """What a classifier learns from, on the job's device.

    Attributes:
        points: `runs x coordinates` on the unit cube, in float64: the inputs, if failures depend on them (the paper's
            C2), and then the parameters.
        success: `runs` booleans.
        columns: the columns' names.
        widths: how many coordinates each column has: one, or one for each level of a categorical input.
    """

    points: Tensor
    success: Tensor
    columns: tuple[str, ...]
    widths: tuple[int, ...]


class Classifier(ABC):
    """A Bayesian model of where the simulator fails. A plugin needs `name`, `start`, `advance` and `realise`.

    A run succeeds where a *latent function* of its point is positive, and a *realisation* is one posterior draw of
    that whole function. A *bank* is a stored set of realisations.

    A state is a dict of tensors whose first dimension is the chain. Entries whose names start with an
    underscore are the sampler's own: they may have any shape, and are not kept with the draws. Three of them are
    reported if they are there: "_accepted", the last iteration's acceptance rate, and its numbers of failed
    factorisations, "_failures", and of divergent transitions, "_divergences".
    """

    name: ClassVar[str]
    defaults: ClassVar[Mapping[str, Any]] = {}
    """The options that the study's [classifier] section may set, with their defaults."""
    rule: ClassVar[str] = "predictive"
    """The default of `admissibility.rule`."""
    deterministic: ClassVar[bool] = False
    """True if the model cannot give two outcomes to one point."""
    sweeps: ClassVar[int] = 1
    """How many iterations one call of `advance` is worth. The warm-up and the fewest draws are divided by it."""
    independent: bool = False
    """True if `start` gives independent posterior draws. The chains are then made by it alone, with no warm-up."""
    shares_work: ClassVar[bool] = False
    """True if `realise_many` answers for many realisations at the same points about as quickly as for one."""

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        self.runs = runs
        self.options = {**self.defaults, **options}
        self.priors = dict(priors)
        self.fitted: State = {}

    @abstractmethod
    def start(self, chains: int, generator: Generator) -> State:
        """The first state of a batch of chains, spread apart."""

    @abstractmethod
    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        """One MCMC iteration, leaving `state` unchanged. Unless `tuning`, it must keep the posterior invariant."""

    @abstractmethod
    def realise(self, state: State, seed: int) -> Realisation:
        """A latent function from the posterior predictive, given one chain's state (with no chain dimension)."""

    def fit(self, generator: Generator) -> State:
        """Work done once, before any chain starts. The result is saved, and is there as `self.fitted`."""
        return {}

    def trace(self, state: State) -> dict[str, Tensor]:
        """The hyperparameters that must converge, each `chains` long. By default, every kept number."""
        columns = {}
        for name, value in state.items():
            if name.startswith("_"):
                continue
            if value.dim() == 1:
                columns[name] = value
            else:
                columns |= {f"{name}.{i}": column for i, column in enumerate(value.flatten(1).unbind(1))}
        return columns

    def hyperparameters(self) -> list[str]:
        """The names for which `self.priors` may hold a replacement from [hyperparameters]."""
        return []

    def notes(self) -> list[str]:
        """What the result should say about this fit, such as an approximation."""
        return []

    def latent_kernel(self, hyperparameters: Mapping[str, float]) -> Kernel | None:
        """The prior covariance of the latent function, as a GPyTorch kernel on the unit cube, or None if it has none.

        Args:
            hyperparameters: a value for each name in `trace`, such as its posterior median.
        """
        return None

    def declared_priors(self) -> dict[str, Any]:
        """The Pyro distributions that are the priors of the sampled hyperparameters, by their names in `trace`."""
        return {}

    def mean(self, state: State) -> Realisation | None:
        """The latent function that the rule "mean" tests, or None if the plugin has no such rule."""
        return None

    def success_probability(self, latent: Tensor) -> Tensor:
        """The chance that a run succeeds where a realisation has this value."""
        return (latent > 0).to(latent.dtype)

    def leave_one_out(self, state: State, generator: Generator) -> Tensor | None:
        """A draw of each run's latent value given the others', in the order of `runs`, for one chain's state."""
        return None

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor | None:
        """Approximate success probabilities with no MCMC, for `depends_on_x = "auto"`. `fit` has been called."""
        return None

    def paper_step(self, state: State, generator: Generator, tuning: bool) -> State:
        """The classifier's part of one iteration of the coupling "paper": step 2.1 of Algorithm 2."""
        return self.advance(state, generator, tuning)

    def precompute(self, states: State, seeds: list[int]) -> State:
        """What a bank stores for these states (one row each), and later hands to `realise_many`."""
        return states

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        """All of a bank's realisations under `rule`. Replace this with a batched version for speed."""
        made: dict[int, Realisation] = {}

        def member(i: int) -> Realisation:
            if i not in made:
                state = {name: value[i] for name, value in stored.items()}
                function = self.mean(state) if rule == "mean" else self.realise(state, seeds[i])
                if function is None:
                    raise InputError(f'The classifier "{self.name}" has no rule "mean". Use "predictive".')
                made[i] = function
            return made[i]

        def on_slice(index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
            members = [member(i) for i in index.tolist()]

            def evaluate(theta: Tensor) -> Tensor:
                points = join(x, theta).flatten(1, 2)
                values = [function(row) for function, row in zip(members, points, strict=True)]
                for value in values:
                    check_shape(self.name, "a realisation", value, points.shape[1:2])
                return check_numbers(self.name, "a realisation", torch.stack(values)).view(*theta.shape[:2], len(x))

            return evaluate

        return on_slice


def check_shape(plugin: str, source: str, value: Any, shape: tuple[int, ...]) -> None:
    """Refuse what a plugin returned unless it is a tensor of this shape."""
    if not isinstance(value, Tensor) or value.shape != shape:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise InputError(
            f'The classifier "{plugin}" is at fault: {source} returned {found}, where a tensor of shape '
            f"{tuple(shape)} is needed. Check the plugin with torchcal.testing, or choose another."
        )


def check_state(plugin: str, source: str, state: Any) -> State:
    """Refuse what a plugin returned unless it is tensors by name."""
    if not isinstance(state, dict) or not all(isinstance(value, Tensor) for value in state.values()):
        raise InputError(f'The classifier "{plugin}" is at fault: {source} must return a dict of tensors.')
    return state


def check_numbers(plugin: str, source: str, value: Tensor) -> Tensor:
    """Refuse what a plugin returned if it holds NaN."""
    if value.isnan().any():
        raise InputError(
            f'The classifier "{plugin}" is at fault: {source} returned NaN. '
            "Check the plugin with torchcal.testing, or choose another."
        )
    return value
