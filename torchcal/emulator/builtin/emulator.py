"""A study's emulator: the Gaussian process eta of the paper's section 2, given the successful runs alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.emulator.basis import Basis, successful_points
from torchcal.emulator.builtin import estimate, sparse
from torchcal.emulator.builtin.account import account
from torchcal.emulator.builtin.estimate import Estimate
from torchcal.emulator.builtin.farness import Looseness, Misfit
from torchcal.emulator.builtin.kriging import Conditioned, Kriging, leave_one_out
from torchcal.emulator.builtin.posterior import KrigingHyperparameters, KrigingPosterior
from torchcal.emulator.fitted import EmulatorAccount, FittedEmulator, Prediction
from torchcal.gp.custom import make_correlation
from torchcal.gp.export import fitted_kernel
from torchcal.gp.trend import SLOPE, WithTrend
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Quantity, Space, choose_prior, fixed, kernel_quantities, labelled, log_normal, uniform
from torchcal.study import Choices, Prior, Study

MOST_RUNS_FOR_SPARSE_MODE = 1500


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


class GPEmulator(FittedEmulator):
    """One Gaussian process for each series of a basis. The study's emulator settings must be resolved.

    Attributes:
        joint: its hyperparameters are sampled with theta, and `estimate` is only where their chains start.
        stationary: the `correlation` without the linear mean's part.
        component_space, space: the hyperparameters of one series, and of all in turn.
    """

    def __init__(self, study: Study, basis: Basis, fitted: Estimate | None = None, form: Form | None = None) -> None:
        device, settings, columns = basis.scores.device, study.settings.emulator, [*study.inputs, *study.parameters]
        super().__init__(basis, successful_points(study, device))
        self._estimate = fitted
        self.form = form or Form(settings.mean == "linear", settings.lengths == "scaled")
        self.joint = settings.fit == "joint" and not self.form.at_mode
        self.sparse, self.rank = settings.approximation == "sparse", int(settings.rank)
        self.stationary = make_correlation(
            settings.kernel, [c.name for c in columns], [c.width for c in columns], device, "emulator.kernel"
        )
        self.correlation = WithTrend(self.stationary) if self.form.linear else self.stationary
        self.kriging = Kriging(self.correlation, self.points, basis)
        self._widened = settings.intervals == "auto"
        loose = basis.discount is not None and self._widened and not np.isnan(study.field_y).all()
        self._misfit = Misfit(study) if loose else None

        own = self._quantities(study)
        if basis.truncation is None:
            rates = [0.0] * self.series if basis.transforms is None else basis.transforms.rate[:, 0].tolist()
            pairs = zip(study.outputs, rates, strict=True)
            labels = [(o.name if len(study.outputs) > 1 else None, rate or o.scale) for o, rate in pairs]
        else:
            labels = [(f"component_{c + 1}", 1.0) for c in range(self.series)]
        every = [
            replace(q, name=labelled(q.name, label), factor=scale if q.name == "emulator.sd" else 1.0)
            for label, scale in labels
            for q in own
        ]
        self.component_space, self.space = Space(own, device), Space(every, device)
        self.hyperparameter_names = [quantity.name for quantity in own]
        self.estimates_nugget = "emulator.nugget" in self.component_space.names
        if self.joint and self.space.size and fitted is not None:
            self.sampled = KrigingHyperparameters(self.kriging, self.space, self.component_space, fitted.free)

    def _quantities(self, study: Study) -> list[Quantity]:
        given, setting, kernel = study.hyperparameters, study.settings.emulator.nugget, self.stationary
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
            for c in range(self.series)
        ]
        return torch.cat(workers.map(estimate.component_mode, self.kriging, tasks))

    def fit_at(self, free: Tensor, seed: int, workers: Workers) -> Estimate:
        """The estimate at these `components x size` free hyperparameters."""
        found = Estimate(free, self.component_space.values(free))
        return sparse.solve(self.kriging, found, self.rank, seed, workers) if self.sparse else found

    @cached_property
    def at_mode(self) -> Conditioned:
        if self.sparse:
            return sparse.condition(self.kriging, self.estimate)
        return estimate.condition_exactly(self.kriging, self.estimate.values)

    def posterior(self, values: Tensor | None = None) -> KrigingPosterior:
        if values is None or self.sampled is None:
            fit = self.at_mode
        else:
            fit = self.kriging.condition(values.reshape(len(values) * self.series, -1))[0]
        return KrigingPosterior(fit, self.correlation, self.stationary, self.series)

    def kernel(self, values: Tensor | None = None) -> Kernel | None:
        """Its output scale is the variance of the series in scaled units. The nugget is no part of it."""
        if values is None or self.sampled is None:
            values = self.estimate.values
        values = values.reshape(self.series, -1)
        return fitted_kernel(self.correlation, values[:, 2:], values[:, 0].square())

    def account(self, study: Study) -> EmulatorAccount:
        found, notes = account(study, self)
        fixed = None
        if not self.joint:
            native = self.space.to_native(self.estimate.values.view(1, -1))[0].tolist()
            fixed = {quantity.name: value for quantity, value in zip(self.space.quantities, native, strict=True)}
        chosen: Choices = {"emulator.fit": "runs_only"} if self.form.at_mode else {}
        return EmulatorAccount(chosen, found, (*self.correlation.notes, *notes), fixed)

    def record(self) -> EmulatorFit:
        return EmulatorFit(self.basis, self.estimate, self.form)

    def along(self, fit: Conditioned, x: Tensor, theta: Tensor) -> Tensor:
        """The `len(theta) x len(x) x outputs` medians, which cost far less than variances."""
        points, weights = fit.support or (fit.anchors, fit.variance.unsqueeze(-1) * fit.weights)
        at, theta = self.correlation.expansion(x, points, fit.parameters, weights), theta.expand(len(weights), -1, -1)
        parts = theta.split(max(1, min(500, 2**22 // weights.numel())), 1)
        means = gathered((at(part)[0] for part in parts), theta.shape[1], 1).flatten(1) + fit.level.unsqueeze(-1)
        return self.to_outputs(means, 0 * means).mean.unflatten(0, (-1, len(x)))

    def _misfits(self, points: Tensor, means: Tensor) -> np.ndarray:
        """At the parameters of `points`, where the series are predicted to have these means."""
        assert self._misfit is not None
        x = host.to_tensor(self._misfit.x, self.device)
        if not x.shape[1]:
            return self._misfit(host.to_numpy(self.to_outputs(means, 0 * means).mean.unsqueeze(1)))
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
        """With two recalibrations of the variance that are no covariance functions, and so not in `posterior`.

        One is for a sparse emulator away from its runs, and one for where the runs were discounted.
        """
        posterior = self.posterior(values)
        fit = posterior.fit
        size = max(1, 2**22 // (self.series * len(self.points)))
        parts = (torch.stack(posterior.marginals(some)) for some in points.split(size))
        mean, variance = gathered(parts, len(points), 2)
        if self.sparse and self._widened:
            variance = self._steepening(variance - fit.nugget.unsqueeze(-1)) + fit.nugget.unsqueeze(-1)
        return self.to_outputs(mean, self._loosened(points, mean, variance))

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
        basis, (residual, variance) = self.basis, self._left_out(self.posterior(values).fit)
        if basis.known is not None:
            residual, variance = (part.where(basis.known > 0, 0.0) for part in (residual, variance))
        mean, runs = basis.scores - residual, (residual.isfinite() & (variance > 0)).any(0)
        if self._misfit is not None:
            seen = (basis.scores - residual.nan_to_num(0.0))[:, runs]
            variance[:, runs] = self._loosened(self.points[runs], seen, variance[:, runs])
        if basis.uncertainty is not None:
            variance = (variance - basis.uncertainty).clamp(min=0)
        return self.to_outputs(mean, variance)
