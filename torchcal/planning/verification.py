"""Runs in and around the posterior, predicted before they are made, and the verdict on those predictions.

Draws from the posterior cannot show that it is too narrow. So some runs lie just beyond its edge, along its loosest
directions, where they should fit as badly as the emulator says.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.planning.interface import distinct_rows
from torchcal.planning.particles import ParticlePosterior
from torchcal.planning.records import Forecast, OutputForecast, Verification
from torchcal.wording import count

MOST_ERROR = 0.5  # in sds of the noise. An independent error of this size widens that by 12%.
MOST_SURPRISE = 3.0  # the emulator's error, as a multiple of its own sd
_HARMLESS = 0.05  # an error of this many noise sds is no surprise, whatever was expected
_RARE = 0.01  # failures that were less likely than this contradict the classifier
_OUTSIDE_SHARE = 0.4  # of a verification's runs
_EDGE = 0.99  # the quantile of the draws, along a direction, that a run must pass to lie outside
# A run outside shows the posterior to be too narrow if its squared distance from the posterior's own outputs, in noise
# sds, is less than predicted by both this much, which is a likelihood ratio of 20, and this share.
_CLOSER_BY = 6.0
_CLOSER_SHARE = 0.2
# A few runs can understate an error by half. The emulator's sd is scaled down no further than its likelihood, which
# still has that sd, leaves the posterior much as it should be.
_CHANCE_FACTOR = 2.0
_LEAST_SD_FACTOR = 0.4
_HUGE = 1e100  # stands in for infinity, which JSON cannot hold, and its square is finite

RunOutputs = Mapping[str, float] | None
"""A run's outputs by name, or None if it failed."""


@torch.no_grad()
def draw_runs(posterior: ParticlePosterior, size: int, generator: Generator) -> tuple[Tensor, list[Forecast]]:
    """Up to `size` distinct values of theta, each at one of the field's settings in turn, and their forecasts.

    They are draws from the posterior, and then any that lie just outside it.
    """
    x = posterior.model.field.x
    outside = _just_outside(posterior, int(_OUTSIDE_SHARE * size) if posterior.model.emulator.learns else 0)
    inside = posterior.draws.theta[distinct_rows(posterior.draws.theta, generator)[: size - len(outside)]]
    theta = torch.cat([inside, outside])
    order = randomness.permutation(generator, len(x))
    settings = order[torch.arange(len(theta), device=theta.device) % len(order)]
    points = torch.cat([x[settings], theta], 1)
    forecasts = _forecasts(posterior, points, settings.tolist())
    for run in range(len(inside), len(theta)):
        forecasts[run] = _with_centres(forecasts[run], posterior, x[settings[run]])
    return points, forecasts


def _just_outside(posterior: ParticlePosterior, count: int) -> Tensor:
    """Up to `count` widened particles, each the furthest out at one end of a principal axis, the longest axes first.

    Unlike a step along the axis, a particle stays on a ridge that bends. An end at which no particle passes the
    posterior's edge, or at which runs probably fail, is bounded by something else than the emulator.
    """
    draws = posterior.draws.theta
    candidates = posterior.widened.theta[posterior.widened.p_admissible > 0.5]
    if not count or not len(candidates):
        return draws[:0]
    centre = draws.mean(0)
    axes = torch.linalg.svd(draws - centre, full_matrices=False).Vh
    directions = torch.stack([axes, -axes], 1).flatten(0, 1)
    edges = ((draws - centre) @ directions.T).quantile(_EDGE, 0)
    reach, furthest = ((candidates - centre) @ directions.T).max(0)
    beyond = reach > edges + 1e-12
    return candidates[list(dict.fromkeys(furthest[beyond].tolist()))[:count]]


def _with_centres(forecast: Forecast, posterior: ParticlePosterior, x: Tensor) -> Forecast:
    """The forecast with each output's mean over the posterior, at these inputs."""
    theta = posterior.draws.theta
    series, variance = posterior.emulator.marginals(torch.cat([x.expand(len(theta), -1), theta], 1))
    means = posterior.model.emulator.to_outputs(series, 0 * variance).mean.mean(0).nan_to_num(0.0).tolist()
    centres = {
        output.name: output.centre + output.scale * mean
        for output, mean in zip(posterior.study.outputs, means, strict=True)
    }
    return replace(
        forecast, outputs={name: replace(own, centre=centres[name]) for name, own in forecast.outputs.items()}
    )


def _forecasts(posterior: ParticlePosterior, points: Tensor, settings: list[int]) -> list[Forecast]:
    """For each point, the outputs that were measured at its setting or have a target range, in native units."""
    model = posterior.model
    series, series_variance = posterior.emulator.marginals(points)
    mean, variance = model.emulator.to_outputs(series, series_variance.clamp(min=0))
    scatter = torch.zeros_like(variance)
    if not model.emulator.learns:  # no run reduces its error, which is then as much a part of the model as the noise
        scatter = variance
    elif posterior.scatter.any():
        scatter = model.emulator.to_outputs(series, posterior.scatter.unsqueeze(-1).expand_as(series)).variance
    predicted = host.to_numpy(torch.stack([mean, variance.sqrt(), scatter.sqrt()], -1))

    cell_noise = posterior.information.cells.rsqrt().tolist()
    cells = list(zip(model.field.setting.tolist(), model.field.output.tolist(), cell_noise, strict=True))
    resolutions = {index: sds.tolist() for index, sds in model.likelihood.resolutions(series).items()}
    p_success = posterior.success.of_runs(points).tolist()

    forecasts = []
    for run, setting in enumerate(settings):
        noise_sds = {index: sd for measured_at, index, sd in cells if measured_at == setting}
        noise_sds |= {index: sds[run] for index, sds in resolutions.items()}
        outputs = {}
        for index, noise_sd in noise_sds.items():
            output = posterior.study.outputs[index]
            scaled = np.nan_to_num(np.append(predicted[run, index], noise_sd), posinf=_HUGE)
            offset, *sds = (output.scale * scaled).tolist()
            outputs[output.name] = OutputForecast(output.centre + offset, *sds)
        forecasts.append(Forecast(p_success[run], outputs))
    return forecasts


def _p_failures_at_least(p_success: Sequence[float], failures: int) -> float:
    """The upper tail of the number of failures among independent runs, whose distribution is Poisson binomial."""
    probabilities = np.ones(1)
    for p in p_success:
        probabilities = np.convolve(probabilities, [p, 1 - p])
    return float(probabilities[failures:].sum())


class _EmulatorErrors(NamedTuple):
    """`error` and `surprise` are as in `Verification`. Each fault ends the sentence "It missed by ..., which"."""

    error: float
    surprise: float
    faults: list[str]


def _emulator_errors(forecasts: Sequence[Forecast], outcomes: Sequence[RunOutputs]) -> _EmulatorErrors | None:
    """None if no run gave an output that was forecast."""
    rows = []
    for forecast, outcome in zip(forecasts, outcomes, strict=True):
        for name, own in forecast.outputs.items():
            if outcome is not None and math.isfinite(outcome.get(name, math.nan)):
                rows.append((outcome[name] - own.mean, own.sd, own.scatter, math.hypot(own.noise, own.scatter)))
    if not rows:
        return None
    table = np.array(rows)
    in_noise_sds = (table[:, :3] / table[:, 3:]).clip(-_HUGE, _HUGE)
    squared_error, claimed_variance, scatter_variance = np.square(in_noise_sds).mean(0).tolist()
    surprise = math.sqrt(squared_error / max(claimed_variance, _HARMLESS**2))
    # Scatter alone gives a mean square whose relative sd is sqrt(2 / n). Three of those sds are allowed.
    from_scatter = scatter_variance * (1 + 3 * math.sqrt(2 / len(rows)))
    faults = []
    if squared_error > MOST_ERROR**2 + from_scatter:
        faults.append("is too large")
    if surprise > MOST_SURPRISE:
        faults.append(f"is {surprise:.1f} times what it expected")
    return _EmulatorErrors(math.sqrt(squared_error), surprise, faults)


def _fits_better(forecast: Forecast, outcome: RunOutputs) -> bool:
    """Whether a run outside the posterior came out clearly more like one inside than the emulator said it would."""
    predicted = 0.0
    found = 0.0
    scatter = 0.0
    for name, own in forecast.outputs.items():
        if outcome is not None and own.centre is not None and math.isfinite(outcome.get(name, math.nan)):
            unit = math.hypot(own.noise, own.scatter)
            predicted += min(abs(own.mean - own.centre) / unit, _HUGE) ** 2
            found += min(abs(outcome[name] - own.centre) / unit, _HUGE) ** 2
            scatter = max(scatter, own.scatter / unit)
    by_chance = 4 * scatter * math.sqrt(predicted)  # two sds of what a stochastic simulator's scatter does to `found`
    return predicted - found > max(_CLOSER_BY, _CLOSER_SHARE * predicted) + by_chance


def sd_factor(verdict: Verification) -> float:
    """By how much the emulator's own sd should be scaled, up or down, since real runs outrank it."""
    if verdict.surprise >= 1 or not verdict.ok:
        return min(max(verdict.surprise, 1.0), MOST_SURPRISE)
    return min(1.0, max(_CHANCE_FACTOR * verdict.surprise, _LEAST_SD_FACTOR))


def judge(
    wave: int, forecasts: Sequence[Forecast], outcomes: Sequence[RunOutputs], learns: bool = True
) -> Verification:
    """The emulator must be both accurate and honest, and the failures no more than the classifier allowed for.

    Args:
        learns: whether more runs would improve the emulator. It only changes the advice.
    """
    runs = list(zip(forecasts, outcomes, strict=True))
    better = [_fits_better(forecast, outcome) for forecast, outcome in runs if forecast.outside]
    forecasts = [forecast for forecast, _ in runs if not forecast.outside]
    outcomes = [outcome for forecast, outcome in runs if not forecast.outside]
    p_success = [forecast.p_success for forecast in forecasts]
    failed = sum(outcome is None for outcome in outcomes)
    expected_failed = len(p_success) - sum(p_success)
    too_many_failed = _p_failures_at_least(p_success, failed) < _RARE
    errors = _emulator_errors(forecasts, outcomes)
    ok = errors is not None and not errors.faults and not too_many_failed and not any(better)

    comparison = "far more than the" if too_many_failed else "against"
    sentences = [
        f"Of {count(len(outcomes), 'run')} drawn from the posterior, {failed:,} failed, "
        f"{comparison} {expected_failed:.1f} expected."
    ]
    if errors is None:
        sentences.append("None was left to test the emulator on.")
        errors = _EmulatorErrors(0.0, 0.0, [])
    elif errors.faults:
        sentences.append(f"The emulator missed by {errors.error:.2g} noise sds, which {' and '.join(errors.faults)}.")
    else:
        sentences.append(f"The emulator missed by {errors.error:.2g} noise sds.")
    if any(better):
        sentences.append(
            f"Of {count(len(better), 'run')} just outside it, {sum(better):,} fitted much better than the emulator "
            "said, so the posterior was too narrow."
        )
    elif better:
        sentences.append(f"Of {count(len(better), 'run')} just outside it, none fitted better than the emulator said.")
    if errors.faults and not learns:
        sentences.append("Runs do not change emulator.function: correct it, or let it return an sd of that size.")
    elif not ok:
        sentences.append("More runs are needed.")
    message = " ".join(sentences)
    sizes = (errors.error, errors.surprise)
    return Verification(ok, wave, len(outcomes), failed, expected_failed, *sizes, message, len(better) or None)
