"""Normal noise, the default."""

import pyro.distributions as dist
from torch import Tensor

from torchcal.plugin import Likelihood


class NormalNoise(Likelihood):
    """Normal about the true value, with the output's noise_sd. The emulator's error is integrated out exactly."""

    name = "normal"

    def distribution(self, value: Tensor, noise_sd: Tensor) -> dist.Normal:
        return dist.Normal(value, noise_sd)
