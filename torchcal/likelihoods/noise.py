"""An output's likelihood as the calibration uses it, whether it is a plugin or the user's own function."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT, constraints

from torchcal.devices import as_default, globally_seeded
from torchcal.errors import InputError
from torchcal.registry import LIKELIHOODS, blame
from torchcal.study import Prior, Study
from torchcal.study.assembly.hyperparameters import build_noise_priors
from torchcal.wording import listing, quote

NOISE_SD = "noise_sd"
STUDENT_DEGREES = 4  # of the Student t that has a Gibbs sampler of its own: those of the plugin "student_t"

Form = Literal["normal", "student_t", "general"]
"""A normal about the true value has a closed form, and Student's t is a scale mixture of those."""


@contextmanager
def _unvalidated() -> Iterator[None]:
    """torch would refuse a whole batch for one bad entry. The default is put back afterwards."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@dataclass(frozen=True)
class NoiseModel:
    """
    Attributes:
        key: the study's key, such as "outputs.y.noise".
        function: from true values and the parameters by name to a distribution.
        priors: of its own parameters, in native units.
        takes_sd: whether `function` takes the output's `noise_sd`.
    """

    key: str
    function: Callable[..., Any]
    priors: Mapping[str, Prior]
    takes_sd: bool

    @classmethod
    def of(cls, study: Study, group: str) -> "NoiseModel":
        """That of the study's entry `group` under [outputs]."""
        entry = study.recipe.outputs[group]
        key = f"outputs.{group}.noise"
        if isinstance(entry.noise, str) or inspect.isclass(entry.noise):
            LIKELIHOODS.require(entry.noise, key)
            plugin = LIKELIHOODS.find(entry.noise)
            with blame(key):
                function = plugin().distribution
            declared = dict(plugin.priors)
        else:
            function = entry.noise
            declared = {}
        priors = build_noise_priors(declared | (entry.noise_parameters or {}), group)
        takes_sd = _check_signature(function, list(priors), key)
        if entry.noise_sd is not None and not takes_sd:
            raise InputError(f"{key} takes no argument `noise_sd`, so the output's is not used.\nRemove it.")
        if entry.noise_sd is not None and NOISE_SD in (entry.noise_parameters or {}):
            raise InputError(f"outputs.{group} has both a noise_sd and a prior for it.\nRemove one of the two.")
        return cls(key, function, priors, takes_sd)

    def distribution(self, value: Tensor, parameters: Mapping[str, Tensor]) -> Distribution:
        """Of measurements whose true values these are. The parameters are broadcast against them."""
        value, *broadcast = torch.broadcast_tensors(value, *parameters.values())
        with blame(self.key), _unvalidated(), as_default(value.device):
            made = self.function(value, **dict(zip(parameters, broadcast, strict=True)))
        if not isinstance(made, Distribution):
            raise InputError(
                f"{self.key} returned a {type(made).__name__}.\n"
                "It must return a Pyro distribution of a measurement, such as dist.Poisson(value)."
            )
        if made.event_shape or made.batch_shape != value.shape:
            raise InputError(
                f"{self.key} returned a distribution of shape {tuple(made.batch_shape + made.event_shape)} for true "
                f"values of shape {tuple(value.shape)}.\nIt must be scalar, with one batch entry for each value."
            )
        return made

    def log_density(self, measured: Tensor, value: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """log p(measured | value). It is minus infinity where the distribution does not exist or rules that out."""
        made = self.distribution(value, parameters)
        measured = measured.expand(made.batch_shape)
        with blame(self.key), _unvalidated(), as_default(value.device):
            density = made.log_prob(measured)
            possible = is_valid(made, measured) & in_support(made, measured) & ~density.isnan()
        return torch.where(possible, density, -math.inf)

    def sample(self, value: Tensor, parameters: Mapping[str, Tensor], seed: int) -> Tensor:
        """A measurement for each true value, or NaN where the distribution does not exist.

        Raises:
            NotImplementedError: if the distribution cannot be sampled.
        """
        value, *broadcast = torch.broadcast_tensors(value, *parameters.values())
        valid = is_valid(self.distribution(value, parameters), value)
        made = self.distribution(
            value[valid], {name: own[valid] for name, own in zip(parameters, broadcast, strict=True)}
        )
        with globally_seeded(seed, value.device), _unvalidated(), as_default(value.device):
            drawn = made.sample()
        return torch.full_like(value, torch.nan).masked_scatter(valid, drawn.to(value))

    def form(self, device: torch.device) -> Form:
        """Found from what the function returns, so that a user's own normal gets the closed form too."""
        if self.priors or not self.takes_sd:
            return "general"
        value = torch.tensor([-1e3, -0.3, 0.0, 0.7, 1e6], dtype=torch.float64, device=device)
        sd = torch.tensor([2.0, 1e-6, 0.1, 1e4, 5.0], dtype=torch.float64, device=device)
        made: Any = self.distribution(value, {NOISE_SD: sd})
        density = type(made).log_prob  # a subclass may have changed it
        if density not in (Normal.log_prob, StudentT.log_prob) or not (made.loc.equal(value) and made.scale.equal(sd)):
            return "general"
        if density is Normal.log_prob:
            return "normal"
        return "student_t" if bool((made.df == STUDENT_DEGREES).all()) else "general"


def _check_signature(function: Callable[..., Any], given: list[str], key: str) -> bool:
    """Refuse a function whose arguments are not the true value and the parameters. Says if it takes `noise_sd`."""
    with blame(key):
        arguments = list(inspect.signature(function).parameters.values())[1:]
    named = [own for own in arguments if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
    names = [own.name for own in named]
    lacking = [own.name for own in named if own.default is own.empty and own.name not in (*given, NOISE_SD)]
    if lacking:
        raise InputError(
            f"{key} takes {listing(map(quote, lacking))}, with no prior.\nGive each of its parameters one, such as "
            f"noise_parameters={{{quote(lacking[0])}: dist.LogNormal(0.0, 1.0)}}."
        )
    unused = [name for name in given if name not in names]
    if unused and not any(own.kind is own.VAR_KEYWORD for own in arguments):
        raise InputError(
            f"{key}_parameters has {listing(map(quote, unused))}, which the likelihood does not take.\n"
            f"Its parameters: {listing(map(quote, names)) or 'none'}."
        )
    return NOISE_SD in (*names, *given)


def is_valid(distribution: Any, like: Tensor) -> Tensor:
    """Whether the distribution's arguments meet their constraints, for each entry of a batch shaped `like` this."""
    valid = torch.ones_like(like, dtype=torch.bool)
    for name, constraint in _argument_constraints(distribution).items():
        # An argument that is derived lazily, such as logits from probabilities, was not given.
        given = name in vars(distribution) or isinstance(getattr(type(distribution), name, None), property)
        if given and not constraints.is_dependent(constraint) and isinstance(getattr(distribution, name), Tensor):
            valid = valid & constraint.check(getattr(distribution, name))
    inner = getattr(distribution, "base_dist", None)
    return valid if inner is None else valid & is_valid(inner, like)


def _argument_constraints(distribution: Any) -> Mapping[str, Any]:
    try:
        return dict(distribution.arg_constraints)
    except NotImplementedError:
        return {}


def in_support(distribution: Any, measured: Tensor) -> Tensor:
    """For each batch entry, whether the distribution could give this measurement."""
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is None or constraints.is_dependent(support):
        return torch.ones_like(measured, dtype=torch.bool)
    inside: Tensor = support.check(measured)
    return inside
