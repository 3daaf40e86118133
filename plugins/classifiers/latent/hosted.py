"""The NumPy back end: a state and its priors as arrays, so that an iteration waits for the device only twice."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from torchcal.plugin import Prior, Space, State, from_numpy, to_numpy

from .sweeps import Array

Arrays = dict[str, Array]

# The shape of `Bend`. Any values leave the sampler exact.
_SQUEEZE = 3.0  # how much shorter a step is among short lengths than among long ones
_KNEE = -0.8  # where the one gives way to the other, in prior sds from the median
_SOFTNESS = 1.0  # and over what distance


def to_host(state: State) -> Arrays:
    """Float64 copies, in one transfer."""
    flat = to_numpy(torch.cat([value.reshape(-1) for value in state.values()]))
    ends = np.cumsum([value.numel() for value in state.values()])
    parts = np.split(flat, ends[:-1])
    return {name: part.reshape(value.shape) for (name, value), part in zip(state.items(), parts, strict=True)}


def to_device(arrays: Arrays, device: torch.device) -> State:
    """The inverse of `to_host`."""
    shapes = [np.shape(value) for value in arrays.values()]
    flat = np.concatenate([np.ravel(value) for value in arrays.values()], dtype=np.float64)
    parts = from_numpy(flat, device).split([math.prod(shape) for shape in shapes])
    return {name: part.view(shape) for name, part, shape in zip(arrays, parts, shapes, strict=True)}


class _ClosedForm(NamedTuple):
    """A value is start + width * z, for its unconstrained z. If `bounded`, Phi(z) takes the place of z.

    If `exponential`, the value is the exponential of that.
    """

    start: float = 0.0
    width: float = 1.0
    bounded: bool = False
    exponential: bool = False


def _form(prior: Prior | None) -> _ClosedForm | None:
    """None unless the prior is flat, uniform, normal or log-normal."""
    if prior is None:
        return _ClosedForm()
    if prior.kind == "uniform":
        return _ClosedForm(prior.low, prior.high - prior.low, bounded=True)
    if prior.kind == "log_normal":
        return _ClosedForm(prior.mean, prior.sd, exponential=True)
    if prior.kind == "normal" and math.isinf(prior.low) and math.isinf(prior.high):
        return _ClosedForm(prior.mean, prior.sd)
    return None


class Bend:
    """Coordinates in which a log-normal length's posterior is nearer to normal, so that steps can be longer.

    An idle column's length follows its prior while it is long, and meets a steep wall where it gets short. The map from
    a position p to the unconstrained coordinate is a hyperbola, whose slope falls from 1 to 1 / `_SQUEEZE` about there:

        z = `_KNEE` + middle * p + half_gap * sqrt(p^2 + `_SOFTNESS`^2)

    Args:
        bent: 1 for each coordinate that is bent, and 0 for each that is only shifted.
    """

    def __init__(self, bent: Array) -> None:
        self.half_gap = 0.5 * (1 - 1 / _SQUEEZE) * bent
        self.middle = 1 - self.half_gap

    def position(self, free: Array) -> Array:
        """The inverse of the map."""
        rise = free - _KNEE
        slopes = self.middle * self.middle - self.half_gap * self.half_gap  # the product of the asymptotes' slopes
        position: Array = (self.middle * rise - self.half_gap * np.sqrt(rise**2 + slopes * _SOFTNESS**2)) / slopes
        return position

    def __call__(self, position: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The unconstrained coordinates, the log Jacobian, and a map of gradients.

        The map takes a log density's gradient by z to the gradient by p of its sum with the log Jacobian.
        """
        radius = np.sqrt(position**2 + _SOFTNESS**2)
        slope = self.middle + self.half_gap * position / radius
        jacobian_gradient = self.half_gap * _SOFTNESS**2 / (radius**3 * slope)
        free = _KNEE + self.middle * position + self.half_gap * radius
        return free, np.log(slope).sum(1), lambda gradient: gradient * slope + jacobian_gradient


class HostSpace:
    """`Space.evaluate` on arrays. The usual priors are computed here, and any other is left to `space`.

    Attributes:
        closed: whether every prior has a `_ClosedForm`.
        start, width, bounded, exponential: the fields of those, for each unconstrained coordinate.
        curvature: each coordinate's prior precision, which is 0 if its prior is flat and otherwise 1.
        index, constants: where the sampled quantities are among all, and the values of the fixed ones.
        conjugate: whether the first quantity, the GP's mean, is sampled under a flat or normal prior.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        forms = [_form(quantity.prior) for quantity in space.free]
        self.closed = None not in forms
        table = np.array([_ClosedForm(width=0.0) if form is None else form for form in forms]).reshape(-1, 4)
        self.start, self.width, self.bounded, self.exponential = table.T
        self.curvature = np.array([float(quantity.prior is not None) for quantity in space.free])
        self.index = np.flatnonzero([not quantity.fixed for quantity in space.quantities])
        self.constants = np.array([q.prior.value if q.fixed and q.prior else 0.0 for q in space.quantities])
        self.bend = Bend(self.exponential * [name.startswith("length.") for name in space.names])
        mean = None if space.quantities[0].fixed else forms[0]
        self.conjugate = mean is not None and not mean.bounded and not mean.exponential

    def evaluate(self, free: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """At `chains x size` unconstrained coordinates: the values, the log prior, and a map of gradients.

        The map takes a log likelihood's gradient by the values to the log posterior's by the coordinates.
        """
        if not self.closed:
            device = self.space.device
            found, log_prior, to_free = self.space.evaluate(from_numpy(free, device))
            return to_numpy(found), to_numpy(log_prior), lambda by: to_numpy(to_free(from_numpy(by, device)))
        half_square = 0.5 * free * free
        sampled = self.start + self.width * np.where(self.bounded, special.ndtr(free), free)
        slope = self.width * np.where(self.bounded, np.exp(-half_square) / math.sqrt(2 * math.pi), 1.0)
        sampled = np.where(self.exponential, np.exp(sampled * self.exponential), sampled)
        slope = np.where(self.exponential, slope * sampled, slope)
        values = self.constants[None].repeat(len(free), 0)
        values[:, self.index] = sampled
        return values, -half_square @ self.curvature, lambda by: by[:, self.index] * slope - self.curvature * free
