"""Runs through any `concurrent.futures.Executor`. Its workers must see the campaign's folder at the same path."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from pathlib import Path

from torchcal.errors import InputError, TorchcalError
from torchcal.simulators.engines.engine import Engine, silent_end
from torchcal.simulators.process import supervisor
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.ticket import Ended
from torchcal.simulators.verdict import RunVerdict

_SECONDS_TO_STOP = 15.0


class PoolEngine(Engine):
    """Each task starts a supervisor, so a run that crashes takes no worker with it, even in a pool of threads."""

    name = "executor"

    def __init__(self, executor: Executor, parallel: int | None) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor is a {type(executor).__name__}, and not a concurrent.futures.Executor.\n"
                "Pass one such as ProcessPoolExecutor(8), or Dask's client.get_executor()."
            )
        self._executor = executor
        self.slots = parallel
        self._futures: dict[Path, Future[bool]] = {}

    def start(self, control: Path, run: int) -> None:
        try:
            self._futures[control] = self._executor.submit(supervisor.serve, str(control))
        except Exception as error:
            raise TorchcalError(
                f"The executor takes no more runs: {type(error).__name__}: {error}\n"
                "Every run that has ended is safe. Call again with a new executor and the same folder."
            ) from error

    def poll(self, control: Path) -> Ended | RunVerdict | None:
        if not self._futures[control].done():
            return None
        future = self._futures.pop(control)
        if ended := tickets.read_ended(str(control)):
            return ended
        if future.cancelled():
            return RunVerdict("lost", "the executor cancelled it")
        try:
            seen = future.result()
        except BaseException as error:
            return RunVerdict("lost", f"the executor lost it: {type(error).__name__}: {error}"[:300])
        if not seen:
            advice = "Give `out` a folder that every worker sees at the same path."
            return RunVerdict("broken", f"the executor's worker cannot see {control.parents[2]}", advice=advice)
        return silent_end(control)

    def stop(self, controls: Sequence[Path]) -> None:
        futures = {control: self._futures.pop(control) for control in controls if control in self._futures}
        running = [f for control, f in futures.items() if not f.cancel() and tickets.read_started(str(control))]
        limit = time.monotonic() + _SECONDS_TO_STOP
        while not all(future.done() for future in running) and time.monotonic() < limit:
            time.sleep(0.05)
