"""The prior that the two GP classifiers share: equations 5 and 6, with the priors of equation 7."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchcal.plugin import (
    HostCorrelation,
    Prior,
    Quantity,
    Runs,
    Space,
    choose_prior,
    fixed,
    kernel_quantities,
    linalg,
    make_correlation,
    uniform,
)

from .hosted import HostSpace

JITTER = 1e-6  # relative to the GP's variance. It is fixed, so that the target does not depend on the state.


class LatentModel:
    """A run succeeds where mean + sd * GP + noise is positive. Values are `batch x (mean, sd, kernel...)`.

    The clipped GP has sd 1 and no noise but the jitter; the probit GP has standard normal noise.

    Args:
        kernel: a built-in kernel's name, or a GPyTorch kernel.
        noisy: whether this is the probit GP.
        scaled: whether the lengths' default prior is log-normal, and grows with the number of columns.

    Attributes:
        noise: the noise's variance, 0 or 1.
    """

    def __init__(self, runs: Runs, kernel: Any, priors: Mapping[str, Prior], noisy: bool, scaled: bool) -> None:
        device = runs.points.device
        given = dict(priors)
        self.correlation = make_correlation(kernel, runs.columns, runs.widths, device, "classifier.kernel")
        scaled_to = len(runs.columns) if scaled else 0
        quantities = [
            Quantity("mean", choose_prior(given, "mean", None)),
            Quantity("sd", choose_prior(given, "sd", uniform(0.0, 10.0)) if noisy else fixed(1.0)),
            *kernel_quantities(self.correlation.names, self.correlation.priors, given, "", scaled_to),
        ]
        self.space = Space(quantities, device)
        self.host_space = HostSpace(self.space)
        self.host_correlation = HostCorrelation(self.correlation, runs.widths, device)
        self.samples_mean = not quantities[0].fixed
        self.noise = float(noisy)
        self.scaled = scaled

    def covariance(self, points: Tensor, values: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        """Lower triangles of the correlation and of the covariance, which has `noise` added to its diagonal."""
        correlation = self.correlation.lower(points, values[:, 2:])
        variance = values[:, 1:2].square()
        covariance = variance.unsqueeze(-1) * correlation
        linalg.diagonal(covariance).add_(JITTER * variance + noise)
        return correlation, covariance

    def cross(self, a: Tensor, b: Tensor, values: Tensor) -> Tensor:
        """The GP's `batch x len(a) x len(b)` covariances."""
        return self.correlation(a, b, values[:, 2:]).mul_(values[:, 1, None, None].square())

    def variance(self, points: Tensor, values: Tensor) -> Tensor:
        """The GP's `batch x n` prior variances."""
        return values[:, 1:2].square() * (self.correlation.diagonal(points, values[:, 2:]) + JITTER)

    def pull(self, points: Tensor, values: Tensor, correlation: Tensor, by_mean: Tensor, adjoint: Tensor) -> Tensor:
        """The vector-Jacobian product of the mean and of `covariance`: a function's gradient by `values`.

        Args:
            correlation: as `covariance` gives it.
            by_mean: the function's `batch` derivatives by the mean.
            adjoint: the lower triangle of its gradient by the covariance.
        """
        sd = values[:, 1:2]
        by_kernel = sd.square() * self.correlation.pull_lower(points, values[:, 2:], correlation, adjoint)
        by_sd = torch.zeros_like(sd)
        if self.noise:
            on_diagonal = (linalg.diagonal(adjoint) * (linalg.diagonal(correlation) - JITTER)).sum(-1)
            by_sd = 2 * sd * (2 * (adjoint * correlation).sum((1, 2)) - on_diagonal).unsqueeze(-1)
        return torch.cat([by_mean.unsqueeze(-1), by_sd, by_kernel], -1)
