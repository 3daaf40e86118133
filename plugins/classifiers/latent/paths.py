"""A GP classifier's posterior draws as whole functions: equation 9, by pathwise conditioning (Wilson et al. 2020)."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchcal.plugin import OnSlice, Paths, ProductCorrelation, State, Waves, from_numpy, linalg

from .model import JITTER, LatentModel

FILLERS = 256
_PROBES = 64


def make_fillers(points: Tensor) -> Tensor:
    """Space-filling points for a kernel with no known spectrum. A coordinate with two values keeps to them."""
    filled = from_numpy(qmc.Halton(points.shape[1], seed=0).random(FILLERS + _PROBES), points.device)
    low, high = points.amin(0), points.amax(0)
    return torch.where(((points == low) | (points == high)).all(0), torch.where(filled < 0.5, low, high), filled)


def _normals(seeds: list[int], count: int) -> np.ndarray:
    """`seeds x count` standard normals, from the stream that NumPy has frozen."""
    random, white = np.random.RandomState(0), np.empty((len(seeds), count))
    for row, seed in zip(white, seeds, strict=True):
        random.seed([seed % 2**32, seed >> 32, 1])
        row[:] = random.standard_normal(count)
    return white


class LatentPaths:
    """Pathwise conditioning on latent values at `anchors`, which carry noise of variance `noise`."""

    def __init__(self, model: LatentModel, anchors: Tensor, noise: float, fillers: Tensor | None) -> None:
        self.model, self.noise, self.size = model, noise, len(anchors)
        self.anchors = anchors if fillers is None else torch.cat([anchors, fillers[:FILLERS]])
        self.probes = None if fillers is None else fillers[FILLERS:]

    def _waves(self, seeds: list[int]) -> Waves | None:
        correlation = self.model.correlation
        if not isinstance(correlation, ProductCorrelation):
            return None
        return Waves.draw(correlation.kernel.family, self.anchors.shape[1], seeds, self.anchors.device)

    def precompute(self, states: State, seeds: list[int]) -> State:
        """The kernel weights of each draw's path, and of its kriging mean."""
        values, size, count = states["values"], self.size, len(self.anchors)
        white = from_numpy(_normals(seeds, count), values.device)
        noise = self.noise * (torch.arange(count, device=values.device) < size).to(values)
        waves, weights = self._waves(seeds), []
        # Consecutive draws with the same kernel share a factorisation.
        repeats = torch.unique_consecutive(values[:, 1:], dim=0, return_counts=True)[1].tolist()
        for rows in torch.arange(len(values), device=values.device).split(repeats):
            own, variance = values[rows[:1]], values[rows[:1], 1].square()
            factor = linalg.cholesky(self.model.covariance(self.anchors, own, noise)[1])[0]
            centred = states["latent"][rows] - values[rows, :1]
            if waves is None:
                known = linalg.solve_lower(factor[:size, :size], centred.T)
                fresh = self._inflation(own, factor) * white[rows, size:].T
                solved = torch.cat([torch.cat([known, fresh]), torch.cat([known, 0 * fresh])], 1)
            else:
                assert isinstance(self.model.correlation, ProductCorrelation)
                scaled = self.anchors * self.model.correlation.rates(own[:, 2:])
                prior = torch.cat([waves.select(some)(scaled.expand(len(some), -1, -1)) for some in rows.split(4)])
                misfit = centred - own[:, 1:2] * prior - (self.noise + JITTER * variance).sqrt() * white[rows]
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
        values, predictive = stored["values"], rule == "predictive"
        weights, waves = (stored["path_weights"], self._waves(seeds)) if predictive else (stored["mean_weights"], None)
        paths = Paths(self.model.correlation, self.anchors, values[:, 2:], values[:, 0], values[:, 1], weights, waves)
        return paths.on_slice
