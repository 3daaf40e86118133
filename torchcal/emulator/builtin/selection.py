"""Choosing the emulator's specification by leave-one-out cross-validation.

There are two candidates. In the *baseline*, every "auto" setting is the paper's. The *flexible* one has a linear mean,
scale-free priors, the better transform for each output, and a heteroscedastic nugget on the runs that are far from the
measurements. They are compared by the log predictive density of the near runs, each left out in turn, in the outputs'
own units (Sundararajan and Keerthi 2001). The baseline stays unless it is clearly worse.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.emulator import choices, transforms
from torchcal.emulator.basis import Basis, asked_transforms, separate_outputs
from torchcal.emulator.builtin.cross_validation import (
    SeriesFit,
    cross_validate,
    fit_from_default_starts,
    fit_from_starts,
)
from torchcal.emulator.builtin.emulator import GPEmulator, Specification
from torchcal.emulator.builtin.heteroscedastic import HeteroscedasticNugget
from torchcal.emulator.builtin.kriging import Kriging
from torchcal.emulator.builtin.misfit import rank_runs
from torchcal.likelihoods.precision import known_precision
from torchcal.mcmc.workers import Workers
from torchcal.study import Study

# Each series is fitted several times, at a cost that is cubic in the runs. So larger designs are sampled.
MOST_SELECTION_RUNS = 400
_FEWEST_VALUES = 3  # that a series needs for a fit, or for a spread

# An emulator's error below this share of the noise sd adds 1% to the variance, so counts for nothing.
_NEGLIGIBLE_ERROR = 0.1
# An unknown noise sd is taken for this share of the least residual of any run. The rest may be that run's own misfit.
_NOISE_SHARE_OF_RESIDUAL = 0.5
# Runs are scored by a Student t with these degrees of freedom, so that no single one decides.
_DEGREES_OF_FREEDOM = 5.0

# A candidate must gain this much log density a run, and this much in all, which is a likelihood ratio of 20.
_LEAST_GAIN_PER_RUN = 0.1
_LEAST_TOTAL_GAIN = 3.0
# Once the flexible candidate has won, its linear mean and its nugget need only gain this much for some series to stay.
_LEAST_GAIN_OF_A_PART = 1

# The optimiser's starts. The lengths are shares of the unit cube's diagonal.
_START_LENGTHS = (0.8, 0.2)
_DENSE_SPACING = 0.1  # runs that are closer than this share could show a shorter length, which gets a start too
_START_NUGGET = 1e-3


class Selected(NamedTuple):
    """The chosen emulator, not yet fitted.

    Attributes:
        modes: its `series x size` unconstrained hyperparameters on the selection's runs, if they are worth keeping.
    """

    emulator: GPEmulator
    modes: Tensor | None


@dataclass(frozen=True)
class _Candidate:
    """One series under the flexible specification, with the log predictive density of each near run."""

    fit: SeriesFit
    log_densities: Tensor
    transform: str
    nugget: HeteroscedasticNugget | None


def select_model(study: Study, baseline: GPEmulator, seed: int, workers: Workers) -> Selected:
    """The baseline emulator, or the flexible one if that predicts the near runs clearly better."""
    return ModelSelection(study, baseline, seed, workers).select()


def _is_clear_gain(gains: Tensor, least_per_run: float = _LEAST_GAIN_PER_RUN) -> bool:
    """Whether the sum of the runs' gains in log density is both large, and over two standard errors."""
    total = gains.sum()
    large = total > max(_LEAST_TOTAL_GAIN, least_per_run * len(gains))
    return bool(large and total > 2 * gains.std() * math.sqrt(len(gains)))


class ModelSelection:
    """The state that the candidates' fits share.

    Attributes:
        runs: the indices of the runs on which every candidate is fitted and scored.
        flexible_specification: the baseline's, with every "auto" set to its flexible value.
        asked_transforms, trial_transforms: for each output, the baseline's transform and the one that is worth a trial.
        ranks: each run's misfit rank, which is 0 for a near run. It is known once the baseline has been fitted.
        negligible_variance: for each series, that of an error too small for the measurements to show. Likewise.
    """

    def __init__(self, study: Study, baseline: GPEmulator, seed: int, workers: Workers) -> None:
        self.study = study
        self.baseline = baseline
        self.seed = seed
        self.workers = workers
        self.runs = self._sample_runs()

        # A user's own kernel has its own trend and priors, and a user's own priors refer to the paper's emulator.
        settings = study.settings.emulator
        pinned = choices.is_pinned(study)
        may_change = isinstance(settings.kernel, str) and not pinned
        self.flexible_specification = Specification(
            linear=baseline.specification.linear or (may_change and settings.mean == "auto"),
            scaled=baseline.specification.scaled or (may_change and settings.lengths == "auto"),
        )

        self.asked_transforms = asked_transforms(study)
        self.trial_transforms = list(self.asked_transforms)
        if baseline.basis.truncation is None and not pinned:
            for index, output in enumerate(study.outputs):
                if output.transform == "auto":
                    self.trial_transforms[index] = transforms.candidate(study, index)

        self.ranks = torch.zeros_like(baseline.points[:, 0])
        self.negligible_variance = torch.zeros_like(baseline.basis.scores[:, 0])

    def select(self) -> Selected:
        baseline = self.baseline
        if not self._has_choice():
            return Selected(baseline, None)

        fits = self._fit_baseline()
        self._locate_measurements(fits)
        unchanged = Selected(baseline, None)
        if baseline.specification.scaled or len(self.runs) == len(baseline.points):
            unchanged = Selected(baseline, torch.cat([fit.unconstrained for fit in fits]))
        nugget_is_asked = self.study.settings.emulator.far_runs == "discounted"
        if not nugget_is_asked and all(self._errors_are_negligible(index, fit) for index, fit in enumerate(fits)):
            return unchanged

        flexible = GPEmulator(self.study, baseline.basis, specification=self.flexible_specification)
        candidates = self._fit_flexible(flexible, fits)
        before = torch.stack([self._log_densities(baseline.basis, index, fit) for index, fit in enumerate(fits)])
        gains = torch.stack([candidate.log_densities for candidate in candidates]) - before
        better_overall = _is_clear_gain(gains.sum(0), _LEAST_GAIN_PER_RUN * len(gains))
        better_for_one_series = any(map(_is_clear_gain, gains)) and gains.sum() > 0
        if better_overall or better_for_one_series or nugget_is_asked:
            return self._simplify(flexible, candidates)
        return unchanged

    def fit_series(self, emulator: GPEmulator, index: int) -> SeriesFit:
        """One series of this emulator, with a heteroscedastic nugget by `ranks`."""
        return self._fit_candidates(emulator, [index], None)[0].fit

    def _sample_runs(self) -> Tensor:
        """A random sample of the runs, or all of them if some series would have too few values in the sample."""
        baseline = self.baseline
        order = randomness.permutation(randomness.stream(baseline.device, self.seed, "trials"), len(baseline.points))
        runs = order[:MOST_SELECTION_RUNS].sort().values
        known = baseline.basis.known
        if known is not None and known[:, runs].sum(1).min() < _FEWEST_VALUES:
            return torch.arange(len(baseline.points), device=baseline.device)
        return runs

    def _has_choice(self) -> bool:
        """Whether the study leaves anything to choose or to fit here."""
        far_runs = self.study.settings.emulator.far_runs
        if choices.is_pinned(self.study) and far_runs != "discounted":
            return False
        same_transforms = self.trial_transforms == self.asked_transforms
        return not (self.flexible_specification == Specification() and same_transforms and far_runs == "full")

    def _on_sample(self, emulator: GPEmulator) -> Kriging:
        return emulator.kriging.subset(slice(None), self.runs)

    def _basis_with(self, kinds: list[str]) -> Basis:
        """A series for each output, under these transforms."""
        return separate_outputs(*transforms.transformed(self.study, kinds, self.baseline.device))

    def _near_scores(self, basis: Basis, index: int) -> Tensor:
        """The values of one series at the near runs."""
        near = self.ranks == 0
        if basis.known is not None:
            near = near & (basis.known[index] > 0)
        return basis.scores[index, near]

    # Fitting the candidates

    def _fit_baseline(self) -> list[SeriesFit]:
        baseline = self.baseline
        space = baseline.series_space
        indices = range(baseline.series)
        if baseline.specification.scaled:
            tasks = [(index, space, self._starts(baseline, index), None) for index in indices]
            return self.workers.map(fit_from_starts, self._on_sample(baseline), tasks)

        # On all the runs this is already the final estimate, so it must be the mode that `find_modes` would find.
        jacobian = baseline.fits_jointly or len(self.runs) < len(baseline.points)
        seeded = [(index, space, jacobian, randomness.derive_seed(self.seed, index)) for index in indices]
        return self.workers.map(fit_from_default_starts, self._on_sample(baseline), seeded)

    def _locate_measurements(self, fits: list[SeriesFit]) -> None:
        """Set `ranks` and `negligible_variance`, by the fitted baseline's predictions at the measurements' inputs."""
        baseline = self.baseline
        device = baseline.device

        def predict(x: np.ndarray) -> np.ndarray:
            values = baseline.series_space.values(torch.cat([fit.unconstrained for fit in fits]))
            gp = self._on_sample(baseline).condition_in_turn(values)
            theta = baseline.points[:, x.shape[1] :]
            return host.to_numpy(baseline.medians_on_grid(gp, host.to_tensor(x, device), theta))

        ranks, least_residual = rank_runs(self.study, predict)
        self.ranks = host.to_tensor(ranks, device)

        known = known_precision(self.study)
        guessed = (_NOISE_SHARE_OF_RESIDUAL * least_residual).clip(1e-100) ** -2.0
        output_precision = host.to_tensor(np.where(np.isnan(known), guessed, known), device)
        series_precision = output_precision @ baseline.basis.loadings.square()
        self.negligible_variance = (_NEGLIGIBLE_ERROR**2 / series_precision).nan_to_num(posinf=0.0)

    def _fit_flexible(self, flexible: GPEmulator, baseline_fits: list[SeriesFit]) -> list[_Candidate]:
        """Each series under the flexible specification. It takes its trial transform only if that is clearly better."""
        candidates = self._fit_candidates(flexible, list(range(flexible.series)), baseline_fits)
        to_try = [index for index, kind in enumerate(self.trial_transforms) if kind != self.asked_transforms[index]]
        if to_try:
            basis = self._basis_with(self.trial_transforms)
            transformed = GPEmulator(self.study, basis, specification=self.flexible_specification)
            for index, rival in zip(to_try, self._fit_candidates(transformed, to_try, None), strict=True):
                if _is_clear_gain(rival.log_densities - candidates[index].log_densities):
                    candidates[index] = rival
        return candidates

    def _fit_candidates(
        self, emulator: GPEmulator, indices: list[int], baseline_fits: list[SeriesFit] | None
    ) -> list[_Candidate]:
        """Fit and score these series. The baseline's fits give further starts, if they are on the same scale."""
        basis = emulator.basis
        nuggets = [self._nugget(basis, index) for index in indices]
        tasks = []
        for index, nugget in zip(indices, nuggets, strict=True):
            starts = self._starts(emulator, index)
            if baseline_fits is not None:
                starts.append(self._start_from_baseline(emulator, baseline_fits[index]))
            on_sample = None if nugget is None else nugget.subset(self.runs)
            tasks.append((index, emulator.series_space, starts, on_sample))
        fits = self.workers.map(fit_from_starts, self._on_sample(emulator), tasks)
        return [
            _Candidate(fit, self._log_densities(basis, index, fit), basis.transform_names[index], nugget)
            for index, fit, nugget in zip(indices, fits, nuggets, strict=True)
        ]

    def _nugget(self, basis: Basis, index: int) -> HeteroscedasticNugget | None:
        """One series' heteroscedastic nugget at all the runs, if it may have one."""
        if self.study.settings.emulator.far_runs == "full" or not self.ranks.any():
            return None
        near_scores = self._near_scores(basis, index)
        if len(near_scores) < _FEWEST_VALUES:
            return None
        return HeteroscedasticNugget.of(self.ranks, basis.scores[index], near_scores)

    def _starts(self, emulator: GPEmulator, index: int) -> list[Tensor]:
        """Starts with long lengths, shorter ones, and perhaps the shortest that the runs could show.

        Each is `1 x size` unconstrained coordinates, in which the sd is that of the near runs.
        """
        near_scores = self._near_scores(emulator.basis, index)
        sd = float(near_scores.std()) if len(near_scores) >= _FEWEST_VALUES else 1.0
        if sd == 0:
            sd = 1.0

        points = emulator.points[self.runs]
        diagonal = math.sqrt(points.shape[1])
        lengths = [share * diagonal for share in _START_LENGTHS]
        to_nearest_run = torch.cdist(points, points).fill_diagonal_(math.inf).amin(1)
        shortest = 2 * float(to_nearest_run.mean())
        if 1e-6 < shortest < _DENSE_SPACING * diagonal:
            lengths.append(shortest)

        space = emulator.series_space
        starts = []
        for length in lengths:
            by_role = {"sd": sd, "nugget": _START_NUGGET, "length": length}
            values = space.values(points.new_zeros(1, space.size))
            for column, quantity in enumerate(space.quantities):
                role = quantity.name.split(".")[1]
                if role in by_role:
                    values[0, column] = by_role[role]
            # Not far out in a prior's tail, though a length may be as short as the runs ask.
            starts.append(space.to_free(values).clamp(-6, 3))
        return starts

    def _start_from_baseline(self, emulator: GPEmulator, fit: SeriesFit) -> Tensor:
        """The baseline's hyperparameters as a start for `emulator`, within three sds of its priors' centres."""
        space = emulator.series_space
        fitted = self.baseline.series_space.values(fit.unconstrained)
        values = space.values(fitted.new_zeros(1, space.size))
        values[:, : fitted.shape[1]] = fitted  # a linear mean's slope comes last
        return space.to_free(values).clamp(-3, 3)

    # Scoring them

    def _near_errors(self, basis: Basis, index: int, fit: SeriesFit) -> tuple[Tensor, Tensor, Tensor]:
        """The near runs' leave-one-out results, taken back through any transform to the output's scaled units.

        Returns:
            The errors; their variances, by the transform's secant from the prediction to the run; and the same by its
            tangent at the run, which carries the Jacobian of the density.
        """
        secant = torch.ones_like(fit.residual)
        tangent = secant
        if basis.transforms is not None:
            scores = basis.scores[:, self.runs]
            secant = basis.transforms.secant(scores, scores - fit.residual)[0][index]
            tangent = basis.transforms.secant(scores, scores)[0][index]
        near = self.ranks[self.runs] == 0
        variance = fit.variance.clamp(min=1e-300)
        return (secant * fit.residual)[near], (secant**2 * variance)[near], (tangent**2 * variance)[near]

    def _log_densities(self, basis: Basis, index: int, fit: SeriesFit) -> Tensor:
        """Each near run's leave-one-out Student-t log density, up to a constant. It is 0 where the run has no value.

        The negligible variance is added to the emulator's, so that accuracy beyond it gains nothing.
        """
        error, secant_variance, tangent_variance = self._near_errors(basis, index, fit)
        floor = self.negligible_variance[index]
        squared_error = error.square() / (secant_variance + floor)
        penalty = (_DEGREES_OF_FREEDOM + 1) * (squared_error / _DEGREES_OF_FREEDOM).log1p()
        return -0.5 * (penalty + (tangent_variance + floor).log()).nan_to_num(0.0)

    def _errors_are_negligible(self, index: int, fit: SeriesFit) -> bool:
        """Whether the baseline's errors, both actual and claimed, are too small for the measurements to show."""
        error, variance, _ = self._near_errors(self.baseline.basis, index, fit)
        return bool(error.square().maximum(variance).nanmean() < self.negligible_variance[index])

    def _simplify(self, flexible: GPEmulator, candidates: list[_Candidate]) -> Selected:
        """The candidates as one emulator, without the heteroscedastic nugget or the linear mean if it gains nothing."""
        settings = self.study.settings.emulator
        specification = self.flexible_specification
        if flexible.basis.truncation is None:
            chosen = self._basis_with([candidate.transform for candidate in candidates])
            flexible = GPEmulator(self.study, chosen, specification=specification)
        basis = flexible.basis
        modes = torch.cat([candidate.fit.unconstrained for candidate in candidates])

        discount = torch.zeros_like(basis.scores)
        for index, candidate in enumerate(candidates):
            if candidate.nugget is not None and candidate.fit.nugget_coordinates is not None:
                discount[index] = candidate.nugget.variances(candidate.fit.nugget_coordinates)
        if discount.any() and (settings.far_runs == "discounted" or self._is_worse(flexible, modes, candidates)):
            basis = replace(basis, discount=discount)

        if settings.mean == "auto" and specification.linear:
            constant = GPEmulator(self.study, basis, specification=replace(specification, linear=False))
            without_slope = modes[:, : constant.series_space.size]
            if not self._is_worse(constant, without_slope, candidates):
                return Selected(constant, without_slope)
        return Selected(GPEmulator(self.study, basis, specification=specification), modes)

    def _is_worse(self, simpler: GPEmulator, modes: Tensor, candidates: list[_Candidate]) -> bool:
        """Whether some series of `simpler`, at these hyperparameters, predicts worse than its candidate does."""
        kriging = self._on_sample(simpler)
        for index, candidate in enumerate(candidates):
            fit = cross_validate(kriging, index, simpler.series_space, modes[index : index + 1])
            loss = candidate.log_densities - self._log_densities(simpler.basis, index, fit)
            if float(loss.sum()) > _LEAST_GAIN_OF_A_PART:
                return True
        return False
