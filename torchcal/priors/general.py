"""A prior with no closed form here. It runs on the CPU, where a user's distribution keeps its tensors."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcal.errors import InputError
from torchcal.priors.distributions import distribution
from torchcal.study import Prior

CPU = torch.device("cpu")


def draw(name: str, prior: Any, count: int, seed: int) -> Tensor:
    """Draws from a Pyro distribution. These take no generator, so the global one is borrowed and put back."""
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
    """Maps the real line onto a prior's support, at about the prior's own scale."""

    def __init__(self, name: str, prior: Prior) -> None:
        self.distribution, self.low, self.high = distribution(prior, CPU), prior.low, prior.high
        self.centre, self.scale = 0.0, 1.0
        if not (math.isfinite(self.low) and math.isfinite(self.high)):
            ordered = self.to_free(draw(name, self.distribution, 1000, 0)).sort().values
            self.centre, self.scale = float(ordered[500]), float(ordered[840] - ordered[160]) / 2
        try:
            self.evaluate(torch.zeros(2, dtype=torch.float64, device=CPU), True)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f'The prior of "{name}" raised {error!r}. Its log_prob must take a float64 tensor, and be open to '
                "autograd."
            ) from error

    def to_free(self, value: Tensor) -> Tensor:
        if math.isfinite(self.low) and math.isfinite(self.high):
            value = torch.special.ndtri(((value - self.low) / (self.high - self.low)).clamp(1e-15, 1 - 1e-15))
        elif math.isfinite(self.low) or math.isfinite(self.high):
            value = (value - self.low if math.isfinite(self.low) else self.high - value).clamp(min=1e-300).log()
        return (value - self.centre) / self.scale

    def _from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        w = self.centre + self.scale * free
        if math.isfinite(self.low) and math.isfinite(self.high):
            value = self.low + (self.high - self.low) * 0.5 * torch.erfc(-w / math.sqrt(2))
            return value, -0.5 * w * w
        if math.isfinite(self.low) or math.isfinite(self.high):
            return (self.low + w.exp() if math.isfinite(self.low) else self.high - w.exp()), w
        return w, 0 * w

    def _log_prob(self, value: Tensor) -> Tensor:
        try:
            result: Tensor = self.distribution.log_prob(value)
            return result.reshape(value.shape).double()
        except ValueError:  # a distribution that validates its input refuses a point where its density is zero
            return value * 0 - math.inf if len(value) == 1 else torch.cat([self._log_prob(v) for v in value.split(1)])

    def evaluate(self, free: Tensor, jacobian: bool) -> Tensor:
        """Four rows: the value, its derivative by `free`, the log density, and its derivative."""
        with torch.enable_grad():
            free = free.detach().clone().requires_grad_()
            value, log_rate = self._from_free(free)
            density = self._log_prob(value) + (log_rate if jacobian else 0 * free)
            (rate,) = torch.autograd.grad(value.sum(), free, retain_graph=True)
            (gradient,) = torch.autograd.grad(density.sum(), free)
        return torch.stack([value, rate, density, gradient]).detach()
