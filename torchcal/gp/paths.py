"""Draws of a Gaussian process as whole functions, by pathwise conditioning (Wilson et al. 2020).

A path is a draw from the prior, made of random waves, plus a kernel term that pulls it through the data.
The waves are random Fourier features (Rahimi and Recht 2007). At any points, the paths have the mean and the
covariance of equation 9.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.gp import fused
from torchcal.gp.correlation import Correlation, ProductCorrelation, join

WAVES = 256
_DEGREES = {"matern32": 3, "matern52": 5}


@dataclass(frozen=True)
class Waves:
    """Unit-variance prior draws, sum(amplitude * cos(frequency . point + phase)), in the kernel's own units.

    Attributes:
        frequencies: `batch x coordinates x waves`.
        phases, amplitudes: `batch x waves`.
    """

    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor

    @classmethod
    def draw(cls, family: str, coordinates: int, seeds: list[int], device: torch.device) -> "Waves":
        """Fresh waves for each seed. They are the same on every device and in every release."""
        parts = np.empty((len(seeds), coordinates, WAVES)), np.empty((len(seeds), WAVES)), np.empty((len(seeds), WAVES))
        random = np.random.RandomState(0)  # NumPy has frozen its stream. Making one takes far longer than seeding it.
        for i, seed in enumerate(seeds):
            random.seed([seed % 2**32, seed >> 32])
            parts[0][i], parts[1][i], parts[2][i] = _draw_waves(family, coordinates, random)
        return cls(*(host.from_numpy(part, device) for part in parts))

    def __call__(self, scaled: Tensor) -> Tensor:
        """The `batch x n` values at `batch x n x coordinates` points."""
        angles = torch.baddbmm(self.phases.unsqueeze(1), scaled, self.frequencies)
        return (fused.cosine(angles) @ self.amplitudes.unsqueeze(-1)).squeeze(-1)

    def select(self, index: Tensor) -> "Waves":
        """Some of the draws."""
        return Waves(self.frequencies[index], self.phases[index], self.amplitudes[index])


def _draw_waves(family: str, coordinates: int, random: np.random.RandomState) -> tuple[np.ndarray, ...]:
    # Between close runs, all the remaining variance is in frequencies that plain sampling rarely reaches.
    # So some come from a wide Cauchy, and importance weights keep the covariance exact.
    shape, share = (coordinates, WAVES), min(0.6, 1.5 / coordinates)
    degrees = _DEGREES.get(family)
    if degrees is None:
        width, frequencies = 4.0, math.sqrt(2) * random.standard_normal(shape)
    else:
        width, frequencies = 5.0, random.standard_t(degrees, shape) / math.sqrt(degrees)
    wide = random.random_sample(shape) < share
    frequencies[wide] = width * np.tan(np.pi * (random.random_sample(int(wide.sum())) - 0.5))
    squares = frequencies**2
    if degrees is None:
        density = np.exp(-np.minimum(squares, 400) / 4) / math.sqrt(4 * math.pi)
    else:
        peak = math.gamma((degrees + 1) / 2) / math.gamma(degrees / 2) / math.sqrt(math.pi)
        density = peak / (1 + squares) ** ((degrees + 1) // 2)
    weights = (density / ((1 - share) * density + share * width / np.pi / (width**2 + squares))).prod(0)
    return frequencies, random.uniform(0, 2 * np.pi, WAVES), random.rayleigh(size=WAVES) * np.sqrt(weights / WAVES)


@dataclass(frozen=True)
class Paths:
    """A batch of functions: mean + sd * waves(point) + correlation(point, anchors) . weights.

    Attributes:
        anchors: `n x coordinates`, shared by the batch.
        parameters: `batch x kernel parameters`.
        mean, sd: `batch`.
        weights: `batch x n`.
        waves: None where the kernel term is the whole function.
    """

    correlation: Correlation
    anchors: Tensor
    parameters: Tensor
    mean: Tensor
    sd: Tensor
    weights: Tensor
    waves: Waves | None

    def on_slice(self, index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The paths `index`, as a map from `batch x points x t` values of theta to `batch x points x len(x)`."""
        correlation, parameters, weights = self.correlation, self.parameters[index], self.weights[index, :, None]
        mean = self.mean[index, None, None]
        if not isinstance(correlation, ProductCorrelation):

            def general(theta: Tensor) -> Tensor:
                parts = join(x, theta).flatten(1, 2).split(max(1, 2**20 // weights.numel()), 1)
                values = torch.cat([correlation(part, self.anchors, parameters) @ weights for part in parts], 1)
                return mean + values.view(len(index), -1, len(x))

            return general

        # Both terms factor into a part in x and a part in t, so the slice costs one matrix product.
        inputs, rates, kernel = x.shape[-1], correlation.rates(parameters), correlation.kernel
        x = x * rates[..., :inputs]
        if inputs:
            weights = weights * kernel.correlate(x, self.anchors[:, :inputs] * rates[..., :inputs]).mT
        rates = rates[..., inputs:]
        runs = (self.anchors[:, inputs:].T.contiguous() * rates.mT).mT
        if self.waves is None:
            return lambda theta: torch.baddbmm(mean, kernel.correlate(theta * rates, runs), weights)
        waves = self.waves.select(index)
        cosines = sines = (self.sd[index, None] * waves.amplitudes).unsqueeze(-1)
        if inputs:
            angles = waves.frequencies[:, :inputs].mT @ x.mT
            cosines, sines = cosines * fused.cosine(angles), sines * fused.cosine(angles, -math.pi / 2)

        def product(theta: Tensor) -> Tensor:
            theta = theta * rates
            angles = torch.baddbmm(waves.phases.unsqueeze(1), theta, waves.frequencies[:, inputs:])
            values = torch.baddbmm(mean, kernel.correlate(theta, runs), weights)
            if inputs:
                values.baddbmm_(fused.cosine(angles, math.pi / 2), sines)
            return values.baddbmm_(fused.cosine(angles), cosines)

        return product
