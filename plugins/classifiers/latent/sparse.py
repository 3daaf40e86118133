"""The GP classifiers for thousands of runs: inducing runs near the boundary, and lengths fixed at an estimate."""

import torch
from torch import Generator, Tensor

from torchcal.plugin import Runs, State, draw_normal, draw_uniform, linalg

from .model import LatentModel
from .propagation import START, fit_dense, fit_weights, mean_prior
from .warp import warped

_SUBSET = 1000


def _reopened(model: LatentModel, free: Tensor) -> Tensor:
    """Give the columns that a fit switched off another chance, since more telling runs may show their effect.

    Two columns that only act together have no gradient while both their lengths are long.
    """
    if not model.scaled:
        return free
    lengths = torch.tensor([name.startswith("length") for name in model.space.names], device=free.device)
    return torch.where(lengths, free.clamp(max=START), free)


def fit_sparse(model: LatentModel, runs: Runs, rank: int, warp: Tensor | None, generator: Generator) -> State:
    """A normal posterior for the mean and the latent values at `rank` inducing runs, learnt from every run.

    What the inducing runs leave unexplained counts as noise on a run's label. This is the FITC classifier of
    Naish-Guzman and Holden (2007). Section 4.2 allows the lengths to be fixed.
    """
    points, success = runs.points, runs.success
    lots = draw_uniform(generator, len(points))
    for outcome in (success, ~success):  # a rare outcome must be in the subset
        lots[lots.masked_fill(~outcome, 2).argsort()[: min(30, int(outcome.sum()))]] = 0
    subset = lots.argsort()[: _SUBSET * 3 // 4]
    fit = fit_dense(model, points[subset], success[subset], generator, warp=warp)
    scores = fit.scores(points)
    if len(points) > len(subset):
        # Estimate again from the runs that were informative, and from those that the first fit is unsure of.
        doubt = scores.abs() + draw_uniform(generator, len(points))
        doubt[subset] = torch.inf
        doubt[subset[fit.precision.argsort(descending=True)[: _SUBSET * 2 // 5]]] = 0
        subset = doubt.argsort()[:_SUBSET]
        fit = fit_dense(model, points[subset], success[subset], generator, _reopened(model, fit.free), 50, fit.warp)
        scores = fit.scores(points)

    values, points = model.space.values(fit.free), warped(points, fit.warp)
    variance = model.variance(points, values)[0]
    importance = 0.003 + (-0.25 * scores.square()).exp()
    index = linalg.select_pivots(lambda rows: model.cross(points[rows], points, values)[0], variance, importance, rank)
    root = linalg.cholesky(model.covariance(points[index], values, 0.0)[1])[0]
    centre, spread = mean_prior(model, values, generator)
    features = points.new_empty(len(points), 1 + len(index))
    features[:, 0] = spread.sqrt()
    for chunk, rows in zip(points.split(4096), features.split(4096), strict=True):
        rows[:, 1:] = linalg.solve_lower(root, model.cross(chunk, points[index], values)[0].T).T
    unexplained = (variance - torch.linalg.vector_norm(features[:, 1:], dim=-1).square()).clamp(min=1e-6)
    mean, factor, scores = fit_weights(features, centre, unexplained + model.noise, success, scores)

    # One linear map from standard normals to the mean and the inducing runs' latent values.
    loadings = torch.block_diag(spread.sqrt().view(1, 1), root)
    loadings[:, 0] = spread.sqrt()
    return {
        "anchors": index,
        "values": values[0],
        "centre": centre + loadings @ mean,
        "loadings": linalg.solve_lower(factor, loadings.T),
        "scores": scores,
    } | ({} if fit.warp is None else {"warp": fit.warp})


def draw_sparse(fitted: State, chains: int, generator: Generator) -> State:
    """Independent draws from that posterior."""
    draws: Tensor = fitted["centre"] + draw_normal(generator, chains, len(fitted["centre"])) @ fitted["loadings"]
    return {"values": torch.cat([draws[:, :1], fitted["values"][1:].expand(chains, -1)], 1), "latent": draws[:, 1:]}
