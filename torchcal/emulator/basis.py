"""The series that the emulator learns: the outputs themselves, or their principal components."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.many import MOST_DENSE_OUTPUTS, LowRankFill, principal_axes
from torchcal.emulator.screening import predictable
from torchcal.emulator.transforms import Transforms, spans_decades, transformed
from torchcal.gp import linalg
from torchcal.likelihoods.precision import known_precision, with_ranges
from torchcal.study import Study

AUTOMATIC_SHARE = 0.999
MOST_AUTOMATIC_COMPONENTS = 24  # of those that are kept for their variance alone
MOST_AUTOMATIC_SEPARATE = 48
MOST_LEFT_OUT = 32  # directions of the truncation error that are kept as such, among many outputs
_NEGLIGIBLE = 0.1  # the predictable variance that a basis may leave out, in units of the measurements' own
_NOISE_BESIDE_DISCREPANCY = 0.1  # the share of a curve's misfit that is taken for noise
_FINEST_NOISE = 1e-4  # in scaled units: what an unknown noise is taken for when nothing bounds it


@dataclass(frozen=True)
class Basis:
    """In scaled units, outputs = offset + loadings @ components + truncation error.

    Attributes:
        scores: `components x runs`, at the successful runs.
        known: which scores exist; None if all do. A score that does not is marginalised.
        uncertainty: the variance of each score that rests on imputed outputs, or None.
        truncation: the `outputs x outputs` covariance of what the components leave out; None with no basis. If
            `unshared` is given it is only the `outputs x few` root of that covariance's main part.
        transforms: takes the place of offset and loadings, where a separate output is emulated on another scale.
        discount: the variance that each score is given for lying far from the measurements, or None.
        unshared: among many outputs, the variance that is left out besides, and is taken to be each output's own.
    """

    offset: Tensor
    loadings: Tensor
    scores: Tensor
    known: Tensor | None
    uncertainty: Tensor | None
    truncation: Tensor | None
    share: float
    transforms: Transforms | None = None
    discount: Tensor | None = None
    unshared: Tensor | None = None

    @property
    def transform_names(self) -> tuple[str, ...]:
        """The scale on which each output is emulated: "none", "log" or "asinh"."""
        return ("none",) * len(self.offset) if self.transforms is None else self.transforms.kinds

    @cached_property
    def left_out(self) -> Tensor:
        """The variance of each output's truncation error."""
        if self.truncation is None:
            return torch.zeros_like(self.offset)
        return self.truncation.diagonal() if self.unshared is None else self.truncation.square().sum(1) + self.unshared

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance of the truncation errors of two lists of outputs."""
        assert self.truncation is not None
        if self.unshared is None:
            return self.truncation[a][:, b]
        return self.truncation[a] @ self.truncation[b].T + (a[:, None] == b) * self.unshared[b]

    @property
    def slack(self) -> Tensor | None:
        """Each score's own variance, beside the nugget."""
        if self.uncertainty is None or self.discount is None:
            return self.discount if self.uncertainty is None else self.uncertainty
        return self.uncertainty + self.discount

    def subset(self, components: slice, runs: Tensor) -> "Basis":
        """The series alone, with no way back to the outputs."""
        parts = self.known, self.uncertainty, self.discount
        known, uncertainty, discount = (None if v is None else v[components][:, runs] for v in parts)
        scores, loadings = self.scores[components][:, runs], self.loadings[:, components]
        return Basis(self.offset, loadings, scores, known, uncertainty, None, self.share, None, discount)


def successful_points(study: Study, device: torch.device) -> Tensor:
    """The successful runs on the unit cube, `runs x coordinates`."""
    return host.to_tensor(np.hstack([study.run_x, study.run_t])[study.success], device)


def scaled(study: Study, native: np.ndarray) -> np.ndarray:
    """`rows x outputs` values, centred and divided by each output's scale."""
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    return (native - centres) / scales


def asked_transforms(study: Study) -> list[str]:
    """Each output's transform, with "none" for "auto"."""
    return ["none" if output.transform == "auto" else output.transform for output in study.outputs]


def make_basis(study: Study, device: torch.device) -> Basis:
    """The basis that the study's resolved settings ask for."""
    setting, (outputs, transforms) = study.settings.emulator.basis, transformed(study, asked_transforms(study), device)
    if setting == "none" or transforms is not None:
        return separate_outputs(outputs, transforms)
    if setting != "auto":
        return principal_basis(outputs, float(setting))
    points = successful_points(study, device)
    precision = known_precision(study)
    if np.isnan(precision).any():
        finest = np.nan_to_num(precision, nan=_FINEST_NOISE**-2)
        guess = _precision_beside(study, automatic_basis(outputs, points, host.to_tensor(finest, device)))
        precision = np.where(np.isnan(precision), guess, precision)
    precision = with_ranges(study, precision)
    basis = automatic_basis(outputs, points, host.to_tensor(precision, device))
    # A component mixes the outputs' shapes, and takes no transform. It must save most of the work.
    count = len(study.outputs)
    wide = any(output.transform == "auto" and spans_decades(study, j) for j, output in enumerate(study.outputs))
    separate = count <= MOST_AUTOMATIC_SEPARATE and (wide or count <= 2 * len(basis.scores))
    return separate_outputs(outputs) if separate else basis


def _precision_beside(study: Study, basis: Basis) -> np.ndarray:
    """`known_precision`, with the noise taken from the part of the measurements that no run could give."""
    scales, loadings = np.array([output.scale for output in study.outputs]), host.to_numpy(basis.loadings)
    rows, groups = scaled(study, study.field_y) - host.to_numpy(basis.offset), [o.group for o in study.outputs]
    group = np.unique(groups, return_inverse=True)[1]
    squares, spare = np.zeros((2, len(scales)))
    for row in rows[:: 1 + len(rows) // 20]:
        seen = ~np.isnan(row)
        if seen.sum() > loadings.shape[1]:
            directions = np.linalg.qr(loadings[seen])[0]
            squares[seen] += (row[seen] - directions @ (directions.T @ row[seen])) ** 2
            spare[seen] += 1 - (directions**2).sum(1)
    # The outputs of a group share their noise sd in native units.
    relative = (scales / scales.max()) ** 2
    total, shares = np.bincount(group, squares * relative)[group], np.bincount(group, spare)[group] * relative
    variance = np.where(np.bincount(group, spare > 0)[group] >= 3, total / np.maximum(shares, 1e-300), 0.0)
    if study.settings.discrepancy.enabled is not False and any(o.position is not None for o in study.outputs):
        variance = variance * _NOISE_BESIDE_DISCREPANCY**2
    return (~np.isnan(rows)).sum(0) / np.maximum(variance, _FINEST_NOISE**2)


def separate_outputs(outputs: Tensor, transforms: Transforms | None = None) -> Basis:
    """One series for each column of `runs x outputs`, which holds NaN where a value is missing."""
    known, size = ~outputs.T.isnan(), outputs.shape[1]
    scores, mask = outputs.T.nan_to_num(0.0).contiguous(), None if known.all() else known.double().contiguous()
    return Basis(outputs.new_zeros(size), linalg.identity(size, outputs), scores, mask, None, None, 1.0, transforms)


class _Components:
    """The principal components of `runs x outputs`, each multiplied by its `metric` (Higdon et al. 2008)."""

    def __init__(self, outputs: Tensor, metric: Tensor) -> None:
        self.fill = LowRankFill(outputs) if outputs.shape[1] > MOST_DENSE_OUTPUTS else None
        if self.fill is None:
            filled, covariance, self.gaps = _impute(outputs)
            variances, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance * torch.outer(metric, metric)))
        else:
            filled, self.gaps = self.fill.filled, []
            variances, vectors = principal_axes((filled - filled.mean(0)) * metric)
        self.offset = filled.mean(0)
        vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
        sd, self.rank = variances.clamp(min=0).sqrt(), int((variances > 1e-14 * variances[0]).sum())
        self.loadings = vectors * sd / metric.unsqueeze(-1)
        self.projection = (vectors * metric.unsqueeze(-1) / sd)[:, : self.rank]
        self.scores = (filled - self.offset) @ self.projection
        self.shares = self.loadings.square().sum(0) / self.loadings.square().sum()

    def leading(self, share: float, most: int | None = None) -> Tensor:
        """Flags for the fewest components that keep `share` of the scaled outputs' variance, but at most `most`."""
        shares, order = self.shares[: self.rank].sort(descending=True, stable=True)
        count = int((shares.cumsum(0) < share - 1e-12).sum()) + 1
        return torch.zeros_like(self.shares, dtype=torch.bool).index_fill(0, order[: min(count, most or count)], True)

    def basis(self, kept: Tensor) -> Basis:
        projection, rest = self.projection[:, kept[: self.rank]], self.loadings[:, ~kept]
        scores = self.scores[:, kept[: self.rank]].T.contiguous()
        uncertainty = torch.zeros_like(scores) if self.gaps else None
        for rows, columns, spread in self.gaps:
            assert uncertainty is not None
            uncertainty[:, rows] = ((spread @ projection[columns]) * projection[columns]).sum(1).T
        share = float(self.shares[kept].sum())
        if self.fill is None:
            return Basis(self.offset, self.loadings[:, kept], scores, None, uncertainty, rest @ rest.T, share)
        main, others = rest[:, :MOST_LEFT_OUT].contiguous(), rest[:, MOST_LEFT_OUT:].square().sum(1)
        uncertainty = self.fill.uncertainty(projection)
        return Basis(self.offset, self.loadings[:, kept], scores, None, uncertainty, main, share, unshared=others)


def principal_basis(outputs: Tensor, share: float) -> Basis:
    """The fewest components that keep `share` of the variance."""
    components = _Components(outputs, torch.ones_like(outputs[0]))
    return components.basis(components.leading(share))


def automatic_basis(outputs: Tensor, points: Tensor, precision: Tensor) -> Basis:
    """Every component that the measurements resolve and the runs predict, and those with most of the variance.

    The components are those of the outputs in units of their noise, to which the runs' own scatter adds. One that
    the runs cannot predict is rightly left to the truncation error, however large.
    """
    filled = torch.where(outputs.isnan(), outputs.nanmean(0), outputs)
    scatter = (1 - predictable(points, filled)) * filled.var(0)
    components = _Components(outputs, (1 + precision / (1 + precision * scatter)).sqrt())
    kept, rank = components.leading(AUTOMATIC_SHARE, MOST_AUTOMATIC_COMPONENTS), components.rank
    signal = (precision @ components.loadings.square() * ~kept)[:rank]
    if signal.sum() > _NEGLIGIBLE:
        signal, order = (signal * predictable(points, components.scores)).sort(stable=True)
        kept[order[signal.cumsum(0) > _NEGLIGIBLE]] = True
    return components.basis(kept)


def _impute(outputs: Tensor, rounds: int = 40) -> tuple[Tensor, Tensor, list[tuple[Tensor, Tensor, Tensor]]]:
    """Expectation-maximisation for a normal model of the outputs across runs.

    Returns the outputs with each gap at its conditional mean, their covariance, and for each batch of runs
    with equally many gaps: the runs, the gaps' columns, and the gaps' conditional covariance.
    """
    missing, (count, size) = outputs.isnan(), outputs.shape
    filled = torch.where(missing, outputs.nanmean(0), outputs)
    lacking, batches = missing.sum(1), []
    for width in lacking.unique().tolist():
        for rows in (lacking == width).nonzero()[:, 0].split(max(1, 2**22 // max(width, 1) ** 2)) if width else ():
            batches.append((rows, missing[rows].nonzero()[:, 1].view(len(rows), width)))
    hidden = outputs.new_zeros(size, size)
    gaps: list[tuple[Tensor, Tensor, Tensor]] = []
    for step in range(rounds + 1):
        centred = filled - filled.mean(0)
        covariance = (centred.T @ centred + hidden) / (count - 1)
        if not batches or step == rounds:
            break
        # The ridge starts large, so that early fills cannot explain themselves. It stays larger with few runs.
        ridge = max(0.1 * 0.7**step, 1e-6 if count > 2 * size else 1e-3) * covariance.diagonal().mean()
        inverse = linalg.invert_lower(linalg.cholesky(covariance + ridge * linalg.identity(size, outputs))[None])[0]
        precision, hidden, gaps = inverse.T @ inverse, torch.zeros_like(hidden), []
        pull = centred @ precision
        for rows, columns in batches:
            pairs = columns.unsqueeze(2), columns.unsqueeze(1)
            spread = torch.linalg.inv(precision[pairs])
            filled[rows.unsqueeze(1), columns] -= (spread @ pull[rows.unsqueeze(1), columns].unsqueeze(-1)).squeeze(-1)
            hidden.index_put_(pairs, spread, accumulate=True)
            gaps.append((rows, columns, spread))
    return filled, covariance, gaps
