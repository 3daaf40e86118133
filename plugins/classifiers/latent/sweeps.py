"""Compiled sequential loops for normal vectors whose signs are known. They run on the host.

`signs` is +1 for a success and -1 for a failure. A factor comes as its transpose, so that row i is column i
of the lower Cholesky factor. Randomness comes in as arrays drawn from the job's generator.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcal.plugin import compiled

Array = NDArray[Any]
_EXACT: dict[str, object] = {"error_model": "numpy"}
_FAST: dict[str, object] = {**_EXACT, "fastmath": {"reassoc", "contract", "nsz"}}
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_TINY = 1e-200  # the least size of a latent value, so that rounding never gives it the wrong sign


@compiled(**_EXACT)
def log_ndtr(z: float) -> float:
    """log Phi(z), for any z. Below -30, where erfc nears underflow, it is the asymptotic series of Mills' ratio."""
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z * math.sqrt(0.5)))
    if z > -30:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5)))
    r = 1 / (z * z)
    return -0.5 * z * z - math.log(-z) - _LOG_ROOT_TWO_PI + math.log1p(-r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r))))


@compiled(**_EXACT)
def ndtri_exp(log_p: float) -> float:
    """The inverse of `log_ndtr`: a rough rational quantile of the nearer tail, then Halley's method."""
    sign = 1.0
    if log_p > -math.log(2):
        sign = -1.0
        log_p = math.log(max(-math.expm1(log_p), 1e-300))
    root = math.sqrt(-2 * log_p)
    z = (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root)) - root
    for _ in range(2):
        current = log_ndtr(z)
        hazard = math.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI - current) if z > -1e4 else -z
        step = (current - log_p) / hazard
        z -= step / (1 + 0.5 * step * (z + hazard))
    return sign * z


@compiled(**_FAST)
def sweep(
    factors: Array, signs: Array, means: Array, known: int, latents: Array, log_quantiles: Array, out: Array
) -> Array:
    """Build each latent value from the earlier ones and its quantile within its truncation, and differentiate.

    The first `known` quantiles are found from `latents`, and the rest of `latents` is filled from the quantiles.
    With latent = mean + L e, run i has the right label if signs[i] * e[i] > -bound[i], where bound[i] is signs[i] times
    its mean given the earlier runs, over L[i, i]. Its "mass" is the probability of that, Phi(bound[i]).

    Args:
        factors: `chains x n x n` transposes of L.
        latents, log_quantiles: `chains x n`.
        out: `chains x 4 x n`. It gets e, c, d and the log masses. With G the gradient by L of the sum of log masses
            at fixed quantiles, L^T G has c e^T below its diagonal and d on it.

    Returns:
        `chains x 2`: the sum of log masses, and its derivative by the mean.
    """
    size = len(signs)
    totals = np.zeros((len(factors), 2))
    bounds = np.empty(size)
    hazards = np.empty(size)  # the derivative of a run's log mass by its bound
    slopes = np.empty(size)  # and of its signs[i] * e[i], at a fixed quantile
    adjoints = np.empty(size)  # the derivative of the sum by a run's mean given the earlier runs
    for chain in range(len(factors)):
        centres = np.full(size, means[chain])
        white = out[chain, 0]
        for i in range(size):
            column = factors[chain, i, i:]
            bound = signs[i] * centres[i] / column[0]
            bounds[i] = bound
            log_mass = log_ndtr(bound)
            if i < known:
                excess = signs[i] * (latents[chain, i] - centres[i]) / column[0]
                log_quantiles[chain, i] = min(log_ndtr(-excess) - log_mass, 0.0)
            else:
                excess = -ndtri_exp(log_quantiles[chain, i] + log_mass)
                latents[chain, i] = signs[i] * column[0] * max(bound + excess, _TINY)
            value = signs[i] * excess
            white[i] = value
            hazards[i] = math.exp(-0.5 * bound * bound - _LOG_ROOT_TWO_PI - log_mass)
            slopes[i] = -math.exp(min(log_quantiles[chain, i] + 0.5 * (excess * excess - bound * bound), 0.0))
            totals[chain, 0] += log_mass
            out[chain, 3, i] = log_mass
            later = centres[i:]
            for k in range(len(later)):
                later[k] += column[k] * value
        # Backpropagation through the loop above.
        for i in range(size - 1, -1, -1):
            column = factors[chain, i, i + 1 :]
            later = adjoints[i + 1 :]
            by_white = 0.0
            for k in range(len(later)):
                by_white += column[k] * later[k]
            by_bound = hazards[i] + by_white * signs[i] * slopes[i]
            adjoints[i] = by_bound * signs[i] / factors[chain, i, i]
            out[chain, 1, i] = by_bound * signs[i] + by_white
            out[chain, 2, i] = white[i] * by_white - by_bound * bounds[i]
            totals[chain, 1] += adjoints[i]
    return totals


@compiled(**_FAST)
def scale(correlations: Array, variances: Array, diagonals: Array, out: Array) -> None:
    """Fill `out`, in its own precision, with each chain's variance * correlation + diagonal * I."""
    for chain in range(len(out)):
        for i in range(out.shape[1]):
            source = correlations[chain, i]
            row = out[chain, i]
            for k in range(len(row)):
                row[k] = variances[chain] * source[k]
            row[i] += diagonals[chain]


@compiled(**_FAST)
def reverse(factors: Array, swept: Array, reversed_factors: Array, adjoints: Array) -> None:
    """Fill in, with the runs in reverse order, the factors and the lower triangles of S.

    S is the symmetric matrix that has the lower triangle of L^T G, which `swept`, the `out` of `sweep`, describes.
    """
    size = factors.shape[1]
    for chain in range(len(factors)):
        below = swept[chain, 1, ::-1].copy()
        for i in range(size):
            source = factors[chain, size - 1 - i]
            white = swept[chain, 0, size - 1 - i]
            row = reversed_factors[chain, i]
            own = adjoints[chain, i]
            for k in range(size):
                row[k] = source[size - 1 - k]
            for k in range(size):
                own[k] = white * below[k]
            own[i] = swept[chain, 2, size - 1 - i]


@compiled(**_FAST)
def regress_on_ones(factors: Array, latents: Array) -> Array:
    """1^T K^-1 1 and 1^T K^-1 latent, as `2 x chains`: what a Gibbs step of the mean needs. K is the covariance."""
    sums = np.zeros((2, len(factors)))
    for chain in range(len(factors)):
        ones = np.ones(latents.shape[1])
        own = latents[chain].copy()
        for i in range(len(own)):
            column = factors[chain, i, i:]
            first = ones[i] / column[0]
            second = own[i] / column[0]
            later_ones = ones[i:]
            later = own[i:]
            sums[0, chain] += first * first
            sums[1, chain] += first * second
            for k in range(len(column)):
                later_ones[k] -= column[k] * first
                later[k] -= column[k] * second
    return sums


@compiled(**_FAST)
def bounce(
    correlation: Array,
    variance: float,
    diagonal: float,
    signs: Array,
    mean: float,
    latent: Array,
    velocity: Array,
    duration: float,
    most: int,
) -> int:
    """Exact HMC for a truncated normal (Pakman and Paninski 2014), for a `duration` of at most pi / 2.

    Between walls, the centred latent values follow position cos(t) + speed sin(t). Everything is multiplied by `signs`,
    so that each must stay above its wall. At a wall, the speed is reflected in the metric of the covariance.

    The covariance is `variance` times the symmetric matrix whose upper triangle is `correlation`, plus `diagonal`.
    Updates `latent` and returns the number of reflections. Past `most` of them, the move is rejected.
    """
    size = len(signs)
    walls = -signs * mean
    position = signs * (latent - mean)
    speed = signs * velocity
    rates = np.empty(size)
    covariance = np.empty((size, size))
    filled = np.zeros(size, np.bool_)  # which rows are computed. Few of the walls are ever met.
    left = math.tan(0.5 * duration)  # times are kept as tan(t / 2), which makes each wall's equation a quadratic
    for count in range(most):
        # A wall's rate is 1 / tan(t / 2) at the first time t that it is met, or 0 if it never is.
        for i in range(size):
            gap = max(position[i] - walls[i], _TINY)
            total = position[i] + walls[i]
            v = speed[i]
            square = v * v + total * gap
            reach = math.sqrt(abs(square)) + abs(v)
            rate = (reach if v < 0 else total) / (gap if v < 0 else reach)
            rates[i] = rate if square > 0 else 0.0
        wall = -1
        fastest = 1 / left
        for i in range(size):
            if rates[i] > fastest:
                wall = i
                fastest = rates[i]
        step = 1 / fastest
        cosine = (1 - step * step) / (1 + step * step)
        sine = 2 * step / (1 + step * step)
        if wall < 0:
            for i in range(size):
                latent[i] = signs[i] * max(cosine * position[i] + sine * speed[i] - walls[i], _TINY)
            return count
        row = covariance[wall]
        if not filled[wall]:
            for i in range(size):
                row[i] = variance * correlation[min(i, wall), max(i, wall)]
            row[wall] += diagonal
            filled[wall] = True
        kick = 2 * (cosine * speed[wall] - sine * position[wall]) * signs[wall] / row[wall]
        for i in range(size):
            here = position[i]
            position[i] = cosine * here + sine * speed[i]
            speed[i] = cosine * speed[i] - sine * here - kick * signs[i] * row[i]
        left = max((left - step) / (1 + left * step), 1e-300)
    return most


@compiled(**_FAST)
def gibbs(precision: Array, signs: Array, mean: float, latent: Array, log_uniforms: Array) -> None:
    """Draw each latent value in turn given all the others, by equation 8: step 1.2 of Algorithm 1."""
    centred = latent - mean
    for i in range(len(signs)):
        row = precision[i]
        total = 0.0
        for k in range(len(signs)):
            total += row[k] * centred[k]
        sd = 1 / math.sqrt(row[i])
        bound = signs[i] * (latent[i] - total * sd * sd) / sd
        latent[i] = signs[i] * sd * max(bound - ndtri_exp(log_uniforms[i] + log_ndtr(bound)), _TINY)
        centred[i] = latent[i] - mean


@compiled(**_EXACT)
def positive_normal(centres: Array, log_uniforms: Array) -> Array:
    """Independent draws of N(centre, 1), each restricted to be positive, by inversion of the uniform draws."""
    draws = np.empty_like(centres)
    for i in range(len(centres)):
        draws[i] = centres[i] - ndtri_exp(log_uniforms[i] + log_ndtr(centres[i]))
    return draws
