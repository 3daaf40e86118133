"""A plugin that is accurate only around the posterior, behind the interface that the other layers use."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host
from torchcal.emulator.fitted import EmulatorAccount, EmulatorPosterior, Prediction, Slice
from torchcal.emulator.interface import Emulator
from torchcal.emulator.plugged import PluginEmulator, PluginFit, PluginSetup
from torchcal.emulator.region import Locator, Region, local_basis
from torchcal.gp import linalg
from torchcal.gp.correlation import join
from torchcal.mcmc.workers import Workers
from torchcal.study import Study

# The most error that the likelihood allows for, as a sum of variances in units of the noise's. A result with half as
# much fails the check `emulator` by far, so this changes none that passes.
_MOST_CLAIMED = 9.0
_Z90 = 1.6448536269514722  # the half-width of a normal's central 90% interval, in sds


class _Saturated(EmulatorPosterior):
    """The plugin's posterior with its covariance scaled down where the claimed error exceeds `_MOST_CLAIMED`.

    Args:
        precision: for each series, that of the measurements.
    """

    def __init__(self, plain: EmulatorPosterior, precision: Tensor) -> None:
        self._plain = plain
        self._precision = precision
        self.nugget = plain.nugget
        self.prior_variance = plain.prior_variance

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._plain.joint(points)
        claimed = linalg.diagonal(covariance).mean(-1) @ self._precision
        factor = (1 + (claimed / _MOST_CLAIMED).square()).rsqrt()
        return mean, covariance * factor[..., None, None, None]


class _LocalPosterior(EmulatorPosterior):
    """The plugin's posterior, except that the likelihood, which asks for `on_slice`, sees the saturated one."""

    def __init__(self, plain: EmulatorPosterior, precision: Tensor) -> None:
        self._plain = plain
        self._saturated = _Saturated(plain, precision)
        self.nugget = plain.nugget
        self.prior_variance = plain.prior_variance

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._plain.joint(points)

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._plain.marginals(points)

    def draw_function(self, knots: Tensor, generator: Generator) -> Callable[[Tensor], Tensor]:
        return self._plain.draw_function(knots, generator)

    def on_slice(self, x: Tensor) -> Slice:
        return self._saturated.on_slice(x)


class LocalEmulator(PluginEmulator):
    """Outside its region the plugin's variance is changed in two ways, for two purposes.

    The likelihood sees less of it. Real measurements are never fitted perfectly, and a variance of thousands of noise
    variances would explain the rest away, which invents a fit wherever nothing is known. Its determinant would also
    fence the posterior in where the runs are. With the variance bounded, the extrapolated mean decides.

    Predictions see more of it: they are widened until they cover the remote runs.
    """

    def __init__(self, setup: PluginSetup, fit: PluginFit) -> None:
        super().__init__(setup, fit)
        assert fit.region is not None
        self.region = fit.region
        self.near_runs = self.points[self.region.near]
        # Its series are taken to share one factorisation, whose cost is the square of the runs for all of them.
        self.rank = math.ceil(len(self.points) / math.sqrt(self.series))
        self._outputs = setup.outputs
        # Its hyperparameters have seen the left-out runs. That matters until the region has, beyond the runs for a
        # plane, many more than a quadratic has coefficients.
        size = self.points.shape[1]
        spare = max(len(self.near_runs) - size - 1, 1)
        self.optimism = math.sqrt(1 + math.comb(size + 2, 2) / spare)

    def posterior(self, values: Tensor | None = None) -> EmulatorPosterior:
        return _LocalPosterior(super().posterior(), self.region.series_precision(self.basis))

    @cached_property
    def _held_out(self) -> Prediction:
        return super().leave_one_out()

    @cached_property
    def _errors(self) -> Tensor:
        """`runs x outputs` errors of the held-out predictions, in scaled units."""
        assert self._outputs is not None
        return self._held_out.mean - self._outputs

    def near_error(self) -> float:
        """The root-mean-square length of the held-out errors in the region, in sds of the noise."""
        return float((self._errors[self.region.near].square() * self.region.precision).nansum(1).mean().sqrt())

    def _claimed(self, variance: Tensor) -> Tensor:
        """For each of `points x outputs` variances, their sum in units of the noise's."""
        return variance @ self.region.precision

    @cached_property
    def _far_variance(self) -> Tensor:
        """For each output, a variance for each unit of `_claimed` whose 90% intervals cover the remote runs."""
        claimed = self._claimed(self._held_out.variance)
        far = (claimed > 1) & ~self.region.near
        if not far.any():
            return torch.zeros_like(self.region.precision)
        relative = self._errors[far].abs() / claimed[far].sqrt().unsqueeze(-1)
        return (relative.nanquantile(0.9, 0, interpolation="higher") / _Z90).square().nan_to_num(0.0)

    def _widened(self, prediction: Prediction) -> Prediction:
        """The widening sets in where the plugin's own error reaches the size of the noise."""
        claimed = self._claimed(prediction.variance).unsqueeze(-1)
        far_variance = self._far_variance * claimed * (claimed / (1 + claimed))
        return Prediction(prediction.mean, prediction.variance.maximum(far_variance))

    def predict(self, points: Tensor, values: Tensor | None = None) -> Prediction:
        return self._widened(super().predict(points))

    def leave_one_out(self, values: Tensor | None = None) -> Prediction:
        return self._widened(self._held_out)

    def account(self, study: Study) -> EmulatorAccount:
        account = super().account(study)
        note = (
            f"The emulator is local: it is accurate around the {int(self.region.near.sum()):,} of the "
            f"{len(self.points):,} successful runs that fit best. Elsewhere its predictions have wide intervals, and "
            "its Sobol indices over the whole prior are rough."
        )
        return replace(account, notes=(note, *account.notes))


@torch.no_grad()
def fit_local(
    study: Study, plugin: type[Emulator], options: Mapping[str, Any], device: torch.device, seed: int, workers: Workers
) -> LocalEmulator:
    """With several settings of the inputs it is fitted twice, since only an emulator can tell each run's misfit."""

    def fit(region: Region) -> LocalEmulator:
        basis = local_basis(study, region)
        return LocalEmulator.fit(
            PluginSetup.of(study, plugin, options, basis, region), basis, seed, workers, True, region
        )

    locator = Locator(study, device)
    emulator = fit(locator.by_runs())
    if len(locator.x) == 1:
        return emulator
    points = join(host.to_tensor(locator.x, device), emulator.points[:, locator.x.shape[1] :])
    predicted = emulator.to_outputs(*emulator.posterior().marginals(points.flatten(0, 1)))
    mean, variance = (host.to_numpy(part.unflatten(0, points.shape[:2])) for part in predicted)
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs]).T
    with np.errstate(over="ignore"):  # a remote run's may be infinite
        native = (centres + scales * mean, scales * np.sqrt(variance))
    return fit(locator.by_outputs(*native))
