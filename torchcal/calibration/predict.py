"""Predictions: a normal for each posterior draw, and summaries of the mixture of them all."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.calibration.conditioning import condition_on_field
from torchcal.calibration.model import Model
from torchcal.chunks import gathered

KINDS = ("simulator", "discrepancy", "reality", "measurement")
_BISECTIONS = 24  # for a quantile, which is then known to 1e-7 of the draws' spread
_MOST_ENTRIES = 2**22  # of the covariances of one chunk of points with the runs, or with the measurements
_SIMULATED_AT_ONCE = 200  # points times outputs, each with its thousands of new measurements


class Normals(NamedTuple):
    """`draws x points x outputs` means and variances, in scaled units."""

    mean: Tensor
    variance: Tensor

    def summary(self, levels: tuple[float, ...]) -> Tensor:
        """The mixture's mean, sd and quantiles, stacked along the first dimension."""
        variance = self.variance.clamp(min=0).mean(0) + self.mean.var(0, correction=0)
        return torch.stack([self.mean.mean(0), variance.sqrt(), *map(self._quantile, levels)])

    def _quantile(self, level: float) -> Tensor:
        """By bisection, between the least and the greatest of the draws' own quantiles."""
        sds = self.variance.clamp(min=1e-300).sqrt()
        of_draws = self.mean + sds * torch.special.ndtri(sds.new_full((), level))
        low = of_draws.amin(0)
        high = of_draws.amax(0)
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            above = torch.special.ndtr((middle - self.mean) / sds).mean(0) > level
            low = torch.where(above, low, middle)
            high = torch.where(above, middle, high)
        return 0.5 * (low + high)


def _normals(draws: Iterable[tuple[Tensor, Tensor]], count: int) -> Normals:
    return Normals(*gathered((torch.stack(pair).unsqueeze(1) for pair in draws), count, 1))


def emulate(model: Model, values: Tensor, points: Tensor) -> Normals:
    """The simulator at `points` that have every coordinate, given the runs, for each draw of the model's values."""
    rows = model.split(values[:1] if model.emulator.sampled is None else values).hyper.split(1)
    return _normals((model.emulator.predict(points, row) for row in rows), len(rows))


def predict(model: Model, values: Tensor, x: Tensor, what: str, known_noise: Tensor) -> Normals:
    """One of `KINDS` at the inputs `x`, given the runs and the measurements, for each draw of the model's values.

    A "measurement" has only such noise as is normal given the draw. `summarise` allows for any other.

    Args:
        known_noise: `points x outputs` sds for a new measurement, NaN where the noise is estimated.
    """
    field = model.field
    runs = model.emulator.series * len(model.emulator.points)
    chunk = max(1, _MOST_ENTRIES // max(runs, model.likelihood.observation.size * len(field.spare), 1))

    def moments(row: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
        draw = condition_on_field(model, row)
        parts = (draw.predict(some, what != "discrepancy", what != "simulator") for some in x.split(chunk))
        mean, variance = gathered(map(torch.stack, parts), len(x), 1)
        if what != "measurement":
            return mean, variance
        absolute = torch.where(known_noise.isnan(), model.errors.noise_sd(draw.errors), known_noise).square()
        relative = field.relative.square() * ((mean - field.zero).square() + variance)
        return mean, variance + stretch * torch.where(field.relative.isnan(), absolute, relative)

    return _normals(map(moments, values.split(1), model.likelihood.noise_stretch(len(values))), len(values))


def summarise(
    model: Model, values: Tensor, x: Tensor, what: str, known_noise: Tensor, levels: tuple[float, ...]
) -> Tensor:
    """The mean, the sd and these quantiles of a prediction, `(2 + levels) x points x outputs`. See `predict`."""
    normals = predict(model, values, x, what, known_noise)
    summary = normals.summary(levels)
    if what != "measurement":
        return summary
    errors = model.split(values).errors
    size = max(1, _SIMULATED_AT_ONCE // summary.shape[2])
    for term in model.likelihood.terms:
        for start in range(0, len(x), size):
            some = slice(start, start + size)
            samples = term.simulate(normals.mean[:, some], normals.variance[:, some], errors, known_noise[some])
            if samples is None:
                break
            summary[:, some, term.outputs] = _sample_summary(samples, levels)
    return summary


def _sample_summary(samples: Tensor, levels: tuple[float, ...]) -> Tensor:
    """Of `samples x ...`, with NaN where a likelihood did not exist. A count's quantiles are whole numbers."""
    mean = samples.nanmean(0)
    sd = (samples - mean).square().nanmean(0).sqrt()
    ordered = samples.sort(0).values  # with NaN last
    count = (~samples.isnan()).sum(0, keepdim=True)
    return torch.stack([mean, sd, *(ordered.gather(0, (level * count).long())[0] for level in levels)])
