"""A process that has imported a function's libraries once, and forks for each of its runs. For Linux.

Importing pandas and SciPy takes longer than many a run. Only libraries that are known to survive a fork are imported
here. The user's own code is still imported afresh in each run, so no run can see another's state.
"""

import ctypes
import gc
import json
import os
import signal
import sys
from contextlib import suppress
from importlib import import_module

from torchcal.simulators.process import call, supervisor, tree
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.ticket import Ticket


class _Forked:
    """As much of `subprocess.Popen` as a supervisor uses."""

    def __init__(self, pid: int, stdout: int, stderr: int) -> None:
        self.pid = pid
        self.stdout = open(stdout, "rb")
        self.stderr = open(stderr, "rb")
        self.returncode: int | None = None

    def poll(self) -> int | None:
        if self.returncode is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
            self.returncode = os.waitstatus_to_exitcode(ended[1])
        return self.returncode


def main(request: str) -> None:
    """Import what the request names. Then answer each control folder on standard input with its supervisor's pid."""
    replies = os.dup(1)
    os.dup2(2, 1)
    path, libraries = json.loads(request)
    before = list(sys.path)
    sys.path[:0] = [entry for entry in path if entry not in before]
    for name in libraries:
        with suppress(Exception):
            import_module(name)
    sys.path[:] = before
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    os.write(replies, b"ready\n")
    while control := json.loads(sys.stdin.readline() or "null"):
        if pid := os.fork():
            os.write(replies, f"{pid}\n".encode())
            continue
        os.close(replies)
        if _split(control):
            return call.main(control)  # and the interpreter ends as usual, closing what the function left open
        os._exit(0)


def _split(control: str) -> bool:
    """Become a supervisor and its child. True in the child, and False in the supervisor once it has reported."""
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if (ticket := tickets.read_ticket(control)) is None:
        return False
    tree.adopt_orphans()
    pipes = os.pipe(), os.pipe()
    pid = os.fork()
    for number, (reading, writing) in enumerate(pipes, 1):
        if pid == 0:
            os.dup2(writing, number)
            os.close(reading)
        os.close(writing)
    if pid == 0:
        _enter(ticket)
        return True
    supervisor.main(control, _Forked(pid, pipes[0][0], pipes[1][0]))
    return False


def _enter(ticket: Ticket) -> None:
    """Other processes see the environment that this one began with, so its token is overwritten where it lies."""
    os.setsid()
    getenv = ctypes.CDLL(None).getenv
    getenv.restype = ctypes.c_void_p
    if len(os.environ[tickets.TOKEN]) == len(ticket.token):
        ctypes.memmove(getenv(tickets.TOKEN.encode()), ticket.token.encode(), len(ticket.token))
    os.environ.update(ticket.variables())
