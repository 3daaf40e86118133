"""The Kennedy-O'Hagan model of the paper's section 2: y = eta(x, theta) + delta(x) + epsilon."""

import difflib
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.calibration.likelihood import FieldLikelihood
from torchcal.calibration.terms.sites import Sites
from torchcal.emulator.fitted import FittedEmulator
from torchcal.errors import InputError
from torchcal.priors.space import Quantity, Space, parameter_space
from torchcal.study import Study


class Values(NamedTuple):
    """The model's values by kind, each `rows x its quantities`. Fixed quantities are among them.

    Attributes:
        theta: the parameters, on the unit cube.
        errors: the hyperparameters of the discrepancy and of the noise.
        hyper: the emulator's hyperparameters, if they are sampled.
        auxiliary: the likelihood's auxiliary variables, if it has any.
    """

    theta: Tensor
    errors: Tensor
    hyper: Tensor
    auxiliary: Tensor


class Model:
    """The priors, the emulator and the likelihood of a study whose settings are resolved.

    A position is a row of unconstrained ("free") coordinates, one for each sampled quantity, in the order of `Values`.
    The auxiliary variables are part of a draw, and are not reported. Their prior is the likelihood's to know.

    Args:
        sites: those that a likelihood with no closed form was given by `fit_sites`.

    Attributes:
        space: all the quantities. `theta_space` and `error_space` are parts of it.
        main_space: what moves in the samplers' main block: theta, and the errors too where they are cheap to change.
        names: of the reported quantities.
        theta, main, error, hyper, auxiliary: spans of a position.
    """

    def __init__(self, study: Study, emulator: FittedEmulator, sites: Sites | None = None) -> None:
        self.study = study
        self.emulator = emulator
        self.device = emulator.device
        self.weight = study.weight
        self.likelihood = FieldLikelihood(study, emulator, sites)
        self.field = self.likelihood.field
        self.errors = self.likelihood.errors
        self.linked = self.likelihood.linked
        self._check_hyperparameters()

        self.theta_space = parameter_space(study.parameters, self.device)
        self.error_space = Space(self.likelihood.quantities, self.device)
        theta_and_errors = [*self.theta_space.quantities, *self.error_space.quantities]
        self.main_space = self.theta_space if self.linked else Space(theta_and_errors, self.device)
        hyper = [] if emulator.sampled is None else emulator.sampled.space.quantities
        self.reported_space = Space([*theta_and_errors, *hyper], self.device)
        self.names = self.reported_space.names
        auxiliary = [Quantity(f"auxiliary.{index}", None) for index in range(self.likelihood.auxiliary)]
        self.space = Space([*theta_and_errors, *hyper, *auxiliary], self.device) if auxiliary else self.reported_space
        self._widths = [len(self.theta_space.quantities), len(self.error_space.quantities), len(hyper), len(auxiliary)]

        self.theta = slice(0, self.theta_space.size)
        self.main = slice(0, self.main_space.size)
        self.error = slice(self.theta.stop, self.theta.stop + self.error_space.size)
        self.hyper = slice(self.error.stop, self.reported_space.size)
        self.auxiliary = slice(self.hyper.stop, self.space.size)

    @property
    def smooth(self) -> bool:
        """Whether the ordinary posterior's gradient tells its whole shape, apart from any weight of the user's."""
        return self.likelihood.smooth and not self.theta_space.stairs

    @property
    def may_lie_on_a_ridge(self) -> bool:
        """Whether the main block's posterior is smooth, and narrow enough to have needed a local emulator."""
        return self.emulator.near_runs is not None and not self.theta_space.stairs and self.theta_space.size > 1

    def split(self, values: Tensor) -> Values:
        """`rows x quantities` values of `space`, by kind."""
        return Values(*values.split(self._widths, 1))

    def split_main(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Values of `main_space` as theta and the errors. Those have no columns if the outputs are linked."""
        return values[:, : self._widths[0]], values[:, self._widths[0] :]

    def at(self, free: Tensor) -> Values:
        """The values at `rows x size` positions."""
        return self.split(self.space.values(free))

    def origin(self, rows: int) -> Tensor:
        """Positions at which every free coordinate is 0."""
        return torch.zeros(rows, self.space.size, dtype=torch.float64, device=self.device)

    def report(self, free: Tensor) -> Tensor:
        """The quantities in `names`, in the user's units, from `... x size` positions."""
        return self.reported_space.report(free[..., : self.auxiliary.start])

    def monitored(self, free: Tensor) -> Tensor:
        """`report`, for diagnostics. A discrete parameter may rightly never change: its free coordinate stands in."""
        values = self.report(free)
        discrete = list(self.theta_space.stairs)
        values[..., discrete] = free[..., discrete]
        return values

    def theta_of(self, free: Tensor) -> Tensor:
        """The `... x t` parameters on the unit cube, from positions that start with theirs."""
        return self.theta_space.values(free[..., self.theta].flatten(0, -2)).unflatten(0, free.shape[:-1])

    def values_of(self, native: Tensor) -> Tensor:
        """All of `space`'s values, from `draws x sampled quantities` in the user's units. Open to autograd."""
        return self.space.from_report(native)

    def _check_hyperparameters(self) -> None:
        """Refuse a prior for a hyperparameter that this model does not have."""
        known = [*self.emulator.hyperparameter_names, "noise.sd", "discrepancy.sd", "discrepancy.length.position"]
        known += [f"discrepancy.{name}" for name in self.errors.correlation.names]
        for key in self.study.hyperparameters:
            if key.startswith("classifier.") or any(name == key or name.startswith(f"{key}.") for name in known):
                continue
            near = difflib.get_close_matches(key, known, 1)
            advice = f"Did you mean {near[0]}?" if near else "Remove it."
            raise InputError(f"hyperparameters.{key}: this study's model has no such hyperparameter. {advice}")
