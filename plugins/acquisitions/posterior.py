"""Plain draws from the widened posterior."""

from torch import Tensor

from torchcal.plugin import Acquisition, WaveRequest


class PosteriorDraws(Acquisition):
    """Draws from the widened posterior, each at one of the field's settings."""

    name = "posterior"

    def choose(self, request: WaveRequest) -> Tensor:
        # Discrete parameters can leave fewer different draws than the wave has runs.
        return request.fill(request.candidates()[: request.count])
