"""Compiled CPU loops for product correlations. `fused.py` has the formulas, and their versions for other devices.

Points arrive already scaled: `a` as `batch x n x coordinates` and `b` transposed, as `batch x coordinates x m`, so that
the inner loops run over contiguous memory. With `half`, `a` and `b` are the same points, and only the entries (i, j)
with j >= i are computed. Sums are in the precision of `a`.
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
# Taylor coefficients, highest power first: of cos(pi t) in t^2 for |t| <= 1/2, and of exp(x) for |x| <= log(2) / 2.
_COSINE_SERIES = tuple((-(math.pi**2)) ** k / math.factorial(2 * k) for k in range(9, -1, -1))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_2 = 0.6931471805599453
_INVERSE_LOG_2 = 1.4426950408889634
# Beyond this exponent a correlation is 0. exp(-250) is 3e-109, so a product of two is not a denormal, which is slow.
_LARGEST_EXPONENT = 250.0


@numba.njit(inline="always")
def _exp_minus(x: float) -> float:
    """exp(-x) for x >= 0, in a form that the compiler vectorises: 2^-k exp(k log(2) - x), with k a whole number."""
    x = _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
    k = np.int32(x * _INVERSE_LOG_2 + 0.5)
    remainder = k * _LOG_2 - x
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * remainder + coefficient
    power_of_two = np.int64((1023 - np.int64(k)) << 52).view(np.float64)  # -k, in a float64's exponent bits
    return float(total * power_of_two)


@numba.njit(inline="always")
def _polynomial(r: float, one: float, quadratic: float) -> float:
    """A Matern's polynomial, 1 + r + quadratic r^2. A literal 1 would promote float32 to float64."""
    return one + r * (one + r * quadratic)


@compiled(**_OPTIONS)
def correlate(family: int, a: Array, b: Array, half: bool, out: Array) -> None:
    """Fill `out`, `batch x n x m`, with the correlations. Each is a product of polynomials times one exponential."""
    exponents = np.empty(b.shape[2], a.dtype)
    polynomials = np.empty(b.shape[2], a.dtype)
    one = a.dtype.type(1)
    quadratic = a.dtype.type(1 / 3 if family == MATERN52 else 0.0)
    in_fours = a.shape[2] // 4 * 4
    for batch in range(a.shape[0]):
        for i in range(a.shape[1]):
            first = i if half else 0
            size = b.shape[2] - first
            exponents[:size] = 0.0
            polynomials[:size] = 1.0
            # Four coordinates a pass, since the passes are bound by their loads and stores.
            for d in range(0, in_fours, 4):
                a0 = a[batch, i, d]
                a1 = a[batch, i, d + 1]
                a2 = a[batch, i, d + 2]
                a3 = a[batch, i, d + 3]
                b0 = b[batch, d, first:]
                b1 = b[batch, d + 1, first:]
                b2 = b[batch, d + 2, first:]
                b3 = b[batch, d + 3, first:]
                if family == SQUARED_EXPONENTIAL:
                    for j in range(size):
                        exponents[j] += (a0 - b0[j]) ** 2 + (a1 - b1[j]) ** 2 + (a2 - b2[j]) ** 2 + (a3 - b3[j]) ** 2
                else:
                    for j in range(size):
                        r0 = abs(a0 - b0[j])
                        r1 = abs(a1 - b1[j])
                        r2 = abs(a2 - b2[j])
                        r3 = abs(a3 - b3[j])
                        exponents[j] += r0 + r1 + r2 + r3
                        polynomials[j] *= (
                            _polynomial(r0, one, quadratic)
                            * _polynomial(r1, one, quadratic)
                            * _polynomial(r2, one, quadratic)
                            * _polynomial(r3, one, quadratic)
                        )
            for d in range(in_fours, a.shape[2]):
                a0 = a[batch, i, d]
                b0 = b[batch, d, first:]
                if family == SQUARED_EXPONENTIAL:
                    for j in range(size):
                        exponents[j] += (a0 - b0[j]) ** 2
                else:
                    for j in range(size):
                        r0 = abs(a0 - b0[j])
                        exponents[j] += r0
                        polynomials[j] *= _polynomial(r0, one, quadratic)
            out[batch, i, :first] = 0.0
            row = out[batch, i, first:]
            for j in range(size):
                exponent = exponents[j]
                # Multiplying by 0 passes a NaN on.
                row[j] = polynomials[j] * _exp_minus(exponent) if exponent < _LARGEST_EXPONENT else 0.0 * exponent


@compiled(**_OPTIONS)
def cosines(angles: Array, lag: float, out: Array) -> None:
    """Fill `out` with cos(angles - lag), to 1e-12, as 2 cos^2 of half the angle, less 1. The arrays are flat."""
    for i in range(len(angles)):
        turns = (angles[i] - lag) * (0.5 / math.pi)
        square = (turns - np.rint(turns)) ** 2
        cosine_of_half = 0.0
        for coefficient in _COSINE_SERIES:
            cosine_of_half = cosine_of_half * square + coefficient
        out[i] = 2 * cosine_of_half * cosine_of_half - 1


@compiled(**_OPTIONS)
def contract(
    family: int, a: Array, b: Array, half: bool, value: Array, adjoint: Array, lengths: bool, out: Array
) -> None:
    """Fill `out`, shaped like `a`, with the gradient of sum(adjoint * value): see `fused.contract`.

    With gap = a_d - b_d and r = |gap|, minus the derivative of log(value) by the gap is 2 gap, gap / (1 + r) or
    gap (1 + r) / (3 + 3 r + r^2) in the three families. The gap's derivative is -gap by the log length, and 1 by a_d.
    """
    weights = np.empty(b.shape[2], a.dtype)
    one = a.dtype.type(1)
    two = a.dtype.type(2)
    three = a.dtype.type(3)
    for batch in range(a.shape[0]):
        for i in range(a.shape[1]):
            first = i if half else 0
            size = b.shape[2] - first
            values = value[batch, i, first:]
            adjoints = adjoint[batch, i, first:]
            for j in range(size):
                weights[j] = values[j] * adjoints[j]
            for d in range(a.shape[2]):
                centre = a[batch, i, d]
                others = b[batch, d, first:]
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
