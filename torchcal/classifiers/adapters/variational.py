"""A GPyTorch `ApproximateGP` as a plugin: the variational classifier of Hensman, Matthews and Ghahramani (2015)."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import gpytorch
import torch
from linear_operator import to_dense
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.chunks import gathered
from torchcal.classifiers.adapters.base import Adapter, placed, seeded
from torchcal.classifiers.interface import OnSlice, Realisation, Runs
from torchcal.errors import InputError
from torchcal.gp import linalg
from torchcal.gp.correlation import join
from torchcal.mcmc.types import State
from torchcal.randomness import draw_seed
from torchcal.study import Prior

# The runs in one step of training, which bounds a step's cost however many there are.
_MINIBATCH = 512
# The runs at which a realisation is drawn jointly. Each adds a number to every stored state.
_SUPPORT = 128
# The points in one call of the model, whose full covariance matrix grows with the square of this.
_CHUNK = 256
# Adam's learning rate holds for half of the steps, and then falls linearly to a floor, so that the noise dies down.
_FIRST_RATE = 0.1
_LAST_RATE = 0.005
# The step of natural gradient descent. A full step, of 1, suits only a normal likelihood.
_NATURAL_RATE = 0.1
# Relative to the mean variance. A smooth posterior at that many runs is numerically singular.
_JITTER = 1e-5
# Rounding can take a conditional variance below 0.
_SMALLEST_VARIANCE = 1e-8


class _Support(NamedTuple):
    """The posterior at the supporting runs, which is mean + L z for standard normal z.

    Attributes:
        whiten: the inverse of the Cholesky factor L.
        level, loadings: the average of the latent values there is level + loadings . z.
    """

    whiten: Tensor
    level: Tensor
    loadings: Tensor


class ModelKernel(gpytorch.kernels.Kernel):
    """The prior covariance of a GPyTorch model that does more than apply one kernel, such as a deep-kernel model."""

    def __init__(self, model: gpytorch.models.GP) -> None:
        super().__init__()
        self.model = model

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        batch_shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        both = torch.cat([x1.expand(*batch_shape, -1, -1), x2.expand(*batch_shape, -1, -1)], -2)
        count = x1.shape[-2]
        cross: Tensor = self.model.forward(both).covariance_matrix[..., :count, count:]
        return linalg.diagonal(cross) if diag else cross


class GPyTorchClassifier(Adapter):
    """A subclass needs a `name` and a `model`. It is fitted under a probit likelihood, by Adam on the ELBO.

    A realisation is a joint draw at some of the runs, the *support*, carried to other points by the posterior's own
    covariance. The variance that the support leaves unexplained is restored by one more normal draw, so each point's
    distribution is exact. A state is those standard normal draws.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"inducing": 64, "steps": 400}
    shares_work = True

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.inducing = min(self._count("inducing"), len(runs.points))
        self.steps = self._count("steps")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_model", "_support")}

    @abstractmethod
    def model(self, inducing: Tensor) -> Any:
        """An untrained `ApproximateGP` on `count x coordinates` inducing points. Its class will do as an attribute."""

    @contextmanager
    def _exactly(self) -> Iterator[None]:
        """Run GPyTorch in float64, with Cholesky factorisations in place of its stochastic solvers."""
        with placed(self.runs.points.device), gpytorch.settings.max_cholesky_size(2**30), warnings.catch_warnings():
            warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
            yield

    def _build(self, inducing: Tensor) -> Any:
        model = self.model(inducing.clone())
        if not isinstance(model, gpytorch.models.ApproximateGP):
            raise InputError(f'The model of "{self.name}" is a {type(model).__name__}. It must be an ApproximateGP.')
        return model.to(inducing)

    def _balanced_points(self, count: int, generator: Generator) -> Tensor:
        """Distinct runs' points, at random, with about as many of one outcome as of the other where that can be."""
        success = self.runs.success
        class_size = torch.where(success, success.sum(), (~success).sum())
        keys = randomness.uniform(generator, len(success)) * class_size
        candidates = self.runs.points[keys.argsort()[: 4 * count]]  # more than are needed, since points may repeat
        repeats = (torch.cdist(candidates, candidates, p=1) == 0).tril(-1).any(1)
        return candidates[~repeats][:count]

    def fit(self, generator: Generator) -> State:
        points = self.runs.points
        labels = self.runs.success.double()
        inducing = self._balanced_points(self.inducing, generator)
        support = self._balanced_points(_SUPPORT, generator)
        with seeded(points.device, draw_seed(generator)), self._exactly(), torch.enable_grad():
            model = self._build(inducing).train()
            likelihood = gpytorch.likelihoods.BernoulliLikelihood().to(points)
            elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(points))
            natural = [value for name, value in model.named_parameters() if ".natural_" in name]
            others = [value for name, value in model.named_parameters() if ".natural_" not in name]
            adam = torch.optim.Adam(others, _FIRST_RATE)
            optimisers: list[torch.optim.Optimizer] = [adam]
            if natural:
                optimisers.append(gpytorch.optim.NGD(natural, len(points), _NATURAL_RATE))
            for step in range(self.steps):
                adam.param_groups[0]["lr"] = max(_LAST_RATE, _FIRST_RATE * min(1, 2 - 2 * step / self.steps))
                rows = randomness.permutation(generator, len(points))[:_MINIBATCH]
                model.zero_grad()
                loss = -elbo(model(points[rows]), labels[rows])
                loss.backward()
                for optimiser in optimisers:
                    optimiser.step()
        learnt = {f"model.{name}": value.detach().clone() for name, value in model.state_dict().items()}
        return learnt | {"inducing": inducing, "support": support}

    def notes(self) -> list[str]:
        return [
            f'"{self.name}" is approximate: a variational fit on {len(self.fitted["inducing"])} inducing points, with '
            "its kernel fixed at an estimate."
        ]

    def _restore(self) -> Any:
        """A new copy of the trained model."""
        learnt = {
            name.removeprefix("model."): value for name, value in self.fitted.items() if name.startswith("model.")
        }
        with seeded(self.runs.points.device, 0):
            model = self._build(self.fitted["inducing"])
            model.load_state_dict(learnt)
        return model.eval()

    @cached_property
    def _model(self) -> Any:
        return self._restore()

    def latent_kernel(self, hyperparameters: Mapping[str, float]) -> gpytorch.kernels.Kernel:
        """The model's own trained kernel if that is its whole prior covariance, and otherwise a `ModelKernel`."""
        model = self._restore()
        points = self.fitted["support"]
        with self._exactly(), torch.no_grad():
            covariance = model.forward(points).covariance_matrix
            for child in model.children():
                if isinstance(child, gpytorch.kernels.Kernel) and _gives(child, points, covariance):
                    return child
        return ModelKernel(model)

    @cached_property
    def _support(self) -> _Support:
        with self._exactly(), torch.no_grad():
            posterior = self._model(self.fitted["support"])
            covariance = posterior.covariance_matrix.clone()
        linalg.diagonal(covariance).add_(_JITTER * linalg.diagonal(covariance).mean())
        factor = linalg.cholesky(covariance)
        return _Support(linalg.invert_lower(factor[None])[0], posterior.mean.mean(), factor.mean(0))

    def _features(self, points: Tensor) -> Tensor:
        """`n x (1 + support + 1)`: a realisation at these points is features . (1, a state's normal draws)."""
        support = self.fitted["support"]
        whiten = self._support.whiten

        def features_of(chunk: Tensor) -> Tensor:
            size = len(chunk)
            posterior = self._model(torch.cat([chunk, support]))
            covariance = posterior.covariance_matrix[:size]
            weights = covariance[:, size:] @ whiten.T
            unexplained_sd = (covariance.diagonal() - weights.square().sum(1)).clamp(min=_SMALLEST_VARIANCE).sqrt()
            return torch.cat([posterior.mean[:size, None], weights, unexplained_sd[:, None]], 1)

        with self._exactly(), torch.no_grad():
            return gathered(map(features_of, points.split(_CHUNK)), len(points))

    def start(self, chains: int, generator: Generator) -> State:
        return {"white": randomness.normal(generator, chains, len(self.fitted["support"]) + 1)}

    def trace(self, state: State) -> dict[str, Tensor]:
        return {"mean": self._support.level + state["white"][:, :-1] @ self._support.loadings}

    def success_probability(self, latent: Tensor) -> Tensor:
        result: Tensor = torch.special.ndtr(latent)
        return result

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor:
        """Phi(mean / sqrt(1 + variance)), which is exact under the variational posterior."""
        with self._exactly(), torch.no_grad():
            parts = [self._model(chunk) for chunk in points.split(4 * _CHUNK)]  # only variances are formed
            return self.success_probability(torch.cat([part.mean * (1 + part.variance).rsqrt() for part in parts]))

    def realise(self, state: State, seed: int) -> Realisation:
        return self._one_of_many(state, seed)

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        def on_slice(index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
            coefficients = torch.nn.functional.pad(stored["white"][index], (1, 0), value=1.0)

            def evaluate(theta: Tensor) -> Tensor:
                if theta.stride(0) == 0:  # every realisation is asked about the same points
                    latent = coefficients @ self._features(join(x, theta[0]).flatten(0, 1)).T
                else:
                    features = self._features(join(x, theta).flatten(0, 2)).unflatten(0, (len(coefficients), -1))
                    latent = features @ coefficients.unsqueeze(-1)
                return latent.view(*theta.shape[:2], len(x))

            return evaluate

        return on_slice


def _gives(kernel: gpytorch.kernels.Kernel, points: Tensor, covariance: Tensor) -> bool:
    """Whether this is the kernel's matrix at these points."""
    try:
        own = to_dense(kernel(points))
    except (RuntimeError, IndexError):  # it takes features of another width
        return False
    return own.shape == covariance.shape and torch.allclose(own, covariance, rtol=1e-9, atol=1e-12)
