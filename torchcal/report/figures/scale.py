"""An axis for any column: linear, logarithmic or categorical, tiny or far from zero."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from torchcal.report.figures.canvas import FONT, shorten, some
from torchcal.study import Column
from torchcal.wording import with_unit


def _tick(value: float, _: Any = None) -> str:
    text = f"{value:.6g}"
    if value and not 1e-3 <= abs(value) < 1e5:
        mantissa, exponent = f"{value:.5e}".split("e")
        text = f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return text.replace("-", "\N{MINUS SIGN}")


@dataclass(frozen=True)
class Scale:
    """Calling it turns native values into positions on the axis.

    Attributes:
        low, high: the native range to show.
        ticks: the only values that a number takes, if they are few.
    """

    name: str
    low: float = 0.0
    high: float = 1.0
    log: bool = False
    levels: tuple[str, ...] | None = None
    unit: str | None = None
    ticks: tuple[float, ...] = ()

    @classmethod
    def covering(cls, name: str, *values: Any, log: bool = False, unit: str | None = None) -> "Scale":
        joined = np.concatenate([np.ravel(part) for part in values]).astype(float)
        joined = joined[np.isfinite(joined)]
        low, high = (float(joined.min()), float(joined.max())) if len(joined) else (0.0, 1.0)
        if low == high:
            margin = 0.1 * (abs(low) or 1)
            low -= margin
            high += margin
        return cls(name, low, high, log and low > 0 and high > 10 * low, unit=unit)

    @classmethod
    def of(cls, column: Column, *values: Any) -> "Scale":
        """For the column's bounds, and any values beyond them."""
        if column.levels is not None:
            return cls(column.name, -0.4, column.width - 0.6, levels=column.levels)
        return cls.covering(column.name, column.bounds, *values, log=column.log, unit=column.unit)

    @property
    def offset(self) -> float:
        """A round number that is taken off, and named in the label, where ticks would be too long to tell apart."""
        span = self.high - self.low
        if self.log or abs(self.low) < 1e3 * span:
            return 0.0
        return round(self.low, -math.ceil(math.log10(span)) - 1)

    def __call__(self, values: Any) -> np.ndarray:
        if self.levels is not None:
            return np.array([self.levels.index(value) for value in values], dtype=float)
        return np.asarray(values, dtype=float) - self.offset

    def grid(self, count: int) -> np.ndarray:
        """Native values from end to end."""
        if self.levels is not None:
            return np.array(self.levels, dtype=object)
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, count)

    def jittered(self, values: Any, seed: int = 0) -> np.ndarray:
        """Positions, with a level's points spread sideways so that they can be told apart."""
        spread = np.random.default_rng(seed).uniform(-0.25, 0.25, len(values))
        return self(values) + (self.levels is not None) * spread

    def apply(self, axes: Axes, side: str, margin: float = 0.04) -> None:
        """Set the limits, ticks and label of the side "x" or "y"."""
        axis = getattr(axes, f"{side}axis")
        low = self.low - self.offset
        high = self.high - self.offset
        limits = (low - margin * (high - low), high + margin * (high - low))
        if self.levels is not None:
            shown = some(len(self.levels), 6)
            axis.set_ticks(shown, [shorten(self.levels[i], 9) for i in shown], parse_math=False)
        else:
            if self.log:
                getattr(axes, f"set_{side}scale")("log")
                axis.set_minor_locator(NullLocator())
                limits = (low / (high / low) ** margin, high * (high / low) ** margin)
            crowded = side == "x" and axes.bbox.width / axes.figure.dpi < 2.4
            bins = 3 if crowded and max(abs(low), abs(high)) > 1e3 else 4 if crowded else 5
            subs = (1.0,) if high > 100 * low else (1.0, 3.0)
            axis.set_major_locator(
                LogLocator(subs=subs, numticks=5) if self.log else MaxNLocator(bins, steps=[1, 2, 2.5, 4, 5, 10])
            )
            if self.ticks:
                axis.set_major_locator(FixedLocator(self(self.ticks)[:: -(-len(self.ticks) // 8)].tolist()))
            axis.set_major_formatter(FuncFormatter(_tick))
        getattr(axes, f"set_{side}lim")(limits)
        shift = f" {'−' if self.offset > 0 else '+'} {abs(self.offset):.15g}" if self.offset else ""
        axis.set_label_text(shorten(with_unit(self.name, self.unit), 38) + shift, fontsize=FONT, parse_math=False)
        # A fixed place spares matplotlib from measuring the tick labels a second time.
        inches = [pixels / axes.figure.dpi for pixels in axes.bbox.size]
        axis.set_label_coords(*((0.5, -0.25 / inches[1]) if side == "x" else (-0.56 / inches[0], 0.5)))


def label(axes: Axes, x: Scale, y: Scale | None) -> None:
    """With no `y`, the height is a density or a count, whose values do not matter."""
    x.apply(axes, "x")
    if y is None:
        axes.set_yticks([])
        axes.set_ylim(bottom=0)
        axes.spines["left"].set_visible(False)
    else:
        y.apply(axes, "y")
