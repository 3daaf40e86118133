"""Ending every process that a run has started."""

import os
import signal
import sys
import time
from collections.abc import Collection
from typing import Any

from torchcal.simulators.process.ticket import TOKEN

_PR_SET_CHILD_SUBREAPER = 36
_SECONDS_TO_DIE = 10.0


def adopt_orphans() -> bool:
    """Have the system hand this process its orphaned descendants, so that none can slip away. Linux can."""
    if sys.platform != "linux":
        return False
    try:
        import ctypes

        return ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
    except (ImportError, OSError, AttributeError):
        return False


def reap() -> bool:
    """Collect the children that have ended, and say whether any is left."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def is_alive(pid: int) -> bool:
    """A process that has ended counts as dead even before its parent has noticed."""
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return file.read().rpartition(b")")[2].split()[0] != b"Z"
    except (OSError, IndexError):
        return True


def end_processes(tokens: Collection[str], grace: float, descendants: bool = False) -> int:
    """End this machine's processes of these tries, and say how many there were.

    Args:
        grace: The seconds between asking and killing, in which a program may tidy up.
        descendants: End all of this process's descendants too.
    """
    import psutil

    seen: set[Any] = set()
    start = time.monotonic()
    while (found := _find(tokens, descendants, seen)) and time.monotonic() < start + grace + _SECONDS_TO_DIE:
        late = time.monotonic() >= start + grace
        for process in found:
            try:
                if late or process not in seen:
                    process.send_signal(signal.SIGKILL if late else signal.SIGTERM)
            except psutil.Error:
                pass
        seen |= found
        time.sleep(0.02)
    return len(seen)


def _find(tokens: Collection[str], descendants: bool, seen: set[Any]) -> set[Any]:
    import psutil

    me = psutil.Process()
    found = {*seen, *(me.children(recursive=True) if descendants else ())}
    for process in psutil.process_iter() if tokens else ():
        try:
            if process not in found and process.environ().get(TOKEN) in tokens:
                found |= {process, *process.children(recursive=True)}
        except (psutil.Error, OSError):
            pass
    return {process for process in found if process != me and process.is_running() and is_alive(process.pid)}
