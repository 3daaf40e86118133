"""A move that travels far on a learnt surrogate, and pays for one evaluation of the true density.

It is the surrogate transition of Liu (2001, section 9.4.3). Several Hamiltonian moves that are reversible for the
surrogate lead to a candidate, which is accepted by the ratio of the true density to the surrogate. So the draws are
exact however poor the surrogate is. Those moves run on the host.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.metropolis import accept
from torchcal.mcmc.surrogate import Lessons, Surrogate, fit_surrogate
from torchcal.mcmc.travel import travel
from torchcal.mcmc.types import LogDensity, LogWeight, State

_PILOT_CHAINS = 16


def _host_stream(generator: Generator) -> np.random.Generator:
    return np.random.default_rng(int(randomness.integers(generator, 2**62)))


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
            step = min(1.0, step * math.exp(2 * (travel(surrogate, pilots, on_host, step, random)[2] - 0.8)))
        state = {name: host.from_numpy(np.array(part), root.device) for name, part in surrogate._asdict().items()}
        return state | {"root": root, "step": root.new_full((), step)}

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        density: Tensor | None,
        generator: Generator,
        log_weight: LogWeight | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The new `chains x size` positions, the log density there, which chains moved, and the candidates.

        `density` is that at `position`, if it is in hand.
        """
        reached, rise, _ = travel(self.surrogate, host.to_numpy(position), self.root, self.step, self.random)
        both = host.from_numpy(np.column_stack([reached, rise]), position.device)
        candidate, pairs = both[:, :-1].contiguous(), torch.stack([position, both[:, :-1]], 1)
        if density is None:
            density, new = log_density(pairs.flatten(0, 1), False)[0].view(-1, 2).unbind(1)
        else:
            new = log_density(candidate, False)[0]
        log_ratio = new - density - both[:, -1]
        if log_weight is not None:
            log_ratio = log_ratio + log_weight(pairs).diff(dim=1)[:, 0]
        moved = accept(log_ratio, generator)
        return torch.where(moved.unsqueeze(-1), candidate, position), new.where(moved, density), moved, candidate
