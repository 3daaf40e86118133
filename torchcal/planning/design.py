"""Space-filling designs of the priors, for when there is no posterior yet. Points are on the unit cube."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from scipy.spatial.distance import cdist
from scipy.stats import qmc
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.weight import call_weight
from torchcal.classifiers.admissibility import spread_over
from torchcal.errors import InputError
from torchcal.priors.general import CPU
from torchcal.priors.space import is_shaped, parameter_space
from torchcal.study import Study
from torchcal.study.columns import decode, encode
from torchcal.tables.reading import as_table

MOST_RUNS = 100_000
_PRIOR_DRAWS = 20_000  # their order statistics stand in for a prior's quantile function
_JOINT_DRAWS_PER_RUN = 20  # so that two runs seldom take the same draw of a joint prior
_POOL = 2048  # candidates for kernel herding, whose cost is quadratic in their number
_CHUNK = 256  # columns of their kernel matrix at a time
# Rejection sampling under a weight gives up after this many batches of this size.
_BATCH = 8192
_MOST_BATCHES = 50
# The most even of this many hypercubes is taken, up to the size at which comparing them, at a quadratic cost, is slow.
_HYPERCUBES = 50
_MOST_OPTIMISED = 500


def require_count(count: Any, what: str = "The number of runs") -> int:
    """`count`, if it is a possible number of runs."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= MOST_RUNS:
        raise InputError(f"{what} must be a whole number from 1 to {MOST_RUNS:,}, not {count!r}.")
    return int(count)


def to_table(study: Study, points: np.ndarray) -> pd.DataFrame:
    """Points of the unit cube as runs to make: every input and parameter in native units, constant ones too."""
    columns = [*study.inputs, *study.parameters]
    fixed = {c.name: c.prior.value for c in study.parameters if c.prior and c.prior.kind == "fixed"}
    table = pd.DataFrame(decode(columns, points))
    for name, value in (fixed | study.constants).items():
        table[name] = value
    return table


def to_points(study: Study, table: pd.DataFrame) -> np.ndarray:
    """The inverse of `to_table`."""
    columns = [*study.inputs, *study.parameters]
    if not len(table):
        return np.empty((0, sum(column.width for column in columns)))
    return encode(as_table(table, "runs", [column.name for column in columns]), columns)


def run_points(study: Study) -> np.ndarray:
    """The study's runs, failed ones too, as `runs x coordinates` points."""
    return np.hstack([study.run_x, study.run_t])


class _PriorQuantiles:
    """The quantile function of the priors, and of a uniform distribution over each input.

    A joint prior has none. Its parameters are those of a draw, chosen by the quantile of the first of them.

    Args:
        count: how many points will be wanted.

    Attributes:
        size: how many inputs and free parameters there are.
    """

    def __init__(self, study: Study, count: int = 1) -> None:
        study.require_objects("parameters.", "weight")
        self.study = study
        self.space = parameter_space(study.parameters, CPU)
        self.size = len(study.inputs) + self.space.size
        self.joint = self.space.joint
        draw_count = max(_PRIOR_DRAWS, _JOINT_DRAWS_PER_RUN * count) if self.joint else _PRIOR_DRAWS
        draws = self.space.sample(draw_count, randomness.stream(CPU, 0))
        self._order_statistics = host.to_numpy(draws.sort(0).values)
        if self.joint:
            order = self.space.report(draws)[:, self.joint[0]].argsort()
            self._joint_draws = host.to_numpy(draws[order])[:, self.joint]

    def __call__(self, fractions: np.ndarray, marginal: bool = False) -> np.ndarray:
        """The points at `n x size` fractions. With `marginal`, each parameter of a joint prior has its own quantile."""
        of_inputs, of_parameters = np.hsplit(fractions, [len(self.study.inputs)])
        unconstrained = special.ndtri(of_parameters.clip(1e-9, 1 - 1e-9))
        for i, quantity in enumerate(self.space.free):
            if is_shaped(quantity) or (marginal and i in self.joint):
                unconstrained[:, i] = np.quantile(self._order_statistics[:, i], of_parameters[:, i])
        if self.joint and not marginal:
            available = len(self._joint_draws)
            ranks = (of_parameters[:, self.joint[0]] * available).astype(int).clip(max=available - 1)
            unconstrained[:, self.joint] = self._joint_draws[ranks]
        theta = self.space.values(host.to_tensor(unconstrained, CPU))
        return np.hstack([spread_over(self.study.inputs, of_inputs), host.to_numpy(theta)])

    def weight(self, points: np.ndarray) -> np.ndarray:
        """The study's own weight at each point."""
        if self.study.weight is None:
            return np.ones(len(points))
        theta = host.to_tensor(points[:, self.study.run_x.shape[1] :], CPU)
        return host.to_numpy(call_weight(self.study.weight, self.space, theta))


@torch.no_grad()
def space_filling(
    study: Study, count: int, taken: np.ndarray, p_success: Callable[[Tensor], Tensor] | None = None
) -> np.ndarray:
    """`count` points that, together with those `taken`, are spread as the weighted prior is.

    A first design is a Latin hypercube where that will do. Any other is chosen by kernel herding.

    Args:
        p_success: at points on the CPU. Its square is a further weight.
    """
    quantiles = _PriorQuantiles(study, count)
    random = np.random.default_rng(randomness.derive_seed(study.settings.sampler.seed, "design", len(taken)))
    # A hypercube knows nothing of a joint prior's shape, and repeats combinations if every column is discrete.
    all_discrete = len(quantiles.space.stairs) == quantiles.size
    herding_is_better = (bool(quantiles.joint) or all_discrete) and count <= _MOST_OPTIMISED
    if study.weight is None and not len(taken) and not herding_is_better:
        return quantiles(_latin_hypercube(count, quantiles.size, random))
    pool = _weighted_draws(quantiles, count, random)
    target = pool[:_POOL]
    weights = np.ones(len(target))
    if p_success is not None:
        weights = host.to_numpy(p_success(host.to_tensor(target, CPU))) ** 2 + 1e-9
    # The kernel's lengths shrink as the spacing of so many points does.
    lengths = pool.std(0).clip(1e-3) * np.sqrt(quantiles.size) * 2 * (count + len(taken)) ** (-1 / quantiles.size)
    return pool[_herd(pool / lengths, weights, taken / lengths, count)]


def _latin_hypercube(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """`count x size` fractions: of several Latin hypercubes, the one with the least centred discrepancy."""
    if not 2 < count <= _MOST_OPTIMISED:
        return np.asarray(qmc.LatinHypercube(size, seed=random).random(count))
    hypercubes = [qmc.LatinHypercube(size, seed=random).random(count) for _ in range(_HYPERCUBES)]
    return np.asarray(min(hypercubes, key=qmc.discrepancy))


def _herd(pool: np.ndarray, weights: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """The indices of `count` points of the pool, by kernel herding (Chen, Welling and Smola 2010).

    With k(a, b) = exp(-|a - b|²) and n points so far, the next maximises E k(p, target) - sum_i k(p, p_i) / (n + 1).

    Args:
        weights: of the pool's first points, which are the target distribution.
    """

    def kernel(points: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-cdist(pool, points, "sqeuclidean")))

    target = pool[: len(weights)]
    attraction = np.zeros(len(pool))
    for start in range(0, len(target), _CHUNK):
        attraction += kernel(target[start : start + _CHUNK]) @ weights[start : start + _CHUNK]
    attraction /= weights.sum()
    repulsion = np.zeros(len(pool))
    for start in range(0, len(taken), _CHUNK):
        repulsion += kernel(taken[start : start + _CHUNK]).sum(1)
    chosen = []
    for so_far in range(len(taken), len(taken) + count):
        best = int(np.argmax(attraction - repulsion / (so_far + 1)))
        chosen.append(best)
        repulsion += kernel(pool[[best]])[:, 0]
        repulsion[best] = np.inf
    return chosen


def _weighted_draws(quantiles: _PriorQuantiles, count: int, random: np.random.Generator) -> np.ndarray:
    """Several times `count` draws from the weighted prior, by rejection. If those are too rare, the likeliest."""
    size = max(_POOL, 2 * count)
    batch_size = size if quantiles.study.weight is None else max(_BATCH, size)
    sequence = qmc.Halton(quantiles.size, seed=random)
    batches = []
    weights = np.empty(0)
    for _ in range(_MOST_BATCHES):
        batch = quantiles(sequence.random(batch_size))
        batch_weights = quantiles.weight(batch)
        batches.append(batch[batch_weights > 0])
        weights = np.append(weights, batch_weights[batch_weights > 0])
        if len(weights) and weights.sum() / weights.max() >= size:  # the expected number of acceptances
            break
    if len(weights) < count:
        raise InputError(
            f"The weight is above 0 at only {len(weights):,} of {sequence.num_generated:,} draws from the priors, and "
            f"{count:,} runs were asked for. Narrow the priors to the region that it allows."
        )
    margins = weights / weights.max() / random.random(len(weights))  # a draw is accepted at 1 or more
    kept = np.argsort(-margins)[: max(count, int((margins >= 1).sum()))]
    return np.concatenate(batches)[random.permutation(kept)[:size]]


def first_design(study: Study, count: int) -> pd.DataFrame:
    """Runs that fill the priors and the inputs' bounds, obey the study's weight, and keep away from earlier runs."""
    return to_table(study, space_filling(study, require_count(count), run_points(study)))


@torch.no_grad()
def prior_medians(study: Study) -> pd.DataFrame:
    """One run, at the parameters' medians and the middle of the inputs. With a weight, the nearest that it allows."""
    quantiles = _PriorQuantiles(study)
    point = quantiles(np.full((1, quantiles.size), 0.5), marginal=True)
    if not quantiles.weight(point)[0] > 0:
        pool = _weighted_draws(quantiles, 1, np.random.default_rng(0))
        point = pool[[np.square(pool - point).sum(1).argmin()]]
    return to_table(study, point)
