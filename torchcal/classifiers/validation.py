"""How well a classifier predicts runs that it has not seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from torchcal import host, randomness
from torchcal.classifiers.admissibility import Bank
from torchcal.classifiers.interface import Classifier, check_numbers, check_shape
from torchcal.classifiers.quick import REALISATIONS, QuickFit
from torchcal.classifiers.setup import Recipe, blame
from torchcal.mcmc.types import State
from torchcal.mcmc.workers import Workers

FOLDS = 5
_LOOCV_DRAWS = 100


@dataclass(frozen=True)
class Scores:
    """Held-out scores, each with its standard error over the runs."""

    auc: float
    auc_se: float
    brier: float
    brier_se: float
    log_loss: float
    log_loss_se: float
    log_loss_without_pattern: float
    folds: int

    @property
    def patternless(self) -> bool:
        """Whether the AUC is within two standard errors of chance."""
        return self.auc - 2 * self.auc_se <= 0.5


@dataclass(frozen=True)
class HeldOut:
    """Each run's probability of success under a fit that left its fold out."""

    probability: np.ndarray
    success: np.ndarray
    folds: int

    @property
    def log_losses(self) -> NDArray[Any]:
        # No fit here resolves a probability below about one in a thousand.
        return -np.log(np.where(self.success, self.probability, 1 - self.probability).clip(0.5 / REALISATIONS, 1))

    def scores(self) -> Scores:
        squares, ranks = (self.probability - self.success) ** 2, stats.rankdata(self.probability)
        # The placements of DeLong et al. (1988): the share of the other class that each run outranks.
        places = [
            (ranks[group] - stats.rankdata(self.probability[group])) / (~group).sum()
            for group in (self.success, ~self.success)
        ]
        share = self.success.mean()
        return Scores(
            auc=float(places[0].mean()),
            auc_se=math.hypot(*map(standard_error, places)),
            brier=float(squares.mean()),
            brier_se=standard_error(squares),
            log_loss=float(self.log_losses.mean()),
            log_loss_se=standard_error(self.log_losses),
            log_loss_without_pattern=float(stats.entropy([share, 1 - share])),
            folds=self.folds,
        )

    def loss_beyond(self, other: "HeldOut") -> tuple[float, float]:
        """How much larger this log loss is than the other's, and the standard error of that paired difference."""
        gaps = self.log_losses - other.log_losses
        return float(gaps.mean()), standard_error(gaps)


def standard_error(values: NDArray[Any]) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def fold_count(success: NDArray[Any]) -> int:
    """Every fit must see both outcomes, so fewer than two of either leaves no folds."""
    rarer = int(min(success.sum(), (~success).sum()))
    return min(FOLDS, rarer) if rarer >= 2 else 0


def predict_fold(recipes: Sequence[Recipe], which: int, held: Tensor, seed: int, quick: bool) -> Tensor:
    """Fit to the runs outside the boolean mask `held`, and give the success probabilities of those in it."""
    return QuickFit(recipes[which].subset(~held), seed, quick).p_success(recipes[which].runs.points[held])


def cross_validate(recipes: Sequence[Recipe], seed: int, workers: Workers, quick: bool) -> list[HeldOut]:
    """Stratified K-fold cross-validation, on the same folds for each recipe. `quick` allows an approximate fit."""
    success, device = host.to_numpy(recipes[0].runs.success), recipes[0].runs.points.device
    count = fold_count(success)
    shuffled = host.to_numpy(randomness.permutation(randomness.stream(device, seed, "folds"), len(success)))
    fold = np.empty(len(success), int)
    fold[shuffled[np.argsort(success[shuffled], kind="stable")]] = np.arange(len(success)) % count
    tasks = [
        (which, host.to_tensor(fold == k, device, np.bool_), randomness.derive_seed(seed, "fold", k), quick)
        for which in range(len(recipes))
        for k in range(count)
    ]
    probability = np.empty((len(recipes), len(success)))
    for i, part in enumerate(workers.map(predict_fold, list(recipes), tasks)):
        probability[i // count, fold == i % count] = host.to_numpy(part)
    return [HeldOut(row, success, count) for row in probability]


def _left_out_rate(classifier: Classifier, state: State, seed: int) -> Tensor | None:
    runs = classifier.runs
    with blame(classifier.name), torch.no_grad():
        latent = classifier.leave_one_out(state, randomness.stream(runs.points.device, seed))
    if latent is None:
        return None
    check_shape(classifier.name, "leave_one_out", latent, runs.success.shape)
    return ((check_numbers(classifier.name, "leave_one_out", latent) > 0) == runs.success).double().mean()


def leave_one_out_rates(bank: Bank, draws: State, seed: int, workers: Workers) -> tuple[Tensor, bool]:
    """The LOOCV classification rate of section 3.2 for some posterior draws, and whether it really leaves one out.

    A plugin with no `leave_one_out` gets the rate at which its realisations match the runs.
    """
    flat, runs = {name: value.flatten(0, 1) for name, value in draws.items()}, bank.classifier.runs
    size = len(next(iter(flat.values())))
    rows = randomness.spread(size, min(size, _LOOCV_DRAWS), runs.points.device).tolist()
    tasks = [({name: v[i].clone() for name, v in flat.items()}, randomness.derive_seed(seed, i)) for i in rows]
    rates = workers.map(_left_out_rate, bank.classifier, tasks)
    if all(rate is not None for rate in rates):
        return torch.stack(rates), True
    chance = bank.chances(runs.points, bank.members(_LOOCV_DRAWS))
    succeeded = randomness.uniform(randomness.stream(runs.points.device, seed), *chance.shape) < chance
    return (succeeded == runs.success).double().mean(1), False
