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

# The usual choice: each fit sees 80% of the runs, and all of them cost about five fits.
FOLDS = 5
# The posterior draws whose leave-one-out rates are found. For a GP, each costs a factorisation.
_LOOCV_DRAWS = 100
# A mean over that many realisations cannot tell a probability below half of one's share from 0.
_SMALLEST_PROBABILITY = 0.5 / REALISATIONS


@dataclass(frozen=True)
class Scores:
    """Held-out scores, each with its standard error over the runs.

    Attributes:
        auc: the area under the ROC curve.
        brier: the mean squared difference between the probability of success and the outcome.
        log_loss: the mean of minus the log probability of the outcome.
        log_loss_without_pattern: that of giving every run the overall rate of success.
    """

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
        """Minus the log probability of each run's outcome."""
        of_outcome = np.where(self.success, self.probability, 1 - self.probability)
        return -np.log(of_outcome.clip(_SMALLEST_PROBABILITY, 1))

    def scores(self) -> Scores:
        squares = (self.probability - self.success) ** 2
        ranks = stats.rankdata(self.probability)
        # The placements of DeLong et al. (1988): the share of the other class that each run outranks.
        placements = [
            (ranks[group] - stats.rankdata(self.probability[group])) / (~group).sum()
            for group in (self.success, ~self.success)
        ]
        share = self.success.mean()
        return Scores(
            auc=float(placements[0].mean()),
            auc_se=math.hypot(*map(standard_error, placements)),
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
    """That of the mean of independent values."""
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def fold_count(success: NDArray[Any]) -> int:
    """How many folds to use. Every fit must see both outcomes, so fewer than two of either leaves none."""
    rarer = int(min(success.sum(), (~success).sum()))
    return min(FOLDS, rarer) if rarer >= 2 else 0


def predict_fold(recipes: Sequence[Recipe], which: int, held: Tensor, seed: int, quick: bool) -> Tensor:
    """Fit to the runs outside the boolean mask `held`, and give the success probabilities of those in it."""
    return QuickFit(recipes[which].subset(~held), seed, quick).p_success(recipes[which].runs.points[held])


def cross_validate(recipes: Sequence[Recipe], seed: int, workers: Workers, quick: bool) -> list[HeldOut]:
    """Stratified K-fold cross-validation, on the same folds for each recipe. `quick` allows an approximate fit."""
    success = host.to_numpy(recipes[0].runs.success)
    device = recipes[0].runs.points.device
    count = fold_count(success)
    shuffled = host.to_numpy(randomness.permutation(randomness.stream(device, seed, "folds"), len(success)))
    # The runs are dealt to the folds in turn, failures first, so that each fold gets its share of both outcomes.
    by_outcome = shuffled[np.argsort(success[shuffled], kind="stable")]
    fold = np.empty(len(success), int)
    fold[by_outcome] = np.arange(len(success)) % count
    tasks = [
        (which, host.to_tensor(fold == k, device, np.bool_), randomness.derive_seed(seed, "fold", k), quick)
        for which in range(len(recipes))
        for k in range(count)
    ]
    probability = np.empty((len(recipes), len(success)))
    for i, part in enumerate(workers.map(predict_fold, list(recipes), tasks)):
        which, k = divmod(i, count)
        probability[which, fold == k] = host.to_numpy(part)
    return [HeldOut(row, success, count) for row in probability]


def _left_out_rate(classifier: Classifier, state: State, seed: int) -> Tensor | None:
    """The share of runs whose left-out latent draw has the sign of their outcome, for one posterior draw."""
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
    runs = bank.classifier.runs
    flat = {name: value.flatten(0, 1) for name, value in draws.items()}
    size = len(next(iter(flat.values())))
    rows = randomness.spread(size, min(size, _LOOCV_DRAWS), runs.points.device).tolist()
    tasks = [({name: v[i].clone() for name, v in flat.items()}, randomness.derive_seed(seed, i)) for i in rows]
    rates = workers.map(_left_out_rate, bank.classifier, tasks)
    if all(rate is not None for rate in rates):
        return torch.stack(rates), True
    chance = bank.chances(runs.points, bank.members(_LOOCV_DRAWS))
    succeeded = randomness.uniform(randomness.stream(runs.points.device, seed), *chance.shape) < chance
    return (succeeded == runs.success).double().mean(1), False
