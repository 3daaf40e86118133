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
from torchcal.gp.reach import is_within_reach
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
    valid = (values >= 0) & values.isfinite()
    lost = ~is_within_reach(theta)  # the end of a divergent trajectory, which is rejected whatever its weight
    if not (valid | lost).all():
        raise InputError(
            "The weight function returned a negative, infinite or NaN weight. Return 0 to rule a value out."
        )
    return values.expand(len(theta))


class Gate:
    """The paper's weight w(theta, zeta) as a `LogWeight`, for chains that each carry some members of a bank.

    A chain's weight is the share of its members that admit theta. The members are part of the state and
    uniform a priori, so theta's marginal is weighted by exactly p bar, however few they are. The user's own
    weight function multiplies that.

    Args:
        members: `chains x members` indices of the bank's realisations, or one row for all chains.
    """

    def __init__(self, model: Model, bank: Bank | None = None, members: Tensor | None = None) -> None:
        self.model = model
        self.bank = bank
        self.members = members
        self._test = None if bank is None or members is None else bank.tester(members.flatten())

    def _admitted(self, theta: Tensor) -> Tensor:
        """Whether each member admits each of `chains x tries x t` values of theta, as `chains x members x tries`."""
        assert self._test is not None and self.members is not None
        rows, count = self.members.shape
        _, tries, size = theta.shape
        for_each_member = theta.reshape(rows, 1, -1, size).expand(-1, count, -1, -1).flatten(0, 1)
        admitted = self._test(for_each_member)
        return admitted.view(rows, count, -1, tries).transpose(1, 2).flatten(0, 1)

    def __call__(self, free: Tensor) -> Tensor:
        """The `chains x tries` log weights of `chains x tries x size` unconstrained positions."""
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
