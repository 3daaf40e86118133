"""One wave of each purpose, and how large waves are. Points are `runs x coordinates` arrays on the unit cube."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchcal import host, randomness
from torchcal.devices import choose_device
from torchcal.planning import acquisition, design, verification
from torchcal.planning.matching import varied
from torchcal.planning.particles import ParticlePosterior
from torchcal.planning.records import Forecast
from torchcal.planning.stopping import PosteriorShift, posterior_shift
from torchcal.planning.success import SuccessProbability
from torchcal.study import Study
from torchcal.study.assembly.design import is_constant
from torchcal.study.requirements import MIN_SUCCESSES, has_measurements

_REFINING_WAVES = 8  # each costs a fit, and each lets the next runs profit from the last
_MOST_REPEATS = 3  # they only tell a stochastic simulator from a rough one: the emulator estimates the scatter
_NUGGET_MATTERS = 0.04  # posterior sds: a sizeable part of the shift at which a campaign stops
_RUNS_BEFORE_REPEATS = 4  # for each varied column. With fewer, a nugget is mostly the emulator's own misfit.


@dataclass(frozen=True)
class WaveSchedule:
    """The sizes of waves.

    Attributes:
        budget: how many new runs may be made.
        columns: how many inputs and parameters vary.
        batch: the size of a wave, if the user has set it.
    """

    budget: int
    columns: int
    batch: int | None

    @property
    def first(self) -> int:
        """How many runs fill the priors, earlier ones included: a fifth of the budget, but at most seven a column."""
        fewest = self.columns + 3  # a linear mean, with runs to spare
        most = max(12, 7 * self.columns)
        return max(fewest, min(round(self.budget / 5), most))

    @property
    def verifying(self) -> int:
        """A fifteenth of the budget, from three to six runs or two more than the columns, but at most a quarter."""
        size = min(max(3, self.budget // 15), max(6, self.columns + 2), self.budget // 4)
        if self.batch is not None:
            size = min(size, self.batch)
        return max(1, size)

    def regular(self, runs: int) -> int:
        """An equal share of the rest, unless that is so generous beside the `runs` so far that it would waste some."""
        if self.batch is not None:
            return self.batch
        share = round((self.budget - self.first) / _REFINING_WAVES)
        return max(2, min(share, max(self.columns + 2, runs // 3)))


def has_posterior(study: Study) -> bool:
    """Whether there are measurements, and enough runs have succeeded for an emulator of every output."""
    if not study.outputs or not has_measurements(study):
        return False
    values_by_output = (~np.isnan(study.run_y)).sum(0)
    successes_needed = max(MIN_SUCCESSES, len(varied(study)) // 2 + 2)
    return bool(study.success.sum() >= successes_needed and values_by_output.min() >= MIN_SUCCESSES)


def is_flat(study: Study) -> bool:
    """Whether every output has been the same in all the runs that have it. The study must have a posterior."""
    return all(is_constant(values[~np.isnan(values)]) for values in study.run_y.T)


def designing(study: Study, count: int, pending: np.ndarray) -> np.ndarray:
    """Points that go on filling the priors. They seek out success if most runs have failed, but not all."""
    taken = np.vstack([design.run_points(study), pending])
    if not study.success.any() or study.success.mean() >= 0.5:
        return design.space_filling(study, count, taken)
    device = choose_device(study.settings.sampler.device)
    success = SuccessProbability(study, device, study.settings.sampler.seed)
    return design.space_filling(study, count, taken, lambda points: success.of_runs(points.to(device)))


def refining(posterior: ParticlePosterior, shift: PosteriorShift, count: int, pending: np.ndarray) -> np.ndarray:
    """The acquisition rule's points. Where the nugget matters, up to half of the wave repeats earlier runs instead."""
    repeated = pending[:0]
    if shift.nugget > _NUGGET_MATTERS or posterior.scatter.any():
        repeated = _to_repeat(posterior, pending)[: count // 2]

    def space_filling(more: int, chosen: np.ndarray) -> np.ndarray:
        return designing(posterior.study, more, np.vstack([pending, chosen, repeated]))

    request = acquisition.make_request(posterior, shift.boundary_share, count - len(repeated), pending, space_filling)
    chosen = acquisition.acquire(acquisition.find_rule(posterior.study), request, posterior)
    return np.vstack([chosen, repeated])


def _to_repeat(posterior: ParticlePosterior, pending: np.ndarray) -> np.ndarray:
    """The successful runs nearest to a posterior draw: one at first, and more if it came out differently."""
    study = posterior.study
    points = host.to_numpy(posterior.model.emulator.points)
    done = sum(len(group) - 1 for group in posterior.repeats)
    wanted = (_MOST_REPEATS if posterior.scatter.any() else 1) - done
    repeat_is_pending = any(np.isclose(points, point, rtol=0, atol=1e-9).all(1).any() for point in pending)
    too_early = len(points) < _RUNS_BEFORE_REPEATS * len(varied(study))
    # A repeat that failed by chance would contradict a deterministic classifier, and only "auto" may be replaced.
    classifier_is_strict = study.settings.classifier.name != "auto" and posterior.success.deterministic
    risky = classifier_is_strict and not study.success.all()
    if wanted <= 0 or repeat_is_pending or too_early or risky or not posterior.model.emulator.estimates_nugget:
        return points[:0]
    theta = host.to_numpy(posterior.draws.theta)
    distances = np.square((points[:, -theta.shape[1] :] - theta[0]) / theta.std(0).clip(1e-9)).sum(1)
    return np.asarray(points[np.argsort(distances)[:wanted]])


def verifying(posterior: ParticlePosterior, count: int, pending: np.ndarray) -> tuple[np.ndarray, list[Forecast]]:
    """Runs in and around the posterior, with forecasts. If too few differ, space-filling points follow, with none."""
    generator = randomness.stream(posterior.device, posterior.seed, len(pending))
    drawn, forecasts = verification.draw_runs(posterior, count, generator)
    points = host.to_numpy(drawn)
    if len(points) < count:
        points = np.vstack([points, designing(posterior.study, count - len(points), np.vstack([pending, points]))])
    return points, forecasts


def particles_for(count: int) -> int:
    """How many particles a wave of this many runs needs, so that a rule has some to choose among."""
    return 2 * count


@torch.no_grad()
def next_wave(study: Study, count: int, seed: int) -> pd.DataFrame:
    """One refining wave, in native units, for a study that has a posterior."""
    posterior = ParticlePosterior(study, seed, particles_for(count))
    none_pending = design.run_points(study)[:0]
    return design.to_table(study, refining(posterior, posterior_shift(posterior), count, none_pending))
