"""The built-in emulator: the Gaussian process eta of the paper's section 2, given the successful runs alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.emulator.basis import Basis, successful_points
from torchcal.emulator.builtin import sparse
from torchcal.emulator.builtin.account import account
from torchcal.emulator.builtin.estimate import Estimate, map_estimate
from torchcal.emulator.builtin.kriging import ConditionedGP, Kriging
from torchcal.emulator.builtin.misfit import Misfit
from torchcal.emulator.builtin.posterior import KrigingHyperparameters, KrigingPosterior
from torchcal.emulator.builtin.recalibration import MisfitRecalibration, SparseRecalibration
from torchcal.emulator.fitted import EmulatorAccount, FittedEmulator, Prediction
from torchcal.gp.custom import make_correlation
from torchcal.gp.export import fitted_kernel
from torchcal.gp.trend import SLOPE, WithTrend
from torchcal.mcmc.workers import Workers
from torchcal.priors.hyperparameters import choose_prior, kernel_quantities, labelled
from torchcal.priors.quantity import Quantity, fixed, log_normal, log_uniform, uniform
from torchcal.priors.space import Space
from torchcal.study import Choices, Study

# The MAP fit factorises an exact covariance at every step, so a sparse emulator's sees a sample of this many runs.
MOST_RUNS_FOR_SPARSE_MODE = 1500
# Predictions are made in chunks, which hold at most this many covariances with the runs (32 MB).
_CHUNK_ELEMENTS = 2**22
_MOST_THETAS_PER_CHUNK = 500

# The default priors. A series has an sd of about 1. The nugget is relative to the process's variance, and the linear
# mean's slope to its sd. A larger slope would drown the smallest nugget in rounding errors.
_PAPER_SD_PRIOR = uniform(0.0, 3.0)
_SCALE_FREE_SD_PRIOR = log_normal(median=1.0, log_sd=3.0)
_NUGGET_PRIOR = log_uniform(1e-8, 1.0)
_SLOPE_PRIOR = log_uniform(0.01, 100.0)


@dataclass(frozen=True)
class Specification:
    """The emulator's mean and default priors, and how it is fitted. The default is the paper's. It is stored.

    Attributes:
        linear: the mean is linear in the inputs and parameters, and not constant.
        scaled: the default priors of the lengths and the sd are log-normal, so that no bound binds.
        at_mode: the hyperparameters stay at their mode, where `emulator.fit = "auto"` would otherwise sample them.
    """

    linear: bool = False
    scaled: bool = False
    at_mode: bool = False


@dataclass(frozen=True)
class EmulatorFit:
    """All that fitting finds. It is stored, and with the study it makes the emulator again."""

    basis: Basis
    fitted: Estimate
    form: Specification | None = None


class GPEmulator(FittedEmulator):
    """One Gaussian process for each series of a basis.

    Args:
        study: its emulator settings must be resolved.
        fitted: without it the emulator cannot predict, and serves to be fitted.
        specification: by default that of the study's settings, with the paper's choice for each "auto".

    Attributes:
        fits_jointly: its hyperparameters are sampled with theta, and `estimate` is only where their chains start.
        sparse: its covariance has low rank.
        correlation: the kernel, with a term for any linear mean.
        stationary: the kernel without that term.
        series_space: the hyperparameters of one series: the sd, the nugget, the kernel's, and then any slope.
        space: those of every series in turn, under the names that users see.
    """

    def __init__(
        self, study: Study, basis: Basis, fitted: Estimate | None = None, specification: Specification | None = None
    ) -> None:
        device = basis.scores.device
        super().__init__(basis, successful_points(study, device))
        settings = study.settings.emulator
        if specification is None:
            specification = Specification(linear=settings.mean == "linear", scaled=settings.lengths == "scaled")
        self.specification = specification
        self.fits_jointly = settings.fit == "joint" and not specification.at_mode
        self.sparse = settings.approximation == "sparse"
        self.rank = int(settings.rank)
        self._estimate = fitted

        columns = [*study.inputs, *study.parameters]
        names = [column.name for column in columns]
        widths = [column.width for column in columns]
        self.stationary = make_correlation(settings.kernel, names, widths, device, "emulator.kernel")
        self.correlation = WithTrend(self.stationary) if specification.linear else self.stationary
        self.kriging = Kriging(self.correlation, self.points, basis)

        self._recalibrates = settings.intervals == "auto"
        self._misfit: Misfit | None = None  # only if the variance is recalibrated by the predicted misfit
        if self._recalibrates and basis.discount is not None and not np.isnan(study.field_y).all():
            self._misfit = Misfit(study)

        quantities = self._hyperparameters(study)
        self.series_space = Space(quantities, device)
        self.space = Space(self._for_every_series(study, quantities), device)
        self.hyperparameter_names = [quantity.name for quantity in quantities]
        self.estimates_nugget = "emulator.nugget" in self.series_space.names
        if self.fits_jointly and self.space.size and fitted is not None:
            self.sampled = KrigingHyperparameters(self.kriging, self.space, self.series_space, fitted.free)

    def _hyperparameters(self, study: Study) -> list[Quantity]:
        """Those of one series, each with the study's prior or else the default."""
        given = study.hyperparameters
        nugget = study.settings.emulator.nugget
        nugget_prior = _NUGGET_PRIOR if nugget == "estimate" else fixed(float(nugget))
        if self.specification.scaled:
            sd_prior = _SCALE_FREE_SD_PRIOR
            scaled_to = len(study.inputs) + len(study.parameters)
        else:
            sd_prior = _PAPER_SD_PRIOR
            scaled_to = 0
        slope = Quantity(f"emulator.{SLOPE}", choose_prior(given, f"emulator.{SLOPE}", _SLOPE_PRIOR))
        quantities = [
            Quantity("emulator.sd", choose_prior(given, "emulator.sd", sd_prior)),
            Quantity("emulator.nugget", choose_prior(given, "emulator.nugget", nugget_prior)),
            *kernel_quantities(self.stationary.names, self.stationary.priors, given, "emulator.", scaled_to),
        ]
        if self.specification.linear:
            quantities.append(slope)
        return quantities

    def _for_every_series(self, study: Study, quantities: list[Quantity]) -> list[Quantity]:
        """A copy of the hyperparameters for each series, labelled with it, and with the sd in the user's units."""
        copies = []
        for index in range(self.series):
            label, unit = self._label_and_unit(study, index)
            for quantity in quantities:
                factor = unit if quantity.name == "emulator.sd" else 1.0
                copies.append(replace(quantity, name=labelled(quantity.name, label), factor=factor))
        return copies

    def _label_and_unit(self, study: Study, index: int) -> tuple[str | None, float]:
        """What users call a series, if there are several, and the size of its unit on the scale that is emulated."""
        basis = self.basis
        if basis.truncation is not None:
            return f"component_{index + 1}", 1.0
        output = study.outputs[index]
        label = output.name if len(study.outputs) > 1 else None
        if basis.transforms is not None and basis.transforms.rate[index, 0] != 0:
            return label, float(basis.transforms.rate[index, 0])
        return label, output.scale

    # Fitting

    @property
    def estimate(self) -> Estimate:
        assert self._estimate is not None, "The emulator has not been fitted."
        return self._estimate

    def find_modes(self, seed: int, workers: Workers, starts: Tensor | None = None) -> Tensor:
        """The MAP hyperparameters given the runs. They and any `starts` are `series x size`, and unconstrained."""
        most_runs = MOST_RUNS_FOR_SPARSE_MODE if self.sparse else len(self.points)
        jacobian = self.fits_jointly  # a chain must not start on a bound
        tasks = []
        for index in range(self.series):
            start = None if starts is None else starts[index : index + 1]
            tasks.append((index, self.series_space, most_runs, jacobian, randomness.derive_seed(seed, index), start))
        return torch.cat(workers.map(map_estimate, self.kriging, tasks))

    def fit_at(self, unconstrained: Tensor, seed: int, workers: Workers) -> Estimate:
        """The estimate at these `series x size` hyperparameters. A sparse emulator solves for its mean here."""
        estimate = Estimate(unconstrained, self.series_space.values(unconstrained))
        if self.sparse:
            return sparse.solve(self.kriging, estimate, self.rank, seed, workers)
        return estimate

    # The interface of every emulator

    @cached_property
    def _gp_at_estimate(self) -> ConditionedGP:
        if self.sparse:
            return sparse.condition(self.kriging, self.estimate)
        return self.kriging.condition_in_turn(self.estimate.values)

    def posterior(self, values: Tensor | None = None) -> KrigingPosterior:
        if values is None or self.sampled is None:
            gp = self._gp_at_estimate
        else:
            gp = self.kriging.condition(values.reshape(len(values) * self.series, -1)).gp
        return KrigingPosterior(gp, self.correlation, self.stationary, self.series)

    def kernel(self, values: Tensor | None = None) -> Kernel | None:
        """Its output scale is the variance of the series in scaled units. The nugget is no part of it."""
        if values is None or self.sampled is None:
            values = self.estimate.values
        values = values.reshape(self.series, -1)
        return fitted_kernel(self.correlation, values[:, 2:], values[:, 0].square())

    def account(self, study: Study) -> EmulatorAccount:
        found, notes = account(study, self)
        held = None
        if not self.fits_jointly:
            native = self.space.to_native(self.estimate.values.view(1, -1))[0].tolist()
            held = {quantity.name: value for quantity, value in zip(self.space.quantities, native, strict=True)}
        chosen: Choices = {"emulator.fit": "runs_only"} if self.specification.at_mode else {}
        return EmulatorAccount(chosen, found, (*self.correlation.notes, *notes), held)

    def record(self) -> EmulatorFit:
        return EmulatorFit(self.basis, self.estimate, self.specification)

    def predict(self, points: Tensor, values: Tensor | None = None) -> Prediction:
        """With two recalibrations of the variance that are no covariance functions, and so not in `posterior`.

        They are `SparseRecalibration` and `MisfitRecalibration`.
        """
        posterior = self.posterior(values)
        size = max(1, _CHUNK_ELEMENTS // (self.series * len(self.points)))
        chunks = (torch.stack(posterior.marginals(chunk)) for chunk in points.split(size))
        mean, variance = gathered(chunks, len(points), 2)
        if self.sparse and self._recalibrates:
            nugget = posterior.nugget.unsqueeze(-1)
            variance = self._sparse_recalibration(variance - nugget) + nugget
        if self._misfit is not None:
            variance = variance * self._misfit_factors(points, mean)
        return self.to_outputs(mean, variance)

    def leave_one_out(self, values: Tensor | None = None) -> Prediction:
        """Each run as predicted from the others. A sparse emulator leaves out only some, and the rest get NaN."""
        basis = self.basis
        residual, variance = self._left_out_series(self.posterior(values).gp)
        if basis.known is not None:
            # A NaN here would spread to the run's other outputs.
            residual = residual.where(basis.known > 0, 0.0)
            variance = variance.where(basis.known > 0, 0.0)
        if self._misfit is not None:
            runs = (residual.isfinite() & (variance > 0)).any(0)
            predicted = basis.scores - residual.nan_to_num(0.0)
            variance[:, runs] = variance[:, runs] * self._misfit_factors(self.points[runs], predicted[:, runs])
        if basis.uncertainty is not None:
            # The error of imputing a run's missing outputs is no error of the emulator's.
            variance = (variance - basis.uncertainty).clamp(min=0)
        return self.to_outputs(basis.scores - residual, variance)

    def _left_out_series(self, gp: ConditionedGP) -> tuple[Tensor, Tensor]:
        """The `series x runs` leave-one-out residuals and variances. A residual is NaN where there is none.

        A run's heteroscedastic nugget was computed from its own value, so a prediction of that run may not use it.
        It is taken out of the variance where `MisfitRecalibration` will take its place.
        """
        basis = self.basis
        if self.estimate.residuals is not None and self.estimate.variances is not None:
            residual = self.estimate.residuals
            variance = self.estimate.variances
        else:
            residual, variance = gp.leave_one_out()
        if self._misfit is not None and basis.discount is not None:
            variance = (variance - basis.discount).maximum(gp.nugget.unsqueeze(-1))
        if basis.known is not None:
            residual = residual.where(basis.known > 0, torch.nan)
        return residual, variance

    # Recalibration of predictions

    @cached_property
    def _sparse_recalibration(self) -> SparseRecalibration:
        return SparseRecalibration.fit(self.kriging, self.estimate, self._gp_at_estimate)

    @cached_property
    def _misfit_recalibration(self) -> MisfitRecalibration:
        residual, variance = self._left_out_series(self._gp_at_estimate)
        runs = residual.isfinite().any(0)
        predicted = self.basis.scores - residual.nan_to_num(0.0)
        misfits = self._predicted_misfits(self.points[runs], predicted[:, runs])
        return MisfitRecalibration.fit(misfits, (residual.square() / variance)[:, runs])

    def _misfit_factors(self, points: Tensor, means: Tensor) -> Tensor:
        """The `series x points` factors on the variance, at points where the series have these predicted means."""
        misfits = self._predicted_misfits(points, means)
        return host.to_tensor(self._misfit_recalibration.factors(misfits), self.device)

    def _predicted_misfits(self, points: Tensor, means: Tensor) -> np.ndarray:
        """The misfit to the measurements at each point's parameters.

        With no inputs, it follows from the `series x points` `means` at the points themselves. Otherwise the outputs
        are predicted again, at the measurements' inputs.
        """
        assert self._misfit is not None
        x = host.to_tensor(self._misfit.x, self.device)
        inputs = x.shape[1]
        if inputs == 0:
            return self._misfit(host.to_numpy(self._medians(means).unsqueeze(1)))
        theta, theta_of_point = points[:, inputs:].unique_consecutive(dim=0, return_inverse=True)
        medians = self.medians_on_grid(self._gp_at_estimate, x, theta)
        return self._misfit(host.to_numpy(medians))[host.to_numpy(theta_of_point)]

    def medians_on_grid(self, gp: ConditionedGP, x: Tensor, theta: Tensor) -> Tensor:
        """The `len(theta) x len(x) x outputs` medians at every pair of the two. They cost far less than variances."""
        if gp.sparse_mean is None:
            runs = gp.anchors
            weights = gp.variance.unsqueeze(-1) * gp.weights
        else:
            runs, weights = gp.sparse_mean
        kernel_sum = self.correlation.expansion(x, runs, gp.parameters, weights)
        size = max(1, min(_MOST_THETAS_PER_CHUNK, _CHUNK_ELEMENTS // weights.numel()))
        chunks = theta.expand(len(weights), -1, -1).split(size, 1)
        sums = gathered((kernel_sum(chunk)[0] for chunk in chunks), len(theta), 1)
        means = sums.flatten(1) + gp.level.unsqueeze(-1)
        return self._medians(means).unflatten(0, (-1, len(x)))

    def _medians(self, means: Tensor) -> Tensor:
        """The outputs' `points x outputs` medians, from the series' `series x points` means."""
        return self.to_outputs(means, 0 * means).mean
