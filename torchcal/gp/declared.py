"""What a user has declared on a GPyTorch kernel: which parameters are sampled, within what bounds, under what priors.

Each declaration is honoured, or refused by name. A GPyTorch prior applies to a *closure*, a function of a module that
is usually just one of its parameters, and may have a `transform` of its own.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchcal.errors import InputError
from torchcal.gp.declared_prior import Declaration, grid
from torchcal.study.objects import format_of

_CPU = torch.device("cpu")
# The points at which a closure is tested for only rising or only falling. A turn between two of them goes unseen.
_CLOSURE_PROBES = 201


@dataclass(frozen=True)
class SampledParameter:
    """A kernel's parameter that is to be sampled.

    Attributes:
        path: the name of its module within the kernel.
        raw: its own name within that module, such as "raw_lengthscale".
        shape: the shape that the module is to get it in.
        coordinates: for a lengthscale, the coordinate of the points that each of its elements scales.
        numbers: what is declared for each of its elements.
    """

    path: str
    raw: str
    shape: tuple[int, ...]
    coordinates: list[int] | None
    numbers: list[Declaration]

    @property
    def is_lengthscale(self) -> bool:
        return self.coordinates is not None


@dataclass(frozen=True)
class _Registered:
    """A prior as `register_prior` took it. `closure` is a function of `module`."""

    name: str
    prior: Any
    module: Any
    closure: Callable[[Any], Tensor] | None


def read_kernel(kernel: Any, column_of: list[int], key: str) -> tuple[list[SampledParameter], list[str]]:
    """The parameters to sample, which are the lengthscales and those with priors, and notes for the user.

    The kernel of a format 1 result is read by that format's rules: without its closures, its transforms, or any
    constraint but the first bounds of one that comes with a prior.

    Args:
        column_of: the column that each coordinate of the points belongs to.
        key: the setting that holds the kernel, for messages.
    """
    kernel = copy.deepcopy(kernel).to(device=_CPU, dtype=torch.float64)
    every_coordinate = list(range(len(column_of)))
    format_1 = format_of(kernel) == 1
    if format_1:
        priors = _priors_by_name(kernel)
    else:
        _require_one_output(kernel, len(column_of), key)
        priors = _priors_by_parameter(kernel, key)
    coordinates_of = dict(_coordinates_by_module(kernel, every_coordinate))

    sampled = []
    notes = []
    without_prior = []
    frozen = []
    for path, module in kernel.named_modules():
        for raw, parameter in module.named_parameters(recurse=False):
            name = raw.removeprefix("raw_")
            is_lengthscale = name == "lengthscale"
            registered = priors.get(id(parameter))
            if not parameter.requires_grad and (is_lengthscale or not format_1):
                frozen.append(name)
                continue
            if registered is None and not is_lengthscale:
                without_prior.append(name)
                continue

            numbers = _declarations(module, raw, registered, format_1, key)
            if not is_lengthscale:
                sampled.append(SampledParameter(path, raw, tuple(parameter.shape), None, numbers))
                continue
            coordinates = _active(module, every_coordinate) if format_1 else coordinates_of[module]
            columns = [column_of[coordinate] for coordinate in coordinates]
            if module.ard_num_dims not in (None, len(coordinates), len(set(columns))):
                notes.append(
                    f"{key}: ard_num_dims = {module.ard_num_dims} is taken as {len(coordinates)}, since there is "
                    "one length for each column that the kernel sees."
                )
            numbers = _by_coordinate(numbers, columns, f"{key}: the lengthscale")
            sampled.append(SampledParameter(path, raw, (1, len(coordinates)), coordinates, numbers))

    if without_prior:
        notes.append(f"{key}: {', '.join(without_prior)} stays as you set it. Give it a GPyTorch prior to sample it.")
    if frozen:
        notes.append(f"{key}: {', '.join(frozen)} stays as you set it, whatever its prior: it requires no gradient.")
    return sampled, notes


def _require_one_output(kernel: Any, coordinates: int, key: str) -> None:
    if kernel.batch_shape:
        raise InputError(
            f"{key}: the kernel has the batch_shape {tuple(kernel.batch_shape)}. Leave that out: each output gets "
            "its own copy of the kernel."
        )
    point = torch.zeros(1, coordinates, dtype=torch.float64, device=_CPU)
    parts = [module for module in kernel.modules() if isinstance(module, gpytorch.kernels.Kernel)]
    for part in reversed(parts):  # innermost first, so that the message names the cause
        count = part.num_outputs_per_input(point, point)
        if count != 1:
            raise InputError(
                f"{key}: {type(part).__name__} gives {count} outputs for each point. Give a kernel of one output: "
                "each output gets its own copy, and emulator.basis links them."
            )


def _active(module: Any, coordinates: list[int]) -> list[int]:
    """Those of the coordinates that the module's `active_dims` keep."""
    active = getattr(module, "active_dims", None)
    return coordinates if active is None else [coordinates[i] for i in active.flatten().tolist()]


def _coordinates_by_module(module: Any, given: list[int], selected: bool = False) -> Iterator[tuple[Any, list[int]]]:
    """Each module, with the coordinates that reach it. A ScaleKernel has `selected` them on behalf of its base."""
    coordinates = given if selected else _active(module, given)
    yield module, coordinates
    for child in module.children():
        yield from _coordinates_by_module(child, coordinates, isinstance(module, gpytorch.kernels.ScaleKernel))


def _declarations(module: Any, raw: str, registered: _Registered | None, format_1: bool, key: str) -> list[Declaration]:
    """The bounds and the prior of each element of a module's parameter."""
    parameter = getattr(module, raw)
    constraint = getattr(module, f"{raw}_constraint", None)
    if constraint is None:
        numbers = [Declaration(-math.inf, math.inf)] * parameter.numel()
    else:
        low, high, _ = torch.broadcast_tensors(constraint.lower_bound, constraint.upper_bound, parameter)
        numbers = list(map(Declaration, low.flatten().tolist(), high.flatten().tolist()))
    if format_1:
        first = Declaration(0.0, math.inf) if registered is None else replace(numbers[0], binding=False)
        numbers = [first] * parameter.numel()
    if registered is None:
        return numbers
    return [_with_prior(number, element, module, raw, registered, key) for element, number in enumerate(numbers)]


def _by_coordinate(numbers: list[Declaration], columns: list[int], what: str) -> list[Declaration]:
    """A declaration for each coordinate, from one for all, one for each column, or one for each coordinate.

    Args:
        columns: the column of each coordinate that the kernel sees.
    """
    distinct = list(dict.fromkeys(columns))
    if len(set(numbers)) == 1:
        return numbers[:1] * len(columns)
    if len(numbers) == len(distinct):
        return [numbers[distinct.index(column)] for column in columns]
    if len(numbers) == len(columns):
        first_of_column = [numbers[columns.index(column)] for column in columns]
        if numbers == first_of_column:
            return numbers
    raise InputError(
        f"{what} has {len(numbers)} different constraints or priors, and the kernel sees {len(distinct)} columns. "
        "Give one for all, or one for each column: the inputs, then the parameters."
    )


def _priors_by_name(kernel: Any) -> dict[int, _Registered]:
    """Each prior, by the identity of the parameter that it is named after. That is the rule of format 1."""
    found = {}
    for name, module, prior, *_ in kernel.named_priors():
        for raw, parameter in module.named_parameters(recurse=False):
            if raw.removeprefix("raw_") == name.rpartition(".")[2].removesuffix("_prior"):
                found[id(parameter)] = _Registered(name, prior, module, None)
    return found


def _priors_by_parameter(kernel: Any, key: str) -> dict[int, _Registered]:
    """Each prior, by the identity of the one parameter that its closure depends on, as autograd tells."""
    parameters = dict(kernel.named_parameters())
    frozen = [parameter for parameter in parameters.values() if not parameter.requires_grad]
    for parameter in frozen:
        parameter.requires_grad_(True)

    found: dict[int, _Registered] = {}
    for name, module, prior, closure, _ in kernel.named_priors():
        if math.prod((*prior.batch_shape, *prior.event_shape)) != 1:
            raise InputError(
                f"{key}: {name} is a prior for several numbers at once. Give it a scalar prior, which applies to "
                "each; [hyperparameters] can then replace the prior of a single length."
            )
        used = _parameters_used(closure, module, parameters)
        if len(used) != 1:
            raise InputError(
                f"{key}: {name} is a prior on {' and '.join(used) or 'no parameter of the kernel'}. Give each prior "
                "to one parameter."
            )
        first = found.setdefault(id(parameters[used[0]]), _Registered(name, prior, module, closure))
        if first.prior is not prior:
            raise InputError(f"{key}: {first.name} and {name} are both priors on {used[0]}. Keep one of them.")

    for parameter in frozen:
        parameter.requires_grad_(False)
    return found


@torch.enable_grad()
def _parameters_used(closure: Callable[[Any], Tensor], module: Any, parameters: dict[str, Tensor]) -> list[str]:
    """The names of the parameters that `closure(module)` depends on."""
    value = closure(module).sum()
    if not value.requires_grad:
        return []
    gradients = torch.autograd.grad(value, list(parameters.values()), allow_unused=True)
    return [name for name, gradient in zip(parameters, gradients, strict=True) if gradient is not None]


class _ElementClosure:
    """A prior's closure, as a function of the values that one element of its parameter takes.

    It works on its own copy of the modules: the one that has the prior, and the one that has the parameter.
    """

    def __init__(self, registered: _Registered, module: Any, raw: str, element: int) -> None:
        self.prior_module, self.module, self.closure = copy.deepcopy((registered.module, module, registered.closure))
        self.constraint = getattr(self.module, f"{raw}_constraint", None)
        self.raw = raw
        self.element = element
        self.shape = getattr(module, raw).shape
        delattr(self.module, raw)

    def of_parameter(self, values: Tensor) -> Tensor:
        """The closure's `n x elements` results, for `n x the parameter's shape` values."""
        setattr(self.module, self.raw, values if self.constraint is None else self.constraint.inverse_transform(values))
        try:
            return self.closure(self.prior_module).reshape(len(values), -1)  # type: ignore[misc]
        finally:
            delattr(self.module, self.raw)

    def __call__(self, values: Tensor) -> Tensor:
        ones = [1] * len(self.shape)
        result = self.of_parameter(values.reshape(-1, *ones).expand(-1, *self.shape))
        return result[:, self.element % result.shape[1]].reshape(values.shape)

    @torch.enable_grad()
    def is_elementwise(self, at: Tensor) -> bool:
        """Whether, where all the elements are `at`, each has a result, and this one's depends on no more than one."""
        values = at.expand(2, *self.shape).clone().requires_grad_()  # two rows, to see that they are not mixed either
        result = self.of_parameter(values)
        (gradient,) = torch.autograd.grad(result[0, self.element % result.shape[1]], values)
        return result.shape[1] >= values[0].numel() and int((gradient.nan_to_num(0.0) != 0).sum()) <= 1


def _with_prior(
    number: Declaration, element: int, module: Any, raw: str, registered: _Registered, key: str
) -> Declaration:
    """The declaration with its prior, whose closure and transform must be an invertible function of the element."""
    number = replace(number, prior=registered.prior)
    if registered.closure is None:
        return number
    closure = _ElementClosure(registered, module, raw, element)
    values = grid(number.low, number.high, _CLOSURE_PROBES)[1:-1]
    try:
        with torch.no_grad():
            closed = closure(values)
            transformed = registered.prior.transform(closed)
        rises = bool((transformed[1:] >= transformed[:-1]).all())
        falls = bool((transformed[1:] <= transformed[:-1]).all())
        invertible = closure.is_elementwise(values[len(values) // 2]) and rises != falls
    except (RuntimeError, IndexError):
        invertible = False
    if not invertible:
        raise InputError(
            f"{key}: {registered.name} is a prior on a function of {raw.removeprefix('raw_')} that cannot be "
            "inverted. Its closure and transform must take each element by itself, and only rise or only fall "
            "within the constraint."
        )
    # The usual closure gives the parameter itself, but for the rounding of a trip through its constraint.
    if torch.allclose(closed, values, rtol=1e-7, atol=1e-12):
        return replace(number, transformed=not transformed.equal(closed))
    return replace(number, closure=closure, transformed=True)
