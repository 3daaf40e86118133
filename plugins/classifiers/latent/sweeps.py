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


@compiled(**_EXACT)
def log_ndtr(z: float) -> float:
    """log Phi(z), for any z."""
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z * math.sqrt(0.5)))
    if z > -30:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5)))
    r = 1 / (z * z)
    return -0.5 * z * z - math.log(-z) - _LOG_ROOT_TWO_PI + math.log1p(-r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r))))


@compiled(**_EXACT)
def ndtri_exp(log_p: float) -> float:
    """The inverse of `log_ndtr`: a rough quantile of the nearer tail, then Halley's method."""
    sign = 1.0
    if log_p > -math.log(2):
        sign, log_p = -1.0, math.log(max(-math.expm1(log_p), 1e-300))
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
    Returns each chain's sum of log masses, and its derivative by the mean. `out` is `chains x 4 x n` and gets
    e, c and d, where L^T times the adjoint of L has c e^T below its diagonal and d on it, then the log masses.
    """
    size = len(signs)
    totals = np.zeros((len(factors), 2))
    bounds, hazards, slopes, adjoints = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for chain in range(len(factors)):
        centres, white = np.full(size, means[chain]), out[chain, 0]
        for i in range(size):
            column = factors[chain, i, i:]
            bounds[i] = bound = signs[i] * centres[i] / column[0]
            log_mass = log_ndtr(bound)
            if i < known:
                excess = signs[i] * (latents[chain, i] - centres[i]) / column[0]
                log_quantiles[chain, i] = min(log_ndtr(-excess) - log_mass, 0.0)
            else:
                excess = -ndtri_exp(log_quantiles[chain, i] + log_mass)
                latents[chain, i] = signs[i] * column[0] * max(bound + excess, 1e-200)
            white[i] = value = signs[i] * excess
            hazards[i] = math.exp(-0.5 * bound * bound - _LOG_ROOT_TWO_PI - log_mass)
            slopes[i] = -math.exp(min(log_quantiles[chain, i] + 0.5 * (excess * excess - bound * bound), 0.0))
            totals[chain, 0] += log_mass
            out[chain, 3, i] = log_mass
            later = centres[i:]
            for k in range(len(later)):
                later[k] += column[k] * value
        for i in range(size - 1, -1, -1):
            column, later = factors[chain, i, i + 1 :], adjoints[i + 1 :]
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
    """Covariances, in the precision of `out`."""
    for chain in range(len(out)):
        for i in range(out.shape[1]):
            source, row = correlations[chain, i], out[chain, i]
            for k in range(len(row)):
                row[k] = variances[chain] * source[k]
            row[i] += diagonals[chain]


@compiled(**_FAST)
def reverse(factors: Array, swept: Array, reversed_factors: Array, adjoints: Array) -> None:
    """With the runs in reverse order: the factors, and the lower triangles of S from the `out` of `sweep`."""
    size = factors.shape[1]
    for chain in range(len(factors)):
        below = swept[chain, 1, ::-1].copy()
        for i in range(size):
            source, white = factors[chain, size - 1 - i], swept[chain, 0, size - 1 - i]
            row, own = reversed_factors[chain, i], adjoints[chain, i]
            for k in range(size):
                row[k] = source[size - 1 - k]
            for k in range(size):
                own[k] = white * below[k]
            own[i] = swept[chain, 2, size - 1 - i]


@compiled(**_FAST)
def regress_on_ones(factors: Array, latents: Array) -> Array:
    """1' K^-1 1 and 1' K^-1 latent, as `2 x chains`."""
    sums = np.zeros((2, len(factors)))
    for chain in range(len(factors)):
        ones, own = np.ones(latents.shape[1]), latents[chain].copy()
        for i in range(len(own)):
            column = factors[chain, i, i:]
            first, second, later_ones, later = ones[i] / column[0], own[i] / column[0], ones[i:], own[i:]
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

    The covariance is `variance` times the symmetric matrix whose upper triangle is `correlation`, plus `diagonal`.
    Updates `latent` and returns the number of reflections. Past `most` of them, the move is rejected.
    """
    size = len(signs)
    walls = -signs * mean
    position, speed, rates = signs * (latent - mean), signs * velocity, np.empty(size)
    covariance, filled = np.empty((size, size)), np.zeros(size, np.bool_)  # few of the walls are ever met
    left = math.tan(0.5 * duration)  # times are kept as tan(t / 2), which makes each wall's equation a quadratic
    for count in range(most):
        for i in range(size):
            gap, total, v = max(position[i] - walls[i], 1e-200), position[i] + walls[i], speed[i]
            square = v * v + total * gap
            reach = math.sqrt(abs(square)) + abs(v)
            rate = (reach if v < 0 else total) / (gap if v < 0 else reach)
            rates[i] = rate if square > 0 else 0.0
        wall, fastest = -1, 1 / left
        for i in range(size):
            if rates[i] > fastest:
                wall, fastest = i, rates[i]
        step = 1 / fastest
        cosine, sine = (1 - step * step) / (1 + step * step), 2 * step / (1 + step * step)
        if wall < 0:
            for i in range(size):
                latent[i] = signs[i] * max(cosine * position[i] + sine * speed[i] - walls[i], 1e-200)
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
        row, total = precision[i], 0.0
        for k in range(len(signs)):
            total += row[k] * centred[k]
        sd = 1 / math.sqrt(row[i])
        bound = signs[i] * (latent[i] - total * sd * sd) / sd
        latent[i] = signs[i] * sd * max(bound - ndtri_exp(log_uniforms[i] + log_ndtr(bound)), 1e-200)
        centred[i] = latent[i] - mean


@compiled(**_EXACT)
def positive_normal(centres: Array, log_uniforms: Array) -> Array:
    """Independent unit-variance normal draws, each restricted to be positive."""
    draws = np.empty_like(centres)
    for i in range(len(centres)):
        draws[i] = centres[i] - ndtri_exp(log_uniforms[i] + log_ndtr(centres[i]))
    return draws
