"""What a likelihood plugin is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.distributions import Distribution


class Likelihood(ABC):
    """The distribution of a measurement, given the true value. A plugin needs `name` and `distribution`.

    Given their true values, measurements are independent. torchcal takes care of the emulator's uncertainty and of the
    discrepancy, and calibrates the likelihood's own parameters.

    Example:
        >>> class GammaNoise(Likelihood):
        ...     name = "gamma"
        ...     priors = {"shape": dist.LogNormal(3.0, 1.0)}
        ...
        ...     def distribution(self, value, shape):
        ...         return dist.Gamma(shape, shape / value)
    """

    name: ClassVar[str]
    priors: ClassVar[Mapping[str, Distribution]] = {}
    """Its own parameters, each with its default prior. An output's `noise_parameters` replaces them."""

    @abstractmethod
    def distribution(self, value: Tensor, *parameters: Any, **named: Any) -> Distribution:
        """A scalar Pyro distribution with the batch shape of `value`, whose `log_prob` is differentiable by autograd.

        Args:
            value: true values, in the output's native units.
            named: each of `priors` by name, as a tensor of the same shape. A method that takes `noise_sd` is also
                given the output's: as the study states it, or else estimated.
        """
