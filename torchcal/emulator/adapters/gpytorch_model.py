"""`emulator.model`: a user's GPyTorch model of one output, which torchcal makes and trains for each series."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import gpytorch
import torch
from linear_operator import to_dense
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from scipy import optimize
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.devices import as_default, globally_seeded
from torchcal.emulator.interface import Emulator, JointNormal
from torchcal.errors import InputError
from torchcal.gp.export import StackedKernel
from torchcal.mcmc.types import State, part, prefixed

# A kernel's few hyperparameters are found by L-BFGS in far fewer evaluations than by Adam. With more numbers than this
# the model has a network or variational parameters, which L-BFGS would overfit or stall on.
_MOST_NUMBERS_FOR_LBFGS = 100
_LBFGS_STEPS = 100
_FAILED_LOSS = 1e3  # for each run: far above any that a model of standardised values starts from
_ADAM_STEPS = 300
# Adam's first learning rates, which fall to 0 along a cosine. A raw hyperparameter must travel about ten units, as a
# noise does to reach 1e-4, and a network's weight about one.
_HYPERPARAMETER_RATE = 0.1
_NETWORK_RATE = 0.01
# Given a batch, GPyTorch copies the runs for each entry. It is several times quicker to predict this many points
# jointly, and to keep only the covariances within each entry.
_POINTS_AT_ONCE = 128


@contextmanager
def _exact_algebra(device: torch.device) -> Iterator[None]:
    """Cholesky factorisations at every size. Above 800 points GPyTorch would turn to stochastic estimates."""
    with (
        gpytorch.settings.max_cholesky_size(2**31),
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.fast_pred_var(True),  # which then only caches the exact factor
        gpytorch.settings.debug(False),
        warnings.catch_warnings(),
        as_default(device),
    ):
        warnings.simplefilter("ignore", NumericalWarning)
        yield


class GPyTorchModelEmulator(Emulator):
    """An `ExactGP` maximises its marginal likelihood, and an `ApproximateGP` its evidence lower bound, with any priors.

    The noise of the model's `likelihood` is the nugget.
    """

    name = "model"
    defaults: ClassVar[Mapping[str, Any]] = {"model": None}

    def _make(self, series: int, seed: int) -> Any:
        values = self.runs.values[series]
        known = values.isfinite()
        points = self.runs.points[known]
        with globally_seeded(seed, points.device), as_default(points.device):
            model = self.options["model"](points, values[known])
        if not isinstance(model, gpytorch.models.ExactGP | gpytorch.models.ApproximateGP):
            raise InputError(
                f"emulator.model returned a {type(model).__name__}. It must return a GPyTorch ExactGP or "
                "ApproximateGP. Give a network that is trained already as emulator.function."
            )
        if not hasattr(getattr(model, "likelihood", None), "noise"):
            raise InputError(
                f"emulator.model: {type(model).__name__} needs a `likelihood` with a noise, such as "
                "self.likelihood = gpytorch.likelihoods.GaussianLikelihood()."
            )
        return model.to(points)

    def fit(self, generator: Generator) -> State:
        seeds = randomness.integers(generator, 2**62, len(self.runs.values))
        fitted = {"seeds": seeds}
        for series, seed in enumerate(seeds.tolist()):
            model = self._make(series, seed)
            values = self.runs.values[series]
            known = values.isfinite()
            with _exact_algebra(values.device), globally_seeded(seed, values.device):
                _train(model, self.runs.points[known], values[known])
            fitted |= prefixed({name: value.detach() for name, value in model.state_dict().items()}, f"{series}.")
        return fitted

    @cached_property
    def _models(self) -> list[Any]:
        models = []
        for series, seed in enumerate(self.fitted["seeds"].tolist()):
            model = self._make(series, seed)
            # torch's own method, since BoTorch's would transform the training data again.
            torch.nn.Module.load_state_dict(model, part(self.fitted, f"{series}."))
            models.append(model.eval().requires_grad_(False))
        return models

    def posterior(self, points: Tensor) -> JointNormal:
        size = points.shape[-2]
        batches = points.reshape(-1, *points.shape[-2:])
        chunks = batches.split(max(1, _POINTS_AT_ONCE // size))
        means = []
        covariances = []
        with _exact_algebra(points.device):
            for model in self._models:
                mean, covariance = zip(*(_predict(model, chunk) for chunk in chunks), strict=True)
                means.append(torch.cat(mean))
                covariances.append(torch.cat(covariance))
        shape = (*points.shape[:-2], len(self._models), size)
        return JointNormal(torch.stack(means, 1).view(shape), torch.stack(covariances, 1).view(*shape, size))

    def nugget(self) -> Tensor:
        """A BoTorch model's noise is on the scale of its outcome transform, whose variance is then about 1 too."""
        return torch.stack([model.likelihood.noise.mean() for model in self._models])

    def kernel(self) -> gpytorch.kernels.Kernel | None:
        if not all(isinstance(getattr(model, "covar_module", None), gpytorch.kernels.Kernel) for model in self._models):
            return None
        kernels = [_kernel_on_unit_cube(model, self.runs.points) for model in self._models]
        return kernels[0] if len(kernels) == 1 else StackedKernel(kernels)


class _PriorCovariance(gpytorch.kernels.Kernel):
    """The prior covariance of a model whose `forward` maps the points before its kernel, as a deep kernel's does."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        size = x1.shape[-2]
        block = _prior_covariance(self.model, torch.cat([x1, x2], -2))[..., :size, size:]
        return block.diagonal(0, -2, -1) if diag else block


def _prior_covariance(model: Any, points: Tensor) -> Tensor:
    if hasattr(model, "transform_inputs"):
        points = model.transform_inputs(points)
    covariance: Tensor = to_dense(model.forward(points).lazy_covariance_matrix)
    return covariance


def _kernel_on_unit_cube(model: Any, points: Tensor) -> gpytorch.kernels.Kernel:
    """The model's own `covar_module`, if that is what acts on the points."""
    some = points[:5]
    try:
        direct = torch.allclose(to_dense(model.covar_module(some)), _prior_covariance(model, some))
    except (RuntimeError, IndexError):  # it takes features of another dimension
        direct = False
    return model.covar_module if direct else _PriorCovariance(model)


def _predict(model: Any, points: Tensor) -> tuple[Tensor, Tensor]:
    """The latent function's means and covariances at `batch x n x coordinates` points."""
    batch, size = points.shape[:2]
    flat = points.flatten(0, 1)
    # A BoTorch model applies its transforms only in `posterior`.
    normal = model.posterior(flat).distribution if hasattr(model, "posterior") else model(flat)
    blocks = to_dense(normal.lazy_covariance_matrix).reshape(batch, size, batch, size).diagonal(0, 0, 2)
    return normal.mean.reshape(batch, size), blocks.permute(2, 0, 1)


def _train(model: Any, points: Tensor, values: Tensor) -> None:
    model.train()
    if isinstance(model, gpytorch.models.ExactGP):
        objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        # The model's own copies, which its transforms may have changed.
        inputs = model.train_inputs
        targets = model.train_targets
    else:
        objective = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(points))
        inputs = (points,)
        targets = values

    def loss() -> Tensor:
        model.zero_grad()
        value: Tensor = -objective(model(*inputs), targets).sum()
        value.backward()
        return value

    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if sum(parameter.numel() for parameter in trainable) > _MOST_NUMBERS_FOR_LBFGS:
        _adam(model, trainable, loss)
    elif trainable:
        _lbfgs(model, trainable, loss)


def _adam(model: Any, trainable: list[Tensor], loss: Any) -> None:
    of_gp = {
        id(parameter)
        for module in model.modules()
        if isinstance(module, gpytorch.Module)
        for parameter in module.parameters(recurse=False)
    }
    groups = [
        {"params": [each for each in trainable if id(each) in of_gp], "lr": _HYPERPARAMETER_RATE},
        {"params": [each for each in trainable if id(each) not in of_gp], "lr": _NETWORK_RATE},
    ]
    optimiser = torch.optim.Adam([group for group in groups if group["params"]])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _ADAM_STEPS)
    for _ in range(_ADAM_STEPS):
        optimiser.step(loss)
        schedule.step()


def _lbfgs(model: Any, trainable: list[Tensor], loss: Any) -> None:
    """Within the bounds of any constraint that has no transform, which BoTorch leaves to the optimiser."""
    bounds: list[tuple[float, float]] = []
    constraints = {id(parameter): own for _, parameter, own in model.named_parameters_and_constraints()}
    for parameter in trainable:
        constraint = constraints.get(id(parameter))
        low = torch.full_like(parameter, -math.inf)
        high = torch.full_like(parameter, math.inf)
        if constraint is not None and not constraint.enforced:
            low = constraint.lower_bound.expand_as(parameter)
            high = constraint.upper_bound.expand_as(parameter)
        bounds += zip(low.flatten().tolist(), high.flatten().tolist(), strict=True)

    def move_to(vector: Any) -> None:
        torch.nn.utils.vector_to_parameters(host.to_tensor(vector, trainable[0].device), trainable)

    def value_and_gradient(vector: Any) -> tuple[float, Any]:
        move_to(vector)
        try:
            value = float(loss().detach())
        except (NotPSDError, NanError):
            value = math.nan
        if not math.isfinite(value):  # a step too far, from which the line search comes back
            return _FAILED_LOSS, 0 * vector
        gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in trainable]
        return value, host.to_numpy(torch.cat([gradient.flatten() for gradient in gradients]))

    start = host.to_numpy(torch.nn.utils.parameters_to_vector(trainable)).copy()
    with host.one_thread():
        found = optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _LBFGS_STEPS}
        )
    move_to(found.x)
