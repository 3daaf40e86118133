"""A study as a Pyro model."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.calibration.declaration import declare
from torchcal.calibration.model import Model, make_basis, parameter_quantity
from torchcal.calibration.weight import Weight
from torchcal.errors import InputError
from torchcal.jobs import choices
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Space
from torchcal.results.fitted import choose_device
from torchcal.results.result import Result
from torchcal.study import Study


def pyro_model(
    study: Study, weight: Weight | Result | None = None, device: str | None = None
) -> Callable[[], dict[str, Tensor]]:
    """The calibration as a Pyro model with no arguments, for Pyro's own NUTS or SVI.

    Its sample sites are the columns of `result.draws`, in native units. The flat means are integrated out.

    Args:
        weight: multiplies the prior, as the study's own weight does. A function from a dict of parameter
            tensors to a weight; or a `Result` with a classifier, whose p bar gives the coupling "marginal".
    """
    study.require_objects()
    study.require_calibration()
    study = study.with_settings(choices.for_model(study))
    model = Model(study, make_basis(study, choose_device(device or study.settings.sampler.device)))
    if not model.joint or not model.emulator_space.size:
        model.fitted = model.fit(randomness.derive_seed(study.settings.sampler.seed, "emulator"), Workers())
    if isinstance(weight, Result):
        weight = _admissibility(weight, study)
    elif weight is not None and not callable(weight):
        raise InputError(f"weight: a {type(weight).__name__} is neither a function nor a torchcal result.")
    return declare(model, [each for each in (study.weight, weight) if each is not None])


def _admissibility(result: Result, study: Study) -> Weight:
    bank, columns = result._bank, result.study.parameters
    if missing := {column.name for column in columns} - {column.name for column in study.parameters}:
        raise InputError(f"weight: the result's classifier needs {', '.join(sorted(missing))}, which the study lacks.")
    space = Space([parameter_quantity(column) for column in columns], bank.x.device)

    def p_bar(theta: dict[str, Tensor]) -> Tensor:
        with torch.no_grad():
            native = torch.stack([theta[column.name] for column in columns], -1).to(bank.x)
            return bank.p_admissible(space.from_native(native).nan_to_num(0.5))

    return p_bar
