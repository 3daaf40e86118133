"""A prior of several parameters at once. It runs on the CPU, where a user's distribution keeps its tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcal import host
from torchcal.errors import InputError
from torchcal.priors.distributions import in_float64
from torchcal.priors.general import CPU
from torchcal.study import Prior
from torchcal.wording import listing, quote


class JointDistribution(dist.TorchDistribution):
    """A joint prior within its parameters' bounds, up to the constant that those bring. Values stay on their device."""

    arg_constraints: ClassVar[dict[str, Constraint]] = {}

    def __init__(self, members: Sequence[Prior], device: torch.device = CPU) -> None:
        joint = members[0].joint
        assert joint is not None
        self.names, self.surface, self.device = joint.parameters, joint.surface, device
        self.low, self.high = (host.to_tensor([getattr(p, end) for p in members], CPU) for end in ("low", "high"))
        with torch.device(CPU):
            if joint.kind == "object":
                self.base = in_float64(joint.distribution)
            elif joint.kind == "dirichlet":
                self.base = dist.Dirichlet(host.to_tensor(joint.concentration, CPU), validate_args=False)
            else:
                mean, covariance = host.to_tensor(joint.mean, CPU), host.to_tensor(joint.covariance, CPU)
                self.base = dist.MultivariateNormal(mean, covariance, validate_args=False)
        super().__init__(event_shape=torch.Size([len(members)]), validate_args=False)

    @property
    def support(self) -> Any:
        if self.surface is not None:
            return constraints.simplex if self.surface == "simplex" else constraints.sphere
        each = []
        for low, high in zip(self.low.tolist(), self.high.tolist(), strict=True):
            one_sided = constraints.greater_than(low) if math.isfinite(low) else constraints.less_than(high)
            ends = math.isfinite(low) + math.isfinite(high)
            each.append((constraints.real, one_sided, constraints.interval(low, high))[ends])
        return constraints.independent(constraints.cat(each, -1, [1] * len(each)), 1)

    def _inside(self, values: Tensor) -> Tensor:
        return ((values >= self.low) & (values <= self.high)).all(-1)

    def _of_base(self, rows: Tensor) -> Tensor:
        try:
            with torch.device(CPU):
                result: Tensor = self.base.log_prob(rows).double()
            return result
        except ValueError:  # a distribution that validates its input refuses a point where its density is zero
            return 0 * rows[:, 0] - math.inf if len(rows) == 1 else torch.cat([self._of_base(r) for r in rows.split(1)])

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.to(CPU, torch.float64).reshape(-1, len(self.names))
        return self._of_base(rows).masked_fill(~self._inside(rows), -math.inf).view(value.shape[:-1]).to(value.device)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = math.prod(sample_shape)
        kept: list[Tensor] = []
        while sum(map(len, kept)) < count or not kept:
            with torch.device(CPU):
                draws = self.base.sample((max(count, 1000),)).double()
            kept.append(draws[self._inside(draws)])
        return torch.cat(kept)[:count].view(*sample_shape, len(self.names)).to(self.device)


class JointMap:
    """Maps as many free coordinates as there are parameters onto a joint prior's support, at about its own scale.

    A simplex or a sphere has one dimension fewer. The spare one, the coordinates' sum or their length, is given a
    distribution of its own, which nothing else depends on.
    """

    def __init__(self, members: Sequence[Prior]) -> None:
        self.distribution = own = JointDistribution(members)
        self.surface, self.centre, self.scale = own.surface, torch.zeros_like(own.low), torch.ones_like(own.low)
        self._two, self._one = (own.high - own.low).isfinite(), own.low.isfinite() ^ own.high.isfinite()
        self._start = torch.where(own.low.isfinite(), own.low, own.high.nan_to_num(posinf=0.0))
        self._width = torch.where(self._two, own.high - own.low, torch.where(own.low.isfinite(), 1.0, -1.0))
        if self.surface != "sphere":
            below, self.centre, above = self.to_free(self.draw(1000, 0)).sort(0).values[[160, 500, 840]]
            self.scale = (above - below) / 2
        if self.surface == "simplex":
            self.centre, self.scale = self.centre - self.centre.mean(), self.scale.mean().expand_as(self.scale)
        try:
            self.evaluate(torch.ones_like(self.centre)[None])[2](torch.zeros_like(self.centre)[None])
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"The joint prior of {listing(map(quote, own.names))} raised {error!r}. Its log_prob must take a "
                "float64 tensor, and be open to autograd."
            ) from error

    def draw(self, count: int, seed: int) -> Tensor:
        """Native values. Pyro takes no generator, so the global one is borrowed and put back."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.distribution.sample((count,))

    def to_free(self, values: Tensor, normals: Tensor | None = None) -> Tensor:
        """`normals`, of the same shape, give the spare dimension its own distribution in place of a typical value."""
        if self.surface == "sphere":
            length = math.sqrt(values.shape[1]) if normals is None else normals.norm(dim=1, keepdim=True)
            return length * values / values.norm(dim=1, keepdim=True).clamp(min=1e-300)
        if self.surface == "simplex":
            logs = values.clamp(min=1e-12 if normals is None else 1e-300).log()
            free = (logs - logs.mean(1, keepdim=True) - self.centre) / self.scale
            return free if normals is None else free + normals.mean(1, keepdim=True)
        share = (values - self._start) / self._width
        own = torch.where(self._one, share.clamp(min=1e-300).log(), values)
        return (
            torch.where(self._two, torch.special.ndtri(share.clamp(1e-15, 1 - 1e-15)), own) - self.centre
        ) / self.scale

    def _from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the log of their rate of change with any spare dimension's density."""
        w = self.centre + self.scale * free
        if self.surface == "sphere":
            return w / w.norm(dim=1, keepdim=True), -0.5 * w.square().sum(1)
        if self.surface == "simplex":
            return w.softmax(1), w.log_softmax(1).sum(1) - 0.5 * free.sum(1).square() / free.shape[1]
        share = torch.where(self._two, 0.5 * torch.erfc(-w / math.sqrt(2)), (w * self._one).exp())
        values = torch.where(self._two | self._one, self._start + self._width * share, w)
        return values, (w * self._one - 0.5 * w.square() * self._two).sum(1)

    def evaluate(self, free: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The native values, the log density of `free`, and a map for gradients as in `Space.evaluate`."""
        with torch.enable_grad():
            free = free.detach().clone().requires_grad_()
            values, log_rate = self._from_free(free)
            density = self.distribution.log_prob(values) + log_rate

        def pull(by_values: Tensor) -> Tensor:
            adjoints = by_values, torch.ones_like(density)
            return torch.autograd.grad((values, density), free, adjoints, retain_graph=True)[0]

        return values.detach(), density.detach().nan_to_num(-math.inf, -math.inf, -math.inf), pull
