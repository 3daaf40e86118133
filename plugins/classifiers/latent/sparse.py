"""The GP classifiers for thousands of runs: inducing runs near the boundary, and lengths fixed at an estimate."""

import torch
from torch import Generator, Tensor

from torchcal.plugin import Runs, State, draw_normal, draw_uniform, linalg

from .model import LatentModel
from .propagation import START, DenseFit, fit_dense, fit_weights, mean_prior
from .warp import warped

_SUBSET = 1000  # runs from which the hyperparameters are estimated, by a dense fit whose cost grows as their cube
_MIN_OF_EACH_OUTCOME = 30  # in the first subset, which could otherwise miss a rare outcome
_CHUNK = 4096  # rows at a time, which bounds the memory


def _reopened(model: LatentModel, free: Tensor) -> Tensor:
    """Give the columns that a fit switched off another chance, since more telling runs may show their effect.

    Two columns that only act together have no gradient while both their lengths are long.
    """
    if not model.scaled:
        return free
    lengths = torch.tensor([name.startswith("length") for name in model.space.names], device=free.device)
    return torch.where(lengths, free.clamp(max=START), free)


def _estimate(model: LatentModel, runs: Runs, warp: Tensor | None, generator: Generator) -> tuple[DenseFit, Tensor]:
    """A dense fit to a telling subset of the runs, and every run's latent mean over its sd under that fit."""
    points = runs.points
    success = runs.success
    lots = draw_uniform(generator, len(points))
    for outcome in (success, ~success):
        certain = lots.masked_fill(~outcome, 2).argsort()[: min(_MIN_OF_EACH_OUTCOME, int(outcome.sum()))]
        lots[certain] = 0
    subset = lots.argsort()[: _SUBSET * 3 // 4]
    fit = fit_dense(model, points[subset], success[subset], generator, warp=warp)
    scores = fit.scores(points)
    if len(points) == len(subset):
        return fit, scores

    # Estimate again from the runs that were informative, and from those that the first fit is unsure of.
    certainty = scores.abs() + draw_uniform(generator, len(points))
    certainty[subset] = torch.inf
    certainty[subset[fit.precision.argsort(descending=True)[: _SUBSET * 2 // 5]]] = 0
    subset = certainty.argsort()[:_SUBSET]
    fit = fit_dense(model, points[subset], success[subset], generator, _reopened(model, fit.free), 50, fit.warp)
    return fit, fit.scores(points)


def fit_sparse(model: LatentModel, runs: Runs, rank: int, warp: Tensor | None, generator: Generator) -> State:
    """A normal posterior for the mean and the latent values at `rank` inducing runs, learnt from every run.

    What the inducing runs leave unexplained counts as noise on a run's label. This is the FITC classifier of
    Naish-Guzman and Holden (2007). The paper's section 4.2 allows the lengths to be fixed.

    Returns:
        The "anchors", "values" and any "warp" of `LatentGP.fitted`; the posterior, as "centre" + standard normals @
        "loadings"; and the "scores", each run's latent mean over its sd given the other runs.
    """
    fit, scores = _estimate(model, runs, warp, generator)
    values = model.space.values(fit.free)
    points = warped(runs.points, fit.warp)

    # The inducing runs are the pivots of a Cholesky factorisation that favours the runs near the boundary.
    variance = model.variance(points, values)[0]
    importance = 0.003 + (-0.25 * scores.square()).exp()
    index = linalg.select_pivots(lambda rows: model.cross(points[rows], points, values)[0], variance, importance, rank)
    factor = linalg.cholesky(model.covariance(points[index], values, 0.0)[1])[0]
    centre, spread = mean_prior(model, values, generator)
    features = points.new_empty(len(points), 1 + len(index))
    features[:, 0] = spread.sqrt()
    for chunk, rows in zip(points.split(_CHUNK), features.split(_CHUNK), strict=True):
        rows[:, 1:] = linalg.solve_lower(factor, model.cross(chunk, points[index], values)[0].T).T
    unexplained = (variance - torch.linalg.vector_norm(features[:, 1:], dim=-1).square()).clamp(min=1e-6)
    mean, precision_factor, scores = fit_weights(features, centre, unexplained + model.noise, runs.success, scores)

    # One linear map from standard normals to the mean and the inducing runs' latent values.
    loadings = torch.block_diag(spread.sqrt().view(1, 1), factor)
    loadings[:, 0] = spread.sqrt()
    fitted = {
        "anchors": index,
        "values": values[0],
        "centre": centre + loadings @ mean,
        "loadings": linalg.solve_lower(precision_factor, loadings.T),
        "scores": scores,
    }
    if fit.warp is not None:
        fitted["warp"] = fit.warp
    return fitted


def draw_sparse(fitted: State, chains: int, generator: Generator) -> State:
    """Independent draws from the posterior that `fit_sparse` gave, as a state of `LatentGP`."""
    draws: Tensor = fitted["centre"] + draw_normal(generator, chains, len(fitted["centre"])) @ fitted["loadings"]
    return {"values": torch.cat([draws[:, :1], fitted["values"][1:].expand(chains, -1)], 1), "latent": draws[:, 1:]}
