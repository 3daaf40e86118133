"""How much the failures say about theta: the matrix B of the paper's section 4.2, and what follows from it.

B has a row for each realisation of the classifier in the bank, and a column for each of some *ordinary* draws of theta,
which ignore the failures. An entry is 1 if that realisation admits that draw. A column's mean is *p bar*, the
probability that its theta is admissible. The *plug-in shortcut* keeps the draws that the latent function's mean admits.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank, admissible, monte_carlo_error
from torchcal.classifiers.kinds import plain, provides
from torchcal.mcmc.workers import Workers

# The values of p bar beyond which a theta is said almost never, or almost always, to be admissible.
ALMOST_NEVER = 0.1
ALMOST_ALWAYS = 0.9

_PLUG_IN_REALISATIONS = 64  # whose mean stands for the latent function's. Its error is an eighth of their sd.
_DRAWS_FOR_ERROR = 100  # the error of p bar is only compared with a limit, so a rough average serves
_QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


@dataclass(frozen=True)
class AdmissibilityMatrix:
    """What is kept of B: its margins. It is stored.

    Attributes:
        index: the columns' places among the flattened draws of chains that are `length` long.
        row_means: the share of the ordinary posterior that each realisation admits.
        column_means: p bar at each draw.
        plug_in: whether the plug-in shortcut keeps each column.
        error: the Monte Carlo error of p bar, averaged over the posterior that respects the failures.
        at_best_fit: p bar, averaged over the twentieth of the columns that fit the measurements best.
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
        chain = self.index // self.length
        draw = self.index % self.length
        return chain * length + draw

    def columns(self, ordinary: Tensor) -> Tensor:
        """The draws that B's columns stand for, from all the `chains x draws x size` ordinary ones."""
        return ordinary.flatten(0, 1)[self.places(ordinary.shape[1])]

    @property
    def effective_columns(self) -> float:
        """Kish's effective sample size of the columns, when they are weighted by p bar."""
        return float(self.column_means.sum() ** 2 / self.column_means.square().sum().clamp(min=1e-300))

    @property
    def effective_row_share(self) -> float:
        """The same for the rows, weighted by their means, as a share of their number."""
        return float(self.row_means.mean() ** 2 / self.row_means.square().mean().clamp(min=1e-300))

    @property
    def weighted_p_admissible(self) -> float:
        """The mean of p bar over the columns, when they are weighted by p bar."""
        return float(self.column_means.square().sum() / self.column_means.sum().clamp(min=1e-300))


@dataclass(frozen=True)
class Resampling:
    """How many ordinary draws B has, and their effective number when they are weighted by p bar."""

    draws: int
    effective_size: float


@dataclass(frozen=True)
class PlugIn:
    """What the plug-in shortcut gives.

    Attributes:
        share: of the ordinary draws that it keeps.
        adequate: whether 95% of the realisations admit almost all the ordinary draws.
        parameters: the quantiles of the kept draws, by parameter.
    """

    share: float
    adequate: bool
    parameters: dict[str, dict[str, float]]


@dataclass(frozen=True)
class Informativeness:
    """B in a few numbers.

    Attributes:
        row_means, column_means: their quantiles.
        admissible_share: the mean of B.
        almost_always_fail, almost_always_succeed: the shares of the columns whose p bar is near 0, and near 1.
    """

    row_means: dict[str, float]
    column_means: dict[str, float]
    admissible_share: float
    almost_always_fail: float
    almost_always_succeed: float
    resampling: Resampling
    plug_in: PlugIn
    p_admissible_at_best_fit: float


def _representative(draws: Tensor, count: int) -> Tensor:
    """The indices of at most `count` of the `n x size` draws, evenly spaced in the order of their first coordinate."""
    order = draws[:, 0].argsort(stable=True)
    return order[randomness.spread(len(draws), min(count, len(draws)), draws.device)]


def _column_count(model: Model, bank: Bank) -> int:
    """How many draws of theta B gets. Each costs more if it must be admitted at several values of the inputs."""
    if len(bank.x) <= 1:
        return 1000
    batched = provides(bank.classifier, "realise_many") and "fillers" not in plain(bank.classifier).fitted
    if model.theta_space.size == 1 or not batched:  # few serve for one parameter, and each is slow if not batched
        return 250
    return 500


def measure(model: Model, bank: Bank, chains: Tensor, workers: Workers) -> AdmissibilityMatrix:
    """B for some of the `chains x draws x size` ordinary draws, which are in unconstrained coordinates."""
    ordinary = chains.flatten(0, 1)
    index = _representative(ordinary, _column_count(model, bank))
    theta = model.theta_of(ordinary[index])
    matrix = bank.full_matrix(theta, workers)
    p_admissible = matrix.double().mean(0)
    latent_mean = bank.thinned(_PLUG_IN_REALISATIONS).mean_on_slice(theta)
    return AdmissibilityMatrix(
        index=index,
        row_means=matrix.double().mean(1),
        column_means=p_admissible,
        plug_in=admissible(latent_mean, bank.weights, bank.p_tol),
        error=float((monte_carlo_error(matrix) * p_admissible).sum() / p_admissible.sum().clamp(min=1e-300)),
        at_best_fit=float(p_admissible[_best_fitting(model, ordinary, index)].mean()),
        length=chains.shape[1],
    )


def _best_fitting(model: Model, ordinary: Tensor, index: Tensor) -> Tensor:
    """Which twentieth of the draws `ordinary[index]` have the highest likelihood, with all but theta at its median."""
    medians = ordinary.median(0, keepdim=True).values
    block = MainBlock(model, model.space.values(medians))
    positions = ordinary[index][:, model.main].clone()
    positions[:, model.theta.stop :] = medians[0, model.theta.stop : model.main.stop]
    chunks = [block.log_likelihood(block.space.values(chunk), False)[0] for chunk in positions.split(32)]
    best_first = torch.cat(chunks).nan_to_num(-torch.inf).argsort(descending=True)
    return best_first[: max(1, len(index) // 20)]


def coupled_error(model: Model, bank: Bank, coupled: Tensor, workers: Workers) -> float:
    """The Monte Carlo error of p bar, averaged over `n x size` draws of the posterior that respects the failures."""
    theta = model.theta_of(coupled[_representative(coupled, _DRAWS_FOR_ERROR)])
    return float(monte_carlo_error(bank.full_matrix(theta, workers)).mean())


def quantiles(values: Tensor, levels: dict[str, float]) -> dict[str, float]:
    """The quantiles at these named levels, under the same names."""
    points = values.quantile(host.to_tensor(list(levels.values()), values.device))
    return dict(zip(levels, points.tolist(), strict=True))


def summarise(matrix: AdmissibilityMatrix, model: Model, ordinary: Tensor) -> Informativeness:
    """What a result says of B. `ordinary` are the `chains x draws x size` draws that it was measured on."""
    p_admissible = matrix.column_means
    kept = model.theta_space.report(matrix.columns(ordinary)[matrix.plug_in][:, model.theta])
    kept_quantiles = {}
    for index, quantity in enumerate(model.theta_space.free):
        is_category = quantity.prior is not None and bool(quantity.prior.names)
        if len(kept) and not is_category:
            kept_quantiles[quantity.name] = quantiles(kept[:, index], _QUANTILES)
    return Informativeness(
        row_means=quantiles(matrix.row_means, _QUANTILES),
        column_means=quantiles(p_admissible, _QUANTILES),
        admissible_share=float(p_admissible.mean()),
        almost_always_fail=float((p_admissible < ALMOST_NEVER).double().mean()),
        almost_always_succeed=float((p_admissible > ALMOST_ALWAYS).double().mean()),
        resampling=Resampling(len(p_admissible), matrix.effective_columns),
        plug_in=PlugIn(
            share=float(matrix.plug_in.double().mean()),
            adequate=bool(matrix.row_means.quantile(0.05) > ALMOST_ALWAYS),
            parameters=kept_quantiles,
        ),
        p_admissible_at_best_fit=matrix.at_best_fit,
    )
