"""A nugget that differs from run to run, so that wild runs far from the measurements do not set the kernel's lengths.

Users ask for it as `emulator.far_runs = "discounted"`, and its fitted variances are stored as `Basis.discount`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# The log-normal priors of the amplitude and the decay. At their medians, the worst run gets 2% of its `scale`, and one
# in the middle of the far half gets 2% of that. The amplitude's is wide enough to switch the nugget off.
_LOG_AMPLITUDE_MEAN = -4
_LOG_AMPLITUDE_SD = 4
_MEDIAN_DECAY = 8
_LOG_DECAY_SD = 0.7


@dataclass(frozen=True)
class HeteroscedasticNugget:
    """For one series, run i gets the extra variance

        amplitude * scale_i * exp(-decay (1 - rank_i))

    The amplitude and the decay are fitted, as two unconstrained coordinates with standard normal priors.

    Attributes:
        ranks: each run's misfit rank, from 0 for a near run to 1 for the worst: see `misfit.rank_runs`.
        scales: 0 for a near run. For a far one, the near runs' variance plus the square of its distance from their
            median. Outlying values so count for less, as under the weights of Altamirano, Briol and Knoblauch (2024).
    """

    COORDINATES = 2

    ranks: Tensor
    scales: Tensor

    @classmethod
    def of(cls, ranks: Tensor, scores: Tensor, near_scores: Tensor) -> "HeteroscedasticNugget":
        """From the series' values at all the runs, and at the near ones."""
        scales = near_scores.var() + (scores - near_scores.median()).square()
        return cls(ranks, scales * (ranks > 0))

    def subset(self, runs: Tensor) -> "HeteroscedasticNugget":
        return HeteroscedasticNugget(self.ranks[runs], self.scales[runs])

    def variances(self, coordinates: Tensor) -> Tensor:
        """Each run's extra variance, at the two unconstrained coordinates."""
        log_amplitude = _LOG_AMPLITUDE_SD * coordinates[0] + _LOG_AMPLITUDE_MEAN
        return self.scales * (log_amplitude + self._log_attenuation(coordinates)).exp()

    def jacobian(self, coordinates: Tensor) -> Tensor:
        """The `2 x runs` derivatives of `variances`."""
        variances = self.variances(coordinates)
        by_amplitude = _LOG_AMPLITUDE_SD * variances
        by_decay = _LOG_DECAY_SD * self._log_attenuation(coordinates) * variances
        return torch.stack([by_amplitude, by_decay])

    def _log_attenuation(self, coordinates: Tensor) -> Tensor:
        decay = _MEDIAN_DECAY * (_LOG_DECAY_SD * coordinates[1]).exp()
        return decay * (self.ranks - 1)
