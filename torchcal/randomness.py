"""Random streams, all derived from the job's one seed, and draws on a generator's device."""

import zlib

import numpy as np
import torch
from torch import Generator, Tensor


def derive_seed(seed: int, *labels: int | str) -> int:
    """A seed for the stream that `labels` name. Distinct labels give independent streams."""
    key = [zlib.crc32(label.encode()) if isinstance(label, str) else label for label in labels]
    sequence = np.random.SeedSequence(seed % 2**64, spawn_key=key)
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def stream(device: torch.device, seed: int, *labels: int | str) -> Generator:
    """The generator that `labels` name. A step that asks for its own stream can be repeated exactly."""
    return torch.Generator(device=device).manual_seed(derive_seed(seed, *labels))


def normal(generator: Generator, *shape: int) -> Tensor:
    """Standard normal float64 draws."""
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


def uniform(generator: Generator, *shape: int) -> Tensor:
    """Float64 draws from [0, 1)."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def integers(generator: Generator, high: int, *shape: int) -> Tensor:
    """Draws from 0, ..., high - 1."""
    return torch.randint(high, shape, generator=generator, device=generator.device)


def seeds(generator: Generator, count: int) -> list[int]:
    """Seeds for other streams, such as another library's."""
    return integers(generator, 2**62, count).tolist()


def draw_seed(generator: Generator) -> int:
    """One of `seeds`."""
    return int(integers(generator, 2**62))


def permutation(generator: Generator, size: int) -> Tensor:
    """0, ..., size - 1 in random order."""
    return torch.randperm(size, generator=generator, device=generator.device)


def categorical(generator: Generator, log_weights: Tensor) -> Tensor:
    """An index along the last dimension, in proportion to exp(log_weights), with no wait for the host."""
    return (log_weights - (-uniform(generator, *log_weights.shape).log()).log()).argmax(-1)


def spread(size: int, count: int, device: torch.device) -> Tensor:
    """`count` evenly spaced indices below `size`; they repeat if `count` is the larger."""
    return (2 * torch.arange(count, device=device) + 1) * size // (2 * count)
