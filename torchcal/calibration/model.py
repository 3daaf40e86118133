"""The Kennedy-O'Hagan model of the paper's section 2: y = eta(x, theta) + delta(x) + epsilon."""

import difflib

import torch
from torch import Tensor

from torchcal.calibration.errors import ErrorModel
from torchcal.calibration.field import Field
from torchcal.calibration.linearisation import Linearisation
from torchcal.calibration.observation import LinkedOutputs, SeparateOutputs
from torchcal.emulator.emulator import Emulator
from torchcal.errors import InputError
from torchcal.priors.space import Space, parameter_space
from torchcal.study import Study


class Model:
    """Quantities are ordered as parameters, then discrepancy and noise, then the emulator's hyperparameters.

    The study's settings must be resolved.
    """

    def __init__(self, study: Study, emulator: Emulator) -> None:
        device, basis = emulator.device, emulator.basis
        self.device, self.emulator, self.weight, self.field = device, emulator, study.weight, Field.of(study, device)
        self.errors = ErrorModel(study, study.settings.emulator.basis != "none", device)
        self.linearisation = Linearisation(basis, self.field, self.errors.enabled)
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
        self.space = Space([*self.theta_space.quantities, *self.errors.quantities, *hyper], device)
        # Theta moves together with the discrepancy and noise where those are cheap to change.
        self.main_space = (
            self.theta_space if self.linked else Space([*self.theta_space.quantities, *self.errors.quantities], device)
        )
        thetas, errors = self.theta_space.size, self.error_space.size
        self.theta, self.main = slice(0, thetas), slice(0, self.main_space.size)
        self.error, self.hyper = slice(thetas, thetas + errors), slice(thetas + errors, self.space.size)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All of `space`'s values as theta, the errors' values and the emulator's (none unless joint)."""
        first, second = len(self.theta_space.quantities), len(self.errors.quantities)
        return values[:, :first], values[:, first : first + second], values[:, first + second :]

    def theta_of(self, free: Tensor) -> Tensor:
        """The `... x t` parameters on the unit cube, from free positions that start with theirs."""
        return self.theta_space.values(free[..., self.theta].flatten(0, -2)).unflatten(0, free.shape[:-1])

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
