"""Linked measurements as one normal vector, with an entry for each cell."""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.measurements.noise import NoisePosterior
from torchcal.emulator.basis import Basis


class Cells(ABC):
    """The linear model value = design @ series + trend @ flat means + errors, whose vector has `size` entries.

    The errors are the discrepancy, the noise, and what a basis leaves out. Methods take the `ErrorModel`'s values. Any
    leading dimension of the attributes is that of the chains, where each weights the measurements in its own way.

    Attributes:
        design: `... x size x series x settings`.
        truncation: the part of the errors' covariance that the basis leaves out, if there is a basis.
        spare_normals: how many standard normals `noise_in_cells` takes.
    """

    design: Tensor
    value: Tensor
    trend: Tensor | None
    truncation: Tensor | None
    spare_normals = 0

    @property
    def size(self) -> int:
        return self.value.shape[-1]

    @abstractmethod
    def covariance(self, values: Tensor) -> Tensor:
        """Of the errors, `batch x size x size`. Open to autograd."""

    @abstractmethod
    def scatter(self, values: Tensor) -> Tensor:
        """The log likelihood of whatever the measurements hold beside this vector. Open to autograd."""

    @abstractmethod
    def noise_variance(self, values: Tensor) -> Tensor:
        """The `batch x size` variances of the part of the errors that is independent noise."""

    @abstractmethod
    def noise_posterior(self, mean: Tensor, factor: Tensor, generator: Generator | None) -> NoisePosterior:
        """That of the field's cells, from the mean and a square root of the covariance of this vector's noise."""

    @abstractmethod
    def noise_in_cells(self, noise: Tensor, normals: Tensor) -> Tensor:
        """The noise in the field's cells, from `chains x tries x size` values of this vector's. Open to autograd."""

    def emulated(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals about the emulator's mean, and the emulator's part of their covariance."""
        design = self.design.flatten(-2)
        emulated = (self.design.transpose(-3, -2) @ covariance).transpose(1, 2).flatten(2) @ design.mT
        return self.value - (design @ mean.flatten(1).unsqueeze(-1))[..., 0], emulated


def at_settings(field: Field, columns: Tensor) -> Tensor:
    """`outputs x k` columns as `cells x k x settings`, which are 0 except at each cell's own setting."""
    return columns[field.output].unsqueeze(-1) * torch.nn.functional.one_hot(field.setting, len(field.x)).unsqueeze(1)


class WholeCells(Cells):
    """The cells themselves."""

    def __init__(self, field: Field, errors: ErrorModel, basis: Basis) -> None:
        self.field = field
        self.errors = errors
        self.design = at_settings(field, basis.loadings)
        self.value = field.value - basis.offset[field.output]
        self.trend = errors.trend(field.output, field.output)
        self.truncation = None
        if basis.truncation is not None:
            self.truncation = basis.between(field.output, field.output) * (field.setting[:, None] == field.setting)

    def covariance(self, values: Tensor) -> Tensor:
        covariance = self.errors.covariance(values, self.field, slice(None))
        return covariance if self.truncation is None else covariance + self.truncation

    def scatter(self, values: Tensor) -> Tensor:
        return self.errors.replicates(values, self.field)

    def noise_variance(self, values: Tensor) -> Tensor:
        return self.errors.noise_variance(values, self.field)

    def noise_posterior(self, mean: Tensor, factor: Tensor, generator: Generator | None) -> NoisePosterior:
        return NoisePosterior.of(mean, factor, generator)

    def noise_in_cells(self, noise: Tensor, normals: Tensor) -> Tensor:
        return noise
