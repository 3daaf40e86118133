"""A set of quantities with priors, and the unconstrained coordinates in which they are sampled."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.priors.closed_form import FLAT, ClosedForms, Terms, closed_form
from torchcal.priors.discrete import Atoms, DiscretePrior
from torchcal.priors.distributions import CPU, distribution, flat_distribution, scaled_distribution
from torchcal.priors.general import GeneralPrior, draw
from torchcal.priors.hyperparameters import choose_prior, kernel_quantities, labelled
from torchcal.priors.joint import JointDistribution, JointMap
from torchcal.priors.quantity import Quantity, fixed, log_normal, log_uniform, uniform
from torchcal.study import Column, Prior

__all__ = [
    "Quantity",
    "Space",
    "choose_prior",
    "fixed",
    "is_shaped",
    "kernel_quantities",
    "labelled",
    "log_normal",
    "log_uniform",
    "parameter_space",
    "uniform",
]


class _Joint(NamedTuple):
    """A joint prior: its parameters' places among the unconstrained coordinates, their records, and its map."""

    members: list[int]
    priors: list[Prior]
    map: JointMap


class Space:
    """Maps a sampler's unconstrained coordinates to the model's values, and gives their prior density.

    The same point has three forms:

    - `free`, `batch x size`: the unconstrained coordinates, as in Stan, one for each quantity that is not fixed.
    - `values`, `batch x len(quantities)`: what the model computes with, the fixed quantities included.
    - `native`: those values in the units that users see.

    A bounded quantity is probit-transformed, as in the paper, so that a uniform prior becomes N(0, 1). The common
    priors are evaluated together, in `ClosedForms`. Any other goes through its own `log_prob`.

    A category has one unconstrained coordinate, and a value for each level as in `Column.to_unit`. In the user's units
    the first of them is the level's position.

    Attributes:
        free, names, size: the quantities that are sampled, their names and their number.
        boxed: which coordinates are probit-transformed, with a density that stays smooth up to the bounds.
        stairs: for each coordinate of a discrete quantity, how many values it has.
        joint: the coordinates that belong to a joint prior.
    """

    def __init__(self, quantities: Sequence[Quantity], device: torch.device) -> None:
        self.quantities = list(quantities)
        self.free = [quantity for quantity in quantities if not quantity.fixed]
        self.names = [quantity.name for quantity in self.free]
        self.size = len(self.free)

        # Where each unconstrained coordinate's value is among all the values.
        self._places = [i for i, q in enumerate(quantities) if not q.fixed]
        self._index = host.to_tensor(self._places, device, np.int64)
        constants = [q.to_model(q.prior.value) if q.fixed and q.prior else 0.0 for q in quantities]
        self._constants = host.to_tensor(constants, device)
        self._offset = host.to_tensor([q.offset for q in quantities], device)
        self._unit = host.to_tensor([q.unit for q in quantities], device)
        self._factor = host.to_tensor([q.factor for q in quantities], device)
        self._log = host.to_tensor([q.log for q in quantities], device, np.bool_)

        forms = [closed_form(quantity) for quantity in self.free]
        self._closed = ClosedForms([FLAT if form is None else form for form in forms], device)
        self.boxed = self._closed.boxed

        priors = {i: q.prior for i, q in enumerate(self.free) if q.prior is not None}
        self._general = {i: GeneralPrior(self.names[i], prior) for i, prior in priors.items() if forms[i] is None}
        self._atoms = {i: Atoms(prior, device) for i, prior in priors.items() if prior.discrete}
        self._levels = {i: len(priors[i].names) for i in self._atoms}  # 0 where the values are numbers
        self.stairs = {i: len(atoms) for i, atoms in self._atoms.items()}

        groups = {prior.joint.parameters for prior in priors.values() if prior.joint}
        self._joints = []
        for members in sorted([self.names.index(name) for name in group] for group in groups):
            records = [priors[i] for i in members]
            self._joints.append(_Joint(members, records, JointMap(records)))
        self.joint = sorted(i for joint in self._joints for i in joint.members)

    @property
    def device(self) -> torch.device:
        return self._constants.device

    def distributions(self) -> dict[str, Any]:
        """Each sampled quantity's prior, by name, as a Pyro distribution of its value in the units that users see.

        A flat prior is an `ImproperUniform`. A category's values are its levels' positions. The parameters of a joint
        prior all have the same `JointDistribution`, whose `names` give their order.
        """
        found: dict[int, Any] = {i: DiscretePrior(atoms) for i, atoms in self._atoms.items()}
        for joint in self._joints:
            found |= dict.fromkeys(joint.members, JointDistribution(joint.priors, self.device))
        for i, quantity in enumerate(self.free):
            if quantity.prior is None:
                found[i] = flat_distribution()
            elif i not in found:
                found[i] = scaled_distribution(quantity.prior, quantity.factor, self.device)
        return {name: found[i] for i, name in enumerate(self.names)}

    def evaluate(self, free: Tensor, jacobian: bool = True) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The model values at `batch x size` unconstrained coordinates, and their prior.

        Args:
            jacobian: whether the density is that of `free`, as a sampler needs. Otherwise it is that of the quantities
                themselves, which is what a MAP estimate refers to.

        Returns:
            The values; the `batch` log priors, up to a constant; and the chain rule, a function that takes a log
            likelihood's gradient by the values to the log posterior's gradient by `free`.
        """
        terms = self._closed.evaluate(free, jacobian)
        if self._general:
            self._fill_general(terms, free, jacobian)
        joint_rules = [self._fill_joint(terms, free, joint) for joint in self._joints]

        values = terms.values
        none_fixed = self.size == len(self.quantities)
        if not none_fixed:
            values = self._constants.expand(len(free), -1).index_copy(1, self._index, values)
        for i, atoms in self._atoms.items():
            self._write_discrete(values, i, atoms.codes(free[:, i]))

        def chain_rule(by_values: Tensor) -> Tensor:
            if not none_fixed:
                by_values = by_values.index_select(1, self._index)
            gradient = by_values * terms.derivative - terms.energy_gradient
            for joint, rule in zip(self._joints, joint_rules, strict=True):
                gradient[:, joint.members] = rule(gradient[:, joint.members].to(CPU)).to(gradient)
            return gradient

        return values, -terms.energy.sum(-1), chain_rule

    def _fill_general(self, terms: Terms, free: Tensor, jacobian: bool) -> None:
        """Write the terms of the priors that have no closed form, with one transfer to the CPU and one back."""
        on_cpu = free.to(CPU)
        parts = torch.stack([prior.evaluate(on_cpu[:, i], jacobian) for i, prior in self._general.items()]).to(free)
        for i, (value, derivative, log_density, gradient) in zip(self._general, parts, strict=True):
            quantity = self.free[i]
            terms.values[:, i] = quantity.from_own(value)
            terms.derivative[:, i] = (derivative / value if quantity.log else derivative) / quantity.unit
            terms.energy[:, i] = -log_density
            terms.energy_gradient[:, i] = -gradient

    def _fill_joint(self, terms: Terms, free: Tensor, joint: _Joint) -> Callable[[Tensor], Tensor]:
        """Write a joint prior's terms, with derivatives by its native values. Returns the rest of its chain rule."""
        native, log_density, chain_rule = joint.map.evaluate(free[:, joint.members].to(CPU))
        terms.energy[:, joint.members[0]] = -log_density.to(free)
        for i, value in zip(joint.members, native.to(free).T, strict=True):
            quantity = self.free[i]
            terms.values[:, i] = quantity.from_own(value)
            terms.derivative[:, i] = (1 / value if quantity.log else 1) / quantity.unit
        return chain_rule

    def _write_discrete(self, values: Tensor, i: int, codes: Tensor) -> None:
        """Write the model values of the discrete quantity `i`. A category's levels are a distance of 1 apart."""
        place = self._places[i]
        levels = self._levels[i]
        if levels:
            one_hot = codes.unsqueeze(-1) == torch.arange(levels, device=codes.device)
            values[..., place : place + levels] = one_hot.to(values) / math.sqrt(2)
        else:
            values[..., place] = self.free[i].from_own(self._atoms[i].values[codes])

    def _read_discrete(self, values: Tensor, i: int) -> Tensor:
        """The codes of the discrete quantity `i` that are nearest to these model values."""
        place = self._places[i]
        levels = self._levels[i]
        if levels:
            return values[..., place : place + levels].argmax(-1)
        return self._atoms[i].nearest(self.free[i].to_own(values[..., place]))

    def shaken(self, free: Tensor, generator: Generator) -> Tensor:
        """The same values, with each discrete coordinate drawn afresh within its value's interval: a Gibbs step."""
        free = free.clone()
        for i, atoms in self._atoms.items():
            free[:, i] = atoms.to_free(atoms.codes(free[:, i]), randomness.uniform(generator, len(free)))
        return free

    def configurations(self, free: Tensor) -> Tensor | None:
        """An integer for each row, equal where two rows have the same discrete values. None if nothing is discrete."""
        codes = [atoms.codes(free[:, i]) for i, atoms in self._atoms.items()]
        return torch.stack(codes, 1).unique(dim=0, return_inverse=True)[1] if codes else None

    def values(self, free: Tensor) -> Tensor:
        """The model values alone."""
        return self.evaluate(free)[0]

    def to_free(self, values: Tensor) -> Tensor:
        """The inverse of `values`. A value on or beyond a bound moves just inside it."""
        sampled = values.index_select(1, self._index)
        free = self._closed.unconstrain(sampled)
        for i, prior in self._general.items():
            free[:, i] = prior.to_free(self.free[i].to_own(sampled[:, i]).to(CPU)).to(free)
        for i, atoms in self._atoms.items():
            free[:, i] = atoms.to_free(self._read_discrete(values, i))
        for joint in self._joints:
            native = self.to_native(values).index_select(1, self._index)[:, joint.members]
            free[:, joint.members] = joint.map.to_free(native.to(CPU)).to(free)
        return free

    def to_native(self, values: Tensor) -> Tensor:
        """Model values in the user's units."""
        unscaled = values * self._unit + self._offset
        native = torch.where(self._log, unscaled.exp(), unscaled) * self._factor
        for i, atoms in self._atoms.items():
            native[..., self._places[i]] = atoms.values[self._read_discrete(values, i)]
        return native

    def from_native(self, native: Tensor) -> Tensor:
        """The inverse of `to_native`, open to autograd."""
        own = native / self._factor
        logs = torch.where(self._log, own, 1.0).log()  # the log of a value that needs none could put NaN in a gradient
        values = (torch.where(self._log, logs, own) - self._offset) / self._unit
        for i, atoms in self._atoms.items():
            self._write_discrete(values, i, atoms.nearest(native[..., self._places[i]]))
        return values

    def report(self, free: Tensor) -> Tensor:
        """The sampled quantities in the user's units, `... x size`."""
        flat = free.reshape(math.prod(free.shape[:-1]), self.size)
        return self.to_native(self.values(flat)).index_select(1, self._index).view(free.shape)

    def from_report(self, native: Tensor) -> Tensor:
        """The model values, from `draws x size` sampled quantities in the user's units. Open to autograd."""
        constants = self._constants.expand(len(native), -1)
        values = self.from_native(self.to_native(constants).index_copy(1, self._index, native))
        is_constant = host.to_tensor([q.fixed and not q.filler for q in self.quantities], self.device, np.bool_)
        return torch.where(is_constant, constants, values)

    def sample(self, count: int, generator: Generator) -> Tensor:
        """`count` draws of the unconstrained coordinates from the prior. A flat prior's are from N(0, 1)."""
        normals = randomness.normal(generator, count, self.size)
        free = normals
        shaped = {i: quantity.prior for i, quantity in enumerate(self.free) if quantity.prior and is_shaped(quantity)}
        if shaped:
            values = self.values(normals)
            seeds = randomness.seeds(generator, len(shaped))
            for (i, prior), seed in zip(shaped.items(), seeds, strict=True):
                drawn = draw(self.names[i], distribution(prior, CPU), count, seed).to(normals)
                values[:, self._places[i]] = self.free[i].from_own(drawn)
            free = self.to_free(values)
            free[:, list(self._atoms)] = normals[:, list(self._atoms)]
        for joint in self._joints:
            drawn = joint.map.draw(count, randomness.draw_seed(generator))
            free[:, joint.members] = joint.map.to_free(drawn, normals[:, joint.members].to(CPU)).to(free)
        return free


def is_shaped(quantity: Quantity) -> bool:
    """Whether its prior is a continuous scalar one under which its unconstrained coordinate need not be N(0, 1)."""
    prior = quantity.prior
    return not (prior is None or prior.kind in ("uniform", "log_uniform") or prior.discrete or prior.joint)


def parameter_space(columns: Sequence[Column], device: torch.device) -> Space:
    """The space of a study's parameters, whose model values are what the kernels see on the unit cube."""
    quantities = []
    for column in columns:
        low, high = np.log([column.low, column.high]) if column.log else (column.low, column.high)
        unit = float(high - low) if high != low else 1.0
        quantities.append(Quantity(column.name, column.prior, float(low), unit, column.log))
        for _ in range(column.width - 1):
            quantities.append(Quantity(column.name, fixed(0.0), filler=True))
    return Space(quantities, device)
