"""Carrying hyperparameters from the runs that their mode can afford to a design many times as large.

On a sample, weak effects look linear, so their lengths come out too long, and what is left over passes for a nugget or
a discount. More runs resolve those effects. A few factors put that right, and are found by a compass search (Kolda,
Lewis and Torczon 2003) on the errors of left-out runs, at one exact solve a step.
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

MOST_RUNS = 4000
_MOST_SOLVES = 12
_LEAST_GAIN = 0.01  # as a share of the error
_FIRST_CAP = 1.5  # times the cube's diagonal


class _Factors(NamedTuple):
    """The longest length, and factors on every length, the nugget and the discount."""

    cap: float = math.inf
    lengths: float = 1.0
    nugget: float = 1.0
    discount: float = 1.0


def tune(kriging: Kriging, space: Space, free: Tensor, most: int, seed: int, workers: Workers) -> tuple[Basis, Tensor]:
    """The basis with its discount, and the `series x size` free hyperparameters, that suit solves of `most` runs."""
    tasks = [(c, space, row, min(most, MOST_RUNS), seed) for c, row in enumerate(free.split(1))]
    rows, factors = zip(*workers.map(_search, kriging, tasks), strict=True)
    basis = kriging.basis
    discount = None if basis.discount is None else basis.discount * free.new_tensor(factors).unsqueeze(-1)
    return replace(basis, discount=discount), torch.cat(rows)


def _moved(space: Space, free: Tensor, factors: _Factors) -> Tensor:
    """The priors' bounds hold."""
    values = space.values(free).clone()
    lengths = [i for i, q in enumerate(space.quantities) if q.name.startswith("emulator.length.")]
    values[:, lengths] = factors.lengths * values[:, lengths].clamp(max=factors.cap)
    values[:, 1] *= factors.nugget
    return space.to_free(values).clamp(-8, 8)


@torch.no_grad()
def _search(kriging: Kriging, c: int, space: Space, free: Tensor, most: int, seed: int) -> tuple[Tensor, float]:
    one = estimate.alone(kriging, c)[0]
    runs = randomness.permutation(randomness.stream(space.device, seed, "tuning"), len(one.points))[:most]
    discount = one.basis.discount

    def squares(factors: _Factors) -> Tensor:
        basis = one.basis if discount is None else replace(one.basis, discount=factors.discount * discount)
        values = space.values(_moved(space, free, factors))
        return sparse.solve_block(replace(one, basis=basis), 0, values, runs)[2].square()

    best = _Factors()
    first = squares(best)
    floor = first.median().clamp(min=1e-300)

    def loss(errors: Tensor) -> float:
        """Like the logarithm of the root mean square, but wild runs count for little."""
        return 0.5 * float((errors + floor).log().mean())

    tried = {best: loss(first)}

    def improves(factors: _Factors) -> bool:
        if factors not in tried and len(tried) < _MOST_SOLVES:
            try:
                tried[factors] = loss(squares(factors))
            except InputError:  # too smooth to factorise
                tried[factors] = math.inf
        return tried.get(factors, math.inf) < tried[best] - _LEAST_GAIN

    diagonal = math.sqrt(one.points.shape[1])
    moves: list[Callable[[_Factors], _Factors]] = [
        lambda f: f._replace(cap=min(_FIRST_CAP * diagonal, 0.7 * f.cap)),
        lambda f: f if discount is None else f._replace(discount=0.02 * f.discount),
        lambda f: f if space.quantities[1].fixed else f._replace(nugget=0.1 * f.nugget),
        lambda f: f if f.lengths < 1 else f._replace(lengths=1.25 * f.lengths),
        lambda f: f if f.lengths > 1 else f._replace(lengths=0.8 * f.lengths),
    ]
    last = None
    while last != best:
        last = best
        for move in moves:
            if improves(move(best)):
                best = move(best)
    return _moved(space, free, best), best.discount
