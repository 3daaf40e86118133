"""The scale on which each output is emulated, and the way back to the study's scaled native units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.errors import InputError
from torchcal.study import Study
from torchcal.wording import cite_rows, quote

_LARGEST_EXPONENT = 150.0


@dataclass(frozen=True)
class Transforms:
    """An output is shift + straight z + up exp(rate z) - down exp(-rate z), where z is its emulated series.

    The numbers are `outputs x 1`, and the methods take `... x outputs x points` values of z.

    Attributes:
        kinds: "none", "log" or "asinh".
        rate: the sd of the transformed runs, by which z was divided.
    """

    kinds: tuple[str, ...]
    shift: Tensor
    straight: Tensor
    up: Tensor
    down: Tensor
    rate: Tensor

    def _arms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        growth = (self.rate * z).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()
        return self.up * growth, self.down / growth

    def __call__(self, z: Tensor) -> Tensor:
        up, down = self._arms(z)
        return self.shift + self.straight * z + up - down

    def without(self, outputs: Tensor) -> "Transforms":
        """With these outputs left on the scale on which they are emulated."""
        shift, up, down, rate = (own.index_fill(0, outputs, 0.0) for own in (self.shift, self.up, self.down, self.rate))
        return Transforms(self.kinds, shift, self.straight.index_fill(0, outputs, 1.0), up, down, rate)

    def inverse(self, values: Tensor) -> Tensor:
        """Minus infinity where a logarithm's value is not positive."""
        gap = values - self.shift
        root = (gap.square() + 4 * self.up * self.down).sqrt()
        growth = torch.where(gap > 0, (gap + root) / (2 * self.up), 2 * self.down / (root - gap).clamp(min=1e-300))
        return torch.where(self.straight > 0, gap, growth.log() / self.rate)

    def secant(self, z: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the line through the outputs at two values, and its derivative by the first."""
        up, down = self._arms(0.5 * (z + other))
        half = (0.5 * self.rate * (z - other)).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        small = half.abs() < 1e-3
        safe = torch.where(small, 1.0, half)
        ratio = torch.where(small, 1 + half.square() / 6, safe.sinh() / safe)
        change = torch.where(small, half / 3, (safe.cosh() - ratio) / safe)
        slope = self.straight + self.rate * (up + down) * ratio
        return slope, 0.5 * self.rate.square() * ((up - down) * ratio + (up + down) * change)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a normal z: the output's mean, its variance, and its mean slope."""
        up, down = self._arms(mean)
        spread = (self.rate.square() * variance).clamp(max=_LARGEST_EXPONENT)
        lift, squares = (0.5 * spread).exp(), (up.square() + down.square()) * spread.exp() + 2 * up * down
        return (
            self.shift + self.straight * mean + lift * (up - down),
            self.straight * variance + spread.expm1() * squares,
            self.straight + self.rate * lift * (up + down),
        )


def candidate(study: Study, j: int) -> str:
    """The transform that is worth a trial on output `j`, or "none"."""
    values = _values(study, j)
    if values.min() > 0:
        return "log" if values.max() > 3 * values.min() else "none"
    sizes = np.abs(values)
    return "asinh" if sizes.max() > 10 * np.median(sizes) or sizes.max() > 300 * _width(study, j) else "none"


def spans_decades(study: Study, j: int) -> bool:
    values = _values(study, j)
    return bool(values.min() > 0 and values.max() > 100 * np.quantile(values, 0.25))


def _values(study: Study, j: int) -> np.ndarray:
    values = study.run_y[study.success, j]
    return np.asarray(values[~np.isnan(values)])


def _width(study: Study, j: int) -> float:
    """Below this size asinh is linear: that of the smaller values, or the noise."""
    sizes, noise = np.abs(_values(study, j)), study.field_noise[:, j]
    return float(max(np.quantile(sizes[sizes > 0], 0.1), min(noise[noise > 0], default=0.0)))


def transformed(study: Study, kinds: Sequence[str], device: torch.device) -> tuple[Tensor, Transforms | None]:
    """The successful runs' `runs x outputs` series, and the way back if any output is transformed."""
    series, numbers = study.run_y[study.success].copy(), []
    for j, (output, kind) in enumerate(zip(study.outputs, kinds, strict=True)):
        if kind == "none":
            series[:, j] = (series[:, j] - output.centre) / output.scale
            numbers.append([0.0, 1.0, 0.0, 0.0, 0.0])
            continue
        if kind == "log" and (wrong := series[:, j] <= 0).any():
            raise InputError(
                f"{study.runs_name}, {cite_rows(study.run_rows[study.success][wrong])}: {quote(output.name)} is not "
                f'positive, so outputs.{output.group}.transform = "log" cannot apply.\nSet it to "asinh" or "auto".'
            )
        width = 1.0 if kind == "log" else _width(study, j)
        own = np.log(series[:, j]) if kind == "log" else np.arcsinh(series[:, j] / width)
        centre, rate = np.nanmean(own), np.nanstd(own, ddof=1)
        series[:, j] = (own - centre) / rate
        up, down = (np.exp(centre), 0.0) if kind == "log" else 0.5 * width * np.exp([centre, -centre])
        numbers.append([-output.centre / output.scale, 0.0, up / output.scale, down / output.scale, rate])
    columns = host.to_tensor(np.array(numbers).T[..., None], device)
    way_back = None if set(kinds) == {"none"} else Transforms(tuple(kinds), *(column.clone() for column in columns))
    return host.to_tensor(series, device), way_back
