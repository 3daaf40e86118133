"""The ordinary posterior, one block of free coordinates at a time, with the rest held at each chain's values.

The runs' factorisation does not depend on theta, the discrepancy or the noise, so their blocks pay for it
once and then need only the field's conditional given the runs.
"""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from torchcal.calibration import tails
from torchcal.calibration.measurements.observation import LinkedOutputs, SeparateOutputs
from torchcal.calibration.model import Model
from torchcal.emulator.kriging import Moments
from torchcal.gp.correlation import join
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space


class Block(ABC):
    """A `LogDensity`, up to terms in the other blocks. It counts the factorisations that fail."""

    def __init__(self, space: Space) -> None:
        self.space, self.failures = space, torch.zeros((), dtype=torch.int64, device=space.device)

    @abstractmethod
    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The log likelihood and its gradient by the block's values."""

    def __call__(self, free: Tensor, gradient: bool, power: float = 1.0) -> tuple[Tensor, Tensor]:
        values, log_prior, to_free = self.space.evaluate(free)
        log_likelihood, by_values = self.log_likelihood(values, gradient)
        self.failures += log_likelihood.isnan().sum()
        if power != 1:
            log_likelihood, by_values = power * log_likelihood, power * by_values
        return log_prior + log_likelihood, to_free(by_values) if gradient else free

    @property
    def guide(self) -> LogDensity | None:
        """Another density, if its gradient is the better one to steer a path."""
        return None

    def tempered(self, power: float) -> LogDensity:
        return lambda free, gradient: self(free, gradient, power)


class FieldEmulator:
    """The emulator's moments at the field settings, as a function of `rows x t` values of theta."""

    def __init__(self, model: Model, emulator_values: Tensor) -> None:
        self.fit = fit = model.emulator.conditioned(emulator_values)
        self.components, self.chains = model.emulator.components, len(fit.values) // model.emulator.components
        correlation, x = model.emulator.correlation, model.field.x
        self.section = correlation.section(x, fit.anchors, fit.parameters, fit.variance)
        self.linearisation = model.linearisation
        self.expansion = fit.support and correlation.expansion(x, fit.support[0], fit.parameters, fit.support[1])

    def _swap(self, tensor: Tensor) -> Tensor:
        """`(chains components) x tries x ...` as `(chains tries) x components x ...`, and back."""
        return tensor.unflatten(0, (self.chains, -1)).transpose(1, 2).flatten(0, 1)

    def __call__(self, theta: Tensor) -> Moments:
        """In native units."""
        mean, covariance, to_theta = self.series(theta)
        mean, covariance, to_series = self.linearisation(mean, covariance)
        return mean, covariance, lambda by_mean, by_covariance: to_theta(*to_series(by_mean, by_covariance))

    def series(self, theta: Tensor) -> Moments:
        """On the scale on which they are emulated."""
        swap = self._swap
        theta = swap(theta.unsqueeze(1).expand(-1, self.components, -1))
        cross, own, to_theta = self.section(theta)
        mean, covariance, to_cross = self.fit.moments(cross, own)
        if self.expansion:
            more, from_mean = self.expansion(theta)
            mean = mean + more

        def pull(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
            by_mean, by_covariance = swap(by_mean), swap(by_covariance)
            gradient = to_theta(to_cross(by_mean, by_covariance), by_covariance)
            return swap(gradient + from_mean(by_mean) if self.expansion else gradient).sum(1)

        return swap(mean), swap(covariance), pull


class MainBlock(Block):
    """Theta; and with separate outputs, the discrepancy and noise too."""

    def __init__(self, model: Model, values: Tensor, emulator: FieldEmulator | None = None) -> None:
        super().__init__(model.main_space)
        _, errors, hyper = model.split(values)
        self.model, self.emulator, self.targets = model, emulator or FieldEmulator(model, hyper), model.targets
        if isinstance(model.observation, SeparateOutputs):
            self._separate, self.given = model.observation.holding(errors), None
        else:
            self.given = model.observation.given(errors if model.error_space.size or model.heavy else errors[:1])

    @property
    def guide(self) -> LogDensity | None:
        """The same with the edges of any target ranges blurred. An exact edge would need tiny steps everywhere."""
        if self.targets is None:
            return None
        other = copy.copy(self)
        other.targets, other.failures = self.targets.blurred(), self.failures.clone()
        return other

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        theta, errors, _ = self.model.split(values)
        mean, covariance, pull = self.emulator(theta)
        density, by_mean, by_covariance, by_errors = self.observe(mean, covariance, errors, gradient)
        return density, torch.cat([pull(by_mean, by_covariance), by_errors], 1) if gradient else values

    def observe(
        self, mean: Tensor, covariance: Tensor, errors: Tensor, gradient: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The log likelihood given the emulator's moments, and its gradients. `errors` is empty if linked."""
        if self.given is not None:
            density, by_mean, by_covariance, by_errors = *self.given(mean, covariance, gradient), errors
        else:
            density, by_mean, by_covariance, by_errors = self._separate(mean, covariance, errors, gradient)
        if self.targets is None:
            return density, by_mean, by_covariance, by_errors
        return *self.targets.added((density, by_mean, by_covariance), mean, covariance, gradient), by_errors


class ErrorBlock(Block):
    """The discrepancy and noise of linked outputs."""

    def __init__(self, model: Model, values: Tensor, emulator: FieldEmulator) -> None:
        super().__init__(model.error_space)
        assert isinstance(model.observation, LinkedOutputs)
        theta, errors, _ = model.split(values)
        self._density = model.observation.by_errors(*emulator(theta)[:2], errors)

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        density, by_values = self._density(values, gradient)
        return density, by_values


class EmulatorBlock(Block):
    """The emulator's hyperparameters. Its likelihood is the whole model's: the runs, and the field given them."""

    def __init__(self, model: Model, values: Tensor) -> None:
        super().__init__(model.emulator.space)
        theta, errors, _ = model.split(values)
        self.model, self.given = model, model.observation.given(errors)
        self.points = join(model.field.x, theta).repeat_interleave(model.emulator.components, 0)

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        shape = len(values), self.model.emulator.components
        runs, (mean, covariance, pull) = self.model.emulator.kriging.joint(
            values.reshape(len(self.points), -1), self.points
        )
        mean, covariance, to_series = self.model.linearisation(mean.unflatten(0, shape), covariance.unflatten(0, shape))
        field, by_mean, by_covariance = self.given(mean, covariance, gradient)
        if (targets := self.model.targets) is not None:
            field, by_mean, by_covariance = targets.added((field, by_mean, by_covariance), mean, covariance, gradient)
        by_values = values
        if gradient:
            by_values = pull(*(part.flatten(0, 1) for part in to_series(by_mean, by_covariance))).view(values.shape)
        return runs.view(shape).sum(-1) + field, by_values


class WholeBlock(Block):
    """Every quantity at once."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.space)
        self.model = model

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        return log_likelihood(self.model, values, gradient)


def log_likelihood(model: Model, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
    """The whole log likelihood at `rows x all values`, and its gradient, put together from the blocks."""
    theta, errors, hyper = model.split(values)
    if model.emulator.joint and not gradient:
        return EmulatorBlock(model, values).log_likelihood(hyper, False)[0], values
    main = MainBlock(model, values)
    density, by_main = main.log_likelihood(values[:, : len(main.space.quantities)], gradient)
    parts = [by_main]
    if model.linked:
        own = errors[:, : len(model.errors.quantities)]
        sampled = gradient and model.error_space.size
        parts.append(ErrorBlock(model, values, main.emulator).log_likelihood(own, True)[1] if sampled else 0 * own)
    if model.emulator.joint:
        density, by_hyper = EmulatorBlock(model, values).log_likelihood(hyper, gradient)
        parts.append(by_hyper)
    if model.heavy and gradient:
        parts.append(tails.gradient(model, *main.emulator(theta)[:2], errors))
    return density, torch.cat(parts, 1)


def redraw_weights(model: Model, free: Tensor, emulator: FieldEmulator, generator: Generator | None) -> None:
    """A Gibbs step on the weights of heavy-tailed measurements, in place. With no generator, a step of EM."""
    theta, errors, _ = model.split(model.space.values(free))
    free[:, model.tails] = tails.updated(model, *emulator(theta)[:2], errors, generator)
