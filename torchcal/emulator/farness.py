"""Which runs lie far from the measurements, and the variance by which those are discounted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchcal.emulator.basis import scaled
from torchcal.study import Study

_MOST_ROWS = 16


def farness(study: Study, at_settings: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each successful run's farness, and each output's least root-mean-square misfit in scaled units.

    Farness is 0 in the half of the runs whose parameters fit the measurements best, and then rises by rank to 1.

    Args:
        at_settings: from `settings x inputs` to rough scaled outputs there, `runs x settings x outputs`, at each run's
            parameters. It is not called if there are no inputs, since the runs are then those outputs.
    """
    outputs = scaled(study, study.run_y[study.success])
    if np.isnan(study.field_y).all():
        return np.zeros(len(outputs)), np.zeros(outputs.shape[1])
    rows = np.lexsort(np.hstack([study.field_y, study.field_x]).T)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int))]
    x = study.field_x[rows]
    gaps = np.ma.masked_invalid(
        (at_settings(x) if study.inputs else outputs[:, None]) - scaled(study, study.field_y[rows])
    )
    settings = study.settings.discrepancy
    if len(np.unique(x, axis=0)) > 1 and settings.enabled is not False and settings.mean == "flat":
        gaps = gaps - gaps.mean(1, keepdims=True)
    noise = (study.field_noise / [output.scale for output in study.outputs])[rows]
    spread = np.nanmedian(np.abs(outputs - np.nanmedian(outputs, 0)), 0)
    misfit = np.square(gaps / np.where(np.isnan(noise), spread, noise).clip(1e-100)).mean((1, 2)).filled(0.0)
    least = np.sqrt(np.square(gaps).mean(1).min(0).filled(0.0))
    return (2 * stats.rankdata(misfit) / len(misfit) - 1).clip(0), least


@dataclass(frozen=True)
class Discount:
    """A variance of its own for each far run of one series, so that it need not be fitted closely.

    It grows with the run's farness, and with its value's distance from the near runs', as the weights of Altamirano,
    Briol and Knoblauch (2024) do. Its size and its growth are two free coordinates with standard normal priors.
    """

    farness: Tensor
    size: Tensor

    @classmethod
    def of(cls, farness: Tensor, scores: Tensor, near: Tensor) -> "Discount":
        """`near` are the scores of the near runs."""
        return cls(farness, (near.var() + (scores - near.median()).square()) * (farness > 0))

    def subset(self, runs: Tensor) -> "Discount":
        return Discount(self.farness[runs], self.size[runs])

    def variances(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """From the two coordinates: the runs' variances, and their `2 x runs` derivatives."""
        decay = 8 * (0.7 * free[1]).exp() * (self.farness - 1)
        variances = self.size * (4 * free[0] - 4 + decay).exp()
        return variances, torch.stack([4 * variances, 0.7 * decay * variances])
