"""Fitting the emulator, and with that choosing its form.

There are two candidates: the plain one, in which every "auto" is the paper's, and a flexible one with a linear mean,
scale-free priors, the better transform for each output, and a discount on far runs. They are compared by the density
that they give to left-out runs near the measurements, in native units (Sundararajan and Keerthi 2001). The plain one
stays unless it is clearly worse.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.emulator import choices, transforms
from torchcal.emulator.basis import Basis, asked_transforms, make_basis, separate_outputs
from torchcal.emulator.builtin import estimate, sparse, trials, tuning, widening
from torchcal.emulator.builtin.emulator import MOST_RUNS_FOR_SPARSE_MODE, Form, GPEmulator
from torchcal.emulator.builtin.farness import Discount, farness
from torchcal.emulator.builtin.kriging import Kriging
from torchcal.emulator.builtin.trials import Trial
from torchcal.likelihoods.precision import known_precision
from torchcal.mcmc.workers import Workers
from torchcal.study import Study

MOST_TRIAL_RUNS = 400
_RUNS_PER_HYPERPARAMETER = 5
_HARMLESS = 0.1  # an error below this share of the noise sd counts for nothing
_NOISE_IN_MISFIT = 0.5  # an unknown noise is taken for this share of the least misfit
_LEAST_GAIN = 0.1  # in log density, for each run
_DEGREES = 5.0  # of the Student t by which runs are scored, so that no one of them decides


def fit_gp(study: Study, device: torch.device, seed: int = 0, workers: Workers | None = None) -> GPEmulator:
    """The emulator of a study's runs, ready to predict. It needs no measurements, folder or chains."""
    free_to_fix, study = study.settings.emulator.fit == "auto", study.with_settings(choices.resolve(study))
    with torch.no_grad():
        plain = GPEmulator(study, make_basis(study, device))
        workers = workers if workers and plain.series > 1 else Workers()
        emulator, free = _Contest(study, plain, seed, workers).winner()
        if free is None or len(emulator.points) > MOST_TRIAL_RUNS:
            free = emulator.modes(seed, workers, free)
        if _needs_tuning(study, emulator):
            most = sparse.block_size(int(emulator.rank), emulator.series)
            basis, free = tuning.tune(emulator.kriging, emulator.component_space, free, most, seed, workers)
            emulator = GPEmulator(study, basis, form=emulator.form)
        fitted = emulator.fit_at(free, seed, workers)
    # Scale-free priors leave long ridges, which are slow to sample and make little difference to the predictions.
    known = len(emulator.points) >= _RUNS_PER_HYPERPARAMETER * emulator.component_space.size
    at_mode = free_to_fix and emulator.joint and emulator.form.scaled and known
    basis, sampled = emulator.basis, emulator.joint and not at_mode
    if study.settings.emulator.intervals == "auto" and not sampled and "emulator.sd" not in study.hyperparameters:
        basis, fitted = widening.widen(emulator.kriging, emulator.component_space, fitted, int(emulator.rank), workers)
    return GPEmulator(study, basis, fitted, replace(emulator.form, at_mode=at_mode))


def _needs_tuning(study: Study, emulator: GPEmulator) -> bool:
    """Whether the mode has seen only some of the runs, and the lengths are torchcal's to choose."""
    settings, given = study.settings.emulator, any(key.startswith("emulator.length") for key in study.hyperparameters)
    ours = isinstance(settings.kernel, str) and settings.lengths != "paper" and not given
    return ours and emulator.sparse and len(emulator.points) > MOST_RUNS_FOR_SPARSE_MODE


@dataclass(frozen=True)
class _Entry:
    """A trial of one series, and the score of each near run."""

    trial: Trial
    scores: Tensor
    kind: str = "none"
    discount: Discount | None = None


def _beats(gains: Tensor, least: float = _LEAST_GAIN) -> bool:
    """Whether the runs' gains in log density are both large and beyond chance."""
    total = gains.sum()
    return bool(total > max(3.0, least * len(gains)) and total > 2 * gains.std() * math.sqrt(len(gains)))


class _Contest:
    """All trials are on the same runs: every one, or a random few hundred."""

    def __init__(self, study: Study, plain: GPEmulator, seed: int, workers: Workers) -> None:
        self.study, self.plain, self.seed, self.workers = study, plain, seed, workers
        settings, device = study.settings.emulator, plain.device
        self.runs = randomness.permutation(randomness.stream(device, seed, "trials"), len(plain.points))
        self.runs = self.runs[:MOST_TRIAL_RUNS].sort().values
        if plain.basis.known is not None and plain.basis.known[:, self.runs].sum(1).min() < 3:
            self.runs = torch.arange(len(plain.points), device=device)
        pinned = choices.is_pinned(study)
        built_in = isinstance(settings.kernel, str) and not pinned  # a user's own kernel has its own trend and priors
        self.form = Form(
            linear=plain.form.linear or (built_in and settings.mean == "auto"),
            scaled=plain.form.scaled or (built_in and settings.lengths == "auto"),
        )
        self.kinds, separate = asked_transforms(study), plain.basis.truncation is None
        self.others = [
            transforms.candidate(study, j) if separate and not pinned and output.transform == "auto" else kind
            for j, (output, kind) in enumerate(zip(study.outputs, self.kinds, strict=True))
        ]
        self.farness, self.floor = torch.zeros_like(plain.points[:, 0]), torch.zeros_like(plain.basis.scores[:, 0])

    def winner(self) -> tuple[GPEmulator, Tensor | None]:
        """The unfitted emulator, and its free hyperparameters on the trials' runs if they are worth keeping."""
        plain, far_runs = self.plain, self.study.settings.emulator.far_runs
        settled = self.form == Form() and self.others == self.kinds and far_runs == "full"
        if settled or (choices.is_pinned(self.study) and far_runs != "discounted"):
            return plain, None
        first = self._first_trials()
        self._locate_measurements(first)
        entries = [_Entry(trial, self._scores(plain.basis, c, trial)) for c, trial in enumerate(first)]
        keep = plain.form.scaled or len(self.runs) == len(plain.points)
        stays = plain, torch.cat([trial.free for trial in first]) if keep else None
        if far_runs != "discounted" and all(self._harmless(c, trial) for c, trial in enumerate(first)):
            return stays
        flexible, rivals = self._flexible_trials(first)
        gains = torch.stack([new.scores - old.scores for new, old in zip(rivals, entries, strict=True)])
        clear = _beats(gains.sum(0), _LEAST_GAIN * len(gains)) or (any(map(_beats, gains)) and gains.sum() > 0)
        return self._assembled(flexible, rivals) if clear or far_runs == "discounted" else stays

    def _locate_measurements(self, first: list[Trial]) -> None:
        """Find the far runs, and for each series the variance of an error that the measurements could not show."""
        far, misfit = farness(self.study, lambda x: self._at_settings(first, x))
        known, device = known_precision(self.study), self.plain.device
        precision = np.where(np.isnan(known), (_NOISE_IN_MISFIT * misfit).clip(1e-100) ** -2.0, known)
        in_series = host.to_tensor(precision, device) @ self.plain.basis.loadings.square()
        self.farness, self.floor = host.to_tensor(far, device), (_HARMLESS**2 / in_series).nan_to_num(posinf=0.0)

    def _kriging(self, emulator: GPEmulator) -> Kriging:
        return Kriging(emulator.correlation, emulator.points[self.runs], emulator.basis.subset(slice(None), self.runs))

    def _first_trials(self) -> list[Trial]:
        plain, series = self.plain, range(self.plain.series)
        if plain.form.scaled:
            tasks = [(c, plain.component_space, self._starts(plain, c), None) for c in series]
            return self.workers.map(trials.climb, self._kriging(plain), tasks)
        exact = not plain.joint and len(self.runs) == len(plain.points)
        others = [(c, plain.component_space, exact, randomness.derive_seed(self.seed, c)) for c in series]
        return self.workers.map(trials.as_before, self._kriging(plain), others)

    def _flexible_trials(self, first: list[Trial]) -> tuple[GPEmulator, list[_Entry]]:
        """For each series the trial without a new transform, unless that with it is clearly better."""
        flexible = GPEmulator(self.study, self.plain.basis, form=self.form)
        entries = self._entries(flexible, list(range(len(first))), self.kinds, first)
        if open_ := [c for c, kind in enumerate(self.others) if kind != self.kinds[c]]:
            changed = GPEmulator(self.study, self._basis(self.others), form=self.form)
            for c, entry in zip(open_, self._entries(changed, open_, self.others, None), strict=True):
                if _beats(entry.scores - entries[c].scores):
                    entries[c] = entry
        return flexible, entries

    def _entries(
        self, emulator: GPEmulator, series: list[int], kinds: list[str], first: list[Trial] | None
    ) -> list[_Entry]:
        wanted = self.study.settings.emulator.far_runs != "full" and bool(self.farness.any())
        discounts, tasks = [], []
        for c in series:
            near = self._near_scores(emulator.basis, c)
            discount = Discount.of(self.farness, emulator.basis.scores[c], near) if wanted and len(near) > 2 else None
            starts = self._starts(emulator, c) + ([] if first is None else [self._carried(first[c], emulator)])
            tasks.append((c, emulator.component_space, starts, discount and discount.subset(self.runs)))
            discounts.append(discount)
        found = self.workers.map(trials.climb, self._kriging(emulator), tasks)
        separate = emulator.basis.truncation is None
        return [
            _Entry(trial, self._scores(emulator.basis, c, trial), kinds[c] if separate else "none", discount)
            for c, trial, discount in zip(series, found, discounts, strict=True)
        ]

    def _basis(self, kinds: list[str]) -> Basis:
        return separate_outputs(*transforms.transformed(self.study, kinds, self.plain.device))

    def _near_scores(self, basis: Basis, c: int) -> Tensor:
        return basis.scores[c, (self.farness == 0) & (True if basis.known is None else basis.known[c] > 0)]

    def _starts(self, emulator: GPEmulator, c: int) -> list[Tensor]:
        """Long lengths, shorter ones, and the shortest that the runs could show, at the near runs' spread."""
        space, near = emulator.component_space, self._near_scores(emulator.basis, c)
        spread, long = float(near.std()) if len(near) > 2 else 1.0, math.sqrt(emulator.points.shape[1])
        points, rows = emulator.points[self.runs], []
        spacing = 2 * float(torch.cdist(points, points).fill_diagonal_(math.inf).amin(1).mean())
        for length in (0.8 * long, 0.2 * long, *[spacing] * (1e-6 < spacing < 0.1 * long)):
            values = space.values(emulator.points.new_zeros(1, space.size))
            for i, quantity in enumerate(space.quantities):
                role = quantity.name.split(".")[1]
                values[0, i] = {"sd": spread or 1.0, "nugget": 1e-3, "length": length}.get(role, values[0, i])
            rows.append(space.to_free(values).clamp(-6, 3))
        return rows

    def _carried(self, trial: Trial, emulator: GPEmulator) -> Tensor:
        """A plain trial's hyperparameters in another form."""
        space, old = emulator.component_space, self.plain.component_space.values(trial.free)
        values = space.values(old.new_zeros(1, space.size))
        values[:, : old.shape[1]] = old
        return space.to_free(values).clamp(-3, 3)

    def _at_settings(self, first: list[Trial], x: np.ndarray) -> np.ndarray:
        plain, kriging = self.plain, self._kriging(self.plain)
        fit = estimate.condition_exactly(kriging, plain.component_space.values(torch.cat([t.free for t in first])))
        return host.to_numpy(plain.along(fit, host.to_tensor(x, plain.device), plain.points[:, x.shape[1] :]))

    def _errors(self, basis: Basis, c: int, trial: Trial) -> tuple[Tensor, Tensor, Tensor]:
        """For each near run in native units: its error, the variance that this is judged by, and that at its value."""
        scores, slopes = basis.scores[:, self.runs], [torch.ones_like(trial.residual)] * 2
        if basis.transforms is not None:
            slopes = [basis.transforms.secant(scores, other)[0][c] for other in (scores - trial.residual, scores)]
        near, variance = self.farness[self.runs] == 0, trial.variance.clamp(min=1e-300)
        return (slopes[0] * trial.residual)[near], (slopes[0] ** 2 * variance)[near], (slopes[1] ** 2 * variance)[near]

    def _scores(self, basis: Basis, c: int, trial: Trial) -> Tensor:
        error, variance, at_value = self._errors(basis, c, trial)
        misfit = (_DEGREES + 1) * (error.square() / (variance + self.floor[c]) / _DEGREES).log1p()
        return -0.5 * (misfit + (at_value + self.floor[c]).log()).nan_to_num(0.0)

    def _harmless(self, c: int, trial: Trial) -> bool:
        error, variance, _ = self._errors(self.plain.basis, c, trial)
        return bool(error.square().maximum(variance).nanmean() < self.floor[c])

    def _assembled(self, flexible: GPEmulator, entries: list[_Entry]) -> tuple[GPEmulator, Tensor]:
        """The flexible emulator, without the linear mean or the discount if that does nothing for it."""
        settings, basis = self.study.settings.emulator, flexible.basis
        if basis.truncation is None:
            flexible = GPEmulator(self.study, basis := self._basis([entry.kind for entry in entries]), form=self.form)
        free = torch.cat([entry.trial.free for entry in entries])
        discounts = torch.zeros_like(basis.scores)
        for c, entry in enumerate(entries):
            if entry.discount is not None and entry.trial.discount is not None:
                discounts[c] = entry.discount.variances(entry.trial.discount)[0]

        def needed(without: GPEmulator, free: Tensor) -> bool:
            kriging, space = self._kriging(without), without.component_space
            others = [
                self._scores(basis, c, trials.judge(kriging, c, space, row)) for c, row in enumerate(free.split(1))
            ]
            return any(float((entry.scores - other).sum()) > 1 for entry, other in zip(entries, others, strict=True))

        if discounts.any() and (settings.far_runs == "discounted" or needed(flexible, free)):
            basis = replace(basis, discount=discounts)
        if settings.mean == "auto" and self.form.linear:
            constant = GPEmulator(self.study, basis, form=replace(self.form, linear=False))
            if not needed(constant, free[:, : constant.component_space.size]):
                return constant, free[:, : constant.component_space.size]
        return GPEmulator(self.study, basis, form=self.form), free
