"""The Kennedy-O'Hagan model of a study: its data, its quantities, and the emulator that was fitted."""

import difflib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.errors import ErrorModel, labelled
from torchcal.calibration.field import Field, scaled
from torchcal.calibration.observation import LinkedOutputs, SeparateOutputs
from torchcal.emulator import estimate, sparse
from torchcal.emulator.basis import MOST_AUTOMATIC_COMPONENTS, Basis, principal_basis, separate_outputs
from torchcal.emulator.kriging import Conditioned, Emulator, leave_one_out
from torchcal.errors import InputError
from torchcal.gp.custom import make_correlation
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Quantity, Space, choose_prior, fixed, kernel_quantities, uniform
from torchcal.study import Column, Prior, Study

MOST_RUNS_FOR_SPARSE_MODE = 1500
AUTOMATIC_SHARE = 0.999


def parameter_quantity(column: Column) -> Quantity:
    """A parameter, as the kernels see it on the unit cube."""
    low, high = np.log([column.low, column.high]) if column.log else (column.low, column.high)
    return Quantity(column.name, column.prior, float(low), float(high - low) or 1.0, column.log)


def make_basis(study: Study, device: torch.device) -> Basis:
    setting, outputs = study.settings.emulator.basis, host.to_tensor(scaled(study, study.run_y[study.success]), device)
    if setting == "none":
        return separate_outputs(outputs)
    if setting == "auto":
        return principal_basis(outputs, AUTOMATIC_SHARE, MOST_AUTOMATIC_COMPONENTS)
    return principal_basis(outputs, float(setting), None)


class Model:
    """Quantities are ordered as parameters, then discrepancy and noise, then the emulator's hyperparameters.

    The study's settings must be resolved. `fitted` is what `fit` returned; the sampler needs it.
    """

    def __init__(self, study: Study, basis: Basis, fitted: dict[str, Any] | None = None) -> None:
        device, settings = basis.scores.device, study.settings.emulator
        self.device, self.basis, self.fitted, self.weight = device, basis, fitted or {}, study.weight
        self.joint, self.sparse = settings.fit == "joint", settings.approximation == "sparse"
        self.rank = settings.rank
        columns = [*study.inputs, *study.parameters]
        correlation = make_correlation(
            settings.kernel, [c.name for c in columns], [c.width for c in columns], device, "emulator.kernel"
        )
        points = host.to_tensor(np.hstack([study.run_x, study.run_t])[study.success], device)
        self.emulator, self.field = Emulator(correlation, points, basis), Field.of(study, device)
        self.errors = ErrorModel(study, basis.truncation is not None, device)
        self.linked = (
            basis.truncation is not None or self.field.correlated is not None or self.errors.groups < len(study.outputs)
        )
        self.observation: Any = (
            LinkedOutputs(self.field, self.errors, basis) if self.linked else SeparateOutputs(self.field, self.errors)
        )

        own = self._emulator_quantities(study)
        _check_hyperparameters(study, [q.name for q in own], self.errors)
        if basis.truncation is None:
            labels = [(o.name if len(study.outputs) > 1 else None, o.scale) for o in study.outputs]
        else:
            labels = [(f"component_{c + 1}", 1.0) for c in range(len(basis.scores))]
        self.component_space = Space(own, device)
        emulator = [
            replace(q, name=labelled(q.name, label), factor=scale if q.name == "emulator.sd" else 1.0)
            for label, scale in labels
            for q in own
        ]
        self.emulator_space = Space(emulator, device)
        self.theta_space = Space([parameter_quantity(column) for column in study.parameters], device)
        self.error_space = Space(self.errors.quantities, device)
        self.space = Space(
            [*self.theta_space.quantities, *self.errors.quantities, *(emulator if self.joint else ())], device
        )
        # Theta moves together with the discrepancy and noise where those are cheap to change.
        self.main_space = (
            self.theta_space if self.linked else Space([*self.theta_space.quantities, *self.errors.quantities], device)
        )
        thetas, errors = self.theta_space.size, self.error_space.size
        self.theta, self.main = slice(0, thetas), slice(0, self.main_space.size)
        self.error, self.hyper = slice(thetas, thetas + errors), slice(thetas + errors, self.space.size)

    def _emulator_quantities(self, study: Study) -> list[Quantity]:
        given, setting, correlation = study.hyperparameters, study.settings.emulator.nugget, self.emulator.correlation
        nugget = Prior(kind="log_uniform", low=1e-8, high=1.0) if setting == "estimate" else fixed(float(setting))
        return [
            Quantity("emulator.sd", choose_prior(given, "emulator.sd", uniform(0.0, 3.0))),
            Quantity("emulator.nugget", choose_prior(given, "emulator.nugget", nugget)),
            *kernel_quantities(correlation.names, correlation.priors, given, "emulator."),
        ]

    @property
    def components(self) -> int:
        return len(self.basis.scores)

    def fit(self, seed: int, workers: Workers) -> dict[str, Any]:
        """Each component's mode given the runs: the emulator itself, or else where its chains start."""
        most = MOST_RUNS_FOR_SPARSE_MODE if self.sparse else len(self.emulator.points)
        tasks = [
            (c, self.component_space, most, not self.joint, randomness.derive_seed(seed, c))
            for c in range(self.components)
        ]
        free = torch.cat(workers.map(estimate.component_mode, self.emulator, tasks))
        return self.fit_at(free, seed, workers)

    def fit_at(self, free: Tensor, seed: int, workers: Workers) -> dict[str, Any]:
        """`fit`, with each component's hyperparameters given."""
        values = self.component_space.values(free)
        fitted = {"free": free, "values": values}
        if self.sparse:
            fitted["inducing"] = sparse.choose_inducing(self.emulator, values, int(self.rank))
            fitted |= sparse.solve_means(self.emulator, values, int(self.rank), seed, workers)
        return fitted

    @cached_property
    def at_mode(self) -> tuple[Conditioned, Tensor, Tensor]:
        """The emulator at the fitted hyperparameters, with the runs' leave-one-out residuals and variances."""
        if self.sparse:
            return sparse.condition(self.emulator, self.fitted), self.fitted["residuals"], self.fitted["variances"]
        fit = estimate.condition_exactly(self.emulator, self.fitted["values"])
        return fit, *leave_one_out(fit)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All of `space`'s values as theta, the errors' values and the emulator's (none unless joint)."""
        first, second = len(self.theta_space.quantities), len(self.errors.quantities)
        return values[:, :first], values[:, first : first + second], values[:, first + second :]

    def conditioned(self, emulator_values: Tensor) -> Conditioned:
        """The emulator for each of `chains x values`, or the one fixed emulator that all chains share."""
        if not self.joint or not self.emulator_space.size:
            return self.at_mode[0]
        return self.emulator.condition(emulator_values.reshape(len(emulator_values) * self.components, -1))[0]

    def values_of(self, native: Tensor) -> Tensor:
        """All of `space`'s values, from `draws x sampled quantities` in the user's units. Open to autograd."""
        space = self.space
        index = torch.tensor([i for i, q in enumerate(space.quantities) if not q.fixed], device=self.device)
        constants = space.values(native.new_zeros(1, space.size))
        filled = space.from_native(space.to_native(constants).expand(len(native), -1).index_copy(1, index, native))
        return constants.expand(len(native), -1).index_copy(1, index, filled[:, index])


def _check_hyperparameters(study: Study, emulator_names: list[str], errors: ErrorModel) -> None:
    known = [*emulator_names, "noise.sd", "discrepancy.sd", "discrepancy.length.position"]
    known += [f"discrepancy.{name}" for name in errors.correlation.names]
    for key in study.hyperparameters:
        if not key.startswith("classifier.") and not any(name == key or name.startswith(f"{key}.") for name in known):
            near = difflib.get_close_matches(key, known, 1)
            raise InputError(
                f"hyperparameters.{key}: this study's model has no such hyperparameter. "
                + (f"Did you mean {near[0]}?" if near else "Remove it.")
            )
