"""A user's own GPyTorch kernel, behind the same interface as the built-in ones."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator import to_dense
from torch import Tensor

from torchcal import host
from torchcal.errors import InputError
from torchcal.gp.correlation import Correlation, ProductCorrelation, Pullback, Section, join
from torchcal.gp.declared import DeclaredPrior, Sampled, read_kernel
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
    except InputError:
        raise
    except (RuntimeError, IndexError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: {type(kernel).__name__} cannot be evaluated on the columns {', '.join(columns)}: {error}"
        ) from error


class CustomCorrelation(Correlation):
    """Samples one length for each column that a kernel with a lengthscale sees, and each parameter with a prior.

    Everything else, and whatever does not require a gradient, keeps the value that the user gave it.
    """

    def __init__(
        self, kernel: Any, columns: Sequence[str], widths: Sequence[int], device: torch.device, key: str
    ) -> None:
        owner = np.repeat(np.arange(len(widths)), widths).tolist()
        sampled, self.notes = read_kernel(kernel, owner, key)
        self.kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64).requires_grad_(False)
        self.names, self.priors = [], {}
        self._slots: list[tuple[Any, str, Tensor, tuple[int, ...], bool]] = []
        for each in sampled:
            name = each.raw.removeprefix("raw_")
            if each.coordinates is not None:
                labels = [f"length.{columns[owner[coordinate]]}" for coordinate in each.coordinates]
            else:
                labels = [name if len(each.numbers) == 1 else f"{name}.{i}" for i in range(len(each.numbers))]
            self._add(each, labels, device, key)
        before = copy.deepcopy(self.kernel.state_dict())
        with torch.random.fork_rng(devices=[]):
            self._batched = self._accepts_batches(len(owner), device)
        for name, value in self.kernel.state_dict().items():
            if name not in before or not value.equal(before[name]):
                raise InputError(
                    f"{key}: {type(kernel).__name__} sets its own {name} when it is evaluated, so it is not one fixed "
                    "function. Set that when you make the kernel."
                )

    def _add(self, sampled: Sampled, labels: list[str], device: torch.device, key: str) -> None:
        """Turn a module's parameter into a plain attribute that `_evaluate` sets. Its prior takes on its constraint."""
        module, raw, is_length = self.kernel.get_submodule(sampled.path), sampled.raw, sampled.coordinates is not None
        if set(labels) & set(self.names):
            labels = [f"{label}.{len(self._slots) + 1}" for label in labels]
        self.names += dict.fromkeys(labels)
        factor = 1 / float(to_lengthscale(torch.ones((), dtype=torch.float64, device="cpu"))) if is_length else 1.0
        for label, number in zip(labels, sampled.numbers, strict=True):
            if number.prior is not None or number.low > 0 or number.high < math.inf:
                self.priors[label] = DeclaredPrior(number, factor, f"{key}: {label}")
        if is_length:
            module.ard_num_dims = len(labels)
        delattr(module, raw)
        if hasattr(module, f"{raw}_constraint"):
            with torch.device(device):
                module.add_module(f"{raw}_constraint", gpytorch.constraints.GreaterThan(0.0, transform=None))
        index = host.to_tensor([self.names.index(label) for label in labels], device, np.int64)
        self._slots.append((module, raw, index, sampled.shape, is_length))

    def _accepts_batches(self, coordinates: int, device: torch.device) -> bool:
        """Whether one call with batched parameters gives what a loop over them does."""
        points = torch.arange(15 * coordinates, dtype=torch.float64, device=device).sin().abs().view(3, 5, -1)
        parameters = 1.5 + torch.arange(3 * len(self.names), dtype=torch.float64, device=device).cos().view(3, -1)
        self._batched = False
        looped = self(points, points[:, :4], parameters)
        if looped.shape != (3, 5, 4):
            raise ValueError(f"it gives the shape {tuple(looped.shape[1:])} for 5 points against 4")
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
