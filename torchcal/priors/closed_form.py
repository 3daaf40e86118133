"""The common priors in unconstrained coordinates, all evaluated at once and differentiated by hand.

A sampler's inner loop cannot afford a Pyro `log_prob` and an autograd pass for each quantity. The tests hold these
formulas to both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.priors.quantity import Quantity
from torchcal.priors.transforms import probit


@dataclass(frozen=True)
class ClosedForm:
    """How one quantity's model value and prior follow from its unconstrained coordinate z.

    Let u = z if `linear`, and otherwise u = Phi(z). The model value is start + width * u, or the exponential of that.
    Up to a constant, the log density of z is

        -z^2 / 2 + left * log(u) + right * log(1 - u) - precision * (u - centre)^2 / 2.

    So a uniform, log-uniform, normal or log-normal prior is N(0, 1) in z.

    Attributes:
        flat: whether the log density is 0 instead.
        left, right: alpha - 1 and beta - 1 of a beta prior.
        centre, precision: those of a truncated normal prior, on the scale of u.
    """

    start: float = 0.0
    width: float = 1.0
    linear: bool = False
    exponential: bool = False
    flat: bool = False
    left: float = 0.0
    right: float = 0.0
    centre: float = 0.0
    precision: float = 0.0


FLAT = ClosedForm(linear=True, flat=True)
"""The identity with no density. It also holds the place of a quantity whose prior is evaluated in another way."""


def closed_form(quantity: Quantity) -> ClosedForm | None:
    """The quantity's closed form, or None if it needs its distribution's own `log_prob`."""
    prior = quantity.prior
    if prior is None or prior.joint is not None:
        return FLAT
    if prior.discrete:
        return ClosedForm(width=0.0)  # z is N(0, 1), and `Atoms` finds the value
    if quantity.log and prior.kind not in ("log_uniform", "log_normal"):
        return None

    own: Any = prior.distribution
    log_prob = getattr(type(own), "log_prob", None)  # a subclass may have changed it
    if log_prob is torch.distributions.Normal.log_prob:
        prior = replace(prior, kind="normal", mean=float(own.loc), sd=float(own.scale))
    elif log_prob is torch.distributions.Beta.log_prob:
        prior = replace(prior, kind="beta", alpha=float(own.concentration1), beta=float(own.concentration0))

    if prior.kind == "normal" and math.isinf(prior.low) and math.isinf(prior.high):
        return ClosedForm(quantity.to_model(prior.mean), prior.sd / quantity.unit, linear=True)
    if prior.kind == "log_normal" and quantity.log:
        return ClosedForm(quantity.to_model(math.exp(prior.mean)), prior.sd / quantity.unit, linear=True)
    if prior.kind == "log_normal" and (quantity.offset, quantity.unit) == (0, 1):
        return ClosedForm(prior.mean, prior.sd, linear=True, exponential=True)
    span = prior.high - prior.low
    if prior.kind == "object" or math.isinf(span):
        return None
    if prior.kind == "log_uniform" and not quantity.log:
        if (quantity.offset, quantity.unit) != (0, 1):
            return None
        return ClosedForm(math.log(prior.low), math.log(prior.high / prior.low), exponential=True)

    start = quantity.to_model(prior.low)
    width = quantity.to_model(prior.high) - start
    if prior.kind == "beta":
        return ClosedForm(start, width, left=prior.alpha - 1, right=prior.beta - 1)
    if prior.kind == "normal":
        return ClosedForm(start, width, centre=(prior.mean - prior.low) / span, precision=(span / prior.sd) ** 2)
    return ClosedForm(start, width)


class Terms(NamedTuple):
    """Each quantity's part of a prior, `batch x quantities`.

    Attributes:
        values, derivative: the model value, and its derivative by the unconstrained coordinate.
        energy, energy_gradient: minus the log density, and its derivative by that coordinate.
    """

    values: Tensor
    derivative: Tensor
    energy: Tensor
    energy_gradient: Tensor


class ClosedForms:
    """Several closed forms, held as vectors. A term that none of them has is skipped.

    Attributes:
        boxed: which are probit-transformed, with a density that stays smooth up to the bounds.
    """

    def __init__(self, forms: Sequence[ClosedForm], device: torch.device) -> None:
        self._start = host.to_tensor([form.start for form in forms], device)
        self._width = host.to_tensor([form.width for form in forms], device)
        self._linear = host.to_tensor([form.linear for form in forms], device, np.bool_)
        self._exponential = host.to_tensor([form.exponential for form in forms], device, np.bool_)
        self._proper = host.to_tensor([not form.flat for form in forms], device)
        self._left = host.to_tensor([form.left for form in forms], device)
        self._right = host.to_tensor([form.right for form in forms], device)
        self._centre = host.to_tensor([form.centre for form in forms], device)
        self._precision = host.to_tensor([form.precision for form in forms], device)
        self._any_linear = any(form.linear for form in forms)
        self._any_exponential = any(form.exponential for form in forms)
        self._any_beta = any(form.left or form.right for form in forms)
        self._any_truncated = any(form.precision for form in forms)
        self.boxed = ~self._linear & (self._left == 0) & (self._right == 0)

    def evaluate(self, z: Tensor, jacobian: bool) -> Terms:
        """The terms at `batch x quantities` coordinates. Without `jacobian`, the density is that of u and not of z."""
        half_square = 0.5 * z * z
        u = 0.5 * torch.erfc(z * -math.sqrt(0.5))
        du_dz = (-0.5 * math.log(2 * math.pi) - half_square).exp()
        if self._any_linear:
            u = torch.where(self._linear, z, u)
            du_dz = torch.where(self._linear, 1.0, du_dz)

        # z^2 / 2 is the prior itself where the form is linear, and elsewhere the Jacobian of Phi.
        has_square = self._proper if jacobian else self._proper * self._linear
        energy = has_square * half_square
        gradient = has_square * z
        if self._any_beta:
            log_below = torch.special.log_ndtr(z)
            log_above = torch.special.log_ndtr(-z)
            energy = energy - self._left * log_below - self._right * log_above
            gradient = gradient - du_dz * (self._left * (-log_below).exp() - self._right * (-log_above).exp())
        if self._any_truncated:
            by_u = self._precision * (u - self._centre)
            energy = energy + 0.5 * by_u * (u - self._centre)
            gradient = gradient + by_u * du_dz

        values = torch.addcmul(self._start, self._width, u)
        derivative = self._width * du_dz
        if self._any_exponential:
            values = torch.where(self._exponential, values.exp(), values)
            derivative = torch.where(self._exponential, derivative * values, derivative)
        return Terms(values, derivative, energy, gradient)

    def unconstrain(self, values: Tensor) -> Tensor:
        """The coordinates z of model values. A value on or beyond a bound moves just inside it."""
        u = (torch.where(self._exponential, values.log(), values) - self._start) / self._width
        return torch.where(self._linear, u, probit(u))
