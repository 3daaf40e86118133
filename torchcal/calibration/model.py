"""The Kennedy-O'Hagan model of the paper's section 2: y = eta(x, theta) + delta(x) + epsilon."""

import copy
import difflib
from typing import Self

import torch
from torch import Tensor

from torchcal.calibration.measurements.cells import Reduction
from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.measurements.linearisation import Linearisation
from torchcal.calibration.measurements.observation import LinkedOutputs, SeparateOutputs
from torchcal.calibration.measurements.targets import Targets
from torchcal.emulator.emulator import Emulator
from torchcal.errors import InputError
from torchcal.priors.space import Quantity, Space, parameter_space
from torchcal.study import Study


class Model:
    """Quantities are ordered as parameters, then discrepancy and noise, then the emulator's hyperparameters.

    Last come the logarithms of the weights of any heavy-tailed measurements, whose prior only `tails` knows. They are
    part of a draw, and are not reported. The study's settings must be resolved.

    Attributes:
        names: of the reported quantities.
        theta, main, error, hyper, tails: spans of the free coordinates.
    """

    def __init__(self, study: Study, emulator: Emulator) -> None:
        device, basis = emulator.device, emulator.basis
        self.device, self.emulator, self.weight, self.field = device, emulator, study.weight, Field.of(study, device)
        self.errors = ErrorModel(study, study.settings.emulator.basis != "none", device)
        self.targets = Targets(study, basis) if any(output.within for output in study.outputs) else None
        self.linearisation = Linearisation(basis, self.field, self.errors.enabled, self.targets)
        self.linked = (
            basis.truncation is not None or self.field.correlated is not None or self.errors.groups < len(study.outputs)
        )
        self.observation: LinkedOutputs | SeparateOutputs = (
            LinkedOutputs(self.field, self.errors, basis) if self.linked else SeparateOutputs(self.field, self.errors)
        )

        _check_hyperparameters(study, [q.name for q in emulator.component_space.quantities], self.errors)
        self.theta_space = parameter_space(study.parameters, device)
        self.error_space = Space(self.errors.quantities, device)
        hyper = emulator.space.quantities if emulator.joint else []
        self.heavy = 0 if self.field.singles is None else len(self.field.singles.heavy)
        self._reported = Space([*self.theta_space.quantities, *self.errors.quantities, *hyper], device)
        weights = [Quantity(f"noise.log_weight.{i}", None) for i in range(self.heavy)]
        self.space = Space([*self._reported.quantities, *weights], device) if weights else self._reported
        self.names, self.tails = self._reported.names, slice(self._reported.size, self.space.size)
        # Theta moves together with the discrepancy and noise where those are cheap to change.
        self.main_space = (
            self.theta_space if self.linked else Space([*self.theta_space.quantities, *self.errors.quantities], device)
        )
        thetas, errors = self.theta_space.size, self.error_space.size
        self.theta, self.main = slice(0, thetas), slice(0, self.main_space.size)
        self.error, self.hyper = slice(thetas, thetas + errors), slice(thetas + errors, self.tails.start)

    @property
    def reduction(self) -> Reduction | None:
        """How the cells are reduced, if they are so many."""
        return self.observation.reduction if isinstance(self.observation, LinkedOutputs) else None

    @property
    def cells(self) -> int:
        """How many numbers the likelihood takes the measurements as."""
        return self.observation.size if isinstance(self.observation, LinkedOutputs) else len(self.field.value)

    @property
    def smooth(self) -> bool:
        """Whether the ordinary posterior's gradient tells its whole shape, apart from any weight of the user's."""
        return self.targets is None and not self.theta_space.stairs

    def split(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All of `space`'s values as theta, the errors' with the weights, and the emulator's (none unless joint)."""
        first, last = len(self.theta_space.quantities), len(self._reported.quantities)
        second = first + len(self.errors.quantities)
        errors = values[:, first:second]
        if values.shape[1] > last:
            errors = torch.cat([errors, values[:, last:]], 1)
        return values[:, :first], errors, values[:, second:last]

    def holding(self, free: Tensor) -> Self:
        """For blocks that keep the weights of these `chains x size` positions, and can share the work on them."""
        if not self.heavy:
            return self
        held = copy.copy(self)
        held.observation = self.observation.holding(self.split(self.space.values(free))[1])
        return held

    def report(self, free: Tensor) -> Tensor:
        """The quantities in `names`, in the user's units, from `... x size` free positions."""
        return self._reported.report(free[..., : self.tails.start])

    def monitored(self, free: Tensor) -> Tensor:
        """`report`, for diagnostics. A discrete parameter may rightly never change: its free coordinate stands in."""
        values, stairs = self.report(free), list(self.theta_space.stairs)
        values[..., stairs] = free[..., stairs]
        return values

    def theta_of(self, free: Tensor) -> Tensor:
        """The `... x t` parameters on the unit cube, from free positions that start with theirs."""
        return self.theta_space.values(free[..., self.theta].flatten(0, -2)).unflatten(0, free.shape[:-1])

    def values_of(self, native: Tensor) -> Tensor:
        """All of `space`'s values, from `draws x sampled quantities` in the user's units. Open to autograd."""
        return self.space.from_report(native)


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
