"""Simulation-based calibration of single moves, on thousands of studies at once.

Each chain is a study of its own: three parameters from a uniform prior, and two measurements that leave a curved
ridge running into the bounds. The truth is a draw from that study's posterior, so a reversible chain is run both ways
from it, with the truth at a random place. Its rank is then uniform however slowly the chain moves (Gandy and Scott
2020). The exit status is 1 if a z-score is beyond 4, or if a move that is known to be wrong passes.
"""

import argparse
import sys
from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor

from experiments.validation.sampler_checks import LIMIT, uniformity
from torchcal.mcmc.mixture import fit_fine_mixture
from torchcal.mcmc.reflective import ReflectiveHamiltonian
from torchcal.mcmc.surrogate_transition import SurrogateTransition
from torchcal.mcmc.types import prefixed

NOISE = 0.25
BOUNDED = torch.ones(3, dtype=torch.bool)
Move = Callable[[Tensor], Tensor]


def simulator(free: Tensor) -> Tensor:
    a, b, c = torch.special.ndtr(free).unbind(-1)
    return torch.stack([a + b * b, (2 * c).sin() - a * b], -1)


def posterior(measured: Tensor) -> Callable:
    """A `LogDensity` in probit coordinates, with a row of `measured` for each chain."""

    def log_density(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            free = free.detach().requires_grad_()
            misfit = (simulator(free) - measured.repeat_interleave(len(free) // len(measured), 0)) / NOISE
            density = -0.5 * (free.square().sum(-1) + misfit.square().sum(-1))
            return density.detach(), torch.autograd.grad(density.sum(), free)[0] if gradient else free.detach()

    return log_density


def reflective(density: Callable, start: Tensor, generator: torch.Generator) -> Move:
    tuning = ReflectiveHamiltonian.initial_tuning(len(start), 0.6 * torch.eye(3).double(), BOUNDED, start)
    move = ReflectiveHamiltonian(tuning.to_state())
    return lambda free: move.move(density, free, generator, False).position


def surrogate_transition(
    density: Callable, start: Tensor, generator: torch.Generator, counted: int = 1, jumps: bool = False
) -> Move:
    """All studies share one surrogate, which is wrong for each: that of a faint measurement of the wrong value."""
    points = start[:200]
    value, gradient = posterior(torch.tensor([[1.2, 0.3]]))(points, True)
    prior = -0.5 * points.square().sum(-1)
    training = torch.column_stack([points, torch.lerp(prior, value, 0.15), torch.lerp(-points, gradient, 0.15)])
    state = SurrogateTransition.learn(training, points[None], BOUNDED, generator)
    if jumps:
        state |= prefixed(fit_fine_mixture(0.8 * points + 0.3, 2, generator).to_state(), "mixture.")
    move = SurrogateTransition(state, generator)

    def target(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        extra = torch.from_numpy(move.surrogate(free.numpy())[0] + 0.5 * free.square().sum(-1).numpy())
        return density(free, False)[0] + (counted - 1) * extra, free

    return lambda free: move.move(target, free, 3, generator).draws[:, -1]


def surrogate_with_jumps(density: Callable, start: Tensor, generator: torch.Generator) -> Move:
    """Its paths also jump, as those on a surrogate of the residuals do. The mixture is off centre and too narrow."""
    return surrogate_transition(density, start, generator, jumps=True)


def surrogate_uncorrected(density: Callable, start: Tensor, generator: torch.Generator) -> Move:
    """What the transition samples if its choice does not divide the surrogate's likelihood out."""
    return surrogate_transition(density, start, generator, counted=2)


def move_scores(make: Callable[..., Move], studies: int, length: int, seed: int) -> pd.Series:
    """Z-scores for the ranks of the parameters and of the misfit, in chains of this length."""
    generator = torch.Generator().manual_seed(seed)
    truth, prior = torch.randn(2, studies, 3, generator=generator, dtype=torch.float64)
    measured = simulator(truth) + NOISE * torch.randn(studies, 2, generator=generator)
    move = make(posterior(measured), prior, generator)
    free = truth
    draws = [truth]
    turn = torch.randint(length, (studies, 1), generator=generator)
    for i in range(length - 1):
        free = move(torch.where(turn == i, truth, free))
        draws.append(free)
    stacked = torch.stack(draws)
    values = torch.cat([stacked, (simulator(stacked) - measured).square().sum(-1, keepdim=True)], -1)
    ranks = (values < values[0]).sum(0) + (values == values[0]).sum(0) * torch.rand(studies, 4, generator=generator)
    return uniformity(pd.DataFrame(ranks.numpy() / length, columns=["a", "b", "c", "misfit"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10_000)
    parser.add_argument("--length", type=int, default=16)
    options = parser.parse_args()
    largest = []
    for make in (reflective, surrogate_transition, surrogate_with_jumps, surrogate_uncorrected):
        scores = move_scores(make, options.studies, options.length, 1000).abs()
        print(f"{make.__name__}: the largest of {len(scores)} z-scores is {scores.max():.2f}, for {scores.idxmax()}")
        largest.append(scores.max())
    sys.exit(bool(max(largest[:-1]) > LIMIT or largest[-1] < LIMIT))


if __name__ == "__main__":
    main()
