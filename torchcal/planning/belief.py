"""What the runs so far say: the usual model, with its hyperparameters at their modes, and particles from it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration import search
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.measurements.errors import has_discrepancy
from torchcal.calibration.model import Model
from torchcal.calibration.prior_bounds import make_model
from torchcal.calibration.site_fitting import fit_sites, with_sites
from torchcal.calibration.weight import Gate
from torchcal.devices import choose_device
from torchcal.emulator import choices
from torchcal.emulator.fitting import fit_emulator
from torchcal.gp import linalg
from torchcal.mcmc import tempering
from torchcal.mcmc.jump import jump
from torchcal.mcmc.mixture import fit_mixture
from torchcal.mcmc.types import LogDensity
from torchcal.planning.chances import Chances
from torchcal.study import Study
from torchcal.study.neighbours import shared_points

POWER, INFLATION, CURIOSITY = 0.7, 2.0, 0.5
_MOST_PARTICLES, _FEWEST_PARTICLES = 600, 96
_JUMPS = 4
_FLOPS = 3e8  # of one evaluation of all the particles


@dataclass(frozen=True)
class Particles:
    """Positions of the model's main block.

    Attributes:
        theta: `n x parameters` on the unit cube.
        chance, x: that theta is admissible, and the inputs that decide it.
    """

    free: Tensor
    theta: Tensor
    chance: Tensor
    x: Tensor


class _Widened(MainBlock):
    """A likelihood that also covers where the posterior might turn out to lie, which is what finds other modes.

    The emulator's variance is inflated, part of the penalty for its size is returned, and the whole is flattened.
    """

    def __init__(self, model: Model, values: Tensor, precision: Tensor) -> None:
        super().__init__(model, values)
        self.precision = precision

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        theta, errors = self.model.split_main(values)
        mean, covariance, pull = self.emulator(theta, gradient)
        density, by_mean, by_covariance, by_errors = self.observe(mean, INFLATION * covariance, errors, gradient)
        ratio = 1 + INFLATION * linalg.diagonal(covariance).clamp(min=0) * self.precision
        density = POWER * (density + 0.5 * CURIOSITY * ratio.log().sum((1, 2)))
        if not gradient:
            return density, values
        by_covariance = INFLATION * (by_covariance + torch.diag_embed(0.5 * CURIOSITY * self.precision / ratio))
        return density, POWER * torch.cat([pull(by_mean, by_covariance), by_errors], 1)


def _for_planning(study: Study) -> Study:
    study = study.with_settings(choices.for_planning(study) | {"discrepancy.enabled": has_discrepancy(study)})
    return study.with_settings(choices.resolve(study))


class Belief:
    """The particles come by tempering (Del Moral, Doucet and Jasra 2006), weighted by the chance of admissibility.

    Attributes:
        values: one row of all the model's values, of which the noise and discrepancy are typical.
        information: how precisely the measurements pin the emulator's series down, at those values.
        posterior: the emulator's.
        wide, draws: particles from the widened posterior, and from the posterior.
    """

    @torch.no_grad()
    def __init__(self, study: Study, seed: int, fewest: int = 0) -> None:
        study.require_objects()
        study.require_calibration()
        self.study, self.device = _for_planning(study), choose_device(study.settings.sampler.device)
        self.seed = seed = randomness.derive_seed(seed, "belief", len(study.success))
        self.generator = randomness.stream(self.device, seed)
        model, _ = make_model(self.study, fit_emulator(self.study, self.device, seed, validate=False))
        self.model = model = with_sites(model, fit_sites(model, randomness.stream(self.device, seed, "sites")))
        self.posterior = model.emulator.posterior()
        self.chances = Chances(study, self.device, seed)
        settings, runs = len(model.field.x), model.emulator.rank
        flops = model.emulator.series * settings * runs * (runs + settings + 30)
        self.count = max(fewest, int(min(_MOST_PARTICLES, max(_FEWEST_PARTICLES, _FLOPS // flops))))
        self._weight = None if self.chances.fit is None and model.weight is None else self._log_weight
        free = search.typical_position(model, self.count, self.generator)
        self._hold(free)
        widened = _Widened(model, self.values, self.information.measured)
        self.wide = self._particles(self._mixed(widened, self._temper(widened, self._from_prior())))
        self.block = MainBlock(model, self.values, widened.emulator)
        self.log_ratio = self._height(self.block, self.wide.free) - self._height(widened, self.wide.free)
        self.draws = self._particles(self._mixed(self.block, self._bridge(widened)))
        if not model.linked:
            free[:, model.main] = self.draws.free.median(0).values
            self._hold(free)

    def _hold(self, free: Tensor) -> None:
        self.values = self.model.space.values(free)
        held = self.model.split(self.values)
        self.information = self.model.likelihood.given(held.auxiliary).information(held.errors)

    def _log_weight(self, free: Tensor) -> Tensor:
        theta = self.model.theta_of(free).nan_to_num(0.5).flatten(0, 1)
        return Gate(self.model)(free) + self.chances.of_theta(theta)[0].clamp(min=1e-12).log().view(free.shape[:2])

    def _from_prior(self) -> Tensor:
        points = search.allowed_by_user(self.model, self.generator)
        return points[tempering.resample(self._log_weight(points[None])[0], self.count, self.generator)]

    @staticmethod
    def _height(block: MainBlock, free: Tensor) -> Tensor:
        return block.log_likelihood(block.space.values(free), False)[0].nan_to_num(-math.inf, -math.inf, -math.inf)

    def _temper(self, block: MainBlock, start: Tensor) -> Tensor:
        return tempering.temper(
            block.tempered,
            lambda free: self._height(block, free),
            start,
            self.generator,
            self._weight,
            block.space.stairs,
        )[0]

    def _bridge(self, widened: MainBlock) -> Tensor:
        def between(power: float) -> LogDensity:
            def log_density(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
                if power > 1 - 1e-9:
                    return self.block(free, gradient)
                (a, by_a), (b, by_b) = widened(free, gradient), self.block(free, gradient)
                return torch.lerp(a, b, power), torch.lerp(by_a, by_b, power)

            return log_density

        def log_ratio(free: Tensor) -> Tensor:
            return self._height(self.block, free) - self._height(widened, free)

        return tempering.temper(between, log_ratio, self.wide.free, self.generator, self._weight, widened.space.stairs)[
            0
        ]

    def _mixed(self, block: MainBlock, free: Tensor) -> Tensor:
        """Jumps between the modes, whose shares tempering alone leaves to chance."""
        for _ in range(_JUMPS):
            free = block.space.shaken(free, self.generator)
            spread = free + 1e-5 * randomness.normal(self.generator, *free.shape)
            mixture = fit_mixture(spread, self.generator, groups=block.space.configurations(free)).widened(1.1)
            free = jump(block, free, mixture, 2, self.generator, self._weight)[0]
        return free

    def _particles(self, free: Tensor) -> Particles:
        theta = self.model.theta_of(free)
        return Particles(free, theta, *self.chances.of_theta(theta))

    @cached_property
    def repeats(self) -> list[np.ndarray]:
        """The successful runs that share a point, in groups."""
        return shared_points(host.to_numpy(self.model.emulator.points))

    @cached_property
    def scatter(self) -> Tensor:
        """For each series, the part of its nugget that repeated runs show to be the simulator's own randomness."""
        basis, fit = self.model.emulator.basis, self.posterior
        squares, spare = torch.zeros_like(fit.nugget), torch.zeros_like(fit.nugget)
        for group in self.repeats:
            rows = host.to_tensor(group, self.device, np.int64)
            own = (
                basis.scores[:, rows]
                if basis.known is None
                else basis.scores[:, rows].where(basis.known[:, rows] > 0, torch.nan)
            )
            squares += (own - own.nanmean(1, keepdim=True)).square().nansum(1)
            spare += (own.isfinite().sum(1) - 1).clamp(min=0)
        return fit.nugget.minimum(25 * squares / spare.clamp(min=1))
