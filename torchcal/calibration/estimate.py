"""Emulators whose hyperparameters are fixed at their mode given the runs, exact or sparse."""

from dataclasses import fields, replace

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.calibration.emulator import SMALLEST_NUGGET, Conditioned, Emulator
from torchcal.errors import InputError
from torchcal.gp import linalg
from torchcal.mcmc.metric import find_mode
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space

_PILOT_RUNS = 300


def runs_density(emulator: Emulator, space: Space, jacobian: bool) -> LogDensity:
    """The posterior of one component's hyperparameters given the runs alone."""

    def log_density(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        values, log_prior, to_free = space.evaluate(free, jacobian)
        fit, log_likelihood, correlation = emulator.condition(values)
        return log_prior + log_likelihood, to_free(emulator.runs_gradient(fit, correlation)) if gradient else free

    return log_density


def component_mode(emulator: Emulator, component: int, space: Space, most_runs: int, exact: bool, seed: int) -> Tensor:
    """The free coordinates, `1 x size`, of one component's mode given at most `most_runs` of the runs.

    Several starts are tried on a few runs, and the best is refined. With `exact`, the mode is that of the
    hyperparameters themselves; otherwise that of the free coordinates, which never lies on a bound.
    """
    generator = randomness.stream(space.device, seed)
    order = randomness.permutation(generator, len(emulator.points))
    if emulator.basis.known is not None:
        order = order[emulator.basis.known[component, order] > 0]

    def density(count: int, jacobian: bool) -> LogDensity:
        runs = order[:count].sort().values
        basis = replace(emulator.basis.subset(slice(component, component + 1), runs), known=None)
        return runs_density(Emulator(emulator.correlation, emulator.points[runs], basis), space, jacobian)

    nugget = torch.tensor([name.endswith("nugget") for name in space.names], dtype=torch.bool, device=space.device)
    with torch.no_grad():
        starts = [torch.where(nugget, 0.6, level).double()[None] for level in (-0.5, -1.3)]
        modes = [find_mode(density(_PILOT_RUNS, True), start, 60) for start in starts]
        mode, height = max(modes, key=lambda found: found[1])
        if not height > -torch.inf:
            raise InputError(
                "The emulator's covariance cannot be factorised for these runs. Some are probably almost the same "
                'point: set emulator.nugget = "estimate", or give it a larger value.'
            )
        if exact or len(order) > _PILOT_RUNS:
            mode = find_mode(density(most_runs, not exact), mode, 60)[0]
    return mode.clamp(-8, 8)


def condition_exactly(emulator: Emulator, values: Tensor) -> Conditioned:
    """One component at a time, which bounds the memory."""
    everything = torch.arange(len(emulator.points), device=values.device)
    parts = [
        replace(emulator, basis=emulator.basis.subset(slice(c, c + 1), everything)).condition(values[c : c + 1])[0]
        for c in range(len(values))
    ]
    return _stack(parts)


def _stack(parts: list[Conditioned]) -> Conditioned:
    joined = {f.name: torch.cat([getattr(part, f.name) for part in parts]) for f in fields(Conditioned)}
    return Conditioned(**{**joined, "anchors": parts[0].anchors})


def choose_inducing(emulator: Emulator, values: Tensor, rank: int) -> Tensor:
    """The runs that explain the most variance, under each column's shortest length among the main components."""
    correlation, points, parameters = emulator.correlation, emulator.points, values[:4, 2:].amin(0, keepdim=True)
    variances = correlation.diagonal(points, parameters)[0]
    return linalg.select_pivots(
        lambda rows: correlation(points[rows], points, parameters)[0], variances, torch.ones_like(variances), rank
    )


def condition_sparsely(emulator: Emulator, values: Tensor, inducing: Tensor) -> tuple[Conditioned, Tensor, Tensor]:
    """Regress every run on the inducing runs' kernel functions; what those cannot express counts as noise.

    Also returns each run's leave-one-out residual and variance.
    """
    parts = [_sparse_component(emulator, c, values[c : c + 1], inducing) for c in range(len(values))]
    fits, residuals, variances = zip(*parts, strict=True)
    return _stack(list(fits)), torch.stack(residuals), torch.stack(variances)


def _sparse_component(
    emulator: Emulator, c: int, values: Tensor, inducing: Tensor
) -> tuple[Conditioned, Tensor, Tensor]:
    correlation, points, basis = emulator.correlation, emulator.points, emulator.basis
    anchors, sd, parameters = points[inducing], values[0, 0], values[:, 2:]
    own = correlation.lower(anchors, parameters)
    linalg.diagonal(own).add_(SMALLEST_NUGGET)
    inverse = linalg.invert_lower(linalg.cholesky(own))
    features = points.new_empty(len(points), len(anchors))
    for chunk, rows in zip(points.split(2048), features.split(2048), strict=True):
        rows[:] = sd * linalg.times_lower(correlation(chunk, anchors, parameters), inverse, True)[0]
    unexplained = sd**2 * correlation.diagonal(points, parameters)[0] - torch.linalg.vector_norm(features, dim=1) ** 2
    noise = (sd**2 * values[0, 1].clamp(min=1e-8) + unexplained.clamp(min=0).mean()).expand(len(points))
    if basis.uncertainty is not None:
        noise = noise + basis.uncertainty[c]
    scale = noise.rsqrt() * (1 if basis.known is None else basis.known[c])
    features *= scale.unsqueeze(-1)
    gram = linalg.identity(len(anchors), points).addmm_(features.T, features)
    whitener = linalg.invert_lower(linalg.cholesky(gram)[None])
    posterior = whitener[0].T @ whitener[0]

    targets = torch.stack([scale, scale * basis.scores[c]], -1)
    solved = whitener[0].T @ (whitener[0] @ (features.T @ targets))
    residuals = targets - features @ solved
    products = residuals.T @ residuals + solved.T @ solved
    level = products[0, 1] / products[0, 0]
    trend, weights = (inverse[0].T @ torch.stack([solved[:, 0], solved[:, 1] - level * solved[:, 0]], -1) / sd).T
    # Factorising in reverse order makes the root of I - posterior, and so the whole root, lower triangular.
    learnt = ((1 + 1e-12) * linalg.identity(len(anchors), points) - posterior).flip(0, 1)
    root = linalg.cholesky(learnt).flip(0, 1).T @ inverse / sd
    fit = Conditioned(values, anchors, root, trend[None], products[0, :1], weights[None], level[None])

    leverage = torch.cat(
        [linalg.times_lower(rows[None], whitener, True)[0].square().sum(-1) for rows in features.split(2048)]
    )
    spare = (1 - leverage - residuals[:, 0] ** 2 / products[0, 0]).clamp(min=1e-12)
    return fit, (residuals[:, 1] - level * residuals[:, 0]) * noise.sqrt() / spare, noise / spare
