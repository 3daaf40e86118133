"""The ordinary posterior, one block of free coordinates at a time, with the rest held at each chain's values.

The runs' factorisation does not depend on theta, the discrepancy or the noise. Their blocks pay for it once, and then
need only the field's conditional distribution given the runs.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchcal.calibration.likelihood import ConditionalLikelihood
from torchcal.calibration.measurements.observation import Evaluation
from torchcal.calibration.model import Model
from torchcal.calibration.terms.term import Factor
from torchcal.emulator.fitted import Moments
from torchcal.gp.correlation import join
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space


class Block(ABC):
    """A `LogDensity`, up to terms in the other blocks.

    Attributes:
        failures: how many of its evaluations gave NaN, as a factorisation that fails does.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.failures = torch.zeros((), dtype=torch.int64, device=space.device)

    @abstractmethod
    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The log likelihood at `rows x quantities` values of the block, and if asked its gradient by them."""

    def __call__(self, free: Tensor, gradient: bool, power: float = 1.0) -> tuple[Tensor, Tensor]:
        """The log prior plus `power` times the log likelihood, and if asked its gradient by `free`."""
        values, log_prior, to_free = self.space.evaluate(free)
        log_likelihood, by_values = self.log_likelihood(values, gradient)
        self.failures += log_likelihood.isnan().sum()
        if power != 1:
            log_likelihood = power * log_likelihood
            by_values = power * by_values
        return log_prior + log_likelihood, to_free(by_values) if gradient else free

    @property
    def steering(self) -> LogDensity | None:
        """A surrogate density, if its gradient is the better one to steer a trajectory by."""
        return None

    def tempered(self, power: float) -> LogDensity:
        """The prior times the likelihood raised to this power."""
        return lambda free, gradient: self(free, gradient, power)


class FieldEmulator:
    """The emulator's moments at the field's settings, as a function of `rows x t` values of theta.

    Args:
        hyper: each chain's hyperparameters of the emulator, if they are sampled.

    Attributes:
        series: the same on the scale on which the series are emulated.
    """

    def __init__(self, model: Model, hyper: Tensor) -> None:
        self.series = model.emulator.posterior(hyper).on_slice(model.field.x)
        self._linearisation = model.likelihood.linearisation

    def __call__(self, theta: Tensor, gradient: bool = False) -> Moments:
        """With any transforms undone. Without `gradient`, the moments' `backward` must not be called."""
        return self._linearisation(self.series(theta, gradient))


class MainBlock(Block):
    """Theta; and with separate outputs, the discrepancy and the noise too.

    Here and in the other blocks, `values` are all the model's, with a row for each chain. `emulator` and `likelihood`
    are computed from them, unless they are at hand.
    """

    def __init__(
        self,
        model: Model,
        values: Tensor,
        emulator: FieldEmulator | None = None,
        likelihood: ConditionalLikelihood | None = None,
    ) -> None:
        super().__init__(model.main_space)
        held = model.split(values)
        self.model = model
        self.emulator = emulator or FieldEmulator(model, held.hyper)
        self.likelihood = likelihood or model.likelihood.given(held.auxiliary)
        chains_differ = model.error_space.size or model.likelihood.auxiliary
        self._errors = held.errors if chains_differ else held.errors[:1]
        self.observe = self._bind(self.likelihood)

    def _bind(self, likelihood: ConditionalLikelihood) -> Factor:
        """The likelihood as a function of the emulator's moments and of the errors that are in this block."""
        if not self.model.linked:
            return likelihood.of_all()
        of_moments = likelihood.of_moments(self._errors)

        def observe(mean: Tensor, covariance: Tensor, errors: Tensor, gradient: bool) -> Evaluation:
            return of_moments(mean, covariance, gradient)

        return observe

    @cached_property
    def steering(self) -> LogDensity | None:
        """The same with the likelihood's edges blurred, if it has any."""
        if self.model.likelihood.smooth:
            return None
        blurred = copy.copy(self)
        blurred.observe = self._bind(self.likelihood.blurred())
        blurred.failures = self.failures.clone()
        return blurred

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        theta, errors = self.model.split_main(values)
        moments = self.emulator(theta, gradient)
        found = self.observe(moments.mean, moments.covariance, errors, gradient)
        if not gradient:
            return found.density, values
        return found.density, torch.cat([moments.backward(found.by_mean, found.by_covariance), found.by_errors], 1)


class ErrorBlock(Block):
    """The discrepancy and the noise of linked outputs."""

    def __init__(
        self, model: Model, values: Tensor, emulator: FieldEmulator, likelihood: ConditionalLikelihood | None = None
    ) -> None:
        super().__init__(model.error_space)
        held = model.split(values)
        likelihood = likelihood or model.likelihood.given(held.auxiliary)
        self._log_likelihood = likelihood.of_errors(emulator(held.theta))

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        return self._log_likelihood(values, gradient)


class EmulatorBlock(Block):
    """The emulator's hyperparameters. Its likelihood is the whole model's: the runs, and the field given them."""

    def __init__(self, model: Model, values: Tensor, likelihood: ConditionalLikelihood | None = None) -> None:
        assert model.emulator.sampled is not None
        super().__init__(model.emulator.sampled.space)
        held = model.split(values)
        self._hyperparameters = model.emulator.sampled
        self._linearisation = model.likelihood.linearisation
        self._observe = (likelihood or model.likelihood.given(held.auxiliary)).of_moments(held.errors)
        self._points = join(model.field.x, held.theta)

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        of_runs, series = self._hyperparameters.evaluate(values, self._points)
        moments = self._linearisation(series)
        found = self._observe(moments.mean, moments.covariance, gradient)
        by_values = moments.backward(found.by_mean, found.by_covariance) if gradient else values
        return of_runs + found.density, by_values


class WholeBlock(Block):
    """Every quantity at once."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.space)
        self.model = model

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        return log_likelihood(self.model, values, gradient)


def log_likelihood(model: Model, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
    """The whole log likelihood at `rows x all values`, and if asked its gradient, put together from the blocks."""
    held = model.split(values)
    likelihood = model.likelihood.given(held.auxiliary)
    sampled = model.emulator.sampled is not None
    if sampled and not gradient:
        return EmulatorBlock(model, values, likelihood).log_likelihood(held.hyper, False)[0], values
    main = MainBlock(model, values, likelihood=likelihood)
    density, by_main = main.log_likelihood(values[:, : len(main.space.quantities)], gradient)
    if not gradient:
        return density, values
    gradients = [by_main]
    if model.linked and model.error_space.size:
        gradients.append(ErrorBlock(model, values, main.emulator, likelihood).log_likelihood(held.errors, True)[1])
    elif model.linked:
        gradients.append(torch.zeros_like(held.errors))
    if sampled:
        density, by_hyper = EmulatorBlock(model, values, likelihood).log_likelihood(held.hyper, True)
        gradients.append(by_hyper)
    if model.likelihood.auxiliary:
        gradients.append(likelihood.auxiliary_gradient(main.emulator(held.theta), held.errors))
    return density, torch.cat(gradients, 1)


def redraw_auxiliary(
    model: Model,
    free: Tensor,
    emulator: FieldEmulator,
    generator: Generator | None,
    likelihood: ConditionalLikelihood | None = None,
) -> None:
    """A step on the likelihood's auxiliary variables, in place. With no generator, one of expectation-maximisation."""
    held = model.at(free)
    likelihood = likelihood or model.likelihood.given(held.auxiliary)
    free[:, model.auxiliary] = likelihood.redrawn(emulator(held.theta), held.errors, generator)
