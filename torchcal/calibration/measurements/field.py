"""The measurements in scaled units: one by one, and with replicates reduced to means and sums of squares."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import scaled
from torchcal.study import Study


@dataclass(frozen=True)
class MeasurementTable:
    """The measurements one by one, in the order of the field's rows and then of the outputs.

    A *cell* is one output at one setting of x. Its measurements are replicates, which share a true value. Where the
    user gave a covariance of the errors, each measurement is a cell of its own.

    Attributes:
        x: the `settings x inputs` distinct settings.
        row, output, setting, cell, value: for each measurement.
        sd: of its noise, or NaN where that is estimated.
        weight: a factor on its precision.
    """

    x: np.ndarray
    row: np.ndarray
    output: np.ndarray
    setting: np.ndarray
    cell: np.ndarray
    value: np.ndarray
    sd: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, study: Study) -> "MeasurementTable":
        x, setting_of_row = np.unique(study.field_x, axis=0, return_inverse=True)
        row, output = np.nonzero(~np.isnan(study.field_y))
        setting = setting_of_row.reshape(-1)[row]
        cell = np.arange(len(row))
        if study.noise_covariance is None:
            cell = np.unique(setting * len(study.outputs) + output, return_inverse=True)[1]
        value = scaled(study, study.field_y)[row, output]
        sd = (study.field_noise / [each.scale for each in study.outputs])[row, output]
        return cls(x, row, output, setting, cell, value, sd, np.ones(len(row)))

    @property
    def precision(self) -> np.ndarray:
        """Of each measurement's noise where that is known. Where it is estimated this is only the weight."""
        return self.weight * np.where(np.isnan(self.sd), 1.0, 1 / np.maximum(self.sd**2, 1e-200))


@dataclass(frozen=True)
class Field:
    """The sufficient statistics of measurements with normal noise.

    Where each chain gives the measurements weights of its own, `value`, `known_variance`, `inverse_count`, `squares`
    and `log_factor` have the chains as a first dimension.

    Attributes:
        x: the `settings x inputs` distinct settings.
        setting, output: of each cell.
        value: each cell's precision-weighted mean.
        known_variance: the variance of that mean where the noise is known, else 0.
        inverse_count: one over each cell's number of replicates where the noise is estimated, else 0.
        correlated: the `cells x cells` covariance of the errors, where the user gave one.
        spare, squares: for each output with estimated noise, the replicates' degrees of freedom and sum of squares.
        relative: for each output, its noise sd as a share of the value, or NaN if it was not given so.
        zero: for each output, the scaled value of a native zero.
        log_factor: what such weights add to the log likelihood, beside the cells' normal density.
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
    log_factor: Tensor | float = 0.0

    @classmethod
    def of(cls, study: Study, table: MeasurementTable, device: torch.device) -> "Field":
        outputs = len(study.outputs)
        first = np.unique(table.cell, return_index=True)[1]
        estimated = np.isnan(table.sd)
        total = np.bincount(table.cell, table.precision)
        mean = np.bincount(table.cell, table.precision * table.value) / total
        known_variance = ~estimated[first] / total
        squares = np.bincount(table.output, estimated * (table.value - mean[table.cell]) ** 2, outputs)
        replicates = np.bincount(table.output, estimated, outputs)
        cells = np.bincount(table.output[first], estimated[first], outputs)
        correlated = None
        if study.noise_covariance is not None:
            scales = np.array([output.scale for output in study.outputs])
            covariance = (study.noise_covariance / np.outer(scales, scales))[np.ix_(table.output, table.output)]
            correlated = host.to_tensor(covariance * (table.row[:, None] == table.row), device)
            mean = table.value
            known_variance = np.zeros(len(mean))
        return cls(
            x=host.to_tensor(table.x, device),
            setting=host.to_tensor(table.setting[first], device, np.int64),
            output=host.to_tensor(table.output[first], device, np.int64),
            value=host.to_tensor(mean, device),
            known_variance=host.to_tensor(known_variance, device),
            inverse_count=host.to_tensor(estimated[first] / total, device),
            correlated=correlated,
            spare=host.to_tensor(replicates - cells, device),
            squares=host.to_tensor(squares, device),
            relative=host.to_tensor([output.relative_noise or np.nan for output in study.outputs], device),
            zero=host.to_tensor(scaled(study, np.zeros(outputs)), device),
        )

    @property
    def cells(self) -> int:
        return len(self.output)

    def grid(self, cells: Tensor) -> Tensor:
        """`... x cells` values as `... x outputs x settings`, with 0 where nothing was measured."""
        grid = cells.new_zeros(*cells.shape[:-1], len(self.spare), len(self.x))
        grid[..., self.output, self.setting] = cells
        return grid
