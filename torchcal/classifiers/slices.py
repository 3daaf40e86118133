"""The slice: the inputs x at which a theta is tested for failure (G in equation 13)."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc
from torch import Tensor

from torchcal import host
from torchcal.study import Column, Study

# Fifty points resolve 2% of an input's range. Every test of a theta costs in proportion to them, hence the limit.
_POINTS_AN_INPUT = 50
_MOST_POINTS = 256


def spread_over(columns: list[Column] | tuple[Column, ...], fractions: NDArray[Any]) -> NDArray[Any]:
    """Unit-cube coordinates of points given as `n x columns` fractions of each column's bounds.

    The levels of a category, and the values of a discrete column, each take an equal share of the fractions.
    """
    parts = [np.empty((len(fractions), 0))]
    for column, fraction in zip(columns, fractions.T, strict=True):
        if column.levels is not None:
            parts.append(column.to_unit(_pick(np.array(column.levels, dtype=object), fraction)))
        elif column.prior is not None and column.stepped:
            parts.append(column.to_unit(_pick(column.prior.values, fraction)))
        else:
            low, high = np.nan_to_num(column.to_unit(np.array(column.bounds))[:, 0], posinf=1.0, neginf=0.0)
            parts.append((low + fraction * (high - low))[:, None])
    return np.hstack(parts)


def _pick(values: NDArray[Any], fractions: NDArray[Any]) -> NDArray[Any]:
    """The values at these fractions of the way through them."""
    picked: NDArray[Any] = values[np.minimum((fractions * len(values)).astype(int), len(values) - 1)]
    return picked


def slice_size(study: Study) -> int:
    """How many points the slice has, unless the study lists them."""
    setting = study.settings.admissibility.slice
    if isinstance(setting, int):
        return setting
    if all(column.levels is not None for column in study.inputs):
        return min(_MOST_POINTS, math.prod(column.width for column in study.inputs))
    return min(_MOST_POINTS, _POINTS_AN_INPUT * len(study.inputs))


def make_slice(study: Study, depends_on_x: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """The slice's `points x inputs` coordinates, and its weights. If failures do not depend on x, one empty point.

    By default it is every combination of a few categories, an even grid of one input, or else a Halton sequence.
    """
    if not (depends_on_x and study.inputs):
        return host.to_tensor(np.empty((1, 0)), device), host.to_tensor([1.0], device)
    if study.slice_x is not None and study.slice_weights is not None:
        return host.to_tensor(study.slice_x, device), host.to_tensor(study.slice_weights, device)
    count = slice_size(study)
    widths = [column.width for column in study.inputs]
    if all(column.levels is not None for column in study.inputs) and math.prod(widths) <= count:
        fractions = (np.indices(widths).reshape(len(widths), -1).T + 0.5) / widths
    elif len(widths) == 1:
        fractions = np.linspace(0, 1, count)[:, None] if count > 1 else np.full((1, 1), 0.5)
    else:
        fractions = qmc.Halton(len(widths), seed=0).random(count)
    points = host.to_tensor(spread_over(study.inputs, fractions), device)
    return points, points.new_full((len(points),), 1 / len(points))
