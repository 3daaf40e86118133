"""Which runs lie far from the measurements, the variance by which those are discounted, and the intervals there."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import scaled
from torchcal.emulator.builtin.widening import FEWEST_RUNS, beyond_chance, variance_ratio
from torchcal.study import Study

_MOST_ROWS = 16
_MOST_GROUPS = 6


class Misfit:
    """How badly some values of the parameters fit the measurements, judged at a few settings `x`."""

    def __init__(self, study: Study) -> None:
        rows = np.lexsort(np.hstack([study.field_y, study.field_x]).T)
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int))]
        self.x, self._measured = study.field_x[rows], scaled(study, study.field_y[rows])
        settings, outputs = study.settings.discrepancy, scaled(study, study.run_y[study.success])
        self._centred = len(np.unique(self.x, axis=0)) > 1 and settings.enabled is not False and settings.mean == "flat"
        noise = (study.field_noise / [output.scale for output in study.outputs])[rows]
        spread = np.nanmedian(np.abs(outputs - np.nanmedian(outputs, 0)), 0)
        self._unit = np.where(np.isnan(noise), spread, noise).clip(1e-100)

    def gaps(self, outputs: np.ndarray) -> np.ma.MaskedArray:
        """From `values x (settings or 1) x outputs` in scaled units, less what a discrepancy's mean would absorb."""
        gaps: np.ma.MaskedArray = np.ma.masked_invalid(outputs - self._measured)
        return gaps - gaps.mean(1, keepdims=True) if self._centred else gaps

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        return np.asarray(np.square(self.gaps(outputs) / self._unit).mean((1, 2)).filled(0.0))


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
    misfit = Misfit(study)
    outputs = at_settings(misfit.x) if study.inputs else outputs[:, None]
    least = np.sqrt(np.square(misfit.gaps(outputs)).mean(1).min(0).filled(0.0))
    return (2 * stats.rankdata(misfit(outputs)) / len(outputs) - 1).clip(0), least


@dataclass(frozen=True)
class Looseness:
    """By how much the variance must grow, at each predicted misfit, to cover the runs that are followed loosely.

    Attributes:
        knots: increasing logarithms of the misfit.
        heights: the `series x knots` logarithms of the factor.
    """

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, misfits: np.ndarray, squares: Tensor) -> "Looseness":
        """From left-out runs' predicted misfits, and their `series x runs` squared standard errors or NaN."""
        order = np.argsort(misfits)
        near, far = np.array_split(order, 2)
        groups = [near, *np.array_split(far, np.clip(len(far) // (2 * FEWEST_RUNS), 1, _MOST_GROUPS))]
        ratios = squares.new_ones(len(squares), len(groups))
        for (c, row), (g, runs) in itertools.product(enumerate(squares), enumerate(groups)):
            if len(own := (some := row[host.to_tensor(runs, row.device, np.int64)])[some.isfinite()]):
                ratios[c, g] = variance_ratio(own) if g else beyond_chance(variance_ratio(own), len(own))
        places = [np.quantile(misfits[runs], 0.5 if g else 0.8) for g, runs in enumerate(groups)]
        return cls(np.log(np.maximum(places, 1e-300)), host.to_numpy(ratios.clamp(min=1.0).log()))

    def __call__(self, misfits: np.ndarray) -> np.ndarray:
        """The `series x points` factors."""
        return np.exp([np.interp(np.log(misfits.clip(1e-300)), self.knots, row) for row in self.heights])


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
