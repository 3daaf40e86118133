"""Predictions: a normal for each posterior draw, and the mixture of them all."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.calibration import tails
from torchcal.calibration.measurements.cells import ReducedCells
from torchcal.calibration.measurements.observation import LinkedOutputs
from torchcal.calibration.model import Model
from torchcal.chunks import gathered
from torchcal.gp import linalg
from torchcal.gp.correlation import join

KINDS = ("simulator", "discrepancy", "reality", "measurement")


class Normals(NamedTuple):
    """`draws x points x outputs` means and variances, in scaled units."""

    mean: Tensor
    variance: Tensor

    def summary(self, levels: tuple[float, ...]) -> Tensor:
        """The mixture's mean, sd and quantiles, stacked along the first dimension."""
        mean, sds = self.mean.mean(0), self.variance.clamp(min=1e-300).sqrt()
        rows = [mean, (self.variance.clamp(min=0).mean(0) + self.mean.var(0, correction=0)).sqrt()]
        for level in levels:
            own = self.mean + sds * torch.special.ndtri(mean.new_full((), level))
            low, high = own.amin(0), own.amax(0)
            for _ in range(24):
                middle = 0.5 * (low + high)
                above = torch.special.ndtr((middle - self.mean) / sds).mean(0) > level
                low, high = torch.where(above, low, middle), torch.where(above, middle, high)
            rows.append(0.5 * (low + high))
        return torch.stack(rows)


def _chunk(model: Model) -> int:
    runs, cells = len(model.emulator.points), model.cells
    return max(1, 2**22 // max(model.emulator.components * runs, cells * len(model.emulator.basis.offset)))


def emulate(model: Model, values: Tensor, points: Tensor) -> Normals:
    """The simulator at `points` that have every coordinate, given the runs, for each draw of the values."""
    rows = model.split(values if model.emulator.joint else values[:1])[2].split(1)
    return _normals((model.emulator.predict(points, row) for row in rows), len(rows))


def _normals(draws: Iterable[tuple[Tensor, Tensor]], count: int) -> Normals:
    return Normals(*gathered((torch.stack(pair).unsqueeze(1) for pair in draws), count, 1))


def predict(model: Model, values: Tensor, x: Tensor, what: str, known_noise: Tensor) -> Normals:
    """One of `KINDS` at the inputs `x`, given the runs and the measurements.

    Args:
        known_noise: `points x outputs` sds for a new measurement, NaN where the noise is estimated.
    """
    stretches = tails.stretches(model, len(values))
    if model.targets is not None:  # those outputs are not measured, and have no noise
        stretches[:, model.targets.outputs] = 0

    def moments(row: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
        draw = _Draw(model, row) if model.reduction is None else _ReducedDraw(model, row)
        parts = (draw.predict(some, what != "discrepancy", what != "simulator") for some in x.split(_chunk(model)))
        mean, variance = gathered(map(torch.stack, parts), len(x), 1)
        if what == "measurement":
            field, noise = (
                model.field,
                torch.where(known_noise.isnan(), model.errors.noise_sd(draw.errors), known_noise),
            )
            relative = field.relative.square() * ((mean - field.zero).square() + variance)
            variance = variance + stretch * torch.where(field.relative.isnan(), noise.square(), relative)
        return mean, variance

    return _normals(map(moments, values.split(1), stretches), len(values))


class _Cluster(NamedTuple):
    """Outputs that are independent of all others, and their measurements.

    Attributes:
        cells: the field's that are theirs.
        factor, residual, trend: of the covariance, and the other two whitened by it.
    """

    outputs: Tensor
    cells: Tensor
    factor: Tensor
    residual: Tensor
    trend: Tensor | None

    @classmethod
    def of(cls, outputs: Tensor, cells: Tensor, total: Tensor, residual: Tensor, trend: Tensor | None) -> "_Cluster":
        factor = linalg.cholesky(total)
        white = None if trend is None else linalg.solve_lower(factor, trend)
        return cls(outputs, cells, factor, linalg.solve_lower(factor, residual.unsqueeze(-1)), white)


class _Draw:
    """Kriging from the measurements, for one draw of theta and the hyperparameters."""

    def __init__(self, model: Model, values: Tensor) -> None:
        theta, self.errors, hyper = model.split(values)
        self.model, field = model, model.field
        self.theta, self.fit = theta[0], model.emulator.conditioned(hyper)
        self.points = join(field.x, self.theta)
        mean, _, self.reduced, self.gap = model.emulator.marginals(self.fit, self.points)
        mean, self.slope, _ = model.linearisation.line(mean)
        covariance = self.slope.unsqueeze(-1) * self._with_field(field.x, self.reduced, self.gap)
        self.outputs = torch.arange(len(field.spare), device=values.device)
        self.clusters = list(self._clusters(mean, covariance))

    def _clusters(self, mean: Tensor, covariance: Tensor) -> Iterator[_Cluster]:
        model, basis, field = (
            self.model,
            self.model.emulator.basis,
            self.model.errors.weighted(self.errors, self.model.field),
        )
        for own in [self.outputs] if model.linked else self.outputs.split(1):
            cells = torch.isin(field.output, own).nonzero()[:, 0]
            if not len(cells):
                continue
            setting, output = field.setting[cells], field.output[cells]
            loadings, total = basis.loadings[output].T, model.errors.covariance(self.errors, field, cells)[0]
            if basis.truncation is not None:
                total += basis.between(output, output) * (setting[:, None] == setting)
            for c in range(model.emulator.components) if model.linked else own.tolist():
                total += torch.outer(loadings[c], loadings[c]) * covariance[c][setting][:, setting]
            residual = field.value.flatten()[cells] - basis.offset[output] - (loadings * mean[:, setting]).sum(0)
            yield _Cluster.of(own, cells, total, residual, model.errors.trend(output, output))

    def _cross(self, cluster: _Cluster, x: Tensor, emulated: Tensor | None, in_x: Tensor | None) -> Tensor:
        """The `points x outputs x cells` covariances, through the simulator and through the discrepancy if given."""
        basis, errors, field, own = self.model.emulator.basis, self.model.errors, self.model.field, cluster.outputs
        setting, output = field.setting[cluster.cells], field.output[cluster.cells]
        cross = x.new_zeros(len(x), len(own), len(output))
        if emulated is not None:
            cross += basis.loadings[own] @ (emulated[..., setting] * basis.loadings[output].T.unsqueeze(1)).transpose(
                0, 1
            )
            if basis.truncation is not None:
                cross += self._same(x)[:, None, setting] * basis.between(own, output)
        if in_x is not None:
            cross += (
                in_x[errors.group[own]][..., setting].transpose(0, 1)
                * errors.across_outputs(self.errors, own, output)[0]
            )
        return cross

    def _same(self, x: Tensor) -> Tensor:
        return (x.unsqueeze(1) == self.model.field.x).all(-1)

    def _with_field(self, x: Tensor, reduced: Tensor, gap: Tensor) -> Tensor:
        """The components' covariances, given the runs, of `x` with the linearised field settings."""
        fit = self.fit
        prior = fit.variance.view(-1, 1, 1) * self.model.emulator.correlation(
            join(x, self.theta), self.points, fit.parameters
        )
        own = prior + fit.nugget.view(-1, 1, 1) * self._same(x) - reduced @ self.reduced.mT + gap * self.gap.mT
        return own * self.slope.unsqueeze(1)

    def predict(self, x: Tensor, simulator: bool, discrepancy: bool) -> tuple[Tensor, Tensor]:
        transforms = self.model.emulator.basis.transforms
        if transforms is None or not simulator:
            return self._krige(x, simulator, discrepancy)
        z_mean, z_variance = self._krige(x, True, False, x.new_ones(len(transforms.kinds), len(x)))
        mean, variance, slope = transforms.moments(z_mean.T, z_variance.T.clamp(min=0))
        if not (discrepancy and self.model.errors.enabled):
            return mean.T, variance.T
        # By Stein's lemma, an output has the covariance with the discrepancy that its mean slope times z has.
        both = self._krige(x, True, True, slope)
        return mean.T + both[0] - slope.T * z_mean, variance.T + both[1] - slope.T.square() * z_variance

    def _krige(
        self, x: Tensor, simulator: bool, discrepancy: bool, slope: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """With an `outputs x points` slope, the simulator's part is that times the transformed output."""
        model, basis, errors = self.model, self.model.emulator.basis, self.model.errors
        discrepancy = discrepancy and errors.enabled
        mean, variance = x.new_zeros(2, len(x), len(basis.offset))
        emulated = in_x = None
        if simulator:
            component_mean, component_variance, reduced, gap = model.emulator.marginals(self.fit, join(x, self.theta))
            emulated = self._with_field(x, reduced, gap)
            if slope is None:
                mean, variance = (
                    part.clone() for part in model.emulator.as_outputs(component_mean, component_variance)
                )
            else:
                mean, variance = (slope * component_mean).T, (slope.square() * component_variance).T
                emulated = emulated * slope.unsqueeze(-1)
        if discrepancy:
            in_x, groups = errors.across_x(self.errors, x, model.field.x)[0], errors.by_group(self.errors)[0]
            prior = groups[:, :1].square() * errors.correlation.diagonal(x, groups[:, 1:-2])
            variance += prior[errors.group].T * errors.unit.square()
        for cluster in self.clusters:
            own, cells, factor, residual, trend = cluster
            white = linalg.solve_lower(factor, self._cross(cluster, x, emulated, in_x).flatten(0, 1).T).T
            shift, change = white @ residual, -white.square().sum(-1)
            wanted = errors.trend(own, model.field.output[cells])
            if trend is not None and wanted is not None:
                root = linalg.cholesky(trend.T @ trend)
                unmet = linalg.solve_lower(root, (discrepancy * wanted.repeat(len(x), 1) - white @ trend).T).T
                shift, change = (
                    shift + unmet @ linalg.solve_lower(root, trend.T @ residual),
                    change + unmet.square().sum(-1),
                )
            mean[:, own] += shift.view(len(x), -1)
            variance[:, own] += change.view(len(x), -1)
        return mean, variance


class _ReducedDraw(_Draw):
    """The same from reduced cells."""

    def _clusters(self, mean: Tensor, covariance: Tensor) -> Iterator[_Cluster]:
        assert isinstance(self.model.observation, LinkedOutputs)
        cells = self.model.observation.cells(self.errors)
        assert isinstance(cells, ReducedCells)
        self.cells, (residual, emulated) = cells, cells.emulated(mean[None], covariance[None])
        every = torch.arange(len(self.model.field.value), device=mean.device)
        trend = None if cells.trend is None else cells.trend.reshape(cells.trend.shape[-2:])
        yield _Cluster.of(self.outputs, every, (emulated + cells.covariance(self.errors))[0], residual[0], trend)

    def _cross(self, cluster: _Cluster, x: Tensor, emulated: Tensor | None, in_x: Tensor | None) -> Tensor:
        basis, errors, cells = self.model.emulator.basis, self.model.errors, self.cells
        size, settings = len(cluster.factor), len(self.model.field.x)
        cross = x.new_zeros(len(x), len(self.outputs), size)
        if emulated is not None and basis.truncation is not None:
            cross += basis.loadings @ torch.einsum("cxs,ncs->xcn", emulated, cells.design.reshape(size, -1, settings))
            left_out = cells.left_out.reshape(size, cells.left_out.shape[-1] // settings, settings)
            cross += basis.truncation @ torch.einsum("xs,nks->xkn", self._same(x).to(x), left_out)
        if in_x is not None:
            knots = cells.reduction.knots
            in_knots = torch.einsum("kxs,nks->xkn", in_x[errors.group[knots]], cells.knots.reshape(size, -1, settings))
            cross += errors.across_outputs(self.errors, self.outputs, knots)[0] @ in_knots
        return cross
