"""How much the failures say about theta: the matrix B of the paper's section 4.2, and what follows from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank, admissible, monte_carlo_error
from torchcal.classifiers.kinds import plain, provides
from torchcal.mcmc.workers import Workers

ALMOST_NEVER, ALMOST_ALWAYS = 0.1, 0.9
_PLUG_IN_MEMBERS = 64


@dataclass(frozen=True)
class Matrix:
    """B's margins: its rows are the bank's realisations, and its columns some of the ordinary draws.

    Attributes:
        index: the columns' places among the draws of chains that are `length` long.
        plug_in: whether the plug-in shortcut keeps each column.
        error: the Monte Carlo error of p bar, averaged over the coupled posterior.
        at_best_fit: p bar, averaged over the twentieth of the columns that fit best.
    """

    index: Tensor
    row_means: Tensor
    column_means: Tensor
    plug_in: Tensor
    error: float
    at_best_fit: float
    length: int

    def places(self, length: int) -> Tensor:
        """`index`, for the chains once they have grown to `length`."""
        return self.index // self.length * length + self.index % self.length

    def columns(self, ordinary: Tensor) -> Tensor:
        return ordinary.flatten(0, 1)[self.places(ordinary.shape[1])]

    @property
    def effective_columns(self) -> float:
        return float(self.column_means.sum() ** 2 / self.column_means.square().sum().clamp(min=1e-300))


@dataclass(frozen=True)
class Resampling:
    draws: int
    effective_size: float


@dataclass(frozen=True)
class PlugIn:
    """The shortcut of dropping the draws that the latent function's mean rules out, and the quantiles it gives."""

    share: float
    adequate: bool
    parameters: dict[str, dict[str, float]]


@dataclass(frozen=True)
class Informativeness:
    """B in a few numbers. Its row and column means are given by their quantiles."""

    row_means: dict[str, float]
    column_means: dict[str, float]
    admissible_share: float
    almost_always_fail: float
    almost_always_succeed: float
    resampling: Resampling
    plug_in: PlugIn
    p_admissible_at_best_fit: float


def representative(model: Model, free: Tensor, count: int) -> Tensor:
    """Indices of `count` of the `n x size` draws, evenly spaced along theta's first coordinate."""
    return free[:, 0].argsort(stable=True)[randomness.spread(len(free), min(count, len(free)), model.device)]


def column_count(model: Model, bank: Bank) -> int:
    """How many draws of theta B gets: few do for one parameter, and each costs more with a slice."""
    batched = provides(bank.classifier, "realise_many") and "fillers" not in plain(bank.classifier).fitted
    return 250 if len(bank.x) > 1 and (model.theta_space.size == 1 or not batched) else 500 if len(bank.x) > 1 else 1000


def measure(model: Model, bank: Bank, chains: Tensor, workers: Workers) -> Matrix:
    """B for some of the `chains x draws x size` ordinary draws."""
    ordinary = chains.flatten(0, 1)
    index = representative(model, ordinary, column_count(model, bank))
    free = ordinary[index]
    theta = model.theta_of(free)
    matrix = bank.full_matrix(theta, workers)
    columns = matrix.double().mean(0)

    few = bank.thinned(_PLUG_IN_MEMBERS)
    average = few.mean_on_slice(theta)
    block = MainBlock(model, model.space.values(ordinary.median(0, keepdim=True).values))
    trial = free[:, model.main].clone()
    trial[:, model.theta.stop :] = ordinary.median(0).values[model.theta.stop : model.main.stop]
    fit = torch.cat([block.log_likelihood(block.space.values(some), False)[0] for some in trial.split(32)])
    best = fit.nan_to_num(-torch.inf).argsort(descending=True)[: max(1, len(fit) // 20)]
    return Matrix(
        index=index,
        row_means=matrix.double().mean(1),
        column_means=columns,
        plug_in=admissible(average, bank.weights, bank.p_tol),
        error=float((monte_carlo_error(matrix) * columns).sum() / columns.sum().clamp(min=1e-300)),
        at_best_fit=float(columns[best].mean()),
        length=chains.shape[1],
    )


def coupled_error(model: Model, bank: Bank, coupled: Tensor, workers: Workers) -> float:
    """The Monte Carlo error of p bar, averaged over `n x size` coupled draws."""
    theta = model.theta_of(coupled[representative(model, coupled, 100)])
    return float(monte_carlo_error(bank.full_matrix(theta, workers)).mean())


def quantiles(values: Tensor, levels: dict[str, float]) -> dict[str, float]:
    points = values.quantile(host.to_tensor(list(levels.values()), values.device))
    return dict(zip(levels, points.tolist(), strict=True))


def summarise(matrix: Matrix, model: Model, ordinary: Tensor) -> Informativeness:
    levels = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
    weights, kept = matrix.column_means, matrix.plug_in
    shortcut = model.theta_space.report(matrix.columns(ordinary)[kept][:, model.theta])
    numbers = [(i, q.name) for i, q in enumerate(model.theta_space.free) if not (q.prior and q.prior.names)]
    return Informativeness(
        row_means=quantiles(matrix.row_means, levels),
        column_means=quantiles(weights, levels),
        admissible_share=float(weights.mean()),
        almost_always_fail=float((weights < ALMOST_NEVER).double().mean()),
        almost_always_succeed=float((weights > ALMOST_ALWAYS).double().mean()),
        resampling=Resampling(len(weights), matrix.effective_columns),
        plug_in=PlugIn(
            share=float(kept.double().mean()),
            adequate=bool(matrix.row_means.quantile(0.05) > ALMOST_ALWAYS),
            parameters={name: quantiles(shortcut[:, i], levels) for i, name in numbers if len(shortcut)},
        ),
        p_admissible_at_best_fit=matrix.at_best_fit,
    )
