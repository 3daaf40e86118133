"""The series that the emulator learns: the outputs themselves, or their principal components (Higdon et al. 2008).

A series' values at the runs are its *scores*. *Scaled units* are the outputs' after `scaled`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.emulator.imputation import (
    MOST_DENSE_OUTPUTS,
    RANK_TOLERANCE,
    DenseImputation,
    LowRankImputation,
    principal_axes,
)
from torchcal.emulator.screening import predictable_share
from torchcal.emulator.transforms import Transforms, cut_off, spans_decades, transformed
from torchcal.gp import linalg
from torchcal.likelihoods.precision import known_precision, with_ranges
from torchcal.study import Study

# An automatic basis keeps this share of the variance, in at most so many components, since each costs an emulator.
# It also keeps any others that the measurements resolve.
AUTOMATIC_SHARE = 0.999
MOST_AUTOMATIC_COMPONENTS = 24
MOST_AUTOMATIC_SEPARATE = 2 * MOST_AUTOMATIC_COMPONENTS  # outputs. Of more, such a basis saves most of the work.
MOST_LEFT_OUT = 32  # directions of the truncation error that keep their correlations, among many outputs
_NEGLIGIBLE_SIGNAL = 0.1  # the predictable variance that a basis may leave out, in units of the measurements' own

# For guessing an unknown noise from the measurements.
_FINEST_NOISE = 1e-4  # in scaled units: what it is taken for when nothing bounds it
_NOISE_BESIDE_DISCREPANCY = 0.1  # the share of a curve's misfit that is taken for noise. The rest may be discrepancy.
_ROWS_FOR_NOISE = 20  # at most, since each costs a QR factorisation
_FEWEST_OUTPUTS_FOR_NOISE = 3  # that share a noise sd. The residuals of fewer could be small by chance.


@dataclass(frozen=True)
class Basis:
    """The series, and the way back to the outputs. It is stored. In scaled units,

        outputs = offset + loadings @ series + truncation error

    With a series for each output, the offset is zero, the loadings are the identity, and there is no truncation error.

    Attributes:
        offset: one for each output.
        loadings: `outputs x series`.
        scores: `series x runs`, at the successful runs.
        known: 1 where a score exists and 0 where it is missing. None if all exist.
        uncertainty: the variance of each score that rests on imputed outputs, or None.
        truncation: the `outputs x outputs` covariance of the truncation error. None with a series for each output. If
            `unshared` is given, it is instead a thin factor F, and the covariance is F F^T + diag(unshared).
        share: of the outputs' variance that the series keep.
        transforms: takes the place of offset and loadings, where a separate output is emulated on another scale.
        discount: the heteroscedastic nugget: each score's variance for lying far from the measurements. Or None.
        unshared: among many outputs, each one's truncation variance beyond the factor's.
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
        if self.transforms is None:
            return ("none",) * len(self.offset)
        return self.transforms.kinds

    @cached_property
    def left_out(self) -> Tensor:
        """The variance of each output's truncation error."""
        if self.truncation is None:
            return torch.zeros_like(self.offset)
        if self.unshared is None:
            return self.truncation.diagonal()
        return self.truncation.square().sum(1) + self.unshared

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The `len(a) x len(b)` covariances of the truncation errors of two lists of outputs' indices."""
        assert self.truncation is not None
        if self.unshared is None:
            return self.truncation[a][:, b]
        return self.truncation[a] @ self.truncation[b].T + (a[:, None] == b) * self.unshared[b]

    @property
    def extra_variance(self) -> Tensor | None:
        """Each score's own variance beside the common nugget, `uncertainty` + `discount`. None if it has neither."""
        if self.uncertainty is None:
            return self.discount
        if self.discount is None:
            return self.uncertainty
        return self.uncertainty + self.discount

    def subset(self, series: slice, runs: Tensor) -> "Basis":
        """Some series at some runs, to be fitted. It has no transforms or truncation, so no way back to the outputs."""

        def part(of_scores: Tensor | None) -> Tensor | None:
            return None if of_scores is None else of_scores[series][:, runs]

        return Basis(
            offset=self.offset,
            loadings=self.loadings[:, series],
            scores=self.scores[series][:, runs],
            known=part(self.known),
            uncertainty=part(self.uncertainty),
            truncation=None,
            share=self.share,
            discount=part(self.discount),
        )


def successful_points(study: Study, device: torch.device) -> Tensor:
    """The successful runs on the unit cube, `runs x coordinates`."""
    return host.to_tensor(np.hstack([study.run_x, study.run_t])[study.success], device)


def scaled(study: Study, native: np.ndarray) -> np.ndarray:
    """`rows x outputs` values in the user's units, less each output's centre and divided by its scale."""
    centres = np.array([output.centre for output in study.outputs])
    scales = np.array([output.scale for output in study.outputs])
    return (native - centres) / scales


def scaled_runs(study: Study) -> np.ndarray:
    """The successful runs' `runs x outputs` values in scaled units. Those that have blown up are cut off."""
    centres = np.array([output.centre for output in study.outputs])
    scales = np.array([output.scale for output in study.outputs])
    return cut_off(study.run_y[study.success], centres, scales)


def asked_transforms(study: Study) -> list[str]:
    """Each output's transform, with "none" for "auto"."""
    return ["none" if output.transform == "auto" else output.transform for output in study.outputs]


def make_basis(study: Study, device: torch.device) -> Basis:
    """The basis that the study's resolved settings ask for."""
    setting = study.settings.emulator.basis
    outputs, transforms = transformed(study, asked_transforms(study), device)
    if setting == "none" or transforms is not None:
        return separate_outputs(outputs, transforms)
    if setting != "auto":
        return principal_basis(outputs, float(setting))

    points = successful_points(study, device)
    precision = known_precision(study)
    if np.isnan(precision).any():
        # An unknown noise is guessed from what even the finest basis cannot fit of the measurements.
        finest = np.nan_to_num(precision, nan=_FINEST_NOISE**-2)
        finest_basis = automatic_basis(outputs, points, host.to_tensor(finest, device))
        precision = np.where(np.isnan(precision), _guess_precision(study, finest_basis), precision)
    basis = automatic_basis(outputs, points, host.to_tensor(with_ranges(study, precision), device))

    # A component mixes the outputs' shapes, and takes no transform. So a basis must save most of the work.
    count = len(study.outputs)
    saves_little = count <= 2 * len(basis.scores)
    wants_log = any(output.transform == "auto" and spans_decades(study, j) for j, output in enumerate(study.outputs))
    if count <= MOST_AUTOMATIC_SEPARATE and (saves_little or wants_log):
        return separate_outputs(outputs)
    return basis


def _guess_precision(study: Study, basis: Basis) -> np.ndarray:
    """Like `known_precision`, with the noise estimated from what the loadings cannot fit of the measurements."""
    loadings = host.to_numpy(basis.loadings)
    rows = scaled(study, study.field_y) - host.to_numpy(basis.offset)
    squares = np.zeros(len(study.outputs))
    degrees_of_freedom = np.zeros(len(study.outputs))
    for row in rows[:: 1 + len(rows) // _ROWS_FOR_NOISE]:
        measured = ~np.isnan(row)
        if measured.sum() > loadings.shape[1]:
            directions, _ = np.linalg.qr(loadings[measured])
            squares[measured] += (row[measured] - directions @ (directions.T @ row[measured])) ** 2
            degrees_of_freedom[measured] += 1 - (directions**2).sum(1)

    # The outputs of a group share their noise sd in the user's units, so their residuals are pooled in those.
    _, group = np.unique([output.group for output in study.outputs], return_inverse=True)

    def group_total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values)[group]

    scales = np.array([output.scale for output in study.outputs])
    to_common_unit = (scales / scales.max()) ** 2
    divisor = np.maximum(group_total(degrees_of_freedom) * to_common_unit, 1e-300)
    enough = group_total(degrees_of_freedom > 0) >= _FEWEST_OUTPUTS_FOR_NOISE
    variance = np.where(enough, group_total(squares * to_common_unit) / divisor, 0.0)

    has_curve = any(output.position is not None for output in study.outputs)
    if has_curve and study.settings.discrepancy.enabled is not False:
        variance = variance * _NOISE_BESIDE_DISCREPANCY**2
    return (~np.isnan(rows)).sum(0) / np.maximum(variance, _FINEST_NOISE**2)


def separate_outputs(outputs: Tensor, transforms: Transforms | None = None) -> Basis:
    """One series for each column of `runs x outputs`, which holds NaN where a value is missing."""
    size = outputs.shape[1]
    known = ~outputs.T.isnan()
    return Basis(
        offset=outputs.new_zeros(size),
        loadings=linalg.identity(size, outputs),
        scores=outputs.T.nan_to_num(0.0).contiguous(),
        known=None if known.all() else known.double().contiguous(),
        uncertainty=None,
        truncation=None,
        share=1.0,
        transforms=transforms,
    )


class _PrincipalComponents:
    """All the principal components of `runs x outputs` values, after each output is multiplied by its weight.

    Attributes:
        rank: how many of the components are more than rounding error.
        loadings: `outputs x components`, with the weights taken out again.
        projection: `outputs x rank`, from centred outputs to scores.
        scores: `runs x rank`, each column with a variance of one.
        shares: each component's share of the unweighted outputs' variance.
    """

    def __init__(self, outputs: Tensor, weights: Tensor) -> None:
        self.imputation: DenseImputation | LowRankImputation
        if outputs.shape[1] <= MOST_DENSE_OUTPUTS:
            self.imputation = DenseImputation(outputs)
            weighted_covariance = self.imputation.covariance * torch.outer(weights, weights)
            variances, axes = (part.flip(-1) for part in torch.linalg.eigh(weighted_covariance))
        else:
            self.imputation = LowRankImputation(outputs)
            variances, axes = principal_axes((self.imputation.filled - self.imputation.filled.mean(0)) * weights)

        # An eigenvector's sign is arbitrary, so its largest entry is made positive.
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        sds = variances.clamp(min=0).sqrt()
        self.rank = int((variances > RANK_TOLERANCE * variances[0]).sum())
        self.offset = self.imputation.filled.mean(0)
        self.loadings = axes * sds / weights.unsqueeze(-1)
        self.projection = (axes * weights.unsqueeze(-1) / sds)[:, : self.rank]
        self.scores = (self.imputation.filled - self.offset) @ self.projection
        self.shares = self.loadings.square().sum(0) / self.loadings.square().sum()

    def leading(self, share: float, most: int | None = None) -> Tensor:
        """Flags for the fewest components that keep `share` of the variance, but for no more than `most`."""
        shares, order = self.shares[: self.rank].sort(descending=True, stable=True)
        count = int((shares.cumsum(0) < share - 1e-12).sum()) + 1
        if most is not None:
            count = min(count, most)
        return torch.zeros_like(self.shares, dtype=torch.bool).index_fill(0, order[:count], True)

    def basis(self, kept: Tensor) -> Basis:
        """The flagged components as the series. The others make the truncation error."""
        basis = Basis(
            offset=self.offset,
            loadings=self.loadings[:, kept],
            scores=self.scores[:, kept[: self.rank]].T.contiguous(),
            known=None,
            uncertainty=self.imputation.score_variances(self.projection[:, kept[: self.rank]]),
            truncation=None,
            share=float(self.shares[kept].sum()),
        )
        dropped = self.loadings[:, ~kept]
        if isinstance(self.imputation, DenseImputation):
            return replace(basis, truncation=dropped @ dropped.T)
        factor = dropped[:, :MOST_LEFT_OUT].contiguous()
        return replace(basis, truncation=factor, unshared=dropped[:, MOST_LEFT_OUT:].square().sum(1))


def principal_basis(outputs: Tensor, share: float) -> Basis:
    """The fewest principal components of `runs x outputs` that keep `share` of the variance."""
    components = _PrincipalComponents(outputs, torch.ones_like(outputs[0]))
    return components.basis(components.leading(share))


def automatic_basis(outputs: Tensor, points: Tensor, precision: Tensor) -> Basis:
    """The components with most of the variance, and every other that the measurements resolve and the runs predict.

    The components are those of the outputs in units of their noise, to which the runs' own unpredictable scatter adds.
    One that the runs cannot predict is rightly left to the truncation error, however well it is measured.

    Args:
        outputs, points: the runs' values and places.
        precision: for each scaled output, the sum of its measurements' precisions.
    """
    filled = torch.where(outputs.isnan(), outputs.nanmean(0), outputs)
    scatter = (1 - predictable_share(points, filled)) * filled.var(0)
    # The weight² is 1 / (noise + scatter), plus 1 so that an output which is not measured still counts.
    weights = (1 + precision / (1 + precision * scatter)).sqrt()
    components = _PrincipalComponents(outputs, weights)
    kept = components.leading(AUTOMATIC_SHARE, MOST_AUTOMATIC_COMPONENTS)

    # A component's signal is its variance in units of the measurements'. The weakest are dropped while their sum is
    # negligible.
    signal = (precision @ components.loadings.square() * ~kept)[: components.rank]
    if signal.sum() > _NEGLIGIBLE_SIGNAL:
        predictable_signal, order = (signal * predictable_share(points, components.scores)).sort(stable=True)
        kept[order[predictable_signal.cumsum(0) > _NEGLIGIBLE_SIGNAL]] = True
    return components.basis(kept)
