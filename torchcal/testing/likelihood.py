"""The contract that every likelihood passes: a plugin, or a function that gives a Pyro distribution."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.likelihoods.noise import NOISE_SD, NoiseModel
from torchcal.mcmc.workers import pack, unpack
from torchcal.priors.space import Quantity, Space
from torchcal.study import Study
from torchcal.testing.support import CPU, brief_calibration, forbid_default_device, global_streams

_SAMPLES = 20_000
_MOST_Z = 5.0  # standard errors by which a mean over the samples may miss: by chance, once in a million


class LikelihoodContract:
    """Each method is a test, for pytest or to call directly.

    Attributes:
        plugin: the class, its registered name, or `staticmethod` of a function.
        options: more keys of the output to test it with, such as `noise_parameters` or `noise_sd`.
        true_values: the range of true values, in native units, over which it is tested.
    """

    plugin: ClassVar[Any]
    options: ClassVar[Mapping[str, Any]] = {}
    true_values: ClassVar[tuple[float, float]] = (5.0, 20.0)

    @classmethod
    def study(cls, measured: Any) -> Study:
        """A parameter t that is itself the true value of every one of these measurements."""
        return Study(
            field={"y": measured},
            parameters={"t": {"bounds": cls.true_values}},
            outputs={"y": {"noise": cls.plugin, **cls.options}},
            emulator={"function": lambda t: {"y": t}},
        )

    @classmethod
    def noise(cls) -> tuple[NoiseModel, dict[str, Tensor]]:
        """The likelihood, and central values of its parameters."""
        noise = NoiseModel.of(cls.study([1.0, 2.0]), "y")
        space = Space([Quantity(name, prior) for name, prior in noise.priors.items()], CPU)
        central = space.values(torch.zeros(1, space.size, dtype=torch.float64, device=CPU))[0]
        parameters = dict(zip(noise.priors, central, strict=True))
        if noise.takes_sd and NOISE_SD not in parameters:
            low, high = cls.true_values
            parameters[NOISE_SD] = host.to_tensor(cls.options.get(NOISE_SD, 0.1 * (high - low)), CPU)
        return noise, parameters

    def _values(self, *shape: int) -> Tensor:
        """True values in the middle three fifths of their range."""
        return host.to_tensor(np.interp(np.linspace(0.2, 0.8, math.prod(shape)), [0, 1], self.true_values), CPU).view(
            shape
        )

    def test_each_measurement_depends_on_its_own_true_value(self) -> None:
        noise, parameters = self.noise()
        true = self._values(3, 4)
        measured = noise.sample(true, parameters, seed=0)
        before = global_streams()
        with forbid_default_device():
            density = noise.log_density(measured, true, parameters)
        assert global_streams() == before, "log_prob must draw no random numbers"
        assert density.isfinite().all(), "its own samples must have a finite density"
        alone = noise.log_density(measured[1, 2:3], true[1, 2:3], parameters)
        assert torch.allclose(alone, density[1, 2:3]), "an entry's density must not depend on the rest of the batch"

    def test_its_gradients_are_those_of_its_density(self) -> None:
        noise, parameters = self.noise()
        arguments = {"the true value": self._values(6), **parameters}
        measured = noise.sample(arguments["the true value"], parameters, seed=0)

        def total(values: list[Tensor]) -> Tensor:
            return noise.log_density(measured, values[0], dict(zip(parameters, values[1:], strict=True))).sum()

        for index, name in enumerate(arguments):

            def moved(factor: Tensor, index: int = index) -> Tensor:
                return total([value * factor if i == index else value for i, value in enumerate(arguments.values())])

            one = torch.ones((), dtype=torch.float64, device=CPU, requires_grad=True)
            density = moved(one)
            gradient = torch.autograd.grad(density, one)[0] if density.requires_grad else 0 * one
            expected = (moved(one + 1e-6) - moved(one - 1e-6)) / 2e-6
            assert torch.allclose(gradient, expected, rtol=1e-3, atol=1e-3), f"log_prob must have a gradient by {name}"

    def test_it_samples_from_its_own_density(self) -> None:
        """If y ~ p(y | a), then p(y | b) / p(y | a) has a mean of 1 wherever the two have the same support."""
        noise, parameters = self.noise()
        true = self._values(1).expand(_SAMPLES)
        measured = noise.sample(true, parameters, seed=0)
        own = noise.log_density(measured, true, parameters)
        shift = 0.005 * (self.true_values[1] - self.true_values[0])
        for nearby in (true + shift, true - shift):
            ratio = (noise.log_density(measured, nearby, parameters) - own).exp()
            if (ratio > 0).all():
                limit = _MOST_Z * ratio.std() / math.sqrt(_SAMPLES) + 1e-9
                assert abs(ratio.mean() - 1) < limit, "log_prob must be normalised, and `sample` must draw from it"

    def test_it_can_be_sent_to_a_worker(self) -> None:
        noise, parameters = self.noise()
        true = self._values(4)
        measured = noise.sample(true, parameters, seed=0)
        sent = unpack(pack(noise), CPU)
        assert sent.log_density(measured, true, parameters).equal(noise.log_density(measured, true, parameters))

    def test_it_calibrates(self) -> None:
        noise, parameters = self.noise()
        true = self._values(1)
        measured = noise.sample(true.expand(60), parameters, seed=0)
        draws = brief_calibration(self.study(host.to_numpy(measured)), draws=40, warmup=40).draws["t"]
        assert abs(draws.mean() - float(true)) < _MOST_Z * draws.std(), f"the posterior must hold t = {float(true):g}"
