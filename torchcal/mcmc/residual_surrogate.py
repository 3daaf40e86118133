"""A `Surrogate` that is fitted to a posterior's residuals, for one that is too intricate to learn from its density.

Precise measurements of a nonlinear simulator leave a thin, curved sheet, perhaps with several arms. Its log density is
the sum of squares of a few residuals, each of which is smooth. A network that sees only the sum has to guess them, and
gets them wrong away from the chains' draws. Given the residuals themselves, the same network is a plain regression.

Chains on such a sheet cover little of it in warm-up, so the surrogate gathers its own training set. Each round fits
it, samples it, and adds the truth at those samples. Half of them come from a flattened surrogate, which reaches the
parts that the last fit made too unlikely. A batch of log densities costs far less a point than a chain's gradients do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from torchcal import host
from torchcal.mcmc.surrogate import Surrogate, network_inputs
from torchcal.mcmc.surrogate_hmc import run_on_surrogate, tune_on_surrogate
from torchcal.mcmc.types import Array

Evaluate = Callable[[Array], tuple[Array, Array]]
"""From `n x size` positions to their log densities, and `n x m` residuals r.

The log density plus |r|^2 / 2 should vary slowly. Where it does not, the surrogate is poor, and is not used.
"""

_HIDDEN_UNITS = 96
_ROUNDS = 10  # with `_POINTS`, fewer evaluations than a warm-up of four chains takes gradients
_POINTS = 600  # in each round
_ITERATIONS = 100  # of L-BFGS in each round, which starts from the last round's weights
_MOST_RESIDUALS = 32  # more are reduced to their principal components, since each costs time in every step
_FLATTENING = 0.3  # the power of the flattened surrogate, whose sheet is nearly twice as thick
_FINAL_POWER = 0.8  # a chain sticks where the surrogate is too low, and only wastes a draw where it is too high
_DEPTH = 20.0  # a point whose log density is this far below the typical one has half the weight in a fit
_DECAY = 1e-4  # on the first layer's weights, and a tenth of it on the second's. It keeps the network smooth.
_TRIAL_ROUNDS = 5  # after so many, a surrogate that has less than a fifth of `_MIN_EFFICIENCY` is given up
_MIN_EFFICIENCY = 0.15  # of its draws as an importance sample. Below it, most transitions would give one new point.


class Trained(NamedTuple):
    """A surrogate, and `n x size` points from all parts of the posterior that its training came upon."""

    surrogate: Surrogate
    typical: Array


class _TrainingSet(NamedTuple):
    """`n x size` positions, with what `Evaluate` gives at them."""

    positions: Array
    log_densities: Array
    residuals: Array

    def joined(self, other: "_TrainingSet") -> "_TrainingSet":
        return _TrainingSet(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def train_on_residuals(evaluate: Evaluate, draws: Array, bounded: Array, random: np.random.Generator) -> Trained | None:
    """Fit a surrogate by active learning. None if it does not become good enough to use.

    Args:
        draws: `n x size` positions from the target, in every mode that is known.
        bounded: as `fit_surrogate` takes it.
    """
    size = len(bounded)
    typical = _some(draws, _POINTS, random)
    outlying = typical
    network = _Network(typical, bounded, random)
    # Points off the sheet show how fast the residuals grow across it.
    scattered = typical + 0.3 * draws.std(0) * random.standard_normal(typical.shape)
    first = np.concatenate([typical, scattered])
    training = _TrainingSet(first, *evaluate(first))
    for round_number in range(1, _ROUNDS + 1):
        surrogate = network.fit(training)
        if surrogate is None:
            return None
        drawn = _sample(surrogate, typical, random)
        flattened = _sample(_flattened(surrogate, _FLATTENING), np.concatenate([typical, outlying]), random)
        positions = np.concatenate([drawn, flattened])
        log_densities, residuals = evaluate(positions)
        training = training.joined(_TrainingSet(positions, log_densities, residuals))

        with np.errstate(all="ignore"):
            errors = np.nan_to_num(log_densities - surrogate(positions)[0], nan=-np.inf)
        efficiency = _efficiency(errors[: len(drawn)])
        if round_number >= _TRIAL_ROUNDS and efficiency < _MIN_EFFICIENCY / 5:
            return None
        # Later rounds start only from points that the surrogate did not invent.
        real = errors > -5 - size / 2
        typical = _some(np.concatenate([typical, drawn[real[: len(drawn)]]]), _POINTS, random)
        outlying = _some(np.concatenate([outlying, flattened[real[len(drawn) :]]]), _POINTS // 2, random)
    surrogate = network.fit(training)
    if surrogate is None or efficiency < _MIN_EFFICIENCY:
        return None
    return Trained(_flattened(surrogate, _FINAL_POWER), typical)


def _some(points: Array, most: int, random: np.random.Generator) -> Array:
    return points[random.permutation(len(points))[:most]]


def _sample(surrogate: Surrogate, starts: Array, random: np.random.Generator) -> Array:
    """Half a round's points, each some moves on the surrogate away from one of `starts`."""
    scale, step_size = tune_on_surrogate(surrogate, starts[None], random)
    chosen = starts[random.integers(len(starts), size=_POINTS // 2)]
    return run_on_surrogate(surrogate, chosen, scale, step_size, random)[0]


def _flattened(surrogate: Surrogate, power: float) -> Surrogate:
    """The network's part of the density, raised to this power."""
    units, residuals = surrogate.residual_weights.shape
    root = math.sqrt(power)
    factors = np.concatenate([np.ones(units), np.full(residuals, root), [power]])
    return surrogate._replace(
        weights=surrogate.weights * factors,
        offsets=surrogate.offsets * factors,
        residual_weights=surrogate.residual_weights * root,
        output_weights=surrogate.output_weights * power,
    )


def _efficiency(log_weights: Array) -> float:
    """E[w]^2 / E[w^2], with the largest hundredth of the weights cut down, so that no one of them decides."""
    ceiling = np.sort(log_weights)[int(0.99 * len(log_weights))]
    if not np.isfinite(ceiling):
        return 0.0
    weights = np.exp(np.minimum(log_weights - ceiling, 0))
    return float(weights.mean() ** 2 / np.square(weights).mean())


class _Network:
    """The regression of the residuals, and of the rest of the log density, on the inputs of a `Surrogate`.

    The outputs are linear in the second layer, so that is solved exactly, and only the first is searched for. This is
    variable projection (Golub and Pereyra 1973).
    """

    def __init__(self, typical: Array, bounded: Array, random: np.random.Generator) -> None:
        inputs = network_inputs(typical, bounded)[0]
        self.bounded = bounded
        self.centre = inputs.mean(0)
        self.sd = inputs.std(0) + 1e-12
        self.first_layer = random.standard_normal((len(bounded) + 1, _HIDDEN_UNITS)) / math.sqrt(len(bounded) + 1)

    def fit(self, training: _TrainingSet) -> Surrogate | None:
        """Go on from the last fit's first layer. None if too few points have a finite log density."""
        usable = np.isfinite(training.log_densities + training.residuals.sum(1) + training.positions.sum(1))
        if usable.sum() < 2 * _HIDDEN_UNITS:
            return None
        positions, log_densities, residuals = (values[usable] for values in training)
        inputs, _, log_jacobian = network_inputs(positions, self.bounded)
        depth = np.maximum(0, np.quantile(log_densities, 0.75) - log_densities)
        weights = 1 / (1 + depth / _DEPTH)
        root_weights = np.sqrt(weights / weights.sum())[:, None]

        # An unbounded coordinate's standard normal prior is one more residual, and keeps the surrogate proper.
        residuals = np.column_stack([_leading_components(residuals, root_weights), positions[:, ~self.bounded]])
        remainder = log_densities - log_jacobian + 0.5 * np.square(residuals).sum(1)
        targets = root_weights * np.column_stack([residuals, remainder])
        design = np.column_stack([(inputs - self.centre) / self.sd, np.ones(len(inputs))])
        ridge = np.diag(np.concatenate([np.full(_HIDDEN_UNITS, _DECAY / 10), np.full(design.shape[1], 1e-12)]))

        def second_layer(first_layer: Array) -> tuple[Array, Array, Array]:
            """The hidden units, the best coefficients of those and of the inputs, and the weighted errors."""
            hidden = np.tanh(design @ first_layer)
            features = root_weights * np.column_stack([hidden, design])
            coefficients = np.linalg.solve(features.T @ features + ridge, features.T @ targets)
            return hidden, coefficients, features @ coefficients - targets

        def loss(flat: Array) -> tuple[float, Array]:
            first_layer = flat.reshape(self.first_layer.shape)
            hidden, coefficients, errors = second_layer(first_layer)
            penalty = (coefficients * (ridge @ coefficients)).sum() + _DECAY * np.square(first_layer).sum()
            by_hidden = (root_weights * errors) @ coefficients[:_HIDDEN_UNITS].T
            gradient = 2 * design.T @ (by_hidden * (1 - hidden * hidden)) + 2 * _DECAY * first_layer
            return float(np.square(errors).sum() + penalty), gradient.ravel()

        options = {"maxiter": _ITERATIONS, "maxcor": 12}
        with host.one_thread():
            found = optimize.minimize(loss, self.first_layer.ravel(), jac=True, method="L-BFGS-B", options=options)
            self.first_layer = found.x.reshape(self.first_layer.shape)
            of_hidden, of_inputs = np.split(second_layer(self.first_layer)[1], [_HIDDEN_UNITS])
        layer = np.column_stack([self.first_layer, of_inputs])
        return Surrogate(
            bounded=self.bounded,
            centre=self.centre,
            weights=np.ascontiguousarray(layer[:-1] / self.sd[:, None]),
            offsets=layer[-1].copy(),
            residual_weights=of_hidden[:, :-1].copy(),
            output_weights=of_hidden[:, -1].copy(),
        )


def _leading_components(residuals: Array, root_weights: Array) -> Array:
    """At most `_MOST_RESIDUALS` orthogonal combinations, which hold most of the weighted sum of squares."""
    if residuals.shape[1] <= _MOST_RESIDUALS:
        return residuals
    axes = np.linalg.svd(root_weights * residuals, full_matrices=False)[2]
    components: Array = residuals @ axes[:_MOST_RESIDUALS].T
    return components
