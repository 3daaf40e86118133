"""A move that travels far on a learnt surrogate, and pays for one batch of evaluations of the true density.

Hamiltonian moves that are reversible for the surrogate (Liu 2001, section 9.4.3) lay a path through the chain's
position, which is at a random place along it. The points are then exchangeable but for the ratio of the true density
to the surrogate, so choosing among them in that proportion is exact, however poor the surrogate is (Tjelmeland 2004).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.surrogate import Array, Lessons, Surrogate, fit_surrogate
from torchcal.mcmc.travel import travel
from torchcal.mcmc.types import LogDensity, LogWeight, State

_PILOT_CHAINS = 16


class Journey(NamedTuple):
    """`chains x count x size` draws, the points that they were chosen from, and the share of draws that are new."""

    draws: Tensor
    visited: Tensor
    fresh: Tensor


def _host_stream(generator: Generator) -> np.random.Generator:
    return np.random.default_rng(randomness.draw_seed(generator))


class Shortcut:
    """The move. Making it from its state brings the surrogate to the host."""

    def __init__(self, state: State, generator: Generator) -> None:
        self.surrogate = Surrogate(*(host.to_numpy(state[name]) for name in Surrogate._fields))
        self.root, self.step = host.to_numpy(state["root"]), float(state["step"])
        self.random = _host_stream(generator)

    @staticmethod
    def learn(lessons: Tensor, typical: Tensor, boxed: Tensor, generator: Generator) -> State | None:
        """The state of the move, or None if the lessons are too few.

        Args:
            lessons: rows of a position, the log density there, and its gradient.
            typical: `chains x draws x size` positions from the target.
            boxed: as `fit_surrogate` takes it.
        """
        rows, size, random = host.to_numpy(lessons), len(boxed), _host_stream(generator)
        known = Lessons(rows[:, :size], rows[:, size], rows[:, size + 1 :])
        if (surrogate := fit_surrogate(known, host.to_numpy(boxed), random)) is None:
            return None
        points = host.to_numpy(typical.flatten(0, 1))
        forces = host.from_numpy(np.nan_to_num(surrogate(points)[1]), typical.device)
        root = fisher_root(typical, forces.view(typical.shape))
        on_host, step = host.to_numpy(root), 0.7 * size**-0.25
        for _ in range(8):
            pilots = points[random.integers(len(points), size=_PILOT_CHAINS)]
            step = min(1.0, step * math.exp(2 * (travel(surrogate, pilots, on_host, step, random)[1] - 0.8)))
        state = {name: host.from_numpy(np.array(part), root.device) for name, part in surrogate._asdict().items()}
        return state | {"root": root, "step": root.new_full((), step)}

    def _paths(self, start: Array, count: int) -> tuple[Array, Array]:
        """`chains x (count + 1) x size` points, and the place of each `start` among them."""
        chains, place = np.arange(len(start)), self.random.integers(count + 1, size=len(start))
        paths, position = start[:, None].repeat(count + 1, 1), start
        for i in range(count):
            position = np.where((place == i)[:, None], start, position)
            position = travel(self.surrogate, position, self.root, self.step, self.random)[0]
            paths[chains, np.where(i < place, place - 1 - i, i + 1)] = position
        return paths, place

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        count: int,
        generator: Generator,
        log_weight: LogWeight | None = None,
    ) -> Journey:
        """`count` successive draws for each of `chains x size` positions."""
        paths, place = self._paths(host.to_numpy(position), count)
        with np.errstate(all="ignore"):
            heights = self.surrogate(paths.reshape(-1, paths.shape[-1]))[0].reshape(len(paths), -1)
        packed = host.from_numpy(np.dstack([paths, heights, np.eye(count + 1)[place]]), position.device)
        points, here = packed[..., :-2].contiguous(), packed[..., -1]
        scores = log_density(points.flatten(0, 1), False)[0].view(here.shape) - packed[..., -2]
        scores = scores if log_weight is None else scores + log_weight(points)
        shares = scores.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(1)
        shares = shares.where(shares.isfinite(), here)

        # The position is a uniform point of its own share of a circle. Turning that by any angle keeps it uniform.
        ends = shares.cumsum(1)
        start = ((ends - shares * randomness.uniform(generator, len(ends), 1)) * here).sum(1, keepdim=True)
        turns = (1 + randomness.uniform(generator, len(ends), count).argsort(1)).to(ends) / (count + 1)
        chosen = torch.searchsorted(ends, (start + turns) % 1 * ends[:, -1:], right=True).clamp(max=count)
        fresh = (torch.zeros_like(here).scatter_(1, chosen, 1.0) * (1 - here)).sum(1).mean() / count
        return Journey(points.take_along_dim(chosen.unsqueeze(-1), 1), points, fresh)
