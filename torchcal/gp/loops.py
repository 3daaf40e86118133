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
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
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


@compiled(**_OPTIONS)
def correlate(family: int, a: Array, b: Array, half: bool, out: Array) -> None:
    """Fill `out`, `batch x n x m`."""
    exponents, factors = np.empty(b.shape[2], a.dtype), np.empty(b.shape[2], a.dtype)
    one, third = a.dtype.type(1), a.dtype.type(1 / 3)
    for batch in range(a.shape[0]):
        for i in range(a.shape[1]):
            first = i if half else 0
            size = b.shape[2] - first
            exponents[:size] = 0.0
            factors[:size] = 1.0
            for d in range(a.shape[2]):
                centre, others = a[batch, i, d], b[batch, d, first:]
                if family == SQUARED_EXPONENTIAL:
                    for j in range(size):
                        exponents[j] += (centre - others[j]) ** 2
                elif family == MATERN32:
                    for j in range(size):
                        r = abs(centre - others[j])
                        exponents[j] += r
                        factors[j] *= one + r
                else:
                    for j in range(size):
                        r = abs(centre - others[j])
                        exponents[j] += r
                        factors[j] *= one + r + r * r * third
            out[batch, i, :first] = 0.0
            row = out[batch, i, first:]
            for j in range(size):
                row[j] = factors[j] * _decay(exponents[j]) if exponents[j] < 250.0 else 0.0 * exponents[j]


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
