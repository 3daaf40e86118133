"""A Pyro model of the latent function as a plugin, sampled by NUTS (Hoffman and Gelman 2014) or fitted by SVI."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.classifiers.adapters.base import Adapter, placed, seeded
from torchcal.classifiers.interface import Realisation, Runs, check_shape
from torchcal.errors import InputError
from torchcal.mcmc.types import State
from torchcal.randomness import draw_seed
from torchcal.study import Prior

_FIRST_RATE, _LAST_RATE = 0.15, 0.005
_ACCEPTANCE, _DEEPEST_TREE = 0.8, 7
_QUICK_DRAWS = 100


class _Site(NamedTuple):
    """A sample site, and its place among the unconstrained coordinates."""

    name: str
    transform: Any
    shape: torch.Size
    span: slice


class PyroClassifier(Adapter):
    """A subclass needs a `name` and `latent`. A state has the value of each of its sample sites.

    SVI fits a multivariate normal to the unconstrained sites. Under `inference = "svi"` that is the posterior. Under
    "nuts" it only starts the chains and is their metric, so the draws are exact.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"inference": "nuts", "link": "logit", "steps": 600}

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.independent, self.steps = self._word("inference", "nuts", "svi") == "svi", self._count("steps")
        self.logit = self._word("link", "logit", "probit") == "logit"

    @abstractmethod
    def latent(self, points: Tensor) -> Tensor:
        """Draw the unknowns with `pyro.sample`, and give the n latent values at `n x coordinates` points."""

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sites"}

    def _draws_of(self, points: Tensor) -> dict[str, Any]:
        """The sample sites of one run of the model."""
        import pyro

        with seeded(points.device, 0), pyro.get_param_store().scope():
            trace = pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(self.latent).get_trace(points))
        check_shape(self.name, "latent", trace.nodes["_RETURN"]["value"], (len(points),))
        if trace.param_nodes:
            raise self._refusal(f'"{trace.param_nodes[0]}" is a pyro.param. Give it a prior with pyro.sample')
        return dict(trace.iter_stochastic_nodes())

    def _refusal(self, problem: str) -> InputError:
        return InputError(f'In the Pyro model of the classifier "{self.name}", {problem}.')

    @cached_property
    def _sites(self) -> list[_Site]:
        drawn, fewer = self._draws_of(self.runs.points), self._draws_of(self.runs.points[:1])
        if not drawn:
            raise self._refusal("nothing is unknown. Draw the latent function's coefficients with pyro.sample")
        sites: list[_Site] = []
        for name, site in drawn.items():
            if site["fn"].support.is_discrete:
                raise self._refusal(f'"{name}" is discrete, and neither NUTS nor SVI can move it. Sum it out')
            if name not in fewer or fewer[name]["value"].shape != site["value"].shape:
                raise self._refusal(
                    f'the size of "{name}" depends on the number of points, so a draw is no function of new ones. '
                    "Draw coefficients instead, or use GPyTorchClassifier"
                )
            transform, first = torch.distributions.biject_to(site["fn"].support), sites[-1].span.stop if sites else 0
            shape = transform.inverse_shape(site["value"].shape)
            sites.append(_Site(name, transform, shape, slice(first, first + math.prod(shape))))
        return sites

    def _model(self) -> None:
        import pyro

        margin = (2 * self.runs.success.double() - 1) * self.latent(self.runs.points)
        fit = torch.nn.functional.logsigmoid(margin) if self.logit else torch.special.log_ndtr(margin)
        pyro.factor("the runs' outcomes", fit.sum())

    def fit(self, generator: Generator) -> State:
        import pyro

        size = self._sites[-1].span.stop
        with seeded(self.runs.points.device, draw_seed(generator)), pyro.get_param_store().scope(), torch.enable_grad():
            start = pyro.infer.autoguide.init_to_median(num_samples=1000)
            guide = pyro.infer.autoguide.AutoMultivariateNormal(self._model, start)
            decay = (_LAST_RATE / _FIRST_RATE) ** (1 / self.steps)
            # The many entries of the correlation's factor all add their noise to each draw, so they move slowly.
            clipped_adam: Any = pyro.optim.ClippedAdam
            adam = clipped_adam(
                lambda name: {
                    "lr": _FIRST_RATE / (size**0.5 if "scale_tril" in name else 1),
                    "lrd": decay,
                    "clip_norm": 1e3,
                }
            )
            svi = pyro.infer.SVI(self._model, guide, adam, pyro.infer.Trace_ELBO())
            for _ in range(self.steps):
                svi.step()
            posterior = guide.get_posterior()
        return {"centre": posterior.loc.detach().view(size).clone(), "root": posterior.scale_tril.detach().clone()}

    def notes(self) -> list[str]:
        note = (
            f'"{self.name}" is approximate: a normal posterior, fitted by SVI. classifier.inference = "nuts" is exact.'
        )
        return [note] * self.independent

    def _unconstrained(self, white: Tensor) -> list[tuple[_Site, Tensor]]:
        free = self.fitted["centre"] + white @ self.fitted["root"].T
        return [(site, free[..., site.span].reshape(*white.shape[:-1], *site.shape, 1)[..., 0]) for site in self._sites]

    def _values(self, white: Tensor) -> State:
        with placed(white.device):
            return {site.name: site.transform(free) for site, free in self._unconstrained(white)}

    def _potential(self, position: State) -> Tensor:
        import pyro

        parts = [(site, free, site.transform(free)) for site, free in self._unconstrained(position["white"])]
        model = pyro.poutine.condition(self._model, {site.name: value for site, _, value in parts})
        jacobian = sum(site.transform.log_abs_det_jacobian(free, value).sum() for site, free, value in parts)
        return -torch.as_tensor(pyro.poutine.trace(model).get_trace().log_prob_sum() + jacobian)

    def start(self, chains: int, generator: Generator) -> State:
        white = randomness.normal(generator, chains, len(self.fitted["centre"]))
        if self.independent:
            return self._values(white)
        tuning = {"_step": white.new_full((chains,), white.shape[1] ** -0.25), "_tuned": white.new_zeros(())}
        return self._values(1.5 * white) | {"_white": 1.5 * white} | tuning

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        if self.independent:
            return super().advance(state, generator, tuning)
        import pyro

        moved, rates, fixed = [], [], {"adapt_step_size": False, "adapt_mass_matrix": False}
        with seeded(generator.device, draw_seed(generator)), pyro.validation_enabled(False), torch.enable_grad():
            for white, step in zip(state["_white"], state["_step"].tolist(), strict=True):
                nuts = pyro.infer.NUTS(
                    potential_fn=self._potential, step_size=step, max_tree_depth=_DEEPEST_TREE, **fixed
                )
                nuts.initial_params = {"white": white.clone()}
                nuts.setup(0)
                moved.append(nuts.sample(nuts.initial_params)["white"].detach())
                rates.append(float(nuts.logging()["acc. prob"]))
        white, accepted = torch.stack(moved), state["_step"].new_tensor(rates).nan_to_num(0.0)
        step, tuned = state["_step"], state["_tuned"] + tuning
        if tuning:  # a Robbins-Monro rule (Andrieu and Thoms 2008)
            step = step * ((accepted - _ACCEPTANCE) * (tuned + 1) ** -0.6).exp()
        return self._values(white) | {"_white": white, "_step": step, "_tuned": tuned, "_accepted": accepted}

    def realise(self, state: State, seed: int) -> Realisation:
        import pyro

        function: Callable[[Tensor], Tensor] = pyro.poutine.condition(self.latent, state)

        def evaluate(points: Tensor) -> Tensor:
            with placed(points.device), pyro.validation_enabled(False):
                return function(points)

        return evaluate

    def success_probability(self, latent: Tensor) -> Tensor:
        result: Tensor = torch.sigmoid(latent) if self.logit else torch.special.ndtr(latent)
        return result

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor:
        """From the same draws of SVI's posterior each time, so that it is one function."""
        stream = randomness.stream(points.device, 0)
        states = self._values(randomness.normal(stream, _QUICK_DRAWS, len(self.fitted["centre"])))
        draws = [self.realise({name: value[i] for name, value in states.items()}, 0) for i in range(_QUICK_DRAWS)]
        return self.success_probability(torch.stack([draw(points) for draw in draws])).mean(0)
