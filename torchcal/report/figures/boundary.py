"""The edge of the failures: contours of zeta = 0, and the admissible values of the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchcal import host
from torchcal.classifiers.setup import classifier_columns
from torchcal.report.figures import selection
from torchcal.report.figures.canvas import BLUE, GREEN, GREY, RED, CaptionedFigure, NothingToDraw, Sheet, some
from torchcal.report.figures.design import outcomes, shown_runs
from torchcal.report.figures.scale import Scale, label
from torchcal.results.base import BaseResult
from torchcal.study import Column

_MEMBERS = 60
_CONTOURS = 10
_SIDE = 36
_STEPS = 60


class _Section:
    """The classifier along one or two columns, with the others held at typical values."""

    def __init__(self, result: BaseResult) -> None:
        self.study = result.study
        self.bank = result.bank.thinned(_MEMBERS)
        self.runs = selection.run_values(self.study)
        self.columns = classifier_columns(self.study)
        self.held: dict[str, Any] = {
            c.name: selection.typical(c, self.runs[c.name][self.study.success]) for c in self.columns
        }
        for column in self.study.parameters:
            if column.prior is not None and not selection.is_free(column):
                self.held[column.name] = column.prior.value
        self.held |= {
            name: row.q50 if row.mode is None else row.mode
            for name, row in (result.outcome.summary.parameters or {}).items()
        }

    def scale(self, column: Column) -> Scale:
        return Scale.of(column, self.runs[column.name])

    def _points(self, columns: Sequence[Column], varied: dict[str, np.ndarray]) -> Tensor:
        count = len(next(iter(varied.values())))
        return host.to_tensor(selection.encode(columns, self.held | varied, count), self.bank.x.device)

    def latent(self, varied: dict[str, np.ndarray]) -> np.ndarray:
        """`realisations x points`."""
        bank = self.bank
        return host.to_numpy(bank.latent(self._points(self.columns, varied), bank.members(_CONTOURS), bank.smooth_rule))

    def admitted(self, x: Scale) -> np.ndarray:
        """`realisations x steps` along a parameter."""
        theta = self._points(self.study.parameters, {x.name: x.grid(_STEPS)})
        return host.to_numpy(self.bank.matrix(theta, self.bank.members()))


def _contours(axes: Axes, cut: _Section, x: Scale, y: Scale) -> bool:
    """Returns whether any realisation changes sign in the plane."""
    across, up = np.meshgrid(x.grid(_SIDE), y.grid(_SIDE))
    latent = cut.latent({x.name: across.ravel(), y.name: up.ravel()}).reshape(-1, _SIDE, _SIDE)
    crossing = [surface for surface in latent if surface.min() < 0 < surface.max()]
    if (mean := latent.mean(0)).min() < 0:
        axes.contourf(x(across), y(up), mean, [mean.min() - 1, 0], colors=[RED], alpha=0.1)
    for surface in crossing:
        axes.contour(x(across), y(up), surface, [0], colors=[RED], linewidths=0.8, alpha=0.6)
    axes.plot([], [], color=RED, linewidth=0.8, label="ζ = 0")
    kept = shown_runs(cut.study, 600)
    outcomes(axes, x(cut.runs[x.name][kept]), y(cut.runs[y.name][kept]), cut.study.success[kept])
    label(axes, x, y)
    return bool(crossing)


def _paths(axes: Axes, cut: _Section, x: Scale) -> None:
    latent = cut.latent({x.name: x.grid(_STEPS)})
    kept = shown_runs(cut.study, 600)
    axes.plot(x(x.grid(_STEPS)), latent.T, color=GREY, linewidth=0.8)
    axes.axhline(0, color=RED, linewidth=0.8, label="ζ = 0")
    outcomes(axes, x(cut.runs[x.name][kept]), np.zeros(len(kept)), cut.study.success[kept])
    label(axes, x, Scale.covering("latent function ζ", latent, 0))


def _bounds(axes: Axes, y: Scale, admitted: np.ndarray) -> None:
    grid = y(y.grid(_STEPS))
    for row in admitted[some(len(admitted), _CONTOURS)]:
        for edge in np.flatnonzero(row[1:] != row[:-1]):
            axes.axhline(grid[edge : edge + 2].mean(), color=GREEN, linewidth=0.8, alpha=0.6, label="admissible bound")


def boundary(result: BaseResult, names: Sequence[str] | None = None) -> CaptionedFigure:
    cut = _Section(result)
    seen = {column.name for column in cut.columns if column.levels is None}
    ranked = [column for column in selection.by_failure(result) if column.name in seen]
    if not ranked:
        raise NothingToDraw("The boundary is drawn over numbers, and the classifier sees only categories.")
    plane = ranked[:2] if names is None else selection.named(names, ranked)
    if len(plane) > 2:
        raise NothingToDraw(f"The boundary is drawn over one or two columns, not {len(plane)}.")
    plane.sort(key=lambda column: column.prior is not None)
    causes = result.need(result.outcome.summary.classifier, "classifier").causes or []
    parameters = [column for column in (*plane, *ranked) if column.prior is not None]
    swept = {c.name: cut.scale(c) for c in parameters if c in plane or c.name in causes or c is parameters[0]}
    admitted = {name: cut.admitted(scale) for name, scale in list(swept.items())[:3]}

    sheet = Sheet(1 + len(admitted), 2, 3.3)
    scales = [cut.scale(column) for column in plane]
    axes = sheet.panel()
    if len(plane) == 1:
        _paths(axes, cut, scales[0])
        caption = (
            f"First, {_CONTOURS} realisations of the classifier's latent function ζ, which is negative where runs fail."
        )
    else:
        caption = (
            f"First, the edge of the failures (ζ = 0) in {_CONTOURS} realisations of the classifier. The shading is "
            "where their average predicts failure."
        )
        if not _contours(axes, cut, *scales):
            caption += " No realisation has an edge in this plane."
        if plane[0].prior is None and plane[1].prior is not None:
            _bounds(axes, scales[1], admitted[plane[1].name])
            caption += " The green lines bound the values that each one admits, given the whole slice of inputs."
    for name, own in admitted.items():
        axes = sheet.panel()
        x = swept[name]
        axes.fill_between(x(x.grid(_STEPS)), own.mean(0), color=BLUE, alpha=0.12, linewidth=0)
        axes.plot(x(x.grid(_STEPS)), own.mean(0), color=BLUE)
        label(axes, x, Scale("probability of being admissible"))
    caption += f" Then the share of {len(cut.bank)} realisations that admit each value."
    if len(cut.columns) > len(plane) or len(admitted) > 1:
        source = "posterior medians" if result.outcome.coupled is not None else "medians over the successful runs"
        caption += (
            f" Columns that a panel does not vary are held at typical values (for parameters, their {source}). "
            "The runs are not, so some lie on the wrong side of the edge."
        )
    return sheet.captioned(caption)
