"""Progress on standard error. It needs no torch."""

import sys
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 20


class Terminal:
    """A bar on a terminal, and a line now and then in a log file. All of it goes to standard error."""

    def __init__(self, visible: bool) -> None:
        self.visible = visible
        self._activity = ""
        self._start = self._last = time.monotonic()
        self._bar: Progress | None = None
        if visible and sys.stderr.isatty():
            columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task("", total=None)
            self._bar.start()

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, emoji=False)
        elif self.visible:
            print(text, file=sys.stderr, flush=True)

    def _line(self, text: str) -> None:
        self._last = time.monotonic()
        minutes, seconds = divmod(int(self._last - self._start), 60)
        self.say(f"[{minutes}:{seconds:02d}] {text}")

    def begin(self, activity: str) -> None:
        self._activity = activity
        self._line(activity)
        if self._bar is not None:
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(activity, total=None)

    def update(self, stage: str, share: float, status: str) -> None:
        if self._bar is not None:
            self._bar.update(
                self._task, total=1.0, completed=min(share, 0.99), description=f"{self._activity}: {status}"
            )
        elif time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._line(f"  {status}, about {share:.0%} done")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
