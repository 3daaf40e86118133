"""Surrogate-transition HMC: travel far on a learnt surrogate, and pay for one batch of evaluations of the true density.

Hamiltonian moves that are reversible for the surrogate (Liu 2001, section 9.4.3) lay a path through the chain's
position, which is at a random place along it. The points are then exchangeable but for the ratio of the true density
to the surrogate, so choosing among them in that proportion is exact, however poor the surrogate is (Tjelmeland 2004).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.mcmc.jump import jump
from torchcal.mcmc.mixture import Mixture, fit_fine_mixture
from torchcal.mcmc.residual_surrogate import train_on_residuals
from torchcal.mcmc.surrogate import Surrogate, TrainingSet, fit_surrogate
from torchcal.mcmc.surrogate_hmc import run_on_surrogate, tune_on_surrogate
from torchcal.mcmc.types import Array, LogDensity, LogWeight, State, part, prefixed

# Trajectories seldom get from one arm of a sheet to another. So a surrogate that is fitted to residuals also makes
# jumps, from a mixture that is fitted to its own draws. Few of its proposals land on the sheet, but they cost little.
_JUMP_TRIES = 127
_COMPONENTS = 20
_MIXTURE_DRAWS = 6000  # 300 for each component
_CPU = torch.device("cpu")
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


def _torch_stream(random: np.random.Generator) -> Generator:
    return randomness.stream(_CPU, int(random.integers(2**62)))


def _kernel_state(surrogate: Surrogate, scale: Array, step_size: float, device: torch.device) -> State:
    arrays = dict(zip(_SURROGATE_KEYS, surrogate, strict=True))
    arrays |= {"root": scale, "step": np.array(step_size)}
    return {key: host.from_numpy(np.array(values, order="C"), device) for key, values in arrays.items()}


class SurrogateTransition:
    """The kernel. Making it from the state that `learn` gives brings the surrogate to the host."""

    def __init__(self, state: State, generator: Generator) -> None:
        self.surrogate = Surrogate(*(host.to_numpy(state[key]) for key in _SURROGATE_KEYS))
        self.scale = host.to_numpy(state["root"])
        self.step_size = float(state["step"])
        self.random = _host_stream(generator)
        self.mixture = None
        mixture = part(state, "mixture.")
        if mixture:
            self.mixture = Mixture.from_state({key: values.to(_CPU) for key, values in mixture.items()})
            self.host_generator = _torch_stream(self.random)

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
        scale, step_size = tune_on_surrogate(surrogate, host.to_numpy(typical), random)
        return _kernel_state(surrogate, scale, step_size, typical.device)

    @staticmethod
    def learn_from_residuals(
        evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], draws: Tensor, bounded: Tensor, generator: Generator
    ) -> tuple[State, Tensor] | None:
        """The same by `train_on_residuals`, whose arguments these are. Also gives the typical points that it found."""

        def on_host(positions: Array) -> tuple[Array, Array]:
            log_densities, residuals = evaluate(host.from_numpy(positions, draws.device))
            return host.to_numpy(log_densities), host.to_numpy(residuals)

        random = _host_stream(generator)
        trained = train_on_residuals(on_host, host.to_numpy(draws), host.to_numpy(bounded), random)
        if trained is None:
            return None
        scale, step_size = tune_on_surrogate(trained.surrogate, trained.typical[None], random)
        starts = trained.typical[random.integers(len(trained.typical), size=_MIXTURE_DRAWS)]
        own_draws = run_on_surrogate(trained.surrogate, starts, scale, step_size, random)[0]
        mixture = fit_fine_mixture(host.from_numpy(own_draws, _CPU), _COMPONENTS, _torch_stream(random))
        state = _kernel_state(trained.surrogate, scale, step_size, draws.device)
        state |= prefixed({key: values.to(draws.device) for key, values in mixture.to_state().items()}, "mixture.")
        return state, host.from_numpy(trained.typical, draws.device)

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
            position = self._step(position)
            paths[chains, np.where(i < start_index, start_index - 1 - i, i + 1)] = position
        return paths, start_index

    def _step(self, position: Array) -> Array:
        """From one point of a path to the next. The moves read the same backwards, so together they are reversible."""
        position = run_on_surrogate(self.surrogate, position, self.scale, self.step_size, self.random)[0]
        if self.mixture is None:
            return position

        def log_surrogate(points: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            with np.errstate(all="ignore"):
                return torch.from_numpy(self.surrogate(points.numpy())[0]), points

        jumped = jump(log_surrogate, host.from_numpy(position, _CPU), self.mixture, _JUMP_TRIES, self.host_generator)[0]
        return run_on_surrogate(self.surrogate, jumped.numpy(), self.scale, self.step_size, self.random)[0]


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
