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
from torchcal.priors.distributions import CPU, interval_constraint
from torchcal.priors.precision import in_float64
from torchcal.priors.transforms import SCALE_DRAWS, TINY, centre_and_scale, probit
from torchcal.study import Prior
from torchcal.wording import listing, quote

# Rejection sampling proposes at least this many at a time, so that tight bounds do not take many rounds.
_FEWEST_PROPOSALS = 1000
# A share of 0 that is given, and not drawn, counts as this, so that a chain does not start at a log of -690.
_SMALLEST_SHARE = 1e-12


class JointDistribution(dist.TorchDistribution):
    """A joint prior, truncated to its parameters' bounds. `log_prob` leaves out the constant that truncation brings.

    Attributes:
        names: the parameters, in the order of a value's last dimension.
        base: the distribution before truncation.
        surface: "simplex" or "sphere" if the values lie on one, and otherwise None.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}

    def __init__(self, members: Sequence[Prior], device: torch.device = CPU) -> None:
        joint = members[0].joint
        assert joint is not None
        self.names = joint.parameters
        self.surface = joint.surface
        self.device = device
        self.low = host.to_tensor([prior.low for prior in members], CPU)
        self.high = host.to_tensor([prior.high for prior in members], CPU)
        with torch.device(CPU):
            if joint.kind == "object":
                self.base = in_float64(joint.distribution)
            elif joint.kind == "dirichlet":
                self.base = dist.Dirichlet(host.to_tensor(joint.concentration, CPU), validate_args=False)
            else:
                mean = host.to_tensor(joint.mean, CPU)
                covariance = host.to_tensor(joint.covariance, CPU)
                self.base = dist.MultivariateNormal(mean, covariance, validate_args=False)
        super().__init__(event_shape=torch.Size([len(members)]), validate_args=False)

    @property
    def support(self) -> Any:
        if self.surface is not None:
            return constraints.simplex if self.surface == "simplex" else constraints.sphere
        intervals = list(map(interval_constraint, self.low.tolist(), self.high.tolist()))
        return constraints.independent(constraints.cat(intervals, -1, [1] * len(intervals)), 1)

    def _inside(self, values: Tensor) -> Tensor:
        return ((values >= self.low) & (values <= self.high)).all(-1)

    def _base_log_prob(self, rows: Tensor) -> Tensor:
        try:
            with torch.device(CPU):
                result: Tensor = self.base.log_prob(rows).double()
            return result
        except ValueError:  # a distribution that validates its input refuses a point where its density is zero
            if len(rows) == 1:
                return 0 * rows[:, 0] - math.inf
            return torch.cat([self._base_log_prob(row) for row in rows.split(1)])

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.to(CPU, torch.float64).reshape(-1, len(self.names))
        log_density = self._base_log_prob(rows).masked_fill(~self._inside(rows), -math.inf)
        return log_density.view(value.shape[:-1]).to(value.device)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """By rejecting the draws of `base` that lie outside the bounds."""
        count = math.prod(sample_shape)
        accepted: list[Tensor] = []
        while not accepted or sum(map(len, accepted)) < count:
            with torch.device(CPU):
                proposals = self.base.sample((max(count, _FEWEST_PROPOSALS),)).double()
            accepted.append(proposals[self._inside(proposals)])
        return torch.cat(accepted)[:count].view(*sample_shape, len(self.names)).to(self.device)


class JointMap:
    """Maps one unconstrained coordinate a parameter onto a joint prior's support, each with a spread of about 1.

    With w = centre + scale * z, the values are softmax(w) on a simplex and w / |w| on a sphere. Otherwise each is
    mapped to its own bounds, as in `GeneralPrior`.

    A simplex or a sphere has one dimension fewer than z. The spare one, the coordinates' sum or their length, is given
    the distribution that it would have under a standard normal, and nothing else depends on it.
    """

    def __init__(self, members: Sequence[Prior]) -> None:
        self.distribution = JointDistribution(members)
        self.surface = self.distribution.surface
        low = self.distribution.low
        high = self.distribution.high
        self._two_bounds = (high - low).isfinite()
        self._one_bound = low.isfinite() ^ high.isfinite()
        # A bounded value is start + width * Phi(w), or start + width * exp(w) with a width of 1 or -1.
        self._start = torch.where(low.isfinite(), low, high.nan_to_num(posinf=0.0))
        self._width = torch.where(self._two_bounds, high - low, torch.where(low.isfinite(), 1.0, -1.0))

        self.centre = torch.zeros_like(low)
        self.scale = torch.ones_like(low)
        if self.surface != "sphere":
            self.centre, self.scale = centre_and_scale(self.to_free(self.draw(SCALE_DRAWS, 0)))
        if self.surface == "simplex":  # softmax ignores a shift of z only if every coordinate has the same scale
            self.centre = self.centre - self.centre.mean()
            self.scale = self.scale.mean().expand_as(self.scale)

        try:
            _, _, chain_rule = self.evaluate(torch.ones_like(self.centre)[None])
            chain_rule(torch.zeros_like(self.centre)[None])
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"The joint prior of {listing(map(quote, self.distribution.names))} raised {error!r}. Its log_prob "
                "must take a float64 tensor, and be open to autograd."
            ) from error

    def draw(self, count: int, seed: int) -> Tensor:
        """`count x parameters` native values. Pyro takes no generator, so the global one is borrowed and put back."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.distribution.sample((count,))

    def to_free(self, values: Tensor, normals: Tensor | None = None) -> Tensor:
        """The unconstrained coordinates of `batch x parameters` values.

        Args:
            normals: standard normal draws of the same shape, from which any spare dimension takes its value. Without
                them it gets a typical one.
        """
        if self.surface == "sphere":
            length = math.sqrt(values.shape[1]) if normals is None else normals.norm(dim=1, keepdim=True)
            return length * values / values.norm(dim=1, keepdim=True).clamp(min=TINY)
        if self.surface == "simplex":
            logs = values.clamp(min=_SMALLEST_SHARE if normals is None else TINY).log()
            free = (logs - logs.mean(1, keepdim=True) - self.centre) / self.scale
            return free if normals is None else free + normals.mean(1, keepdim=True)
        u = (values - self._start) / self._width
        w = torch.where(self._one_bound, u.clamp(min=TINY).log(), values)
        w = torch.where(self._two_bounds, probit(u), w)
        return (w - self.centre) / self.scale

    def _from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the log Jacobian plus the log density of any spare dimension, up to a constant."""
        w = self.centre + self.scale * free
        if self.surface == "sphere":
            return w / w.norm(dim=1, keepdim=True), -0.5 * w.square().sum(1)
        if self.surface == "simplex":
            return w.softmax(1), w.log_softmax(1).sum(1) - 0.5 * free.sum(1).square() / free.shape[1]
        # Masking w first keeps an overflow of exp() in another coordinate out of the gradient.
        u = torch.where(self._two_bounds, 0.5 * torch.erfc(-w / math.sqrt(2)), (w * self._one_bound).exp())
        values = torch.where(self._two_bounds | self._one_bound, self._start + self._width * u, w)
        return values, (w * self._one_bound - 0.5 * w.square() * self._two_bounds).sum(1)

    def evaluate(self, free: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The native values, the log density of `free`, and the chain rule, as `Space.evaluate` gives them."""
        with torch.enable_grad():
            free = free.detach().clone().requires_grad_()
            values, log_jacobian = self._from_free(free)
            log_density = self.distribution.log_prob(values) + log_jacobian

        def chain_rule(by_values: Tensor) -> Tensor:
            adjoints = (by_values, torch.ones_like(log_density))
            return torch.autograd.grad((values, log_density), free, adjoints, retain_graph=True)[0]

        return values.detach(), log_density.detach().nan_to_num(-math.inf, -math.inf, -math.inf), chain_rule
