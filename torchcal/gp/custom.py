"""A user's own GPyTorch kernel, behind the same interface as the built-in ones."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator import to_dense
from torch import Tensor

from torchcal import host
from torchcal.errors import InputError
from torchcal.gp.correlation import Correlation, ProductCorrelation, Pullback, Section, join
from torchcal.gp.declared import SampledParameter, read_kernel
from torchcal.gp.declared_prior import DeclaredPrior
from torchcal.gp.kernels import to_lengthscale

# Not every kernel honours `diag`, so a diagonal is read from full matrices of this many points, which stay small.
_DIAGONAL_BLOCK = 128
# The shape errors that a kernel raises when its parameters have a batch dimension that it does not expect.
_BATCH_ERRORS = (RuntimeError, IndexError, ValueError)


def make_correlation(
    kernel: Any, columns: Sequence[str], widths: Sequence[int], device: torch.device, key: str = "kernel"
) -> Correlation:
    """The correlation for the name of a built-in kernel, or for a GPyTorch kernel.

    Args:
        columns, widths: each column's name, and how many coordinates it has.
        key: the setting that holds the kernel, for messages.
    """
    if isinstance(kernel, str):
        return ProductCorrelation(kernel, columns, widths, device)
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise InputError(f"{key}: a {type(kernel).__name__} is not a GPyTorch kernel or the name of a built-in one.")
    try:
        return CustomCorrelation(kernel, columns, widths, device, key)
    except InputError:
        raise
    except (RuntimeError, IndexError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: {type(kernel).__name__} cannot be evaluated on the columns {', '.join(columns)}: {error}"
        ) from error


@dataclass(frozen=True)
class _Slot:
    """A sampled parameter of the kernel, and where a row of hyperparameters has its values.

    Attributes:
        module: the parameter's owner, within the kernel that is evaluated.
        index: for each of the parameter's elements, its place in the row.
    """

    sampled: SampledParameter
    module: torch.nn.Module
    index: Tensor

    def value(self, parameters: Tensor) -> Tensor:
        """The parameter in GPyTorch's shape and units, after any batch dimension of `parameters`."""
        value = parameters[..., self.index].reshape((*parameters.shape[:-1], *self.sampled.shape))
        return to_lengthscale(value) if self.sampled.is_lengthscale else value


class CustomCorrelation(Correlation):
    """Any GPyTorch kernel, with gradients by autograd.

    Its hyperparameters are one length for each column that a kernel with a lengthscale sees, and each parameter that
    has a prior. Everything else, and whatever does not require a gradient, keeps the value that the user gave it.

    Attributes:
        kernel: a copy of the user's, whose sampled parameters are set for the length of each evaluation.
    """

    def __init__(
        self, kernel: Any, columns: Sequence[str], widths: Sequence[int], device: torch.device, key: str
    ) -> None:
        column_of = np.repeat(np.arange(len(widths)), widths).tolist()
        sampled, self.notes = read_kernel(kernel, column_of, key)
        self._as_given = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
        self._coordinates = len(column_of)
        self.kernel = copy.deepcopy(self._as_given).requires_grad_(False)
        self.names = []
        self.priors = {}
        self._slots: list[_Slot] = []
        for parameter in sampled:
            name = parameter.raw.removeprefix("raw_")
            if parameter.coordinates is not None:
                labels = [f"length.{columns[column_of[coordinate]]}" for coordinate in parameter.coordinates]
            elif len(parameter.numbers) == 1:
                labels = [name]
            else:
                labels = [f"{name}.{i}" for i in range(len(parameter.numbers))]
            self._add_slot(parameter, labels, device, key)

        before = copy.deepcopy(self.kernel.state_dict())
        with torch.random.fork_rng(devices=[]):
            self._batched = self._accepts_batches(device)
        for name, value in self.kernel.state_dict().items():
            if name not in before or not value.equal(before[name]):
                raise InputError(
                    f"{key}: {type(kernel).__name__} sets its own {name} when it is evaluated, so it is not one fixed "
                    "function. Set that when you make the kernel."
                )

    def _add_slot(self, sampled: SampledParameter, labels: list[str], device: torch.device, key: str) -> None:
        """Turn a module's parameter into a plain attribute that `_evaluate` sets. Its prior takes on its constraint.

        Args:
            labels: the hyperparameter's name for each of the parameter's elements.
        """
        if set(labels) & set(self.names):
            labels = [f"{label}.{len(self._slots) + 1}" for label in labels]
        self.names += dict.fromkeys(labels)
        factor = 1.0
        if sampled.is_lengthscale:
            factor = 1 / float(to_lengthscale(torch.ones((), dtype=torch.float64, device="cpu")))
        for label, number in zip(labels, sampled.numbers, strict=True):
            if number.prior is not None or number.low > 0 or number.high < math.inf:
                self.priors[label] = DeclaredPrior(number, factor, f"{key}: {label}")

        module = self.kernel.get_submodule(sampled.path)
        if sampled.is_lengthscale:
            module.ard_num_dims = len(labels)
        delattr(module, sampled.raw)
        if hasattr(module, f"{sampled.raw}_constraint"):
            module.add_module(f"{sampled.raw}_constraint", _no_transform(device))
        index = host.to_tensor([self.names.index(label) for label in labels], device, np.int64)
        self._slots.append(_Slot(sampled, module, index))

    def _probe_points(self, device: torch.device) -> Tensor:
        """`3 x 5 x coordinates` irregular points of the unit cube, made with no random numbers."""
        return torch.arange(15 * self._coordinates, dtype=torch.float64, device=device).sin().abs().view(3, 5, -1)

    def _accepts_batches(self, device: torch.device) -> bool:
        """Whether one call with batched parameters gives what a loop over them does."""
        points = self._probe_points(device)
        parameters = 1.5 + torch.arange(3 * len(self.names), dtype=torch.float64, device=device).cos().view(3, -1)
        looped = self._evaluate_each(points, points[:, :4], parameters)
        if looped.shape != (3, 5, 4):
            raise ValueError(f"it gives the shape {tuple(looped.shape[1:])} for 5 points against 4")
        try:
            return _agree(self._evaluate(points, points[:, :4], parameters), looped)
        except _BATCH_ERRORS:
            return False

    def _evaluate(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        """One call of the kernel, whose parameters are cleared afterwards so that it holds no part of a graph."""
        for slot in self._slots:
            setattr(slot.module, slot.sampled.raw, slot.value(parameters))
        try:
            with gpytorch.settings.lazily_evaluate_kernels(False), gpytorch.settings.debug(False):
                result: Tensor = to_dense(self.kernel(a, b))
            return result
        finally:
            for slot in self._slots:
                setattr(slot.module, slot.sampled.raw, None)

    def _evaluate_each(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        """One call for each member of the batch."""
        return torch.stack([self._evaluate(*member) for member in zip(a, b, parameters, strict=True)])

    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        a = a.expand(len(parameters), -1, -1)
        b = b.expand(len(parameters), -1, -1)
        if self._batched:
            return self._evaluate(a, b, parameters)
        return self._evaluate_each(a, b, parameters)

    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        blocks = points.split(_DIAGONAL_BLOCK, -2)
        return torch.cat([self(block, block, parameters).diagonal(0, 1, 2) for block in blocks], 1)

    def as_kernel(self, parameters: Tensor) -> gpytorch.kernels.Kernel:
        """A copy of the user's kernel, with its priors and constraints, and one lengthscale for each coordinate."""
        parameters = parameters.detach().double()
        batch_shape = parameters.shape[:-1]
        kernel = copy.deepcopy(self._as_given)
        if batch_shape:
            _add_batch(kernel, batch_shape)
        for slot in self._slots:
            module = kernel.get_submodule(slot.sampled.path)
            if slot.sampled.is_lengthscale:
                module.ard_num_dims = len(slot.index)
            _set_parameter(module, slot.sampled.raw, slot.value(parameters))
        if batch_shape and not self._matches(kernel, parameters):
            raise NotImplementedError(f"{type(kernel).__name__} cannot take a batch of hyperparameters.")
        return kernel

    @torch.no_grad()
    def _matches(self, kernel: gpytorch.kernels.Kernel, parameters: Tensor) -> bool:
        """Whether a batched kernel gives what each row of `parameters` does."""
        a, b, _ = self._probe_points(parameters.device)
        try:
            return _agree(to_dense(kernel(a, b[:4])), self(a, b[:4], parameters), rtol=1e-6)
        except _BATCH_ERRORS:
            return False

    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        if not self.names:
            return torch.zeros_like(parameters)
        with torch.enable_grad():
            parameters = parameters.detach().requires_grad_()
            return torch.autograd.grad(self(a, b, parameters), parameters, adjoint)[0]

    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        variance = variance.view(-1, 1, 1, 1)

        def covariances(theta: Tensor) -> tuple[Tensor, Tensor]:
            batch, tries = theta.shape[:2]
            points = join(x, theta)
            cross = self(points.flatten(1, 2), anchors, parameters).unflatten(1, (tries, len(x)))
            within = self(points.flatten(0, 1), points.flatten(0, 1), parameters.repeat_interleave(tries, 0))
            return variance * cross, variance * within.unflatten(0, (batch, tries))

        def at(theta: Tensor) -> tuple[Tensor, Tensor, Pullback]:
            def vjp(by_cross: Tensor, by_within: Tensor) -> Tensor:
                with torch.enable_grad():
                    leaf = theta.detach().requires_grad_()
                    return torch.autograd.grad(covariances(leaf), leaf, (by_cross, by_within))[0]

            return (*covariances(theta), vjp)

        return at


def _agree(found: Tensor, expected: Tensor, rtol: float = 1e-9) -> bool:
    """Whether two evaluations differ by no more than rounding."""
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=rtol, atol=1e-12)


def _no_transform(device: torch.device) -> gpytorch.constraints.Interval:
    """A constraint under which a parameter equals its raw value. GPyTorch does not enforce its bound."""
    with torch.device(device):
        return gpytorch.constraints.GreaterThan(0.0, transform=None)


def _add_batch(kernel: gpytorch.kernels.Kernel, batch_shape: torch.Size) -> None:
    """Repeat every parameter over a batch. `Kernel.expand_batch` would repeat `active_dims` too, which breaks it."""
    for module in kernel.modules():
        if not isinstance(module, gpytorch.kernels.Kernel):
            continue
        module.batch_shape = batch_shape
        for name, parameter in list(module.named_parameters(recurse=False)):
            repeated = parameter.detach().expand((*batch_shape, *parameter.shape)).clone()
            setattr(module, name, torch.nn.Parameter(repeated, parameter.requires_grad))


def _set_parameter(module: Any, raw: str, value: Tensor) -> None:
    """Give a module's parameter this value, in this shape.

    Its constraint stays, unless the value has no raw form under it: the value may lie on a bound, or the bounds may
    be one for each column where the value has one for each coordinate. It is then only kept positive, if it is so.
    """
    constraint = getattr(module, f"{raw}_constraint", None)
    if constraint is not None:
        if not _has_raw_form(value, constraint):
            with torch.device(value.device):
                constraint = gpytorch.constraints.Positive() if (value > 0).all() else _no_transform(value.device)
            module.add_module(f"{raw}_constraint", constraint.double())
        value = constraint.inverse_transform(value)
    setattr(module, raw, torch.nn.Parameter(value.clone()))


def _has_raw_form(value: Tensor, constraint: gpytorch.constraints.Interval) -> bool:
    try:
        raw = constraint.inverse_transform(value)
    except RuntimeError:
        return False
    return bool(raw.shape == value.shape and raw.isfinite().all())
