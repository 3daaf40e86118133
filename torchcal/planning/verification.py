"""Runs drawn from the posterior before the emulator sees them, and the verdict on what was predicted for them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.model import Model
from torchcal.planning.acquisition import distinct
from torchcal.planning.belief import Belief
from torchcal.planning.records import Expected, Forecast, Verification
from torchcal.wording import count

MOST_ERROR = 0.5  # in sds of the noise
MOST_SURPRISE = 3.0
_HARMLESS = 0.05  # an error of this many noise sds is no surprise, whatever was expected
_RARE = 0.01  # failures that were less likely than this contradict the classifier

Outcome = Mapping[str, float] | None
"""A run's outputs by name, or None if it failed."""


@torch.no_grad()
def drawn(belief: Belief, size: int, generator: Generator) -> tuple[Tensor, list[Forecast]]:
    """Up to `size` draws of theta, each at one of the field's settings in turn, and the forecasts for them."""
    model, field, outputs = belief.model, belief.model.field, belief.study.outputs
    theta = belief.draws.theta[distinct(belief.draws.theta, generator)[:size]]
    order = randomness.permutation(generator, len(field.x))
    settings = order[torch.arange(len(theta), device=theta.device) % len(order)]
    points, emulator = torch.cat([field.x[settings], theta], 1), model.emulator
    series, variances = belief.posterior.marginals(points)
    means, variances = emulator.to_outputs(series, variances.clamp(min=0))
    scatter = emulator.to_outputs(series, belief.scatter.unsqueeze(-1).expand_as(series)).variance
    numbers = host.to_numpy(torch.stack([means, variances.sqrt(), scatter.sqrt() * bool(belief.scatter.any())], -1))
    noise, where, which = (
        host.to_numpy(part) for part in (belief.information.cells.rsqrt(), field.setting, field.output)
    )
    ranged, resolutions = _resolutions(model, series)
    forecasts = []
    each = zip(numbers, settings.tolist(), belief.chances.of_runs(points).tolist(), resolutions, strict=True)
    for own, setting, chance, resolution in each:
        expected = {}
        for j, sd in zip([*which[where == setting], *ranged], [*noise[where == setting], *resolution], strict=True):
            mean, *sds = (outputs[j].scale * np.nan_to_num(np.append(own[j], sd), posinf=1e100)).tolist()
            expected[outputs[j].name] = Expected(outputs[j].centre + mean, *sds)
        forecasts.append(Forecast(chance, expected))
    return points, forecasts


def _resolutions(model: Model, series: Tensor) -> tuple[list[int], np.ndarray]:
    """The outputs with a target range, and for each of some runs what stands for their noise."""
    found = model.likelihood.resolutions(series)
    if not found:
        return [], np.empty((series.shape[1], 0))
    return list(found), host.to_numpy(torch.stack(list(found.values()), 1))


def _at_least(chances: Sequence[float], number: int) -> float:
    """The probability of that many failures or more, among independent runs with these chances of success."""
    spread = np.ones(1)
    for chance in chances:
        spread = np.convolve(spread, [chance, 1 - chance])
    return float(spread[number:].sum())


def judge(wave: int, forecasts: Sequence[Forecast], outcomes: Sequence[Outcome]) -> Verification:
    """The emulator must be both accurate and honest, and the failures no more than the classifier allowed for."""
    rows = [
        (outcome[name] - own.mean, own.sd, own.scatter, math.hypot(own.noise, own.scatter))
        for forecast, outcome in zip(forecasts, outcomes, strict=True)
        for name, own in forecast.outputs.items()
        if outcome is not None and math.isfinite(outcome.get(name, math.nan))
    ]
    failed, chances = sum(outcome is None for outcome in outcomes), [forecast.p_success for forecast in forecasts]
    expected, error, surprise, faults = len(chances) - sum(chances), 0.0, 0.0, []
    if rows:
        table = np.array(rows)
        squares, claimed, scatter = np.square((table[:, :3] / table[:, 3:]).clip(-1e100, 1e100)).mean(0).tolist()
        error, surprise = math.sqrt(squares), math.sqrt(squares / max(claimed, _HARMLESS**2))
        if squares > MOST_ERROR**2 + scatter * (1 + 3 * math.sqrt(2 / len(rows))):
            faults.append("is too large")
        if surprise > MOST_SURPRISE:
            faults.append(f"is {surprise:.1f} times what it expected")
    found = f"Of {count(len(outcomes), 'run')} drawn from the posterior, {failed:,} failed"
    unlikely = _at_least(chances, failed) < _RARE
    found += f", {'far more than the' if unlikely else 'against'} {expected:.1f} expected. "
    if rows:
        found += f"The emulator missed by {error:.2g} noise sds" + (
            f", which {' and '.join(faults)}." if faults else "."
        )
    else:
        found += "None was left to test the emulator on."
    ok = bool(rows) and not faults and not unlikely
    message = found + ("" if ok else " More runs are needed.")
    return Verification(ok, wave, len(outcomes), failed, expected, error, surprise, message)
