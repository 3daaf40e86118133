"""The coupling "cut": the ordinary posterior within each realisation's admissible set, with equal weights.

This is the factorised posterior of the paper's section 4.2.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.calibration.search import nothing_admissible, search_points
from torchcal.calibration.weight import Gate
from torchcal.mcmc.chains import Job
from torchcal.mcmc.types import State

_OFFERED = 256  # ordinary draws shown to each realisation
_ENOUGH = 10  # if it admits fewer of them, it gets an inner chain
_INNER_WARMUP, _INNER_THINNING = 40, 2


@dataclass(frozen=True)
class CutAccount:
    """How many realisations gave their draws in which way, and the efficiency of the resampling weights."""

    resampled: int
    inner_chains: int
    empty: int
    efficiency: float


@dataclass(frozen=True)
class Cut(CutAccount):
    """The account, with the `chains x draws x size` free draws."""

    free: Tensor

    @property
    def account(self) -> CutAccount:
        return CutAccount(self.resampled, self.inner_chains, self.empty, self.efficiency)

    def effective_size(self, ordinary_size: float) -> float:
        """From that of the chains that the draws came from, and the weights. An inner chain counts as one draw."""
        total, draws = self.resampled + self.inner_chains, math.prod(self.free.shape[:2])
        variance = (self.resampled / total) ** 2 / (ordinary_size * self.efficiency)
        return float(1 / (variance + self.inner_chains / total**2 + 1 / draws))


def sample_cut(sampler: CalibrationSampler, ordinary: Tensor, job: Job) -> Cut:
    """As many free draws as the `chains x draws x size` ordinary ones, and an account of where they came from."""
    model, bank, generator = sampler.model, sampler.bank, job.stream("cut")
    assert bank is not None
    pool, device = ordinary.flatten(0, 1), ordinary.device
    each = math.ceil(len(pool) / len(bank))
    offered = randomness.integers(generator, len(pool), len(bank), _OFFERED)
    admitted = bank.full_matrix(model.theta_of(pool)[offered], job.workers)
    counts = admitted.sum(1)
    ranked = offered.gather(1, (~admitted).byte().argsort(dim=1, stable=True))
    chosen = ranked.gather(1, torch.arange(each, device=device) % counts.clamp(min=1).unsqueeze(1))
    draws, resampled, filled = pool[chosen], counts >= _ENOUGH, counts > 0

    inner = (~resampled).nonzero()[:, 0]
    if len(inner):
        job.monitor.begin(f"Running inner chains for {len(inner)} realisations that admit few ordinary draws")
        state = sampler.pool([sampler.start(1, generator)], None, generator)[0]
        points, preference = _rescue_points(sampler, state, generator)
        batch = max(4, sampler.effort.particles // 2)
        tasks = [
            (
                state,
                members,
                draws[members, 0],
                filled[members],
                points,
                preference,
                each,
                randomness.derive_seed(job.seed, "inner", i),
            )
            for i, members in enumerate(inner.split(batch))
        ]
        parts = job.workers.map(_inner_chains, sampler, tasks)
        draws[inner], filled[inner] = (torch.cat(results) for results in zip(*parts, strict=True))
    if not filled.any():
        raise nothing_admissible(bank)

    # Going through the realisations before going deeper into any keeps their weights as equal as can be.
    used = filled.nonzero()[:, 0]
    used = used[randomness.permutation(generator, len(used))]
    slot = torch.arange(len(pool), device=device)
    result = draws[used[slot % len(used)], slot // len(used) % each][randomness.permutation(generator, len(pool))]

    # An ordinary draw's weight is the mean, over the realisations, of admitted / share admitted. Its second
    # moment comes from pairs of different realisations that were offered the same draw.
    ratio = (admitted * _OFFERED / counts.clamp(min=1).unsqueeze(1))[resampled].double().flatten()
    index = offered[resampled].flatten()
    sums, squares, seen = (pool.new_zeros(len(pool)).index_add_(0, index, ratio**k) for k in (1, 2, 0))
    second_moment = float((sums**2 - squares).sum() / (seen**2 - seen).sum().clamp(min=1))
    counted = int(resampled.sum()), int((filled & ~resampled).sum()), int((~filled).sum())
    return Cut(*counted, 1 / max(1.0, second_moment), result.view(ordinary.shape))


def _rescue_points(sampler: CalibrationSampler, state: State, generator: Generator) -> tuple[Tensor, Tensor]:
    """Starts for a set that holds no ordinary draw: the survey's particles if possible, else the prior's best."""
    model, free = sampler.model, state["free"]
    points = search_points(model, generator)
    if not model.linked:
        points[:, model.error] = free[:, model.error]
    block = MainBlock(model, model.space.values(free))
    fit = torch.cat(
        [block.log_likelihood(block.space.values(some), False)[0] for some in points.split(sampler.effort.particles)]
    )
    fit = (fit + Gate(model)(points[None])[0]).nan_to_num(-math.inf, neginf=-math.inf)
    return torch.cat([state["particles"], points]), torch.cat([(fit.max() + 30).expand(len(state["particles"])), fit])


def _inner_chains(
    sampler: CalibrationSampler,
    state: State,
    members: Tensor,
    free: Tensor,
    started: Tensor,
    points: Tensor,
    preference: Tensor,
    draws: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """One chain inside each member's set. Returns their draws, and which sets are not empty."""
    model, bank, generator = sampler.model, sampler.bank, randomness.stream(sampler.device, seed)
    assert bank is not None
    free, alive, lost = free.clone(), started.clone(), (~started).nonzero()[:, 0]
    with torch.no_grad():
        if len(lost):
            admitted = bank.matrix(model.theta_of(points), members[lost])
            scores = torch.where(admitted, preference, -math.inf)
            free[lost, model.main], alive[lost] = (
                points[randomness.categorical(generator, scores)],
                scores.amax(1) > -math.inf,
            )
        result, count = free.unsqueeze(1).repeat(1, draws, 1), int(alive.sum())
        if count:
            for name in sampler.blocks:
                window = free.new_empty(count, 0, len(state[f"{name}.root"]))
                state = state | {f"{name}.positions": window, f"{name}.gradients": window}
                state[f"{name}.step"] = state[f"{name}.step"].expand(count, 1)
            state |= {"free": free[alive], "members": members[alive].unsqueeze(1)}
            state = sampler.sweep(state, _INNER_WARMUP // 3, True, generator, 8, refresh=False).state
            length = 2 * _INNER_WARMUP // 3 + draws * _INNER_THINNING
            trace = sampler.sweep(state, length, False, generator, 8, refresh=False).trace
            result[alive] = trace[:, -draws * _INNER_THINNING :: _INNER_THINNING]
    return result, alive
