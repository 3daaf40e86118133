"""Compiled CPU loops for product correlations. `fused.py` holds their twins for other devices.

Points arrive already divided by their lengths: `a` as `batch x n x coordinates` and `b` transposed, as
`batch x coordinates x m`, so that inner loops run over contiguous memory. With `half`, `a` and `b` are
the same points and only entries with j >= i are touched. Sums are in the precision of `a`.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from torchcal.gp.compiling import compiled

Array = NDArray[Any]
SQUARED_EXPONENTIAL, MATERN32, MATERN52 = range(3)

# No "nnan" or "ninf": a NaN must reach the sampler, which rejects the move.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_HALF_COSINE = tuple((-(math.pi**2)) ** k / math.factorial(2 * k) for k in range(9, -1, -1))
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@numba.njit(inline="always")
def _decay(x: float) -> float:
    """exp(-x) for x >= 0, in a form that the compiler vectorises. Tiny values stop at 1e-109, not at denormals."""
    x = 250.0 if x > 250.0 else x
    halvings = np.int32(x * 1.4426950408889634 + 0.5)
    rest = halvings * 0.6931471805599453 - x
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    return float(total * np.int64((1023 - np.int64(halvings)) << 52).view(np.float64))


@numba.njit(inline="always")
def _rise(distance: float, one: float, bend: float) -> float:
    """A Matern's polynomial, in the precision of its arguments."""
    return one + distance * (one + distance * bend)


@compiled(**_OPTIONS)
def correlate(family: int, a: Array, b: Array, half: bool, out: Array) -> None:
    """Fill `out`, `batch x n x m`."""
    exponents, factors = np.empty(b.shape[2], a.dtype), np.empty(b.shape[2], a.dtype)
    whole, one, bend = a.shape[2] // 4 * 4, a.dtype.type(1), a.dtype.type((family == MATERN52) / 3)
    for batch in range(a.shape[0]):
        for i in range(a.shape[1]):
            first = i if half else 0
            size = b.shape[2] - first
            exponents[:size] = 0.0
            factors[:size] = 1.0
            # Four coordinates a pass, since the passes are bound by their loads and stores.
            for d in range(0, whole, 4):
                p, q, r, s = a[batch, i, d], a[batch, i, d + 1], a[batch, i, d + 2], a[batch, i, d + 3]
                ps, qs = b[batch, d, first:], b[batch, d + 1, first:]
                rs, ss = b[batch, d + 2, first:], b[batch, d + 3, first:]
                if family == SQUARED_EXPONENTIAL:
                    for j in range(size):
                        exponents[j] += (p - ps[j]) ** 2 + (q - qs[j]) ** 2 + (r - rs[j]) ** 2 + (s - ss[j]) ** 2
                else:
                    for j in range(size):
                        w, x, y, z = abs(p - ps[j]), abs(q - qs[j]), abs(r - rs[j]), abs(s - ss[j])
                        exponents[j] += w + x + y + z
                        factors[j] *= (
                            _rise(w, one, bend) * _rise(x, one, bend) * _rise(y, one, bend) * _rise(z, one, bend)
                        )
            for d in range(whole, a.shape[2]):
                p, ps = a[batch, i, d], b[batch, d, first:]
                if family == SQUARED_EXPONENTIAL:
                    for j in range(size):
                        exponents[j] += (p - ps[j]) ** 2
                else:
                    for j in range(size):
                        w = abs(p - ps[j])
                        exponents[j] += w
                        factors[j] *= _rise(w, one, bend)
            out[batch, i, :first] = 0.0
            row = out[batch, i, first:]
            for j in range(size):
                row[j] = factors[j] * _decay(exponents[j]) if exponents[j] < 250.0 else 0.0 * exponents[j]


@compiled(**_OPTIONS)
def cosines(angles: Array, lag: float, out: Array) -> None:
    """cos(angles - lag) of flat arrays, to 1e-12, from a series for the cosine of half the angle."""
    for i in range(len(angles)):
        turns = (angles[i] - lag) * (0.5 / math.pi)
        square, half = (turns - np.rint(turns)) ** 2, 0.0
        for coefficient in _HALF_COSINE:
            half = half * square + coefficient
        out[i] = 2 * half * half - 1


@compiled(**_OPTIONS)
def contract(
    family: int, a: Array, b: Array, half: bool, value: Array, adjoint: Array, lengths: bool, out: Array
) -> None:
    """Fill `out`, shaped like `a`, with each row's gradient by the log lengths, or else by `a` itself."""
    weights = np.empty(b.shape[2], a.dtype)
    one, two, three = a.dtype.type(1), a.dtype.type(2), a.dtype.type(3)
    for batch in range(a.shape[0]):
        for i in range(a.shape[1]):
            first = i if half else 0
            size = b.shape[2] - first
            values, adjoints = value[batch, i, first:], adjoint[batch, i, first:]
            for j in range(size):
                weights[j] = values[j] * adjoints[j]
            for d in range(a.shape[2]):
                centre, others = a[batch, i, d], b[batch, d, first:]
                total = a.dtype.type(0)
                if family == SQUARED_EXPONENTIAL:
                    for j in range(size):
                        gap = centre - others[j]
                        total += two * weights[j] * gap * (gap if lengths else -one)
                elif family == MATERN32:
                    for j in range(size):
                        gap = centre - others[j]
                        total += weights[j] * gap * (gap if lengths else -one) / (one + abs(gap))
                else:
                    for j in range(size):
                        gap = centre - others[j]
                        r = abs(gap)
                        total += weights[j] * gap * (gap if lengths else -one) * (one + r) / (three + r * (three + r))
                out[batch, i, d] = total
