"""The measurements in scaled units, with replicates reduced to means and sums of squares."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import scaled
from torchcal.study import Study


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

    @classmethod
    def of(cls, study: Study, device: torch.device) -> "Field":
        x, setting_of_row = np.unique(study.field_x, axis=0, return_inverse=True)
        scales, size = np.array([output.scale for output in study.outputs]), len(study.outputs)
        row, output = np.nonzero(~np.isnan(study.field_y))
        value, variance = scaled(study, study.field_y)[row, output], (study.field_noise / scales)[row, output] ** 2
        setting, correlated = setting_of_row.reshape(-1)[row], None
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
        )

    def grid(self, cells: Tensor) -> Tensor:
        """Values of the cells as `outputs x settings`, with 0 where nothing was measured."""
        return cells.new_zeros(len(self.spare), len(self.x)).index_put_((self.output, self.setting), cells)
