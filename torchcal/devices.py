"""The device that a job or a query runs on."""

import re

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
