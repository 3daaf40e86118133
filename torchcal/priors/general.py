"""A scalar prior with no closed form, evaluated by its own `log_prob` and autograd.

It runs on the CPU, where a user's distribution keeps its tensors.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcal.errors import InputError
from torchcal.priors.distributions import CPU, distribution
from torchcal.priors.transforms import SCALE_DRAWS, TINY, centre_and_scale, probit
from torchcal.study import Prior

__all__ = ["CPU", "GeneralPrior", "draw"]


def draw(name: str, prior: Any, count: int, seed: int) -> Tensor:
    """`count` draws from a Pyro distribution. That takes no generator, so the global one is borrowed and put back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            values: Tensor = prior.sample((count,))
        except NotImplementedError as error:
            raise InputError(
                f'The prior of "{name}" cannot be sampled, so chains cannot start. Give it a proper distribution.'
            ) from error
    return values.reshape(count).to(CPU, torch.float64)


class GeneralPrior:
    """Maps an unconstrained coordinate z onto a prior's support, so that z has a spread of about 1.

    With w = centre + scale * z, the value is low + (high - low) Phi(w) between two bounds, low + exp(w) or
    high - exp(w) beside one, and w with none.
    """

    def __init__(self, name: str, prior: Prior) -> None:
        self.distribution = distribution(prior, CPU)
        self.low = prior.low
        self.high = prior.high
        self.centre = 0.0
        self.scale = 1.0
        if not (math.isfinite(self.low) and math.isfinite(self.high)):
            draws = self.to_free(draw(name, self.distribution, SCALE_DRAWS, 0))
            self.centre, self.scale = map(float, centre_and_scale(draws))
        try:
            self.evaluate(torch.zeros(2, dtype=torch.float64, device=CPU), jacobian=True)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f'The prior of "{name}" raised {error!r}. Its log_prob must take a float64 tensor, and be open to '
                "autograd."
            ) from error

    def to_free(self, value: Tensor) -> Tensor:
        """The unconstrained coordinate of a value. One on or beyond a bound moves just inside it."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            w = probit((value - self.low) / (self.high - self.low))
        elif math.isfinite(self.low):
            w = (value - self.low).clamp(min=TINY).log()
        elif math.isfinite(self.high):
            w = (self.high - value).clamp(min=TINY).log()
        else:
            w = value
        return (w - self.centre) / self.scale

    def _from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the log Jacobian up to a constant."""
        w = self.centre + self.scale * free
        if math.isfinite(self.low) and math.isfinite(self.high):
            return self.low + (self.high - self.low) * 0.5 * torch.erfc(-w / math.sqrt(2)), -0.5 * w * w
        if math.isfinite(self.low):
            return self.low + w.exp(), w
        if math.isfinite(self.high):
            return self.high - w.exp(), w
        return w, 0 * w

    def _log_prob(self, value: Tensor) -> Tensor:
        try:
            result: Tensor = self.distribution.log_prob(value)
            return result.reshape(value.shape).double()
        except ValueError:  # a distribution that validates its input refuses a point where its density is zero
            if len(value) == 1:
                return value * 0 - math.inf
            return torch.cat([self._log_prob(one) for one in value.split(1)])

    def evaluate(self, free: Tensor, jacobian: bool) -> Tensor:
        """`4 x batch`: the value, its derivative by `free`, the log density, and that density's derivative."""
        with torch.enable_grad():
            free = free.detach().clone().requires_grad_()
            value, log_jacobian = self._from_free(free)
            log_density = self._log_prob(value) + (log_jacobian if jacobian else 0 * free)
            (derivative,) = torch.autograd.grad(value.sum(), free, retain_graph=True)
            (gradient,) = torch.autograd.grad(log_density.sum(), free)
        return torch.stack([value, derivative, log_density, gradient]).detach()
