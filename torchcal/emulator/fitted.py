"""What calibration, prediction, the checks, sensitivity analysis and planning may ask of an emulator.

An emulator models a few independent *series*: the outputs themselves, or their principal components. Its `Basis` maps
the series to the outputs. Points lie on the unit cube, with the inputs' coordinates before the parameters'.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.chunks import gathered
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg
from torchcal.gp.correlation import join
from torchcal.gp.reach import is_within_reach
from torchcal.priors.space import Space
from torchcal.study import Choices, Study

# The default methods take joint normals of this many points at a time, since their cost is quadratic in that number.
_CHUNK = 128
# Beside other points, which every chunk predicts again, a chunk is larger so that they are a small share of the work.
_LARGE_CHUNK = 512
# Relative to the prior variance. It lets a joint draw be factorised where the emulator is all but certain.
_DRAW_JITTER = 1e-8


class Prediction(NamedTuple):
    """`points x outputs` means and variances, in scaled units."""

    mean: Tensor
    variance: Tensor


class Moments(NamedTuple):
    """The joint normal of each series over the settings of the inputs, for a batch of rows.

    Attributes:
        mean: `rows x series x settings`.
        covariance: `rows x series x settings x settings`, with the nugget.
        backward: the vector-Jacobian product. It takes a scalar's gradients by the mean and by the covariance to its
            gradient by whatever the rows were computed from.
    """

    mean: Tensor
    covariance: Tensor
    backward: Callable[[Tensor, Tensor], Tensor]


Slice = Callable[[Tensor, bool], Moments]
"""From `rows x parameters` values of theta, and whether `backward` will be called, to the moments at (x, theta)."""

Marginals = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From n points to their `series x n` means and variances, and their `series x n x m` covariances with m others."""


class EmulatorPosterior(ABC):
    """The series given the runs, at fixed hyperparameters. This is the distribution that the likelihood sees.

    A subclass needs only `joint`. Every other method has a default in terms of it, with gradients by autograd.

    Attributes:
        nugget: for each series, the variance of the part of the simulator that is independent from point to point.
        prior_variance: for each series, the variance far from any run. It only sets the scale of jitters.
    """

    nugget: Tensor
    prior_variance: Tensor

    @abstractmethod
    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The normal distribution at `... x n x coordinates` points, without the nugget. It is differentiable in them.

        Returns:
            The `... x series x n` means, and the `... x series x n x n` covariances.
        """

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `series x n` means and variances at `n x coordinates` points, with the nugget."""

        def of_chunk(chunk: Tensor) -> Tensor:
            mean, covariance = self.joint(chunk)
            return torch.stack([mean, linalg.diagonal(covariance)])

        mean, variance = gathered(map(of_chunk, points.split(_CHUNK)), len(points), 2)
        return mean, variance.clamp(min=0) + self.nugget.unsqueeze(-1)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The `series x len(a) x len(b)` covariances between two sets of points, without the nugget."""
        if b is a:
            return self.joint(a)[1]
        return self.joint(torch.cat([a, b]))[1][:, : len(a), len(a) :]

    def beside(self, others: Tensor) -> Marginals:
        """`marginals` together with `covariance` against `others`, for callers that ask about many sets of points."""

        def of_chunk(chunk: Tensor) -> Tensor:
            """`series x len(chunk) x (2 + len(others))`: the mean, the variance and then the covariances."""
            size = len(chunk)
            mean, covariance = self.joint(torch.cat([chunk, others]))
            moments = torch.stack([mean[:, :size], linalg.diagonal(covariance)[:, :size]], -1)
            return torch.cat([moments, covariance[:, :size, size:]], -1)

        def at(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            if points is others:
                mean, covariance = self.joint(points)
                variance = linalg.diagonal(covariance)
            else:
                packed = gathered(map(of_chunk, points.split(_LARGE_CHUNK)), len(points), 1)
                mean = packed[..., 0]
                variance = packed[..., 1]
                covariance = packed[..., 2:]
            return mean, variance.clamp(min=0) + self.nugget.unsqueeze(-1), covariance

        return at

    def on_slice(self, x: Tensor) -> Slice:
        """The moments at the `settings x inputs` points `x`, as a function of theta. The samplers' inner loop."""

        def at(theta: Tensor, gradient: bool) -> Moments:
            # A trajectory that has diverged must not reach a user's code. Its NaN is put back afterwards.
            sound = is_within_reach(theta)
            theta = torch.where(sound.unsqueeze(-1), theta.detach(), 0.5).requires_grad_(gradient)
            with torch.set_grad_enabled(gradient):
                mean, covariance = self.joint(join(x, theta))

            def backward(by_mean: Tensor, by_covariance: Tensor) -> Tensor:
                return _vector_jacobian_product([(mean, by_mean), (covariance, by_covariance)], theta)

            nuggets = self.nugget.view(-1, 1, 1) * linalg.identity(len(x), x)
            shown = torch.where(sound.view(-1, 1, 1), mean.detach(), torch.nan)
            return Moments(shown, covariance.detach() + nuggets, backward)

        return at

    def draw_function(self, knots: Tensor, generator: Generator) -> Callable[[Tensor], Tensor]:
        """An approximate draw of the series, as a function from n points to `series x n` values.

        It is the mean given a joint draw at the `knots`: m(p) + C(p, knots) C(knots, knots)^-1 (draw - m(knots)).
        """
        weights = self._draw_weights(self.covariance(knots, knots), generator)

        def of_chunk(chunk: Tensor) -> Tensor:
            mean, covariance = self.joint(torch.cat([chunk, knots]))
            size = len(chunk)
            return mean[:, :size] + (covariance[:, :size, size:] @ weights)[..., 0]

        return lambda points: gathered(map(of_chunk, points.split(_LARGE_CHUNK)), len(points), 1)

    def _draw_weights(self, covariance: Tensor, generator: Generator) -> Tensor:
        """C^-1 e for a draw e ~ N(0, C), where C is this `series x n x n` covariance plus the nugget."""
        jitter = self.nugget + _DRAW_JITTER * self.prior_variance
        factor = linalg.cholesky(covariance + jitter.view(-1, 1, 1) * linalg.identity(covariance.shape[-1], covariance))
        return linalg.solve_upper(factor, randomness.normal(generator, *covariance.shape[:2], 1))

    def closeness(self, points: Tensor, runs: Tensor) -> Tensor:
        """For each of the `runs`, a number that is larger the more it has in common with the nearest of `points`."""
        return -torch.cdist(points, runs).amin(0)


def _vector_jacobian_product(pairs: Sequence[tuple[Tensor, Tensor]], argument: Tensor) -> Tensor:
    """The gradient by `argument` of the sum of output * adjoint over the pairs. An output may be a constant."""
    varying = [(output, adjoint) for output, adjoint in pairs if output.requires_grad]
    if not varying:
        return torch.zeros_like(argument)
    outputs, adjoints = zip(*varying, strict=True)
    (gradient,) = torch.autograd.grad(outputs, argument, adjoints, allow_unused=True)
    return torch.zeros_like(argument) if gradient is None else gradient


class SampledHyperparameters(ABC):
    """An emulator's hyperparameters, where they are sampled together with theta. Only the built-in one has such.

    Attributes:
        space: their priors.
        mode: their unconstrained coordinates at the mode given the runs alone.
    """

    space: Space
    mode: Tensor

    @abstractmethod
    def laplace_factor(self) -> Tensor:
        """A square root of their covariance given the runs alone, by Laplace's approximation at `mode`."""

    @abstractmethod
    def evaluate(self, values: Tensor, points: Tensor) -> tuple[Tensor, Moments]:
        """The runs' log likelihood at each row of `values`, and the moments at its `settings x coordinates` points.

        The moments' `backward` adds the gradient of the runs' log likelihood to its result, which is by `values`.
        """


@dataclass(frozen=True)
class EmulatorAccount:
    """What a result says about the emulator that was fitted.

    Attributes:
        chosen: settings that the result's study needs, in order to give this emulator again.
        found: what the other "auto" settings became in fitting.
        fixed: the hyperparameters that were fitted and then held, in the user's units.
    """

    chosen: Choices = field(default_factory=dict)
    found: Choices = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    fixed: dict[str, float] | None = None


class FittedEmulator(ABC):
    """A study's emulator, fitted to its successful runs.

    Wherever a method takes `values`, they are `rows x quantities` values of `sampled.space`. They are ignored unless
    the hyperparameters are sampled.

    Attributes:
        points: the successful runs, `runs x coordinates`.
        rank: about how many kernel evaluations one prediction costs. The samplers size their work by it.
        sampled: the hyperparameters that are sampled with theta, if any are.
        hyperparameter_names: those for which a study may give priors.
        learns: whether more runs would improve it. A user's own function does not learn.
        estimates_nugget: whether it could take a stochastic simulator's scatter for a nugget.
        certain: whether it claims to have no error, so that the likelihood need not carry its covariance.
        near_runs: the points of the runs around the posterior, if it is accurate only there.
        optimism: by how many times its errors at new points may exceed what `leave_one_out` shows.
    """

    rank: int
    sampled: SampledHyperparameters | None = None
    hyperparameter_names: Sequence[str] = ()
    learns = True
    estimates_nugget = False
    certain = False
    near_runs: Tensor | None = None
    optimism = 1.0

    def __init__(self, basis: Basis, points: Tensor) -> None:
        self.basis = basis
        self.points = points

    @property
    def device(self) -> torch.device:
        return self.points.device

    @property
    def series(self) -> int:
        """How many series it models."""
        return self.basis.loadings.shape[1]

    @property
    def draw_cost(self) -> int:
        """About how many multiplications a drawn function of one series takes at one point."""
        return self.rank

    @abstractmethod
    def posterior(self, values: Tensor | None = None) -> EmulatorPosterior:
        """The distribution that the likelihood sees. Only `on_slice` takes more than one row of `values`."""

    @abstractmethod
    def leave_one_out(self, values: Tensor | None = None) -> Prediction:
        """Each successful run as predicted without it. A run that was never left out gets NaN."""

    @abstractmethod
    def account(self, study: Study) -> EmulatorAccount:
        """What the result should say about it."""

    @abstractmethod
    def record(self) -> Any:
        """All that fitting found, as a record that can be stored. With the study, it makes the emulator again."""

    def predict(self, points: Tensor, values: Tensor | None = None) -> Prediction:
        """The outputs at `n x coordinates` points. An emulator may recalibrate these variances beyond `posterior`'s."""
        return self.to_outputs(*self.posterior(values).marginals(points))

    def kernel(self, values: Tensor | None = None) -> Kernel | None:
        """The fitted GPyTorch kernel on the unit cube, with a batch entry for each of several series. None if none."""
        return None

    def to_outputs(self, mean: Tensor, variance: Tensor) -> Prediction:
        """The outputs' moments, from the series' `series x points` means and variances."""
        basis = self.basis
        if basis.transforms is not None:
            output_mean, output_variance, _ = basis.transforms.moments(mean, variance)
            return Prediction(output_mean.T, output_variance.T)
        output_mean = basis.offset + (basis.loadings @ mean).T
        output_variance = (basis.loadings.square() @ variance).T + basis.left_out
        return Prediction(output_mean, output_variance)
