"""The weight in the weighted prior: the user's own function, times admissibility."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank
from torchcal.errors import InputError
from torchcal.mcmc.types import LogWeight
from torchcal.priors.space import Space

Weight = Callable[[dict[str, Tensor]], Any]


def call_weight(weight: Weight, space: Space, theta: Tensor) -> Tensor:
    """A user's weight at `rows x t` values on the unit cube, which it sees by name and in native units."""
    native = space.to_native(theta)
    try:
        result = weight({q.name: native[:, i] for i, q in enumerate(space.quantities) if not q.filler})
        values = torch.as_tensor(result, device=theta.device).to(theta.dtype)
    except Exception as error:
        raise InputError(
            f"The weight function raised {type(error).__name__}: {error}. It gets a dict from each parameter's "
            "name to a tensor of values, and must return one weight for each value."
        ) from error
    if values.shape not in ((), (len(theta),)):
        raise InputError(f"The weight function returned shape {tuple(values.shape)} for {len(theta)} values of theta.")
    if not ((values >= 0) & values.isfinite() | ~theta.isfinite().all(-1)).all():
        raise InputError(
            "The weight function returned a negative, infinite or NaN weight. Return 0 to rule a value out."
        )
    return values.expand(len(theta))


class Gate:
    """Admissibility and the user's weight for a batch of chains, each of which carries some bank members.

    A chain's weight is the share of its members that admit theta. The members are part of the state and
    uniform a priori, so theta's marginal is weighted by exactly p bar, however few they are.
    """

    def __init__(self, model: Model, bank: Bank | None = None, members: Tensor | None = None) -> None:
        self.model, self.bank, self.members = model, bank, members
        self._test = None if bank is None or members is None else bank.tester(members.flatten())

    def _admitted(self, theta: Tensor) -> Tensor:
        """`chains x members x tries`, for `chains x tries x t`. One row of members may serve all chains."""
        assert self._test is not None and self.members is not None
        rows, count = self.members.shape
        each = theta.reshape(rows, 1, -1, theta.shape[-1]).expand(-1, count, -1, -1).flatten(0, 1)
        return self._test(each.nan_to_num(0.5)).view(rows, count, -1, theta.shape[1]).transpose(1, 2).flatten(0, 1)

    def __call__(self, free: Tensor) -> Tensor:
        theta = self.model.theta_of(free)
        log_weight = theta.new_zeros(theta.shape[:2])
        if self._test is not None:
            log_weight = self._admitted(theta).to(theta).mean(1).log()
        if self.model.weight is not None:
            own = call_weight(self.model.weight, self.model.theta_space, theta.flatten(0, 1))
            log_weight = log_weight + own.log().view(theta.shape[:2])
        return log_weight

    @property
    def log_weight(self) -> LogWeight | None:
        """This gate, or None where it would change nothing."""
        return None if self._test is None and self.model.weight is None else self

    def witness(self, free: Tensor, generator: Generator) -> Tensor:
        """For each of `chains x size` positions, a member chosen at random from those that admit it."""
        assert self.members is not None
        admitted = self._admitted(self.model.theta_of(free.unsqueeze(1)))[..., 0]
        pick = randomness.categorical(generator, torch.where(admitted, 0.0, -math.inf).double())
        return self.members.expand(len(free), -1).gather(1, pick.unsqueeze(1))

    def refreshed(self, free: Tensor, count: int, generator: Generator) -> "Gate":
        """A Gibbs step on the members: keep one that admits the chain's theta, and draw the others afresh."""
        assert self.bank is not None
        fresh = randomness.integers(generator, len(self.bank), len(free), count - 1)
        return Gate(self.model, self.bank, torch.cat([self.witness(free, generator), fresh], 1))
