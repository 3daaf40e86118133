"""A Pyro model of the latent function as a plugin, sampled by NUTS (Hoffman and Gelman 2014) or fitted by SVI."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import pyro
import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.classifiers.adapters.base import Adapter, placed, seeded
from torchcal.classifiers.interface import Realisation, Runs, check_shape
from torchcal.errors import InputError
from torchcal.mcmc.types import State
from torchcal.randomness import draw_seed
from torchcal.study import Prior

# SVI's learning rate falls geometrically between these, so that it travels at first and its noise dies down at the end.
_FIRST_RATE = 0.15
_LAST_RATE = 0.005
# Far above a usual gradient: only a wild draw is clipped.
_CLIP_NORM = 1e3
# Stan's and Pyro's default.
_TARGET_ACCEPTANCE = 0.8
# At most 2^7 gradients a draw. The coordinates are whitened by SVI's fit, so trajectories should be short.
_MAX_TREE_DEPTH = 7
# The chains start this many times more widely than SVI's posterior, so that R-hat can tell if they have not met.
_OVERDISPERSION = 1.5
# A Robbins-Monro gain is iteration^-decay. It converges for any decay in (0.5, 1], and adapts longer near 0.5.
_GAIN_DECAY = 0.6
# They give a probability with a standard error of at most 0.05.
_QUICK_DRAWS = 100
# How many further runs of the model look for a prior that depends on another unknown.
_HIERARCHY_PROBES = 4


class _Site(NamedTuple):
    """A sample site.

    Attributes:
        transform: from unconstrained values to the site's support.
        shape, span: the shape of its unconstrained values, and their place among those of all the sites.
    """

    name: str
    transform: Any
    shape: torch.Size
    span: slice


class PyroClassifier(Adapter):
    """A subclass needs a `name` and `latent`. A state has the value of each of its sample sites.

    SVI fits a multivariate normal, with mean m and Cholesky factor L, to the unconstrained sites. Under
    `inference = "svi"` that is the posterior. Under "nuts" the chains move in the whitened coordinates w of m + L w, so
    the fit is only their start and their metric, and the draws are exact.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"inference": "nuts", "link": "logit", "steps": 600}

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.independent = self._word("inference", "nuts", "svi") == "svi"
        self.steps = self._count("steps")
        self.logit = self._word("link", "logit", "probit") == "logit"

    @abstractmethod
    def latent(self, points: Tensor) -> Tensor:
        """Draw the unknowns with `pyro.sample`, and give the n latent values at `n x coordinates` points."""

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sites"}

    def _prior_draw(self, points: Tensor, seed: int = 0) -> dict[str, Any]:
        """The sample sites of one run of the model, as Pyro's trace has them."""
        with seeded(points.device, seed), pyro.get_param_store().scope():
            trace = pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(self.latent).get_trace(points))
        check_shape(self.name, "latent", trace.nodes["_RETURN"]["value"], (len(points),))
        if trace.param_nodes:
            raise self._refusal(f'"{trace.param_nodes[0]}" is a pyro.param. Give it a prior with pyro.sample')
        return dict(trace.iter_stochastic_nodes())

    def _refusal(self, problem: str) -> InputError:
        return InputError(f'In the Pyro model of the classifier "{self.name}", {problem}.')

    @cached_property
    def _sites(self) -> list[_Site]:
        at_runs = self._prior_draw(self.runs.points)
        at_one = self._prior_draw(self.runs.points[:1])
        if not at_runs:
            raise self._refusal("nothing is unknown. Draw the latent function's coefficients with pyro.sample")
        sites = []
        start = 0
        for name, site in at_runs.items():
            if site["fn"].support.is_discrete:
                raise self._refusal(f'"{name}" is discrete, and neither NUTS nor SVI can move it. Sum it out')
            if name not in at_one or at_one[name]["value"].shape != site["value"].shape:
                raise self._refusal(
                    f'the size of "{name}" depends on the number of points, so a draw is no function of new ones. '
                    "Draw coefficients instead, or use GPyTorchClassifier"
                )
            transform = torch.distributions.biject_to(site["fn"].support)
            shape = transform.inverse_shape(site["value"].shape)
            stop = start + math.prod(shape)
            sites.append(_Site(name, transform, shape, slice(start, stop)))
            start = stop
        return sites

    def declared_priors(self) -> dict[str, Any]:
        """Each sample site's distribution. A site whose prior depends on another unknown has none, and is left out.

        An element of a site, such as "beta.0", has its own scalar distribution if the elements are independent and of
        a standard family. Otherwise they all have the site's.
        """
        points = self.runs.points
        others = [self._prior_draw(points, seed) for seed in range(1, 1 + _HIERARCHY_PROBES)]
        priors = {}
        with placed(points.device), pyro.validation_enabled(False):
            for name, site in self._prior_draw(points).items():
                prior = site["fn"]
                value = site["value"]
                if not all(_same_density(prior, other[name]["fn"], value) for other in others):
                    continue
                if value.dim() == 0:
                    priors[name] = prior
                    continue
                for i, element in enumerate(_elements(prior, value)):
                    priors[f"{name}.{i}"] = element
        return priors

    def _model(self) -> None:
        """The user's prior, and the likelihood of the runs' outcomes."""
        margin = (2 * self.runs.success.double() - 1) * self.latent(self.runs.points)
        log_likelihood = torch.nn.functional.logsigmoid(margin) if self.logit else torch.special.log_ndtr(margin)
        pyro.factor("the runs' outcomes", log_likelihood.sum())

    def fit(self, generator: Generator) -> State:
        size = self._sites[-1].span.stop
        decay = (_LAST_RATE / _FIRST_RATE) ** (1 / self.steps)

        def adam_options(name: str) -> dict[str, float]:
            # The many entries of the Cholesky factor all add their noise to each draw, so they move slowly.
            slowing = size**0.5 if "scale_tril" in name else 1
            return {"lr": _FIRST_RATE / slowing, "lrd": decay, "clip_norm": _CLIP_NORM}

        with seeded(self.runs.points.device, draw_seed(generator)), pyro.get_param_store().scope(), torch.enable_grad():
            start = pyro.infer.autoguide.init_to_median(num_samples=1000)
            guide = pyro.infer.autoguide.AutoMultivariateNormal(self._model, start)
            clipped_adam: Any = pyro.optim.ClippedAdam
            svi = pyro.infer.SVI(self._model, guide, clipped_adam(adam_options), pyro.infer.Trace_ELBO())
            for _ in range(self.steps):
                svi.step()
            posterior = guide.get_posterior()
        return {"centre": posterior.loc.detach().view(size).clone(), "root": posterior.scale_tril.detach().clone()}

    def notes(self) -> list[str]:
        if not self.independent:
            return []
        return [
            f'"{self.name}" is approximate: a normal posterior, fitted by SVI. classifier.inference = "nuts" is exact.'
        ]

    def _unconstrained(self, white: Tensor) -> list[tuple[_Site, Tensor]]:
        """Each site, with its unconstrained values at `... x size` whitened coordinates."""
        flat = self.fitted["centre"] + white @ self.fitted["root"].T
        return [(site, flat[..., site.span].reshape((*white.shape[:-1], *site.shape))) for site in self._sites]

    def _values(self, white: Tensor) -> State:
        """The sites' values at `chains x size` whitened coordinates."""
        with placed(white.device):
            return {site.name: site.transform(unconstrained) for site, unconstrained in self._unconstrained(white)}

    def _potential(self, position: State) -> Tensor:
        """Minus the log posterior density of one chain's whitened coordinates, up to a constant."""
        parts = self._unconstrained(position["white"])
        values = {site.name: site.transform(unconstrained) for site, unconstrained in parts}
        log_jacobian = sum(
            site.transform.log_abs_det_jacobian(unconstrained, values[site.name]).sum() for site, unconstrained in parts
        )
        trace = pyro.poutine.trace(pyro.poutine.condition(self._model, values)).get_trace()
        return -torch.as_tensor(trace.log_prob_sum() + log_jacobian)

    def start(self, chains: int, generator: Generator) -> State:
        white = randomness.normal(generator, chains, len(self.fitted["centre"]))
        if self.independent:
            return self._values(white)
        white = _OVERDISPERSION * white
        step = white.new_full((chains,), white.shape[1] ** -0.25)  # how HMC's step scales with the dimension
        return self._values(white) | {"_white": white, "_step": step, "_tuned": white.new_zeros(())}

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        if self.independent:
            return super().advance(state, generator, tuning)
        positions = []
        acceptances = []
        with seeded(generator.device, draw_seed(generator)), pyro.validation_enabled(False), torch.enable_grad():
            for white, step in zip(state["_white"], state["_step"].tolist(), strict=True):
                nuts = pyro.infer.NUTS(
                    potential_fn=self._potential,
                    step_size=step,
                    max_tree_depth=_MAX_TREE_DEPTH,
                    adapt_step_size=False,
                    adapt_mass_matrix=False,
                )
                nuts.initial_params = {"white": white.clone()}
                nuts.setup(0)
                positions.append(nuts.sample(nuts.initial_params)["white"].detach())
                acceptances.append(float(nuts.logging()["acc. prob"]))
        white = torch.stack(positions)
        accepted = state["_step"].new_tensor(acceptances).nan_to_num(0.0)
        step = state["_step"]
        tuned = state["_tuned"]
        if tuning:  # a Robbins-Monro rule (Andrieu and Thoms 2008)
            tuned = tuned + 1
            step = step * ((accepted - _TARGET_ACCEPTANCE) * (tuned + 1) ** -_GAIN_DECAY).exp()
        return self._values(white) | {"_white": white, "_step": step, "_tuned": tuned, "_accepted": accepted}

    def realise(self, state: State, seed: int) -> Realisation:
        function: Callable[[Tensor], Tensor] = pyro.poutine.condition(self.latent, state)

        def evaluate(points: Tensor) -> Tensor:
            with placed(points.device), pyro.validation_enabled(False):
                return function(points)

        return evaluate

    def success_probability(self, latent: Tensor) -> Tensor:
        result: Tensor = torch.sigmoid(latent) if self.logit else torch.special.ndtr(latent)
        return result

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor:
        """The mean over draws of SVI's posterior. They are the same draws each time, so that it is one function."""
        stream = randomness.stream(points.device, 0)
        states = self._values(randomness.normal(stream, _QUICK_DRAWS, len(self.fitted["centre"])))
        draws = [self.realise({name: value[i] for name, value in states.items()}, 0) for i in range(_QUICK_DRAWS)]
        return self.success_probability(torch.stack([draw(points) for draw in draws])).mean(0)


def _same_density(first: Any, second: Any, value: Tensor) -> bool:
    try:
        return bool(first.log_prob(value).equal(second.log_prob(value)))
    except ValueError:  # the value is outside the second's support
        return False


def _elements(prior: Any, value: Tensor) -> list[Any]:
    """A distribution for each element of a site's `value`: its own where that can be made, or else the site's."""
    base = prior
    while isinstance(base, torch.distributions.Independent):
        base = base.base_dist
    whole = [prior] * value.numel()
    if base.event_shape:
        return whole
    try:
        arguments = {name: getattr(base, name).expand(value.shape).flatten() for name in base.arg_constraints}
        elements = [type(base)(**{name: each[i] for name, each in arguments.items()}) for i in range(value.numel())]
        densities = torch.stack([element.log_prob(one) for element, one in zip(elements, value.flatten(), strict=True)])
        return elements if torch.allclose(densities, base.log_prob(value).flatten()) else whole
    except (AttributeError, TypeError, ValueError, RuntimeError):  # `arg_constraints` do not make this family
        return whole
