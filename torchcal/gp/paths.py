"""Draws of a Gaussian process as whole functions, by pathwise conditioning (Wilson et al. 2020).

A path is a draw from the prior, made of random Fourier features (Rahimi and Recht 2007), plus a kernel expansion that
takes it through the data. At any points, the paths have the mean and the covariance of equation 9.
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

# A saved result holds only the seeds of its features, so a change to how they are drawn would change its answers.
WAVES = 256
"""The random Fourier features in one draw. Each draw has its own, so the covariance over draws is exact."""

# A Matern's spectral density is a Student t with 2 nu degrees of freedom. The squared exponential's is normal.
_DEGREES_OF_FREEDOM = {"matern32": 3, "matern52": 5}
# The scale of the wide proposal: several times that of the spectral density.
_CAUCHY_SCALE = {"squared_exponential": 4.0, "matern32": 5.0, "matern52": 5.0}
# How many of a feature's coordinates come from that proposal on average, and their largest share of all. A feature's
# weight is a product over its coordinates, so more would make the weights uneven.
_WIDE_COORDINATES = 1.5
_LARGEST_WIDE_SHARE = 0.6
# Where the squared frequency is above this, the normal density is taken as exp(-100), and so never underflows.
_LARGEST_SQUARE = 400
# For a user's kernel, a call forms at most this many correlations: 8 MB.
_MOST_CORRELATIONS = 2**20


@dataclass(frozen=True)
class Waves:
    """Random Fourier features: a batch of draws from a `ProductKernel`'s prior, with unit variance.

    A draw is the sum over features of amplitude * cos(frequency . point + phase), at points that have been scaled by
    `ProductCorrelation.rates`.

    Attributes:
        frequencies: `batch x coordinates x features`.
        phases, amplitudes: `batch x features`.
    """

    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor

    @classmethod
    def draw(cls, family: str, coordinates: int, seeds: list[int], device: torch.device) -> "Waves":
        """Fresh features for each seed. They are the same on every device and in every release."""
        frequencies = np.empty((len(seeds), coordinates, WAVES))
        phases = np.empty((len(seeds), WAVES))
        amplitudes = np.empty((len(seeds), WAVES))
        random = np.random.RandomState(0)  # NumPy has frozen its stream. Making one takes far longer than seeding it.
        for i, seed in enumerate(seeds):
            random.seed([seed % 2**32, seed >> 32])
            frequencies[i], weights = _draw_frequencies(family, coordinates, random)
            phases[i] = random.uniform(0, 2 * np.pi, WAVES)
            amplitudes[i] = random.rayleigh(size=WAVES) * np.sqrt(weights / WAVES)
        return cls(*(host.from_numpy(part, device) for part in (frequencies, phases, amplitudes)))

    def __call__(self, scaled: Tensor) -> Tensor:
        """The `batch x n` values at `batch x n x coordinates` scaled points."""
        angles = torch.baddbmm(self.phases.unsqueeze(1), scaled, self.frequencies)
        return (fused.cosine(angles) @ self.amplitudes.unsqueeze(-1)).squeeze(-1)

    def select(self, index: Tensor) -> "Waves":
        """Some of the draws."""
        return Waves(self.frequencies[index], self.phases[index], self.amplitudes[index])


def _draw_frequencies(family: str, coordinates: int, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """`coordinates x features` frequencies, and each feature's importance weight.

    Between close runs, all the remaining variance is in frequencies that draws from the spectral density rarely reach.
    So the proposal is a mixture of that density and a wide Cauchy, and the weights keep the covariance exact.
    """
    shape = (coordinates, WAVES)
    degrees = _DEGREES_OF_FREEDOM.get(family)
    if degrees is None:
        frequencies = math.sqrt(2) * random.standard_normal(shape)
    else:
        frequencies = random.standard_t(degrees, shape) / math.sqrt(degrees)
    share = min(_LARGEST_WIDE_SHARE, _WIDE_COORDINATES / coordinates)
    scale = _CAUCHY_SCALE[family]
    wide = random.random_sample(shape) < share
    frequencies[wide] = scale * np.tan(np.pi * (random.random_sample(int(wide.sum())) - 0.5))

    squares = frequencies**2
    if degrees is None:
        density = np.exp(-np.minimum(squares, _LARGEST_SQUARE) / 4) / math.sqrt(4 * math.pi)
    else:
        peak = math.gamma((degrees + 1) / 2) / math.gamma(degrees / 2) / math.sqrt(math.pi)
        density = peak / (1 + squares) ** ((degrees + 1) // 2)
    proposal = (1 - share) * density + share * scale / np.pi / (scale**2 + squares)
    return frequencies, (density / proposal).prod(0)


@dataclass(frozen=True)
class Paths:
    """A batch of functions: mean + sd * waves(point) + correlation(point, anchors) . weights.

    Attributes:
        anchors: `n x coordinates`, the points that the paths are conditioned on. The batch shares them.
        parameters: `batch x` the correlation's hyperparameters.
        mean, sd: `batch`.
        weights: `batch x n`.
        waves: the draws from the prior, or None where the kernel expansion is the whole function.
    """

    correlation: Correlation
    anchors: Tensor
    parameters: Tensor
    mean: Tensor
    sd: Tensor
    weights: Tensor
    waves: Waves | None

    def on_slice(self, index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The paths `index` at the points (x, theta), as a function of theta.

        Args:
            x: `settings x inputs`, the leading coordinates.

        Returns:
            A map from `len(index) x points x t` values of theta to `len(index) x points x settings`.
        """
        if isinstance(self.correlation, ProductCorrelation):
            return self._product_on_slice(self.correlation, index, x)
        parameters = self.parameters[index]
        weights = self.weights[index, :, None]
        mean = self.mean[index, None, None]

        def evaluate(theta: Tensor) -> Tensor:
            parts = join(x, theta).flatten(1, 2).split(max(1, _MOST_CORRELATIONS // weights.numel()), 1)
            values = torch.cat([self.correlation(part, self.anchors, parameters) @ weights for part in parts], 1)
            return mean + values.view(len(index), -1, len(x))

        return evaluate

    def _product_on_slice(
        self, correlation: ProductCorrelation, index: Tensor, x: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Both terms factor into a part in x, computed once, and a part in theta, so each costs a matrix product.

        For the features that is cos(u + v) = cos(u) cos(v) - sin(u) sin(v), with u from x and v from theta.
        """
        kernel = correlation.kernel
        inputs = x.shape[-1]
        rates = correlation.rates(self.parameters[index])
        rates_x = rates[..., :inputs]
        rates_t = rates[..., inputs:]
        mean = self.mean[index, None, None]
        scaled_x = x * rates_x
        anchors_t = (self.anchors[:, inputs:].T.contiguous() * rates_t.mT).mT  # in the order that the loops read
        weights = self.weights[index, :, None]
        if inputs:
            weights = weights * kernel.correlate(scaled_x, self.anchors[:, :inputs] * rates_x).mT

        def without_features(theta: Tensor) -> Tensor:
            return torch.baddbmm(mean, kernel.correlate(theta * rates_t, anchors_t), weights)

        if self.waves is None:
            return without_features
        waves = self.waves.select(index)
        amplitudes = (self.sd[index, None] * waves.amplitudes).unsqueeze(-1)
        cosines_x = amplitudes
        minus_sines_x = None
        if inputs:
            angles_x = waves.frequencies[:, :inputs].mT @ scaled_x.mT
            cosines_x = amplitudes * fused.cosine(angles_x)
            minus_sines_x = amplitudes * fused.cosine(angles_x, -math.pi / 2)

        def with_features(theta: Tensor) -> Tensor:
            scaled = theta * rates_t
            angles = torch.baddbmm(waves.phases.unsqueeze(1), scaled, waves.frequencies[:, inputs:])
            values = torch.baddbmm(mean, kernel.correlate(scaled, anchors_t), weights)
            if minus_sines_x is not None:
                values.baddbmm_(fused.cosine(angles, math.pi / 2), minus_sines_x)
            return values.baddbmm_(fused.cosine(angles), cosines_x)

        return with_features
