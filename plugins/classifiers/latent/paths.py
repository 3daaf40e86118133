"""A GP classifier's posterior draws as whole functions: equation 9, by pathwise conditioning (Wilson et al. 2020).

A draw f of the prior becomes one of the posterior by Matheron's rule, f + K(., anchors) K^-1 (latent - f(anchors)). For
a built-in kernel, f is a sum of random Fourier features. A user's kernel has no known spectrum, so the function is
drawn jointly at the anchors and at further "filler" points, and interpolated between them.
"""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchcal.plugin import OnSlice, Paths, ProductCorrelation, State, Waves, from_numpy, linalg

from .model import JITTER, LatentModel

FILLERS = 256  # as many as a built-in kernel has features, so that a realisation costs about the same
_PROBES = 64  # further points still, over which the variance that the fillers miss is averaged


def make_fillers(points: Tensor) -> Tensor:
    """The fillers and then the probes, which fill the unit cube. A coordinate with only two values keeps to them."""
    filled = from_numpy(qmc.Halton(points.shape[1], seed=0).random(FILLERS + _PROBES), points.device)
    low = points.amin(0)
    high = points.amax(0)
    two_valued = ((points == low) | (points == high)).all(0)
    return torch.where(two_valued, torch.where(filled < 0.5, low, high), filled)


def _normals(seeds: list[int], count: int) -> np.ndarray:
    """`seeds x count` standard normals, from the stream that NumPy has frozen."""
    random = np.random.RandomState(0)
    white = np.empty((len(seeds), count))
    for row, seed in zip(white, seeds, strict=True):
        random.seed([seed % 2**32, seed >> 32, 1])
        row[:] = random.standard_normal(count)
    return white


class LatentPaths:
    """Pathwise conditioning on latent values at `anchors`, which carry noise of variance `noise`."""

    def __init__(self, model: LatentModel, anchors: Tensor, noise: float, fillers: Tensor | None) -> None:
        self.model = model
        self.noise = noise
        self.size = len(anchors)
        self.anchors = anchors if fillers is None else torch.cat([anchors, fillers[:FILLERS]])
        self.probes = None if fillers is None else fillers[FILLERS:]

    def _waves(self, seeds: list[int]) -> Waves | None:
        """Each seed's random Fourier features, or None for a user's kernel."""
        correlation = self.model.correlation
        if not isinstance(correlation, ProductCorrelation):
            return None
        return Waves.draw(correlation.kernel.family, self.anchors.shape[1], seeds, self.anchors.device)

    def precompute(self, states: State, seeds: list[int]) -> State:
        """For each of `draws` states, the `draws x anchors` kernel weights of its path and of its kriging mean."""
        values = states["values"]
        size = self.size
        count = len(self.anchors)
        white = from_numpy(_normals(seeds, count), values.device)
        noise = self.noise * (torch.arange(count, device=values.device) < size).to(values)  # none at a filler
        waves = self._waves(seeds)
        weights = []
        # Consecutive draws with the same kernel share a factorisation.
        repeats = torch.unique_consecutive(values[:, 1:], dim=0, return_counts=True)[1].tolist()
        for rows in torch.arange(len(values), device=values.device).split(repeats):
            shared = values[rows[:1]]
            variance = shared[:, 1].square()
            factor = linalg.cholesky(self.model.covariance(self.anchors, shared, noise)[1])[0]
            centred = states["latent"][rows] - values[rows, :1]
            # `solved` is L^-1 times what is interpolated: a column for each path, and then one for each mean.
            if waves is None:
                known = linalg.solve_lower(factor[:size, :size], centred.T)
                fresh = self._inflation(shared, factor) * white[rows, size:].T
                solved = torch.cat([torch.cat([known, fresh]), torch.cat([known, 0 * fresh])], 1)
            else:
                assert isinstance(self.model.correlation, ProductCorrelation)
                scaled = self.anchors * self.model.correlation.rates(shared[:, 2:])
                prior = torch.cat([waves.select(some)(scaled.expand(len(some), -1, -1)) for some in rows.split(4)])
                misfit = centred - shared[:, 1:2] * prior - (self.noise + JITTER * variance).sqrt() * white[rows]
                solved = linalg.solve_lower(factor, torch.cat([misfit, centred]).T)
            weights.append((variance * linalg.solve_upper(factor, solved)).T.unflatten(0, (2, len(rows))))
        path, mean = torch.cat(weights, 1)
        return {"values": values, "path_weights": path, "mean_weights": mean}

    def _inflation(self, values: Tensor, factor: Tensor) -> Tensor:
        """The fillers carry only part of the variance that the runs leave; this restores its average."""
        assert self.probes is not None
        explained = linalg.solve_lower(factor, self.model.cross(self.anchors, self.probes, values)[0]).square()
        left = (self.model.variance(self.probes, values)[0] - explained[: self.size].sum(0)).clamp(min=0)
        return (left.sum() / explained[self.size :].sum().clamp(min=1e-12)).sqrt()

    def on_slice(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        """The paths of what `precompute` gave, or under the rule "mean" their kriging means."""
        values = stored["values"]
        predictive = rule == "predictive"
        weights = stored["path_weights" if predictive else "mean_weights"]
        waves = self._waves(seeds) if predictive else None
        paths = Paths(self.model.correlation, self.anchors, values[:, 2:], values[:, 0], values[:, 1], weights, waves)
        return paths.on_slice
