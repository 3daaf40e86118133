"""The planner's quick posterior: the usual model with its hyperparameters at their modes, as a few hundred particles.

Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006) carries them from the prior to a widened posterior, and from
there to the posterior. At every stage the prior is weighted by the probability of admissibility.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration import search
from torchcal.calibration.blocks import MainBlock
from torchcal.calibration.model import Model
from torchcal.calibration.prior_bounds import make_model
from torchcal.calibration.site_fitting import fit_sites, with_sites
from torchcal.calibration.weight import Gate
from torchcal.devices import choose_device
from torchcal.emulator import choices, contest
from torchcal.emulator.fitted import FittedEmulator
from torchcal.emulator.fitting import fit_emulator
from torchcal.gp import linalg
from torchcal.mcmc import tempering
from torchcal.mcmc.jump import jump
from torchcal.mcmc.metric import parted
from torchcal.mcmc.mixture import fit_mixture
from torchcal.mcmc.ridge import spread_along_ridge
from torchcal.mcmc.types import LogDensity
from torchcal.planning.success import SuccessProbability, with_usable_classifier
from torchcal.study import Study
from torchcal.study.neighbours import shared_points
from torchcal.study.requirements import has_discrepancy

# The widened likelihood: see `_WidenedBlock`. The posterior's particles are weighted from it, so it must stay near.
_POWER = 0.7
_INFLATION = 2.0
_REFUND = 0.5
# There are as many particles as one evaluation of about this many floating-point operations allows, within limits.
_OPERATIONS = 3e8
_MOST_PARTICLES = 600
_FEWEST_PARTICLES = 96
_MIXTURE_ROUNDS = 4  # times that a mixture is fitted to the particles, to propose jumps between modes
# A few repeats can understate a variance many times over. So their sd may be a fifth of the nugget's and explain it.
_REPEAT_ALLOWANCE = 25
# In widths of the unit cube. Under an unbounded prior, an emulator that extrapolates wildly can draw particles to any
# distance. A run out there would say nothing, and its values could overflow.
_FARTHEST = 20.0


@dataclass(frozen=True)
class Particles:
    """n equally weighted draws.

    Attributes:
        unconstrained: `n x size` coordinates of the model's main block: theta, and perhaps the noise and discrepancy.
        theta: `n x parameters` on the unit cube.
        p_admissible, critical_inputs: as in `Admissibility`.
    """

    unconstrained: Tensor
    theta: Tensor
    p_admissible: Tensor
    critical_inputs: Tensor


class _WidenedBlock(MainBlock):
    """A likelihood that also covers where the posterior may turn out to lie, which is what finds other modes.

    With L the likelihood, m and C the emulator's mean and covariance, and p_i the measurements' precisions, it is

        POWER (log L(m, INFLATION C) + REFUND / 2 sum_i log(1 + INFLATION C_ii p_i)).

    A normal likelihood's determinant penalises theta by half that sum for the emulator being uncertain there. Refunding
    a part of it draws particles to where runs are lacking.
    """

    def __init__(self, model: Model, values: Tensor, precision: Tensor) -> None:
        super().__init__(model, values)
        self.precision = precision

    def log_likelihood(self, values: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        theta, errors = self.model.split_main(values)
        moments = self.emulator(theta, gradient)
        inflated = self.observe(moments.mean, _INFLATION * moments.covariance, errors, gradient)
        ratio = 1 + _INFLATION * linalg.diagonal(moments.covariance).clamp(min=0) * self.precision
        density = _POWER * (inflated.density + 0.5 * _REFUND * ratio.log().sum((1, 2)))
        if not gradient:
            return density, values
        by_covariance = _INFLATION * (inflated.by_covariance + torch.diag_embed(0.5 * _REFUND * self.precision / ratio))
        by_theta = moments.backward(inflated.by_mean, by_covariance)
        return density, _POWER * torch.cat([by_theta, inflated.by_errors], 1)


def nan_as_impossible(log_density: Tensor) -> Tensor:
    """With minus infinity for whatever is not finite."""
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def _log_likelihood(block: MainBlock, unconstrained: Tensor) -> Tensor:
    density, _ = block.log_likelihood(block.space.values(unconstrained), False)
    return nan_as_impossible(density)


def _fit_for_planning(study: Study, device: torch.device, seed: int) -> tuple[Study, FittedEmulator]:
    """The study with every "auto" choice of model made, and its emulator. The global one takes a quick form."""
    study, local = contest.with_chosen_emulator(study, device, seed)
    study = study.with_settings(choices.for_planning(study) | {"discrepancy.enabled": has_discrepancy(study)})
    study = study.with_settings(choices.resolve(study))
    return study, local or fit_emulator(study, device, seed, validate=False)


class ParticlePosterior:
    """The posterior given a study's runs so far.

    Args:
        fewest: particles to have, at the least.
        ignore_failures: fit no classifier, so that it is the ordinary posterior.

    Attributes:
        emulator: the emulator's posterior, at its fitted hyperparameters.
        success: the classifier.
        count: how many particles there are.
        widened, draws: particles from the widened posterior, and from the posterior.
        log_ratio: at each widened particle, the log of its importance weight for the posterior.
        block: the posterior's density.
        values: one row of all the model's values, with a typical noise and discrepancy.
        information: how precisely the measurements pin the emulator's series down, at those values.
    """

    @torch.no_grad()
    def __init__(self, study: Study, seed: int, fewest: int = 0, ignore_failures: bool = False) -> None:
        study = with_usable_classifier(study)
        study.require_objects()
        study.require_calibration()
        self.device = choose_device(study.settings.sampler.device)
        # The label is part of the seed, and so of which runs a campaign makes.
        self.seed = randomness.derive_seed(seed, "belief", len(study.success))
        self.generator = randomness.stream(self.device, self.seed)

        self.study, emulator = _fit_for_planning(study, self.device, self.seed)
        model, _ = make_model(self.study, emulator)
        self.model = with_sites(model, fit_sites(model, randomness.stream(self.device, self.seed, "sites")))
        self.emulator = self.model.emulator.posterior()
        self.success = SuccessProbability(study, self.device, self.seed, ignore_failures)
        self.count = max(fewest, self._affordable_count())
        unweighted = self.success.fit is None and self.model.weight is None
        self._log_weight = None if unweighted else self._log_prior_weight

        typical = search.typical_position(self.model, self.count, self.generator)
        self._set_typical(typical)
        widened = _WidenedBlock(self.model, self.values, self.information.measured)
        self.widened = self._mixed(widened, self._temper_to_widened(widened))
        self.block = MainBlock(self.model, self.values, widened.emulator)
        self.log_ratio = self._log_ratio(widened, self.widened.unconstrained)
        self.draws = self._mixed(self.block, self._temper_from_widened(widened))
        if not self.model.linked:  # the particles then hold the noise and the discrepancy too
            typical[:, self.model.main] = self.draws.unconstrained.median(0).values
            self._set_typical(typical)

    def _affordable_count(self) -> int:
        emulator = self.model.emulator
        settings = len(self.model.field.x)
        per_particle = emulator.series * settings * emulator.rank * (emulator.rank + settings + 30)
        return int(min(_MOST_PARTICLES, max(_FEWEST_PARTICLES, _OPERATIONS // per_particle)))

    def _set_typical(self, unconstrained: Tensor) -> None:
        self.values = self.model.space.values(unconstrained)
        parts = self.model.split(self.values)
        self.information = self.model.likelihood.given(parts.auxiliary).information(parts.errors)

    def _log_prior_weight(self, unconstrained: Tensor) -> Tensor:
        """The log of the user's weight times the probability of admissibility, at `batch x tries x size` positions."""
        theta = self.model.theta_of(unconstrained).flatten(0, 1)
        own_weight = Gate(self.model)(unconstrained)
        p_admissible = self.success.admissibility(theta).probability.clamp(min=1e-12)
        return own_weight + p_admissible.log().view(unconstrained.shape[:2])

    def _log_ratio(self, widened: MainBlock, unconstrained: Tensor) -> Tensor:
        return _log_likelihood(self.block, unconstrained) - _log_likelihood(widened, unconstrained)

    def _temper_to_widened(self, widened: MainBlock) -> Tensor:
        reference, points = search.starting_points(self.model, self.generator)
        start = points[tempering.resample(self._log_prior_weight(points[None])[0], self.count, self.generator)]
        particles, _ = tempering.temper(
            partial(reference.path, widened),
            partial(reference.log_ratio, widened),
            start,
            self.generator,
            self._log_weight,
            widened.space.stairs,
            reference.evolutions,
        )
        return particles

    def _temper_from_widened(self, widened: MainBlock) -> Tensor:
        """Along the geometric path from the widened posterior, at the power 0, to the posterior, at 1."""

        def between(power: float) -> LogDensity:
            def log_density(unconstrained: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
                if power > 1 - 1e-9:
                    return self.block(unconstrained, gradient)
                start, start_gradient = widened(unconstrained, gradient)
                end, end_gradient = self.block(unconstrained, gradient)
                return torch.lerp(start, end, power), torch.lerp(start_gradient, end_gradient, power)

            return log_density

        particles, _ = tempering.temper(
            between,
            lambda unconstrained: self._log_ratio(widened, unconstrained),
            self.widened.unconstrained,
            self.generator,
            self._log_weight,
            widened.space.stairs,
        )
        return particles

    def _mixed(self, block: MainBlock, unconstrained: Tensor) -> Particles:
        """The particles after Metropolis jumps between the modes, whose shares tempering alone leaves to chance."""
        if self.model.may_lie_on_a_ridge:
            unconstrained = spread_along_ridge(block, unconstrained, self.generator, self._log_weight)
        for _ in range(_MIXTURE_ROUNDS):
            unconstrained = block.space.shaken(unconstrained, self.generator)
            # Resampling leaves copies, on which a component of the mixture would collapse.
            jittered = parted(unconstrained, 1e-5, self.generator)
            mixture = fit_mixture(jittered, self.generator, groups=block.space.configurations(unconstrained))
            unconstrained = jump(block, unconstrained, mixture.widened(1.1), 2, self.generator, self._log_weight)[0]
        unconstrained = self._without_strays(unconstrained)
        theta = self.model.theta_of(unconstrained)
        return Particles(unconstrained, theta, *self.success.admissibility(theta))

    def _without_strays(self, unconstrained: Tensor) -> Tensor:
        """With any particle that is far outside the cube replaced by another, or by a prior draw if all are."""

        def is_near(positions: Tensor) -> Tensor:
            return ((self.model.theta_of(positions) - 0.5).abs() <= _FARTHEST).all(1)

        near = is_near(unconstrained)
        if near.all():
            return unconstrained
        others = unconstrained[near]
        if not len(others):
            others = search.allowed_by_user(self.model, self.generator)
            others = others[is_near(others)]
        replacements = others[randomness.integers(self.generator, len(others), len(unconstrained))]
        return torch.where(near.unsqueeze(1), unconstrained, replacements)

    @cached_property
    def repeats(self) -> list[np.ndarray]:
        """The indices of the successful runs that share a point, in groups."""
        return shared_points(host.to_numpy(self.model.emulator.points))

    @cached_property
    def scatter(self) -> Tensor:
        """For each series, the part of its nugget that repeated runs show to be the simulator's own randomness."""
        basis = self.model.emulator.basis
        nugget = self.emulator.nugget
        sum_of_squares = torch.zeros_like(nugget)
        degrees_of_freedom = torch.zeros_like(nugget)
        for group in self.repeats:
            rows = host.to_tensor(group, self.device, np.int64)
            scores = basis.scores[:, rows]
            if basis.known is not None:
                scores = scores.where(basis.known[:, rows] > 0, torch.nan)
            sum_of_squares += (scores - scores.nanmean(1, keepdim=True)).square().nansum(1)
            degrees_of_freedom += (scores.isfinite().sum(1) - 1).clamp(min=0)
        return nugget.minimum(_REPEAT_ALLOWANCE * sum_of_squares / degrees_of_freedom.clamp(min=1))
