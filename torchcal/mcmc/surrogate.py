"""A cheap stand-in for a log density, learnt from its values and gradients. It lives on the host.

It is a network with one hidden layer, as in Zhang, Shahbaba and Zhao (2017), whose outputs are the residuals of a
least-squares fit. So a thin, curved ridge costs it no more than a wide one. It is fitted to the gradients as well as
the values (Czarnecki et al. 2017), which gives it `size + 1` numbers to learn from at each point.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from torchcal import host

Array = NDArray[Any]
_UNITS = 32
_DECAY = 1e-4


class Lessons(NamedTuple):
    """`n x size` positions, with the true log density and its gradient at each."""

    positions: Array
    densities: Array
    gradients: Array


class Surrogate(NamedTuple):
    """With u the position, or its normal cdf where `boxed`, the log density is

        hidden . heights + linear - |residuals|^2 / 2 - |boxed position|^2 / 2

    (u - centre) @ weights + offsets gives the hidden units before their tanh, the residuals before hidden @ bends is
    added, and the linear term.
    """

    boxed: Array
    centre: Array
    weights: Array
    offsets: Array
    bends: Array
    heights: Array

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        """The log density at `rows x size` positions, and its gradient."""
        u, slope, base = _squashed(positions, self.boxed)
        layer, units = (u - self.centre) @ self.weights + self.offsets, len(self.heights)
        hidden = np.tanh(layer[:, :units])
        residuals = layer[:, units:-1] + hidden @ self.bends
        density = hidden @ self.heights + layer[:, -1] - 0.5 * (residuals * residuals).sum(1) + base
        layer[:, :units] = (self.heights - residuals @ self.bends.T) * (1 - hidden * hidden)
        layer[:, units:-1], layer[:, -1] = -residuals, 1.0
        return density, layer @ self.weights.T * slope - positions * self.boxed


def _squashed(positions: Array, boxed: Array) -> tuple[Array, Array, Array]:
    """u, its derivative, and the log of the product of those, up to a constant."""
    exponent = -0.5 * positions * positions * boxed
    u = np.where(boxed, math.sqrt(2 * math.pi) * special.ndtr(positions), positions)
    return u, np.exp(exponent), exponent.sum(1)


class _Fit:
    """The loss of a network on whitened points. Its logarithm keeps any one wild lesson from deciding the fit."""

    def __init__(self, points: Array, densities: Array, gradients: Array) -> None:
        self.points, self.densities, self.gradients = points, densities, gradients
        size = points.shape[1]
        self.shapes = [(size + 1, _UNITS + size + 1), (_UNITS, size), (_UNITS,)]
        self.extended = np.column_stack([points, np.ones(len(points))])

    def split(self, flat: Array) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), self.shapes, strict=True)]

    def start(self, typical: Array, random: np.random.Generator) -> Array:
        """The best normal density, with hidden units that look where the gradients are large."""
        size, gradients = self.points.shape[1], self.gradients[typical]
        line = np.linalg.lstsq(self.extended[typical], gradients, rcond=None)[0]
        curvatures, axes = np.linalg.eigh(-0.5 * (line[:-1] + line[:-1].T))
        relevance = np.sqrt(np.square(gradients).mean(0)).clip(max=1) + 0.05
        first = np.zeros(self.shapes[0])
        first[:, :_UNITS] = 0.6 * random.standard_normal((size + 1, _UNITS))
        first[:-1, :_UNITS] *= (relevance / np.linalg.norm(relevance))[:, None]
        first[:-1, _UNITS:-1], first[:-1, -1] = axes * np.sqrt(curvatures.clip(1e-3)), line[-1]
        layer = self.extended @ first
        first[-1, -1] = np.median(
            (self.densities - layer[:, -1] + 0.5 * np.square(layer[:, _UNITS:-1]).sum(1))[typical]
        )
        return np.concatenate([first.ravel(), np.zeros(_UNITS * (size + 1))])

    def __call__(self, flat: Array) -> tuple[float, Array]:
        first, bends, heights = self.split(flat)
        layer = self.extended @ first
        hidden = np.tanh(layer[:, :_UNITS])
        residuals, flatness = layer[:, _UNITS:-1] + hidden @ bends, 1 - hidden * hidden
        pull = heights - residuals @ bends.T
        back = np.column_stack([pull * flatness, -residuals, np.ones(len(layer))])
        off = hidden @ heights + layer[:, -1] - 0.5 * np.square(residuals).sum(1) - self.densities
        askew = back @ first[:-1].T - self.gradients
        errors = 1 + off * off + 0.25 * np.square(askew).sum(1)

        share = 1 / (len(errors) * errors)
        by_value, by_gradient = (2 * share * off)[:, None], 0.5 * share[:, None] * askew
        by_back = by_gradient @ first[:-1]
        by_pull = by_back[:, :_UNITS] * flatness
        by_residuals = -by_back[:, _UNITS:-1] - by_value * residuals - by_pull @ bends
        by_hidden = by_residuals @ bends.T + by_value * heights - 2 * hidden * by_back[:, :_UNITS] * pull
        by_first = self.extended.T @ np.column_stack([by_hidden * flatness, by_residuals, by_value])
        by_first[:-1] += by_gradient.T @ back
        by_first[:-1, :_UNITS] += 2 * _DECAY * first[:-1, :_UNITS]
        by_bends = hidden.T @ by_residuals - by_pull.T @ residuals + 2 * _DECAY * bends
        by_heights = (by_pull + by_value * hidden).sum(0) + 2 * _DECAY * heights
        penalty = _DECAY * sum(np.square(part).sum() for part in (first[:-1, :_UNITS], bends, heights))
        return float(np.log(errors).mean() + penalty), np.concatenate([by_first.ravel(), by_bends.ravel(), by_heights])


def fit_surrogate(
    lessons: Lessons, boxed: Array, random: np.random.Generator, iterations: int = 250
) -> Surrogate | None:
    """None if the lessons are too few, or have not moved in some direction.

    Args:
        boxed: the coordinates that are probit transforms of a quantity in which the density is smooth.
    """
    size = len(boxed)
    with np.errstate(all="ignore"), host.one_thread():
        u, slope, base = _squashed(lessons.positions, boxed)
        densities, gradients = lessons.densities - base, (lessons.gradients + lessons.positions * boxed) / slope
        usable = np.isfinite(densities + gradients.sum(1) + u.sum(1))
        if usable.sum() < 40 + 4 * size:
            return None
        u, densities, gradients = u[usable], densities[usable] - np.median(densities[usable]), gradients[usable]
        typical = densities > np.quantile(densities, 0.9) - 5 - 1.5 * size
        centre, spread = u[typical].mean(0), u[typical].std(0)
        if typical.sum() <= 2 * size or not np.ptp(u[typical], axis=0).all():
            return None
        variances, axes = np.linalg.eigh(np.cov((u[typical] / spread).T).reshape(size, size))
        if not variances.min() > 1e-12:
            return None
        whiten = (axes / np.sqrt(variances)) @ axes.T / spread[:, None]
        fit = _Fit((u - centre) @ whiten, densities, np.linalg.solve(whiten, gradients.T).T)
        options = {"maxiter": iterations, "maxcor": 8, "ftol": 1e-6}
        found = optimize.minimize(fit, fit.start(typical, random), jac=True, method="L-BFGS-B", options=options).x
    first, bends, heights = fit.split(found)
    return Surrogate(boxed, centre, whiten @ first[:-1], first[-1].copy(), bends.copy(), heights.copy())
