"""Designs that fill the priors, for when there is no posterior yet."""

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
_PRIOR_DRAWS = 20_000
_POOL, _BATCH, _MOST_BATCHES = 2048, 8192, 50
_HYPERCUBES, _MOST_OPTIMISED = 50, 500


def require_count(count: Any, what: str = "The number of runs") -> int:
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


class _Priors:
    """Takes `n x size` fractions to the unit cube: through each parameter's quantiles, and evenly over each input.

    The parameters of joint priors are those of the draw that has the first one's quantile.
    """

    def __init__(self, study: Study, count: int = 1) -> None:
        study.require_objects("parameters.", "weight")
        self.study, self.space = study, parameter_space(study.parameters, CPU)
        self.size = len(study.inputs) + self.space.size
        draws = self.space.sample(max(_PRIOR_DRAWS, 20 * count * bool(self.space.joint)), randomness.stream(CPU, 0))
        self.sorted, self.joint = host.to_numpy(draws.sort(0).values), self.space.joint
        order = self.space.report(draws)[:, self.joint[0]].argsort() if self.joint else slice(0)
        self.draws = host.to_numpy(draws[order])[:, self.joint]

    def __call__(self, fractions: np.ndarray, apart: bool = False) -> np.ndarray:
        """With `apart`, each coordinate of a joint prior is at its own quantile."""
        inputs, own = np.hsplit(fractions, [len(self.study.inputs)])
        free = special.ndtri(own.clip(1e-9, 1 - 1e-9))
        for i, quantity in enumerate(self.space.free):
            if is_shaped(quantity) or (apart and i in self.joint):
                free[:, i] = np.quantile(self.sorted[:, i], own[:, i])
        if self.joint and not apart:
            free[:, self.joint] = self.draws[
                (own[:, self.joint[0]] * len(self.draws)).astype(int).clip(max=len(self.draws) - 1)
            ]
        theta = self.space.values(host.to_tensor(free, CPU))
        return np.hstack([spread_over(self.study.inputs, inputs), host.to_numpy(theta)])

    def weight(self, points: np.ndarray) -> np.ndarray:
        if self.study.weight is None:
            return np.ones(len(points))
        theta = host.to_tensor(points[:, self.study.run_x.shape[1] :], CPU)
        return host.to_numpy(call_weight(self.study.weight, self.space, theta))


@torch.no_grad()
def filling(
    study: Study, count: int, taken: np.ndarray, chance: Callable[[Tensor], Tensor] | None = None
) -> np.ndarray:
    """`count` points of the unit cube that, together with those `taken`, are spread as the weighted prior is.

    The first design is the most even of some Latin hypercubes. Any other is chosen by kernel herding (Chen, Welling
    and Smola 2010).

    Args:
        chance: of success, at points on the CPU. It is a further weight.
    """
    priors = _Priors(study, count)
    random = np.random.default_rng(randomness.derive_seed(study.settings.sampler.seed, "design", len(taken)))
    # A hypercube knows nothing of a joint prior's shape, and repeats combinations if there are only so many.
    awkward = priors.joint or len(priors.space.stairs) == priors.size
    if study.weight is None and not len(taken) and not (awkward and count <= _MOST_OPTIMISED):
        tries = _HYPERCUBES if 2 < count <= _MOST_OPTIMISED else 1
        hypercubes = [qmc.LatinHypercube(priors.size, seed=random).random(count) for _ in range(tries)]
        return priors(min(hypercubes, key=qmc.discrepancy) if tries > 1 else hypercubes[0])
    pool = _weighted_draws(priors, count, random)
    target = pool[:_POOL]
    weights = np.ones(len(target)) if chance is None else host.to_numpy(chance(host.to_tensor(target, CPU))) ** 2 + 1e-9
    scale = pool.std(0).clip(1e-3) * np.sqrt(priors.size) * 2 * (count + len(taken)) ** (-1 / priors.size)

    def closeness(points: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-cdist(pool / scale, points / scale, "sqeuclidean")))

    wanted = sum(closeness(target[i : i + 256]) @ weights[i : i + 256] for i in range(0, len(target), 256))
    wanted, crowding, chosen = wanted / weights.sum(), np.zeros(len(pool)), []
    for start in range(0, len(taken), 256):
        crowding += closeness(taken[start : start + 256]).sum(1)
    for total in range(len(taken), len(taken) + count):
        chosen.append(int(np.argmax(wanted - crowding / (total + 1))))
        crowding += closeness(pool[chosen[-1:]])[:, 0]
        crowding[chosen[-1]] = np.inf
    return pool[chosen]


def _weighted_draws(priors: _Priors, count: int, random: np.random.Generator) -> np.ndarray:
    """Several times `count` draws from the weighted prior, by rejection. If those are too rare, the likeliest."""
    size, sequence = max(_POOL, 2 * count), qmc.Halton(priors.size, seed=random)
    points, weights = [], []
    for _ in range(_MOST_BATCHES):
        batch = priors(sequence.random(size if priors.study.weight is None else max(_BATCH, size)))
        own = priors.weight(batch)
        points.append(batch[own > 0])
        weights.append(own[own > 0])
        every = np.concatenate(weights)
        if len(every) and every.sum() / every.max() >= size:
            break
    if len(every) < count:
        raise InputError(
            f"The weight is above 0 at only {len(every):,} of {sequence.num_generated:,} draws from the priors, and "
            f"{count:,} runs were asked for. Narrow the priors to the region that it allows."
        )
    keys = every / every.max() / random.random(len(every))
    kept = np.argsort(-keys)[: max(count, int((keys >= 1).sum()))]
    return np.concatenate(points)[random.permutation(kept)[:size]]


def first_design(study: Study, count: int) -> pd.DataFrame:
    """Runs that fill the priors and the inputs' bounds, obey the study's weight, and keep away from earlier runs."""
    return to_table(study, filling(study, require_count(count), np.hstack([study.run_x, study.run_t])))


@torch.no_grad()
def prior_medians(study: Study) -> pd.DataFrame:
    """One run, at the parameters' medians and the middle of the inputs. With a weight, the nearest that it allows."""
    priors = _Priors(study)
    point = priors(np.full((1, priors.size), 0.5), apart=True)
    if not priors.weight(point)[0] > 0:
        pool = _weighted_draws(priors, 1, np.random.default_rng(0))
        point = pool[[np.square(pool - point).sum(1).argmin()]]
    return to_table(study, point)
