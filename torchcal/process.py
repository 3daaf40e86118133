"""Liberties that only the `torchcal` command takes, since its process is its own. A user's script gets none."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Below the first size and until so much is free, glibc reuses a freed matrix, and does not fault its pages in again.
MMAP_THRESHOLD = 2**25
TRIM_THRESHOLD = 2**28
_owned = threading.Event()


def own() -> None:
    """Declare that no user's script shares this process."""
    _owned.set()


def may_fork() -> bool:
    """A copy of this process would start with its imports done, and no other thread can be holding a lock."""
    return _owned.is_set() and sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def importing() -> Iterator[None]:
    """Modules live until the end, so the garbage collector need not search them: not now, later, or at exit.

    And OpenMP, which reads its settings as it loads, is told not to keep a busy machine's cores spinning.
    """
    if not (_owned.is_set() and gc.isenabled()):
        yield
        return
    gc.disable()
    unset = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    os.environ.update({"GOMP_SPINCOUNT": "5000"} if unset else {})
    try:
        yield
    finally:
        if unset:  # a simulator must not inherit it
            del os.environ["GOMP_SPINCOUNT"]
        gc.freeze()
        gc.enable()


def reuse_memory() -> None:
    """Set the two thresholds, where the allocator is glibc's."""
    if _owned.is_set() and sys.platform == "linux":
        with suppress(AttributeError):
            for option, size in ((-3, MMAP_THRESHOLD), (-1, TRIM_THRESHOLD)):
                ctypes.CDLL(None).mallopt(option, size)
