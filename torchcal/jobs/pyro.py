"""A study as a Pyro model."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.calibration.declaration import PyroModel
from torchcal.calibration.prior_bounds import make_model
from torchcal.calibration.site_fitting import fit_sites, with_sites
from torchcal.calibration.weight import Weight
from torchcal.classifiers.admissibility import Bank
from torchcal.devices import choose_device
from torchcal.emulator import contest
from torchcal.emulator.fitting import fit_emulator
from torchcal.errors import InputError
from torchcal.jobs import choices
from torchcal.jobs.result import Result
from torchcal.priors.space import Space, parameter_space
from torchcal.study import Study


def pyro_model(
    study: Study, weight: Weight | Result | None = None, device: str | torch.device | None = None
) -> Callable[[], dict[str, Tensor]]:
    """The calibration as a Pyro model with no arguments, for Pyro's own NUTS or SVI.

    Its sample sites are the columns of `result.draws`, in native units. The flat means are integrated out. A joint
    prior has one site, named like "a,b". Student-t noise adds "noise.weights", and a likelihood with no closed form
    adds "noise.normals".

    Args:
        weight: multiplies the prior, as the study's own weight does. A function from a dict of parameter
            tensors to a weight; or a `Result` with a classifier, whose p bar gives the coupling "marginal".
    """
    study.require_objects()
    study.require_calibration()
    where = choose_device(device or study.settings.sampler.device)
    seed = study.settings.sampler.seed
    emulator_seed = randomness.derive_seed(seed, "emulator")
    study, local = contest.with_chosen_emulator(study, where, emulator_seed)
    emulator = local or fit_emulator(study, where, emulator_seed, validate=False)
    model, _ = make_model(study.with_settings(choices.for_model(study)), emulator)
    model = with_sites(model, fit_sites(model, randomness.stream(where, seed, "sites")))
    if isinstance(weight, Result):
        weight = _admissibility(weight, study)
    elif weight is not None and not callable(weight):
        raise InputError(f"weight: a {type(weight).__name__} is neither a function nor a torchcal result.")
    return PyroModel(model, [each for each in (study.weight, weight) if each is not None])


def _admissibility(result: Result, study: Study) -> Weight:
    bank = result.bank
    columns = result.study.parameters
    if missing := {column.name for column in columns} - {column.name for column in study.parameters}:
        raise InputError(f"weight: the result's classifier needs {', '.join(sorted(missing))}, which the study lacks.")
    return partial(_p_bar, bank, parameter_space(columns, bank.x.device))


def _p_bar(bank: Bank, space: Space, theta: dict[str, Tensor]) -> Tensor:
    with torch.no_grad():
        native = torch.stack([theta[quantity.name].double() for quantity in space.quantities], -1).to(bank.x)
        return bank.p_admissible(space.from_native(native))
