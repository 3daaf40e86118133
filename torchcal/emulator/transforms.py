"""The scale on which each output is emulated, and the way back to the study's scaled units.

An output y is emulated as it is, as log y, or as asinh(y / width). The result is standardised to the *series* z.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.errors import InputError
from torchcal.study import Study
from torchcal.wording import cite_rows, quote

_LARGEST_EXPONENT = 150.0  # so that products of a few exponentials stay finite in float64
_TAYLOR_BELOW = 1e-3  # sinh(h) / h and its derivative lose their digits near zero

# Among n values none can be more than sqrt(n) sds from their mean. So only a run that has blown up, and was left out
# of the output's scale for that, can be this far. Its square must not overflow.
LARGEST_SCALED = 1e4

# A transform's trial costs a fit, so it is made only where the transform is far from linear over the runs.
_LEAST_LOG_RATIO = 3  # the largest value over the smallest
_LONG_TAIL_OVER_MEDIAN = 10  # the largest size over the median size
_LONG_TAIL_OVER_WIDTH = 300  # or over the width of asinh's linear part


@dataclass(frozen=True)
class Transforms:
    """The maps from each output's series z back to the output in scaled units. They are stored. All have the form

        output = shift + straight z + up exp(rate z) - down exp(-rate z)

    With no transform, `straight` is 1 and the rest are 0. Otherwise `straight` is 0, and a logarithm has no `down`.
    The coefficients are `outputs x 1`, and the methods take `... x outputs x points` values.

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

    def _exponential_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """up exp(rate z), and down exp(-rate z)."""
        growth = (self.rate * z).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()
        return self.up * growth, self.down / growth

    def __call__(self, z: Tensor) -> Tensor:
        """The outputs in scaled units."""
        up, down = self._exponential_terms(z)
        return self.shift + self.straight * z + up - down

    def without(self, outputs: Tensor) -> "Transforms":
        """With the identity for the outputs of these indices, which so stay on the scale on which they are emulated."""
        return Transforms(
            kinds=self.kinds,
            shift=self.shift.index_fill(0, outputs, 0.0),
            straight=self.straight.index_fill(0, outputs, 1.0),
            up=self.up.index_fill(0, outputs, 0.0),
            down=self.down.index_fill(0, outputs, 0.0),
            rate=self.rate.index_fill(0, outputs, 0.0),
        )

    def inverse(self, values: Tensor) -> Tensor:
        """The z that gives these outputs. It is minus infinity where a logarithm's argument is not positive.

        g = exp(rate z) is the positive root of up g² - (value - shift) g - down, in the form that does not cancel.
        """
        shifted = values - self.shift
        radical = (shifted.square() + 4 * self.up * self.down).sqrt()
        if_positive = (shifted + radical) / (2 * self.up)
        if_negative = 2 * self.down / (radical - shifted).clamp(min=1e-300)
        growth = torch.where(shifted > 0, if_positive, if_negative)
        return torch.where(self.straight > 0, shifted, growth.log() / self.rate)

    def secant(self, z: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the line through the outputs at `z` and `other`, and that slope's derivative by `z`.

        The exponential terms' slope is their tangent at the midpoint times sinh(h) / h, where h = rate (z - other) / 2.
        So it is the tangent if the two are equal.
        """
        up, down = self._exponential_terms(0.5 * (z + other))
        h = (0.5 * self.rate * (z - other)).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        small = h.abs() < _TAYLOR_BELOW
        safe_h = torch.where(small, 1.0, h)
        sinhc = torch.where(small, 1 + h.square() / 6, safe_h.sinh() / safe_h)
        sinhc_derivative = torch.where(small, h / 3, (safe_h.cosh() - sinhc) / safe_h)
        slope = self.straight + self.rate * (up + down) * sinhc
        derivative = 0.5 * self.rate.square() * ((up - down) * sinhc + (up + down) * sinhc_derivative)
        return slope, derivative

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a normal z: the output's mean, its variance, and its mean slope. They follow from log-normal moments."""
        up, down = self._exponential_terms(mean)
        log_variance = (self.rate.square() * variance).clamp(max=_LARGEST_EXPONENT)  # that of rate z
        mean_over_median = (0.5 * log_variance).exp()
        squares = (up.square() + down.square()) * log_variance.exp() + 2 * up * down
        output_mean = self.shift + self.straight * mean + mean_over_median * (up - down)
        output_variance = self.straight * variance + log_variance.expm1() * squares
        mean_slope = self.straight + self.rate * mean_over_median * (up + down)
        return output_mean, output_variance, mean_slope


def candidate(study: Study, index: int) -> str:
    """The transform that is worth a trial on this output, or "none"."""
    values = _run_values(study, index)
    if values.min() > 0:
        return "log" if values.max() > _LEAST_LOG_RATIO * values.min() else "none"
    sizes = np.abs(values)
    if sizes.max() > _LONG_TAIL_OVER_MEDIAN * np.median(sizes):
        return "asinh"
    if sizes.max() > _LONG_TAIL_OVER_WIDTH * _asinh_width(study, index):
        return "asinh"
    return "none"


def spans_decades(study: Study, index: int) -> bool:
    """Whether this output is positive, and its largest value is over two decades above its lower quartile."""
    values = _run_values(study, index)
    return bool(values.min() > 0 and values.max() > 100 * np.quantile(values, 0.25))


def _run_values(study: Study, index: int) -> np.ndarray:
    """One output at the successful runs that have it, in the user's units."""
    values = study.run_y[study.success, index]
    return np.asarray(values[~np.isnan(values)])


def _asinh_width(study: Study, index: int) -> float:
    """The size below which asinh is about linear: the lowest decile of the sizes, or the least noise sd if larger."""
    sizes = np.abs(_run_values(study, index))
    noise_sds = study.field_noise[:, index]
    least_noise_sd = min(noise_sds[noise_sds > 0], default=0.0)
    return float(max(np.quantile(sizes[sizes > 0], 0.1), least_noise_sd))


def cut_off(values: np.ndarray, centre: np.ndarray | float, scale: np.ndarray | float) -> np.ndarray:
    """The runs' values in scaled units, and within `LARGEST_SCALED`."""
    with np.errstate(over="ignore"):
        return np.asarray(((values - centre) / scale).clip(-LARGEST_SCALED, LARGEST_SCALED))


def transformed(study: Study, kinds: Sequence[str], device: torch.device) -> tuple[Tensor, Transforms | None]:
    """The successful runs' `runs x outputs` series under these transforms, and the way back if any is not "none"."""
    series = study.run_y[study.success].copy()
    coefficients = []  # for each output: shift, straight, up, down, rate
    for index, (output, kind) in enumerate(zip(study.outputs, kinds, strict=True)):
        values = series[:, index]
        if kind == "none":
            series[:, index] = cut_off(values, output.centre, output.scale)
            coefficients.append([0.0, 1.0, 0.0, 0.0, 0.0])
            continue
        if kind == "log":
            _require_positive(study, index)
            warped = np.log(values)
            centre = np.nanmean(warped)
            up = np.exp(centre)
            down = 0.0
        else:
            width = _asinh_width(study, index)
            warped = np.arcsinh(values / width)
            centre = np.nanmean(warped)
            up, down = 0.5 * width * np.exp([centre, -centre])
        rate = np.nanstd(warped, ddof=1)
        series[:, index] = (warped - centre) / rate
        coefficients.append([-output.centre / output.scale, 0.0, up / output.scale, down / output.scale, rate])

    way_back = None
    if set(kinds) != {"none"}:
        columns = host.to_tensor(np.array(coefficients).T[..., None], device)
        way_back = Transforms(tuple(kinds), *(column.clone() for column in columns))
    return host.to_tensor(series, device), way_back


def _require_positive(study: Study, index: int) -> None:
    """Refuse the logarithm of an output that some successful run gives as zero or less."""
    output = study.outputs[index]
    wrong = study.run_y[study.success, index] <= 0
    if wrong.any():
        raise InputError(
            f"{study.runs_name}, {cite_rows(study.run_rows[study.success][wrong])}: {quote(output.name)} is not "
            f'positive, so outputs.{output.group}.transform = "log" cannot apply.\nSet it to "asinh" or "auto".'
        )
