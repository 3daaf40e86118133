"""The process that watches one run: it starts the simulator, keeps its logs, enforces its limits and cleans up.

Every engine runs this same supervisor, so a run behaves alike on a laptop, in a pool and in a Slurm job.
"""

import os
import select
import signal
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from typing import Any, Protocol

from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process import tree
from torchcal.simulators.process.logs import Log
from torchcal.simulators.process.ticket import Ended, Ticket

_TICK = 0.1
_GRACE = 2.0
_SECONDS_TO_LINGER = 0.5
_RESERVE = "reserve"
_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM))


class Child(Protocol):
    """A process in a session of its own, whose output comes through two pipes."""

    pid: int
    stdout: Any
    stderr: Any
    returncode: Any

    def poll(self) -> int | None: ...


class _Cut(Exception):
    """The run is cut short. The arguments are `Ended.how` and `Ended.detail`."""


class _Supervisor:
    def __init__(self, control: str, ticket: Ticket, forked: Child | None) -> None:
        self.control = control
        self.ticket = ticket
        self.forked = forked
        self.parent = os.getppid()
        self.adopts = tree.adopt_orphans()
        self.start = self.looked = time.monotonic()
        self.signal = 0
        self.strays = 0
        self.in_call = False
        self.logs: list[Log] = []
        # A signal, and so a child's end, wakes `select` through this pipe.
        self.alarm, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in _ENDING_SIGNALS:
            signal.signal(number, lambda number, _: setattr(self, "signal", number))

    def run(self) -> Ended:
        how = "exited"
        status = 0
        detail = ""
        try:
            with ExitStack() as stack:
                for name in (tickets.STDOUT, tickets.STDERR):
                    self.logs.append(stack.enter_context(closing(Log(os.path.join(self.ticket.folder, name)))))
                if self.ticket.command:
                    status = self._step(self.ticket.command, self.ticket.stdin)
                if self.ticket.call and status == 0:
                    self.in_call = True
                    status = self._step(tickets.python_command("call", self.control), None)
        except _Cut as cut:
            how, detail = cut.args
        except OSError as error:
            how = "unwritable"
            detail = error.strerror or str(error)
        seconds = time.monotonic() - self.start
        full = tickets.disk_is_full(self.ticket.folder)
        return Ended(how, status, self.in_call, seconds, detail, full, self.strays)

    def _step(self, command: list[str], stdin: str | None) -> int:
        began = time.monotonic()
        child = self.forked or self._launch(command, stdin)
        streams = dict(zip((child.stdout.fileno(), child.stderr.fileno()), self.logs, strict=True))
        try:
            while child.poll() is None:
                self._pump(streams, _TICK)
                if child.poll() is None:
                    self._check_limits(began)
                    self._check_outside(thoroughly=False)
            # A scheduler or a shutdown signals every process, and the simulator may be the first to hear of it.
            signalled = any(
                child.returncode in (-number, 128 + number) for number in (*_ENDING_SIGNALS, signal.SIGKILL)
            )
            until = time.monotonic() + _SECONDS_TO_LINGER
            while (signalled or tree.reap()) and time.monotonic() < until and not self.signal:
                self._pump(streams, _TICK / 5)
            if self.signal or child.returncode:
                self._check_outside(thoroughly=True)
        finally:
            self._clear(child)
            with suppress(OSError):
                until = time.monotonic() + _GRACE
                while streams and time.monotonic() < until and self._pump(streams, 0):
                    pass
            child.stdout.close()
            child.stderr.close()
        return child.returncode

    def _launch(self, command: list[str], stdin: str | None) -> Child:
        ticket = self.ticket
        self._check_outside(thoroughly=True)
        try:
            with open(stdin or os.devnull, "rb") as source:
                return subprocess.Popen(
                    command,
                    cwd=ticket.folder,
                    env=ticket.environment | dict(os.environ) | ticket.variables(),
                    stdin=source,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    start_new_session=True,
                )
        except (BlockingIOError, MemoryError):
            raise _Cut("stopped", "the machine had no room for another process") from None
        except (OSError, ValueError) as error:
            detail = getattr(error, "strerror", None) or str(error)
            self.logs[1].write(os.fsencode(f"Cannot start {command[0]}: {detail}\n"))
            raise _Cut("unstartable", detail) from None

    def _pump(self, streams: dict[int, Log], seconds: float) -> bool:
        """Copy what the run has printed, waiting that long for something to happen. Says whether anything did."""
        ready = select.select([self.alarm, *streams], [], [], seconds)[0]
        for descriptor in ready:
            data = os.read(descriptor, 1 << 20)
            if descriptor in streams:
                streams[descriptor].write(data) if data else streams.pop(descriptor)
        return bool(ready)

    def _check_limits(self, began: float) -> None:
        if self.ticket.timeout is not None and time.monotonic() - began > self.ticket.timeout:
            raise _Cut("timeout", "")
        if sum(log.size for log in self.logs) > self.ticket.max_log_bytes:
            raise _Cut("flooded", "")

    def _check_outside(self, thoroughly: bool) -> None:
        if self.signal:
            raise _Cut("stopped", f"it was sent {signal.Signals(self.signal).name} from outside")
        if thoroughly or time.monotonic() - self.looked > 3 * _TICK:
            self.looked = time.monotonic()
            if (os.getppid() != self.parent and not self.forked) or _driver_is_gone(self.ticket):
                raise _Cut("stopped", "the process that started it was killed")
            try:
                os.stat(os.path.join(self.control, tickets.TICKET))
            except FileNotFoundError:
                raise _Cut("stopped", "the driver stopped it") from None
            except OSError:  # a network's file system may be back in a moment
                pass

    def _clear(self, child: Child) -> None:
        """Leave nothing of the run behind. Where orphans come to this process, having no child proves that."""
        ended = child.poll() is not None
        if ended and self.adopts and not tree.reap():
            return
        count = tree.end_processes(() if self.adopts else [self.ticket.token], _GRACE, descendants=True)
        self.strays += count * ended
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
        child.poll()
        tree.reap()


def _driver_is_gone(ticket: Ticket) -> bool:
    return ticket.driver is not None and ticket.driver[0] == os.uname().nodename and not tree.is_alive(ticket.driver[1])


def main(control: str, forked: Child | None = None) -> None:
    """Run the ticket in this folder, and report there how it ended. `forked` is its function, if that has begun."""
    ticket = tickets.read_ticket(control)
    if ticket is None:
        return
    supervisor = _Supervisor(control, ticket, forked)
    reserve = os.path.join(control, _RESERVE)
    with suppress(OSError):
        tickets.write(control, tickets.STARTED, tickets.Started(os.uname().nodename, os.getpid()))
        with open(reserve, "wb") as file:  # room for the report, should the disk fill
            file.write(bytes(8192))
    ended = supervisor.run()
    if forked is not None and forked.returncode is None:  # its logs could not even be opened
        tree.end_processes((), 0, descendants=True)
    with suppress(OSError):
        os.unlink(reserve)
    with suppress(FileNotFoundError):
        tickets.write(control, tickets.ENDED, ended)


def spawn(control: str) -> "subprocess.Popen[bytes]":
    """Start a supervisor, out of reach of the terminal's Ctrl-C: the driver decides what that means."""
    with open(os.path.join(control, tickets.ERRORS), "ab") as errors:
        command = tickets.python_command("supervisor", control)
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=errors, stderr=errors, start_new_session=True)


def serve(control: str) -> bool:
    """Do a run from a pool's worker or a batch job. False if this machine cannot see the ticket."""
    ticket = tickets.read_ticket(control)
    if ticket is None:
        return False
    process = spawn(control)
    try:
        process.wait()
    finally:
        process.terminate()
        process.wait()
        if tickets.read_ended(control) is None:
            tree.end_processes([ticket.token], 0)
    return True
