"""Panels, colours and PNG files. Layout is in fixed inches, because matplotlib's own layout engines are slow."""

import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchcal.errors import InputError

# From Okabe and Ito's palette, which survives the common kinds of colour blindness.
BLUE = "#0072b2"
ORANGE = "#e69f00"
RED = "#d55e00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
INK = "#222222"
GREY = "#8a8a8a"
WITH = "with the failures"
IGNORING = "ignoring the failures"
FONT = 9
DPI = 110
_WIDTH = 9.0
_WIDEST_CELL = 4.5


class NothingToDraw(InputError):
    """This figure has no meaning for this result, and the report does without it."""


@dataclass(frozen=True)
class CaptionedFigure:
    """A figure, and a caption that says what was chosen for it and what was left out."""

    figure: Figure
    caption: str


def shorten(name: str, most: int = 32) -> str:
    """Cut from the middle, since similar names often differ at their ends."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


def some(total: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices below `total`."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def scattered(total: int, most: int) -> np.ndarray:
    """At most `most` indices in a fixed random choice, for rows whose order may follow a grid."""
    return np.sort(np.random.default_rng(0).permutation(total)[:most])


class Sheet:
    """A figure of equal cells, filled row by row, with a strip for the legend on top.

    Args:
        height: of a cell, in inches.
        left: the room for a panel's tick labels and axis label, in inches.
    """

    def __init__(self, cells: int, across: int = 3, height: float = 2.7, left: float = 0.8) -> None:
        self.across = min(cells, across)
        self.cell = (6.0 if cells == 1 else min(_WIDEST_CELL, _WIDTH / self.across), height)
        self.size = (self.across * self.cell[0], math.ceil(cells / self.across) * height + 0.3)
        self.figure = Figure(figsize=self.size, dpi=DPI)
        self.left = left
        self.figure.set_layout_engine("none")

    def box(self, cell: int) -> tuple[float, float, float, float]:
        """Where a cell's panel goes, as fractions of the figure."""
        (row, column) = divmod(cell, self.across)
        (width, height) = self.cell
        (across, down) = self.size
        x = column * width + self.left
        y = down - 0.3 - (row + 1) * height + 0.52
        return x / across, y / down, (width - self.left - 0.22) / across, (height - 0.8) / down

    def panel(self, title: str = "", cell: int | None = None) -> Axes:
        axes = self.figure.add_axes(self.box(len(self.figure.axes) if cell is None else cell))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=FONT - 1, length=2.5)
        # A given `y` spares matplotlib from measuring every label to place the title.
        axes.set_title(shorten(title, int(13 * self.cell[0])), fontsize=FONT, y=1.0, pad=5, parse_math=False)
        return axes

    def captioned(self, caption: str) -> CaptionedFigure:
        """Finish with one legend for all panels."""
        entries: dict[str, Artist] = {}
        for axes in self.figure.axes:
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        if entries:
            self.figure.legend(
                list(entries.values()),
                list(entries),
                loc="upper center",
                ncols=len(entries),
                frameon=False,
                fontsize=FONT,
                borderaxespad=0.2,
                columnspacing=1.2,
                handlelength=1.6,
                handletextpad=0.5,
            )
        return CaptionedFigure(self.figure, caption)


def dots(axes: Axes, x: Any, y: Any, colour: str, label: str = "", size: float = 3.0, alpha: float = 1.0) -> None:
    axes.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, alpha=alpha, label=label)


def rows(axes: Axes, names: list[str]) -> np.ndarray:
    """Label a panel's rows from the top down, and give their heights."""
    heights = np.arange(len(names))
    axes.set_yticks(heights, [shorten(name, 22) for name in names], parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    return heights


def room_for(names: list[str]) -> float:
    """The inches that `rows` needs for these names."""
    return 0.3 + 0.072 * min(22, max(map(len, names)))


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
