"""A discrete parameter, as a standard normal coordinate whose line is cut into one interval for each value."""

from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcal import host
from torchcal.study import Prior
from torchcal.study.priors import masses

# The least that float64 can take from 1, so that the outermost quantiles are finite.
_MARGIN = 1e-16


class Atoms:
    """The values of a discrete prior. A *code* is a value's position among them.

    The coordinate z gives value k where Phi(z) lies between the total mass of the values before k and that up to k.
    So a standard normal z gives each value its prior probability.

    Attributes:
        values: in ascending order. Those of named levels are their codes.
        mass: the prior probability of each.
    """

    def __init__(self, prior: Prior, device: torch.device) -> None:
        mass = masses(prior)
        self.values = host.to_tensor(prior.values, device)
        self.mass = host.to_tensor(mass, device)
        self._mass_below = host.to_tensor(np.cumsum(mass) - mass, device)
        self._edges = torch.special.ndtri(self._mass_below[1:].clamp(max=1))

    def __len__(self) -> int:
        return len(self.values)

    def codes(self, free: Tensor) -> Tensor:
        """The codes at these unconstrained coordinates."""
        return torch.searchsorted(self._edges, free.detach().contiguous())

    def nearest(self, native: Tensor) -> Tensor:
        """The codes of the values nearest to these."""
        midpoints = (self.values[1:] + self.values[:-1]) / 2
        return torch.searchsorted(midpoints, native.detach().contiguous())

    def to_free(self, codes: Tensor, fractions: Tensor | float = 0.5) -> Tensor:
        """Unconstrained coordinates with these codes, at the given fractions of their intervals' mass."""
        probability = self._mass_below[codes] + fractions * self.mass[codes]
        free: Tensor = torch.special.ndtri(probability.clamp(_MARGIN, 1 - _MARGIN))
        return free


class DiscretePrior(dist.TorchDistribution):
    """The Pyro distribution of some `Atoms`. Pyro can enumerate it."""

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    has_enumerate_support = True

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return _OneOf(self.atoms)

    def log_prob(self, value: Tensor) -> Tensor:
        codes = self.atoms.nearest(value.to(self.atoms.values))
        return torch.where(self.atoms.values[codes] == value, self.atoms.mass[codes].log(), -torch.inf)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        values = self.atoms.values
        free = torch.randn(torch.Size(sample_shape), dtype=values.dtype, device=values.device)
        return values[self.atoms.codes(free)]

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.atoms.values


class _OneOf(Constraint):
    """The support of a `DiscretePrior`."""

    is_discrete = True

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms

    def check(self, value: Tensor) -> Tensor:
        return torch.isin(value.to(self.atoms.values), self.atoms.values)
