"""Filling the gaps in the runs' outputs, so that their principal components can be taken.

Both ways here are expectation-maximisation (EM) for a normal model of a run's outputs. One has a full covariance. The
other has one of low rank, for more outputs than a full covariance could be held for.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.gp import linalg

# With more outputs, no `outputs x outputs` matrix is formed: each step of the dense EM would invert one.
MOST_DENSE_OUTPUTS = 400
# A principal axis with less than this share of the first one's variance is rounding error.
RANK_TOLERANCE = 1e-14

_DENSE_STEPS = 40  # enough for the ridge to fall to its floor
_BATCH_ELEMENTS = 2**22  # of the gaps' conditional covariances that are formed at once (32 MB)
_LOW_RANK_STEPS = 30
_MOST_AXES = 24  # of the low-rank model: as many as an automatic basis keeps for their variance


def principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """The principal variances of `runs x outputs` values, largest first, and their `outputs x axes` directions.

    They come from the eigenvectors of the smaller of the two Gram matrices.
    """
    runs, outputs = centred.shape
    gram = centred.T @ centred if outputs <= runs else centred @ centred.T
    squares, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram))
    kept = squares > RANK_TOLERANCE * squares[0]
    squares = squares[kept]
    vectors = vectors[:, kept]
    if outputs > runs:
        vectors = centred.T @ (vectors / squares.sqrt())
    return squares / (runs - 1), vectors


class _Gaps(NamedTuple):
    """A batch of runs with equally many gaps.

    Attributes:
        runs: their indices.
        columns: `runs x gaps`, the outputs that each lacks.
        covariance: `runs x gaps x gaps`, that of those outputs given the run's others.
    """

    runs: Tensor
    columns: Tensor
    covariance: Tensor


class DenseImputation:
    """EM for a multivariate normal with a full covariance, steadied by a ridge.

    Args:
        outputs: `runs x outputs`, with NaN for a gap.

    Attributes:
        filled: the same, with each gap at its conditional mean.
        covariance: the outputs' covariance over the runs, which includes the gaps' conditional covariances.
    """

    def __init__(self, outputs: Tensor) -> None:
        missing = outputs.isnan()
        runs, size = outputs.shape
        self.filled = torch.where(missing, outputs.nanmean(0), outputs)
        self._gaps: list[_Gaps] = []
        self._update_covariance()

        batches = _batches_by_gap_count(missing)
        if not batches:
            return
        # The ridge starts large, so that early fills cannot explain themselves. It stays larger with few runs.
        least_ridge = 1e-6 if runs > 2 * size else 1e-3
        for step in range(_DENSE_STEPS):
            self._fill(batches, ridge=max(0.1 * 0.7**step, least_ridge))
            self._update_covariance()

    def _update_covariance(self) -> None:
        """The M step."""
        runs, size = self.filled.shape
        of_gaps = self.filled.new_zeros(size, size)
        for _, columns, covariance in self._gaps:
            of_gaps.index_put_((columns.unsqueeze(2), columns.unsqueeze(1)), covariance, accumulate=True)
        centred = self.filled - self.filled.mean(0)
        self.covariance = (centred.T @ centred + of_gaps) / (runs - 1)

    def _fill(self, batches: list[tuple[Tensor, Tensor]], ridge: float) -> None:
        """The E step, with a ridge relative to the mean variance.

        With P the precision, a run's gaps g have the covariance P_gg^-1, and move by -P_gg^-1 (P (y - mean))_g.
        """
        covariance = self.covariance
        steadied = covariance + ridge * covariance.diagonal().mean() * linalg.identity(len(covariance), covariance)
        inverse_factor = linalg.invert_lower(linalg.cholesky(steadied)[None])[0]
        precision = inverse_factor.T @ inverse_factor
        weighted = (self.filled - self.filled.mean(0)) @ precision
        self._gaps = []
        for runs, columns in batches:
            cells = (runs.unsqueeze(1), columns)
            conditional = torch.linalg.inv(precision[columns.unsqueeze(2), columns.unsqueeze(1)])
            self.filled[cells] -= (conditional @ weighted[cells].unsqueeze(-1)).squeeze(-1)
            self._gaps.append(_Gaps(runs, columns, conditional))

    def score_variances(self, projection: Tensor) -> Tensor | None:
        """The `components x runs` variances that the gaps leave in `filled @ projection`. None if there is no gap."""
        if not self._gaps:
            return None
        variances = projection.new_zeros(projection.shape[1], len(self.filled))
        for runs, columns, covariance in self._gaps:
            variances[:, runs] = ((covariance @ projection[columns]) * projection[columns]).sum(1).T
        return variances


def _batches_by_gap_count(missing: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The runs that have gaps, in batches with equally many: the runs' indices, and their `runs x gaps` columns."""
    counts = missing.sum(1)
    batches = []
    for count in counts[counts > 0].unique().tolist():
        for runs in (counts == count).nonzero()[:, 0].split(max(1, _BATCH_ELEMENTS // count**2)):
            batches.append((runs, missing[runs].nonzero()[:, 1].view(len(runs), count)))
    return batches


class LowRankImputation:
    """EM for probabilistic principal components (Tipping and Bishop 1999).

    A run's outputs are mean + loadings z + noise, where z is standard normal and the noise has one variance.

    Args:
        outputs: `runs x outputs`, with NaN for a gap.

    Attributes:
        filled: the same, with each gap at its conditional mean.
    """

    def __init__(self, outputs: Tensor) -> None:
        missing = outputs.isnan()
        has_gap = missing.any(1)
        self.filled = torch.where(missing, outputs.nanmean(0), outputs)
        self._runs = has_gap.nonzero()[:, 0]
        self._missing = missing[self._runs]
        if not len(self._runs):
            return

        # A poor fill would become an axis of its own. So the runs with no gap give the axes, if there are enough.
        # Otherwise the axes are let in slowly, up to one for ten runs.
        complete = (~has_gap).nonzero()[:, 0]
        if len(complete) > 2 * _MOST_AXES:
            self._fill(outputs, self.filled[complete], _MOST_AXES)
        else:
            for step in range(_LOW_RANK_STEPS):
                self._fill(outputs, self.filled, min(1 + step // 3, len(outputs) // 10))

    def _fill(self, outputs: Tensor, training: Tensor, most_axes: int) -> None:
        """Fit the model to the `training` rows, and set each gap to its mean given the rest of its run."""
        mean = training.mean(0)
        variances, axes = principal_axes(training - mean)
        rank = max(1, min(most_axes, len(variances)))
        self._noise = variances[rank:].sum() / len(axes) + 1e-12 * variances[0]
        self._loadings = axes[:, :rank] * variances[:rank].sqrt()

        # The posterior of each run's z, given the outputs that it has.
        observed = outputs[self._runs]
        information = _masked_products(~self._missing, self._loadings, self._loadings) / self._noise
        self._latent_covariance = torch.linalg.inv(information + linalg.identity(rank, outputs))
        weighted = (observed - mean).nan_to_num(0.0) @ self._loadings / self._noise
        latent_mean = (self._latent_covariance @ weighted.unsqueeze(-1))[..., 0]
        self.filled[self._runs] = torch.where(self._missing, mean + latent_mean @ self._loadings.T, observed)

    def score_variances(self, projection: Tensor) -> Tensor | None:
        """The `components x runs` variances that the gaps leave in `filled @ projection`. None if there is no gap."""
        if not len(self._runs):
            return None
        by_latent = _masked_products(self._missing, projection, self._loadings)
        from_latent = ((by_latent @ self._latent_covariance) * by_latent).sum(-1)
        from_noise = self._noise * self._missing.to(projection) @ projection.square()
        variances = projection.new_zeros(len(self.filled), projection.shape[1])
        return variances.index_copy_(0, self._runs, from_latent + from_noise).T.contiguous()


def _masked_products(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """For each row of the `runs x outputs` mask, a[row].T @ b[row]."""
    outer_products = (a.unsqueeze(2) * b.unsqueeze(1)).flatten(1)
    return (mask.to(a) @ outer_products).unflatten(1, (a.shape[1], -1))
