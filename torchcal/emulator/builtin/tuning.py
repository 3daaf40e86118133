"""Adjusting hyperparameters that were fitted on a sample of the runs to a design many times as large.

On a sample, weak effects look linear, so their lengths come out too long, and what is left over passes for a nugget.
More runs resolve those effects. Four adjustments put that right. They are found by a compass search (Kolda, Lewis and
Torczon 2003) on the errors of left-out runs, which needs no gradient and costs one exact solve a step.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.emulator.basis import Basis
from torchcal.emulator.builtin import estimate, sparse
from torchcal.emulator.builtin.kriging import Kriging
from torchcal.errors import InputError
from torchcal.mcmc.workers import Workers
from torchcal.priors.space import Space

# These two bound the cost for each series: a solve is cubic in its runs.
_MOST_RUNS = 4000
_MOST_SOLVES = 12
_LEAST_GAIN = 0.01  # a step must lower the error by this share, or it may only be chance
_FIRST_CAP = 1.5  # times the unit cube's diagonal. Along a longer length, the process is close to linear.


class _Adjustment(NamedTuple):
    """A cap on the lengths, and factors on the capped lengths, the nugget and the heteroscedastic nugget."""

    cap: float = math.inf
    lengths: float = 1.0
    nugget: float = 1.0
    discount: float = 1.0


def tune(
    kriging: Kriging, space: Space, modes: Tensor, block_size: int, seed: int, workers: Workers
) -> tuple[Basis, Tensor]:
    """Adjust each series for exact solves of `block_size` runs.

    Args:
        modes: the `series x size` unconstrained hyperparameters.

    Returns:
        The basis with its heteroscedastic nugget adjusted, and the adjusted `modes`.
    """
    count = min(block_size, _MOST_RUNS)
    tasks = [(index, space, mode, count, seed) for index, mode in enumerate(modes.split(1))]
    adjusted, discount_factors = zip(*workers.map(_compass_search, kriging, tasks), strict=True)
    basis = kriging.basis
    if basis.discount is not None:
        basis = replace(basis, discount=basis.discount * modes.new_tensor(discount_factors).unsqueeze(-1))
    return basis, torch.cat(adjusted)


def _adjusted(space: Space, mode: Tensor, adjustment: _Adjustment) -> Tensor:
    """The unconstrained hyperparameters after an adjustment. They stay within their priors' bounds."""
    values = space.values(mode).clone()
    lengths = [i for i, quantity in enumerate(space.quantities) if quantity.name.startswith("emulator.length.")]
    values[:, lengths] = adjustment.lengths * values[:, lengths].clamp(max=adjustment.cap)
    values[:, 1] *= adjustment.nugget
    return estimate.inside_bounds(space.to_free(values))


def _moves(single: Kriging, space: Space) -> list[Callable[[_Adjustment], _Adjustment]]:
    """The search's steps, in the order in which they are tried. The nuggets only fall, and the lengths never turn."""
    first_cap = _FIRST_CAP * math.sqrt(single.points.shape[1])

    def lower_cap(at: _Adjustment) -> _Adjustment:
        return at._replace(cap=min(first_cap, 0.7 * at.cap))

    def lower_discount(at: _Adjustment) -> _Adjustment:
        return at._replace(discount=0.02 * at.discount)

    def lower_nugget(at: _Adjustment) -> _Adjustment:
        return at._replace(nugget=0.1 * at.nugget)

    def lengthen(at: _Adjustment) -> _Adjustment:
        return at if at.lengths < 1 else at._replace(lengths=1.25 * at.lengths)

    def shorten(at: _Adjustment) -> _Adjustment:
        return at if at.lengths > 1 else at._replace(lengths=0.8 * at.lengths)

    moves: list[Callable[[_Adjustment], _Adjustment]] = [lower_cap]
    if single.basis.discount is not None:
        moves.append(lower_discount)
    if not space.quantities[1].fixed:
        moves.append(lower_nugget)
    return [*moves, lengthen, shorten]


@torch.no_grad()
def _compass_search(
    kriging: Kriging, index: int, space: Space, mode: Tensor, count: int, seed: int
) -> tuple[Tensor, float]:
    """One series' adjusted hyperparameters, and the factor on its heteroscedastic nugget, from `count` random runs."""
    single = kriging.single_series(index)
    runs = randomness.permutation(randomness.stream(space.device, seed, "tuning"), len(single.points))[:count]

    def squared_errors(adjustment: _Adjustment) -> Tensor:
        adjusted = single
        if single.basis.discount is not None:
            adjusted = single.with_discount(adjustment.discount * single.basis.discount)
        values = space.values(_adjusted(space, mode, adjustment))
        return sparse.solve_block(adjusted, 0, values, runs).residuals.square()

    best = _Adjustment()
    at_start = squared_errors(best)
    floor = at_start.median().clamp(min=1e-300)

    def loss(squares: Tensor) -> float:
        """Like the logarithm of the root-mean-square error, but wild runs count for little."""
        return 0.5 * float((squares + floor).log().mean())

    losses = {best: loss(at_start)}

    def loss_at(adjustment: _Adjustment) -> float:
        """Infinite for a new adjustment once the solves are spent."""
        if adjustment not in losses and len(losses) < _MOST_SOLVES:
            try:
                losses[adjustment] = loss(squared_errors(adjustment))
            except InputError:  # too smooth to factorise
                losses[adjustment] = math.inf
        return losses.get(adjustment, math.inf)

    moves = _moves(single, space)
    improved = True
    while improved:
        improved = False
        for move in moves:
            proposal = move(best)
            if loss_at(proposal) < losses[best] - _LEAST_GAIN:
                best = proposal
                improved = True
    return _adjusted(space, mode, best), best.discount
