"""Plain draws from the widened posterior."""

import torch
from torch import Tensor

from torchcal.plugin import Acquisition, WaveRequest


class PosteriorDraws(Acquisition):
    """Draws from the widened posterior, each at one of the field's settings."""

    name = "posterior"

    def choose(self, request: WaveRequest) -> Tensor:
        points = request.at_settings(request.widened)
        points = points[request.distinct(points)]
        is_pending = torch.isclose(points.unsqueeze(1), request.pending, rtol=0, atol=1e-9).all(-1).any(-1)
        # Discrete parameters can leave fewer different draws than the wave has runs.
        return request.fill(points[~is_pending][: request.count])
