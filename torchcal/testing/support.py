"""What the contracts share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcal.errors import TorchcalWarning
from torchcal.jobs.api import calibrate
from torchcal.jobs.result import Result
from torchcal.study import Study

CPU = torch.device("cpu")


class _RefuseMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(isinstance(leaf, Tensor) and leaf.is_meta for leaf in tree_leaves((args, result))):
            raise AssertionError(f"{func} met a tensor that was made without a device. On a GPU it would be misplaced.")
        return result


@contextmanager
def forbid_default_device() -> Iterator[None]:
    """Raise on any tensor that is made without naming its device. This finds most CUDA faults with no GPU."""
    with torch.device("meta"), _RefuseMeta():
        yield


def global_streams() -> Any:
    """The states of torch's and NumPy's global generators, which a plugin must leave alone."""
    return torch.get_rng_state().tolist(), repr(np.random.get_state())


def brief_calibration(study: Study, **sampler: Any) -> Result:
    """A job that is far too short to converge, and does not warn of it."""
    brief: dict[str, Any] = {"draws": 8, "warmup": 8, "chains": 2, "max_minutes": 0.005, "workers": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchcalWarning)
        return calibrate(study, device="cpu", progress=False, **brief | sampler)
