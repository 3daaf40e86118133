"""Student-t noise, as normal noise whose precision each measurement multiplies by a weight of its own.

With weights w ~ Gamma(nu / 2, nu / 2), the noise is Student's t with nu degrees of freedom (Andrews and Mallows 1974).
Given the weights the model is normal, so the emulator and the discrepancy are still integrated out exactly. The
auxiliary variables are the weights' logarithms, and are drawn by Gibbs steps (Geweke 1993).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.measurements.errors import ErrorModel
from torchcal.calibration.measurements.field import Field, MeasurementTable
from torchcal.calibration.terms.term import NormalView, Term, TermState
from torchcal.emulator.basis import Basis
from torchcal.likelihoods.noise import STUDENT_DEGREES

_DISCOUNTED = 0.2  # a median weight below this is that of a measurement over 4 of its noise's scales off


class ScaleMixture(Term):
    """
    Args:
        outputs: the indices of those whose noise is Student's t.
    """

    def __init__(
        self, outputs: list[int], table: MeasurementTable, field: Field, errors: ErrorModel, basis: Basis
    ) -> None:
        device = field.x.device
        self.outputs = host.to_tensor(outputs, device, np.int64)
        self._field = field
        self._errors = errors
        self._basis = basis
        self._is_own = np.isin(table.output, outputs)
        self._own = host.to_tensor(np.flatnonzero(self._is_own), device, np.int64)
        self.auxiliary = len(self._own)
        # Of every measurement, since the cells' statistics are all computed afresh.
        self._cell = host.to_tensor(table.cell, device, np.int64)
        self._value = host.to_tensor(table.value, device)
        self._precision = host.to_tensor(table.precision, device)

    def reweighted(self, field: Field, auxiliary: Tensor) -> Field:
        chains = len(auxiliary)
        log_weights = auxiliary.new_zeros(chains, len(self._cell)).index_copy_(1, self._own, auxiliary)
        precision = self._precision * log_weights.exp()
        estimated = field.inverse_count > 0

        def by_cell(values: Tensor) -> Tensor:
            return values.new_zeros(chains, field.cells).index_add_(1, self._cell, values)

        total = by_cell(precision)
        value = by_cell(precision * self._value) / total
        scatter = by_cell(precision * (self._value - value[:, self._cell]).square())
        return replace(
            field,
            value=value,
            known_variance=~estimated / total,
            inverse_count=estimated / total,
            squares=value.new_zeros(chains, len(field.spare)).index_add_(1, field.output, scatter * estimated),
            log_factor=0.5 * (auxiliary.sum(1) - (total.log() + scatter * ~estimated).sum(1)),
        )

    def _standardised_squares(self, errors: Tensor, fitted: Tensor, variance: Tensor) -> Tensor:
        """E[(y - f)^2] / scale^2 for each of its measurements, where the cells' f have these moments."""
        field = self._field
        estimated = self._errors.noise_sd(errors)[:, field.output].square()
        noise_variance = torch.where(field.inverse_count > 0, estimated, 1.0)
        cell = self._cell[self._own]
        squares = (self._value[self._own] - fitted[:, cell]).square() + variance[:, cell]
        return squares * self._precision[self._own] / noise_variance[:, cell]

    def _squares(self, state: TermState, generator: Generator | None) -> Tensor:
        """`_standardised_squares` at a draw of the true values, or with no generator averaged over them."""
        noise = state.observation.noise(state.mean, state.covariance, state.errors, generator)
        return self._standardised_squares(state.errors, state.observation.field.value - noise.mean, noise.variance)

    def redraw(self, state: TermState, generator: Generator) -> Tensor:
        """Given the true values, w = chi-squared(nu + 1) / (nu + squared standardised residual)."""
        rates = STUDENT_DEGREES + self._squares(state, generator).clamp(min=0)
        chi_squared = randomness.normal(generator, *rates.shape, STUDENT_DEGREES + 1).square().sum(-1)
        return _unless_failed((chi_squared / rates).log(), state.auxiliary)

    def expected(self, state: TermState) -> Tensor:
        rates = STUDENT_DEGREES + self._squares(state, None).clamp(min=0)
        return _unless_failed(((STUDENT_DEGREES + 1) / rates).log(), state.auxiliary)

    def robust_start(self, means: Tensor, errors: Tensor) -> Tensor:
        """The weights for the median misfit over the prior, so that no discrepancy first grows around an outlier."""
        field = self._field
        basis = self._basis
        fitted = basis.offset[field.output] + (basis.loadings[field.output].T * means[:, :, field.setting]).sum(1)
        squares = self._standardised_squares(errors, fitted, 0 * fitted).nanmedian(0, keepdim=True).values
        return ((STUDENT_DEGREES + 1) / (STUDENT_DEGREES + squares.nan_to_num(0.0))).log()

    def auxiliary_gradient(self, state: TermState) -> Tensor:
        """By Fisher's identity."""
        return 0.5 * (1 - state.auxiliary.exp() * self._squares(state, None))

    def declare_auxiliary(self, sites: dict[str, Tensor]) -> Tensor:
        half = self._value.new_full((self.auxiliary,), STUDENT_DEGREES / 2)
        sites["noise.weights"] = pyro.sample("noise.weights", dist.Gamma(half, half).to_event(1))
        return sites["noise.weights"].log()

    def noise_stretch(self, draws: int) -> Tensor:
        """The mean of 1 / w over each of so many equal shares of the weights' prior, so that the variance is exact."""
        half = STUDENT_DEGREES / 2
        edges = special.gammaincinv(half, np.linspace(0, 1, draws + 1))
        means = draws * half / (half - 1) * np.diff(special.gammainc(half - 1, edges))
        return host.to_tensor(np.random.default_rng(0).permutation(means), self._value.device)

    def as_normal(self, view: NormalView, typical: Tensor, draws: Callable[[], TermState]) -> NormalView:
        log_weights = np.zeros(len(self._is_own))
        log_weights[self._is_own] = host.to_numpy(typical)
        discounted = log_weights < math.log(_DISCOUNTED)
        # A discounted measurement is left with a residual of about one sd, which neither shows nor hides a misfit.
        weight = view.table.weight * np.exp(log_weights) * np.where(discounted, _DISCOUNTED, 1.0)
        degrees = np.where(self._is_own, STUDENT_DEGREES, view.degrees)
        return replace(view, table=replace(view.table, weight=weight), degrees=degrees, discounted=discounted)


def _unless_failed(new: Tensor, old: Tensor) -> Tensor:
    """A chain whose factorisation failed keeps its weights."""
    return torch.where(new.isfinite().all(1, keepdim=True), new, old)
