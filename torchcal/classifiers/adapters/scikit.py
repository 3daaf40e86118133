"""Any scikit-learn classifier as a plugin. Its realisations are refits on resampled runs (Breiman 1996)."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.classifiers.adapters.base import Adapter, seeded
from torchcal.classifiers.interface import OnSlice, Realisation, Runs
from torchcal.errors import InputError, TorchcalWarning
from torchcal.gp.correlation import join
from torchcal.mcmc.types import State
from torchcal.randomness import draw_seed
from torchcal.study import Prior

# A probability of 0 or 1 moves this near, so that its log odds are finite.
_CERTAIN = 1 - 1e-6
# The points at which a fit is recorded, so that a later one can be compared with it. They are stored with a result.
_PROBES = 64
# A refit whose probabilities there differ by more than this is another model, and not the same one rounded otherwise.
_PROBE_TOLERANCE = 1e-3


class SklearnClassifier(Adapter):
    """A subclass needs a `name` and an `estimator`. A state is the number of a refit.

    A result holds no fitted estimator, which would be a pickle, but the seed from which they are fitted again.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"refits": 40}
    shares_work = True

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.refits = self._count("refits")
        self._points = host.to_numpy(runs.points)
        self._success = host.to_numpy(runs.success)
        self._models: dict[int, Any] = {}
        self._rates: Tensor | None = None

    @abstractmethod
    def estimator(self) -> Any:
        """An unfitted classifier or pipeline, which learns 1 for success. A class attribute will do as well."""

    def _train(self, seed: int) -> Any:
        """One refit, on a bootstrap sample of the runs. Each outcome is resampled apart, so that neither is lost."""
        from sklearn.base import clone

        given: Any = self.estimator
        is_instance = hasattr(given, "fit") and not isinstance(given, type)
        model = clone(given if is_instance else given(), safe=False)
        if hasattr(model, "get_params"):
            model.set_params(**{key: seed % 2**32 for key in model.get_params() if key.endswith("random_state")})
        random = np.random.RandomState(seed % 2**32)  # NumPy has frozen this generator's stream
        groups = [np.flatnonzero(self._success == outcome) for outcome in (False, True)]
        rows = random.permutation(np.concatenate([random.choice(group, len(group)) for group in groups]))
        with seeded(self.runs.points.device, seed):
            model.fit(self._points[rows], self._success[rows].astype(int))
        return model

    def _log_odds(self, model: Any, points: NDArray[Any]) -> NDArray[Any]:
        """The latent function. An estimator with no probabilities is certain, so the refits' votes make them."""
        if hasattr(model, "predict_proba"):
            chance = model.predict_proba(points)[:, 1]
        else:
            chance = model.predict(points)
            if not np.isin(chance, (0, 1)).all():
                raise InputError(
                    f'The estimator of "{self.name}" must be a classifier, but it predicts other than 0 and 1.'
                )
        result: NDArray[Any] = special.logit(np.clip(np.asarray(chance, float), 1 - _CERTAIN, _CERTAIN))
        return result

    def _probe(self, model: Any) -> Tensor:
        """A refit's probabilities of success midway between pairs of runs."""
        points = 0.5 * (self._points[:_PROBES] + self._points[::-1][:_PROBES])
        return host.to_tensor(special.expit(self._log_odds(model, points)), self.runs.points.device)

    def _model(self, refit: int) -> Any:
        """The refit of this number, trained when it is first needed. Refit 0 is checked against the stored probe."""
        if not self._models:
            self._models[0] = self._train(randomness.derive_seed(int(self.fitted["seed"]), 0))
            if not torch.allclose(self._probe(self._models[0]), self.fitted["probe"], atol=_PROBE_TOLERANCE):
                warnings.warn(
                    f'The estimator of "{self.name}" no longer fits as it did when this result was made, so its '
                    "answers may differ. Use the same plugin and version of scikit-learn, or run the study again.",
                    TorchcalWarning,
                    stacklevel=2,
                )
        if refit not in self._models:
            self._models[refit] = self._train(randomness.derive_seed(int(self.fitted["seed"]), refit))
        return self._models[refit]

    def fit(self, generator: Generator) -> State:
        seed = draw_seed(generator)
        probe = self._probe(self._train(randomness.derive_seed(seed, 0)))
        return {"seed": host.to_tensor(seed, probe.device, np.int64), "probe": probe}

    def notes(self) -> list[str]:
        return [
            f'The realisations of "{self.name}" are {self.refits} refits on resampled runs, and no posterior. That '
            f"adds up to {0.5 / self.refits**0.5:.2f} to the error of p_admissible; more classifier.refits add less."
        ]

    def start(self, chains: int, generator: Generator) -> State:
        """Every refit is made here, so that workers receive them with the plugin."""
        if self._rates is None:
            self._rates = torch.stack([self._probe(self._model(refit)).mean() for refit in range(self.refits)])
        refit = randomness.integers(generator, self.refits, chains)
        return {"refit": refit, "success_rate": self._rates[refit]}

    def trace(self, state: State) -> dict[str, Tensor]:
        return {"success_rate": state["success_rate"]}

    def success_probability(self, latent: Tensor) -> Tensor:
        return torch.sigmoid(latent)

    def realise(self, state: State, seed: int) -> Realisation:
        return self._one_of_many(state, seed)

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        def on_slice(index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
            refits = host.to_numpy(stored["refit"][index])

            def evaluate(theta: Tensor) -> Tensor:
                shared = theta.stride(0) == 0  # every realisation is asked about the same points
                points = host.to_numpy(join(x, theta[:1] if shared else theta))
                latent = np.empty((len(refits), *points.shape[1:3]))
                for refit in np.unique(refits):
                    asked = points if shared else points[refits == refit]
                    values = self._log_odds(self._model(int(refit)), asked.reshape(-1, asked.shape[-1]))
                    latent[refits == refit] = values.reshape(asked.shape[:3])
                return host.from_numpy(latent, theta.device)

            return evaluate

        return on_slice
