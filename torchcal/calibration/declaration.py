"""The calibration as a Pyro model."""

from collections.abc import Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcal.calibration import blocks, tails
from torchcal.calibration.model import Model
from torchcal.calibration.weight import Weight, call_weight
from torchcal.priors.discrete import Atoms, DiscretePrior
from torchcal.priors.distributions import Rescaled, distribution
from torchcal.priors.general import CPU
from torchcal.priors.joint import JointDistribution
from torchcal.priors.space import Quantity, uniform


class _LogLikelihood(torch.autograd.Function):
    """The sampler's likelihood and analytic gradient, for autograd."""

    @staticmethod
    def forward(ctx: Any, model: Model, values: Tensor) -> Tensor:
        density, gradient = blocks.log_likelihood(model, values, values.requires_grad)
        ctx.save_for_backward(gradient.nan_to_num(0.0, 0.0, 0.0))
        return density.nan_to_num(-torch.inf, neginf=-torch.inf)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, Tensor]:
        return None, adjoints[0].unsqueeze(-1) * ctx.saved_tensors[0]


def _native_prior(quantity: Quantity, device: torch.device) -> Any:
    """The prior in the units that users see. Priors of sds are declared relative to the output's scale."""
    prior, factor = quantity.prior, quantity.factor
    assert prior is not None
    if prior.discrete:
        return DiscretePrior(Atoms(prior, device))
    if factor == 1 and prior.kind != "object":
        return distribution(prior, device)
    if prior.kind == "uniform":
        return distribution(uniform(prior.low * factor, prior.high * factor), device)
    low, high = torch.tensor([prior.low * factor, prior.high * factor], dtype=torch.float64, device=device)
    return Rescaled(distribution(prior, CPU), factor, low, high)


class PyroModel:
    """A Pyro model with one sample site for each column of the draws, and factors "weight" and "likelihood".

    Heavy-tailed measurements add the site "noise.weights", with an entry for each. The parameters of a joint prior
    share one site, named like "a,b", and each is a deterministic site too.

    A factor whose name a parameter has taken gets underscores after it. The model can be pickled, as Pyro's parallel
    chains require, if the user's own objects can.
    """

    def __init__(self, model: Model, weights: Sequence[Weight]) -> None:
        self.model, self.weights = model, weights
        own = {q.name: q for q in model.space.free[: model.tails.start]}
        joints = {q.prior.joint.name: q.prior.joint.parameters for q in own.values() if q.prior and q.prior.joint}
        self.priors = {
            name: _native_prior(q, model.device) for name, q in own.items() if not (q.prior and q.prior.joint)
        }
        self.joints = {
            site: JointDistribution([prior for name in names if (prior := own[name].prior)], model.device)
            for site, names in joints.items()
        }

    def _factor(self, name: str, log_value: Tensor) -> None:
        while name in self.model.names:
            name += "_"
        pyro.factor(name, log_value)

    def __call__(self) -> dict[str, Tensor]:
        model = self.model
        sites = {name: pyro.sample(name, prior) for name, prior in self.priors.items()}
        for site, joint in self.joints.items():
            members = zip(joint.names, pyro.sample(site, joint).unbind(-1), strict=True)
            sites |= {name: pyro.deterministic(name, value, 0) for name, value in members}
        sites = {name: sites[name] for name in model.names}
        native = torch.stack(torch.broadcast_tensors(*(v.to(model.device, torch.float64) for v in sites.values())), -1)
        if model.heavy:
            half = native.new_full((model.heavy,), tails.DEGREES / 2)
            with torch.device(model.device):
                sites["noise.weights"] = weights = pyro.sample("noise.weights", dist.Gamma(half, half).to_event(1))
            native = torch.cat([native, weights.log().expand(*native.shape[:-1], -1)], -1)
        values, shape = model.values_of(native.reshape(-1, native.shape[-1])), native.shape[:-1]
        if self.weights:
            theta = model.split(values)[0]
            weight = torch.stack([call_weight(each, model.theta_space, theta) for each in self.weights]).prod(0)
            log_weight = torch.where(weight > 0, torch.where(weight > 0, weight, 1.0).log(), -torch.inf)
            self._factor("weight", log_weight.view(shape))
        self._factor("likelihood", _LogLikelihood.apply(model, values).view(shape))
        return sites
