"""The default priors of the noise and the discrepancy, raised where the paper's would cut the posterior short."""

import copy
import math

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.calibration.measurements.errors import DISCREPANCY_SD_BOUND, NOISE_SD_BOUND
from torchcal.calibration.model import Model
from torchcal.calibration.search import search_points
from torchcal.emulator.fitted import FittedEmulator
from torchcal.gp.correlation import join
from torchcal.priors.space import uniform
from torchcal.study import Study

_CANDIDATES = 256  # values of theta, of which the best gives a rough size of the misfit that must remain
_DISCREPANCY_ROOM = 6.0  # a smooth process can have an sd of several times the part of it that is seen
_ROBUST_QUANTILE = 0.7  # of a squared standard normal it is about 1, the mean, and outliers do not move it


@torch.no_grad()
def make_model(study: Study, emulator: FittedEmulator) -> tuple[Model, dict[str, float]]:
    """The model of a study with resolved settings, and the upper bounds that were raised, in scaled units."""
    model = Model(study, emulator)
    sampled = {f"{name.partition('.')[0]}.sd" for name in model.error_space.names if name.endswith(".sd")}
    papers = {"noise.sd": NOISE_SD_BOUND, "discrepancy.sd": DISCREPANCY_SD_BOUND}
    defaults = {key: bound for key, bound in papers.items() if key in sampled and key not in study.hyperparameters}
    if study.settings.discrepancy.priors == "paper" or not defaults:
        return model, {}
    needed = _needed(model)
    raised = {key: math.ceil(2 * needed[key]) / 2 for key, bound in defaults.items() if needed[key] > bound}
    if not raised:
        return model, {}
    study = copy.copy(study)
    study.hyperparameters = study.hyperparameters | {key: uniform(0.0, bound) for key, bound in raised.items()}
    return Model(study, emulator), raised


def _needed(model: Model) -> dict[str, float]:
    """Bounds well above the misfit that is left at the best of some values of theta, group by group."""
    field = model.field
    errors = model.errors
    points = search_points(model, randomness.stream(model.device, 0, "ceilings"), _CANDIDATES)
    theta = model.theta_of(points[randomness.spread(len(points), _CANDIDATES, model.device)])
    means = model.emulator.predict(join(field.x, theta).flatten(0, 1)).mean.unflatten(0, (len(theta), -1))
    gaps = (field.value - means[:, field.setting, field.output]) / errors.unit[field.output]
    not_normal = torch.zeros_like(field.output, dtype=torch.bool)
    for term in model.likelihood.terms:
        not_normal |= torch.isin(field.output, term.outputs)

    noise = 0.0
    discrepancy = 0.0
    for group in errors.group[field.output].unique():
        cells = errors.group[field.output] == group
        misfit = _least_mean_square(gaps[:, cells], errors.flat_mean, robust=bool(not_normal[cells].all()))
        discrepancy = max(discrepancy, _DISCREPANCY_ROOM * math.sqrt(misfit))
        if field.inverse_count[cells].any():
            outputs = errors.group == group
            spare = float(field.spare[outputs].sum())
            scatter = float((field.squares / errors.unit.square())[outputs].sum()) / max(spare, 1)
            # An sd's posterior has a longer tail the fewer measurements there are.
            room = 2 + 8 / max(1, spare + int(cells.sum()) - 1)
            noise = max(noise, room * math.sqrt(misfit + scatter))
    return {"noise.sd": noise, "discrepancy.sd": discrepancy}


def _least_mean_square(gaps: Tensor, centred: bool, robust: bool) -> float:
    """The least over the rows of `candidates x cells` residuals.

    Args:
        centred: a flat mean absorbs their level.
        robust: the likelihood may explain outliers, which then do not count.
    """
    squares = (gaps - gaps.mean(1, keepdim=True) if centred else gaps).square().mean(1)
    if robust:
        about_median = gaps - gaps.median(1, keepdim=True).values if centred else gaps
        squares = squares.minimum(about_median.square().quantile(_ROBUST_QUANTILE, 1))
    least = float(squares.nan_to_num(math.inf, posinf=math.inf).min())
    return least if math.isfinite(least) else 0.0
