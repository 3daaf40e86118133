"""A discrete parameter, as a standard normal that is cut into one interval for each value."""

from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcal import host
from torchcal.study import Prior
from torchcal.study.priors import masses


class Atoms:
    """The values of a discrete prior. A `code` is a value's position among them.

    Attributes:
        values: in ascending order. Those of named levels are their codes.
        mass: the prior probability of each.
    """

    def __init__(self, prior: Prior, device: torch.device) -> None:
        mass = masses(prior)
        self.values, self.mass = host.to_tensor(prior.values, device), host.to_tensor(mass, device)
        self._below = host.to_tensor(np.cumsum(mass) - mass, device)
        self._edges = torch.special.ndtri(self._below[1:].clamp(max=1))

    def __len__(self) -> int:
        return len(self.values)

    def codes(self, free: Tensor) -> Tensor:
        return torch.searchsorted(self._edges, free.detach().contiguous())

    def nearest(self, native: Tensor) -> Tensor:
        """The codes of the values nearest to these."""
        return torch.searchsorted((self.values[1:] + self.values[:-1]) / 2, native.detach().contiguous())

    def to_free(self, codes: Tensor, fractions: Tensor | float = 0.5) -> Tensor:
        """The points at these fractions of the intervals' mass."""
        free: Tensor = torch.special.ndtri((self._below[codes] + fractions * self.mass[codes]).clamp(1e-16, 1 - 1e-16))
        return free


class DiscretePrior(dist.TorchDistribution):
    """The same for Pyro, which can sum over it."""

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    has_enumerate_support = True

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.dependent(is_discrete=True, event_dim=0)

    def log_prob(self, value: Tensor) -> Tensor:
        codes = self.atoms.nearest(value.to(self.atoms.values))
        return torch.where(self.atoms.values[codes] == value, self.atoms.mass[codes].log(), -torch.inf)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        values = self.atoms.values
        free = torch.randn(torch.Size(sample_shape), dtype=values.dtype, device=values.device)
        return values[self.atoms.codes(free)]

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.atoms.values
