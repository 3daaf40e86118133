"""Sobol indices of each output and of the probability of failure, with every column uniform on its bounds.

Each replicate is one posterior draw of the function on its own scrambled design, so the spread of the replicates holds
both the model's uncertainty and the design's.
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

REPLICATES = 24  # about the fewest that have a 5% and a 95% quantile
_BASE_POINTS = 512  # a power of two, as a Sobol sequence needs. A replicate evaluates (columns + 2) times as many.
# Above this many multiplications for each point, the full designs take minutes. They then get a quarter of the points,
# which shows in the indices' intervals, since each replicate has a design of its own.
_COSTLY_DRAW = 10**6
_FEWER_BASE_POINTS = 128
_KNOTS = 100  # at which the emulator is drawn jointly. Between them the draw is interpolated.

# A column is a cause of the failures if its total index is at least this, and at least this share of the largest.
_LEAST_INDEX = 0.1
_LEAST_SHARE_OF_LARGEST = 0.25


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
    base_points: int = _BASE_POINTS,
) -> Tensor:
    """The first-order and total indices, `2 x columns x outputs`, of a function from n points to `n x outputs` values.

    Take two independent designs A and B, and let A_i be A with column i from B. The estimators are

        first_i = mean((f(B) - mean f) (f(A_i) - f(A))) / var f    (Saltelli)
        total_i = mean((f(A_i) - f(A))²) / (2 var f)               (Jansen)

    Args:
        loadings: `outputs x components`. With them the function gives the components, and the outputs are never formed.
        base_points: the rows of A and of B.
    """
    size = len(columns)
    seed = int(randomness.integers(generator, 2**31))
    halves = np.hsplit(qmc.Sobol(2 * size, seed=seed).random(base_points), 2)
    a, b = (host.to_tensor(spread_over(list(columns), half), generator.device) for half in halves)
    widths = [column.width for column in columns]  # a category has a coordinate for each level
    column_of_coordinate = host.to_tensor(np.repeat(np.arange(size), widths), a.device, np.int64)

    at_a = function(a)
    at_b = function(b)
    at_mixed = torch.stack([function(torch.where(column_of_coordinate == i, b, a)) for i in range(size)])
    both = torch.cat([at_a, at_b])
    centred_b = at_b - both.mean(0)
    change = at_mixed - at_a
    if loadings is None:
        first = (centred_b * change).mean(1)
        total = 0.5 * change.square().mean(1)
        return torch.stack([first, total]) / both.var(0)

    def per_output(products: Tensor) -> Tensor:
        """The diagonal of loadings @ products @ loadings.T."""
        return (loadings @ products * loadings).sum(-1)

    first = centred_b.T @ change
    total = 0.5 * change.mT @ change
    return per_output(torch.stack([first, total])) / base_points / per_output(torch.atleast_2d(both.T.cov()))


@torch.no_grad()
def _emulator_replicate(model: Model, columns: Sequence[Column], values: Tensor, seed: int) -> Tensor:
    """The indices of one draw of the emulator, at one row of the model's values."""
    generator = randomness.stream(model.device, seed)
    emulator = model.emulator
    fractions = host.to_numpy(randomness.uniform(generator, _KNOTS, len(columns)))
    knots = host.to_tensor(spread_over(list(columns), fractions), model.device)
    draw = emulator.posterior(model.split(values).hyper).draw_function(knots, generator)
    base_points = _FEWER_BASE_POINTS if emulator.series * emulator.draw_cost > _COSTLY_DRAW else _BASE_POINTS
    if emulator.basis.truncation is not None:
        return sobol_indices(lambda points: draw(points).T, columns, generator, emulator.basis.loadings, base_points)

    def outputs(points: Tensor) -> Tensor:
        series = draw(points)
        return emulator.to_outputs(series, 0 * series).mean

    return sobol_indices(outputs, columns, generator, base_points=base_points)


def _failure_replicate(bank: Bank, columns: Sequence[Column], member: Tensor, seed: int) -> Tensor:
    """The indices of the probability of success, and so of failure, under one realisation of the classifier."""

    def probability(points: Tensor) -> Tensor:
        return bank.chances(points, member, bank.smooth_rule).T

    return sobol_indices(probability, columns, randomness.stream(member.device, seed))


def _table(replicates: list[Tensor], columns: Sequence[Column], names: Sequence[str]) -> dict[str, dict[str, Indices]]:
    """The replicates' means and 90% intervals, by the output's name and then the column's."""
    stacked = host.to_numpy(torch.stack(replicates))
    stacked = np.where(np.isfinite(stacked), stacked, np.nan)  # a draw that never fails has no indices
    quantile = np.nanquantile if np.isnan(stacked).any() else np.quantile  # the second is far quicker
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # where no replicate has an index
        statistics = np.stack([np.nanmean(stacked, 0), *quantile(stacked, [0.05, 0.95], 0)])
    first, total = np.nan_to_num(statistics).clip(0, 1).swapaxes(0, 1)  # each is `3 x columns x outputs`

    def indices(column: int, output: int) -> Indices:
        return Indices(*first[:, column, output].tolist(), *total[:, column, output].tolist())

    return {name: {column.name: indices(i, j) for i, column in enumerate(columns)} for j, name in enumerate(names)}


def of_outputs(
    model: Model, columns: Sequence[Column], names: Sequence[str], values: Tensor, seed: int, workers: Workers
) -> dict[str, dict[str, Indices]]:
    """Indices by output and column, from posterior draws of all the model's `values`."""
    rows = values[randomness.spread(len(values), REPLICATES, values.device)].split(1)
    tasks = [(columns, row.clone(), randomness.derive_seed(seed, i)) for i, row in enumerate(rows)]
    return _table(workers.map(_emulator_replicate, model, tasks), columns, names)


def of_failure(bank: Bank, columns: Sequence[Column], seed: int, workers: Workers) -> dict[str, Indices]:
    """Indices of the probability of failure, by column."""
    few = bank.thinned(REPLICATES)
    members = few.members().split(1)
    tasks = [(columns, member.clone(), randomness.derive_seed(seed, i)) for i, member in enumerate(members)]
    return _table(workers.map(_failure_replicate, few, tasks), columns, ["failure"])["failure"]


def causes(indices: dict[str, Indices]) -> list[str]:
    """The columns that drive the failures, strongest first."""
    totals = {name: of_column.total for name, of_column in indices.items()}
    least = max(_LEAST_INDEX, _LEAST_SHARE_OF_LARGEST * max(totals.values()))
    return sorted((name for name, total in totals.items() if total >= least), key=lambda name: -totals[name])
