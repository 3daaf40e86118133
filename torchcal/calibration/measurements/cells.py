"""Linked measurements as one normal vector: the cells themselves, or a few hundred numbers that say the same."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg
from torchcal.gp.correlation import ProductCorrelation

FEWEST_KNOTS, MOST_KNOTS = 65, 257
_KNOTS_PER_LENGTH = 6
_JITTER = 1e-7  # relative to the noise's variance


class Noise(NamedTuple):
    """The noise in each cell's mean given the measurements, `rows x cells`. A draw has no variance left."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, mean: Tensor, root: Tensor, generator: Generator | None) -> "Noise":
        if generator is None:
            return cls(mean, root.square().sum(-1))
        drawn = (root @ randomness.normal(generator, *mean.shape[:-1], root.shape[-1], 1))[..., 0]
        return cls(mean + drawn, torch.zeros_like(mean))


def noise_given_all(variance: Tensor, by_mean: Tensor, by_covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The noise's mean, and a root of its covariance. The likelihood's gradients hold the precision that this needs."""
    sd = variance.sqrt()
    left = (2 * by_covariance - by_mean.unsqueeze(-1) * by_mean.unsqueeze(-2)) * sd.unsqueeze(-1) * sd.unsqueeze(-2)
    linalg.diagonal(left).add_(1 + _JITTER)
    return variance * by_mean, sd.unsqueeze(-1) * linalg.cholesky(left)


class Cells(ABC):
    """value = design @ components + trend @ flat means + errors, under the weights of a field.

    Attributes:
        design: `... x size x components x settings`. Any leading dimension is that of the field's weights.
        truncation: the part of the errors' covariance that the basis leaves out, if there is a basis.
    """

    design: Tensor
    value: Tensor
    trend: Tensor | None
    truncation: Tensor | None

    @abstractmethod
    def covariance(self, values: Tensor) -> Tensor:
        """Of the errors, `batch x size x size`. Open to autograd."""

    @abstractmethod
    def scatter(self, values: Tensor) -> Tensor:
        """The log likelihood of whatever else the measurements hold. Open to autograd."""

    @abstractmethod
    def noise(self, values: Tensor, by_mean: Tensor, by_covariance: Tensor, generator: Generator | None) -> Noise:
        """From the likelihood's gradients: its moments, or with a generator a draw."""

    def emulated(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and the emulator's part of their covariance."""
        design = self.design.flatten(-2)
        emulated = (self.design.transpose(-3, -2) @ covariance).transpose(1, 2).flatten(2) @ design.mT
        return self.value - (design @ mean.flatten(1).unsqueeze(-1))[..., 0], emulated


def _at_settings(field: Field, columns: Tensor) -> Tensor:
    """`outputs x k` columns as `cells x k x settings`, which are 0 except at each cell's own setting."""
    return columns[field.output].unsqueeze(-1) * torch.nn.functional.one_hot(field.setting, len(field.x)).unsqueeze(1)


class WholeCells(Cells):
    def __init__(self, field: Field, errors: ErrorModel, basis: Basis) -> None:
        self.field, self.errors = field, errors
        self.design, self.value = _at_settings(field, basis.loadings), field.value - basis.offset[field.output]
        self.trend = errors.trend(field.output, field.output)
        self.truncation = None
        if basis.truncation is not None:
            self.truncation = basis.between(field.output, field.output) * (field.setting[:, None] == field.setting)

    def covariance(self, values: Tensor) -> Tensor:
        own = self.errors.covariance(values, self.field, slice(None))
        return own if self.truncation is None else own + self.truncation

    def scatter(self, values: Tensor) -> Tensor:
        return self.errors.replicates(values, self.field)

    def noise(self, values: Tensor, by_mean: Tensor, by_covariance: Tensor, generator: Generator | None) -> Noise:
        variance = self.errors.noise_variance(values, self.field)
        return Noise.of(*noise_given_all(variance, by_mean, by_covariance), generator)


class Reduction:
    """Everything but the noise, as a few columns over the cells.

    Along a long curve the discrepancy is interpolated from its values at some of the measured positions, the knots
    (Wilson and Nickisch 2015).

    Attributes:
        knots: the outputs at which the discrepancy is held. With it off there are none.
        spread: `outputs x knots` weights that give it at every measured output.
        columns: `cells x columns`, for the components, the truncation and the knots at each setting, then the means.
    """

    def __init__(self, field: Field, errors: ErrorModel, basis: Basis, knots: list[tuple[Tensor, Tensor]]) -> None:
        assert basis.truncation is not None and basis.unshared is not None
        self.field, self.errors, self.basis, self.unshared = field, errors, basis, basis.unshared[field.output]
        self.knots = torch.cat([field.output[:0], *(own for _, own in knots)])
        self.spread, start = field.x.new_zeros(len(basis.offset), len(self.knots)), 0
        for members, own in knots:
            weights = linalg.identity(len(own), field.x)
            if len(own) < len(members):
                weights = _interpolation(errors.positions[members], errors.positions[own])
            self.spread[members, start : start + len(own)] = errors.unit[members, None] * weights / errors.unit[own]
            start += len(own)
        parts = [_at_settings(field, own).flatten(1) for own in (basis.loadings, basis.truncation, self.spread)]
        trend = errors.trend(field.output, field.output)
        parts.append(parts[0][:, :0] if trend is None else trend)
        self.columns, self.widths = torch.cat(parts, 1), [part.shape[1] for part in parts]
        # The cells of one group whose noise is estimated share its sd, and those whose noise is known need none.
        self.owner = torch.where(field.inverse_count > 0, errors.group[field.output], -1)
        self.sets = [(int(g), (self.owner == g).nonzero()[:, 0]) for g in self.owner.unique()]
        self.used = [self.columns[cells].any(0).nonzero()[:, 0] for _, cells in self.sets]

    @classmethod
    def of(cls, field: Field, errors: ErrorModel, basis: Basis) -> "Reduction | None":
        """None unless the outputs are many, and this at least halves the size."""
        if basis.truncation is None or basis.unshared is None or field.correlated is not None:
            return None
        measured, knots = field.output.unique(), []
        for group in errors.group[measured].unique().tolist() if errors.enabled else ():
            members = measured[errors.group[measured] == group]
            places, curve = errors.positions[members], len(errors.owner[members].unique()) == 1
            wanted = MOST_KNOTS if places[:, 1:].any() else _KNOTS_PER_LENGTH / max(errors.shortest, 1e-9)
            count = int(min(MOST_KNOTS, max(FEWEST_KNOTS, wanted)))
            knots.append((members, members[_far_apart(places, count)] if curve and count < len(members) else members))
        size = len(field.x) * (len(basis.scores) + basis.truncation.shape[1] + sum(len(own) for _, own in knots))
        return cls(field, errors, basis, knots) if 2 * size < len(field.value) else None

    def at_knots(self, values: Tensor) -> Tensor:
        """The discrepancy's covariance over the knots' columns."""
        settings = torch.arange(len(self.field.x), device=values.device)
        setting, output = settings.repeat(len(self.knots)), self.knots.repeat_interleave(len(settings))
        return self.errors.discrepancy(values, self.field.x, setting, output)


def _far_apart(points: Tensor, count: int) -> Tensor:
    """The indices of `count` points, each the farthest from those before it."""
    chosen, distance = [], (points - points.mean(0)).norm(dim=1)
    for step in range(count):
        chosen.append(distance.argmax())
        own = (points - points[chosen[-1]]).norm(dim=1)
        distance = own if step == 0 else distance.minimum(own)
    return torch.stack(chosen)


def _interpolation(points: Tensor, knots: Tensor) -> Tensor:
    """Kriging weights under a Matern kernel that is long beside the knots' spacing, which make a quintic spline."""
    kernel = ProductCorrelation("matern52", ["position"], [points.shape[1]], points.device)
    length = (80 * torch.cdist(points, knots).amin(1).max()).clamp(max=0.5).view(1, 1)
    factor = linalg.cholesky(kernel(knots, knots, length)[0] + 1e-12 * linalg.identity(len(knots), knots))
    return linalg.solve_upper(factor, linalg.solve_lower(factor, kernel(knots, points, length)[0])).T


class ReducedCells(Cells):
    """The whitened cells, rotated so that all but the first few hold nothing but noise. Those count by their number.

    The cost is linear in the cells, and is paid once unless the weights change. What the basis leaves to each output
    alone adds to a known noise, and is part of an estimated one.

    Attributes:
        left_out, knots: the rotated columns of the truncation and of the discrepancy.
    """

    def __init__(self, reduction: Reduction, field: Field) -> None:
        self.reduction, self.field, errors = reduction, field, reduction.errors
        estimated = field.inverse_count * errors.unit[field.output].square()
        self._variance = torch.where(reduction.owner < 0, field.known_variance + reduction.unshared, estimated)
        value, rows, owners = (field.value - reduction.basis.offset[field.output]).unsqueeze(-1), [], []
        self._rotations, self._spare = [], value.new_zeros(errors.groups + 1)
        for (owner, cells), used in zip(reduction.sets, reduction.used, strict=True):
            columns = reduction.columns[cells][:, used].expand(*value.shape[:-2], -1, -1)
            white = torch.cat([columns, value[..., cells, :]], -1) * self._variance[..., cells, None].rsqrt()
            rotation, triangle = torch.linalg.qr(white, mode="reduced" if reduction.field.singles else "r")
            own = triangle.new_zeros(*triangle.shape[:-1], reduction.columns.shape[1] + 1)
            own[..., used], own[..., -1] = triangle[..., :-1], triangle[..., -1]
            rows.append(own)
            owners.append(cells.new_full(own.shape[-2:-1], owner))
            self._rotations.append(rotation)
            self._spare[owner] = len(cells) - own.shape[-2]
        design, self.left_out, self.knots, trend, value = torch.cat(rows, -2).split([*reduction.widths, 1], -1)
        self.design, self.value = design.unflatten(-1, (-1, len(field.x))), value[..., 0]
        self.trend, self._owner = trend if errors.flat_mean else None, torch.cat(owners)
        self.truncation: Tensor = self.left_out @ self.left_out.mT

    def _sds(self, values: Tensor) -> Tensor:
        """Each group's, and last a 1 for the known noise."""
        return torch.cat([self.reduction.errors.by_group(values)[..., -1], torch.ones_like(values[:, :1])], 1)

    def covariance(self, values: Tensor) -> Tensor:
        total = torch.diag_embed(self._sds(values)[:, self._owner].square()) + self.truncation
        return total + self.knots @ self.reduction.at_knots(values) @ self.knots.mT if self.knots.shape[-1] else total

    def scatter(self, values: Tensor) -> Tensor:
        rest = (self._spare * self._sds(values).log()).sum(-1) + 0.5 * self._variance.log().sum(-1)
        return self.reduction.errors.replicates(values, self.field) - rest

    def noise(self, values: Tensor, by_mean: Tensor, by_covariance: Tensor, generator: Generator | None) -> Noise:
        mean, root = noise_given_all(self._sds(values)[:, self._owner].square(), by_mean, by_covariance)
        if generator is not None:  # a draw is cheaper to rotate back than a whole root
            mean, root = Noise.of(mean, root, generator).mean, root[..., :0]
        both, start = mean.new_zeros(len(mean), len(self.reduction.owner), 1 + root.shape[-1]), 0
        for (_, cells), rotation in zip(self.reduction.sets, self._rotations, strict=True):
            rows = slice(start, start := start + rotation.shape[-1])
            both[:, cells] = rotation @ torch.cat([mean[:, rows, None], root[:, rows]], -1)
        # Only a share of a known cell's own error is the measurement's.
        share = torch.where(self.reduction.owner < 0, self.field.known_variance / self._variance, 1.0)
        both *= (share * self._variance.sqrt()).unsqueeze(-1)
        found, rest = Noise.of(both[..., 0], both[..., 1:], None), share * (1 - share) * self._variance
        if generator is None:
            return Noise(found.mean, found.variance + rest)
        return Noise(found.mean + rest.sqrt() * randomness.normal(generator, *found.mean.shape), found.variance)
