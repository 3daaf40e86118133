"""A cheap stand-in for a log density, learnt from its values and gradients. It lives on the host.

It is a network with one hidden layer, as in Zhang, Shahbaba and Zhao (2017), whose outputs are the residuals of a
least-squares fit. So a thin, curved ridge costs it no more than a wide one. It is fitted to the gradients as well as
the values (Czarnecki et al. 2017), which gives it `size + 1` numbers to learn from at each point.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from torchcal import host
from torchcal.mcmc.types import Array

_HIDDEN_UNITS = 32  # few enough that an evaluation costs microseconds
_WEIGHT_DECAY = 1e-4  # slight: it only keeps weights that the data do not determine from growing
_GRADIENT_WEIGHT = 0.25  # in the loss, so that a gradient's error counts as the value's error half an sd away


class TrainingSet(NamedTuple):
    """`n x size` positions, with the true log density and its gradient at each."""

    positions: Array
    log_densities: Array
    gradients: Array


class Surrogate(NamedTuple):
    """The network. With z the position, and u = z, or sqrt(2 pi) Phi(z) in the `bounded` coordinates:

        (a, b, c) = (u - centre) @ weights + offsets        a for the hidden units, b for the residuals, and one c
        hidden = tanh(a)
        residuals = b + hidden @ residual_weights
        log density = hidden @ output_weights + c - |residuals|^2 / 2 - |z[bounded]|^2 / 2

    The last term is the log Jacobian of u.
    """

    bounded: Array
    centre: Array
    weights: Array
    offsets: Array
    residual_weights: Array
    output_weights: Array

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        """The log density at `rows x size` positions, and its gradient."""
        inputs, slope, log_jacobian = network_inputs(positions, self.bounded)
        units = len(self.output_weights)
        layer = (inputs - self.centre) @ self.weights + self.offsets
        hidden = np.tanh(layer[:, :units])
        residuals = layer[:, units:-1] + hidden @ self.residual_weights
        log_density = hidden @ self.output_weights + layer[:, -1] - 0.5 * (residuals * residuals).sum(1) + log_jacobian

        by_layer = np.empty_like(layer)
        by_layer[:, :units] = (self.output_weights - residuals @ self.residual_weights.T) * (1 - hidden * hidden)
        by_layer[:, units:-1] = -residuals
        by_layer[:, -1] = 1.0
        return log_density, by_layer @ self.weights.T * slope - positions * self.bounded


def network_inputs(positions: Array, bounded: Array) -> tuple[Array, Array, Array]:
    """The u of `Surrogate`, du/dz, and the log Jacobian."""
    log_slope = -0.5 * positions * positions * bounded
    inputs = np.where(bounded, math.sqrt(2 * math.pi) * special.ndtr(positions), positions)
    return inputs, np.exp(log_slope), log_slope.sum(1)


class _Loss:
    """The training loss on whitened inputs, and its gradient, as a function of the network's flattened weights.

        mean of log(1 + value error^2 + `_GRADIENT_WEIGHT` |gradient error|^2) + `_WEIGHT_DECAY` |weights|^2

    The logarithm keeps any one wild point from deciding the fit.
    """

    def __init__(self, inputs: Array, log_densities: Array, gradients: Array) -> None:
        self.size = inputs.shape[1]
        self.design = np.column_stack([inputs, np.ones(len(inputs))])
        self.log_densities = log_densities
        self.gradients = gradients
        self.shapes = [(self.size + 1, _HIDDEN_UNITS + self.size + 1), (_HIDDEN_UNITS, self.size), (_HIDDEN_UNITS,)]

    def split(self, flat: Array) -> list[Array]:
        """The first layer's weights, with its offsets as a last row; the residual weights; and the output weights."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), self.shapes, strict=True)]

    def initial_weights(self, typical: Array, random: np.random.Generator) -> Array:
        """The normal density that best fits the `typical` rows, with hidden units along the steep coordinates."""
        gradients = self.gradients[typical]
        regression = np.linalg.lstsq(self.design[typical], gradients, rcond=None)[0]
        curvatures, axes = np.linalg.eigh(-0.5 * (regression[:-1] + regression[:-1].T))
        relevance = np.sqrt(np.square(gradients).mean(0)).clip(max=1) + 0.05

        first = np.zeros(self.shapes[0])
        first[:, :_HIDDEN_UNITS] = 0.6 * random.standard_normal((self.size + 1, _HIDDEN_UNITS))
        first[:-1, :_HIDDEN_UNITS] *= (relevance / np.linalg.norm(relevance))[:, None]
        first[:-1, _HIDDEN_UNITS:-1] = axes * np.sqrt(curvatures.clip(1e-3))
        first[:-1, -1] = regression[-1]
        layer = self.design @ first
        unexplained = self.log_densities - layer[:, -1] + 0.5 * np.square(layer[:, _HIDDEN_UNITS:-1]).sum(1)
        first[-1, -1] = np.median(unexplained[typical])
        return np.concatenate([first.ravel(), np.zeros(_HIDDEN_UNITS * (self.size + 1))])

    def __call__(self, flat: Array) -> tuple[float, Array]:
        first, residual_weights, output_weights = self.split(flat)
        layer = self.design @ first
        hidden = np.tanh(layer[:, :_HIDDEN_UNITS])
        residuals = layer[:, _HIDDEN_UNITS:-1] + hidden @ residual_weights
        value_error = hidden @ output_weights + layer[:, -1] - 0.5 * np.square(residuals).sum(1) - self.log_densities

        # The network's own gradient, by way of its derivatives by the hidden units and by the first layer.
        tanh_slope = 1 - hidden * hidden
        hidden_score = output_weights - residuals @ residual_weights.T
        layer_score = np.column_stack([hidden_score * tanh_slope, -residuals, np.ones(len(layer))])
        gradient_error = layer_score @ first[:-1].T - self.gradients
        errors = 1 + value_error * value_error + _GRADIENT_WEIGHT * np.square(gradient_error).sum(1)
        decayed = (first[:-1, :_HIDDEN_UNITS], residual_weights, output_weights)
        loss = np.log(errors).mean() + _WEIGHT_DECAY * sum(np.square(weights).sum() for weights in decayed)

        # Backpropagation through both. Each `by_x` is the loss's derivative by x.
        by_errors = 1 / (len(errors) * errors)
        by_value = (2 * by_errors * value_error)[:, None]
        by_gradient = 2 * _GRADIENT_WEIGHT * by_errors[:, None] * gradient_error
        by_layer_score = by_gradient @ first[:-1]
        by_hidden_score = by_layer_score[:, :_HIDDEN_UNITS] * tanh_slope
        by_residuals = -by_layer_score[:, _HIDDEN_UNITS:-1] - by_value * residuals - by_hidden_score @ residual_weights
        through_slope = 2 * hidden * by_layer_score[:, :_HIDDEN_UNITS] * hidden_score
        by_hidden = by_residuals @ residual_weights.T + by_value * output_weights - through_slope
        by_first = self.design.T @ np.column_stack([by_hidden * tanh_slope, by_residuals, by_value])
        by_first[:-1] += by_gradient.T @ layer_score
        by_first[:-1, :_HIDDEN_UNITS] += 2 * _WEIGHT_DECAY * first[:-1, :_HIDDEN_UNITS]
        by_residual_weights = hidden.T @ by_residuals - by_hidden_score.T @ residuals
        by_residual_weights += 2 * _WEIGHT_DECAY * residual_weights
        by_output_weights = (by_hidden_score + by_value * hidden).sum(0) + 2 * _WEIGHT_DECAY * output_weights
        return float(loss), np.concatenate([by_first.ravel(), by_residual_weights.ravel(), by_output_weights])


def fit_surrogate(
    training: TrainingSet, bounded: Array, random: np.random.Generator, iterations: int = 250
) -> Surrogate | None:
    """Fit the network by L-BFGS. None if the points are too few, or have not moved in some direction.

    Args:
        bounded: a mask of the coordinates that are probit transforms of a quantity in which the density is smooth.
    """
    size = len(bounded)
    with np.errstate(all="ignore"), host.one_thread():
        inputs, slope, log_jacobian = network_inputs(training.positions, bounded)
        log_densities = training.log_densities - log_jacobian
        gradients = (training.gradients + training.positions * bounded) / slope
        usable = np.isfinite(log_densities + gradients.sum(1) + inputs.sum(1))
        if usable.sum() < 40 + 4 * size:  # with their gradients, about as many numbers as the network has weights
            return None
        inputs = inputs[usable]
        log_densities = log_densities[usable] - np.median(log_densities[usable])
        gradients = gradients[usable]

        # A normal's log density lies about size / 2 below its peak. Points far lower are left out of the whitening.
        typical = log_densities > np.quantile(log_densities, 0.9) - 5 - 1.5 * size
        whitening = _whitening(inputs[typical])
        if whitening is None:
            return None
        centre = inputs[typical].mean(0)
        loss = _Loss((inputs - centre) @ whitening, log_densities, np.linalg.solve(whitening, gradients.T).T)
        options = {"maxiter": iterations, "maxcor": 8, "ftol": 1e-6}
        start = loss.initial_weights(typical, random)
        found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
    first, residual_weights, output_weights = loss.split(found)
    weights = whitening @ first[:-1]
    return Surrogate(bounded, centre, weights, first[-1].copy(), residual_weights.copy(), output_weights.copy())


def _whitening(points: Array) -> Array | None:
    """The matrix that gives `n x size` points unit covariance, or None if their covariance is nearly singular."""
    count, size = points.shape
    if count <= 2 * size or not np.ptp(points, axis=0).all():
        return None
    sd = points.std(0)
    variances, axes = np.linalg.eigh(np.cov((points / sd).T).reshape(size, size))
    if not variances.min() > 1e-12:
        return None
    whitening: Array = (axes / np.sqrt(variances)) @ axes.T / sd[:, None]
    return whitening
