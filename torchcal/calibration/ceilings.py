"""The default priors of the noise and the discrepancy, raised where the paper's would cut the posterior short."""

import copy
import math

import torch

from torchcal import randomness
from torchcal.calibration.measurements.errors import DISCREPANCY_CEILING, NOISE_CEILING
from torchcal.calibration.model import Model
from torchcal.calibration.search import search_points
from torchcal.emulator.emulator import Emulator
from torchcal.gp.correlation import join
from torchcal.priors.space import uniform
from torchcal.study import Study

_CANDIDATES = 256
_DISCREPANCY_ROOM = 6.0  # a smooth process can have an sd of several times the part of it that is seen


@torch.no_grad()
def make_model(study: Study, emulator: Emulator) -> tuple[Model, dict[str, float]]:
    """The model of a study with resolved settings, and the upper bounds that were raised, in scaled units."""
    model, given = Model(study, emulator), study.hyperparameters
    sampled = {name.partition(".")[0] for name in model.error_space.names if name.endswith(".sd")}
    defaults = {"noise.sd": NOISE_CEILING, "discrepancy.sd": DISCREPANCY_CEILING}
    defaults = {key: top for key, top in defaults.items() if key not in given and key.partition(".")[0] in sampled}
    if study.settings.discrepancy.priors == "paper" or not defaults:
        return model, {}
    needed = _needed(model)
    raised = {key: math.ceil(2 * needed[key]) / 2 for key, top in defaults.items() if needed[key] > top}
    if not raised:
        return model, {}
    study = copy.copy(study)
    study.hyperparameters = given | {key: uniform(0.0, top) for key, top in raised.items()}
    return Model(study, emulator), raised


def _needed(model: Model) -> dict[str, float]:
    """Bounds well above the misfit that is left at the best of some values of theta, group by group."""
    field, errors = model.field, model.errors
    points = search_points(model, randomness.stream(model.device, 0, "ceilings"), _CANDIDATES)
    theta = model.theta_of(points[randomness.spread(len(points), _CANDIDATES, model.device)])
    means = model.emulator.predict(join(field.x, theta).flatten(0, 1)).mean.unflatten(0, (len(theta), -1))
    gaps = (field.value - means[:, field.setting, field.output]) / errors.unit[field.output]
    noise = discrepancy = 0.0
    heavy = torch.zeros_like(field.output, dtype=torch.bool)
    if field.singles is not None:
        heavy[field.singles.cell[field.singles.heavy]] = True
    for group in errors.group[field.output].unique():
        cells, outputs = errors.group[field.output] == group, errors.group == group
        own = gaps[:, cells] - (gaps[:, cells].mean(1, keepdim=True) if errors.flat_mean else 0)
        squares = own.square().mean(1)
        if heavy[cells].all():  # the outliers are the tails' to explain
            own = gaps[:, cells] - (gaps[:, cells].median(1, keepdim=True).values if errors.flat_mean else 0)
            squares = squares.minimum(own.square().quantile(0.7, 1))
        misfit = float(squares.nan_to_num(math.inf).min())
        discrepancy = max(discrepancy, _DISCREPANCY_ROOM * math.sqrt(misfit))
        if field.inverse_count[cells].any():
            spare = float(field.spare[outputs].sum())
            scatter = float((field.squares / errors.unit.square())[outputs].sum()) / max(spare, 1)
            # An sd's posterior has a longer tail the fewer measurements there are.
            room = 2 + 8 / max(1, spare + int(cells.sum()) - 1)
            noise = max(noise, room * math.sqrt(misfit + scatter))
    return {"noise.sd": noise, "discrepancy.sd": discrepancy}
