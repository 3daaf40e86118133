"""Sobol indices of each output and of the probability of failure, with every column uniform on its bounds.

Each replicate is one posterior draw of the function on its own scrambled design, so the spread of the
replicates holds both the model's uncertainty and the design's.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank, spread_over
from torchcal.mcmc.workers import Workers
from torchcal.study import Column

REPLICATES = 24
_BASE_POINTS = 512
_DRAWN_POINTS = 100


@dataclass(frozen=True)
class Indices:
    """One column's first-order and total index, each with its 90% interval."""

    first: float
    first_q05: float
    first_q95: float
    total: float
    total_q05: float
    total_q95: float


def sobol_indices(
    function: Callable[[Tensor], Tensor],
    columns: Sequence[Column],
    generator: Generator,
    loadings: Tensor | None = None,
) -> Tensor:
    """First-order (Saltelli) and total (Jansen) indices, `2 x columns x outputs`, of an `n x outputs` function.

    With `outputs x components` loadings the function gives the components, and the outputs are never formed.
    """
    seed, size = int(randomness.integers(generator, 2**31)), len(columns)
    fractions = qmc.Sobol(2 * size, seed=seed).random(_BASE_POINTS)
    a, b = (host.to_tensor(spread_over(list(columns), half), generator.device) for half in np.hsplit(fractions, 2))
    owner = host.to_tensor(np.repeat(np.arange(size), [column.width for column in columns]), a.device, np.int64)
    at_a, at_b, *mixed = (function(points) for points in (a, b, *(torch.where(owner == i, b, a) for i in range(size))))
    both, change = torch.cat([at_a, at_b]), torch.stack(mixed) - at_a
    if loadings is not None:
        moments = (at_b - both.mean(0)).T @ change, 0.5 * change.mT @ change
        variances = (loadings @ torch.stack(moments) * loadings).sum(-1) / _BASE_POINTS
        return variances / (loadings @ torch.atleast_2d(both.T.cov()) * loadings).sum(-1)
    return torch.stack([((at_b - both.mean(0)) * change).mean(1), 0.5 * change.square().mean(1)]) / both.var(0)


@torch.no_grad()
def _emulator_replicate(model: Model, columns: Sequence[Column], values: Tensor, seed: int) -> Tensor:
    """The indices of one draw of the emulator, at one row of the model's values."""
    generator = randomness.stream(model.device, seed)
    emulator = model.emulator
    fractions = host.to_numpy(randomness.uniform(generator, _DRAWN_POINTS, len(columns)))
    knots = host.to_tensor(spread_over(list(columns), fractions), model.device)
    draw = emulator.posterior(model.split(values).hyper).draw_function(knots, generator)
    if emulator.basis.truncation is not None:
        return sobol_indices(lambda points: draw(points).T, columns, generator, emulator.basis.loadings)

    def outputs(points: Tensor) -> Tensor:
        series = draw(points)
        return emulator.to_outputs(series, 0 * series).mean

    return sobol_indices(outputs, columns, generator)


def _failure_replicate(bank: Bank, columns: Sequence[Column], member: Tensor, seed: int) -> Tensor:
    def chance(points: Tensor) -> Tensor:
        return bank.chances(points, member, bank.smooth_rule).T

    return sobol_indices(chance, columns, randomness.stream(member.device, seed))


def _table(replicates: list[Tensor], columns: Sequence[Column], names: Sequence[str]) -> dict[str, dict[str, Indices]]:
    stacked = host.to_numpy(torch.stack(replicates))
    stacked = np.where(np.isfinite(stacked), stacked, np.nan)  # a draw that never fails has no indices
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        quantile = np.nanquantile if np.isnan(stacked).any() else np.quantile  # which is far quicker
        figures = np.nan_to_num(np.stack([np.nanmean(stacked, 0), *quantile(stacked, [0.05, 0.95], 0)])).clip(0, 1)
    return {
        name: {column.name: Indices(*figures[:, :, i, j].T.ravel().tolist()) for i, column in enumerate(columns)}
        for j, name in enumerate(names)
    }


def of_outputs(
    model: Model, columns: Sequence[Column], names: Sequence[str], values: Tensor, seed: int, workers: Workers
) -> dict[str, dict[str, Indices]]:
    """Indices by output and column, from posterior draws of all the model's `values`."""
    rows = values[randomness.spread(len(values), REPLICATES, values.device)].split(1)
    tasks = [(columns, row.clone(), randomness.derive_seed(seed, i)) for i, row in enumerate(rows)]
    return _table(workers.map(_emulator_replicate, model, tasks), columns, names)


def of_failure(bank: Bank, columns: Sequence[Column], seed: int, workers: Workers) -> dict[str, Indices]:
    """Indices by column."""
    few = bank.thinned(REPLICATES)
    tasks = [
        (columns, member.clone(), randomness.derive_seed(seed, i)) for i, member in enumerate(few.members().split(1))
    ]
    return _table(workers.map(_failure_replicate, few, tasks), columns, ["failure"])["failure"]


def causes(indices: dict[str, Indices]) -> list[str]:
    """The columns that drive the failures, strongest first: a total index of 0.1, and a quarter of the largest."""
    totals = {name: own.total for name, own in indices.items()}
    floor = max(0.1, 0.25 * max(totals.values()))
    return sorted((name for name, total in totals.items() if total >= floor), key=lambda name: -totals[name])
