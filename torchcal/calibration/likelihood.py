"""The likelihood of the measurements, given the emulator's moments at their settings.

It is the normal likelihood of `measurements/`, changed by any `terms/`. Nothing outside those two folders and this file
knows which likelihood an output has. `errors` are the hyperparameters of the discrepancy and of the normal noise, then
the terms' own parameters. The shapes are those of `measurements.observation`.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal.calibration.measurements.cells import WholeCells
from torchcal.calibration.measurements.linearisation import Linearisation
from torchcal.calibration.measurements.linked import LinkedOutputs
from torchcal.calibration.measurements.observation import Evaluation, GivenErrors, Observation, no_gradient
from torchcal.calibration.measurements.reduction import Reduction
from torchcal.calibration.measurements.separate import SeparateOutputs
from torchcal.calibration.terms.assembly import assemble
from torchcal.calibration.terms.latent import LatentValues
from torchcal.calibration.terms.sites import Sites
from torchcal.calibration.terms.term import Factor, NormalView, Term, TermState
from torchcal.emulator.fitted import FittedEmulator, Moments
from torchcal.gp import linalg
from torchcal.study import Study

SomeTerm = TypeVar("SomeTerm", bound=Term)


class FieldLikelihood:
    """
    Attributes:
        table, field: the measurements as the normal algebra takes them, one by one and as cells.
        errors: the model of the discrepancy and of the normal noise.
        linked: whether the outputs are one normal vector, which makes the errors costly to change.
        quantities: all that `errors` stands for in the methods.
        auxiliary: how many auxiliary variables the terms have, together.
    """

    def __init__(self, study: Study, emulator: FittedEmulator, sites: Sites | None = None) -> None:
        parts = assemble(study, emulator, sites)
        self.basis = emulator.basis
        self.table = parts.table
        self.observation = parts.observation
        self.terms = parts.terms
        self.field = parts.observation.field
        self.errors = parts.observation.errors
        self.linked = isinstance(parts.observation, LinkedOutputs)
        self.quantities = [*self.errors.quantities, *(q for term in self.terms for q in term.quantities)]
        self.auxiliary = sum(term.auxiliary for term in self.terms)
        secant = parts.additive & (not self.errors.enabled)
        self.linearisation = Linearisation(self.basis, self.field, secant, parts.untransformed)

    @property
    def smooth(self) -> bool:
        """Whether its gradient tells its whole shape."""
        return all(term.smooth for term in self.terms)

    @property
    def reduction(self) -> Reduction | None:
        """How the cells are reduced, if they are so many."""
        return self.observation.reduction if isinstance(self.observation, LinkedOutputs) else None

    @property
    def sites(self) -> Sites | None:
        """The normal approximations that a draw's auxiliary variables refer to, if any likelihood needs such."""
        latent = self.term(LatentValues)
        return None if latent is None else latent.sites

    def term(self, kind: type[SomeTerm]) -> SomeTerm | None:
        """Its term of this class, if it has one."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def by_term(self, auxiliary: Tensor) -> Iterator[tuple[Term, Tensor]]:
        """Each term, with its own columns of the auxiliary variables."""
        return zip(self.terms, auxiliary.split([term.auxiliary for term in self.terms], -1), strict=True)

    def given(self, auxiliary: Tensor) -> "ConditionalLikelihood":
        """The likelihood with each chain's auxiliary variables held."""
        return ConditionalLikelihood(self, auxiliary)

    def robust_start(self, means: Tensor, errors: Tensor) -> Tensor | None:
        """One row of auxiliary variables to search for the modes from, or None if zeros will do: see `Term`."""
        starts = [term.robust_start(means, errors) for term in self.terms]
        if all(start is None for start in starts):
            return None
        pairs = zip(self.terms, starts, strict=True)
        return torch.cat([means.new_zeros(1, term.auxiliary) if own is None else own for term, own in pairs], 1)

    def declare_auxiliary(self, sites: dict[str, Tensor]) -> list[Tensor]:
        """Sample the auxiliary variables as Pyro sites, which are added to `sites`. Returns each term's values."""
        declared = [term.declare_auxiliary(sites) for term in self.terms]
        return [values for values in declared if values is not None]

    def noise_stretch(self, draws: int) -> Tensor:
        """`draws x outputs` factors on the variance of a new measurement's normal noise."""
        factors = self.field.x.new_ones(draws, len(self.field.spare))
        for term in self.terms:
            factors[:, term.outputs] = term.noise_stretch(draws).unsqueeze(-1)
        return factors

    def as_normal(self, typical: Tensor, draws: Callable[[], list[TermState]]) -> NormalView:
        """Normal measurements that stand in for the real ones in the checks.

        Args:
            typical: the posterior medians of the auxiliary variables.
            draws: computes each term's state at a few posterior draws.
        """
        count = len(self.table.value)
        view = NormalView(self.table, np.isnan(self.table.sd), np.full(count, np.inf), np.zeros(count, bool))
        for index, (term, own) in enumerate(self.by_term(typical)):
            view = term.as_normal(view, own, lambda index=index: draws()[index])  # type: ignore[misc]
        return view

    def resolutions(self, series: Tensor) -> dict[int, Tensor]:
        """For each output that is constrained without measurements, what stands for its noise sd at some points.

        Args:
            series: the emulator's `series x points` means.
        """
        found: dict[int, Tensor] = {}
        for term in self.terms:
            resolution = term.resolution(series)
            if resolution is not None:
                found |= dict(zip(term.outputs.tolist(), resolution, strict=True))
        return found


@dataclass(frozen=True)
class Information:
    """How precisely the measurements pin the emulator's series down, with the errors at some typical values.

    Attributes:
        series: `series x settings` precisions, in all.
        measured: the part of those that comes from measurements, and so has a determinant in the likelihood.
        cells: the precision of each cell's true value.
        truncated: the variance that a basis leaves out, over that of the other errors, in the worst direction.
    """

    series: Tensor
    measured: Tensor
    cells: Tensor
    truncated: float


class ConditionalLikelihood:
    """The likelihood with each chain's auxiliary variables held. Several blocks can share one."""

    def __init__(self, likelihood: FieldLikelihood, auxiliary: Tensor) -> None:
        self._likelihood = likelihood
        self._terms = list(likelihood.by_term(auxiliary))
        field = likelihood.field
        for term, own in self._terms:
            field = term.reweighted(field, own)
        self.observation = likelihood.observation
        if field is not likelihood.field:
            self.observation = likelihood.observation.with_field(field)

    def blurred(self) -> Self:
        """A likeness whose gradient can steer a trajectory, where the likelihood is not `smooth`."""
        other = copy.copy(self)
        other._terms = [(term.blurred(), own) for term, own in self._terms]
        return other

    def _factors(self, held_errors: Tensor | None) -> list[Factor]:
        factors = [term.factor(self.observation, own, held_errors) for term, own in self._terms]
        return [factor for factor in factors if factor is not None]

    def of_all(self) -> Factor:
        """As a function of the emulator's moments and the errors together. The outputs must not be linked."""
        assert isinstance(self.observation, SeparateOutputs)
        normal: Factor = self.observation
        factors = self._factors(None)
        if not factors:
            return normal

        def evaluate(mean: Tensor, covariance: Tensor, errors: Tensor, gradient: bool) -> Evaluation:
            return _product([factor(mean, covariance, errors, gradient) for factor in (normal, *factors)])

        return evaluate

    def of_moments(self, errors: Tensor) -> GivenErrors:
        """As a function of the emulator's moments, with a row of errors for each chain, or one for all."""
        normal = self.observation.given(errors)
        factors = self._factors(errors)
        if not factors:
            return normal

        def evaluate(mean: Tensor, covariance: Tensor, gradient: bool) -> Evaluation:
            others = [factor(mean, covariance, no_gradient(mean), gradient) for factor in factors]
            return _product([normal(mean, covariance, gradient), *others])

        return evaluate

    def of_errors(self, moments: Moments) -> Callable[[Tensor, bool], tuple[Tensor, Tensor]]:
        """As a function of linked outputs' errors, with its gradient, at each chain's moments."""
        assert isinstance(self.observation, LinkedOutputs)
        normal = self.observation.by_errors(moments.mean, moments.covariance)
        factors = self._factors(None)

        def evaluate(errors: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            density, by_errors = normal(errors, gradient)
            for factor in factors:
                other = factor(moments.mean, moments.covariance, errors, gradient)
                density = density + other.density
                by_errors = by_errors + other.by_errors
            return density, by_errors

        return evaluate

    def states(self, mean: Tensor, covariance: Tensor, errors: Tensor) -> list[TermState]:
        """Each term's, at each chain's moments and errors."""
        return [TermState(self.observation, mean, covariance, errors, own) for _, own in self._terms]

    def _each(self, step: Callable[[Term, TermState], Tensor], moments: Moments, errors: Tensor) -> Tensor:
        pairs = zip(self._terms, self.states(moments.mean, moments.covariance, errors), strict=True)
        return torch.cat([step(term, state) for (term, _), state in pairs], 1)

    def redrawn(self, moments: Moments, errors: Tensor, generator: Generator | None) -> Tensor:
        """New auxiliary variables: a draw, or with no generator a step of expectation-maximisation."""
        if generator is None:
            return self._each(lambda term, state: term.expected(state), moments, errors)
        return self._each(lambda term, state: term.redraw(state, generator), moments, errors)

    def auxiliary_gradient(self, moments: Moments, errors: Tensor) -> Tensor:
        """The log likelihood's gradient by the auxiliary variables."""
        return self._each(lambda term, state: term.auxiliary_gradient(state), moments, errors)

    def for_kriging(self, mean: Tensor, covariance: Tensor, errors: Tensor) -> Observation:
        """The normal measurements on which one draw's predictions are conditioned."""
        observation = self.observation
        for (term, _), state in zip(self._terms, self.states(mean, covariance, errors), strict=True):
            field = term.for_kriging(state._replace(observation=observation))
            if field is not observation.field:
                observation = observation.with_field(field)
        return observation

    def information(self, errors: Tensor) -> Information:
        """At one row of errors."""
        likelihood = self._likelihood
        field = self.observation.field
        measured = errors.new_zeros(likelihood.basis.loadings.shape[1], len(field.x))
        of_cells = errors.new_zeros(0)
        truncated = 0.0
        if field.cells:
            linked = self.observation if isinstance(self.observation, LinkedOutputs) else None
            cells = linked.cells if linked else WholeCells(field, likelihood.errors, likelihood.basis)
            covariance = cells.covariance(errors)[0]
            sd = linalg.diagonal(covariance).sqrt()
            whitener = linalg.invert_lower(linalg.cholesky(covariance / torch.outer(sd, sd))[None])[0] / sd
            measured = (whitener @ cells.design.flatten(-2)).square().sum(-2).view_as(measured)
            of_cells = whitener.square().sum(0)
            if likelihood.reduction is not None:  # so many others leave a cell little but its noise
                of_cells = 1 / likelihood.errors.noise_variance(errors, field)[0]
            if cells.truncation is not None:
                share = float(torch.linalg.eigvalsh((whitener @ cells.truncation @ whitener.T).nan_to_num(0.0)).max())
                truncated = share / max(1 - share, 1e-3)
        others = [term.series_precision() for term, _ in self._terms]
        return Information(sum((own for own in others if own is not None), measured), measured, of_cells, truncated)


def _product(factors: list[Evaluation]) -> Evaluation:
    """The evaluation of several factors together."""
    return Evaluation(*(sum(others, first) for first, *others in zip(*factors, strict=True)))
