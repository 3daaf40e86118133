"""The measurements in scaled units, with replicates reduced to means and sums of squares."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import scaled
from torchcal.study import Study


@dataclass(frozen=True)
class Singles:
    """The measurements one by one, for a field in which some have heavy tails, and so a weight each.

    Attributes:
        cell, value: for each measurement.
        precision: of its noise where that is known, else 1.
        heavy: the indices of those with heavy tails.
    """

    cell: Tensor
    value: Tensor
    precision: Tensor
    heavy: Tensor


@dataclass(frozen=True)
class Field:
    """A cell is one output at one setting of x, or in one row where errors are correlated.

    Attributes:
        x: the `settings x inputs` distinct settings.
        setting, output, value: for each cell.
        known_variance: each cell's variance where the noise is known, else 0.
        inverse_count: one over each cell's number of replicates where the noise is estimated, else 0.
        correlated: the `cells x cells` covariance of the errors, where the user gave one.
        spare, squares: for each output, the replicates' degrees of freedom and sum of squares.
        relative: for each output, its noise sd as a share of the value, or NaN if it was not given so.
        zero: for each output, the scaled value of a native zero.
        singles: None unless some noise has heavy tails.
        log_factor: what the weights add to the log likelihood, beside the cells' normal density.
    """

    x: Tensor
    setting: Tensor
    output: Tensor
    value: Tensor
    known_variance: Tensor
    inverse_count: Tensor
    correlated: Tensor | None
    spare: Tensor
    squares: Tensor
    relative: Tensor
    zero: Tensor
    singles: Singles | None = None
    log_factor: Tensor | float = 0.0

    @classmethod
    def of(cls, study: Study, device: torch.device) -> "Field":
        x, setting_of_row = np.unique(study.field_x, axis=0, return_inverse=True)
        scales, size = np.array([output.scale for output in study.outputs]), len(study.outputs)
        row, output = np.nonzero(~np.isnan(study.field_y))
        value, variance = scaled(study, study.field_y)[row, output], (study.field_noise / scales)[row, output] ** 2
        setting, correlated, singles = setting_of_row.reshape(-1)[row], None, None
        spare: np.ndarray = np.zeros(size)
        squares: np.ndarray = np.zeros(size)
        if study.noise_covariance is not None:
            covariance = study.noise_covariance / np.outer(scales, scales)
            correlated = host.to_tensor(covariance[np.ix_(output, output)] * (row[:, None] == row), device)
            known = inverse_count = np.zeros(len(value))
        else:
            estimated = np.isnan(variance)
            weight = np.where(estimated, 1.0, 1 / np.maximum(variance, 1e-200))
            _, first, cell = np.unique(setting * size + output, return_index=True, return_inverse=True)
            total = np.bincount(cell, weight)
            mean = np.bincount(cell, weight * value) / total
            squares = np.bincount(output, estimated * (value - mean[cell]) ** 2, size)
            spare = np.bincount(output, estimated, size) - np.bincount(output[first], estimated[first], size)
            known, inverse_count = ~estimated[first] / total, estimated[first] / total
            if len(heavy := heavy_tailed(study)):
                singles = Singles(
                    host.to_tensor(cell, device, np.int64),
                    host.to_tensor(value, device),
                    host.to_tensor(weight, device),
                    host.to_tensor(heavy, device, np.int64),
                )
            setting, output, value = setting[first], output[first], mean
        return cls(
            host.to_tensor(x, device),
            host.to_tensor(setting, device, np.int64),
            host.to_tensor(output, device, np.int64),
            host.to_tensor(value, device),
            host.to_tensor(known, device),
            host.to_tensor(inverse_count, device),
            correlated,
            host.to_tensor(spare, device),
            host.to_tensor(squares, device),
            host.to_tensor([output.relative_noise or np.nan for output in study.outputs], device),
            host.to_tensor(scaled(study, np.zeros(size)), device),
            singles,
        )

    def weighted(self, log_weights: Tensor) -> "Field":
        """With each heavy-tailed measurement's precision multiplied by its weight, for `batch x heavy` of them.

        The values, the variances, the squares and the factor then have the batch as their first dimension.
        """
        if (own := self.singles) is None:
            return self
        logs = log_weights.new_zeros(len(log_weights), len(own.cell)).index_copy_(1, own.heavy, log_weights)
        precision, estimated = own.precision * logs.exp(), self.inverse_count > 0

        def by_cell(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), len(self.value)).index_add_(1, own.cell, values)

        total = by_cell(precision)
        value = by_cell(precision * own.value) / total
        scatter = by_cell(precision * (own.value - value[:, own.cell]).square())
        return replace(
            self,
            value=value,
            known_variance=~estimated / total,
            inverse_count=estimated / total,
            squares=value.new_zeros(len(value), len(self.spare)).index_add_(1, self.output, scatter * estimated),
            singles=None,
            log_factor=0.5 * (log_weights.sum(1) - (total.log() + scatter * ~estimated).sum(1)),
        )

    def grid(self, cells: Tensor) -> Tensor:
        """`... x cells` values as `... x outputs x settings`, with 0 where nothing was measured."""
        grid = cells.new_zeros(*cells.shape[:-1], len(self.spare), len(self.x))
        grid[..., self.output, self.setting] = cells
        return grid


def heavy_tailed(study: Study) -> np.ndarray:
    """The indices of the measurements whose noise has heavy tails, among all of them in the field's order."""
    flags = np.array([output.heavy_tails for output in study.outputs], dtype=bool)
    return np.flatnonzero(flags[np.nonzero(~np.isnan(study.field_y))[1]])
