"""The distribution from which tempering starts, and the path from it to the posterior.

It is usually the prior. But a narrow posterior is dozens of stages away from that, through places where a local
emulator knows nothing, and the particles can lose it on the way. The runs near it are then the better start.
"""

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.blocks import Block
from torchcal.calibration.model import Model
from torchcal.gp import linalg
from torchcal.mcmc.mixture import Mixture, blend
from torchcal.mcmc.types import LogDensity

_EVOLUTIONS = 10  # on a sloppy model they halve the particles' error, for half as much time again
_MOST_COMPONENTS = 40
_NEIGHBOURS_PER_PARAMETER = 3  # whose covariance gives a component its shape
_PRIOR_SHARE = 0.2  # of the particles. They find any wide region that the emulator cannot rule out.
_PRIOR_DRAWS = 500
# Runs that span more of the prior's volume than this are a few stages from it, and may not cover all of the posterior.
_WIDE = 1e-3
_FARTHEST = 6.0  # in unconstrained coordinates: a run on a bound is moved in to this


class Reference:
    """The prior of the main block. The path raises the likelihood to a power.

    Attributes:
        evolutions: the moves by differential evolution that each stage of the path should have.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.evolutions = _EVOLUTIONS if model.may_lie_on_a_ridge else 0

    def sample(self, count: int, generator: Generator) -> Tensor:
        """`count` positions of the main block."""
        return self.model.main_space.sample(count, generator)

    def path(self, block: Block, power: float) -> LogDensity:
        """The reference at the power 0, and the block's density at 1."""
        return block.tempered(power)

    def log_ratio(self, block: Block, positions: Tensor) -> Tensor:
        """The block's log density less the reference's."""
        return block.log_likelihood(block.space.values(positions), False)[0]


class NearRuns(Reference):
    """A mixture of normals, one at each of some runs in a local emulator's region, and one as wide as the prior.

    The path is geometric. Where the main block also has the noise and the discrepancy, they are as wide as their prior.
    """

    def __init__(self, model: Model, runs: Tensor) -> None:
        super().__init__(model)
        prior = super().sample(_PRIOR_DRAWS, randomness.stream(model.device, 0, "reference"))
        prior_mean = prior.mean(0, keepdim=True)
        prior_covariance = torch.diag(prior.var(0) + 1e-12)[None]

        theta = near_positions(model, runs)
        centres = theta[randomness.spread(len(theta), min(len(theta), _MOST_COMPONENTS), model.device)]
        prior_sd = prior[:, model.theta].std(0) + 1e-12
        count = min(len(theta), _NEIGHBOURS_PER_PARAMETER * theta.shape[1] + 2)
        nearest = torch.cdist(centres / prior_sd, theta / prior_sd).topk(count, largest=False).indices
        offsets = theta[nearest] - theta[nearest].mean(1, keepdim=True)
        local = offsets.mT @ offsets / count
        # Neighbours may lie in a plane, or share a discrete value.
        local += torch.diag_embed(1e-10 * linalg.diagonal(local) + 1e-16)
        for index in model.theta_space.stairs:
            local[:, index, index] += 0.1

        means = prior_mean.repeat(len(centres), 1)
        means[:, model.theta] = centres
        covariances = prior_covariance.repeat(len(centres), 1, 1)
        covariances[:, model.theta, model.theta] = local
        self._mixture = blend(
            (1 - _PRIOR_SHARE, Mixture.of(torch.ones_like(means[:, 0]), means, covariances)),
            (_PRIOR_SHARE, Mixture.of(means.new_ones(1), prior_mean, prior_covariance)),
        )

    def sample(self, count: int, generator: Generator) -> Tensor:
        mixture = self._mixture
        components = randomness.categorical(generator, mixture.log_weights.expand(count, -1))
        return mixture.locate(components, randomness.normal(generator, count, mixture.means.shape[1]))

    def path(self, block: Block, power: float) -> LogDensity:
        def log_density(positions: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            end, end_gradient = block(positions, gradient)
            if power > 1 - 1e-12:
                return end, end_gradient
            start, start_gradient = self._mixture.with_gradient(positions)
            return (1 - power) * start + power * end, (1 - power) * start_gradient + power * end_gradient

        return log_density

    def log_ratio(self, block: Block, positions: Tensor) -> Tensor:
        return block(positions, False)[0] - self._mixture.log_density(positions)


def near_positions(model: Model, runs: Tensor) -> Tensor:
    """The distinct parameters of these runs, in unconstrained coordinates."""
    theta = runs[:, model.field.x.shape[1] :].unique(dim=0)
    free = model.theta_space.to_free(theta).nan_to_num(0.0)
    return torch.where(model.theta_space.boxed, free.clamp(-_FARTHEST, _FARTHEST), free)


def reference_for(model: Model) -> Reference:
    """The one that suits the model's emulator."""
    runs = model.emulator.near_runs
    if runs is None or not model.theta_space.size:
        return Reference(model)
    theta = near_positions(model, runs)
    sds = torch.linalg.svdvals(theta - theta.mean(0)) / len(theta) ** 0.5
    return Reference(model) if sds.clamp(max=1).prod() > _WIDE else NearRuns(model, runs)
