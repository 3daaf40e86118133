"""Keeps an engine fed with the ledger's waiting runs, and records each as it ends.

It works in a thread of its own, so runs go on starting and ending while the caller plans the next wave.
"""

import math
import os
import secrets
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import Self

from torchcal.errors import InputError, Terminated, TorchcalError
from torchcal.simulators.engines.engine import Engine
from torchcal.simulators.ledger import TABLE, DiskError, Ledger, Run, Try, write_file
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process import tree
from torchcal.simulators.process.ticket import Ended
from torchcal.simulators.simulator import Simulator
from torchcal.simulators.suspicion import Patience, SetupError, Suspicion
from torchcal.simulators.table import as_csv, runs_frame, with_partial_failed
from torchcal.simulators.verdict import DISK_FULL, RunVerdict, describe, judge
from torchcal.wording import listing

RETRIES = 2
_MOST_LOST_IN_A_ROW = 3
_LONGEST_PAUSE = 1.0
_DRIVER_KILLED = "the driver was killed"


@dataclass(frozen=True)
class Load:
    """How the runs stand.

    Attributes:
        queued: Those that have not begun, here or in the engine's own queue.
        width: How many can run at once, as far as is known.
        idle_since: When a worker last found nothing to do, by `time.monotonic`, if none has been given work since.
    """

    ended: int
    running: int
    queued: int
    width: int
    idle_since: float | None


class Listener:
    """Hears of runs, from the dispatcher's thread."""

    def say(self, text: str) -> None:
        pass

    def ended(self, run: Run, folder: Path) -> None:
        pass

    def stands(self, load: Load) -> None:
        pass


class Dispatcher:
    """A context in which the ledger's waiting runs are made. Leaving it ends those that are under way.

    Only jobs that outlive their driver are left to go on, unless the cause was Ctrl-C or the set-up.
    """

    def __init__(
        self, simulator: Simulator, ledger: Ledger, engine: Engine, listener: Listener, patience: Patience
    ) -> None:
        self._simulator = simulator
        self._ledger = ledger
        self._engine = engine
        self._listener = listener
        self._suspicion = Suspicion(any(run.status == "ok" for run in ledger.ended()), patience)
        self._fingerprint = simulator.fingerprint()
        self._active: dict[int, float] = {}
        self._begun: set[int] = set()
        self._news = threading.Condition()
        self._closing = threading.Event()
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="torchcal-dispatcher", daemon=True)
        self._error: BaseException | None = None
        self._halt: TorchcalError | None = None
        self._lost_in_a_row = 0
        self._trouble = ""
        self._table_is_stale = True
        self._table_due = 0.0
        self._load = Load(len(ledger.ended()), 0, len(ledger.waiting()), engine.slots or 1, None)
        self._rounds = 0

    def __enter__(self) -> Self:
        self._recover()
        self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join()
        with closing(self._engine):
            unwanted = isinstance(error, KeyboardInterrupt | SetupError) and not isinstance(error, Terminated)
            if unwanted or not self._engine.outlives_driver:
                self._stop_all()
            elif self._active:
                self._listener.say(f"The jobs of runs {listing(self._active)} go on. The same command collects them.")
        try:
            self._write_table()
        except TorchcalError:
            if error is None:
                raise

    def wait(self, until: Callable[[Load], bool]) -> Load:
        """Return when the runs stand so, having seen any new wave. Raises what has stopped the dispatcher."""
        with self._news:
            seen = self._rounds + 1
            while self._error is None and not (self._rounds > seen and until(self._load)):
                if self._rounds <= seen:
                    self._wake.set()
                self._news.wait(0.2)
            if self._error is not None:
                raise self._error
            return self._load

    def _work(self) -> None:
        try:
            while not self._closing.is_set():
                self._wake.clear()
                self._round()
                youngest = time.monotonic() - max(self._active.values(), default=0.0)
                self._wake.wait(min(_LONGEST_PAUSE, max(self._engine.shortest_pause, youngest / 30)))
        except BaseException as error:
            with self._news:
                self._error = error
                self._news.notify_all()

    def _round(self) -> None:
        for number in list(self._active):
            run = self._ledger.runs[number]
            if (end := self._engine.poll(self._control(run))) is not None:
                self._conclude(run, end)
        self._require_sound_setup()
        # While the set-up is in doubt, only the runs that can clear it are made.
        last = max(self._suspicion.culprits(), default=math.inf)
        for run in self._ledger.waiting():
            full = self._engine.slots is not None and len(self._active) >= self._engine.slots
            if full or run.number > last or self._closing.is_set() or self._halt:
                break
            if run.number not in self._active and self._is_unchanged():
                self._start(run)
        if self._halt and not self._active:
            raise self._halt
        if self._trouble != (trouble := self._engine.trouble()):
            self._trouble = trouble
            self._listener.say(trouble or "The engine answers again.")
        if time.monotonic() >= self._table_due:
            self._write_table()
        self._publish()

    def _publish(self) -> None:
        for number in self._active.keys() - self._begun:
            if self._engine.name == "local" or (self._control(self._ledger.runs[number]) / tickets.STARTED).exists():
                self._begun.add(number)
        runs = list(self._ledger.runs.values())
        waiting = sum(run.status == "waiting" for run in runs)
        running = len(self._begun)
        width = max(self._load.width, len(self._begun))
        idle = waiting == running and running < width and self._halt is None
        idle_since = (self._load.idle_since or time.monotonic()) if idle else None
        load = Load(len(runs) - waiting, running, waiting - running, width, idle_since)
        self._listener.stands(load)
        with self._news:
            self._load = load
            self._rounds = self._rounds + 1
            self._news.notify_all()

    def _control(self, run: Run) -> Path:
        assert run.under_way is not None
        return self._ledger.control(run.under_way)

    def _is_unchanged(self) -> bool:
        """Runs of an edited simulator must not mix with the others. Those under way may still end."""
        now = self._simulator.fingerprint()
        if changed := [name for name, digest in now.items() if self._fingerprint[name] != digest]:
            self._halt = InputError(
                f"The simulator changed while its runs were being made: {listing(changed)}.\n"
                "No run has started since. Change it back, or give the same command again to see your choices."
            )
            self._listener.say(f"The simulator has changed: {listing(changed)}. No more runs will start.")
        return not changed

    def _start(self, run: Run) -> None:
        attempt = Try(secrets.token_hex(8), self._engine.name)
        folder = self._ledger.run_folder(run.number)
        control = self._ledger.control(attempt)
        driver = (os.uname().nodename, os.getpid())
        try:
            if os.path.lexists(folder):  # an earlier try's, which may show why it was lost
                names = (folder.with_name(f"{folder.name}.try{index}") for index in count(1))
                folder.rename(next(name for name in names if not os.path.lexists(name)))
            ticket = self._simulator.prepare(run.number, run.values, folder, self._ledger.records / "functions")
            ticket = ticket._replace(token=attempt.token, environment=self._engine.environment())
            control.mkdir(parents=True)
            ticket = ticket._replace(driver=None if self._engine.outlives_driver else driver)
            tickets.write(str(control), tickets.TICKET, ticket)
            self._ledger.update(replace(run, under_way=attempt))
            self._active[run.number] = time.monotonic()
            self._engine.start(control, run.number)
        except (OSError, TorchcalError) as error:
            self._active.pop(run.number, None)
            for path in (control, folder):
                shutil.rmtree(path, ignore_errors=True)
            # The runs under way may have cost a day, and their reports have room reserved.
            self._halt = DiskError(folder, error) if isinstance(error, OSError) else error
            if self._active:
                self._listener.say(f"{str(self._halt).splitlines()[0]}\nWaiting for the runs that are under way.")

    def _conclude(self, run: Run, end: Ended | RunVerdict) -> None:
        """Record the end of a try. Its report is removed only afterwards, so a later driver could do the same."""
        control = self._control(run)
        folder = self._ledger.run_folder(run.number)
        if isinstance(end, RunVerdict):
            tickets.withdraw(str(control))
            tree.end_processes([control.name], 0)
            with suppress(OSError):
                shutil.copyfile(control / tickets.ENGINE_LOG, folder / tickets.ENGINE_LOG)
        verdict = end if isinstance(end, RunVerdict) else judge(self._simulator, end, folder, control)
        self._active.pop(run.number, None)
        self._begun.discard(run.number)
        full = verdict.status != "ok" and tickets.disk_is_full(str(self._ledger.folder))
        after = replace(run, under_way=None)
        if verdict.status in ("ok", "failed"):
            after = replace(after, status=verdict.status, reason=verdict.reason, outputs=verdict.outputs)
            after = replace(after, seconds=verdict.seconds)
            self._lost_in_a_row = 0
        elif verdict.status == "lost" or self._suspicion.cleared:
            after = replace(after, losses=[*run.losses, DISK_FULL if full else verdict.reason])
            if len(after.losses) > RETRIES:
                after = replace(after, status="lost", reason=after.losses[-1], seconds=verdict.seconds)
                self._lost_in_a_row += verdict.reason != _DRIVER_KILLED
        try:
            self._ledger.update(after)
        except DiskError as error:
            self._halt = error
            return
        shutil.rmtree(control, ignore_errors=True)
        self._table_is_stale = True
        if verdict.status == "broken" and not self._suspicion.cleared:
            raise SetupError(verdict, run.number, folder)
        self._suspicion.see(after, verdict)
        self._listener.ended(after, folder)
        if full:
            self._halt = DiskError(self._ledger.folder, "the disk is full")
        elif self._lost_in_a_row >= _MOST_LOST_IN_A_ROW:
            self._halt = TorchcalError(
                f"{self._lost_in_a_row} runs in a row were lost {RETRIES + 1} times each, the last because "
                f"{verdict.reason}.\n{describe(folder)}\nGive the same command again when the machine is in order."
            )

    def _require_sound_setup(self) -> None:
        """Runs that a wrong set-up spoiled count as nothing, so that no later session learns from them."""
        waiting = [run.number for run in self._ledger.waiting()]
        culprits = self._suspicion.culprits(min(waiting, default=math.inf), at_rest=not waiting)
        for number, verdict in culprits.items():
            reason = f"the set-up seemed wrong: {verdict.reason}"
            self._ledger.update(replace(self._ledger.runs[number], status="lost", reason=reason))
        if culprits:
            self._table_is_stale = True
            last = max(culprits)
            raise SetupError(culprits[last], last, self._ledger.run_folder(last), len(culprits))

    def _recover(self) -> None:
        """Take over from a driver that died: collect what has ended, adopt what goes on, and end the rest."""
        left = [run for run in self._ledger.waiting() if run.under_way]
        own = self._engine.name if self._engine.outlives_driver else None
        adopted = [run for run in left if run.under_way and run.under_way.engine == own]
        for run in adopted:
            if (self._control(run) / tickets.TICKET).exists():
                self._active[run.number] = time.monotonic()
        if self._active:
            self._listener.say(f"Collecting the jobs of runs {listing(self._active)}, which went on meanwhile.")
        keep = {self._control(self._ledger.runs[number]) for number in self._active}
        controls = [path for path in (self._ledger.records / "tries").glob("*") if path not in keep]
        interrupted = {path for path in controls if not (path / tickets.TICKET).exists()}
        reports = {control: tickets.read_ended(str(control)) for control in controls}  # before anything is killed
        abandon(controls)
        for run in left:
            if run.number not in self._active:
                control = self._control(run)
                if (ended := reports.get(control)) is not None and ended.how != "stopped":
                    self._conclude(run, ended)
                elif control not in interrupted and tickets.read_started(str(control)):
                    self._conclude(run, RunVerdict("lost", _DRIVER_KILLED))
                else:
                    self._ledger.update(replace(run, under_way=None))
        for control in controls:
            if self._halt is None:
                shutil.rmtree(control, ignore_errors=True)

    def _stop_all(self) -> None:
        """A run that was interrupted has not used up a try. One that ended just in time is recorded."""
        runs = [self._ledger.runs[number] for number in self._active]
        controls = [self._control(run) for run in runs]
        reports = [tickets.read_ended(str(control)) for control in controls]
        for control in controls:
            tickets.withdraw(str(control))
        if controls:
            self._engine.stop(controls)
            abandon(controls)
        for run, control, ended in zip(runs, controls, reports, strict=True):
            with suppress(TorchcalError):
                if ended is not None and ended.how != "stopped" and not isinstance(self._error, SetupError):
                    self._conclude(run, ended)
                else:
                    self._ledger.update(replace(run, under_way=None))
                    shutil.rmtree(control, ignore_errors=True)

    def _write_table(self) -> None:
        """runs.csv is a view of the record. Writing it takes a twentieth of the time at most."""
        if self._table_is_stale and (self._halt is None or self._closing.is_set()):
            start = time.monotonic()
            expected = self._simulator.expected
            frame = runs_frame(with_partial_failed(self._ledger.ended(), expected), expected)
            try:
                write_file(self._ledger.folder / TABLE, as_csv(frame))
            except DiskError as error:
                self._halt = error
                if self._closing.is_set():
                    raise
                return
            self._table_is_stale = False
            self._table_due = start + 20 * (time.monotonic() - start)


def abandon(controls: list[Path]) -> None:
    """Withdraw these tries, and end whatever is left of them on this machine."""
    tokens = {control.name for control in controls if not _is_copy(control)}
    for control in controls:
        tickets.withdraw(str(control))
    if tokens:
        tree.end_processes(tokens, 0)


def _is_copy(control: Path) -> bool:
    """Whether the try belongs to a campaign that is still going on where this one was copied from."""
    ticket = tickets.read_ticket(str(control))
    original = ticket and Path(ticket.folder).parents[1] / control.relative_to(control.parents[2])
    return bool(original and original.exists() and not original.samefile(control))
