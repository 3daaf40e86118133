"""Emulators whose hyperparameters are fixed at their mode given the runs."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.emulator.kriging import Conditioned, Kriging
from torchcal.errors import InputError
from torchcal.mcmc.metric import find_mode
from torchcal.mcmc.types import LogDensity
from torchcal.priors.space import Space

_PILOT_RUNS = 300


@dataclass(frozen=True)
class Estimate:
    """Each component's hyperparameters at their mode, as `components x ...` free coordinates and values.

    Attributes:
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

    large = [name.endswith("nugget") or name == "emulator.slope" for name in space.names]
    high = torch.tensor(large, dtype=torch.bool, device=space.device)
    with torch.no_grad():
        if start is not None:
            return find_mode(density(most_runs, not exact), start, 60)[0].clamp(-8, 8)
        starts = [torch.where(high, 0.6, level).double()[None] for level in (-0.5, -1.3)]
        modes = [find_mode(density(_PILOT_RUNS, True), start, 60) for start in starts]
        mode, height = max(modes, key=lambda found: found[1])
        if not height > -torch.inf:
            raise singular_covariance()
        if exact or len(order) > _PILOT_RUNS:
            mode = find_mode(density(most_runs, not exact), mode, 60)[0]
    return mode.clamp(-8, 8)


def condition_exactly(emulator: Kriging, values: Tensor) -> Conditioned:
    """One component at a time, which bounds the memory."""
    everything = torch.arange(len(emulator.points), device=values.device)
    parts = [
        replace(emulator, basis=emulator.basis.subset(slice(c, c + 1), everything)).condition(values[c : c + 1])[0]
        for c in range(len(values))
    ]
    return stack(parts)


def stack(parts: list[Conditioned]) -> Conditioned:
    """Components with the same anchors, as one batch."""
    names = [f.name for f in fields(Conditioned) if f.name not in ("anchors", "support")]
    return replace(parts[0], **{name: torch.cat([getattr(part, name) for part in parts]) for name in names})  # type: ignore[arg-type]
