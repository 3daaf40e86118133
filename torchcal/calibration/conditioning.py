"""The simulator and the discrepancy at new inputs given the measurements, for one posterior draw: universal kriging."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.calibration.measurements.linked import LinkedOutputs
from torchcal.calibration.measurements.reduction import ReducedCells
from torchcal.calibration.model import Model
from torchcal.gp import linalg
from torchcal.gp.correlation import join


class _Cluster(NamedTuple):
    """Outputs that are independent of all others, and their measurements.

    Attributes:
        cells: the indices of the field's that are theirs.
        factor: the Cholesky factor of those measurements' covariance.
        residual, trend: their residuals and the design matrix of any flat means, both whitened by it.
    """

    outputs: Tensor
    cells: Tensor
    factor: Tensor
    residual: Tensor
    trend: Tensor | None

    @classmethod
    def of(cls, outputs: Tensor, cells: Tensor, total: Tensor, residual: Tensor, trend: Tensor | None) -> "_Cluster":
        factor = linalg.cholesky(total)
        white_trend = None if trend is None else linalg.solve_lower(factor, trend)
        return cls(outputs, cells, factor, linalg.solve_lower(factor, residual.unsqueeze(-1)), white_trend)


class FieldKriging:
    """
    Args:
        values: one row of all the model's values.

    Attributes:
        errors: that row's hyperparameters of the discrepancy and the noise.
    """

    def __init__(self, model: Model, values: Tensor) -> None:
        held = model.split(values)
        self.model = model
        self.errors = held.errors
        self._theta = held.theta[0]
        self._outputs = torch.arange(len(model.field.spare), device=values.device)
        posterior = model.emulator.posterior(held.hyper)
        self._nugget = posterior.nugget.view(-1, 1, 1)
        points = join(model.field.x, self._theta)
        self._beside_field = posterior.beside(points)
        series_mean, _, series_covariance = self._beside_field(points)
        mean, self._slope, _ = model.likelihood.linearisation.line(series_mean)
        covariance = self._slope.unsqueeze(-1) * self._with_field(model.field.x, series_covariance)
        likelihood = model.likelihood.given(held.auxiliary)
        self._observation = likelihood.for_kriging(mean[None], covariance[None], held.errors)
        self._clusters = list(self._make_clusters(mean, covariance))

    def _same_setting(self, x: Tensor) -> Tensor:
        """Whether each of `x` is each of the field's settings, with which it then shares the nugget."""
        return (x.unsqueeze(1) == self.model.field.x).all(-1)

    def _with_field(self, x: Tensor, covariance: Tensor) -> Tensor:
        """The series' covariances at `x` with the outputs at the field's settings, from those with the series there."""
        return (covariance + self._nugget * self._same_setting(x)) * self._slope.unsqueeze(1)

    def _make_clusters(self, mean: Tensor, covariance: Tensor) -> Iterator[_Cluster]:
        model = self.model
        basis = model.emulator.basis
        field = self._observation.field
        for outputs in [self._outputs] if model.linked else self._outputs.split(1):
            cells = torch.isin(field.output, outputs).nonzero()[:, 0]
            if not len(cells):
                continue
            setting = field.setting[cells]
            output = field.output[cells]
            loadings = basis.loadings[output].T
            total = model.errors.covariance(self.errors, field, cells)[0]
            if basis.truncation is not None:
                total += basis.between(output, output) * (setting[:, None] == setting)
            if not model.emulator.certain:
                for series in range(model.emulator.series) if model.linked else outputs.tolist():
                    total += torch.outer(loadings[series], loadings[series]) * covariance[series][setting][:, setting]
            residual = field.value.flatten()[cells] - basis.offset[output] - (loadings * mean[:, setting]).sum(0)
            yield _Cluster.of(outputs, cells, total, residual, model.errors.trend(output, output))

    def _cross_covariance(self, cluster: _Cluster, x: Tensor, emulated: Tensor | None, in_x: Tensor | None) -> Tensor:
        """The `points x outputs x cells` covariances of what is predicted with a cluster's measurements.

        Args:
            emulated: the emulator's `series x points x settings` part, if the simulator is predicted.
            in_x: the discrepancy's `groups x points x settings` part, if that is.
        """
        basis = self.model.emulator.basis
        errors = self.model.errors
        setting = self.model.field.setting[cluster.cells]
        output = self.model.field.output[cluster.cells]
        cross = x.new_zeros(len(x), len(cluster.outputs), len(output))
        if emulated is not None and not self.model.emulator.certain:
            with_cells = emulated[..., setting] * basis.loadings[output].T.unsqueeze(1)
            cross += basis.loadings[cluster.outputs] @ with_cells.transpose(0, 1)
            if basis.truncation is not None:
                cross += self._same_setting(x)[:, None, setting] * basis.between(cluster.outputs, output)
        if in_x is not None:
            with_cells = in_x[errors.group[cluster.outputs]][..., setting].transpose(0, 1)
            cross += with_cells * errors.across_outputs(self.errors, cluster.outputs, output)[0]
        return cross

    def predict(self, x: Tensor, simulator: bool, discrepancy: bool) -> tuple[Tensor, Tensor]:
        """The `points x outputs` mean and variance of the simulator, of the discrepancy, or of their sum."""
        transforms = self.model.emulator.basis.transforms
        if transforms is None or not simulator:
            return self._krige(x, simulator, discrepancy)
        # Call z the output on the scale on which it is emulated.
        z_mean, z_variance = self._krige(x, True, False, x.new_ones(len(transforms.kinds), len(x)))
        mean, variance, slope = transforms.moments(z_mean.T, z_variance.T.clamp(min=0))
        if not (discrepancy and self.model.errors.enabled):
            return mean.T, variance.T
        # By Stein's lemma, an output has the covariance with the discrepancy that its mean slope times z has.
        sum_mean, sum_variance = self._krige(x, True, True, slope)
        return mean.T + sum_mean - slope.T * z_mean, variance.T + sum_variance - slope.T.square() * z_variance

    def _krige(
        self, x: Tensor, simulator: bool, discrepancy: bool, slope: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `predict`. With an `outputs x points` slope, the simulator's part is that times the emulated series."""
        model = self.model
        errors = model.errors
        discrepancy = discrepancy and errors.enabled
        mean, variance = x.new_zeros(2, len(x), len(self._outputs))
        emulated = None
        in_x = None
        if simulator:
            series_mean, series_variance, covariance = self._beside_field(join(x, self._theta))
            emulated = self._with_field(x, covariance)
            if slope is None:
                mean, variance = (part.clone() for part in model.emulator.to_outputs(series_mean, series_variance))
            else:
                mean = (slope * series_mean).T
                variance = (slope.square() * series_variance).T
                emulated = emulated * slope.unsqueeze(-1)
        if discrepancy:
            in_x = errors.across_x(self.errors, x, model.field.x)[0]
            by_group = errors.by_group(self.errors)[0]
            prior = by_group[:, :1].square() * errors.correlation.diagonal(x, by_group[:, 1:-2])
            variance += prior[errors.group].T * errors.unit.square()
        for cluster in self._clusters:
            shift, change = self._update(cluster, self._cross_covariance(cluster, x, emulated, in_x), discrepancy)
            mean[:, cluster.outputs] += shift
            variance[:, cluster.outputs] += change
        return mean, variance

    def _update(self, cluster: _Cluster, cross: Tensor, with_means: bool) -> tuple[Tensor, Tensor]:
        """What a cluster's measurements add to the means and the variances (Rasmussen and Williams 2006, eq. 2.42).

        Args:
            with_means: whether the discrepancy's flat means are part of what is predicted.
        """
        points = len(cross)
        white = linalg.solve_lower(cluster.factor, cross.flatten(0, 1).T).T
        shift = white @ cluster.residual
        change = -white.square().sum(-1)
        wanted = self.model.errors.trend(cluster.outputs, self.model.field.output[cluster.cells])
        if cluster.trend is not None and wanted is not None:
            factor = linalg.cholesky(cluster.trend.T @ cluster.trend)
            unmet = linalg.solve_lower(factor, (with_means * wanted.repeat(points, 1) - white @ cluster.trend).T).T
            shift = shift + unmet @ linalg.solve_lower(factor, cluster.trend.T @ cluster.residual)
            change = change + unmet.square().sum(-1)
        return shift.view(points, -1), change.view(points, -1)


class _ReducedKriging(FieldKriging):
    """The same from reduced cells."""

    @property
    def _cells(self) -> ReducedCells:
        assert isinstance(self._observation, LinkedOutputs) and isinstance(self._observation.cells, ReducedCells)
        return self._observation.cells

    def _make_clusters(self, mean: Tensor, covariance: Tensor) -> Iterator[_Cluster]:
        cells = self._cells
        residual, emulated = cells.emulated(mean[None], covariance[None])
        every = torch.arange(self.model.field.cells, device=mean.device)
        trend = None if cells.trend is None else cells.trend.reshape(cells.trend.shape[-2:])
        yield _Cluster.of(self._outputs, every, (emulated + cells.covariance(self.errors))[0], residual[0], trend)

    def _cross_covariance(self, cluster: _Cluster, x: Tensor, emulated: Tensor | None, in_x: Tensor | None) -> Tensor:
        basis = self.model.emulator.basis
        errors = self.model.errors
        cells = self._cells
        size = len(cluster.factor)
        settings = len(self.model.field.x)
        cross = x.new_zeros(len(x), len(self._outputs), size)
        if emulated is not None and basis.truncation is not None:
            cross += basis.loadings @ torch.einsum("cxs,ncs->xcn", emulated, cells.design.reshape(size, -1, settings))
            left_out = cells.left_out.reshape(size, cells.left_out.shape[-1] // settings, settings)
            cross += basis.truncation @ torch.einsum("xs,nks->xkn", self._same_setting(x).to(x), left_out)
        if in_x is not None:
            knots = cells.reduction.knots
            in_knots = torch.einsum("kxs,nks->xkn", in_x[errors.group[knots]], cells.knots.reshape(size, -1, settings))
            cross += errors.across_outputs(self.errors, self._outputs, knots)[0] @ in_knots
        return cross


def condition_on_field(model: Model, values: Tensor) -> FieldKriging:
    """For one row of all the model's values."""
    return FieldKriging(model, values) if model.likelihood.reduction is None else _ReducedKriging(model, values)
