"""Principal components of more outputs than their covariance could be held for."""

import torch
from torch import Tensor

from torchcal.gp import linalg

MOST_DENSE_OUTPUTS = 400
_IMPUTING_RANK, _ROUNDS = 24, 30


def principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """The variances and the `outputs x axes` directions of `runs x outputs`, largest first, from the smaller side."""
    runs, outputs = centred.shape
    squares, vectors = torch.linalg.eigh(centred.T @ centred if outputs <= runs else centred @ centred.T)
    squares, vectors = squares.flip(-1), vectors.flip(-1)
    kept = squares > 1e-14 * squares[0]
    squares, vectors = squares[kept], vectors[:, kept]
    return squares / (runs - 1), vectors if outputs <= runs else centred.T @ (vectors / squares.sqrt())


class LowRankFill:
    """Gaps filled by expectation-maximisation for probabilistic principal components (Tipping and Bishop 1999).

    Attributes:
        filled: the `runs x outputs` values, with each gap at its conditional mean.
    """

    def __init__(self, outputs: Tensor) -> None:
        missing = outputs.isnan()
        self.rows = missing.any(1).nonzero()[:, 0]
        self.missing, self.filled = missing[self.rows], torch.where(missing, outputs.nanmean(0), outputs)
        whole = (~missing.any(1)).nonzero()[:, 0]
        for step in range(_ROUNDS if len(self.rows) else 0):
            # Runs with no gap give the first axes, if there are enough: a poor fill would become an axis of its own.
            source = self.filled[whole] if step == 0 and len(whole) > 2 * _IMPUTING_RANK else self.filled
            centre = source.mean(0)
            variances, axes = principal_axes(source - centre)
            most = min(1 + step // 3, len(source) // 10) if source is self.filled else _IMPUTING_RANK
            rank = max(1, min(most, len(variances)))
            self.rest = variances[rank:].sum() / len(axes) + 1e-12 * variances[0]
            self.loadings = axes[:, :rank] * variances[:rank].sqrt()
            information = self._over(~self.missing, self.loadings, self.loadings) / self.rest
            self.spread = torch.linalg.inv(information + linalg.identity(rank, outputs))
            pull = (outputs[self.rows] - centre).nan_to_num(0.0) @ self.loadings / self.rest
            fitted = centre + (self.spread @ pull.unsqueeze(-1))[..., 0] @ self.loadings.T
            self.filled[self.rows] = torch.where(self.missing, fitted, outputs[self.rows])
            if source is not self.filled:
                break

    @staticmethod
    def _over(cells: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """a.T @ b over the flagged outputs of each run."""
        return (cells.to(a) @ (a.unsqueeze(2) * b.unsqueeze(1)).flatten(1)).unflatten(1, (a.shape[1], -1))

    def uncertainty(self, projection: Tensor) -> Tensor | None:
        """The `components x runs` variances that the gaps leave in the outputs times `projection`."""
        if not len(self.rows):
            return None
        reach = self._over(self.missing, projection, self.loadings)
        own = ((reach @ self.spread) * reach).sum(-1) + self.rest * self.missing.to(reach) @ projection.square()
        return own.new_zeros(len(self.filled), own.shape[1]).index_copy_(0, self.rows, own).T.contiguous()
