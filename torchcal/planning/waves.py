"""One wave of each purpose, and how large waves are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchcal import host, randomness
from torchcal.devices import choose_device
from torchcal.planning import acquisition, design, verification
from torchcal.planning.belief import Belief
from torchcal.planning.chances import Chances, with_usable_classifier
from torchcal.planning.doubt import Doubt, measure_doubt
from torchcal.planning.matching import varied
from torchcal.planning.records import Forecast
from torchcal.study import Study
from torchcal.study.requirements import MIN_SUCCESSES, has_measurements

_REPEATS = 3
_NUGGET_MATTERS = 0.04  # posterior sds


@dataclass(frozen=True)
class Schedule:
    """The sizes of waves, for a budget of new runs and a number of varied columns."""

    budget: int
    columns: int
    batch: int | None

    @property
    def first(self) -> int:
        """How many runs fill the priors, earlier ones included."""
        return max(self.columns + 3, min(round(self.budget / 5), max(12, 7 * self.columns)))

    @property
    def verifying(self) -> int:
        size = min(max(3, self.budget // 20), max(5, self.columns), self.budget // 4)
        return max(1, min(size, self.batch or size))

    def regular(self, runs: int) -> int:
        """An eighth of the budget, unless that is so generous that the answer may settle long before."""
        return self.batch or max(2, min(round((self.budget - self.first) / 8), max(self.columns + 2, runs // 3)))


def has_posterior(study: Study) -> bool:
    """Whether enough runs have succeeded for an emulator."""
    enough = study.success.sum() >= max(MIN_SUCCESSES, len(varied(study)) // 2 + 2)
    values = (~np.isnan(study.run_y)).sum(0)
    return bool(enough and len(study.outputs) and values.min() >= MIN_SUCCESSES and has_measurements(study))


def designing(study: Study, count: int, pending: np.ndarray) -> np.ndarray:
    """Points that go on filling the priors. They seek out success if that has been rare."""
    taken = np.vstack([np.hstack([study.run_x, study.run_t]), pending])
    if not study.success.any() or study.success.mean() >= 0.5:
        return design.filling(study, count, taken)
    device = choose_device(study.settings.sampler.device)
    chances = Chances(study, device, study.settings.sampler.seed)
    return design.filling(study, count, taken, lambda points: chances.of_runs(points.to(device)))


def refining(belief: Belief, doubt: Doubt, count: int, pending: np.ndarray) -> np.ndarray:
    """Where a nugget matters, some runs are repeated once, to tell a stochastic simulator from a rough one."""
    generator = randomness.stream(belief.device, belief.seed, "refine", len(pending))
    matters = doubt.nugget > _NUGGET_MATTERS or bool(belief.scatter.any())
    repeated = _to_repeat(belief, pending)[: count // 2] if matters else pending[:0]
    busy = host.to_tensor(pending, belief.device)
    chosen = host.to_numpy(acquisition.refining(belief, doubt, count - len(repeated), busy, generator))
    return _completed(belief.study, np.vstack([chosen, repeated]), count, pending)


def _to_repeat(belief: Belief, pending: np.ndarray) -> np.ndarray:
    """One run at first, and more if it came out differently. They are those nearest the posterior."""
    study, points = belief.study, host.to_numpy(belief.model.emulator.points)
    done = sum(len(group) - 1 for group in belief.repeats)
    wanted = (_REPEATS if belief.scatter.any() else 1) - done
    waiting = any(np.isclose(points, point, 0, 1e-9).all(1).any() for point in pending)
    estimated = belief.model.emulator.estimates_nugget
    # A repeat that failed by chance would be more than this classifier can take.
    strict = study.settings.classifier.name != "auto" and belief.chances.deterministic
    risky = strict and not study.success.all()
    if wanted <= 0 or waiting or risky or not estimated or len(points) < 4 * len(varied(study)):
        return points[:0]
    theta = host.to_numpy(belief.draws.theta)
    distances = np.square((points[:, -theta.shape[1] :] - theta[0]) / theta.std(0).clip(1e-9)).sum(1)
    return np.asarray(points[np.argsort(distances)[:wanted]])


def verifying(belief: Belief, count: int, pending: np.ndarray) -> tuple[np.ndarray, list[Forecast]]:
    """The points, and forecasts for the first of them: all, unless the posterior has too few distinct draws."""
    points, forecasts = verification.drawn(belief, count, randomness.stream(belief.device, belief.seed, len(pending)))
    return _completed(belief.study, host.to_numpy(points), count, pending), forecasts


def _completed(study: Study, points: np.ndarray, count: int, pending: np.ndarray) -> np.ndarray:
    if len(points) == count:
        return points
    return np.vstack([points, designing(study, count - len(points), np.vstack([pending, points]))])


@torch.no_grad()
def next_wave(study: Study, count: int, seed: int) -> pd.DataFrame:
    """The runs that would best sharpen the posterior of a study that has one."""
    belief = Belief(with_usable_classifier(study), seed, 2 * count)
    nothing = np.hstack([study.run_x, study.run_t])[:0]
    return design.to_table(study, refining(belief, measure_doubt(belief), count, nothing))
