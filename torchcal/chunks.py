"""Long computations, made a chunk at a time to bound their memory."""

from collections.abc import Iterable

from torch import Tensor


def gathered(parts: Iterable[Tensor], length: int, dim: int = 0) -> Tensor:
    """`torch.cat` of one or more parts that are made one by one, and together have this `length`.

    A list of them would not bound the memory. Each small part lands in the gap that its chunk's large temporaries have
    left, which glibc then cannot give to the next chunk.
    """
    whole = None
    start = 0
    for part in parts:
        if whole is None:
            whole = part.new_empty(*part.shape[:dim], length, *part.shape[dim + 1 :])
        whole.narrow(dim, start, part.shape[dim]).copy_(part)
        start += part.shape[dim]
    assert whole is not None and start == length
    return whole
