"""A sampler's state and its priors as arrays, so that a whole iteration waits for the device only twice."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special

from torchcal.plugin import Prior, Space, State, from_numpy, to_numpy

from .sweeps import Array

Arrays = dict[str, Array]
_SQUEEZE, _KNEE, _SOFT = 3.0, -0.8, 1.0  # the last two are in prior sds


def _split(shapes: list[tuple[int, ...]]) -> list[int]:
    return [math.prod(shape) for shape in shapes]


def to_host(state: State) -> Arrays:
    """Float64 copies, in one transfer."""
    shapes = [tuple(value.shape) for value in state.values()]
    flat = to_numpy(torch.cat([value.reshape(-1) for value in state.values()]))
    parts = np.split(flat, np.cumsum(_split(shapes))[:-1])
    return {name: part.reshape(shape) for name, part, shape in zip(state, parts, shapes, strict=True)}


def to_device(arrays: Arrays, device: torch.device) -> State:
    """The inverse of `to_host`."""
    shapes = [np.shape(value) for value in arrays.values()]
    flat = np.concatenate([np.ravel(value) for value in arrays.values()], dtype=np.float64)
    parts = from_numpy(flat, device).split(_split(shapes))
    return {name: part.view(shape) for name, part, shape in zip(arrays, parts, shapes, strict=True)}


def _form(prior: Prior | None) -> tuple[float, float, bool, bool] | None:
    """Start and width, whether the free coordinate goes through Phi first, and whether through exp afterwards."""
    if prior is None:
        return 0.0, 1.0, False, False
    if prior.kind == "uniform":
        return prior.low, prior.high - prior.low, True, False
    if prior.kind == "log_normal" or (prior.kind == "normal" and math.isinf(prior.low) and math.isinf(prior.high)):
        return prior.mean, prior.sd, False, prior.kind == "log_normal"
    return None


class Bend:
    """Coordinates in which a log-normal length's posterior is nearer to normal, so that steps can be longer.

    An idle column's length follows its prior while it is long, and meets a steep wall where it gets short. The map to
    the free coordinate is a hyperbola, whose slope falls from 1 to 1 / `_SQUEEZE` about there.
    """

    def __init__(self, bent: Array) -> None:
        self.half_gap = 0.5 * (1 - 1 / _SQUEEZE) * bent
        self.middle = 1 - self.half_gap

    def position(self, free: Array) -> Array:
        """The inverse of the map."""
        a, b, rise = self.middle, self.half_gap, free - _KNEE
        result: Array = (a * rise - b * np.sqrt(rise**2 + (a * a - b * b) * _SOFT**2)) / (a * a - b * b)
        return result

    def __call__(self, position: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The free coordinates, the log Jacobian, and a map from a gradient by them to the whole one by `position`."""
        radius = np.sqrt(position**2 + _SOFT**2)
        slope = self.middle + self.half_gap * position / radius
        force = self.half_gap * _SOFT**2 / (radius**3 * slope)
        free = _KNEE + self.middle * position + self.half_gap * radius
        return free, np.log(slope).sum(1), lambda gradient: gradient * slope + force


class HostSpace:
    """The twin of `Space.evaluate`. The usual priors are computed here, and any other is left to `space`."""

    def __init__(self, space: Space) -> None:
        self.space, forms = space, [_form(quantity.prior) for quantity in space.free]
        self.closed = None not in forms
        self.start, self.width, self.bounded, self.exponential = (
            np.array([f or (0,) * 4 for f in forms]).reshape(-1, 4).T
        )
        self.curvature = np.array([float(quantity.prior is not None) for quantity in space.free])
        self.index = np.flatnonzero([not quantity.fixed for quantity in space.quantities])
        self.constants = np.array([q.prior.value if q.fixed and q.prior else 0.0 for q in space.quantities])
        self.bend = Bend(self.exponential * [name.startswith("length.") for name in space.names])
        # Whether the first quantity is sampled, and its prior is flat or normal.
        self.conjugate = not space.quantities[0].fixed and (forms[0] or (True,) * 4)[2:] == (False, False)

    def evaluate(self, free: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        if not self.closed:
            device = self.space.device
            found, log_prior, to_free = self.space.evaluate(from_numpy(free, device))
            return to_numpy(found), to_numpy(log_prior), lambda by: to_numpy(to_free(from_numpy(by, device)))
        half_square = 0.5 * free * free
        own = self.start + self.width * np.where(self.bounded, special.ndtr(free), free)
        slope = self.width * np.where(self.bounded, np.exp(-half_square) / math.sqrt(2 * math.pi), 1.0)
        own = np.where(self.exponential, np.exp(own * self.exponential), own)
        slope = np.where(self.exponential, slope * own, slope)
        values = self.constants[None].repeat(len(free), 0)
        values[:, self.index] = own
        return values, -half_square @ self.curvature, lambda by: by[:, self.index] * slope - self.curvature * free
