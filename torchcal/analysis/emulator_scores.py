"""How well the emulator predicts each run from the others (Dubrule 1983)."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchcal import host
from torchcal.calibration.model import Model
from torchcal.study import Study

_Z90 = 1.6448536269514722


@dataclass(frozen=True)
class LeftOut:
    """Each successful run's outputs as predicted from the other runs: `runs x outputs`, in native units."""

    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class OutputScores:
    rmse: float
    r_squared: float
    coverage_90: float
    runs: int


def leave_out(model: Model, study: Study, values: Tensor) -> LeftOut:
    """At the posterior medians of `values`. A run that a sparse emulator does not leave out gets NaN."""
    mean, variance = model.emulator.leave_one_out(model.split(values.median(0, keepdim=True).values).hyper)
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    absent = np.where(np.isnan(study.run_y[study.success]), np.nan, 0.0)
    return LeftOut(centres + scales * host.to_numpy(mean) + absent, scales * host.to_numpy(variance.sqrt()) + absent)


def score(study: Study, predicted: LeftOut) -> dict[str, OutputScores]:
    scores = {}
    for j, output in enumerate(study.outputs):
        actual = study.run_y[study.success, j]
        known = ~np.isnan(actual + predicted.mean[:, j])
        if not known.any():
            continue
        errors, sds = (actual - predicted.mean[:, j])[known], predicted.sd[known, j]
        scores[output.name] = OutputScores(
            rmse=float(output.scale * np.sqrt(np.mean((errors / output.scale) ** 2))),
            r_squared=float(1 - np.mean((errors / (actual[known].std() or output.scale)) ** 2)),
            coverage_90=float(np.mean(np.abs(errors) <= _Z90 * sds)),
            runs=int(known.sum()),
        )
    return scores
