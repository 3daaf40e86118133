"""How much the failures say about theta: the paper's matrix B, and what follows from it."""

from typing import Any

import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank, admissible, monte_carlo_error
from torchcal.classifiers.interface import Classifier
from torchcal.mcmc.workers import Workers

ALMOST_NEVER, ALMOST_ALWAYS = 0.1, 0.9
_PLUG_IN_MEMBERS = 64


def representative(model: Model, free: Tensor, count: int) -> Tensor:
    """Indices of `count` of the `n x size` draws, evenly spaced along theta's first coordinate."""
    return free[:, 0].argsort(stable=True)[randomness.spread(len(free), min(count, len(free)), model.device)]


def column_count(model: Model, bank: Bank) -> int:
    """How many draws of theta B gets: few do for one parameter, and each costs more with a slice."""
    batched = (
        type(bank.classifier).realise_many is not Classifier.realise_many and "fillers" not in bank.classifier.fitted
    )
    return 250 if len(bank.x) > 1 and (model.theta_space.size == 1 or not batched) else 500 if len(bank.x) > 1 else 1000


def measure(model: Model, bank: Bank, ordinary: Tensor, workers: Workers) -> dict[str, Any]:
    """B's row and column means for some of the `n x size` ordinary draws, and the plug-in shortcut.

    `error` is the Monte Carlo error of p bar, averaged over the coupled posterior.
    """
    index = representative(model, ordinary, column_count(model, bank))
    free = ordinary[index]
    theta = model.theta_space.values(free[:, model.theta])
    matrix = bank.full_matrix(theta, workers)
    columns = matrix.double().mean(0)

    few = bank.thinned(_PLUG_IN_MEMBERS)
    average = few.mean_on_slice(theta)
    block = MainBlock(model, model.space.values(ordinary.median(0, keepdim=True).values))
    trial = free[:, model.main].clone()
    trial[:, model.theta.stop :] = ordinary.median(0).values[model.theta.stop : model.main.stop]
    fit = torch.cat([block.log_likelihood(block.space.values(some), False)[0] for some in trial.split(32)])
    best = fit.nan_to_num(-torch.inf).argsort(descending=True)[: max(1, len(fit) // 20)]
    return {
        "index": index,
        "row_means": matrix.double().mean(1),
        "column_means": columns,
        "plug_in": admissible(average, bank.weights, bank.p_tol),
        "error": float((monte_carlo_error(matrix) * columns).sum() / columns.sum().clamp(min=1e-300)),
        "at_best_fit": float(columns[best].mean()),
    }


def coupled_error(model: Model, bank: Bank, coupled: Tensor, workers: Workers) -> float:
    """The Monte Carlo error of p bar, averaged over `n x size` coupled draws."""
    theta = model.theta_space.values(coupled[representative(model, coupled, 100)][:, model.theta])
    return float(monte_carlo_error(bank.full_matrix(theta, workers)).mean())


def quantiles(values: Tensor, levels: dict[str, float]) -> dict[str, float]:
    points = values.quantile(host.to_tensor(list(levels.values()), values.device))
    return dict(zip(levels, points.tolist(), strict=True))


def summarise(measured: dict[str, Any], model: Model, columns: Tensor) -> dict[str, Any]:
    """The section "informativeness" of the summary. `columns` are the free draws that B was measured at."""
    levels = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
    weights, kept = measured["column_means"], measured["plug_in"]
    shortcut = model.theta_space.report(columns[kept][:, model.theta])
    return {
        "row_means": quantiles(measured["row_means"], levels),
        "column_means": quantiles(weights, levels),
        "admissible_share": float(weights.mean()),
        "almost_always_fail": float((weights < ALMOST_NEVER).double().mean()),
        "almost_always_succeed": float((weights > ALMOST_ALWAYS).double().mean()),
        "resampling": {
            "draws": len(weights),
            "effective_size": float(weights.sum() ** 2 / weights.square().sum().clamp(min=1e-300)),
        },
        "plug_in": {
            "share": float(kept.double().mean()),
            "adequate": bool(measured["row_means"].quantile(0.05) > ALMOST_ALWAYS),
            "parameters": {
                name: quantiles(shortcut[:, i], levels)
                for i, name in enumerate(model.theta_space.names)
                if len(shortcut)
            },
        },
        "p_admissible_at_best_fit": measured["at_best_fit"],
    }
