"""Predictions: a normal for each posterior draw, and the mixture of them all."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.calibration.model import Model
from torchcal.emulator.kriging import Conditioned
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


def _marginals(model: Model, fit: Conditioned, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The components' means and variances given the runs, and the two factors of their covariances."""
    correlation, variance = model.emulator.correlation, fit.variance.unsqueeze(-1)
    mean, reduced, gap = fit.project(variance.unsqueeze(-1) * correlation(points, fit.anchors, fit.parameters))
    if fit.support:
        mean = mean + (correlation(points, fit.support[0], fit.parameters) @ fit.support[1].unsqueeze(-1))[..., 0]
    prior = variance * correlation.diagonal(points, fit.parameters) + fit.nugget.unsqueeze(-1)
    return mean, prior - reduced.square().sum(-1) + gap[..., 0].square(), reduced, gap


def _as_outputs(model: Model, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    basis = model.basis
    truncation = 0.0 if basis.truncation is None else basis.truncation.diagonal()
    return basis.offset + (basis.loadings @ mean).T, (basis.loadings.square() @ variance).T + truncation


def _chunk(model: Model) -> int:
    runs, cells = len(model.emulator.points), len(model.field.value)
    return max(1, 2**22 // max(model.components * runs, cells * len(model.basis.offset)))


def emulate(model: Model, values: Tensor, points: Tensor) -> Normals:
    """The simulator at `points` that have every coordinate, given the runs, for each draw of the values."""
    draws = []
    for row in (values if model.joint else values[:1]).split(1):
        fit = model.conditioned(model.split(row)[2])
        parts = [_as_outputs(model, *_marginals(model, fit, some)[:2]) for some in points.split(_chunk(model))]
        draws.append([torch.cat(pieces) for pieces in zip(*parts, strict=True)])
    return Normals(*(torch.stack(pieces) for pieces in zip(*draws, strict=True)))


def predict(model: Model, values: Tensor, x: Tensor, what: str, known_noise: Tensor) -> Normals:
    """One of `KINDS` at the inputs `x`, given the runs and the measurements.

    Args:
        known_noise: `points x outputs` sds for a new measurement, NaN where the noise is estimated.
    """
    draws = []
    for row in values.split(1):
        draw = _Draw(model, row)
        parts = [draw.predict(some, what != "discrepancy", what != "simulator") for some in x.split(_chunk(model))]
        mean, variance = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
        if what == "measurement":
            variance = (
                variance + torch.where(known_noise.isnan(), model.errors.noise_sd(draw.errors), known_noise).square()
            )
        draws.append((mean, variance))
    return Normals(*(torch.stack(pieces) for pieces in zip(*draws, strict=True)))


class _Draw:
    """Kriging from the measurements, for one draw of theta and the hyperparameters."""

    def __init__(self, model: Model, values: Tensor) -> None:
        self.model, field, basis = model, model.field, model.basis
        theta, self.errors, hyper = model.split(values)
        self.theta, self.fit = theta[0], model.conditioned(hyper)
        self.points = join(field.x, self.theta)
        mean, _, self.reduced, self.gap = _marginals(model, self.fit, self.points)
        covariance = self._with_field(field.x, self.reduced, self.gap)
        outputs = torch.arange(len(basis.offset), device=values.device)
        self.clusters = []  # sets of outputs that are independent of each other
        for own in [outputs] if model.linked else outputs.split(1):
            cells = torch.isin(field.output, own).nonzero()[:, 0]
            setting, output = field.setting[cells], field.output[cells]
            loadings = basis.loadings[output].T
            total = model.errors.covariance(self.errors, field, cells, basis.truncation)[0]
            for c in range(model.components) if model.linked else own.tolist():
                total += torch.outer(loadings[c], loadings[c]) * covariance[c][setting][:, setting]
            factor = linalg.cholesky(total)
            residual = field.value[cells] - basis.offset[output] - (loadings * mean[:, setting]).sum(0)
            self.clusters.append((own, setting, output, factor, linalg.solve_lower(factor, residual.unsqueeze(-1))))

    def _same(self, x: Tensor) -> Tensor:
        return (x.unsqueeze(1) == self.model.field.x).all(-1)

    def _with_field(self, x: Tensor, reduced: Tensor, gap: Tensor) -> Tensor:
        """The components' covariances, given the runs, between `x` and the field settings."""
        fit = self.fit
        prior = fit.variance.view(-1, 1, 1) * self.model.emulator.correlation(
            join(x, self.theta), self.points, fit.parameters
        )
        return prior + fit.nugget.view(-1, 1, 1) * self._same(x) - reduced @ self.reduced.mT + gap * self.gap.mT

    def predict(self, x: Tensor, simulator: bool, discrepancy: bool) -> tuple[Tensor, Tensor]:
        model, basis, errors = self.model, self.model.basis, self.model.errors
        discrepancy = discrepancy and errors.enabled
        mean, variance = x.new_zeros(2, len(x), len(basis.offset))
        if simulator:
            component_mean, component_variance, reduced, gap = _marginals(model, self.fit, join(x, self.theta))
            mean, variance = (part.clone() for part in _as_outputs(model, component_mean, component_variance))
            emulated = self._with_field(x, reduced, gap)
        if discrepancy:
            in_x, links = errors.across_x(self.errors, x, model.field.x)[0], errors.across_outputs(self.errors)[0]
            groups = errors.by_group(self.errors)[0]
            prior = groups[:, :1].square() * errors.correlation.diagonal(x, groups[:, 1:-2])
            variance += prior[errors.group].T * links.diagonal()
        for own, setting, output, factor, residual in self.clusters:
            cross = x.new_zeros(len(x), len(own), len(output))
            if simulator:
                cross += basis.loadings[own] @ (
                    emulated[..., setting] * basis.loadings[output].T.unsqueeze(1)
                ).transpose(0, 1)
                if basis.truncation is not None:
                    cross += self._same(x)[:, None, setting] * basis.truncation[own][:, output]
            if discrepancy:
                cross += in_x[errors.group[own]][..., setting].transpose(0, 1) * links[own][:, output]
            white = linalg.solve_lower(factor, cross.flatten(0, 1).T).T
            shift, change = white @ residual, -white.square().sum(-1)
            trend, wanted = errors.trend(output, output), errors.trend(own, output)
            if trend is not None and wanted is not None:
                trend = linalg.solve_lower(factor, trend)
                root = linalg.cholesky(trend.T @ trend)
                unmet = linalg.solve_lower(root, (discrepancy * wanted.repeat(len(x), 1) - white @ trend).T).T
                shift, change = (
                    shift + unmet @ linalg.solve_lower(root, trend.T @ residual),
                    change + unmet.square().sum(-1),
                )
            mean[:, own] += shift.view(len(x), -1)
            variance[:, own] += change.view(len(x), -1)
        return mean, variance
