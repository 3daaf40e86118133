"""How far from the unit cube an emulator or a classifier is asked about.

Under an unbounded prior, a proposal that has diverged can be NaN, infinite or near the largest float. Its square
overflows in any kernel, and the model that was asked would be blamed for the NaN.
"""

from torch import Tensor

REACH = 1e6
"""In widths of the cube. No run says anything about a point so far off, and its fourth power is finite in float32."""


def is_within_reach(theta: Tensor) -> Tensor:
    """For each of `... x parameters` points, whether every coordinate is. NaN is not."""
    return (theta.abs() <= REACH).all(-1)


def brought_within_reach(theta: Tensor) -> Tensor:
    """The nearest points that are within reach, with the cube's centre for a NaN."""
    return theta.nan_to_num(0.5).clamp_(-REACH, REACH)
