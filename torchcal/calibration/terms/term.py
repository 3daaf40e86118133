"""What a departure from the normal likelihood must tell the rest of the calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal.calibration.measurements.field import Field, MeasurementTable
from torchcal.calibration.measurements.observation import Evaluation, Observation
from torchcal.priors.space import Quantity

Factor = Callable[[Tensor, Tensor, Tensor, bool], Evaluation]
"""A factor of the likelihood, as a function of the emulator's mean and covariance, the errors, and whether gradients
are wanted. Where the errors are held, they have no columns."""


class TermState(NamedTuple):
    """Where some chains stand, with a row for each.

    Attributes:
        observation: the normal likelihood under their auxiliary variables.
        mean, covariance: the emulator's, at their theta.
        errors: the hyperparameters of the discrepancy and the noise, then every term's own parameters.
        auxiliary: the term's own auxiliary variables.
    """

    observation: Observation
    mean: Tensor
    covariance: Tensor
    errors: Tensor
    auxiliary: Tensor


@dataclass(frozen=True)
class NormalView:
    """Normal measurements that stand in for the real ones near the posterior, so that the checks can be regressions.

    Attributes:
        table: with working values, sds and weights.
        estimated: for each measurement, whether the size of its error was fitted.
        degrees: of freedom of its noise's tails, where a weight allows for them. Otherwise infinite.
        discounted: whether it lies so far out in those tails that it hardly counts.
        unjudged: why the residuals say nothing about the fit, if they do not.
    """

    table: MeasurementTable
    estimated: np.ndarray
    degrees: np.ndarray
    discounted: np.ndarray
    unjudged: str | None = None


class Term:
    """The likelihood of some outputs, as a change to the normal one.

    A term may weight the normal measurements, multiply their likelihood by a factor, or both. It may have auxiliary
    variables, which are part of each draw and are not reported. Only the term knows their prior, and moves them. Each
    default below is that of a term which changes nothing.

    Attributes:
        outputs: the indices of its outputs.
        quantities: its own parameters, which are sampled with the errors' hyperparameters and are reported.
        auxiliary: how many auxiliary variables it has.
        smooth: whether the gradient tells the whole shape of its factor.
    """

    outputs: Tensor
    quantities: Sequence[Quantity] = ()
    auxiliary = 0
    smooth = True

    # The likelihood

    def reweighted(self, field: Field, auxiliary: Tensor) -> Field:
        """The normal measurements under each chain's auxiliary variables."""
        return field

    def factor(self, observation: Observation, auxiliary: Tensor, held_errors: Tensor | None) -> Factor | None:
        """Its factor under each chain's auxiliary variables, and under its errors too if those are held."""
        return None

    def blurred(self) -> Self:
        """Itself, or if it is not `smooth` a likeness whose gradient can steer a trajectory."""
        return self

    # The auxiliary variables

    def redraw(self, state: TermState, generator: Generator) -> Tensor:
        """A step on them that leaves their conditional posterior invariant."""
        return state.auxiliary

    def robust_start(self, means: Tensor, errors: Tensor) -> Tensor | None:
        """One row of values to search for the modes from, given the emulator's means at draws from the prior.

        None if zeros will do. Otherwise the search improves them by `expected`.
        """
        return None

    def expected(self, state: TermState) -> Tensor:
        """Their values in a step of expectation-maximisation."""
        return state.auxiliary

    def auxiliary_gradient(self, state: TermState) -> Tensor:
        """The log likelihood's gradient by them."""
        return torch.zeros_like(state.auxiliary)

    def declare_auxiliary(self, sites: dict[str, Tensor]) -> Tensor | None:
        """Sample them from their prior as a Pyro site, which is added to `sites`, and return their values."""
        return None

    # Prediction

    def for_kriging(self, state: TermState) -> Field:
        """The normal measurements on which one draw's predictions are conditioned."""
        return state.observation.field

    def noise_stretch(self, draws: int) -> Tensor:
        """For each of so many draws, a factor on the variance of a new measurement's normal noise."""
        return torch.zeros(draws, dtype=torch.float64, device=self.outputs.device)

    def simulate(self, mean: Tensor, variance: Tensor, errors: Tensor, known_sd: Tensor) -> Tensor | None:
        """New measurements, `samples x points x its outputs`, unless `noise_stretch` describes them.

        Args:
            mean, variance: of the true values, `draws x points x all outputs`.
            known_sd: `points x all outputs`, NaN where the study gives none.
        """
        return None

    # The checks and planning

    def as_normal(self, view: NormalView, typical: Tensor, draws: Callable[[], TermState]) -> NormalView:
        """The view with its own measurements replaced.

        Args:
            typical: the posterior medians of its auxiliary variables.
            draws: computes its state at a few posterior draws.
        """
        return view

    def series_precision(self) -> Tensor | None:
        """The `series x 1` precision with which it constrains the series, beside that of any measurements."""
        return None

    def resolution(self, series: Tensor) -> Tensor | None:
        """What stands for the noise sd of outputs that have no measurements, `its outputs x points`.

        Args:
            series: the emulator's `series x points` means.
        """
        return None
