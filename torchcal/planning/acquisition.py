"""The runs of one wave: where the emulator's doubt, or the classifier's, moves the posterior."""

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.gp import linalg
from torchcal.planning.belief import Belief, Particles
from torchcal.planning.doubt import Doubt

_MOST_ENTRIES = 4e6  # of the candidates' covariance, over all components
_MOST_CANDIDATES, _FEWEST_CANDIDATES = 700, 200
_MOST_BOUNDARY = 0.5


def distinct(theta: Tensor, generator: Generator) -> Tensor:
    """The indices of the rows that differ, in random order."""
    first = host.to_tensor(np.unique(host.to_numpy(theta), axis=0, return_index=True)[1], theta.device, np.int64)
    return first[randomness.permutation(generator, len(first))]


@torch.no_grad()
def refining(belief: Belief, doubt: Doubt, count: int, pending: Tensor, generator: Generator) -> Tensor:
    """At most `count` points of the unit cube. The wave is shared by how much each kind of doubt matters."""
    share = min(_MOST_BOUNDARY, doubt.boundary / max(doubt.boundary + doubt.emulator, 1e-12))
    wanted = int(share * count + float(randomness.uniform(generator, 1)))
    rows = distinct(belief.wide.theta, generator)
    picks = rows[_on_boundary(belief.wide, rows, wanted, pending[:, belief.chances.inputs :])]
    x = belief.model.field.x
    inputs = belief.wide.x[picks] if belief.chances.on_x else x[randomness.integers(generator, len(x), len(picks))]
    boundary = torch.cat([inputs, belief.wide.theta[picks]], 1)
    rest = belief.wide.theta[rows[~torch.isin(rows, picks)]]
    return torch.cat([_reducing(belief, rest, count - len(picks), torch.cat([pending, boundary]), generator), boundary])


def _on_boundary(wide: Particles, rows: Tensor, count: int, pending: Tensor) -> Tensor:
    """Positions in `rows` of up to `count` particles whose outcome is open, each amid many that may fail."""
    theta, chance = wide.theta[rows], wide.chance[rows]
    scale = theta.std(0).nan_to_num(1.0).clamp(min=1e-9) * (0.5 * theta.shape[1]) ** 0.5
    closeness = (-torch.cdist(torch.cat([theta, pending]) / scale, theta / scale).square()).exp()
    risk = (1 - chance) * (1 - 0.5 * closeness[len(theta) :]).prod(0)
    merit, closeness, chosen = chance * (1 - chance) * (chance < 0.95), closeness[: len(theta)], []
    for _ in range(min(count, int((merit > 0).sum()) // 2)):
        chosen.append((merit * risk / (1 - chance).clamp(min=1e-9) * (closeness @ risk)).argmax())
        risk = risk * (1 - 0.5 * closeness[chosen[-1]])
        merit[chosen[-1]] = 0
    return torch.stack(chosen) if chosen else rows[:0]


def _reducing(belief: Belief, theta: Tensor, count: int, pending: Tensor, generator: Generator) -> Tensor:
    """Greedily, the runs at field settings that most reduce the emulator's variance over the widened posterior.

    Each point's variance counts relative to itself plus the noise's, as in the expected integrated variance of Surer,
    Plumlee and Wild (2024). A run counts by its chance of success, and so does what it is expected to teach.
    """
    model, emulator, x = belief.model, belief.model.emulator, belief.model.field.x
    fit, size = belief.posterior, int((_MOST_ENTRIES / emulator.series) ** 0.5)
    size = min(max(min(size, _MOST_CANDIDATES), _FEWEST_CANDIDATES), len(theta) * len(x))
    which = torch.arange(size, device=x.device)
    setting = (which // len(theta) + randomness.integers(generator, len(x), len(theta))[which % len(theta)]) % len(x)
    pending = pending[-size:]
    points = torch.cat([torch.cat([x[setting], theta[which % len(theta)]], 1), pending])
    covariance, chance = fit.covariance(points, points), belief.chances.of_runs(points)
    slopes = torch.cat(
        [
            model.likelihood.linearisation.line(belief.block.emulator.series(part, False).mean).slope
            for part in theta[:size].split(128)
        ]
    )
    precision = (slopes[which % len(theta), :, setting].square() * belief.information.series.T[setting]).T
    nugget = fit.nugget.unsqueeze(-1) + 1e-10 * fit.prior_variance.unsqueeze(-1)
    noise = 1 / precision.clamp(min=1e-300) + nugget

    def learn(i: int | Tensor) -> None:
        column = covariance[:, :, i].clone()
        scaled = column * chance[i] / (column[:, i].clamp(min=0).unsqueeze(-1) + nugget)
        covariance.baddbmm_(scaled.unsqueeze(-1), column.unsqueeze(1), alpha=-1)

    for i in range(size, len(points)):
        learn(i)
    merit, chosen = chance[:size].clone() + 1e-9, []
    for _ in range(min(count, size // 2)):
        variance = linalg.diagonal(covariance)[:, :size].clamp(min=0)
        gains = (covariance[:, :size, :size].square() @ (1 / (noise + variance)).unsqueeze(-1))[..., 0]
        chosen.append((((gains / (variance + nugget)).sum(0).nan_to_num(0.0) + 1e-200) * merit).argmax())
        merit[chosen[-1]] = 0
        learn(chosen[-1])
    picked = points[torch.stack(chosen)] if chosen else points[:0]
    # A wave that outgrows the candidates goes on with the other particles.
    others = theta[size:][: count - len(picked)]
    spare = torch.cat([x[randomness.integers(generator, len(x), len(others))], others], 1)
    return torch.cat([picked, spare, points[:size][merit > 0]])[:count]
