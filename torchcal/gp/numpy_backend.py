"""The NumPy back end of a correlation, for samplers whose steps are too small to be worth a tensor operation."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchcal import host
from torchcal.gp import fused, loops
from torchcal.gp.correlation import Correlation, ProductCorrelation

Array = NDArray[Any]


class HostCorrelation:
    """`Correlation.lower` and `pull_lower` on NumPy arrays. The *host* is the CPU, whatever the job's device is.

    Square matrices are `batch x n x n` upper triangles in row-major order, which LAPACK reads as lower ones. A built-in
    kernel never leaves the host. A user's own is evaluated on `device`, at the cost of transfers.

    Args:
        widths: how many coordinates each column has.

    Attributes:
        family: that of a built-in kernel, and otherwise "".
    """

    def __init__(self, correlation: Correlation, widths: tuple[int, ...], device: torch.device) -> None:
        self.correlation = correlation
        self.device = device
        self.family = correlation.kernel.family if isinstance(correlation, ProductCorrelation) else ""
        self._widths = np.array(widths)
        self._first_coordinates = np.cumsum([0, *widths[:-1]])

    def upper(self, points: Array, parameters: Array, dtype: Any = np.float64) -> Array:
        """The correlations among `n x coordinates` points, for each row of `parameters`."""
        if not self.family:
            lower = self.correlation.lower(*self._on_device(points, parameters))
            return host.to_numpy(lower.mT).astype(dtype, copy=False)
        scaled, transposed = self._scaled(points, parameters, dtype)
        out = np.empty((len(parameters), len(points), len(points)), dtype)
        loops.correlate(fused.FAMILIES[self.family], scaled, transposed, True, out)
        return out

    def pull(self, points: Array, parameters: Array, value: Array, adjoint: Array) -> Array:
        """The vector-Jacobian product of `upper`: the gradient by `parameters` of a scalar function of the matrix.

        Args:
            value: what `upper` gave.
            adjoint: the upper triangle of the scalar's symmetric gradient by the whole matrix.
        """
        if not self.family:
            lowers = [triangle.mT for triangle in self._on_device(value, adjoint)]
            return host.to_numpy(self.correlation.pull_lower(*self._on_device(points, parameters), *lowers))
        scaled, transposed = self._scaled(points, parameters, value.dtype)
        by_log_lengths = np.empty((len(parameters), *points.shape))
        loops.contract(fused.FAMILIES[self.family], scaled, transposed, True, value, adjoint, True, by_log_lengths)
        result: Array = 2 * np.add.reduceat(by_log_lengths.sum(1), self._first_coordinates, 1) / parameters
        return result

    def _scaled(self, points: Array, parameters: Array, dtype: Any) -> tuple[Array, Array]:
        """The scaled points as the loops take them: `batch x n x coordinates`, and `batch x coordinates x n`."""
        rates = (fused.RATE[self.family] / parameters).repeat(self._widths, 1)
        scaled = (points * rates[:, None]).astype(dtype)
        return scaled, np.ascontiguousarray(scaled.transpose(0, 2, 1))

    def _on_device(self, *arrays: Array) -> list[torch.Tensor]:
        return [host.to_tensor(array, self.device) for array in arrays]
