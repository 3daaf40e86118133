"""A correlation matrix and its gradient as arrays, for samplers that take many small steps on the host."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchcal import host
from torchcal.gp import fused, loops
from torchcal.gp.correlation import Correlation, ProductCorrelation

Array = NDArray[Any]


class HostCorrelation:
    """Square matrices are `batch x n x n` upper triangles, which LAPACK reads as lower ones.

    A built-in kernel never leaves the host. A user's own is evaluated on `device`, at the cost of transfers.
    """

    def __init__(self, correlation: Correlation, widths: tuple[int, ...], device: torch.device) -> None:
        self.correlation, self.device = correlation, device
        self.family = correlation.kernel.family if isinstance(correlation, ProductCorrelation) else ""
        self._widths, self._firsts = np.array(widths), np.cumsum([0, *widths[:-1]])

    def _scaled(self, points: Array, parameters: Array, dtype: Any) -> tuple[int, Array, Array]:
        scaled = (points * (fused.RATE[self.family] / parameters).repeat(self._widths, 1)[:, None]).astype(dtype)
        return fused.FAMILIES[self.family], scaled, np.ascontiguousarray(scaled.transpose(0, 2, 1))

    def upper(self, points: Array, parameters: Array, dtype: Any = np.float64) -> Array:
        """The correlations among `n x coordinates` points, for each row of `parameters`."""
        if not self.family:
            return host.to_numpy(self.correlation.lower(*self._on_device(points, parameters)).mT).astype(
                dtype, copy=False
            )
        out = np.empty((len(parameters), len(points), len(points)), dtype)
        loops.correlate(*self._scaled(points, parameters, dtype), True, out)
        return out

    def pull(self, points: Array, parameters: Array, value: Array, adjoint: Array) -> Array:
        """The gradient by `parameters`, from `upper`'s value and the upper triangle of its symmetric adjoint."""
        if not self.family:
            at, own, square, by_square = self._on_device(points, parameters, value, adjoint)
            return host.to_numpy(self.correlation.pull_lower(at, own, square.mT, by_square.mT))
        out = np.empty((len(parameters), *points.shape))
        loops.contract(*self._scaled(points, parameters, value.dtype), True, value, adjoint, True, out)
        result: Array = 2 * np.add.reduceat(out.sum(1), self._firsts, 1) / parameters
        return result

    def _on_device(self, *arrays: Array) -> list[torch.Tensor]:
        return [host.to_tensor(array, self.device) for array in arrays]
