"""A study's emulator: the Gaussian process eta of the paper's section 2, given the successful runs alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.emulator import estimate, sparse
from torchcal.emulator.basis import Basis
from torchcal.emulator.estimate import Estimate
from torchcal.emulator.farness import Looseness, Misfit
from torchcal.emulator.kriging import Conditioned, Kriging, leave_one_out
from torchcal.gp.custom import make_correlation
from torchcal.gp.trend import SLOPE, WithTrend
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Quantity, Space, choose_prior, fixed, kernel_quantities, labelled, log_normal, uniform
from torchcal.study import Prior, Study

MOST_RUNS_FOR_SPARSE_MODE = 1500


class Prediction(NamedTuple):
    """`... x points x outputs` means and variances, in scaled units."""

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Form:
    """The default is the paper's.

    Attributes:
        linear: the mean is linear in the inputs and parameters.
        scaled: the default priors of the lengths and the sd are log-normal, so that no bound binds.
        at_mode: the hyperparameters stay at their mode, where `emulator.fit = "auto"` would otherwise sample them.
    """

    linear: bool = False
    scaled: bool = False
    at_mode: bool = False


@dataclass(frozen=True)
class EmulatorFit:
    """All that fitting finds. With the study, it makes the emulator again."""

    basis: Basis
    fitted: Estimate
    form: Form | None = None


class Emulator:
    """One Gaussian process for each series of a basis. The study's emulator settings must be resolved.

    Attributes:
        joint: its hyperparameters are sampled with theta, and `estimate` is only where their chains start.
        kernel: the `correlation` without the linear mean's part.
        component_space, space: the hyperparameters of one series, and of all in turn.
    """

    def __init__(self, study: Study, basis: Basis, fitted: Estimate | None = None, form: Form | None = None) -> None:
        device, settings, columns = basis.scores.device, study.settings.emulator, [*study.inputs, *study.parameters]
        self.device, self.basis, self._estimate = device, basis, fitted
        self.form = form or Form(settings.mean == "linear", settings.lengths == "scaled")
        self.joint = settings.fit == "joint" and not self.form.at_mode
        self.sparse, self.rank = settings.approximation == "sparse", settings.rank
        self.kernel = make_correlation(
            settings.kernel, [c.name for c in columns], [c.width for c in columns], device, "emulator.kernel"
        )
        self.correlation = WithTrend(self.kernel) if self.form.linear else self.kernel
        self.points = host.to_tensor(np.hstack([study.run_x, study.run_t])[study.success], device)
        self.kriging = Kriging(self.correlation, self.points, basis)
        self._widened = settings.intervals == "auto"
        loose = basis.discount is not None and self._widened and not np.isnan(study.field_y).all()
        self._misfit = Misfit(study) if loose else None

        own = self._quantities(study)
        if basis.truncation is None:
            rates = [0.0] * self.components if basis.transforms is None else basis.transforms.rate[:, 0].tolist()
            pairs = zip(study.outputs, rates, strict=True)
            labels = [(o.name if len(study.outputs) > 1 else None, rate or o.scale) for o, rate in pairs]
        else:
            labels = [(f"component_{c + 1}", 1.0) for c in range(self.components)]
        every = [
            replace(q, name=labelled(q.name, label), factor=scale if q.name == "emulator.sd" else 1.0)
            for label, scale in labels
            for q in own
        ]
        self.component_space, self.space = Space(own, device), Space(every, device)

    def _quantities(self, study: Study) -> list[Quantity]:
        given, setting, kernel = study.hyperparameters, study.settings.emulator.nugget, self.kernel
        nugget = Prior(kind="log_uniform", low=1e-8, high=1.0) if setting == "estimate" else fixed(float(setting))
        sd = log_normal(1.0, 3.0) if self.form.scaled else uniform(0.0, 3.0)
        scaled_to = self.form.scaled * len(study.inputs + study.parameters)
        # A larger slope would drown the smallest nugget in rounding errors.
        slope = choose_prior(given, f"emulator.{SLOPE}", Prior(kind="log_uniform", low=0.01, high=100.0))
        return [
            Quantity("emulator.sd", choose_prior(given, "emulator.sd", sd)),
            Quantity("emulator.nugget", choose_prior(given, "emulator.nugget", nugget)),
            *kernel_quantities(kernel.names, kernel.priors, given, "emulator.", scaled_to),
            *[Quantity(f"emulator.{SLOPE}", slope)] * self.form.linear,
        ]

    @property
    def transforms(self) -> tuple[str, ...]:
        """The scale on which each output is emulated."""
        return ("none",) * len(self.basis.offset) if self.basis.transforms is None else self.basis.transforms.kinds

    @property
    def components(self) -> int:
        return len(self.basis.scores)

    @property
    def sampled(self) -> bool:
        """Whether it differs from one posterior draw to the next."""
        return self.joint and self.space.size > 0

    @property
    def estimate(self) -> Estimate:
        assert self._estimate is not None, "The emulator has not been fitted."
        return self._estimate

    def modes(self, seed: int, workers: Workers, starts: Tensor | None = None) -> Tensor:
        """Each component's `components x size` free mode given the runs, perhaps from such `starts`."""
        most = MOST_RUNS_FOR_SPARSE_MODE if self.sparse else len(self.points)
        tasks = [
            (
                c,
                self.component_space,
                most,
                not self.joint,
                randomness.derive_seed(seed, c),
                None if starts is None else starts[c : c + 1],
            )
            for c in range(self.components)
        ]
        return torch.cat(workers.map(estimate.component_mode, self.kriging, tasks))

    def fit_at(self, free: Tensor, seed: int, workers: Workers) -> Estimate:
        """The estimate at these `components x size` free hyperparameters."""
        found = Estimate(free, self.component_space.values(free))
        return sparse.solve(self.kriging, found, int(self.rank), seed, workers) if self.sparse else found

    @cached_property
    def at_mode(self) -> Conditioned:
        if self.sparse:
            return sparse.condition(self.kriging, self.estimate)
        return estimate.condition_exactly(self.kriging, self.estimate.values)

    def conditioned(self, values: Tensor | None = None) -> Conditioned:
        """The emulator at each row of `chains x values` if it is sampled, or else the one that all chains share."""
        if values is None or not self.sampled:
            return self.at_mode
        return self.kriging.condition(values.reshape(len(values) * self.components, -1))[0]

    def marginals(self, fit: Conditioned, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The `components x points` means and variances, and the two factors of their covariances."""
        correlation, variance = self.correlation, fit.variance.unsqueeze(-1)
        mean, reduced, gap = fit.project(variance.unsqueeze(-1) * correlation(points, fit.anchors, fit.parameters))
        if fit.support:
            mean = mean + (correlation(points, fit.support[0], fit.parameters) @ fit.support[1].unsqueeze(-1))[..., 0]
        prior = variance * correlation.diagonal(points, fit.parameters) + fit.nugget.unsqueeze(-1)
        return mean, prior - reduced.square().sum(-1) + gap[..., 0].square(), reduced, gap

    def covariance(self, fit: Conditioned, a: Tensor, b: Tensor) -> Tensor:
        """The `components x len(a) x len(b)` covariances given the runs, without the nugget."""
        left = self.marginals(fit, a)[2:]
        right = left if b is a else self.marginals(fit, b)[2:]
        prior = fit.variance.view(-1, 1, 1) * self.correlation(a, b, fit.parameters)
        return prior.baddbmm_(left[0], right[0].mT, alpha=-1).baddbmm_(left[1], right[1].mT)

    def as_outputs(self, mean: Tensor, variance: Tensor) -> Prediction:
        """From `components x points` moments."""
        basis = self.basis
        if basis.transforms is not None:
            return Prediction(*(moment.T for moment in basis.transforms.moments(mean, variance)[:2]))
        return Prediction(
            basis.offset + (basis.loadings @ mean).T, (basis.loadings.square() @ variance).T + basis.left_out
        )

    def along(self, fit: Conditioned, x: Tensor, theta: Tensor) -> Tensor:
        """The `len(theta) x len(x) x outputs` medians, which cost far less than variances."""
        points, weights = fit.support or (fit.anchors, fit.variance.unsqueeze(-1) * fit.weights)
        at, theta = self.correlation.expansion(x, points, fit.parameters, weights), theta.expand(len(weights), -1, -1)
        parts = theta.split(max(1, min(500, 2**22 // weights.numel())), 1)
        means = gathered((at(part)[0] for part in parts), theta.shape[1], 1).flatten(1) + fit.level.unsqueeze(-1)
        return self.as_outputs(means, 0 * means).mean.unflatten(0, (-1, len(x)))

    def _misfits(self, points: Tensor, means: Tensor) -> np.ndarray:
        """At the parameters of `points`, where the series are predicted to have these means."""
        assert self._misfit is not None
        x = host.to_tensor(self._misfit.x, self.device)
        if not x.shape[1]:
            return self._misfit(host.to_numpy(self.as_outputs(means, 0 * means).mean.unsqueeze(1)))
        theta, index = points[:, x.shape[1] :].unique_consecutive(dim=0, return_inverse=True)
        return self._misfit(host.to_numpy(self.along(self.at_mode, x, theta)))[host.to_numpy(index)]

    @cached_property
    def _looseness(self) -> Looseness:
        basis, (residual, variance) = self.basis, self._left_out(self.at_mode)
        runs = residual.isfinite().any(0)
        misfits = self._misfits(self.points[runs], (basis.scores - residual.nan_to_num(0.0))[:, runs])
        return Looseness.of(misfits, (residual.square() / variance)[:, runs])

    @cached_property
    def _steepening(self) -> sparse.Steepening:
        return sparse.Steepening.of(self.kriging, self.estimate, self.at_mode)

    def _loosened(self, points: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """The variances of `marginals`, raised where the runs are followed only loosely."""
        if self._misfit is None:
            return variance
        return variance * host.to_tensor(self._looseness(self._misfits(points, mean)), self.device)

    def predict(self, points: Tensor, values: Tensor | None = None) -> Prediction:
        """The simulator at `points x coordinates` of the unit cube. `values` is one row of `space`'s."""
        fit, size = self.conditioned(values), max(1, 2**22 // (self.components * len(self.points)))
        parts = (torch.stack(self.marginals(fit, some)[:2]) for some in points.split(size))
        mean, variance = gathered(parts, len(points), 2)
        if self.sparse and self._widened:
            variance = self._steepening(variance - fit.nugget.unsqueeze(-1)) + fit.nugget.unsqueeze(-1)
        return self.as_outputs(mean, self._loosened(points, mean, variance))

    def _left_out(self, fit: Conditioned) -> tuple[Tensor, Tensor]:
        """The series' residuals and their variances. A discount has seen its run, so looseness stands in for it."""
        basis, solved = self.basis, self.estimate
        if solved.residuals is not None and solved.variances is not None:
            residual, variance = solved.residuals, solved.variances
        else:
            residual, variance = leave_one_out(fit)
        if self._misfit is not None and basis.discount is not None:
            variance = (variance - basis.discount).maximum(fit.nugget.unsqueeze(-1))
        return residual if basis.known is None else residual.where(basis.known > 0, torch.nan), variance

    def leave_one_out(self, values: Tensor | None = None) -> Prediction:
        """Each run as predicted from the others. A sparse emulator leaves out only some, and the rest get NaN."""
        basis, (residual, variance) = self.basis, self._left_out(self.conditioned(values))
        if basis.known is not None:
            residual, variance = (part.where(basis.known > 0, 0.0) for part in (residual, variance))
        mean, runs = basis.scores - residual, (residual.isfinite() & (variance > 0)).any(0)
        if self._misfit is not None:
            seen = (basis.scores - residual.nan_to_num(0.0))[:, runs]
            variance[:, runs] = self._loosened(self.points[runs], seen, variance[:, runs])
        if basis.uncertainty is not None:
            variance = (variance - basis.uncertainty).clamp(min=0)
        return self.as_outputs(mean, variance)
