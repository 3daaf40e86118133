"""What a user has declared on a GPyTorch kernel: which parameters are sampled, within what bounds, under what priors.

Each declaration is honoured, or refused by name.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcal import host
from torchcal.errors import InputError
from torchcal.study.objects import format_of

Closure = Callable[[Tensor], Tensor]
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Declaration:
    """One number of a kernel's parameter, in GPyTorch's units.

    Attributes:
        low, high: the constraint's bounds.
        closure: from the number to what the prior is of, or None if that is the number itself.
        transformed: whether the prior is to be read as that of its own `transform` of the closure.
        binding: whether the bounds also hold for a prior that the study puts in this one's place.
    """

    low: float
    high: float
    prior: Any = None
    closure: Closure | None = None
    transformed: bool = False
    binding: bool = True


@dataclass(frozen=True)
class Sampled:
    """A parameter to be sampled.

    Attributes:
        path, raw: the module's name within the kernel, and the parameter's within the module.
        coordinates: for a lengthscale, the coordinate of the points that each of its numbers scales.
        numbers: one for each of its elements.
    """

    path: str
    raw: str
    shape: tuple[int, ...]
    coordinates: list[int] | None
    numbers: list[Declaration]

    @property
    def is_lengthscale(self) -> bool:
        return self.coordinates is not None


def read_kernel(kernel: Any, owner: list[int], key: str) -> tuple[list[Sampled], list[str]]:
    """The parameters to sample, and notes on the others. `owner` holds the column of each coordinate.

    The kernel of a format 1 result is read as it was then: without its closures, its transforms, or any constraint
    but the first bounds of one that comes with a prior.
    """
    kernel = copy.deepcopy(kernel).to(device=_CPU, dtype=torch.float64)
    legacy = format_of(kernel) == 1
    if not legacy:
        _require_one_output(kernel, len(owner), key)
    priors = _priors_by_name(kernel) if legacy else _priors_by_parameter(kernel, key)
    seen = dict(_coordinates(kernel, list(range(len(owner)))))
    sampled, notes, kept, frozen = [], [], [], []
    for path, module in kernel.named_modules():
        for raw, parameter in module.named_parameters(recurse=False):
            name, registered = raw.removeprefix("raw_"), priors.get(id(parameter))
            is_length = name == "lengthscale"
            if not parameter.requires_grad and (is_length or not legacy):
                frozen.append(name)
                continue
            if registered is None and not is_length:
                kept.append(name)
                continue
            coordinates = None
            if is_length:
                coordinates = _active(module, list(range(len(owner)))) if legacy else seen[module]
                if module.ard_num_dims not in (None, len(coordinates), len({owner[c] for c in coordinates})):
                    notes.append(
                        f"{key}: ard_num_dims = {module.ard_num_dims} is taken as {len(coordinates)}, since there is "
                        "one length for each column that the kernel sees."
                    )
            numbers = _constrained(module, raw, parameter)
            if legacy:
                first = replace(numbers[0], binding=False) if registered else Declaration(0.0, math.inf)
                numbers = [first] * parameter.numel()
            if registered is not None:
                numbers = [_with_prior(each, i, module, raw, registered, key) for i, each in enumerate(numbers)]
            if coordinates is not None:
                numbers = _spread(numbers, [owner[c] for c in coordinates], f"{key}: the lengthscale")
            shape = tuple(parameter.shape) if coordinates is None else (1, len(coordinates))
            sampled.append(Sampled(path, raw, shape, coordinates, numbers))
    if kept:
        notes.append(f"{key}: {', '.join(kept)} stays as you set it. Give it a GPyTorch prior to sample it.")
    if frozen:
        notes.append(f"{key}: {', '.join(frozen)} stays as you set it, whatever its prior: it requires no gradient.")
    return sampled, notes


def _require_one_output(kernel: Any, coordinates: int, key: str) -> None:
    points = torch.zeros(1, coordinates, dtype=torch.float64, device=_CPU)
    if kernel.batch_shape:
        raise InputError(
            f"{key}: the kernel has the batch_shape {tuple(kernel.batch_shape)}. Leave that out: each output gets "
            "its own copy of the kernel."
        )
    for module in reversed([each for each in kernel.modules() if isinstance(each, gpytorch.kernels.Kernel)]):
        if (count := module.num_outputs_per_input(points, points)) != 1:
            raise InputError(
                f"{key}: {type(module).__name__} gives {count} outputs for each point. Give a kernel of one output: "
                "each output gets its own copy, and emulator.basis links them."
            )


def _active(module: Any, coordinates: list[int]) -> list[int]:
    active = getattr(module, "active_dims", None)
    return coordinates if active is None else [coordinates[i] for i in active.flatten().tolist()]


def _coordinates(module: Any, given: list[int], sliced: bool = False) -> Iterator[tuple[Any, list[int]]]:
    """The coordinates that reach each module. A ScaleKernel takes the active ones on behalf of its base."""
    own = given if sliced else _active(module, given)
    yield module, own
    for child in module.children():
        yield from _coordinates(child, own, isinstance(module, gpytorch.kernels.ScaleKernel))


def _constrained(module: Any, raw: str, parameter: Tensor) -> list[Declaration]:
    constraint = getattr(module, f"{raw}_constraint", None)
    if constraint is None:
        return [Declaration(-math.inf, math.inf)] * parameter.numel()
    low, high, _ = torch.broadcast_tensors(constraint.lower_bound, constraint.upper_bound, parameter)
    return list(map(Declaration, low.flatten().tolist(), high.flatten().tolist()))


def _spread(numbers: list[Declaration], columns: list[int], what: str) -> list[Declaration]:
    """One for each coordinate, from one for all, one for each column, or one for each coordinate."""
    distinct = list(dict.fromkeys(columns))
    if len(set(numbers)) == 1:
        return numbers[:1] * len(columns)
    if len(numbers) == len(distinct):
        return [numbers[distinct.index(column)] for column in columns]
    if len(numbers) == len(columns) and all(
        each == numbers[columns.index(column)] for each, column in zip(numbers, columns, strict=True)
    ):
        return numbers
    raise InputError(
        f"{what} has {len(numbers)} different constraints or priors, and the kernel sees {len(distinct)} columns. "
        "Give one for all, or one for each column: the inputs, then the parameters."
    )


@dataclass(frozen=True)
class _Registered:
    """A prior as `register_prior` took it. `closure` is a function of `module`."""

    name: str
    prior: Any
    module: Any
    closure: Callable[[Any], Tensor] | None


def _priors_by_name(kernel: Any) -> dict[int, _Registered]:
    """As a result of format 1 read them: a prior is of the parameter that it is named after."""
    found = {}
    for name, module, prior, *_ in kernel.named_priors():
        for raw, parameter in module.named_parameters(recurse=False):
            if raw.removeprefix("raw_") == name.rpartition(".")[2].removesuffix("_prior"):
                found[id(parameter)] = _Registered(name, prior, module, None)
    return found


def _priors_by_parameter(kernel: Any, key: str) -> dict[int, _Registered]:
    """Each prior, by the identity of the one parameter that its closure depends on."""
    found: dict[int, _Registered] = {}
    parameters = dict(kernel.named_parameters())
    frozen = [parameter.requires_grad_() for parameter in parameters.values() if not parameter.requires_grad]
    for name, module, prior, closure, _ in kernel.named_priors():
        if math.prod((*prior.batch_shape, *prior.event_shape)) != 1:
            raise InputError(
                f"{key}: {name} is a prior for several numbers at once. Give it a scalar prior, which applies to "
                "each; [hyperparameters] can then replace the prior of a single length."
            )
        with torch.enable_grad():
            value, used = closure(module).sum(), []
            if value.requires_grad:
                slopes = torch.autograd.grad(value, list(parameters.values()), allow_unused=True)
                used = [label for label, slope in zip(parameters, slopes, strict=True) if slope is not None]
        if len(used) != 1:
            raise InputError(
                f"{key}: {name} is a prior on {' and '.join(used) or 'no parameter of the kernel'}. Give each prior "
                "to one parameter."
            )
        other = found.setdefault(id(parameters[used[0]]), _Registered(name, prior, module, closure))
        if other.prior is not prior:
            raise InputError(f"{key}: {other.name} and {name} are both priors on {used[0]}. Keep one of them.")
    for parameter in frozen:
        parameter.requires_grad_(False)
    return found


class _Through:
    """A prior's closure, as a function of the values that one element of its parameter takes."""

    def __init__(self, registered: _Registered, module: Any, raw: str, element: int) -> None:
        self.host, self.module, self.closure = copy.deepcopy((registered.module, module, registered.closure))
        self.constraint = getattr(self.module, f"{raw}_constraint", None)
        self.raw, self.element, self.shape = raw, element, getattr(module, raw).shape
        delattr(self.module, raw)

    def whole(self, values: Tensor) -> Tensor:
        """For `n x parameter's shape` values, `n x elements`."""
        setattr(self.module, self.raw, values if self.constraint is None else self.constraint.inverse_transform(values))
        try:
            return self.closure(self.host).reshape(len(values), -1)  # type: ignore[misc]
        finally:
            delattr(self.module, self.raw)

    def __call__(self, values: Tensor) -> Tensor:
        result = self.whole(values.reshape(-1, *[1] * len(self.shape)).expand(-1, *self.shape))
        return result[:, self.element % result.shape[1]].reshape(values.shape)


def _grid(low: float, high: float, count: int) -> Tensor:
    """Edges that are even within finite bounds, and otherwise even in the logarithm of the distance from 0."""
    edges = torch.linspace(0, 1, count, dtype=torch.float64, device=_CPU)
    if math.isfinite(high - low):
        return low + (high - low) * edges
    return (1e-6 * (60 * edges - 30).sinh()).clamp(low, high).unique()


def _with_prior(
    number: Declaration, element: int, module: Any, raw: str, registered: _Registered, key: str
) -> Declaration:
    """The number with its prior, whose closure must take each element by itself, and never turn back."""
    number = replace(number, prior=registered.prior)
    if registered.closure is None:
        return number
    through, values = _Through(registered, module, raw, element), _grid(number.low, number.high, 201)[1:-1]
    try:
        with torch.no_grad():
            closed = through(values)
            quantity = registered.prior.transform(closed)
        with torch.enable_grad():
            middle = values[len(values) // 2].expand(2, *through.shape).clone().requires_grad_()
            result = through.whole(middle)
            (slope,) = torch.autograd.grad(result[0, element % result.shape[1]], middle)
        separate = result.shape[1] >= middle[0].numel() and int((slope.nan_to_num(0.0) != 0).sum()) <= 1
        rises, falls = (quantity[1:] >= quantity[:-1]).all(), (quantity[1:] <= quantity[:-1]).all()
    except (RuntimeError, IndexError):
        separate = False
    if not separate or rises == falls:
        raise InputError(
            f"{key}: {registered.name} is a prior on a function of {raw.removeprefix('raw_')} that cannot be "
            "inverted. Its closure and transform must take each element by itself, and only rise or only fall "
            "within the constraint."
        )
    same = torch.allclose(closed, values, rtol=1e-7, atol=1e-12)
    return replace(number, closure=None if same else through, transformed=not same or not quantity.equal(closed))


class DeclaredPrior(torch.distributions.Distribution):
    """A declaration, as the prior of `factor` times its number. With a constraint alone, it is uniform.

    A prior with a closure or a transform is the distribution of their result, so its density has their Jacobian.
    It stays on the CPU, where every prior without a closed form is evaluated.

    Attributes:
        allowed: the constraint's bounds, which hold for any prior that replaces this one.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}  # type: ignore[misc]

    def __init__(self, number: Declaration, factor: float, what: str) -> None:
        self.number, self.factor = number, factor
        self.allowed = (factor * number.low, factor * number.high) if number.binding else (-math.inf, math.inf)
        if number.prior is None:
            # The paper's (0.1, 5), cut to the constraint, and moved to keep a decade if the constraint allows.
            low, high = self.allowed
            self.low, self.high = max(low, min(0.1, high / 10)), min(high, max(5.0, 10 * low))
        else:
            support = number.prior.support
            ends = [
                float(host.to_numpy(torch.as_tensor(getattr(support, name, default), device=_CPU)).flat[0])
                for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
            ]
            ends = sorted(map(self._invert, ends)) if number.transformed else ends
            self.low, self.high = factor * max(ends[0], number.low), factor * min(ends[1], number.high)
        if not self.low < self.high:
            raise InputError(f"{what}: its prior and its constraint have no value in common. Change one of them.")
        super().__init__(validate_args=False)

    def _closed(self, values: Tensor) -> Tensor:
        return values if self.number.closure is None else self.number.closure(values)

    @torch.no_grad()
    def _invert(self, target: float) -> float:
        """The number whose closure and transform give `target`, or the bound towards which they approach it."""
        low, high = self.number.low, self.number.high
        values = _grid(low, high, 2001)
        if math.isfinite(high - low):
            values[0], values[-1] = low + 1e-12 * (high - low), high - 1e-12 * (high - low)
        else:
            values = values[(values > low) & (values < high)]
        for refinement in range(6):
            found = host.to_numpy(self.number.prior.transform(self._closed(values)))
            sign = 1 if found[-1] >= found[0] else -1
            if refinement == 0 and not sign * found[0] < sign * target < sign * found[-1]:
                return low if sign * target <= sign * found[0] else high
            index = int(np.searchsorted(sign * found, sign * target).clip(1, len(found) - 1))
            values = _grid(float(values[index - 1]), float(values[index]), 201)
        return float(values[100])

    @property
    def support(self) -> Any:
        return torch.distributions.constraints.interval(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        prior, own = self.number.prior, value / self.factor
        if prior is None:
            return 0 * value - math.log(self.high - self.low)
        closed = self._closed(own).reshape(-1, *prior.batch_shape, *prior.event_shape)
        result: Tensor = prior.log_prob(closed).reshape(value.shape) - math.log(self.factor)
        if self.number.transformed:
            with torch.enable_grad():
                free = own if own.requires_grad else own.detach().requires_grad_()
                quantity = prior.transform(self._closed(free)).sum()
                result = result + torch.autograd.grad(quantity, free, create_graph=own.requires_grad)[0].abs().log()
        return result

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """From a fine grid, since the constraint truncates the prior, and some GPyTorch priors cannot be sampled."""
        edges = _grid(self.low, self.high, 20_001)
        if 100 < self.high - self.low < math.inf:  # such bounds say nothing of the prior's scale
            edges = torch.cat([edges, _grid(-math.inf, math.inf, 20_001).clamp(self.low, self.high)]).unique()
        widths = edges.diff()
        mass = (self.log_prob(edges[:-1] + widths / 2).nan_to_num(-math.inf) + widths.log()).softmax(0)
        cell = torch.multinomial(mass, math.prod(sample_shape), replacement=True)
        return (edges[cell] + widths[cell] * torch.rand_like(widths[cell])).view(tuple(sample_shape))
