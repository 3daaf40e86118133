"""`emulator.function`: a surrogate that the user has already, or a simulator that is written in torch."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.chunks import gathered
from torchcal.devices import as_default
from torchcal.emulator.basis import scaled_runs, separate_outputs, successful_points
from torchcal.emulator.fitted import EmulatorAccount, EmulatorPosterior, FittedEmulator, Moments, Prediction, Slice
from torchcal.errors import InputError
from torchcal.gp import linalg
from torchcal.priors.space import parameter_space
from torchcal.registry import blame
from torchcal.study import Column, Study
from torchcal.study.columns import coordinates
from torchcal.wording import listing, quote

_CULPRIT = "emulator.function"
_ADVICE = (
    "It gets each input and parameter by name, as a tensor with an entry for each point, and returns a dict from the "
    "outputs' names to such tensors. It must be written in torch."
)
# A function with no sd is given this variance, in scaled units, as a bias that all points share. It is far below any
# noise, and gives the check `emulator` something to scale up to the size of the function's errors at real runs.
_LEAST_VARIANCE = 1e-24
# Stands in for an output that is not finite. Its square overflows, so that the likelihood is 0 and not NaN.
_IMPOSSIBLE = 1e200
_PROBES = 256  # draws from the priors at which the function is tried, and by which it is known again
_MOST_VALUES = 2**22  # points times outputs in one call


class _Call:
    """Calls the function at points of the unit cube, and gives its outputs in scaled units.

    Attributes:
        dtype: what the function is given. It is float32 only if float64 makes it fail.
    """

    def __init__(self, study: Study, device: torch.device) -> None:
        self._function = study.settings.emulator.function
        if isinstance(self._function, torch.nn.Module):
            self._function = copy.deepcopy(self._function).to(device, torch.float64).eval().requires_grad_(False)
        self._columns = [*study.inputs, *study.parameters]
        self._constants = study.constants
        self._keywords = _keywords(self._function, [column.name for column in self._columns], list(study.constants))
        self._names = [output.name for output in study.outputs]
        self._groups: dict[str, list[int]] = {}
        for index, output in enumerate(study.outputs):
            self._groups.setdefault(output.group, []).append(index)
        order = [index for members in self._groups.values() for index in members]
        self._order = host.to_tensor(np.argsort(order), device, np.int64)
        self._centres = host.to_tensor([output.centre for output in study.outputs], device)
        self._scales = host.to_tensor([output.scale for output in study.outputs], device)
        self.dtype = torch.float64

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """The `n x outputs` means, and the sds if the function gives any, at `n x coordinates` points."""
        places = zip(self._columns, coordinates(self._columns), strict=True)
        native = {column.name: _native(column, points[:, own]).to(self.dtype) for column, own in places}
        with blame(_CULPRIT, _ADVICE), as_default(points.device):
            if self._keywords is None:
                returned = self._function(torch.stack(list(native.values()), -1))
            else:
                known = {**native, **{name: self._constant(value, points) for name, value in self._constants.items()}}
                returned = self._function(**{name: known[name] for name in self._keywords})
        mean, sd = self._as_matrices(returned, points)
        return (mean - self._centres) / self._scales, None if sd is None else sd / self._scales

    def _constant(self, value: float | str, points: Tensor) -> Tensor | str:
        return value if isinstance(value, str) else torch.full_like(points[:, 0], value, dtype=self.dtype)

    def _as_matrices(self, returned: Any, points: Tensor) -> tuple[Tensor, Tensor | None]:
        if not isinstance(returned, Mapping):
            return _block("its outputs", returned, len(self._names), points)
        blocks = []
        for group, members in self._groups.items():
            names = [self._names[index] for index in members]
            if all(name in returned for name in names):
                blocks += [_block(quote(name), returned[name], 1, points) for name in names]
            elif group in returned:
                blocks.append(_block(quote(group), returned[group], len(members), points))
            else:
                raise InputError(
                    f"{_CULPRIT} gave no {quote(group)}, only {listing(map(quote, returned))}.\n"
                    "Return every output of the study, under its name there."
                )
        mean = torch.cat([mean for mean, _ in blocks], 1)[:, self._order]
        if all(sd is None for _, sd in blocks):
            return mean, None
        return mean, torch.cat([torch.zeros_like(own) if sd is None else sd for own, sd in blocks], 1)[:, self._order]


def _keywords(function: Any, columns: list[str], constants: list[str]) -> list[str] | None:
    """The columns that the function takes by name. None if it takes them all as one matrix, as a network does."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # a compiled module has no signature
        return None
    if any(own.kind is own.VAR_KEYWORD for own in parameters):
        return [*columns, *constants]
    names = [own.name for own in parameters if own.name in (*columns, *constants)]
    required = [own.name for own in parameters if own.default is own.empty]
    # A network's one argument is often called x, as an input may be.
    if len(required) == 1 and (isinstance(function, torch.nn.Module) or not names):
        return None
    unknown = [name for name in required if name not in names]
    if unknown:
        raise InputError(
            f"{_CULPRIT} takes {listing(map(quote, unknown))}, and the study's inputs and parameters are "
            f"{listing(map(quote, columns), len(columns))}.\n{_ADVICE}"
        )
    return names


def _native(column: Column, unit: Tensor) -> Tensor:
    """A column's values from its `n x width` coordinates. A category's value is its level's position, from 0."""
    if column.levels is not None:
        return unit.argmax(-1)
    if column.log:
        values = column.low * (column.high / column.low) ** unit[:, 0]
    else:
        values = column.low + ((column.high - column.low) or 1.0) * unit[:, 0]
    return values.round() if column.prior and column.prior.whole else values


def _block(label: str, returned: Any, width: int, points: Tensor) -> tuple[Tensor, Tensor | None]:
    """A tensor, or a pair of a mean and an sd, as `n x width` matrices."""
    paired = isinstance(returned, tuple | list) and len(returned) == 2
    mean = returned[0] if paired else returned
    if not isinstance(mean, Tensor):
        raise InputError(f"{_CULPRIT} gave a {type(mean).__name__} for {label}, and not a tensor.\n{_ADVICE}")
    shape = (len(points), width)
    if mean.shape != shape and not (width == 1 and mean.shape == shape[:1]):
        wanted = shape[:1] if width == 1 else shape
        raise InputError(
            f"{_CULPRIT} gave {label} the shape {tuple(mean.shape)} for {len(points):,} points, and it must be "
            f"{wanted}.\nA curve or a pattern has a column for each of its outputs, in the study's order."
        )
    if not paired:
        return mean.to(points).reshape(shape), None
    with blame(f"The sd that {_CULPRIT} gave for {label}", "It must be a number, or have the shape of the mean."):
        sd = torch.as_tensor(returned[1], dtype=points.dtype, device=points.device).expand(mean.shape)
    return mean.to(points).reshape(shape), sd.reshape(shape)


class _FunctionPosterior(EmulatorPosterior):
    """The function's errors are normal with its sds, and independent between points that differ."""

    def __init__(self, call: _Call, like: Tensor) -> None:
        self._call = call
        self.nugget = torch.zeros_like(like)
        self.prior_variance = torch.ones_like(like)

    def _moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x series x n` means and variances at `... x n x coordinates` points."""
        mean, sd = self._call(points.flatten(0, -2))
        variance = torch.zeros_like(mean) if sd is None else sd.square()
        return mean.unflatten(0, points.shape[:-1]).mT, variance.unflatten(0, points.shape[:-1]).mT

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._moments(points)
        return mean, _covariance(points, points, variance)

    def marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        chunks = points.split(max(1, _MOST_VALUES // len(self.nugget)))
        mean, variance = gathered((torch.stack(self._moments(chunk)) for chunk in chunks), len(points), 2)
        return mean, variance + _LEAST_VARIANCE

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        return _covariance(a, b, self._moments(a)[1])

    def on_slice(self, x: Tensor) -> Slice:
        plain = super().on_slice(x)

        def at(theta: Tensor, gradient: bool) -> Moments:
            mean, covariance, backward = plain(theta, gradient)
            mean = mean.where(mean.isfinite() & linalg.diagonal(covariance).isfinite(), _IMPOSSIBLE)
            return Moments(mean, covariance.nan_to_num(0.0, 0.0, 0.0), backward)

        return at

    def draw_function(self, knots: Tensor, generator: Generator) -> Callable[[Tensor], Tensor]:
        """The mean alone, since independent errors are no function of the columns."""
        return lambda points: self.marginals(points)[0]


def _covariance(a: Tensor, b: Tensor, variance: Tensor) -> Tensor:
    """From the `... x series x len(a)` variances at `a`."""
    same = (a.unsqueeze(-2) == b.unsqueeze(-3)).all(-1)
    return variance.unsqueeze(-1) * same.unsqueeze(-3) + _LEAST_VARIANCE


@dataclass(frozen=True)
class FunctionProbe:
    """The function's scaled `values` at some `points`, by which it is known when it is passed again."""

    points: Tensor
    values: Tensor


class FunctionEmulator(FittedEmulator):
    """Nothing is fitted. Each output is a series, and any runs only show how good the function is."""

    learns = False
    rank = 1

    def __init__(self, study: Study, device: torch.device, probe: FunctionProbe | None = None) -> None:
        outputs = host.to_tensor(scaled_runs(study), device)
        super().__init__(separate_outputs(outputs), successful_points(study, device))
        self._call = _Call(study, device)
        self._posterior = _FunctionPosterior(self._call, self.basis.offset)
        points = _probe_points(study, device) if probe is None else probe.points
        priors = [column.prior for column in study.parameters if column.prior and column.prior.kind != "fixed"]
        mean, sd = self._try(points, continuous=not all(prior.discrete for prior in priors))
        self.certain = sd is None
        self._probe = FunctionProbe(points, mean if sd is None else torch.cat([mean, sd], 1))
        if probe is not None and not _same(self._probe.values, probe.values):
            raise InputError(
                f"objects: {quote(_CULPRIT)} computes other values than the one that the result was made with.\n"
                "Pass the object as it was then."
            )

    def _try(self, points: Tensor, continuous: bool) -> tuple[Tensor, Tensor | None]:
        """Its first call, which finds the precision that it takes, and refuses what the samplers could not use."""
        with torch.enable_grad():
            points = points.clone().requires_grad_()
            try:
                mean, sd = self._call(points)
            except InputError as error:
                if not isinstance(error.__cause__, RuntimeError) or "double" not in str(error).lower():
                    raise
                self._call.dtype = torch.float32  # a network inside a function keeps its own weights
                mean, sd = self._call(points)
        if not mean.isfinite().all(1).any():
            raise InputError(f"{_CULPRIT} gives NaN or infinity at all of {len(points)} draws from the priors.")
        if continuous and not mean.requires_grad:
            raise InputError(
                f"{_CULPRIT} is not differentiable in the parameters.\nWrite it with torch operations, and without "
                "detach or no_grad. Code that cannot be is a simulator: give it to `torchcal.campaign`."
            )
        with torch.no_grad():
            if not _same(mean, self._call(points)[0]):
                raise InputError(
                    f"{_CULPRIT} gives other values each time that it is called.\n"
                    "Put any network in it into evaluation mode, with .eval(), and draw no random numbers."
                )
        return mean.detach(), None if sd is None else sd.detach()

    def posterior(self, values: Tensor | None = None) -> EmulatorPosterior:
        return self._posterior

    def leave_one_out(self, values: Tensor | None = None) -> Prediction:
        """The function at the runs, none of which torchcal has shown it."""
        if not len(self.points):
            return Prediction(self.basis.scores.T, self.basis.scores.T)
        return self.predict(self.points)

    def account(self, study: Study) -> EmulatorAccount:
        notes = []
        if len(self.points):
            notes.append(
                f"The runs do not change {_CULPRIT}, and only test it. If it was trained on them, its errors elsewhere "
                "are larger than they show."
            )
        if self._call.dtype == torch.float32:
            notes.append(f"{_CULPRIT} refuses float64, so it is called in float32.")
        undefined = float((~self._probe.values.isfinite()).any(1).double().mean())
        if undefined:
            notes.append(
                f"{_CULPRIT} gives NaN or infinity at {undefined:.0%} of {_PROBES} draws from the priors. The "
                "likelihood is 0 wherever it does so at a measurement."
            )
        return EmulatorAccount(notes=tuple(notes))

    def record(self) -> FunctionProbe:
        return self._probe


def _probe_points(study: Study, device: torch.device) -> Tensor:
    """Draws from the priors, at the field's settings in turn."""
    space = parameter_space(study.parameters, device)
    theta = space.values(space.sample(_PROBES, randomness.stream(device, 0, "probe")))
    x = host.to_tensor(np.resize(study.field_x, (_PROBES, study.field_x.shape[1])), device)
    return torch.cat([x, theta], 1)


def _same(first: Tensor, second: Tensor) -> bool:
    """To within what single precision, or another device, changes."""
    return first.shape == second.shape and torch.allclose(first, second, rtol=1e-4, atol=1e-4, equal_nan=True)
