"""Surrogate-transition HMC: travel far on a learnt surrogate, and pay for one batch of evaluations of the true density.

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
from torchcal.mcmc.adaptation import initial_step_size
from torchcal.mcmc.metric import fisher_root
from torchcal.mcmc.surrogate import Surrogate, TrainingSet, fit_surrogate
from torchcal.mcmc.surrogate_hmc import run_on_surrogate
from torchcal.mcmc.types import Array, LogDensity, LogWeight, State

# The step size is tuned by pilot runs on the surrogate, each of which gives the acceptance rate to about 0.04.
_PILOT_RUNS = 8
_PILOT_CHAINS = 16
_SURROGATE_KEYS = ("boxed", "centre", "weights", "offsets", "bends", "heights")  # its fields' names in a checkpoint


class SurrogateDraws(NamedTuple):
    """What one transition gives.

    Attributes:
        draws: `chains x count x size`.
        path: the `chains x (count + 1) x size` points that they were chosen from.
        distinct: the number of different new points among a chain's draws, as a share of `count`.
    """

    draws: Tensor
    path: Tensor
    distinct: Tensor


def _host_stream(generator: Generator) -> np.random.Generator:
    return np.random.default_rng(randomness.draw_seed(generator))


class SurrogateTransition:
    """The kernel. Making it from the state that `learn` gives brings the surrogate to the host."""

    def __init__(self, state: State, generator: Generator) -> None:
        self.surrogate = Surrogate(*(host.to_numpy(state[key]) for key in _SURROGATE_KEYS))
        self.scale = host.to_numpy(state["root"])
        self.step_size = float(state["step"])
        self.random = _host_stream(generator)

    @staticmethod
    def learn(training: Tensor, typical: Tensor, bounded: Tensor, generator: Generator) -> State | None:
        """Fit a surrogate, and tune HMC on it. None if `fit_surrogate` finds the training set too poor.

        Args:
            training: rows of a position, the log density there, and its gradient.
            typical: `chains x draws x size` positions from the target.
            bounded: as `fit_surrogate` takes it.
        """
        size = len(bounded)
        rows = host.to_numpy(training)
        random = _host_stream(generator)
        training_set = TrainingSet(rows[:, :size], rows[:, size], rows[:, size + 1 :])
        surrogate = fit_surrogate(training_set, host.to_numpy(bounded), random)
        if surrogate is None:
            return None

        points = host.to_numpy(typical.flatten(0, 1))
        gradients = host.from_numpy(np.nan_to_num(surrogate(points)[1]), typical.device)
        scale = fisher_root(typical, gradients.view(typical.shape))
        host_scale = host.to_numpy(scale)
        step_size = initial_step_size(size)
        for _ in range(_PILOT_RUNS):
            starts = points[random.integers(len(points), size=_PILOT_CHAINS)]
            acceptance = run_on_surrogate(surrogate, starts, host_scale, step_size, random)[1]
            step_size = min(1.0, step_size * math.exp(2 * (acceptance - 0.8)))

        fields = zip(_SURROGATE_KEYS, surrogate, strict=True)
        state = {key: host.from_numpy(np.array(values), scale.device) for key, values in fields}
        return state | {"root": scale, "step": scale.new_full((), step_size)}

    def move(
        self,
        log_density: LogDensity,
        position: Tensor,
        count: int,
        generator: Generator,
        log_weight: LogWeight | None = None,
    ) -> SurrogateDraws:
        """`count` successive draws for each of `chains x size` positions."""
        paths, start_index = self._lay_paths(host.to_numpy(position), count)
        with np.errstate(all="ignore"):
            log_surrogate = self.surrogate(paths.reshape(-1, paths.shape[-1]))[0].reshape(len(paths), -1)
        one_transfer = np.dstack([paths, log_surrogate, np.eye(count + 1)[start_index]])
        packed = host.from_numpy(one_transfer, position.device)
        points = packed[..., :-2].contiguous()
        is_start = packed[..., -1]

        log_ratios = log_density(points.flatten(0, 1), False)[0].view(is_start.shape) - packed[..., -2]
        if log_weight is not None:
            log_ratios = log_ratios + log_weight(points)
        probabilities = log_ratios.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(1)
        probabilities = probabilities.where(probabilities.isfinite(), is_start)

        chosen = _resample_given_start(probabilities, is_start, generator)
        is_chosen = torch.zeros_like(is_start).scatter_(1, chosen, 1.0)
        distinct = (is_chosen * (1 - is_start)).sum(1).mean() / count
        return SurrogateDraws(points.take_along_dim(chosen.unsqueeze(-1), 1), points, distinct)

    def _lay_paths(self, start: Array, count: int) -> tuple[Array, Array]:
        """`chains x (count + 1) x size` points, and the index of each `start` among them.

        A path grows backwards from its start to index 0, and then forwards from its start to the end.
        """
        chains = np.arange(len(start))
        start_index = self.random.integers(count + 1, size=len(start))
        paths = start[:, None].repeat(count + 1, 1)
        position = start
        for i in range(count):
            position = np.where((start_index == i)[:, None], start, position)
            position = run_on_surrogate(self.surrogate, position, self.scale, self.step_size, self.random)[0]
            paths[chains, np.where(i < start_index, start_index - 1 - i, i + 1)] = position
        return paths, start_index


def _resample_given_start(probabilities: Tensor, is_start: Tensor, generator: Generator) -> Tensor:
    """Systematic resampling of each row, given that one pick is the start. Gives the other picks, in random order.

    The probabilities divide a circle into arcs, and the start is a uniform point of its own arc. So it is uniform on
    the circle, and stays so when turned by any multiple of 1 / points.
    """
    chains, points = probabilities.shape
    arc_ends = probabilities.cumsum(1)
    start = ((arc_ends - probabilities * randomness.uniform(generator, chains, 1)) * is_start).sum(1, keepdim=True)
    turns = (1 + randomness.uniform(generator, chains, points - 1).argsort(1)).to(arc_ends) / points
    return torch.searchsorted(arc_ends, (start + turns) % 1 * arc_ends[:, -1:], right=True).clamp(max=points - 1)
