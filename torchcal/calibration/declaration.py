"""The calibration as a Pyro model."""

from collections.abc import Sequence
from typing import Any

import pyro
import torch
from torch import Tensor

from torchcal.calibration import blocks
from torchcal.calibration.model import Model
from torchcal.calibration.weight import Weight, call_weight


class _LogLikelihood(torch.autograd.Function):
    """The samplers' log likelihood and its gradient, for autograd."""

    @staticmethod
    def forward(ctx: Any, model: Model, values: Tensor) -> Tensor:
        density, gradient = blocks.log_likelihood(model, values, values.requires_grad)
        ctx.save_for_backward(gradient.nan_to_num(0.0, 0.0, 0.0))
        return density.nan_to_num(-torch.inf, neginf=-torch.inf)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, Tensor]:
        return None, adjoints[0].unsqueeze(-1) * ctx.saved_tensors[0]


class PyroModel:
    """A Pyro model with one sample site for each column of the draws, and factors "weight" and "likelihood".

    A likelihood's auxiliary variables are one more site: "noise.weights" for Student's t, and "noise.normals" for one
    with no closed form. The parameters of a joint prior share one site, named like "a,b", and each is a deterministic
    site too.

    A factor whose name a parameter has taken gets underscores after it. The model can be pickled, as Pyro's parallel
    chains require, if the user's own objects can.
    """

    def __init__(self, model: Model, weights: Sequence[Weight]) -> None:
        self.model = model
        self.weights = weights
        self._priors = model.reported_space.distributions()
        joints = [q.prior.joint for q in model.reported_space.free if q.prior and q.prior.joint]
        self._joints = {joint.name: joint.parameters for joint in joints}

    def _factor(self, name: str, log_value: Tensor) -> None:
        while name in self.model.names:
            name += "_"
        pyro.factor(name, log_value)

    def _sample_priors(self) -> dict[str, Tensor]:
        """Each reported quantity, in native units."""
        in_joints = {name for names in self._joints.values() for name in names}
        sites = {name: pyro.sample(name, prior) for name, prior in self._priors.items() if name not in in_joints}
        for site, names in self._joints.items():
            members = zip(names, pyro.sample(site, self._priors[names[0]]).unbind(-1), strict=True)
            sites |= {name: pyro.deterministic(name, value, 0) for name, value in members}
        return {name: sites[name] for name in self.model.names}

    def __call__(self) -> dict[str, Tensor]:
        model = self.model
        sites = self._sample_priors()
        columns = torch.broadcast_tensors(*(value.to(model.device, torch.float64) for value in sites.values()))
        shape = columns[0].shape
        with torch.device(model.device):
            auxiliary = [values.expand(*shape, -1) for values in model.likelihood.declare_auxiliary(sites)]
        native = torch.cat([torch.stack(columns, -1), *auxiliary], -1)
        values = model.values_of(native.reshape(-1, native.shape[-1]))
        if self.weights:
            theta = model.split(values).theta
            weight = torch.stack([call_weight(each, model.theta_space, theta) for each in self.weights]).prod(0)
            # The inner `where` keeps the gradient of a logarithm at zero out of autograd.
            log_weight = torch.where(weight > 0, torch.where(weight > 0, weight, 1.0).log(), -torch.inf)
            self._factor("weight", log_weight.view(shape))
        self._factor("likelihood", _LogLikelihood.apply(model, values).view(shape))
        return sites
