"""A user's own GPyTorch kernel, behind the same interface as the built-in ones."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import gpytorch
import numpy as np
import torch
from linear_operator import to_dense
from torch import Tensor

from torchcal import host
from torchcal.errors import InputError
from torchcal.gp.correlation import Correlation, ProductCorrelation, Pullback, Section, join
from torchcal.gp.kernels import to_lengthscale


def make_correlation(
    kernel: Any, columns: Sequence[str], widths: Sequence[int], device: torch.device, key: str = "kernel"
) -> Correlation:
    """The correlation for a kernel's name or a GPyTorch kernel. `key` names the setting in messages."""
    if isinstance(kernel, str):
        return ProductCorrelation(kernel, columns, widths, device)
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise InputError(f"{key}: a {type(kernel).__name__} is not a GPyTorch kernel or the name of a built-in one.")
    try:
        return CustomCorrelation(kernel, columns, widths, device, key)
    except (RuntimeError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{key}: {type(kernel).__name__} cannot be evaluated on the columns {', '.join(columns)}: {error}"
        ) from error


class CustomCorrelation(Correlation):
    """Samples one length for each column that a kernel with a lengthscale sees, and each parameter with a prior.

    Everything else, and a lengthscale that does not require a gradient, keeps the value that the user gave it.
    """

    def __init__(
        self, kernel: Any, columns: Sequence[str], widths: Sequence[int], device: torch.device, key: str
    ) -> None:
        self.kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
        self.names, self.priors, self.notes = [], {}, []
        self._slots: list[tuple[Any, str, Tensor, tuple[int, ...], bool]] = []
        owner = np.repeat(np.arange(len(widths)), widths)
        declared = {}
        for name, module, prior, *_ in self.kernel.named_priors():
            if math.prod((*prior.batch_shape, *prior.event_shape)) != 1:
                raise InputError(
                    f"{key}: {name} is a prior for several numbers at once. Give it a scalar prior, which applies to "
                    "each; [hyperparameters] can then replace the prior of a single length."
                )
            declared[id(module), name.rsplit(".", 1)[-1].removesuffix("_prior")] = prior
        kept = []
        for module in self.kernel.modules():
            for raw, parameter in list(module.named_parameters(recurse=False)):
                name = raw.removeprefix("raw_")
                prior = declared.pop((id(module), name), None)
                if name == "lengthscale" and parameter.requires_grad:
                    active = module.active_dims
                    seen = owner if active is None else owner[host.to_numpy(active)]
                    module.ard_num_dims = len(seen)
                    self._add(
                        module, raw, [f"length.{columns[c]}" for c in seen.tolist()], (1, len(seen)), prior, device
                    )
                elif prior is not None and name != "lengthscale":
                    labels = [name if parameter.numel() == 1 else f"{name}.{i}" for i in range(parameter.numel())]
                    self._add(module, raw, labels, tuple(parameter.shape), prior, device)
                else:
                    parameter.requires_grad_(False)
                    kept.append(name)
        if kept:
            self.notes.append(f"{key}: {', '.join(kept)} stays as you set it. Give it a GPyTorch prior to sample it.")
        if declared:
            self.notes.append(
                f"{key}: the prior registered as {', '.join(name for _, name in declared)} is ignored. To be used, "
                'it must be named after its parameter, as "outputscale_prior" is.'
            )
        self._batched = self._accepts_batches(len(owner), device)

    def _add(
        self, module: Any, raw: str, labels: list[str], shape: tuple[int, ...], prior: Any, device: torch.device
    ) -> None:
        """Turn a module's parameter into a plain attribute that `_evaluate` sets, free of any constraint."""
        if set(labels) & set(self.names):
            labels = [f"{label}.{len(self._slots) + 1}" for label in labels]
        self.names += dict.fromkeys(labels)
        is_length = raw == "raw_lengthscale"
        if prior is not None:
            factor = 1 / float(to_lengthscale(torch.ones((), dtype=torch.float64, device="cpu"))) if is_length else 1.0
            constraint = getattr(module, f"{raw}_constraint", None)
            self.priors |= dict.fromkeys(labels, _DeclaredPrior(prior, constraint, factor))
        delattr(module, raw)
        if hasattr(module, f"{raw}_constraint"):
            with torch.device(device):
                module.add_module(f"{raw}_constraint", gpytorch.constraints.GreaterThan(0.0, transform=None))
        index = host.to_tensor([self.names.index(label) for label in labels], device, np.int64)
        self._slots.append((module, raw, index, shape, is_length))

    def _accepts_batches(self, coordinates: int, device: torch.device) -> bool:
        """Whether one call with batched parameters gives what a loop over them does."""
        points = torch.arange(15 * coordinates, dtype=torch.float64, device=device).sin().abs().view(3, 5, -1)
        parameters = 1.5 + torch.arange(3 * len(self.names), dtype=torch.float64, device=device).cos().view(3, -1)
        self._batched = False
        looped = self(points, points[:, :4], parameters)
        try:
            batched = self._evaluate(points, points[:, :4], parameters)
        except (RuntimeError, IndexError, ValueError):
            return False
        return batched.shape == looped.shape and torch.allclose(batched, looped, rtol=1e-9, atol=1e-12)

    def _evaluate(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        for module, raw, index, shape, is_length in self._slots:
            value = parameters[..., index].reshape((*parameters.shape[:-1], *shape))
            setattr(module, raw, to_lengthscale(value) if is_length else value)
        try:
            with gpytorch.settings.lazily_evaluate_kernels(False), gpytorch.settings.debug(False):
                result: Tensor = to_dense(self.kernel(a, b))
            return result
        finally:
            for module, raw, *_ in self._slots:
                setattr(module, raw, None)

    def __call__(self, a: Tensor, b: Tensor, parameters: Tensor) -> Tensor:
        a, b = a.expand(len(parameters), -1, -1), b.expand(len(parameters), -1, -1)
        if self._batched:
            return self._evaluate(a, b, parameters)
        return torch.stack([self._evaluate(*member) for member in zip(a, b, parameters, strict=True)])

    def diagonal(self, points: Tensor, parameters: Tensor) -> Tensor:
        return torch.cat([self(part, part, parameters).diagonal(0, 1, 2) for part in points.split(128, -2)], 1)

    def pull(self, a: Tensor, b: Tensor, parameters: Tensor, value: Tensor, adjoint: Tensor) -> Tensor:
        if not self.names:
            return torch.zeros_like(parameters)
        with torch.enable_grad():
            parameters = parameters.detach().requires_grad_()
            return torch.autograd.grad(self(a, b, parameters), parameters, adjoint)[0]

    def section(self, x: Tensor, anchors: Tensor, parameters: Tensor, variance: Tensor) -> Section:
        def covariances(theta: Tensor) -> tuple[Tensor, Tensor]:
            points, (batch, tries) = join(x, theta), theta.shape[:2]
            cross = self(points.flatten(1, 2), anchors, parameters).unflatten(1, (tries, len(x)))
            own = self(points.flatten(0, 1), points.flatten(0, 1), parameters.repeat_interleave(tries, 0))
            return variance.view(-1, 1, 1, 1) * cross, variance.view(-1, 1, 1, 1) * own.unflatten(0, (batch, tries))

        def at(theta: Tensor) -> tuple[Tensor, Tensor, Pullback]:
            def pull(cross: Tensor, own: Tensor) -> Tensor:
                with torch.enable_grad():
                    free = theta.detach().requires_grad_()
                    return torch.autograd.grad(covariances(free), free, (cross, own))[0]

            return (*covariances(theta), pull)

        return at


class _DeclaredPrior(torch.distributions.Distribution):
    """A GPyTorch prior within its parameter's constraint, as a prior of `factor` times that parameter.

    It stays on the CPU, where every prior without a closed form is evaluated.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, prior: Any, constraint: Any, factor: float) -> None:
        self.prior, self.factor = copy.deepcopy(prior).to(device="cpu", dtype=torch.float64), factor
        limits = (self.prior.support, constraint)
        self.low = factor * max(_bound(each, "lower_bound", -math.inf) for each in limits)
        self.high = factor * min(_bound(each, "upper_bound", math.inf) for each in limits)
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return torch.distributions.constraints.interval(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        own = (value / self.factor).reshape(-1, *self.prior.batch_shape, *self.prior.event_shape)
        result: Tensor = self.prior.log_prob(own).reshape(value.shape) - math.log(self.factor)
        return result

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """From a fine grid, since the constraint truncates the prior, and some GPyTorch priors cannot be sampled."""
        edges = torch.linspace(0, 1, 20_001, dtype=torch.float64, device="cpu")
        if math.isfinite(self.high - self.low):
            edges = self.low + (self.high - self.low) * edges
        else:
            edges = (1e-6 * (60 * edges - 30).sinh()).clamp(self.low, self.high).unique()
        widths = edges.diff()
        mass = (self.log_prob(edges[:-1] + widths / 2) + widths.log()).softmax(0)
        cell = torch.multinomial(mass, math.prod(sample_shape), replacement=True)
        return (edges[cell] + widths[cell] * torch.rand_like(widths[cell])).view(tuple(sample_shape))


def _bound(limit: Any, name: str, default: float) -> float:
    bound = getattr(limit, name, default)
    return float(bound.flatten()[0] if isinstance(bound, Tensor) else bound)
