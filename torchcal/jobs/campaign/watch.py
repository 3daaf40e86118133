"""What the terminal shows while runs are made."""

import threading
from pathlib import Path

from torchcal.jobs.terminal import Terminal
from torchcal.simulators.dispatch import RETRIES, Listener, Load
from torchcal.simulators.ledger import Ledger, Run
from torchcal.simulators.verdict import describe
from torchcal.wording import count

_FAILURES_SHOWN = 5
_FAILURES_TO_WARN = 5


class Watch(Listener):
    """The first few failures get a line each, and the rest are counted.

    Args:
        goal: The most runs that there will be.
    """

    def __init__(self, terminal: Terminal, ledger: Ledger, goal: int) -> None:
        self._terminal = terminal
        self._ledger = ledger
        self.goal = goal
        self._lock = threading.Lock()
        self._shown = 0
        self._status = ""

    def say(self, text: str) -> None:
        with self._lock:
            self._terminal.say(text)

    def begin(self, activity: str) -> None:
        with self._lock:
            self._terminal.begin(activity)

    def ended(self, run: Run, folder: Path) -> None:
        if run.status == "waiting":
            self.say(f"  Run {run.number} was lost: {run.losses[-1]}. It will be tried again.")
        elif run.status == "lost":
            self.say(f"  Run {run.number} was lost {RETRIES + 1} times, and is given up: {run.reason}.")
        elif run.status == "failed" and self.goal > 1:
            self._shown += 1
            if self._shown <= _FAILURES_SHOWN:
                self.say(f"  Run {run.number} failed: {run.reason}")
            if self._shown == _FAILURES_TO_WARN and not any(each.status == "ok" for each in self._ledger.ended()):
                self.say(f"No run has succeeded yet. If the set-up is wrong, stop with Ctrl-C.\n{describe(folder)}")
            elif self._shown == _FAILURES_SHOWN + 1:
                self.say("  Later failures are only counted. The table of runs has each one's reason.")

    def stands(self, load: Load) -> None:
        ended = self._ledger.ended()
        spent = sum(run.status != "lost" for run in ended)
        failed = sum(run.status == "failed" for run in ended)
        status = f"{spent:,} of {count(self.goal, 'run')} made, {failed:,} failed"
        status += f", {load.running:,} running" if load.running + load.queued else ", planning"
        status += f", {load.queued:,} queued" * bool(load.queued)
        if status != self._status:  # a log file need not hear all day of the same runs
            with self._lock:
                self._status = status
                self._terminal.update("runs", spent / max(1, self.goal), status)
