"""A GPyTorch `ApproximateGP` as a plugin: the variational classifier of Hensman, Matthews and Ghahramani (2015)."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import torch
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

_BATCH, _SUPPORT, _CHUNK = 512, 128, 256
_FIRST_RATE, _LAST_RATE = 0.1, 0.005


class GPyTorchClassifier(Adapter):
    """A subclass needs a `name` and a `model`. It is fitted under a probit likelihood, by Adam on the ELBO.

    A realisation is a joint draw at some of the runs, carried to other points by the posterior's own covariance. The
    variance that those runs leave is restored by one more normal draw, so each point's distribution is exact. A state
    is those standard normal draws.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"inducing": 64, "steps": 400}
    shares_work = True

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.inducing, self.steps = min(self._count("inducing"), len(runs.points)), self._count("steps")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_model", "_support")}

    @abstractmethod
    def model(self, inducing: Tensor) -> Any:
        """An untrained `ApproximateGP` on `count x coordinates` inducing points. Its class will do as an attribute."""

    @contextmanager
    def _exactly(self) -> Iterator[None]:
        import gpytorch

        with placed(self.runs.points.device), gpytorch.settings.max_cholesky_size(2**30), warnings.catch_warnings():
            warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
            yield

    def _build(self, inducing: Tensor) -> Any:
        import gpytorch

        model = self.model(inducing.clone())
        if not isinstance(model, gpytorch.models.ApproximateGP):
            raise InputError(f'The model of "{self.name}" is a {type(model).__name__}. It must be an ApproximateGP.')
        return model.to(inducing)

    def _spread(self, count: int, generator: Generator) -> Tensor:
        """Distinct runs' points, at random, with about as many of one outcome as of the other where that can be."""
        success, points = self.runs.success, self.runs.points
        lots = randomness.uniform(generator, len(points)) * torch.where(success, success.sum(), (~success).sum())
        chosen = points[lots.argsort()[: 4 * count]]
        repeats = (torch.cdist(chosen, chosen, p=1) == 0).tril(-1).any(1)
        return chosen[~repeats][:count]

    def fit(self, generator: Generator) -> State:
        import gpytorch

        points, labels = self.runs.points, self.runs.success.double()
        inducing, support = self._spread(self.inducing, generator), self._spread(_SUPPORT, generator)
        with seeded(points.device, draw_seed(generator)), self._exactly(), torch.enable_grad():
            model = self._build(inducing).train()
            likelihood = gpytorch.likelihoods.BernoulliLikelihood().to(points)
            elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(points))
            natural = [value for name, value in model.named_parameters() if ".natural_" in name]
            others = [value for name, value in model.named_parameters() if ".natural_" not in name]
            adam = torch.optim.Adam(others, _FIRST_RATE)
            optimisers = [adam, *([gpytorch.optim.NGD(natural, len(points), 0.1)] if natural else [])]
            for step in range(self.steps):
                adam.param_groups[0]["lr"] = max(_LAST_RATE, _FIRST_RATE * min(1, 2 - 2 * step / self.steps))
                rows = randomness.permutation(generator, len(points))[:_BATCH]
                model.zero_grad()
                (-elbo(model(points[rows]), labels[rows])).backward()
                for optimiser in optimisers:
                    optimiser.step()
        learnt = {f"model.{name}": value.detach().clone() for name, value in model.state_dict().items()}
        return learnt | {"inducing": inducing, "support": support}

    def notes(self) -> list[str]:
        return [
            f'"{self.name}" is approximate: a variational fit on {len(self.fitted["inducing"])} inducing points, with '
            "its kernel fixed at an estimate."
        ]

    @cached_property
    def _model(self) -> Any:
        learnt = {name[6:]: value for name, value in self.fitted.items() if name.startswith("model.")}
        with seeded(self.runs.points.device, 0):
            model = self._build(self.fitted["inducing"])
            model.load_state_dict(learnt)
        return model.eval()

    @cached_property
    def _support(self) -> tuple[Tensor, Tensor]:
        """The map that whitens the posterior at the supporting runs, and what it makes of their mean."""
        with self._exactly(), torch.no_grad():
            posterior = self._model(self.fitted["support"])
            covariance = posterior.covariance_matrix.clone()
        linalg.diagonal(covariance).add_(1e-5 * linalg.diagonal(covariance).mean())
        root = linalg.cholesky(covariance)
        return linalg.invert_lower(root[None])[0], torch.cat([posterior.mean.mean()[None], root.mean(0)])

    def _features(self, points: Tensor) -> Tensor:
        """For each point, the mean and then the weights of a state's draws."""
        support, whiten = self.fitted["support"], self._support[0]

        def of(chunk: Tensor) -> Tensor:
            posterior, size = self._model(torch.cat([chunk, support])), len(chunk)
            covariance = posterior.covariance_matrix[:size]
            weights = covariance[:, size:] @ whiten.T
            left = (covariance.diagonal() - weights.square().sum(1)).clamp(min=1e-8).sqrt()
            return torch.cat([posterior.mean[:size, None], weights, left[:, None]], 1)

        with self._exactly(), torch.no_grad():
            return gathered(map(of, points.split(_CHUNK)), len(points))

    def start(self, chains: int, generator: Generator) -> State:
        return {"white": randomness.normal(generator, chains, len(self.fitted["support"]) + 1)}

    def trace(self, state: State) -> dict[str, Tensor]:
        level = self._support[1]
        return {"mean": level[0] + state["white"][:, :-1] @ level[1:]}

    def success_probability(self, latent: Tensor) -> Tensor:
        result: Tensor = torch.special.ndtr(latent)
        return result

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor:
        with self._exactly(), torch.no_grad():
            parts = [self._model(chunk) for chunk in points.split(4 * _CHUNK)]
            return self.success_probability(torch.cat([part.mean * (1 + part.variance).rsqrt() for part in parts]))

    def realise(self, state: State, seed: int) -> Realisation:
        return self._one_of_many(state, seed)

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        def on_slice(index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
            white = torch.nn.functional.pad(stored["white"][index], (1, 0), value=1.0)

            def evaluate(theta: Tensor) -> Tensor:
                if theta.stride(0) == 0:
                    latent = white @ self._features(join(x, theta[0]).flatten(0, 1)).T
                else:
                    features = self._features(join(x, theta).flatten(0, 2)).unflatten(0, (len(white), -1))
                    latent = features @ white.unsqueeze(-1)
                return latent.view(*theta.shape[:2], len(x))

            return evaluate

        return on_slice
