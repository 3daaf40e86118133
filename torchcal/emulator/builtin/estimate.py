"""Emulators whose hyperparameters are fixed at their mode given the runs."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.emulator.builtin.kriging import Conditioned, Kriging
from torchcal.errors import InputError
from torchcal.mcmc.metric import find_mode, laplace_root
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space

_PILOT_RUNS = 300
_LEAST_PROGRESS, _PATIENCE = 1.0, 4  # in log density, over so many evaluations


@dataclass(frozen=True)
class Estimate:
    """Each component's hyperparameters, as `components x ...` free coordinates and values.

    Attributes:
        free: the mode.
        values: those of the mode, except that an sd may have been widened.
        inducing, weights, levels: a sparse emulator's inducing runs, and its mean.
        residuals, variances: a sparse emulator's leave-one-out results, with NaN for a run that was not left out.
    """

    free: Tensor
    values: Tensor
    inducing: Tensor | None = None
    weights: Tensor | None = None
    levels: Tensor | None = None
    residuals: Tensor | None = None
    variances: Tensor | None = None


def singular_covariance() -> InputError:
    return InputError(
        "The emulator's covariance cannot be factorised for these runs. Some are probably almost the same "
        'point: set emulator.nugget = "estimate", or give it a larger value.'
    )


def alone(kriging: Kriging, c: int) -> tuple[Kriging, Tensor]:
    """Series `c` on the runs that have it, and those runs."""
    basis = kriging.basis
    runs = (torch.ones_like(basis.scores[c]) if basis.known is None else basis.known[c]).nonzero()[:, 0]
    own = replace(basis.subset(slice(c, c + 1), runs), known=None)
    return Kriging(kriging.correlation, kriging.points[runs], own), runs


def runs_density(emulator: Kriging, space: Space, jacobian: bool) -> LogDensity:
    """The posterior of one component's hyperparameters given the runs alone."""

    def log_density(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        values, log_prior, to_free = space.evaluate(free, jacobian)
        fit, log_likelihood, correlation = emulator.condition(values)
        return log_prior + log_likelihood, to_free(emulator.runs_gradient(fit, correlation)) if gradient else free

    return log_density


def component_mode(
    emulator: Kriging, component: int, space: Space, most_runs: int, exact: bool, seed: int, start: Tensor | None = None
) -> Tensor:
    """The free coordinates, `1 x size`, of one component's mode given at most `most_runs` of the runs.

    Without a `start`, several are tried on a few runs, and the best is refined. With `exact`, the mode is that of
    the hyperparameters themselves; otherwise that of the free coordinates, which never lies on a bound.
    """
    generator = randomness.stream(space.device, seed)
    order = randomness.permutation(generator, len(emulator.points))
    if emulator.basis.known is not None:
        order = order[emulator.basis.known[component, order] > 0]

    def density(count: int, jacobian: bool) -> LogDensity:
        runs = order[:count].sort().values
        basis = replace(emulator.basis.subset(slice(component, component + 1), runs), known=None)
        return runs_density(Kriging(emulator.correlation, emulator.points[runs], basis), space, jacobian)

    def refined(mode: Tensor) -> Tensor:
        """Most of the way is made on half the runs, at an eighth of the cost."""
        runs = min(most_runs, len(order))
        root = laplace_root(density(_PILOT_RUNS, True), mode, 1.0)
        if runs > 4 * _PILOT_RUNS:
            mode = _climb(density(runs // 2, True), mode, root)
        return _climb(density(runs, not exact), mode, root)

    large = [name.endswith("nugget") or name == "emulator.slope" for name in space.names]
    high = torch.tensor(large, dtype=torch.bool, device=space.device)
    with torch.no_grad():
        if start is not None:
            return refined(start).clamp(-8, 8)
        starts = [torch.where(high, 0.6, level).double()[None] for level in (-0.5, -1.3)]
        modes = [find_mode(density(_PILOT_RUNS, True), start, 60) for start in starts]
        mode, height = max(modes, key=lambda found: found[1])
        if not height > -torch.inf:
            raise singular_covariance()
        if len(order) > 2 * _PILOT_RUNS:
            mode = refined(mode)
        elif exact or len(order) > _PILOT_RUNS:
            mode = find_mode(density(most_runs, not exact), mode, 60)[0]
    return mode.clamp(-8, 8)


class _StalledError(Exception):
    """Ends a climb whose further steps would gain nothing that the runs can tell."""


def _climb(costly: LogDensity, start: Tensor, root: Tensor) -> Tensor:
    """`find_mode` in coordinates that `root` makes about round, and for no longer than it pays."""
    best, heights = [start], [-torch.inf]

    def rounded(position: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        if len(heights) > 2 * _PATIENCE and heights[-1] - heights[-1 - _PATIENCE] < _LEAST_PROGRESS:
            raise _StalledError
        height, slope = costly(free := start + position @ root, gradient)
        if height > heights[-1]:
            best[0] = free
        heights.append(max(heights[-1], float(height)))
        return height, slope @ root

    with suppress(_StalledError):
        find_mode(rounded, torch.zeros_like(start), 60)
    return best[0]


def condition_exactly(emulator: Kriging, values: Tensor) -> Conditioned:
    """One component at a time, which bounds the memory."""
    everything = torch.arange(len(emulator.points), device=values.device)
    parts = [
        replace(emulator, basis=emulator.basis.subset(slice(c, c + 1), everything)).condition(values[c : c + 1])[0]
        for c in range(len(values))
    ]
    return stack(parts)


_BATCHED = [f.name for f in fields(Conditioned) if f.name not in ("anchors", "support")]


def stack(parts: list[Conditioned]) -> Conditioned:
    """Components with the same anchors, as one batch."""
    return replace(parts[0], **{name: torch.cat([getattr(part, name) for part in parts]) for name in _BATCHED})  # type: ignore[arg-type]


def select(fit: Conditioned, c: int) -> Conditioned:
    """One component of a batch, without a sparse mean's support."""
    return replace(fit, support=None, **{name: getattr(fit, name)[c : c + 1] for name in _BATCHED})
