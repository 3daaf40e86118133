"""Thousands of linked measurements as a few hundred numbers that say the same, at a cost linear in their number."""

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.measurements.cells import Cells, at_settings
from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field
from torchcal.calibration.measurements.noise import NoisePosterior
from torchcal.emulator.basis import Basis
from torchcal.gp import linalg
from torchcal.gp.correlation import ProductCorrelation

# A curve's discrepancy is held at 6 knots for each shortest correlation length that its prior allows. The default prior
# so gets about the fewest, and a field with several coordinates the most, whose cube is the cost of a step.
_KNOTS_PER_LENGTH = 6
FEWEST_KNOTS = 65
MOST_KNOTS = 257
_KNOWN = -1  # in place of a group, for the cells whose noise is known


class Reduction:
    """Everything but the noise, as a few columns over the cells.

    Along a long curve the discrepancy is interpolated from its values at some of the measured positions, the knots
    (Wilson and Nickisch 2015).

    Args:
        knots: for each group with a discrepancy, its measured outputs and those among them that are knots.

    Attributes:
        knots: the outputs at which the discrepancy is held. With it off there are none.
        columns: `cells x columns`, for the series, the truncation and the knots at each setting, then the flat means.
        widths: how many columns each of those four parts has.
        unshared: for each cell, the variance that the basis leaves to its output alone.
        owner: for each cell, the group whose estimated noise sd it has, or -1 if its noise is known.
        sets, used: each such owner with its cells, and the columns that are not zero there.
    """

    def __init__(self, field: Field, errors: ErrorModel, basis: Basis, knots: list[tuple[Tensor, Tensor]]) -> None:
        assert basis.truncation is not None and basis.unshared is not None
        self.field = field
        self.errors = errors
        self.basis = basis
        self.unshared = basis.unshared[field.output]
        self.knots = torch.cat([field.output[:0], *(chosen for _, chosen in knots)])
        self.spread = field.x.new_zeros(len(basis.offset), len(self.knots))  # from the knots to every output
        start = 0
        for members, chosen in knots:
            weights = linalg.identity(len(chosen), field.x)
            if len(chosen) < len(members):
                weights = _interpolation(errors.positions[members], errors.positions[chosen])
            stop = start + len(chosen)
            self.spread[members, start:stop] = errors.unit[members, None] * weights / errors.unit[chosen]
            start = stop
        parts = [at_settings(field, own).flatten(1) for own in (basis.loadings, basis.truncation, self.spread)]
        trend = errors.trend(field.output, field.output)
        parts.append(parts[0][:, :0] if trend is None else trend)
        self.columns = torch.cat(parts, 1)
        self.widths = [part.shape[1] for part in parts]
        self.owner = torch.where(field.inverse_count > 0, errors.group[field.output], _KNOWN)
        self.sets = [(int(owner), (self.owner == owner).nonzero()[:, 0]) for owner in self.owner.unique()]
        self.used = [self.columns[cells].any(0).nonzero()[:, 0] for _, cells in self.sets]

    @classmethod
    def of(cls, field: Field, errors: ErrorModel, basis: Basis) -> "Reduction | None":
        """None unless the outputs are many, and this at least halves the size."""
        if basis.truncation is None or basis.unshared is None or field.correlated is not None:
            return None
        measured = field.output.unique()
        knots = []
        if errors.enabled:
            groups = errors.group[measured]
            knots = [_choose_knots(errors, measured[groups == group]) for group in groups.unique().tolist()]
        columns = len(basis.scores) + basis.truncation.shape[1] + sum(len(chosen) for _, chosen in knots)
        return cls(field, errors, basis, knots) if 2 * len(field.x) * columns < field.cells else None

    def at_knots(self, values: Tensor) -> Tensor:
        """The discrepancy's covariance over the knots' columns."""
        settings = torch.arange(len(self.field.x), device=values.device)
        setting = settings.repeat(len(self.knots))
        output = self.knots.repeat_interleave(len(settings))
        return self.errors.discrepancy(values, self.field.x, setting, output)


def _choose_knots(errors: ErrorModel, members: Tensor) -> tuple[Tensor, Tensor]:
    """A group's measured outputs, and its knots: all of them, unless they are a long curve."""
    places = errors.positions[members]
    wanted = MOST_KNOTS if places[:, 1:].any() else _KNOTS_PER_LENGTH / max(errors.shortest, 1e-9)
    count = int(min(MOST_KNOTS, max(FEWEST_KNOTS, wanted)))
    curve = len(errors.owner[members].unique()) == 1
    if curve and count < len(members):
        return members, members[_farthest_points(places, count)]
    return members, members


def _farthest_points(points: Tensor, count: int) -> Tensor:
    """The indices of `count` points, each the farthest from those before it. The first is farthest from the mean."""
    chosen = [(points - points.mean(0)).norm(dim=1).argmax()]
    distance = (points - points[chosen[0]]).norm(dim=1)
    for _ in range(count - 1):
        chosen.append(distance.argmax())
        distance = distance.minimum((points - points[chosen[-1]]).norm(dim=1))
    return torch.stack(chosen)


def _interpolation(points: Tensor, knots: Tensor) -> Tensor:
    """Kriging weights under a Matern-5/2 kernel that is long beside the knots' spacing: in effect a quintic spline."""
    kernel = ProductCorrelation("matern52", ["position"], [points.shape[1]], points.device)
    largest_gap = torch.cdist(points, knots).amin(1).max()
    length = (80 * largest_gap).clamp(max=0.5).view(1, 1)
    factor = linalg.cholesky(kernel(knots, knots, length)[0] + 1e-12 * linalg.identity(len(knots), knots))
    return linalg.solve_upper(factor, linalg.solve_lower(factor, kernel(knots, points, length)[0])).T


class ReducedCells(Cells):
    """The cells, whitened by their noise and rotated by a QR factorisation of the reduction's columns and their values.

    All but the first few rotated entries are then zero, and count only by their number. What the basis leaves to each
    output alone adds to a known noise, and is part of an estimated one.

    Args:
        invertible: keep the rotations, which the noise's posterior needs.

    Attributes:
        left_out, knots: the rotated columns of the truncation and of the discrepancy.
    """

    def __init__(self, reduction: Reduction, field: Field, invertible: bool) -> None:
        self.reduction = reduction
        self.field = field
        self.spare_normals = field.cells
        errors = reduction.errors
        known = reduction.owner == _KNOWN
        # Of each cell's independent error. Where the noise is estimated, it is relative to the group's variance.
        self._variance = torch.where(
            known, field.known_variance + reduction.unshared, field.inverse_count * errors.unit[field.output].square()
        )
        self._noise_share = torch.where(known, field.known_variance / self._variance, 1.0)
        value = (field.value - reduction.basis.offset[field.output]).unsqueeze(-1)
        self._rotations = []
        self._zeros = value.new_zeros(errors.groups + 1)  # for each group, and last for the known noise
        rows = []
        owners = []
        for (owner, cells), used in zip(reduction.sets, reduction.used, strict=True):
            columns = reduction.columns[cells][:, used].expand(*value.shape[:-2], -1, -1)
            white = torch.cat([columns, value[..., cells, :]], -1) * self._variance[..., cells, None].rsqrt()
            rotation, triangle = torch.linalg.qr(white, mode="reduced" if invertible else "r")
            rotated = triangle.new_zeros(*triangle.shape[:-1], reduction.columns.shape[1] + 1)
            rotated[..., used] = triangle[..., :-1]
            rotated[..., -1] = triangle[..., -1]
            rows.append(rotated)
            owners.append(cells.new_full(rotated.shape[-2:-1], owner))
            self._rotations.append(rotation)
            self._zeros[owner] = len(cells) - rotated.shape[-2]
        design, self.left_out, self.knots, trend, value = torch.cat(rows, -2).split([*reduction.widths, 1], -1)
        self.design = design.unflatten(-1, (-1, len(field.x)))
        self.value = value[..., 0]
        self.trend = trend if errors.flat_mean else None
        self.truncation: Tensor = self.left_out @ self.left_out.mT
        self._owner = torch.cat(owners)

    def _noise_sds(self, values: Tensor) -> Tensor:
        """Each group's, and last a 1 for the known noise, which has been whitened away."""
        return torch.cat([self.reduction.errors.by_group(values)[..., -1], torch.ones_like(values[:, :1])], 1)

    def noise_variance(self, values: Tensor) -> Tensor:
        return self._noise_sds(values)[:, self._owner].square()

    def covariance(self, values: Tensor) -> Tensor:
        total = torch.diag_embed(self.noise_variance(values)) + self.truncation
        if not self.knots.shape[-1]:
            return total
        return total + self.knots @ self.reduction.at_knots(values) @ self.knots.mT

    def scatter(self, values: Tensor) -> Tensor:
        normalisers = (self._zeros * self._noise_sds(values).log()).sum(-1) + 0.5 * self._variance.log().sum(-1)
        return self.reduction.errors.replicates(values, self.field) - normalisers

    def _rotated_back(self, columns: Tensor) -> Tensor:
        """`rows x size x k` columns of this vector's noise, as `rows x cells x k` of the measurements' own."""
        result = columns.new_zeros(len(columns), self.field.cells, columns.shape[-1])
        parts = columns.split([rotation.shape[-1] for rotation in self._rotations], 1)
        for (_, cells), rotation, part in zip(self.reduction.sets, self._rotations, parts, strict=True):
            result[:, cells] = rotation @ part
        return result * (self._noise_share * self._variance.sqrt()).unsqueeze(-1)

    @property
    def _unexplained(self) -> Tensor:
        """The variance of a cell's noise, given its sum with what the basis leaves to that output."""
        return self._noise_share * (1 - self._noise_share) * self._variance

    def noise_posterior(self, mean: Tensor, factor: Tensor, generator: Generator | None) -> NoisePosterior:
        if generator is None:
            back = self._rotated_back(torch.cat([mean.unsqueeze(-1), factor], -1))
            return NoisePosterior(back[..., 0], back[..., 1:].square().sum(-1) + self._unexplained)
        drawn = NoisePosterior.of(mean, factor, generator).mean
        normals = randomness.normal(generator, len(drawn), 1, self.spare_normals)
        noise = self.noise_in_cells(drawn.unsqueeze(1), normals)[:, 0]
        return NoisePosterior(noise, torch.zeros_like(noise))

    def noise_in_cells(self, noise: Tensor, normals: Tensor) -> Tensor:
        return self._rotated_back(noise.mT).mT + self._unexplained.sqrt().unsqueeze(-2) * normals
