"""A set of quantities with priors, and the unconstrained ("free") coordinates in which they are sampled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.errors import InputError
from torchcal.gp.declared import DeclaredPrior
from torchcal.priors.discrete import Atoms
from torchcal.priors.distributions import distribution
from torchcal.priors.general import CPU, GeneralPrior, draw
from torchcal.priors.joint import JointMap
from torchcal.study import Column, Prior


@dataclass(frozen=True)
class Quantity:
    """One scalar. The prior is on v, and the model sees (v - offset) / unit, or the same of log v.

    Attributes:
        prior: None for a flat prior on the whole line.
        factor: takes v to the units that users see.
        filler: it only holds the place of a category's coordinate after the first.
    """

    name: str
    prior: Prior | None
    offset: float = 0.0
    unit: float = 1.0
    log: bool = False
    factor: float = 1.0
    filler: bool = False

    @property
    def fixed(self) -> bool:
        return self.prior is not None and self.prior.kind == "fixed"

    def to_model(self, value: float) -> float:
        return ((math.log(value) if self.log else value) - self.offset) / self.unit

    def from_own(self, values: Tensor) -> Tensor:
        """`to_model` for a tensor."""
        return ((values.clamp(min=1e-300).log() if self.log else values) - self.offset) / self.unit


def uniform(low: float, high: float) -> Prior:
    return Prior(kind="uniform", low=low, high=high)


def fixed(value: float) -> Prior:
    return Prior(kind="fixed", low=value, high=value, value=value)


def log_normal(median: float, log_sd: float) -> Prior:
    return Prior(kind="log_normal", low=0.0, high=math.inf, mean=math.log(median), sd=log_sd)


def _closed_form(quantity: Quantity) -> dict[str, float] | None:
    """The model value is start + width * u, or its exponential, where u is Phi(w), or w itself if `linear`."""
    prior = quantity.prior
    if prior is None or prior.joint is not None:
        return {"start": 0.0, "width": 1.0, "linear": 1, "flat": 1}
    if prior.discrete:
        return {"start": 0.0, "width": 0.0}
    kind, mean, sd, alpha, beta = prior.kind, prior.mean, prior.sd, prior.alpha, prior.beta
    own: Any = prior.distribution
    if quantity.log and kind not in ("log_uniform", "log_normal"):
        return None
    density = getattr(type(own), "log_prob", None)  # a subclass may have changed it
    if density is torch.distributions.Normal.log_prob:
        kind, mean, sd = "normal", float(own.loc), float(own.scale)
    elif density is torch.distributions.Beta.log_prob:
        kind, alpha, beta = "beta", float(own.concentration1), float(own.concentration0)
    if kind == "normal" and math.isinf(prior.low) and math.isinf(prior.high):
        return {"start": quantity.to_model(mean), "width": sd / quantity.unit, "linear": 1}
    if kind == "log_normal" and quantity.log:
        return {"start": quantity.to_model(math.exp(mean)), "width": sd / quantity.unit, "linear": 1}
    if kind == "log_normal" and (quantity.offset, quantity.unit) == (0, 1):
        return {"start": mean, "width": sd, "linear": 1, "exponential": 1}
    if kind == "object" or math.isinf(prior.high - prior.low):
        return None
    if kind == "log_uniform" and not quantity.log:
        return {"start": math.log(prior.low), "width": math.log(prior.high / prior.low), "exponential": 1}
    form = {
        "start": quantity.to_model(prior.low),
        "width": quantity.to_model(prior.high) - quantity.to_model(prior.low),
    }
    if kind == "beta":
        form |= {"left": alpha - 1, "right": beta - 1}
    elif kind == "normal":
        span = prior.high - prior.low
        form |= {"centre": (mean - prior.low) / span, "precision": (span / sd) ** 2}
    return form


class Space:
    """Maps `batch x size` free coordinates to `batch x len(quantities)` model values, fixed ones included.

    A bounded quantity is probit-transformed, as in the paper, so that a uniform prior becomes N(0, 1). The
    built-in priors are evaluated together in closed form; any other goes through its own `log_prob`.

    A category has one free coordinate, and a value for each level as in `Column.to_unit`. In the user's units the first
    of them is the level's position.

    Attributes:
        stairs: for each free coordinate of a discrete quantity, how many values it has.
    """

    def __init__(self, quantities: Sequence[Quantity], device: torch.device) -> None:
        self.quantities = list(quantities)
        self.free = [quantity for quantity in quantities if not quantity.fixed]
        self.size, self.names = len(self.free), [quantity.name for quantity in self.free]
        constants = [q.to_model(q.prior.value) if q.fixed and q.prior else 0.0 for q in quantities]
        self._constants = host.to_tensor(constants, device)
        self._index = host.to_tensor([i for i, q in enumerate(quantities) if not q.fixed], device, np.int64)
        forms = [_closed_form(quantity) for quantity in self.free]
        self._general = {
            i: GeneralPrior(q.name, q.prior) for i, q in enumerate(self.free) if forms[i] is None and q.prior
        }
        rows = [form or {"width": 1.0, "linear": 1, "flat": 1} for form in forms]

        def column(key: str) -> Tensor:
            return host.to_tensor([row.get(key, 0.0) for row in rows], device)

        self._start, self._width, self._curvature = column("start"), column("width"), 1 - column("flat")
        self._linear, self._exponential = column("linear") > 0, column("exponential") > 0
        self._left, self._right = column("left"), column("right")
        self._centre, self._precision = column("centre"), column("precision")
        # Probit-transformed, with a density that stays smooth up to the bounds.
        self.boxed = ~self._linear & (self._left == 0) & (self._right == 0)
        self._uses = {key for row in rows for key in row}
        self._offset, self._unit, self._factor, logs = (
            host.to_tensor([getattr(q, key) for q in quantities], device) for key in ("offset", "unit", "factor", "log")
        )
        self._log = logs > 0
        self._places = [i for i, q in enumerate(quantities) if not q.fixed]
        priors = {i: q.prior for i, q in enumerate(self.free) if q.prior is not None}
        self._atoms = {i: Atoms(prior, device) for i, prior in priors.items() if prior.discrete}
        self._widths = {i: len(priors[i].names) for i in self._atoms}
        self.stairs = {i: len(atoms) for i, atoms in self._atoms.items()}
        joints = {prior.joint.parameters for prior in priors.values() if prior.joint}
        members = sorted([self.names.index(name) for name in names] for names in joints)
        self._joints = [(own, JointMap([priors[i] for i in own])) for own in members]
        self.joint = sorted(i for own in members for i in own)

    @property
    def device(self) -> torch.device:
        return self._constants.device

    def evaluate(self, free: Tensor, jacobian: bool = True) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The model values, the log prior of `free` up to a constant, and a map for gradients.

        The map takes a log likelihood's gradient by the values to the log posterior's gradient by `free`.
        Without `jacobian` the density is that of the quantities themselves, which is what a mode refers to.
        """
        half_square = 0.5 * free * free
        u, slope = 0.5 * torch.erfc(free * -math.sqrt(0.5)), (-0.5 * math.log(2 * math.pi) - half_square).exp()
        if "linear" in self._uses:
            u, slope = torch.where(self._linear, free, u), torch.where(self._linear, 1.0, slope)
        curvature = self._curvature if jacobian else self._curvature * self._linear
        penalty, force = curvature * half_square, curvature * free
        if "left" in self._uses:
            below, above = torch.special.log_ndtr(free), torch.special.log_ndtr(-free)
            penalty = penalty - self._left * below - self._right * above
            force = force - slope * (self._left * (-below).exp() - self._right * (-above).exp())
        if "precision" in self._uses:
            pull = self._precision * (u - self._centre)
            penalty, force = penalty + 0.5 * pull * (u - self._centre), force + pull * slope
        values, slope = torch.addcmul(self._start, self._width, u), self._width * slope
        if "exponential" in self._uses:
            values = torch.where(self._exponential, values.exp(), values)
            slope = torch.where(self._exponential, slope * values, slope)
        if self._general:
            on_host = free.to(CPU)
            parts = [prior.evaluate(on_host[:, i], jacobian) for i, prior in self._general.items()]
            for i, (value, rate, density, gradient) in zip(self._general, torch.stack(parts).to(free), strict=True):
                quantity = self.free[i]
                values[:, i] = quantity.from_own(value)
                slope[:, i] = (rate / value if quantity.log else rate) / quantity.unit
                penalty[:, i], force[:, i] = -density, -gradient
        pulls = []
        for members, joint in self._joints:
            native, density, to_free = joint.evaluate(free[:, members].to(CPU))
            native, penalty[:, members[0]] = native.to(free), -density.to(free)
            for i, own in zip(members, native.T, strict=True):
                values[:, i] = self.free[i].from_own(own)
                slope[:, i] = (1 / own if self.free[i].log else 1) / self.free[i].unit
            pulls.append((members, to_free))
        whole = self.size == len(self.quantities)
        if not whole:
            values = self._constants.expand(len(free), -1).index_copy(1, self._index, values)
        for i, atoms in self._atoms.items():
            self._put(values, i, atoms.codes(free[:, i]))

        def to_posterior(gradient: Tensor) -> Tensor:
            by_free = (gradient if whole else gradient.index_select(1, self._index)) * slope - force
            for members, to_free in pulls:
                by_free[:, members] = to_free(by_free[:, members].to(CPU)).to(by_free)
            return by_free

        return values, -penalty.sum(-1), to_posterior

    def _put(self, values: Tensor, i: int, codes: Tensor) -> None:
        """Write the values of the discrete quantity `i`."""
        place, width = self._places[i], self._widths[i]
        if width:
            levels = torch.arange(width, device=codes.device)
            values[..., place : place + width] = (codes.unsqueeze(-1) == levels).to(values) / math.sqrt(2)
        else:
            values[..., place] = self.free[i].from_own(self._atoms[i].values[codes])

    def _codes(self, values: Tensor, i: int) -> Tensor:
        """Those of the values of the discrete quantity `i` that are nearest."""
        place, width, quantity = self._places[i], self._widths[i], self.free[i]
        if width:
            return values[..., place : place + width].argmax(-1)
        own = values[..., place] * quantity.unit + quantity.offset
        return self._atoms[i].nearest(own.exp() if quantity.log else own)

    def shaken(self, free: Tensor, generator: Generator) -> Tensor:
        """The same values, with each discrete coordinate drawn afresh within its interval."""
        free = free.clone()
        for i, atoms in self._atoms.items():
            free[:, i] = atoms.to_free(atoms.codes(free[:, i]), randomness.uniform(generator, len(free)))
        return free

    def configurations(self, free: Tensor) -> Tensor | None:
        """For each row, a label that tells its discrete values from other rows'. None if there are none."""
        codes = [atoms.codes(free[:, i]) for i, atoms in self._atoms.items()]
        return torch.stack(codes, 1).unique(dim=0, return_inverse=True)[1] if codes else None

    def values(self, free: Tensor) -> Tensor:
        """The model values alone."""
        return self.evaluate(free)[0]

    def to_free(self, values: Tensor) -> Tensor:
        """The inverse of `values`. A value on or beyond a bound moves just inside it."""
        every, values = values, values.index_select(1, self._index)
        u = (torch.where(self._exponential, values.log(), values) - self._start) / self._width
        free = torch.where(self._linear, u, torch.special.ndtri(u.clamp(1e-15, 1 - 1e-15)))
        for i, prior in self._general.items():
            own = values[:, i] * self.free[i].unit + self.free[i].offset
            free[:, i] = prior.to_free((own.exp() if self.free[i].log else own).to(CPU)).to(free)
        for i, atoms in self._atoms.items():
            free[:, i] = atoms.to_free(self._codes(every, i))
        for members, joint in self._joints:
            native = self.to_native(every).index_select(1, self._index)[:, members]
            free[:, members] = joint.to_free(native.to(CPU)).to(free)
        return free

    def to_native(self, values: Tensor) -> Tensor:
        """Model values in the user's units."""
        own = values * self._unit + self._offset
        native = torch.where(self._log, own.exp(), own) * self._factor
        for i, atoms in self._atoms.items():
            native[..., self._places[i]] = atoms.values[self._codes(values, i)]
        return native

    def from_native(self, native: Tensor) -> Tensor:
        """The inverse of `to_native`, open to autograd."""
        own = native / self._factor
        values = (torch.where(self._log, torch.where(self._log, own, 1.0).log(), own) - self._offset) / self._unit
        for i, atoms in self._atoms.items():
            self._put(values, i, atoms.nearest(native[..., self._places[i]]))
        return values

    def from_report(self, native: Tensor) -> Tensor:
        """The model values, from `draws x size` sampled quantities in the user's units. Open to autograd."""
        constants = self._constants.expand(len(native), -1)
        filled = self.from_native(self.to_native(constants).index_copy(1, self._index, native))
        fixed = host.to_tensor([q.fixed and not q.filler for q in self.quantities], self.device, np.bool_)
        return torch.where(fixed, constants, filled)

    def report(self, free: Tensor) -> Tensor:
        """The sampled quantities in the user's units, `... x size`."""
        flat = free.reshape(math.prod(free.shape[:-1]), self.size)
        return self.to_native(self.values(flat)).index_select(1, self._index).view(free.shape)

    def sample(self, count: int, generator: Generator) -> Tensor:
        """`count` free draws from the prior. A quantity with a flat prior is drawn from N(0, 1)."""
        free = randomness.normal(generator, count, self.size)
        shaped = {i: quantity.prior for i, quantity in enumerate(self.free) if quantity.prior and is_shaped(quantity)}
        normals = free
        if shaped:
            values, seeds = self.values(free), randomness.seeds(generator, len(shaped))
            for (i, prior), seed in zip(shaped.items(), seeds, strict=True):
                own = draw(self.names[i], distribution(prior, CPU), count, seed).to(free)
                values[:, self._places[i]] = self.free[i].from_own(own)
            free = self.to_free(values)
            free[:, list(self._atoms)] = normals[:, list(self._atoms)]
        for members, joint in self._joints:
            drawn = joint.draw(count, randomness.draw_seed(generator))
            free[:, members] = joint.to_free(drawn, normals[:, members].to(CPU)).to(free)
        return free


def is_shaped(quantity: Quantity) -> bool:
    """Whether it has a prior of its own under which its free coordinate need not be a standard normal."""
    prior = quantity.prior
    return not (prior is None or prior.kind in ("uniform", "log_uniform") or prior.discrete or prior.joint)


def labelled(name: str, label: str | None) -> str:
    """The name "noise.sd" for a lone output, and "noise.mass.sd" for one of several."""
    section, rest = name.split(".", 1)
    return name if label is None else f"{section}.{label}.{rest}"


def parameter_space(columns: Sequence[Column], device: torch.device) -> Space:
    """Parameters, as the kernels see them on the unit cube."""
    quantities = []
    for column in columns:
        low, high = np.log([column.low, column.high]) if column.log else (column.low, column.high)
        quantities.append(Quantity(column.name, column.prior, float(low), float(high - low) or 1.0, column.log))
        quantities += [Quantity(column.name, fixed(0.0), filler=True)] * (column.width - 1)
    return Space(quantities, device)


def choose_prior(given: dict[str, Prior], name: str, default: Prior | None) -> Prior | None:
    """The user's prior for `name`, or for the nearest group that it belongs to, or else the default."""
    parts = name.split(".")
    for size in range(len(parts), 0, -1):
        if (key := ".".join(parts[:size])) in given:
            return given[key]
    return default


def kernel_quantities(
    names: Sequence[str], declared: dict[str, Any], given: dict[str, Prior], prefix: str = "", scaled_to: int = 0
) -> list[Quantity]:
    """A kernel's parameters, with the user's prior, else the one that the kernel declares, else U(0.1, 5).

    That default is the paper's (section 2 and equation 7). It cannot switch a column off, so many idle ones together
    still roughen a function. With a number of columns in `scaled_to`, the lengths' default is log-normal instead, with
    a median that grows with that number (after Hvarfner, Hellsten and Nardi 2024).
    """
    quantities = []
    for name in names:
        scaled = scaled_to and name.startswith("length.")
        default = log_normal(2 * math.sqrt(scaled_to), math.sqrt(3)) if scaled else uniform(0.1, 5.0)
        if name in declared:
            support = declared[name].support
            if support.is_discrete:
                raise InputError(f"The kernel's prior for {name} is discrete. Give it a continuous one.")
            low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
            default = Prior(kind="object", low=float(low), high=float(high), distribution=declared[name])
        prior = choose_prior(given, prefix + name, default)
        if prior is not None and isinstance(declared.get(name), DeclaredPrior):
            _require_within(prefix + name, prior, *declared[name].allowed)
        quantities.append(Quantity(prefix + name, prior))
    return quantities


def _require_within(name: str, prior: Prior, low: float, high: float) -> None:
    if prior.low < low - 1e-6 * abs(low) or prior.high > high + 1e-6 * abs(high):  # a constraint is in float32
        raise InputError(
            f"hyperparameters: the prior of {name}, {prior}, goes beyond the kernel's constraint, which is "
            f"[{low:g}, {high:g}] in these units. Keep it within those bounds, or remove the constraint."
        )
