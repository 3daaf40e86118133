"""The paper's classifier: the binary random field of section 3.1 (De Oliveira 2000)."""

from .latent.classifier import LatentGP


class ClippedGP(LatentGP):
    """A run succeeds where a unit-variance Gaussian process is positive. For failures with a sharp boundary."""

    name = "clipped_gp"
    deterministic = True
