"""The calibration model as one dense normal vector, in native units. It shares no numerical code with torchcal.

Nothing is reduced or factored into blocks: every run and every measurement, replicates included, is a row.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def profile(family, distance):
    """A one-dimensional correlation at `distance` correlation lengths."""
    if family == "squared_exponential":
        return torch.exp(-(distance**2))
    if family == "matern32":
        return (1 + math.sqrt(6) * distance) * torch.exp(-math.sqrt(6) * distance)
    r = math.sqrt(10) * distance
    return (1 + r + r**2 / 3) * torch.exp(-r)


def product(family, a, b, lengths):
    return profile(family, (a[..., :, None, :] - b[..., None, :, :]).abs() / lengths[..., None, None, :]).prod(-1)


def radial(family, a, b, lengths):
    squares = ((a[:, None] - b) / lengths).square().sum(-1)
    return profile(family, (squares + 1e-300).sqrt())


def log_density(covariance, values, trend):
    """Of a normal vector whose mean is `trend` times coefficients with a flat prior, up to a constant."""
    precision = torch.linalg.inv(covariance)
    information, score = trend.T @ precision @ trend, trend.T @ precision @ values
    form = values @ precision @ values - score @ torch.linalg.solve(information, score)
    return -0.5 * (torch.logdet(covariance) + torch.logdet(information) + form)


def krige(covariance, values, trend, cross, new_trend, prior):
    """Universal kriging's mean and covariance, from the bordered system."""
    zeros = trend.new_zeros(trend.shape[1], trend.shape[1])
    system = torch.cat([torch.cat([covariance, trend], 1), torch.cat([trend.T, zeros], 1)])
    right = torch.cat([cross, new_trend], 1).T
    weights = torch.linalg.solve(system, right)
    return weights[: len(values)].T @ values, prior - weights.T @ right


@dataclass
class Rows:
    """Linear functionals of the model: `loadings` on the emulated series, and `simulated` and `real` on outputs.

    `run` is the run's number, or -1 at theta. Rows with the same run and point share a nugget.
    """

    points: torch.Tensor
    run: torch.Tensor
    loadings: torch.Tensor
    simulated: torch.Tensor
    real: torch.Tensor

    def __add__(self, other):
        return Rows(*(torch.cat([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))


class Twin:
    """The model of a study with resolved settings, at `native`: its sampled quantities by their reported names.

    Args:
        basis: a principal basis, which is taken as data.
        kernels: for "emulator" or "discrepancy", a formula `(a, b, lengths, value)` in place of the built-in one.
        inducing: runs on whose kernel functions the others are projected.
    """

    def __init__(self, study, native, basis=None, kernels=None, inducing=None):
        self.study, self.native, self.kernels, self.inducing = study, native, kernels or {}, inducing
        self.inputs, self.size = study.run_x.shape[1], len(study.outputs)
        runs = study.run_y[study.success]
        low, high, heavy = np.nanmin(runs, 0), np.nanmax(runs, 0), [o.noise != "normal" for o in study.outputs]
        both = np.vstack([runs, np.where(heavy, study.field_y.clip(2 * low - high, 2 * high - low), study.field_y)])
        self.scale = tensor(np.nanstd(both, 0, ddof=1))
        self.design = tensor(np.hstack([study.run_x, study.run_t])[study.success])
        if basis is None:
            self.series = [(o.name if self.size > 1 else None, self.scale[j]) for j, o in enumerate(study.outputs)]
            self.scores, self.loadings, self.offset = tensor(runs).T, torch.eye(self.size).double(), 0 * self.scale
            self.truncation, self.imputed = 0 * self.loadings, torch.zeros_like(self.scores)
        else:
            self.series = [(f"component_{c + 1}", 1.0) for c in range(len(basis.scores))]
            self.scores, self.loadings = basis.scores, self.scale[:, None] * basis.loadings
            self.offset = tensor(np.nanmean(both, 0)) + self.scale * basis.offset
            self.truncation = basis.between(*[torch.arange(self.size)] * 2) * torch.outer(self.scale, self.scale)
            self.imputed = 0 * self.scores if basis.uncertainty is None else basis.uncertainty
        groups = [o.group if basis is not None or o.position is not None else o.name for o in study.outputs]
        self.groups = {group: [j for j in range(self.size) if groups[j] == group] for group in groups}
        self.ranged = [j for j, output in enumerate(study.outputs) if output.within]
        self.theta = torch.stack([self._unit(column) for column in study.parameters])

    def _unit(self, column):
        value = self.native[column.name] if column.name in self.native else tensor(column.prior.value)
        if column.prior.kind == "log_uniform":
            return (value / column.low).log() / math.log(column.high / column.low)
        return (value - column.low) / (column.high - column.low)

    def value(self, section, label, name, scale=1.0):
        key = ".".join(part for part in (section, label, name) if part)
        if key in self.native:
            return self.native[key]
        if name == "nugget":
            return tensor(self.study.settings.emulator.nugget)
        given = self.study.hyperparameters
        return scale * tensor((given.get(f"{section}.{name}") or given[f"{section}.length"]).value)

    def correlation(self, section, label, a, b):
        columns = [*self.study.inputs, *(self.study.parameters if section == "emulator" else ())]

        def lengths(suffix=""):
            each = [self.value(section, label, f"length.{c.name}{suffix}").expand(c.width) for c in columns]
            return torch.cat([tensor([]), *each])

        linear = section == "emulator" and self.study.settings.emulator.mean == "linear"
        trend = self.value(section, label, "slope") ** 2 * (a - 0.5) @ (b - 0.5).T if linear else 0
        if section in self.kernels:
            return trend + self.kernels[section](a, b, lengths, lambda name: self.value(section, label, name))
        return trend + product(getattr(self.study.settings, section).kernel, a, b, lengths())

    def _each_group(self):
        for group, members in self.groups.items():
            if members[0] in self.ranged:
                continue
            yield group if len(self.groups) > 1 else None, members, self.scale[members].square().mean().sqrt()

    def _emulated(self, c, a, b):
        label, scale = self.series[c]
        nugget = self.value("emulator", label, "nugget")
        same = ((a.run[:, None] == b.run) & (a.points[:, None] == b.points).all(-1)).double()
        total = self.correlation("emulator", label, a.points, b.points) + nugget * same
        if self.inducing is not None:
            anchors = self.design[self.inducing]

            def projected(left, right):
                own, left, right = (self.correlation("emulator", label, anchors, p) for p in (anchors, left, right))
                return left.T @ torch.linalg.solve(own, right)

            lost = self.correlation("emulator", label, self.design, self.design) - projected(self.design, self.design)
            low_rank = projected(a.points, b.points) + (nugget + lost.diagonal().mean()) * same
            total = torch.where((a.run[:, None] >= 0) | (b.run >= 0), low_rank, total)
        total = self.value("emulator", label, "sd", scale) ** 2 * total
        return total + same * torch.where(a.run >= 0, self.imputed[c, a.run], 0.0)[:, None]

    def covariance(self, a, b):
        """Without the measurement noise."""
        total = (a.simulated @ self.truncation @ b.simulated.T) * (a.points[:, None] == b.points).all(-1)
        for c in range(len(self.series)):
            total = total + torch.outer(a.loadings[:, c], b.loadings[:, c]) * self._emulated(c, a, b)
        for label, members, scale in self._each_group() if self.study.settings.discrepancy.enabled else ():
            links = torch.eye(len(members)).double()
            if self.study.outputs[members[0]].position is not None:
                places = tensor([[self.study.outputs[j].position] for j in members])
                length = self.value("discrepancy", label, "length.position") * (places.max() - places.min())
                links = product(self.study.settings.discrepancy.kernel, places, places, length[None])
            in_x = self.correlation("discrepancy", label, a.points[:, : self.inputs], b.points[:, : self.inputs])
            links = a.real[:, members] @ links @ b.real[:, members].T
            total = total + self.value("discrepancy", label, "sd", scale) ** 2 * in_x * links
        return total

    def trend(self, rows):
        """A flat mean for each emulated series, and for each output's or curve's discrepancy."""
        columns, settings = [rows.loadings], self.study.settings.discrepancy
        for members in self.groups.values() if settings.enabled and settings.mean == "flat" else ():
            curve = self.study.outputs[members[0]].position is not None
            columns.append(rows.real[:, members].sum(1, keepdim=True) if curve else rows.real[:, members])
        return torch.cat(columns, 1)

    def noise_sd(self):
        """For each output; NaN where it is known."""
        sds = [tensor(math.nan)] * self.size
        for label, members, scale in self._each_group():
            for j in members:
                if np.isnan(self.study.field_noise[:, j]).all() and self.study.noise_covariance is None:
                    sds[j] = self.value("noise", label, "sd", scale)
        return torch.stack(sds)

    def outputs_at(self, points, outputs, simulator=True, discrepancy=True):
        if points.shape[1] == self.inputs:
            points = torch.cat([points, self.theta.expand(len(points), -1)], 1)
        pick = torch.eye(self.size).double()[outputs]
        run = torch.full((len(points),), -1)
        return Rows(points, run, simulator * self.loadings[outputs], simulator * pick, discrepancy * pick)

    def data(self, field=True):
        """The rows that were observed, their covariance and their values."""
        series, run = (~self.scores.isnan()).nonzero().T
        nothing = torch.zeros(len(run), self.size).double()
        rows = Rows(self.design[run], run, torch.eye(len(self.series)).double()[series], nothing, nothing)
        if not field:
            return rows, self.covariance(rows, rows), self.scores[series, run]
        study, measured = self.study, tensor(self.study.field_y)
        row, output = (~measured.isnan()).nonzero().T
        if study.noise_covariance is not None:
            noise = tensor(study.noise_covariance)[output][:, output] * (row[:, None] == row)
        else:
            known = tensor(study.field_noise)[row, output]
            variance = torch.where(known.isnan(), self.noise_sd()[output], known) ** 2
            heavy = iter(range(len(row)))
            logs = [
                self.native[f"auxiliary.{next(heavy)}"] if study.outputs[j].noise == "student_t" else tensor(0.0)
                for j in output
            ]
            noise = torch.diag(variance / torch.stack(logs).exp() if logs else variance)
        rows = rows + self.outputs_at(tensor(study.field_x)[row], output)
        covariance = self.covariance(rows, rows) + torch.block_diag(noise.new_zeros(len(run), len(run)), noise)
        return rows, covariance, torch.cat([self.scores[series, run], (measured - self.offset)[row, output]])

    def log_likelihood(self, field=True):
        rows, covariance, values = self.data(field)
        trend = self.trend(rows)
        total = log_density(covariance, values, trend[:, trend.any(0)])
        if field and self.ranged:
            mean, variance = self.predict(tensor(np.unique(self.study.field_x, axis=0)), discrepancy=False, field=False)
            for j in self.ranged:
                ends = tensor(self.study.outputs[j].within)[:, None]
                z = ((ends.clamp(-1e9, 1e9) - mean[:, j]) / variance[:, j].sqrt()).clamp(-1e3, 1e3)
                small, large = torch.special.log_ndtr(torch.where(z.sum(0) > 0, -z, z)).sort(0).values
                inside = large + (-(small - large).exp()).log1p()
                total = total + torch.where(inside > -32, inside, -32 * (1 + (inside.clamp(max=-32) / -32).log())).sum()
        return total

    def predict(self, points, simulator=True, discrepancy=True, field=True):
        """Means and variances, `points x outputs`."""
        rows, covariance, values = self.data(field)
        outputs = torch.arange(self.size).repeat(len(points))
        new = self.outputs_at(points.repeat_interleave(self.size, 0), outputs, simulator, discrepancy)
        used = self.trend(rows).any(0)
        trend, new_trend = self.trend(rows)[:, used], self.trend(new)[:, used]
        mean, spread = krige(
            covariance, values, trend, self.covariance(new, rows), new_trend, self.covariance(new, new)
        )
        return mean.view(-1, self.size) + simulator * self.offset, spread.diagonal().view(-1, self.size)


class SparseTwin(Twin):
    """Given the runs, a sparse emulator has the exact mean, and the projected model's covariance times a factor."""

    def __init__(self, study, native, basis, kernels, inducing):
        super().__init__(study, native, basis, kernels)
        self.exact, self.projected = Twin(study, native, basis, kernels), Twin(study, native, basis, kernels, inducing)

    def _series_at(self, c, points):
        nothing = torch.zeros(len(points), self.size).double()
        loadings = torch.eye(len(self.series)).double()[c].expand(len(points), -1)
        return Rows(points, torch.full((len(points),), -1), loadings, nothing, nothing)

    def _given_runs(self, twin, c, points):
        rows, covariance, values = twin.data(field=False)
        new = self._series_at(c, points)
        return krige(
            covariance, values, rows.loadings, twin.covariance(new, rows), new.loadings, twin.covariance(new, new)
        )

    def _emulated(self, c, a, b):
        label, scale = self.series[c]
        nugget = self.value("emulator", label, "sd", scale) ** 2 * self.value("emulator", label, "nugget")
        rows, covariance, _ = self.exact.data(field=False)
        size, trend = len(covariance), rows.loadings
        bordered = torch.cat([torch.cat([covariance, trend], 1), torch.cat([trend.T, 0 * trend.T @ trend], 1)])
        probes = (trend[:, c] > 0) & ~torch.isin(rows.run, self.projected.inducing)
        left_out = (1 / torch.linalg.inv(bordered).diagonal()[:size] - self.imputed[c, rows.run])[probes]
        projected = self._given_runs(self.projected, c, rows.points[probes])[1].diagonal()
        factor = ((left_out - nugget).mean() / (projected - nugget).mean()).clamp(max=1)
        joint = self._given_runs(self.projected, c, torch.cat([a.points, b.points]))[1]
        own = nugget * (a.points[:, None] == b.points).all(-1)
        return factor * (joint[: len(a.points), len(a.points) :] - own) + own

    def _mean(self, rows):
        return sum(
            rows.loadings[:, c] * self._given_runs(self.exact, c, rows.points)[0] for c in range(len(self.series))
        )

    def trend(self, rows):
        return super().trend(rows)[:, len(self.series) :]

    def data(self, field=True):
        rows, covariance, values = self.exact.data()
        keep = (rows.run < 0) & field
        noise = (covariance - self.exact.covariance(rows, rows))[keep][:, keep]
        rows = Rows(*(getattr(rows, f.name)[keep] for f in fields(rows)))
        return rows, self.covariance(rows, rows) + noise, values[keep] - self._mean(rows)

    def predict(self, points, simulator=True, discrepancy=True, field=True):
        mean, variance = super().predict(points, simulator, discrepancy, field)
        outputs = torch.arange(self.size).repeat(len(points))
        new = self.outputs_at(points.repeat_interleave(self.size, 0), outputs, simulator, discrepancy)
        return mean + self._mean(new).view(mean.shape), variance
