"""The device that a job or a query runs on."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from torchcal.errors import InputError


def choose_device(setting: str | torch.device) -> torch.device:
    """The device that `sampler.device` names."""
    setting = str(setting).strip().casefold()
    setting = "cpu" if setting == "cpu:0" else setting
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", setting):
        raise InputError(f'"{setting}" is not a device. Use "auto", "cpu", "cuda", or a numbered one such as "cuda:1".')
    if setting == "cpu" or (setting == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        reason = "this build of PyTorch has no CUDA support" if torch.version.cuda is None else "PyTorch finds no GPU"
        raise InputError(f'sampler.device = "{setting}", but CUDA is not available: {reason}. Set it to "cpu".')
    index = int(setting.partition(":")[2] or torch.cuda.current_device())
    if index >= torch.cuda.device_count():
        raise InputError(f'sampler.device = "{setting}", but there are only {torch.cuda.device_count()} CUDA devices.')
    return torch.device("cuda", index)


def as_default(device: torch.device) -> AbstractContextManager[Any]:
    """Tensors that a user's code makes without naming a device land on this one. It costs nothing if they would."""
    return nullcontext() if torch.get_default_device() == device else device


@contextmanager
def globally_seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global stream for a user's code, which takes no generator. The stream is put back afterwards."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield
