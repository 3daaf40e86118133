"""Runs as processes of this machine."""

import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from torchcal.simulators.engines.engine import Engine, silent_end
from torchcal.simulators.process import supervisor, tree
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.ticket import Ended
from torchcal.simulators.verdict import RunVerdict

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SECONDS_TO_STOP = 15.0


class _Warm:
    """The driver's end of `process.warm`."""

    def __init__(self, path: list[str], libraries: Sequence[str], environment: dict[str, str], token: str) -> None:
        self._process = subprocess.Popen(
            tickets.python_command("warm", json.dumps([path, libraries])),
            env=environment | dict(os.environ) | {tickets.TOKEN: "0" * len(token)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        self._ready = False

    def fork(self, control: Path) -> int | None:
        """A new supervisor's pid, or None if the process is still importing, or has died."""
        requests = self._process.stdin
        replies = self._process.stdout
        assert requests and replies
        self._ready = self._ready or bool(select.select([replies], [], [], 0)[0] and replies.readline())
        with suppress(OSError, ValueError):
            if self._ready:
                requests.write(json.dumps(str(control)).encode() + b"\n")
                return int(replies.readline())
        return None

    def close(self) -> None:
        with self._process:
            self._process.kill()


class LocalEngine(Engine):
    name = "local"

    def __init__(self, parallel: int | None) -> None:
        from loky import cpu_count

        self._cores = int(cpu_count())
        self.slots = parallel or self._cores
        self._supervisors: dict[Path, subprocess.Popen[bytes] | psutil.Process | None] = {}
        self._warm: _Warm | None = None

    def environment(self) -> dict[str, str]:
        """The cores are shared among the runs: each would otherwise start a thread for every one."""
        share = str(max(1, self._cores // (self.slots or 1)))
        return {} if any(name in os.environ for name in _THREADS) else dict.fromkeys(_THREADS, share)

    def start(self, control: Path, run: int) -> None:
        if (pid := self._warm and self._warm.fork(control)) is None:
            self._supervisors[control] = supervisor.spawn(str(control))
            return
        self._supervisors[control] = None
        with suppress(psutil.NoSuchProcess):
            self._supervisors[control] = psutil.Process(pid)

    def poll(self, control: Path) -> Ended | RunVerdict | None:
        if self._is_running(control):
            return None
        del self._supervisors[control]
        if self._warm is None and sys.platform == "linux":
            self._warm_up(control)
        return tickets.read_ended(str(control)) or silent_end(control)

    def stop(self, controls: Sequence[Path]) -> None:
        limit = time.monotonic() + _SECONDS_TO_STOP
        while any(map(self._is_running, controls)) and time.monotonic() < limit:
            time.sleep(0.02)
        for control in controls:
            if self._is_running(control) and (process := self._supervisors[control]):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self._supervisors.pop(control, None)

    def close(self) -> None:
        if self._warm is not None:
            self._warm.close()
        self._warm = None

    def _is_running(self, control: Path) -> bool:
        process = self._supervisors.get(control)
        if isinstance(process, subprocess.Popen):
            return process.poll() is None
        return process is not None and process.is_running() and tree.is_alive(process.pid)

    def _warm_up(self, control: Path) -> None:
        """Later runs of a function get the libraries that this one imported."""
        answer = tickets.read_answer(str(control))
        ticket = tickets.read_ticket(str(control))
        if answer and answer.libraries and ticket and ticket.call and not ticket.command:
            with suppress(OSError):
                self._warm = _Warm(ticket.call.path, answer.libraries, ticket.environment, ticket.token)
