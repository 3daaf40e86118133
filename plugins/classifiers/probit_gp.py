"""The clipped GP's noisy relative, which the end of section 3.1 proposes: equation 4 with Phi for the indicators."""

import torch
from torch import Tensor

from .latent.classifier import LatentGP


class ProbitGP(LatentGP):
    """A run succeeds where a Gaussian process plus noise is positive. For failures that are partly random."""

    name = "probit_gp"

    def success_probability(self, latent: Tensor) -> Tensor:
        result: Tensor = torch.special.ndtr(latent)
        return result
