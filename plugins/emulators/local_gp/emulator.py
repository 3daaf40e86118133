"""The plugin: it fits the hyperparameters, and gives each series a variance that its left-out runs bear out."""

import math
from functools import cached_property

import gpytorch
import numpy as np
import torch
from scipy import optimize
from torch import Generator, Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchcal.plugin import Emulator, JointNormal, SeparableNormal, State, from_numpy, one_thread, to_numpy

from .kriging import SharedKriging
from .model import LocalModel

_MOST_RUNS_FOR_MODE = 400  # the least remote. Each step of the fit is cubic in them.
_ITERATIONS = 60  # of L-BFGS. Twice as many lowered the error by about a tenth.
_UNCOMPUTABLE_LOSS = 1e8  # large but finite, so that the line search backs away
# The series are not independent evidence about the kernel, since they come from one simulator. Together they count as
# at most this many, which keeps some fifty hyperparameters from overfitting.
_MOST_EFFECTIVE_SERIES = 3.0
_RESOLVED = 0.1  # a series counts in full if its variance is this share of the measurements', or more
# A run's values are cut off at this many sds. Its nugget is by then so large that only rounding errors could tell.
_WILDEST = 1e12


class LocalGP(Emulator):
    """A Gaussian process of the runs around the posterior, in axes of its own, for precise measurements.

    All series share one smooth kernel with a full metric, and each has a linear mean and a variance. The
    further a run is from fitting the measurements, the more loosely it is followed.
    """

    name = "local_gp"
    local = True

    @property
    def _remoteness(self) -> Tensor:
        assert self.runs.remoteness is not None
        return self.runs.remoteness

    def _new_model(self) -> LocalModel:
        with torch.device(self.runs.points.device):  # GPyTorch makes its own tensors on the default device
            return LocalModel(self.runs.points, self._remoteness.clamp(min=1) ** -2)

    @cached_property
    def _patterns(self) -> list[tuple[Tensor, Tensor]]:
        """The indices of each set of series that the same runs have, and of those runs. Usually there is one set."""
        patterns, pattern_of = self.runs.values.isfinite().unique(dim=0, return_inverse=True)
        return [((pattern_of == index).nonzero()[:, 0], known.nonzero()[:, 0]) for index, known in enumerate(patterns)]

    def _condition(self, model: LocalModel, series: Tensor, runs: Tensor) -> SharedKriging:
        values = self.runs.values[series][:, runs].clamp(-_WILDEST, _WILDEST)
        return SharedKriging(model, self.runs.points[runs], self._remoteness[runs], values)

    def fit(self, generator: Generator) -> State:
        """The posterior mode of the hyperparameters, from their priors' means."""
        assert self.runs.precision is not None
        model = self._new_model()
        importance = (self.runs.precision / _RESOLVED).clamp(1e-6, 1)
        importance = importance / importance.sum() * min(len(importance), _MOST_EFFECTIVE_SERIES)
        patterns = [
            (series, runs[self._remoteness[runs].argsort()[:_MOST_RUNS_FOR_MODE]]) for series, runs in self._patterns
        ]
        parameters = list(model.parameters())

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            vector_to_parameters(from_numpy(vector, importance.device), parameters)
            total = model.log_prior()
            for series, runs in patterns:
                total = total + importance[series] @ self._condition(model, series, runs).log_likelihoods()
            value = -float(total.detach())
            if not math.isfinite(value):
                return _UNCOMPUTABLE_LOSS, np.zeros_like(vector)
            gradient = torch.cat([part.flatten() for part in torch.autograd.grad(total, parameters)])
            return value, -to_numpy(gradient.nan_to_num(0.0, 0.0, 0.0))

        start = to_numpy(parameters_to_vector(parameters))
        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-6, "maxcor": 30}
        with one_thread():
            found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        vector_to_parameters(from_numpy(found.x, importance.device), parameters)
        return {name: value.detach().clone() for name, value in model.state_dict().items()}

    def _fitted_model(self) -> LocalModel:
        model = self._new_model()
        model.load_state_dict(dict(self.fitted))
        return model

    @cached_property
    def _model(self) -> LocalModel:
        return self._fitted_model().requires_grad_(False)

    @cached_property
    def _krigings(self) -> list[SharedKriging]:
        return [self._condition(self._model, series, runs) for series, runs in self._patterns]

    @cached_property
    def _order(self) -> Tensor:
        """From the series pattern by pattern to their own order."""
        return torch.cat([series for series, _ in self._patterns]).argsort()

    @cached_property
    def _variances(self) -> list[Tensor]:
        """For each pattern, the variances at which the region's left-out runs have a mean squared z-score of 1."""
        variances = []
        for (_, runs), kriging in zip(self._patterns, self._krigings, strict=True):
            residuals, relative_variances, _ = kriging.leave_one_out()
            weights = self._remoteness[runs].clamp(min=1) ** -2
            variances.append((residuals.square() / relative_variances) @ (weights / weights.sum()))
        return variances

    def posterior(self, points: Tensor) -> SeparableNormal | JointNormal:
        normals = []
        for kriging, variances in zip(self._krigings, self._variances, strict=True):
            mean, correlation = kriging.predict(points)
            normals.append(SeparableNormal(mean, variances, correlation))
        if len(normals) == 1:
            return normals[0]
        means = torch.cat([normal.mean for normal in normals], -2)
        covariances = torch.cat([normal.covariance_matrix for normal in normals], -3)
        return JointNormal(means[..., self._order, :], covariances[..., self._order, :, :])

    def nugget(self) -> Tensor:
        return self._model.nugget.common * torch.cat(self._variances)[self._order]

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The variances are those that `posterior` and `nugget` would claim, without a remote run's own nugget."""
        means = torch.full_like(self.runs.values, torch.nan)
        variances = means.clone()
        for (series, runs), kriging, own in zip(self._patterns, self._krigings, self._variances, strict=True):
            residuals, relative_variances, nuggets = kriging.leave_one_out()
            latent = (relative_variances - nuggets).clamp(min=0)
            mean = self.runs.values[series][:, runs] - residuals
            # A run with a vast nugget has no say in any case, and the differences above would be rounding errors.
            ignored = nuggets > 1e4
            if ignored.any():
                far_mean, correlation = kriging.predict(self.runs.points[runs[ignored]].unsqueeze(1))
                mean[:, ignored] = far_mean[..., 0].T
                latent[ignored] = correlation.flatten()
            means[series.unsqueeze(-1), runs] = mean
            variances[series.unsqueeze(-1), runs] = own.unsqueeze(-1) * (latent + self._model.nugget.common)
        return means, variances

    def kernel(self) -> gpytorch.kernels.Kernel:
        """The correlation that all series share."""
        return self._fitted_model().covar_module
