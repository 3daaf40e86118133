"""The series that the emulator learns: the outputs themselves, or their principal components."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.gp import linalg
from torchcal.study import Study

MOST_AUTOMATIC_COMPONENTS = 24
AUTOMATIC_SHARE = 0.999


@dataclass(frozen=True)
class Basis:
    """In scaled units, outputs = offset + loadings @ components + truncation error.

    Attributes:
        scores: `components x runs`, at the successful runs.
        known: which scores exist; None if all do. A score that does not is marginalised.
        uncertainty: the variance of each score that rests on imputed outputs, or None.
        truncation: the `outputs x outputs` covariance of what the components leave out; None with no basis.
    """

    offset: Tensor
    loadings: Tensor
    scores: Tensor
    known: Tensor | None
    uncertainty: Tensor | None
    truncation: Tensor | None
    share: float

    def subset(self, components: slice, runs: Tensor) -> "Basis":
        known, uncertainty = (None if v is None else v[components][:, runs] for v in (self.known, self.uncertainty))
        scores = self.scores[components][:, runs]
        return Basis(self.offset, self.loadings[:, components], scores, known, uncertainty, None, self.share)


def scaled(study: Study, native: np.ndarray) -> np.ndarray:
    """`rows x outputs` values, centred and divided by each output's scale."""
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    return (native - centres) / scales


def make_basis(study: Study, device: torch.device) -> Basis:
    """The basis that the study's resolved settings ask for."""
    setting, outputs = study.settings.emulator.basis, host.to_tensor(scaled(study, study.run_y[study.success]), device)
    if setting == "none":
        return separate_outputs(outputs)
    if setting == "auto":
        return principal_basis(outputs, AUTOMATIC_SHARE, MOST_AUTOMATIC_COMPONENTS)
    return principal_basis(outputs, float(setting), None)


def separate_outputs(outputs: Tensor) -> Basis:
    """One series for each column of `runs x outputs`, which holds NaN where a value is missing."""
    known, size = ~outputs.T.isnan(), outputs.shape[1]
    scores, mask = outputs.T.nan_to_num(0.0).contiguous(), None if known.all() else known.double().contiguous()
    return Basis(outputs.new_zeros(size), linalg.identity(size, outputs), scores, mask, None, None, 1.0)


def principal_basis(outputs: Tensor, share: float, most: int | None) -> Basis:
    """The fewest components that keep `share` of the variance, but no more than `most` (Higdon et al. 2008)."""
    filled, covariance, gaps = _impute(outputs)
    offset = filled.mean(0)
    variances, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance))
    variances = variances.clamp(min=0)
    shares = variances.cumsum(0) / variances.sum()
    count = min(
        int((shares < share - 1e-12).sum()) + 1, int((variances > 1e-12 * variances[0]).sum()), most or len(shares)
    )
    vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    sd, kept, rest = variances[:count].sqrt(), vectors[:, :count], vectors[:, count:]
    projection = kept / sd
    uncertainty = outputs.new_zeros(count, len(outputs)) if gaps else None
    for rows, columns, spread in gaps:
        assert uncertainty is not None
        uncertainty[:, rows] = ((spread @ projection[columns]) * projection[columns]).sum(1).T
    scores, truncation = ((filled - offset) @ projection).T.contiguous(), (rest * variances[count:]) @ rest.T
    return Basis(offset, kept * sd, scores, None, uncertainty, truncation, float(shares[count - 1]))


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
