"""An emulator plugin behind the interface that the other layers use: scaling, checks of its answers, held-out runs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.emulator.basis import Basis, scaled_runs, successful_points
from torchcal.emulator.description import describe_basis
from torchcal.emulator.fitted import EmulatorAccount, EmulatorPosterior, FittedEmulator, Prediction
from torchcal.emulator.interface import Emulator, SeparableNormal, TrainingRuns
from torchcal.emulator.region import Region, run_weights
from torchcal.errors import InputError
from torchcal.mcmc.types import State
from torchcal.mcmc.workers import Workers
from torchcal.registry import blame
from torchcal.study import Study
from torchcal.study.requirements import MIN_SUCCESSES

# Cross-validation leaves out an eighth of the runs at a time, so that each fit is nearly as good as the whole one. It
# stops at a hundred runs, which give a root-mean-square error to about 7%.
_FOLDS = 8
_ENOUGH_HELD_OUT = 100
_SMALLEST_NUGGET = 1e-10  # of a series' variance, as for the built-in emulator: it covers rounding errors
_SINGLE_POINTS = 2048  # that are predicted at once, which bounds the memory for their covariances with the runs
_PROBES = 5  # runs near which the emulator's means are stored, to know it when it is passed again


@dataclass(frozen=True)
class PluginFit:
    """All that fitting a plugin finds.

    Attributes:
        fitted: what the plugin's `fit` returned.
        probe: its `series x few` means at `_probe_points`.
        held_out: `2 x series x runs` means and variances by cross-validation, NaN for a run that was not left out.
        region: where the posterior lies among the runs, if the plugin is a local one.
    """

    basis: Basis
    fitted: dict[str, Tensor]
    probe: Tensor | None = None
    held_out: Tensor | None = None
    region: Region | None = None


class _PluginPosterior(EmulatorPosterior):
    """Takes the plugin's standardised answers back to the series' own scale."""

    def __init__(self, plugin: Emulator, centre: Tensor, sd: Tensor) -> None:
        self.plugin = plugin
        self._centre = centre
        self._sd = sd
        self.prior_variance = sd[:, 0].square()
        with blame(_culprit(plugin)):
            nugget = torch.as_tensor(plugin.nugget(), dtype=sd.dtype, device=sd.device).detach().expand(len(sd))
        self.nugget = self.prior_variance * nugget.clamp(min=_SMALLEST_NUGGET)

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with blame(_culprit(self.plugin)):
            normal = self.plugin.posterior(points)
            mean = normal.mean
            if isinstance(normal, SeparableNormal):  # its variances are the cheaper to scale
                covariance = normal._replace(variances=self.prior_variance * normal.variances).covariance_matrix
            else:
                covariance = normal.covariance_matrix
        size = points.shape[-2]
        shape = (*points.shape[:-2], len(self._sd), size)
        if mean.shape != shape or covariance.shape != (*shape, size):
            raise InputError(
                f"{_culprit(self.plugin)} gave a mean of shape {tuple(mean.shape)} and a covariance of shape "
                f"{tuple(covariance.shape)} at points of shape {tuple(points.shape)}. They must be {shape} and "
                f"{(*shape, size)}: any batch dimensions, the series, then the points."
            )
        if points.requires_grad and torch.is_grad_enabled() and not mean.requires_grad:
            raise InputError(
                f"{_culprit(self.plugin)} is not differentiable in the points. Compute `posterior` with torch "
                "operations, and without detach or no_grad."
            )
        if not isinstance(normal, SeparableNormal):
            covariance = self.prior_variance.view(-1, 1, 1) * covariance
        return self._centre + self._sd * mean, covariance

    @cached_property
    def is_separable(self) -> bool:
        """Whether the plugin's series share one correlation."""
        with blame(_culprit(self.plugin)):
            return isinstance(self.plugin.posterior(self.plugin.runs.points[:2]), SeparableNormal)

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """With one correlation for all series, a batch of single points is far cheaper than joint normals."""
        if not self.is_separable:
            return super().marginals(points)

        def of_chunk(chunk: Tensor) -> Tensor:
            mean, covariance = self.joint(chunk.unsqueeze(1))
            return torch.stack([mean[..., 0].T, covariance[..., 0, 0].T])

        mean, variance = gathered(map(of_chunk, points.split(_SINGLE_POINTS)), len(points), 2)
        return mean, variance.clamp(min=0) + self.nugget.unsqueeze(-1)

    def draw_function(self, knots: Tensor, generator: Generator) -> Callable[[Tensor], Tensor]:
        if not self.is_separable:
            return super().draw_function(knots, generator)
        weights = self._draw_weights(self.covariance(knots, knots), generator)[..., 0]

        def of_chunk(chunk: Tensor) -> Tensor:
            size = len(chunk)
            with blame(_culprit(self.plugin)):
                mean, variances, correlation = self.plugin.posterior(torch.cat([chunk, knots]))
            errors = (self.prior_variance * variances).unsqueeze(-1) * (weights @ correlation[size:, :size])
            return self._centre + self._sd * mean[:, :size] + errors  # type: ignore[no-any-return]

        return lambda points: gathered(map(of_chunk, points.split(2 * len(knots))), len(points), 1)

    def leave_one_out(self) -> Tensor | None:
        """The plugin's own `2 x series x runs` leave-one-out means and variances, if it has a closed form for them."""
        with blame(_culprit(self.plugin)):
            moments = self.plugin.leave_one_out()
        if moments is None:
            return None
        shape = self.plugin.runs.values.shape
        if len(moments) != 2 or any(part.shape != shape for part in moments):
            raise InputError(
                f"{_culprit(self.plugin)}: `leave_one_out` must return means and variances of shape {tuple(shape)}."
            )
        return torch.stack([self._centre + self._sd * moments[0], self._sd.square() * moments[1]]).detach()


def _culprit(plugin: Emulator | type[Emulator]) -> str:
    return "emulator.model" if plugin.name == "model" else f'The emulator "{plugin.name}"'


@dataclass(frozen=True)
class PluginSetup:
    """All that makes an instance of a plugin. It can be sent to a worker, which a fitted model often cannot.

    Attributes:
        runs: with the series on their own scale. An instance gets them standardised.
        outputs: for a local plugin, the `runs x outputs` scaled outputs, which its series describe only in its region.
    """

    plugin: type[Emulator]
    options: Mapping[str, Any]
    runs: TrainingRuns
    outputs: Tensor | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        plugin: type[Emulator],
        options: Mapping[str, Any],
        basis: Basis,
        region: Region | None = None,
    ) -> "PluginSetup":
        columns = [*study.inputs, *study.parameters]
        runs = TrainingRuns(
            successful_points(study, basis.scores.device),
            basis.scores if basis.known is None else basis.scores.where(basis.known > 0, torch.nan),
            tuple(column.name for column in columns),
            tuple(column.width for column in columns),
        )
        if region is None:
            return cls(plugin, options, runs)
        runs = replace(runs, remoteness=region.remoteness, precision=region.series_precision(basis))
        return cls(plugin, options, runs, host.to_tensor(scaled_runs(study), runs.points.device))

    def without(self, held_out: Tensor) -> "PluginSetup":
        """The same on all runs but those with these indices."""
        kept = torch.ones_like(self.runs.points[:, 0], dtype=torch.bool).index_fill(0, held_out, False)
        runs = replace(self.runs, points=self.runs.points[kept], values=self.runs.values[:, kept])
        if runs.remoteness is not None:
            runs = replace(runs, remoteness=runs.remoteness[kept])
        return replace(self, runs=runs)

    def _instance(self) -> tuple[Emulator, Tensor, Tensor]:
        """A new instance, and the `series x 1` means and sds by which its values were standardised."""
        runs = self.runs
        weights = runs.values.isfinite().double()
        if runs.remoteness is not None:
            weights = weights * run_weights(runs.remoteness)
        values = runs.values.nan_to_num(0.0)
        total = weights.sum(1, keepdim=True)
        centre = (weights * values).sum(1, keepdim=True) / total
        squares = (weights.sqrt() * (values - centre)).square().sum(1, keepdim=True)
        sd = (squares / (total - 1).clamp(min=0.5)).sqrt().clamp(min=1e-150)
        runs = replace(runs, values=(runs.values - centre) / sd)
        if runs.precision is not None:
            runs = replace(runs, precision=runs.precision * sd[:, 0].square())
        with blame(_culprit(self.plugin)):
            return self.plugin(runs, self.options), centre, sd

    def fit(self, seed: int) -> State:
        plugin, _, _ = self._instance()
        with blame(_culprit(plugin)), torch.enable_grad():
            fitted = plugin.fit(randomness.stream(self.runs.points.device, seed))
        if not isinstance(fitted, Mapping) or not all(isinstance(value, Tensor) for value in fitted.values()):
            raise InputError(f"{_culprit(plugin)}: `fit` must return a dict of tensors, which is what a result stores.")
        return {str(name): value.detach() for name, value in fitted.items()}

    def posterior(self, fitted: State) -> _PluginPosterior:
        plugin, centre, sd = self._instance()
        plugin.fitted = fitted
        return _PluginPosterior(plugin, centre, sd)


def _fit_task(setup: PluginSetup, held_out: Tensor | None, seed: int) -> State:
    """The fit to all runs; or the moments at some runs, from a fit to the others."""
    if held_out is None:
        return setup.fit(seed)
    rest = setup.without(held_out)
    with torch.no_grad():
        return {"moments": torch.stack(rest.posterior(rest.fit(seed)).marginals(setup.runs.points[held_out]))}


def _folds(runs: TrainingRuns, seed: int) -> list[Tensor]:
    """The runs to leave out in turn. A fold is dropped if it would leave a series with too few values."""
    count = len(runs.points)
    order = randomness.permutation(randomness.stream(runs.points.device, seed, "folds"), count)
    size = math.ceil(count / _FOLDS)
    folds = order.split(size)[: math.ceil(_ENOUGH_HELD_OUT / size)]
    known = runs.values.isfinite()
    return [fold.clone() for fold in folds if (known.sum(1) - known[:, fold].sum(1)).min() >= MIN_SUCCESSES - 1]


class PluginEmulator(FittedEmulator):
    """A plugin that has been fitted. Its hyperparameters stay as it found them."""

    def __init__(self, setup: PluginSetup, fit: PluginFit) -> None:
        super().__init__(fit.basis, setup.runs.points)
        self.rank = len(self.points)
        self.estimates_nugget = setup.plugin.nugget is not Emulator.nugget
        self._setup = setup
        self._fit = fit

    @property
    def draw_cost(self) -> int:
        """A plugin gives no mean without a covariance, which costs an exact GP the square of its runs."""
        return self.rank**2

    @classmethod
    @torch.no_grad()
    def fit(
        cls, setup: PluginSetup, basis: Basis, seed: int, workers: Workers, validate: bool, region: Region | None = None
    ) -> Self:
        """Fit the plugin. With `validate`, fit it again to each fold, unless it has a `leave_one_out` of its own."""
        has_closed_form = setup.plugin.leave_one_out is not Emulator.leave_one_out
        folds = _folds(setup.runs, seed) if validate and not has_closed_form else []
        if not folds:
            workers = Workers()  # a single fit stays in this process
        fitted, *predictions = workers.map(_fit_task, setup, [(fold, seed) for fold in (None, *folds)])
        emulator = cls(setup, PluginFit(basis, fitted, region=region))
        held_out = emulator._posterior.leave_one_out()
        if held_out is None:
            held_out = torch.full_like(basis.scores, torch.nan).repeat(2, 1, 1)
        for fold, prediction in zip(folds, predictions, strict=True):
            held_out[..., fold] = prediction["moments"]
        probe = emulator._probe()
        if not probe.isfinite().all():
            raise InputError(
                f"{_culprit(setup.plugin)} predicts NaN or infinity among its own runs, once it is fitted."
            )
        emulator._fit = PluginFit(basis, fitted, probe, held_out, region)
        return emulator

    @classmethod
    @torch.no_grad()
    def restore(cls, study: Study, plugin: type[Emulator], options: Mapping[str, Any], fit: PluginFit) -> Self:
        """The emulator from its record. A model that predicts otherwise than it did is refused."""
        emulator = cls(PluginSetup.of(study, plugin, options, fit.basis, fit.region), fit)
        if fit.probe is not None and not torch.allclose(emulator._probe(), fit.probe, rtol=1e-4, atol=1e-4):
            raise InputError(
                f"{_culprit(plugin)} predicts other values than the one that the result was made with.\n"
                "Pass it as it was then. All that it learns must be among the tensors that are stored."
            )
        return emulator

    def _probe(self) -> Tensor:
        """The means halfway between some runs and the centre, where an interpolator depends on its hyperparameters."""
        return self.posterior().marginals(0.5 * (self.points[:_PROBES] + 0.5))[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_posterior"}

    @cached_property
    def _posterior(self) -> _PluginPosterior:
        return self._setup.posterior(self._fit.fitted)

    def posterior(self, values: Tensor | None = None) -> EmulatorPosterior:
        return self._posterior

    def leave_one_out(self, values: Tensor | None = None) -> Prediction:
        assert self._fit.held_out is not None
        return self.to_outputs(*self._fit.held_out)

    def kernel(self, values: Tensor | None = None) -> Kernel | None:
        plugin = self._setup.posterior(self._fit.fitted).plugin  # a new one, which the caller may change
        with blame(_culprit(plugin)):
            return plugin.kernel()

    def account(self, study: Study) -> EmulatorAccount:
        found, notes = describe_basis(study, self.basis)
        if self._fit.held_out is not None and self._setup.plugin.leave_one_out is Emulator.leave_one_out:
            tested = int(self._fit.held_out.isfinite().any(0).any(0).sum())
            notes.append(
                f"{_culprit(self._setup.plugin)} is fitted to the runs alone, and then held. Its held-out errors are "
                f"those of {tested:,} runs, from fits that each left out up to an eighth of the runs."
            )
        return EmulatorAccount(found=found, notes=tuple(notes))

    def record(self) -> PluginFit:
        return self._fit
