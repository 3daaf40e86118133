"""The one place where tensors and NumPy arrays meet. On a GPU, each call here is a transfer."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController
from torch import Tensor


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    """A C-contiguous array with the tensor's values. It may share the tensor's memory."""
    return tensor.detach().contiguous().cpu().numpy()


def from_numpy(array: NDArray[Any], device: torch.device) -> Tensor:
    """A copy of `array`. Torch aligns its own memory, and BLAS rounds the same way only on aligned memory."""
    return torch.from_numpy(array).to(device, copy=True)


def to_tensor(values: ArrayLike, device: torch.device, dtype: type = np.float64) -> Tensor:
    """A copy of `values` on `device`."""
    return from_numpy(np.array(values, dtype=dtype, order="C"), device)


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController().select(prefix="libscipy_openblas")  # not one that torch may share


def one_thread() -> AbstractContextManager[Any]:
    """Holds NumPy and SciPy to one thread. On small arrays their others only spin, on the cores that torch needs."""
    limit: AbstractContextManager[Any] = _libraries().limit(limits=1)
    return limit


def shares_memory(tensor: Tensor) -> bool:
    """Whether compiled host loops can read `tensor` without a transfer."""
    return tensor.device.type == "cpu"
