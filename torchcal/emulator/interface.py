"""What an emulator plugin is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from gpytorch.kernels import Kernel
from torch import Generator, Tensor

from torchcal.mcmc.types import State


@dataclass(frozen=True)
class TrainingRuns:
    """What an emulator learns from: the successful runs, in float64 on the job's device.

    Attributes:
        points: `runs x coordinates` on the unit cube: the inputs, then the parameters.
        values: `series x runs`, each series with mean 0 and sd 1, and NaN where a run lacks it. A series is an output
            or, among many outputs, a principal component of them.
        columns: the columns' names.
        widths: how many coordinates each column has: one, or one for each level of a category.
        remoteness: only for a `local` emulator. For each run, how badly its parameters fit the measurements. It is 0
            for the best, at most 1 where the posterior may lie, and grows as the square of the residuals. The series'
            means and sds are then those of the runs that are not remote, so a remote run's values can be very large.
        precision: likewise. For each series, the precision (1 / variance) with which the measurements pin it down.
    """

    points: Tensor
    values: Tensor
    columns: tuple[str, ...]
    widths: tuple[int, ...]
    remoteness: Tensor | None = None
    precision: Tensor | None = None


class JointNormal(NamedTuple):
    """A multivariate normal whose covariance may be singular, which torch's own class refuses."""

    mean: Tensor
    covariance_matrix: Tensor


class SeparableNormal(NamedTuple):
    """A `JointNormal` whose series share one `... x n x n` correlation, and have `variances` that are constants.

    torchcal can then often do with the one matrix.
    """

    mean: Tensor
    variances: Tensor
    correlation: Tensor

    @property
    def covariance_matrix(self) -> Tensor:
        return self.variances.view(-1, 1, 1) * self.correlation.unsqueeze(-3)


class Emulator(ABC):
    """A Bayesian model of the simulator's outputs. A plugin needs `name` and `posterior`, and usually `fit`.

    torchcal makes an instance, calls `fit` once, and stores the tensors that it returns. Every later instance, in a
    worker or from a saved result, gets them as `fitted`. It also fits instances to parts of the runs, to see how well
    they predict the rest.

    Attributes:
        options: `defaults`, updated from the study's [emulator] section.
    """

    name: ClassVar[str]
    defaults: ClassVar[Mapping[str, Any]] = {}
    """The options that the study's [emulator] section may set, with their defaults."""
    local: ClassVar[bool] = False
    """Whether it aims to be accurate only around the posterior. Its `TrainingRuns` then say which runs lie there."""

    def __init__(self, runs: TrainingRuns, options: Mapping[str, Any]) -> None:
        self.runs = runs
        self.options = {**self.defaults, **options}
        self.fitted: State = {}

    def fit(self, generator: Generator) -> State:
        """Learn from `self.runs`, and return all that was learnt as named tensors. Autograd is on."""
        return {}

    @abstractmethod
    def posterior(self, points: Tensor) -> Any:
        """The joint normal of each series at `... x n x coordinates` points, differentiable in them by autograd.

        Returns:
            An object with a `... x series x n` `mean` and a `... x series x n x n` `covariance_matrix`, such as a
            GPyTorch `MultivariateNormal`, a `JointNormal` or a `SeparableNormal`. The series are independent.
        """

    def nugget(self) -> Tensor:
        """For each series, a variance beside `posterior`'s that is independent from point to point. By default 0."""
        return self.runs.values.new_zeros(len(self.runs.values))

    def leave_one_out(self) -> tuple[Tensor, Tensor] | None:
        """The `series x runs` means and variances, nugget included, of each run when it is predicted from the others.

        By default there is no closed form, and torchcal fits other instances to parts of the runs.
        """
        return None

    def kernel(self) -> Kernel | None:
        """Its fitted kernel on the unit cube, for `result.kernels`. By default it has none."""
        return None
