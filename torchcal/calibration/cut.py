"""The coupling "cut": the ordinary posterior within each realisation's admissible set, with equal weights.

This is the factorised posterior of the paper's section 4.2. A realisation that admits enough of the ordinary draws
resamples those. Any other runs a short inner chain within its set.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.calibration.search import nothing_admissible, search_points
from torchcal.calibration.sweep_state import SweepState
from torchcal.calibration.weight import Gate
from torchcal.mcmc.chains import Job

_OFFERED = 256  # ordinary draws shown to each realisation, which bounds the cost at so many tests for each
_ENOUGH = 10  # if it admits fewer of them, they hardly describe its set, and it gets an inner chain

# An inner chain starts inside its set with the ordinary chains' tuning, so it needs few sweeps: these to tune, these to
# settle, and these for each draw. The costly blocks, which the set hardly affects, move once in the last number.
_INNER_TUNING = 13
_INNER_SETTLING = 26
_INNER_THINNING = 2
_INNER_EVERY = 8
_SURVEY_PREFERENCE = 30.0  # in log likelihood, so that a start is a particle of the survey wherever a set holds one


@dataclass(frozen=True)
class CutAccount:
    """How the realisations gave their draws.

    Attributes:
        resampled, inner_chains, empty: how many resampled, ran an inner chain, and admit nothing.
        efficiency: of the ordinary draws' resampling weights w, which is E[w]^2 / E[w^2].
    """

    resampled: int
    inner_chains: int
    empty: int
    efficiency: float


@dataclass(frozen=True)
class Cut(CutAccount):
    """The account, with the `chains x draws x size` unconstrained draws."""

    free: Tensor

    @property
    def account(self) -> CutAccount:
        return CutAccount(self.resampled, self.inner_chains, self.empty, self.efficiency)

    def effective_size(self, ordinary_size: float) -> float:
        """The draws' effective sample size, given that of the ordinary chains.

        Its inverse sums three variances: of the weighted ordinary draws, of the inner chains, each of which counts as
        one draw, and of picking so many draws from those.
        """
        total = self.resampled + self.inner_chains
        of_resampling = (self.resampled / total) ** 2 / (ordinary_size * self.efficiency)
        return float(1 / (of_resampling + self.inner_chains / total**2 + 1 / math.prod(self.free.shape[:2])))


class _Starts(NamedTuple):
    """Where an inner chain may start if its set holds no ordinary draw: main-block points, with log preferences."""

    points: Tensor
    preference: Tensor


def sample_cut(sampler: CalibrationSampler, ordinary: Tensor, job: Job) -> Cut:
    """As many draws as the `chains x draws x size` ordinary ones, and an account of where they came from."""
    bank = sampler.bank
    assert bank is not None
    generator = job.stream("cut")
    pool = ordinary.flatten(0, 1)
    per_member = math.ceil(len(pool) / len(bank))

    # Each realisation takes the first draws that it admits, and goes round them again if they are too few.
    offered = randomness.integers(generator, len(pool), len(bank), _OFFERED)
    admitted = bank.full_matrix(sampler.model.theta_of(pool)[offered], job.workers)
    counts = admitted.sum(1)
    admitted_first = offered.gather(1, (~admitted).byte().argsort(dim=1, stable=True))
    turns = torch.arange(per_member, device=pool.device) % counts.clamp(min=1).unsqueeze(1)
    draws = pool[admitted_first.gather(1, turns)]
    resampled = counts >= _ENOUGH
    filled = counts > 0

    inner = (~resampled).nonzero()[:, 0]
    if len(inner):
        job.monitor.begin(f"Running inner chains for {len(inner)} realisations that admit few ordinary draws")
        state = sampler.pool_groups([sampler.start_chains(1, generator)], None, generator)[0]
        starts = _starts(sampler, state, generator)
        tasks = []
        for i, members in enumerate(inner.split(max(4, sampler.effort.particles // 2))):
            seed = randomness.derive_seed(job.seed, "inner", i)
            tasks.append((state, members, draws[members, 0], filled[members], starts, per_member, seed))
        results = job.workers.map(_inner_chains, sampler, tasks)
        draws[inner] = torch.cat([own_draws for own_draws, _ in results])
        filled[inner] = torch.cat([not_empty for _, not_empty in results])
    if not filled.any():
        raise nothing_admissible(bank)

    # Going through the realisations before going deeper into any keeps their weights as equal as can be.
    used = filled.nonzero()[:, 0]
    used = used[randomness.permutation(generator, len(used))]
    slot = torch.arange(len(pool), device=pool.device)
    picked = draws[used[slot % len(used)], slot // len(used) % per_member]
    return Cut(
        resampled=int(resampled.sum()),
        inner_chains=int((filled & ~resampled).sum()),
        empty=int((~filled).sum()),
        efficiency=_efficiency(offered[resampled], admitted[resampled], len(pool)),
        free=picked[randomness.permutation(generator, len(pool))].view(ordinary.shape),
    )


def _efficiency(offered: Tensor, admitted: Tensor, size: int) -> float:
    """1 / E[w^2], where an ordinary draw's weight w is the mean over the realisations of admitted / share admitted.

    The second moment comes from pairs of different realisations that were offered the same draw.

    Args:
        offered, admitted: for each realisation, the indices of the draws that it saw among `size`, and its answers.
    """
    ratio = (admitted * _OFFERED / admitted.sum(1, keepdim=True)).double().flatten()
    index = offered.flatten()
    seen, sums, squares = (ratio.new_zeros(size).index_add_(0, index, ratio**power) for power in (0, 1, 2))
    second_moment = float((sums**2 - squares).sum() / (seen**2 - seen).sum().clamp(min=1))
    return 1 / max(1.0, second_moment)


def _starts(sampler: CalibrationSampler, state: SweepState, generator: Generator) -> _Starts:
    """The survey's particles, and after them points of the prior by their weighted likelihood."""
    model = sampler.model
    points = search_points(model, generator)
    if not model.linked:
        points[:, model.error] = state.position[:, model.error]
    block = MainBlock(model, model.space.values(state.position))
    batches = points.split(sampler.effort.particles)
    log_likelihood = torch.cat([block.log_likelihood(block.space.values(some), False)[0] for some in batches])
    of_points = (log_likelihood + Gate(model)(points[None])[0]).nan_to_num(-math.inf, neginf=-math.inf)
    of_particles = (of_points.max() + _SURVEY_PREFERENCE).expand(len(state.particles))
    return _Starts(torch.cat([state.particles, points]), torch.cat([of_particles, of_points]))


@torch.no_grad()
def _inner_chains(
    sampler: CalibrationSampler,
    state: SweepState,
    members: Tensor,
    position: Tensor,
    inside: Tensor,
    starts: _Starts,
    draws: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """One chain within each member's set. Returns their `members x draws x size` draws, and which sets are not empty.

    Args:
        state: of one chain, whose tuning they all start with.
        position, inside: an ordinary draw for each member, and whether the member admits it.
    """
    model = sampler.model
    assert sampler.bank is not None
    generator = randomness.stream(sampler.device, seed)
    position = position.clone()
    inside = inside.clone()
    outside = (~inside).nonzero()[:, 0]
    if len(outside):
        admitted = sampler.bank.matrix(model.theta_of(starts.points), members[outside])
        scores = torch.where(admitted, starts.preference, -math.inf)
        position[outside, model.main] = starts.points[randomness.categorical(generator, scores)]
        inside[outside] = scores.amax(1) > -math.inf

    result = position.unsqueeze(1).repeat(1, draws, 1)
    chains = int(inside.sum())
    if chains:
        tunings = {name: tuning.for_new_chains(chains) for name, tuning in state.tunings.items()}
        state = replace(state, position=position[inside], tunings=tunings, members=members[inside].unsqueeze(1))
        state = sampler.sweep(state, _INNER_TUNING, True, generator, _INNER_EVERY, refresh=False).state
        length = _INNER_SETTLING + draws * _INNER_THINNING
        trace = sampler.sweep(state, length, False, generator, _INNER_EVERY, refresh=False).trace
        result[inside] = trace[:, _INNER_SETTLING::_INNER_THINNING]
    return result, inside
