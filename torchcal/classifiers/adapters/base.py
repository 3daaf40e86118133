"""What the adapters share: options that a subclass adds to, and a safe place to run another library's code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Generator

from torchcal.classifiers.interface import Classifier, Realisation
from torchcal.errors import InputError
from torchcal.mcmc.types import State


@contextmanager
def placed(device: torch.device) -> Iterator[None]:
    """Tensors that are made with no dtype or device, as in `Normal(0, 1)`, get float64 and this one."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device(device):
            yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """`placed`, for code that draws from the global streams. They are seeded, and afterwards put back."""
    before = np.random.get_state()
    with torch.random.fork_rng([device] if device.type == "cuda" else []), placed(device):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            np.random.set_state(before)


class Adapter(Classifier):
    """A subclass's `defaults` add to those of its parents. Unless it says otherwise, its draws are independent."""

    independent = True

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        defaults: dict[str, Any] = {}
        for parent in reversed(cls.__mro__):
            defaults.update(vars(parent).get("defaults", {}))
        cls.defaults = defaults

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        return self.start(len(next(iter(state.values()))), generator)

    def _count(self, key: str) -> int:
        """The option `key`, which must be a whole number of at least 2."""
        value = self.options[key]
        if isinstance(value, bool) or not isinstance(value, int) or value < 2:
            raise InputError(f"classifier.{key} is {value!r}. It must be a whole number of at least 2.")
        return value

    def _word(self, key: str, *words: str) -> str:
        """The option `key`, which must be one of these words."""
        if self.options[key] not in words:
            allowed = " or ".join(f'"{word}"' for word in words)
            raise InputError(f"classifier.{key} is {self.options[key]!r}. It must be {allowed}.")
        return str(self.options[key])

    def _one_of_many(self, state: State, seed: int) -> Realisation:
        """`realise`, for a plugin that has `realise_many`."""
        states = {name: value[None] for name, value in state.items()}
        on_slice = self.realise_many(self.precompute(states, [seed]), [seed], "predictive")
        first = self.runs.points.new_zeros(1, dtype=torch.int64)
        no_inputs = self.runs.points.new_empty(1, 0)
        function = on_slice(first, no_inputs)
        return lambda points: function(points[None])[0, :, 0]
