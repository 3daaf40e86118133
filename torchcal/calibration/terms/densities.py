"""The density of each cell's measurements as a function of its true value, under any likelihood."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.calibration.measurements.errors import NOISE_SD_BOUND, OutputGroup
from torchcal.calibration.measurements.field import MeasurementTable
from torchcal.likelihoods.noise import NOISE_SD, NoiseModel, is_valid
from torchcal.priors.space import Quantity, Space, choose_prior, labelled, uniform
from torchcal.study import Study

# How far inside the edge of its domain a true value is put, relative to the output's scale. It is well above the
# rounding error of a scaled value, and far below anything that a measurement resolves.
_INSIDE = 1e-12


class GroupLikelihood:
    """The likelihood of one group's measurements, between scaled true values and the user's native distribution.

    A likelihood may exist only for true values above 0, as a rate's does, or also below 1, as a probability's does. The
    emulator's error and the discrepancy are normal, and can carry a value beyond. It then counts as lying at the edge.

    Args:
        first_column: where its parameters start among the errors' values.

    Attributes:
        measurements: the indices of its own in the table.
        output, cell, measured: for each of those, the last in native units.
        quantities: its parameters.
    """

    def __init__(
        self,
        study: Study,
        group: OutputGroup,
        noise: NoiseModel,
        table: MeasurementTable,
        first_column: int,
        device: torch.device,
    ) -> None:
        self.noise = noise
        self.outputs = host.to_tensor(group.members, device, np.int64)
        self.measurements = np.flatnonzero(np.isin(table.output, group.members))
        rows = table.row[self.measurements]
        outputs = table.output[self.measurements]
        self.output = host.to_tensor(outputs, device, np.int64)
        self.cell = host.to_tensor(table.cell[self.measurements], device, np.int64)
        self.measured = host.to_tensor(study.field_y[rows, outputs], device)
        self.centres = host.to_tensor([output.centre for output in study.outputs], device)
        self.scales = host.to_tensor([output.scale for output in study.outputs], device)

        known = study.recipe.outputs[study.outputs[group.members[0]].group].noise_sd is not None
        self._known_sd = host.to_tensor(study.field_noise[rows, outputs], device) if known else None
        quantities = {name: Quantity(f"noise.{name}", prior) for name, prior in noise.priors.items()}
        quantities.pop(NOISE_SD, None)
        if noise.takes_sd and not known and NOISE_SD in noise.priors:
            quantities[NOISE_SD] = Quantity("noise.sd", noise.priors[NOISE_SD])
        elif noise.takes_sd and not known:
            prior = choose_prior(study.hyperparameters, "noise.sd", uniform(0.0, NOISE_SD_BOUND))
            quantities[NOISE_SD] = Quantity("noise.sd", prior, factor=group.scale)
        self.quantities = [
            Quantity(labelled(q.name, group.label), q.prior, factor=q.factor) for q in quantities.values()
        ]
        self._columns = {name: first_column + index for index, name in enumerate(quantities)}
        self._factors = {name: quantity.factor for name, quantity in quantities.items()}
        self._low, self._high = self._domain(first_column, device)

    def _domain(self, first_column: int, device: torch.device) -> tuple[float, float]:
        """The native true values for which the distribution exists, tried at central values of its parameters."""
        space = Space(self.quantities, device)
        central = space.values(self.centres.new_zeros(1, space.size))
        errors = torch.cat([central.new_zeros(1, first_column), central], 1)
        tried = host.to_tensor([[-0.5, 0.5, 1.5]], device)
        parameters = self.parameters(errors, tried.new_ones(()))
        negative, fraction, above_one = is_valid(self.noise.distribution(tried, parameters), tried)[0].tolist()
        positive = not negative and (fraction or above_one)
        margin = _INSIDE * float(self.scales[self.outputs].min())
        return margin if positive else -math.inf, 1 - _INSIDE if fraction and not above_one else math.inf

    def parameters(self, errors: Tensor, known_sd: Tensor | None = None) -> dict[str, Tensor]:
        """The `rows x 1` native parameters. A known noise sd is each measurement's, or else `known_sd`."""
        parameters = {name: self._factors[name] * errors[:, [column]] for name, column in self._columns.items()}
        if self._known_sd is not None:
            parameters[NOISE_SD] = self._known_sd if known_sd is None else known_sd
        return parameters

    def native(self, true_values: Tensor, output: Tensor) -> Tensor:
        """Scaled true values of these outputs, in native units and within the domain."""
        return (self.centres[output] + self.scales[output] * true_values).clamp(self._low, self._high)

    def log_density(self, true_values: Tensor, errors: Tensor) -> Tensor:
        """Of each of its measurements, from `rows x all cells` scaled true values and `rows x values` errors."""
        native = self.native(true_values[:, self.cell], self.output)
        return self.noise.log_density(self.measured, native, self.parameters(errors))


@dataclass(frozen=True)
class CellDensities:
    """Several groups' likelihoods together.

    Attributes:
        cells: the indices of the cells that they cover, in order.
        total: how many cells the field has.
    """

    groups: list[GroupLikelihood]
    cells: Tensor
    total: int

    def __call__(self, true_values: Tensor, errors: Tensor) -> Tensor:
        """The `rows x cells` log densities of all of a cell's measurements, at `rows x cells` scaled true values."""
        everywhere = true_values.new_zeros(len(true_values), self.total).index_copy(1, self.cells, true_values)
        density = torch.zeros_like(everywhere)
        for group in self.groups:
            density = density.index_add(1, group.cell, group.log_density(everywhere, errors))
        return density[:, self.cells]
