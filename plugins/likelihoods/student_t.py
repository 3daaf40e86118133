"""Noise with heavy tails, for measurements among which a few may be gross errors."""

import pyro.distributions as dist
from torch import Tensor

from torchcal.plugin import Likelihood

DEGREES_OF_FREEDOM = 4  # as Lange, Little and Taylor (1989) advise where the data are too few to estimate them


class StudentTNoise(Likelihood):
    """Student's t with 4 degrees of freedom about the true value, whose scale is the output's noise_sd."""

    name = "student_t"

    def distribution(self, value: Tensor, noise_sd: Tensor) -> dist.StudentT:
        return dist.StudentT(DEGREES_OF_FREEDOM, value, noise_sd)
