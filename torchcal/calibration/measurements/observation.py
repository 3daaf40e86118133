"""The normal likelihood of the measurements, with the emulator's error and the discrepancy integrated out.

It is equation 2 of the paper, given the runs. Throughout, the emulator's `mean` is `rows x series x settings`, its
`covariance` has one more dimension of settings, and `errors` are the `ErrorModel`'s values. The rows are the chains in
order, each repeated equally often.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.measurements.noise import NoisePosterior


class Evaluation(NamedTuple):
    """Each row's log likelihood, and its gradients. A gradient that was not asked for may hold anything."""

    density: Tensor
    by_mean: Tensor
    by_covariance: Tensor
    by_errors: Tensor


GivenErrors = Callable[[Tensor, Tensor, bool], Evaluation]
"""The log likelihood as a function of the mean, the covariance, and whether their gradients are wanted."""

TrueValues = Callable[[Tensor, Tensor], Callable[[Tensor], Tensor]]
"""From the mean and the covariance to an affine map, which takes standard normals to draws of the true values."""


def for_each_row(of_chains: Tensor, rows: int) -> Tensor:
    """A tensor with a row for each chain, repeated for each of that chain's rows."""
    return of_chains if len(of_chains) == rows else of_chains.repeat_interleave(rows // len(of_chains), 0)


class Observation(ABC):
    """
    Attributes:
        size: how many numbers it takes the measurements as.
        normals: how many standard normals make a draw of the true values.
    """

    field: Field
    errors: ErrorModel
    size: int
    normals: int

    @abstractmethod
    def with_field(self, field: Field) -> Self:
        """The same for other values and variances of the same cells."""

    @abstractmethod
    def given(self, errors: Tensor) -> GivenErrors:
        """The likelihood with the errors held: a row for each chain, or one for all. `by_errors` is then empty."""

    @abstractmethod
    def noise(self, mean: Tensor, covariance: Tensor, errors: Tensor, generator: Generator | None) -> NoisePosterior:
        """The noise in each cell given the measurements: its moments, or with a generator a draw."""

    @abstractmethod
    def true_values(self, errors: Tensor) -> TrueValues:
        """The posterior of the `rows x cells` true values, the simulator plus the discrepancy. Open to autograd.

        The noise is then that of `field`, less its `TRUE_VALUE_SHARE`.
        """


def no_gradient(like: Tensor) -> Tensor:
    """The `rows x 0` gradient by errors that are held."""
    return torch.empty(len(like), 0, dtype=like.dtype, device=like.device)
