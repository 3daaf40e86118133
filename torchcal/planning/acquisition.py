"""Asks a study's acquisition rule for runs: makes its request, and refuses an answer that could not be run."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.weight import call_weight
from torchcal.emulator.interface import JointNormal
from torchcal.errors import InputError
from torchcal.planning.interface import Acquisition, WaveRequest
from torchcal.planning.particles import ParticlePosterior
from torchcal.registry import ACQUISITIONS, blame
from torchcal.study import Column, Study
from torchcal.study.columns import coordinates, decode
from torchcal.wording import count as counted
from torchcal.wording import quote

DEFAULT_RULE = "variance"
_JITTER = 1e-10  # of the emulator's prior variance. It keeps the nugget positive, so that a rule can divide by it.
_ROUNDING = 1e-6  # on the unit cube. It lets a rule compute in single precision.
_CHUNK = 128  # values of theta at a time, since each has a covariance over the settings


def find_rule(study: Study) -> type[Acquisition]:
    """The class that `campaign.acquisition` stands for."""
    study.require_objects("campaign.")
    given = study.campaign.acquisition
    rule: type[Acquisition] = ACQUISITIONS.find(DEFAULT_RULE if given == "auto" else given)
    return rule


def make_request(
    posterior: ParticlePosterior,
    boundary_share: float,
    count: int,
    pending: np.ndarray,
    space_filling: Callable[[int, np.ndarray], np.ndarray],
) -> WaveRequest:
    """What a rule is shown. Its tensors are copies, so the rule cannot change the planner.

    Args:
        pending: `runs x coordinates` on the unit cube.
        space_filling: from a number of points, and those that the rule has chosen, to that many more.
    """
    model = posterior.model
    emulator = posterior.emulator
    widened = posterior.widened

    def precision(theta: Tensor) -> Tensor:
        """By the delta method: the outputs' precision, times the squared slope of any transform's inverse."""
        means = (posterior.block.emulator.series(chunk, False).mean for chunk in theta.split(_CHUNK))
        slopes = torch.cat([model.likelihood.linearisation.line(mean).slope for mean in means])
        return slopes.square() * posterior.information.series

    def fill(points: Tensor) -> Tensor:
        if len(points) >= count:
            return points
        more = space_filling(count - len(points), host.to_numpy(points))
        return torch.cat([points, host.to_tensor(more, posterior.device)])

    return WaveRequest(
        count=count,
        draws=posterior.draws.theta.clone(),
        widened=widened.theta.clone(),
        settings=model.field.x.clone(),
        pending=host.to_tensor(pending, posterior.device).clone(),
        emulator=lambda points: JointNormal(*emulator.joint(points)),
        nugget=emulator.nugget + _JITTER * emulator.prior_variance,
        precision=precision,
        p_success=posterior.success.of_runs,
        p_admissible=widened.p_admissible.clone(),
        critical_inputs=widened.critical_inputs.clone() if posterior.success.depends_on_x else None,
        boundary_share=boundary_share,
        fill=fill,
        generator=randomness.stream(posterior.device, posterior.seed, "refine", len(pending)),
    )


def acquire(rule: type[Acquisition], request: WaveRequest, posterior: ParticlePosterior) -> np.ndarray:
    """The rule's `count x coordinates` points. Any fault is an `InputError` that names the rule."""
    culprit = f"The acquisition rule {quote(rule.name)}"
    with blame(culprit):
        answer = rule().choose(request)
    fault = _fault_of_shape(answer, request)
    if fault is None:
        points = host.to_numpy(answer.detach().double())
        fault = _fault_of_values(points, posterior)
    if fault is not None:
        raise InputError(f"{culprit} {fault}")
    return points


def _fault_of_shape(answer: Any, request: WaveRequest) -> str | None:
    inputs = request.settings.shape[1]
    width = inputs + request.widened.shape[1]
    wanted = f"`choose` must return a tensor of shape {(request.count, width)}"
    if not isinstance(answer, Tensor):
        return f"returned {'None' if answer is None else f'a {type(answer).__name__}'}.\n{wanted}."
    if answer.ndim != 2 or answer.shape[1] != width:
        advice = " The inputs come first, then the parameters." if inputs else ""
        return f"returned the shape {tuple(answer.shape)}.\n{wanted}: a row for each run.{advice}"
    if len(answer) != request.count:
        advice = " `request.fill(points)` adds space-filling runs." if len(answer) < request.count else ""
        return f"returned {counted(len(answer), 'run')}, and `request.count` is {request.count:,}.\n{wanted}.{advice}"
    if not answer.isfinite().all():
        return "returned NaN or infinity."
    return None


def _fault_of_values(points: np.ndarray, posterior: ParticlePosterior) -> str | None:
    study = posterior.study
    columns = [*study.inputs, *study.parameters]
    scale_advice = "Points are on the unit cube, and not in the study's units."
    # The field and the slice may lie beyond an input's declared bounds.
    known_inputs = host.to_numpy(posterior.model.field.x)
    if posterior.success.depends_on_x:
        known_inputs = np.vstack([known_inputs, host.to_numpy(posterior.success.x)])
    with np.errstate(all="ignore"):
        nearest_allowed = decode(columns, points)
        for column, place in zip(columns, coordinates(columns), strict=True):
            own = points[:, place]
            if column.levels is None:
                low, high = _unit_range(column, known_inputs[:, place])
                outside = (own[:, 0] < low - _ROUNDING) | (own[:, 0] > high + _ROUNDING)
                if outside.any():
                    return (
                        f"gave {quote(column.name)} the coordinate {own[outside][0, 0]:.6g}, and its "
                        f"{'prior allows' if column.prior else 'bounds allow'} {low:.6g} to {high:.6g}.\n{scale_advice}"
                    )
            # Only a discrete column, or one on a simplex or a sphere, can be away from its nearest allowed value.
            between = (np.abs(column.to_unit(nearest_allowed[column.name]) - own) > _ROUNDING).any(1)
            if between.any():
                shown = ", ".join(f"{value:.6g}" for value in own[between][0])
                return (
                    f"gave {quote(column.name)} the coordinates ({shown}), which are none of the values that it can "
                    "take.\nCopy them from `request.widened`, `request.draws` or `request.settings`."
                )
    if study.weight is not None:
        theta = host.to_tensor(points[:, known_inputs.shape[1] :], posterior.device)
        if not call_weight(study.weight, posterior.model.theta_space, theta).all():
            return "chose a run at which the study's weight is 0."
    return None


def _unit_range(column: Column, known_inputs: np.ndarray) -> tuple[float, float]:
    """A numeric column's lowest and highest coordinate. Either may be infinite, or NaN if its prior does not say."""
    if column.prior is None:
        ends = np.vstack([column.to_unit(column.bounds), known_inputs])
        return float(ends.min()), float(ends.max())
    low, high = column.to_unit([column.prior.low, column.prior.high])[:, 0]
    return float(low), float(high)
