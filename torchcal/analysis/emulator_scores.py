"""How well the emulator predicts each run when that run is left out."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchcal import host
from torchcal.calibration.model import Model
from torchcal.emulator.transforms import LARGEST_SCALED
from torchcal.study import Study

_Z90 = 1.6448536269514722  # the half-width of a normal's central 90% interval, in sds


@dataclass(frozen=True)
class LeftOut:
    """Each successful run's outputs as predicted from the other runs: `runs x outputs`, in the user's units."""

    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class OutputScores:
    """One output's leave-one-out scores.

    Attributes:
        rmse: the root-mean-square error, in the user's units.
        r_squared: 1 - the mean squared error / the variance of the runs.
        coverage_90: the share of the runs that lie in their 90% intervals.
        runs: how many were left out.
    """

    rmse: float
    r_squared: float
    coverage_90: float
    runs: int


def leave_out(model: Model, study: Study, values: Tensor) -> LeftOut:
    """The predictions at the medians of `values`, which are posterior draws of all the model's values.

    They are NaN where a run lacks an output, or was not left out.
    """
    medians = model.split(values.median(0, keepdim=True).values)
    mean, variance = model.emulator.leave_one_out(medians.hyper)
    centres = np.array([output.centre for output in study.outputs])
    scales = np.array([output.scale for output in study.outputs])
    missing = np.isnan(study.run_y[study.success])
    return LeftOut(
        mean=np.where(missing, np.nan, centres + scales * host.to_numpy(mean)),
        sd=np.where(missing, np.nan, scales * host.to_numpy(variance.sqrt())),
    )


def score(study: Study, predicted: LeftOut) -> dict[str, OutputScores]:
    """The scores of each output that has a left-out run, by name."""
    scores = {}
    for index, output in enumerate(study.outputs):
        actual = study.run_y[study.success, index]
        reach = LARGEST_SCALED * output.scale
        actual = actual.clip(output.centre - reach, output.centre + reach)
        known = ~np.isnan(actual + predicted.mean[:, index])
        if not known.any():
            continue
        errors = (actual - predicted.mean[:, index])[known].clip(-reach, reach)
        spread = output.scale * (actual[known] / output.scale).std()
        if spread == 0:
            spread = output.scale
        # Errors are scaled before they are squared, since the user's units may be extreme.
        scores[output.name] = OutputScores(
            rmse=float(output.scale * np.sqrt(np.mean((errors / output.scale) ** 2))),
            r_squared=float(1 - np.mean((errors / spread) ** 2)),
            coverage_90=float(np.mean(np.abs(errors) <= _Z90 * predicted.sd[known, index])),
            runs=int(known.sum()),
        )
    return scores
