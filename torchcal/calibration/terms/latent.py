"""Any likelihood, exactly, by sampling the true values as a correction to the normal algebra.

Given theta, the true values f at the measurements are normal a priori, from the emulator and the discrepancy. Each
cell's likelihood p(y | f) has a normal *site* s(f) that resembles it. With the sites for measurements, the evidence
Z(theta) has a closed form, and f is normal with a mean m and a covariance L L^T. Write f = m + L z. The posterior is

    prior(theta) Z(theta) N(z; 0, I) prod p(y | f) / s(f)

whatever the sites are, and where they are good the product is nearly constant. Sampling f itself would funnel when the
measurements are precise. The auxiliary variables are z, and are moved by elliptical slice sampling (Murray, Adams and
MacKay 2010). Where the emulator is certain and there is no discrepancy, f is the emulator's mean, and there is no z.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.measurements.field import Field, MeasurementTable
from torchcal.calibration.measurements.noise import TRUE_VALUE_SHARE
from torchcal.calibration.measurements.observation import Evaluation, Observation, TrueValues, for_each_row
from torchcal.calibration.terms.densities import CellDensities, GroupLikelihood
from torchcal.calibration.terms.quantile_residuals import working_response
from torchcal.calibration.terms.sites import Sites, propagate
from torchcal.calibration.terms.term import Factor, NormalView, Term, TermState
from torchcal.errors import UnsampledLikelihoodError

# The normal likelihood and the sites' own densities cancel. Beyond this many of a site's sds, rounding errors in that
# cancellation would exceed 1e-4, and the likelihood is taken for 0.
_FARTHEST = 1e6
_SLICE_STEPS = 2  # in each redraw. With good sites, one step all but forgets where it started.
_MOST_SHRINKS = 30  # of a slice's bracket, by which it has shrunk to nothing
# Predictions are conditioned on the drawn true values, as if measured with this share of their sites' variance. With
# none at all, a smooth discrepancy's covariance could not be factorised.
_KRIGING_SHARE = 1e-4
_NEW_MEASUREMENTS = 10_000  # simulated for each prediction, which gives its quantiles to about 0.02 sd


def with_sites(table: MeasurementTable, cells: Tensor, sites: Sites) -> MeasurementTable:
    """The table with normal replicates in these cells, whose means are the sites."""
    size = int(table.cell.max()) + 1
    mean = np.full(size, np.nan)
    variance = np.full(size, np.nan)
    mean[host.to_numpy(cells)] = host.to_numpy(sites.mean)
    variance[host.to_numpy(cells)] = host.to_numpy(sites.variance)
    replaced = ~np.isnan(mean[table.cell])
    sd = np.sqrt(variance * np.bincount(table.cell))[table.cell]
    return replace(table, value=np.where(replaced, mean[table.cell], table.value), sd=np.where(replaced, sd, table.sd))


class LatentValues(Term):
    """
    Args:
        normals: how many standard normals make a draw of the true values. 0 if they are the emulator's mean.
    """

    def __init__(self, densities: CellDensities, sites: Sites, field: Field, normals: int) -> None:
        self.densities = densities
        self.sites = sites
        self.outputs = torch.cat([group.outputs for group in densities.groups])
        self.quantities = [quantity for group in densities.groups for quantity in group.quantities]
        self.auxiliary = normals
        self._field = field
        self._site_variance = sites.variance * (1 - TRUE_VALUE_SHARE) if normals else sites.variance

    def _true_values(self, observation: Observation, errors: Tensor) -> TrueValues:
        if self.auxiliary:
            return observation.true_values(errors)
        return lambda mean, _: lambda normals: mean[:, self._field.output, self._field.setting]

    def _log_ratio(self, true_values: Tensor, errors: Tensor) -> Tensor:
        """The logarithm of prod p(y | f) / s(f), up to a constant, at `rows x all cells` true values."""
        own = true_values[:, self.densities.cells]
        squares = (own - self.sites.mean).square() / self._site_variance
        near = (squares < _FARTHEST**2).all(1, keepdim=True)
        log_ratio = self.densities(torch.where(near, own, self.sites.mean), errors) + 0.5 * squares
        return torch.where(near[:, 0], log_ratio.sum(1), -math.inf)

    def factor(self, observation: Observation, auxiliary: Tensor, held_errors: Tensor | None) -> Factor:
        """Its gradients are by autograd."""
        held = None if held_errors is None else self._true_values(observation, held_errors)

        def evaluate(mean: Tensor, covariance: Tensor, errors: Tensor, gradient: bool) -> Evaluation:
            arguments = [each.detach().requires_grad_(gradient) for each in (mean, covariance, errors)]
            mean, covariance, errors = arguments
            with torch.set_grad_enabled(gradient):
                true_values = held or self._true_values(observation, errors)
                drawn = true_values(mean, covariance)(for_each_row(auxiliary, len(mean)))
                density = self._log_ratio(
                    drawn, errors if held_errors is None else for_each_row(held_errors, len(mean))
                )
                total = density.sum()
            if not gradient:
                return Evaluation(density, mean, covariance, errors)
            return Evaluation(density.detach(), *torch.autograd.grad(total, arguments, materialize_grads=True))

        return evaluate

    def _log_ratio_of_normals(self, state: TermState) -> Callable[[Tensor], Tensor]:
        draw = self._true_values(state.observation, state.errors)(state.mean, state.covariance)
        return lambda normals: self._log_ratio(draw(normals), state.errors)

    def redraw(self, state: TermState, generator: Generator) -> Tensor:
        normals = state.auxiliary
        if self.auxiliary:
            log_ratio = self._log_ratio_of_normals(state)
            for _ in range(_SLICE_STEPS):
                normals = _elliptical_slice(log_ratio, normals, generator)
        return normals

    def auxiliary_gradient(self, state: TermState) -> Tensor:
        if not self.auxiliary:
            return state.auxiliary
        with torch.enable_grad():
            normals = state.auxiliary.detach().requires_grad_()
            return torch.autograd.grad(self._log_ratio_of_normals(state)(normals).sum(), normals)[0]

    def declare_auxiliary(self, sites: dict[str, Tensor]) -> Tensor | None:
        if not self.auxiliary:
            return None
        zeros = self.sites.mean.new_zeros(self.auxiliary)
        sites["noise.normals"] = pyro.sample("noise.normals", dist.Normal(zeros, 1 + zeros).to_event(1))
        return sites["noise.normals"]

    def _drawn(self, state: TermState) -> Tensor:
        return self._true_values(state.observation, state.errors)(state.mean, state.covariance)(state.auxiliary)

    def improved_sites(self, state: TermState) -> Sites:
        """The sites after a step of expectation propagation at one chain's theta and errors."""
        noise = state.observation.noise(state.mean, state.covariance, state.errors, None)
        mean = (state.observation.field.value - noise.mean)[0, self.densities.cells]
        variance = noise.variance[0, self.densities.cells]
        return propagate(self.sites, lambda values: self.densities(values, state.errors), mean, variance)

    def for_kriging(self, state: TermState) -> Field:
        field = state.observation.field
        own = torch.isin(field.output, self.outputs)
        return replace(
            field,
            value=torch.where(own, self._drawn(state), field.value).view_as(field.value),
            known_variance=torch.where(own, _KRIGING_SHARE * field.known_variance, field.known_variance),
        )

    def simulate(self, mean: Tensor, variance: Tensor, errors: Tensor, known_sd: Tensor) -> Tensor:
        generator = randomness.stream(mean.device, 0, "new measurements")
        draws = torch.arange(_NEW_MEASUREMENTS, device=mean.device) % len(mean)
        # Every point gets the same random numbers, so that a band along a curve is smooth.
        normals = randomness.normal(generator, len(draws), 1, 1)
        true_values = mean[draws] + variance[draws].clamp(min=0).sqrt() * normals
        parts = [self._simulate_group(group, true_values, errors[draws], known_sd) for group in self.densities.groups]
        return torch.cat(parts, -1)

    def _simulate_group(self, group: GroupLikelihood, true_values: Tensor, errors: Tensor, known_sd: Tensor) -> Tensor:
        outputs = group.outputs
        native = group.native(true_values[..., outputs], outputs)
        relative = self._field.relative[outputs]
        sd = torch.where(relative.isnan(), known_sd[:, outputs] * group.scales[outputs], relative * native.abs())
        try:
            drawn = group.noise.sample(native.flatten(1), group.parameters(errors, sd.flatten(1)), seed=0)
        except NotImplementedError:
            raise UnsampledLikelihoodError(
                f'{group.noise.key} cannot be sampled, so a new measurement cannot be predicted.\nPredict "reality".'
            ) from None
        return (drawn.view_as(native) - group.centres[outputs]) / group.scales[outputs]

    def as_normal(self, view: NormalView, typical: Tensor, draws: Callable[[], TermState]) -> NormalView:
        """By working responses at the posterior medians of the true values and of the likelihood's parameters."""
        state = draws()
        true_values = self._drawn(state).nanmedian(0).values
        errors = state.errors.median(0, keepdim=True).values
        value = view.table.value.copy()
        sd = view.table.sd.copy()
        estimated = view.estimated.copy()
        unjudged = view.unjudged
        for group in (group for group in self.densities.groups if len(group.measurements)):
            own = group.measurements
            estimated[own] = not all(quantity.fixed for quantity in group.quantities)
            fitted = true_values[group.cell]
            native = group.native(fitted, group.output)
            try:
                working = working_response(group.noise, group.measured, native, group.parameters(errors))
            except NotImplementedError:
                unjudged = f"{group.noise.key} cannot be sampled, so nothing shows how far off a measurement may be."
                continue
            scaled_sd = host.to_numpy(working.sd / group.scales[group.output])
            sd[own] = np.where(np.isnan(scaled_sd), sd[own], scaled_sd)
            value[own] = host.to_numpy(fitted) + sd[own] * host.to_numpy(working.residual)
        return replace(view, table=replace(view.table, value=value, sd=sd), estimated=estimated, unjudged=unjudged)


def _elliptical_slice(log_likelihood: Callable[[Tensor], Tensor], current: Tensor, generator: Generator) -> Tensor:
    """One step for each row of standard normals a priori, along the ellipse through it and a fresh draw."""
    chains = len(current)
    fresh = randomness.normal(generator, *current.shape)
    level = log_likelihood(current) + randomness.uniform(generator, chains).log()
    angle = 2 * math.pi * randomness.uniform(generator, chains)
    low = angle - 2 * math.pi
    high = angle
    result = current
    done = torch.zeros_like(level, dtype=torch.bool)
    for _ in range(_MOST_SHRINKS):
        proposal = current * angle.cos().unsqueeze(1) + fresh * angle.sin().unsqueeze(1)
        accepted = (log_likelihood(proposal) > level) & ~done
        result = torch.where(accepted.unsqueeze(1), proposal, result)
        done = done | accepted
        if done.all():
            break
        low = torch.where(angle < 0, angle, low)
        high = torch.where(angle < 0, high, angle)
        angle = torch.lerp(low, high, randomness.uniform(generator, chains))
    return result
