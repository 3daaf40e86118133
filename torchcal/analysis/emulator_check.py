"""Leave-one-out checks of the emulator."""

from typing import Any

import numpy as np
from torch import Tensor

from torchcal import host
from torchcal.calibration.model import Model
from torchcal.emulator.kriging import leave_one_out
from torchcal.study import Study

POOR_R_SQUARED, POOR_COVERAGE = 0.7, 0.75
_Z90 = 1.6448536269514722


def predictions(model: Model, study: Study, values: Tensor) -> dict[str, np.ndarray]:
    """Each successful run's outputs as predicted from the other runs: native `mean` and `sd`, `runs x outputs`.

    The hyperparameters are the posterior medians of `values`. A sparse emulator leaves out only some runs, and
    the others get NaN.
    """
    basis = model.basis
    if model.joint:
        residual, variance = leave_one_out(model.conditioned(model.split(values.median(0, keepdim=True).values)[2]))
    else:
        _, residual, variance = model.at_mode
    if basis.known is not None:
        residual, variance = (part.where(basis.known > 0, 0.0) for part in (residual, variance))
    if basis.uncertainty is not None:
        variance = (variance - basis.uncertainty).clamp(min=0)
    mean, variance = (
        basis.offset + (basis.loadings @ (basis.scores - residual)).T,
        (basis.loadings.square() @ variance).T,
    )
    if basis.truncation is not None:
        variance = variance + basis.truncation.diagonal()
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    absent = np.where(np.isnan(study.run_y[study.success]), np.nan, 0.0)
    return {
        "mean": centres + scales * host.to_numpy(mean) + absent,
        "sd": scales * host.to_numpy(variance.sqrt()) + absent,
    }


def summarise(study: Study, predicted: dict[str, np.ndarray]) -> tuple[dict[str, Any], list[str]]:
    """Each output's scores, and the warnings that they call for."""
    scores: dict[str, Any] = {}
    for j, output in enumerate(study.outputs):
        actual = study.run_y[study.success, j]
        known = ~np.isnan(actual + predicted["mean"][:, j])
        errors, sds = (actual - predicted["mean"][:, j])[known], predicted["sd"][known, j]
        scores[output.name] = {
            "rmse": float(output.scale * np.sqrt(np.mean((errors / output.scale) ** 2))),
            "r_squared": float(1 - np.mean((errors / actual[known].std()) ** 2)),
            "coverage_90": float(np.mean(np.abs(errors) <= _Z90 * sds)),
            "runs": int(known.sum()),
        }

    def worst(key: str, names: list[str]) -> str:
        names = sorted(names, key=lambda name: scores[name][key])
        shown = ", ".join(f"{name} ({scores[name][key]:.0%})" for name in names[:4])
        return shown + (f" and {len(names) - 4} more" if len(names) > 4 else "")

    messages = []
    if weak := [name for name, own in scores.items() if own["r_squared"] < POOR_R_SQUARED]:
        messages.append(
            "The emulator is poor: left-out runs show that it explains little of the variance of "
            f"{worst('r_squared', weak)}. "
            "Its uncertainty is carried into the posterior, which is wider for it. Add runs, transform the output "
            '(a log often helps), or try emulator.kernel = "matern52".'
        )
    if narrow := [n for n, own in scores.items() if own["coverage_90"] + 0.3 / own["runs"] ** 0.5 < POOR_COVERAGE]:
        messages.append(
            "The emulator is overconfident: its 90% intervals cover too few left-out runs of "
            f"{worst('coverage_90', narrow)}. "
            'The posterior may be too narrow. Set emulator.nugget = "estimate", or try emulator.kernel = "matern32".'
        )
    return scores, messages
