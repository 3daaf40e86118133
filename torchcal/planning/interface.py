"""What an acquisition rule is, and what it is shown."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.emulator.interface import JointNormal


@dataclass(frozen=True, kw_only=True)
class WaveRequest:
    """All that is known when a wave is planned. torchcal makes it, and later releases may add to it.

    Tensors are float64 on the job's device, and on the unit cube. A *point* has the inputs' coordinates, then the
    parameters'. A *series* is what the emulator models: an output or, among many outputs, a principal component.

    Attributes:
        count: how many runs are wanted.
        draws: `n x parameters` draws from the current posterior.
        widened: `n x parameters` draws from a flatter posterior, which also covers modes that are not yet ruled out.
        settings: the `settings x inputs` at which the field was measured. With no inputs, it is one empty row.
        pending: `runs x coordinates` points that were asked for, and have not ended.
        emulator: from `n x coordinates` points to the emulator's joint normal there, without the nugget: a
            `series x n` `mean` and a `series x n x n` `covariance_matrix`.
        nugget: for each series, a positive variance that is independent from point to point.
        precision: from `n x parameters` values to `n x series x settings` precisions (1 / variance), with which the
            measurements pin the series down if those values are true. It is 0 where nothing was measured.
        p_success: from `n x coordinates` points to the `n` probabilities that a run there succeeds.
        p_admissible: for each of `widened`, the probability that the simulator works there at the inputs that matter.
        critical_inputs: for each of `widened`, the inputs that decide that. None if failures do not depend on inputs.
        boundary_share: of how far more runs could move the posterior, the share (0 to 1) that is due to not knowing
            where runs fail. The rest is due to the emulator's error.
        fill: from at most `count` points to exactly `count`, by adding a space-filling design of the priors.
        generator: the source of all of the rule's randomness.
    """

    count: int
    draws: Tensor
    widened: Tensor
    settings: Tensor
    pending: Tensor
    emulator: Callable[[Tensor], JointNormal]
    nugget: Tensor
    precision: Callable[[Tensor], Tensor]
    p_success: Callable[[Tensor], Tensor]
    p_admissible: Tensor
    critical_inputs: Tensor | None
    boundary_share: float
    fill: Callable[[Tensor], Tensor]
    generator: Generator

    def candidates(self) -> Tensor:
        """Points to choose among, in random order: each of `widened` at a random one of the `settings`.

        No two are equal and none is pending, so with discrete parameters there may be fewer than `count`.
        """
        chosen = randomness.integers(self.generator, len(self.settings), len(self.widened))
        points = torch.cat([self.settings[chosen], self.widened], 1)
        points = points[distinct_rows(points, self.generator)]
        # A pending run has been through the study's units and back.
        is_pending = torch.isclose(points.unsqueeze(1), self.pending, rtol=0, atol=1e-9).all(-1).any(-1)
        return points[~is_pending]


class Acquisition(ABC):
    """Chooses the runs of a campaign's refining waves. A plugin needs `name` and `choose`.

    torchcal makes a new instance for each wave, with no arguments, so that a campaign can stop and continue.
    """

    name: ClassVar[str]

    @abstractmethod
    def choose(self, request: WaveRequest) -> Tensor:
        """`request.count x coordinates` points, which the priors and the inputs' bounds allow."""


def distinct_rows(rows: Tensor, generator: Generator) -> Tensor:
    """The index of the first of each set of equal rows, in random order."""
    _, first = np.unique(host.to_numpy(rows), axis=0, return_index=True)
    indices = host.to_tensor(first, rows.device, np.int64)
    return indices[randomness.permutation(generator, len(indices))]
