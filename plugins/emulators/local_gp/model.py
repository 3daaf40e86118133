"""The prior of the local Gaussian process, as GPyTorch modules. Every hyperparameter is standard normal a priori."""

from typing import Any

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor

# The priors' sds. A length is uncertain by a factor of e^1.5, as in Hvarfner, Hellsten and Nardi (2024), and so is a
# factor that all lengths share. A warp of 2.3 turns a decade on the log scale into the linear one.
_LOG_LENGTH_SD = 1.5
_SHEAR_SD = 0.3
_WARP_SD = 2.0
_LENGTH_IN_SDS = 4.0  # the median length along the region's longest axis, which so covers all of it
_SMALLEST_SD = 1e-7  # of the region along an axis. A fixed parameter has none at all.
_LARGEST_EXPONENT = 30.0  # of a warp, so that a point far outside the cube cannot overflow

# The nugget, relative to the process's variance. Its floor keeps the covariance positive definite in float64.
_JITTER = 1e-11
_LOG_NUGGET_MEAN = -18.0
_LOG_EDGE_NUGGET_MEAN = -14.0  # of the further one, at the edge of the region
_LOG_NUGGET_SD = 4.0
_LOG_GROWTH_SD = 0.6
_LARGEST_LOG_NUGGET = 100.0


class _StandardNormals(gpytorch.Module):
    """A module whose hyperparameters start at their priors' mean."""

    def add_hyperparameter(self, name: str, like: Tensor, *shape: int) -> None:
        self.register_parameter(name, torch.nn.Parameter(like.new_zeros(shape)))
        self.register_prior(f"{name}_prior", NormalPrior(like.new_zeros(()), like.new_ones(())), name)


class WarpedKernel(_StandardNormals, gpytorch.kernels.Kernel):
    """(1 + |A (w(a) - w(b))|²)^(-1/2), with a full matrix A and a warp w of each coordinate.

    That is the inverse multiquadric. It is a mixture of squared exponentials of all lengths, so it is as accurate as
    one on a smooth simulator, and better where the runs lie on several scales.

    The warp is w(u) = (exp(c (u - centre)) - 1) / c. A simulator is often simpler in a parameter than in its logarithm,
    or the reverse, and c finds which. A starts from the region's principal axes. Along each, the prior's median length
    is proportional to the geometric mean of the region's sd there and its largest: a direction is narrow because the
    outputs are steep along it, which need not mean that they bend sooner.

    Args:
        points, weights: `runs x coordinates`, and how much each run belongs to the region.
    """

    log_lengths: Tensor
    log_scale: Tensor
    shear: Tensor
    warp: Tensor

    def __init__(self, points: Tensor, weights: Tensor) -> None:
        super().__init__()
        weights = weights / weights.sum()
        centre = weights @ points
        variances, axes = torch.linalg.eigh(((points - centre).T * weights) @ (points - centre))
        sds = variances.clamp(min=_SMALLEST_SD**2).sqrt()
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()  # the same on every machine
        self.register_buffer("centre", centre)
        self.register_buffer("whitening", axes / sds)
        self.register_buffer("median_metric", axes / (_LENGTH_IN_SDS * (sds * sds.max()).sqrt()))
        size = points.shape[1]
        self.add_hyperparameter("log_lengths", points, size)
        self.add_hyperparameter("log_scale", points)
        self.add_hyperparameter("shear", points, size, size)  # only the entries above the diagonal have an effect
        self.add_hyperparameter("warp", points, size)

    def coordinates(self) -> "Coordinates":
        """The maps that the present hyperparameters give."""
        lengths = (_LOG_LENGTH_SD * (self.log_lengths + self.log_scale)).exp()
        metric = (self.median_metric + self.median_metric @ (_SHEAR_SD * self.shear.triu(1))) / lengths
        rate = _WARP_SD * self.warp
        rate = rate + torch.where(rate < 0, -1e-9, 1e-9)  # it divides
        return Coordinates(self.centre, rate, metric, self.whitening)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        coordinates = self.coordinates()
        a, _ = coordinates(x1)
        b, _ = coordinates(x2)
        return (1 + (a - b).square().sum(-1)).rsqrt() if diag else inverse_multiquadric(a, b)


class Coordinates:
    """From `... x coordinates` points to the kernel's isotropic coordinates, and the linear mean's basis functions."""

    def __init__(self, centre: Tensor, rate: Tensor, metric: Tensor, whitening: Tensor) -> None:
        self._centre = centre
        self._rate = rate
        self._metric = metric
        self._whitening = whitening

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        warped = ((points - self._centre) * self._rate).clamp(max=_LARGEST_EXPONENT).expm1() / self._rate
        return warped @ self._metric, torch.nn.functional.pad(warped @ self._whitening, (1, 0), value=1.0)


def inverse_multiquadric(a: Tensor, b: Tensor) -> Tensor:
    """(1 + |a - b|²)^(-1/2) between `... x n x coordinates` and `... x m x coordinates` points."""
    squares = (1 + a.square().sum(-1, keepdim=True)) + b.square().sum(-1).unsqueeze(-2)
    return (squares - (2 * a) @ b.mT).clamp(min=1).rsqrt()


class RemotenessNugget(_StandardNormals):
    """A run's variance beside the process's, and relative to it: nugget + edge_nugget remoteness^(1 + growth).

    The runs themselves so decide how far out they can be followed. An output's square grows as the remoteness does, and
    the nugget grows faster, so a run at a pole changes nothing.
    """

    log_nugget: Tensor
    log_edge_nugget: Tensor
    log_growth: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        for name in ("log_nugget", "log_edge_nugget", "log_growth"):
            self.add_hyperparameter(name, like)

    @property
    def common(self) -> Tensor:
        """The part that every point has."""
        return _JITTER + (_LOG_NUGGET_MEAN + _LOG_NUGGET_SD * self.log_nugget).clamp(max=_LARGEST_LOG_NUGGET).exp()

    def forward(self, remoteness: Tensor) -> Tensor:
        power = 1 + (_LOG_GROWTH_SD * self.log_growth).exp()
        at_edge = _LOG_EDGE_NUGGET_MEAN + _LOG_NUGGET_SD * self.log_edge_nugget
        return self.common + (at_edge + power * remoteness.clamp(min=1e-9).log()).clamp(max=_LARGEST_LOG_NUGGET).exp()


class LocalModel(gpytorch.Module):
    """The kernel and the nugget, which all series share."""

    def __init__(self, points: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.covar_module = WarpedKernel(points, weights)
        self.nugget = RemotenessNugget(points)

    def log_prior(self) -> Tensor:
        """Of all the hyperparameters."""
        terms = [prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in self.named_priors()]
        return torch.stack(terms).sum()
