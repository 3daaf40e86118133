"""The emulator "local_gp": a Gaussian process of the runs around the posterior, in axes of its own."""

from .emulator import LocalGP

__all__ = ["LocalGP"]
