"""Runs as Slurm jobs, submitted through submitit.

submitit's own account of a job needs `sacct`, which not every cluster has, and it guesses why a job ended. So the
jobs' states are read from `squeue`. A job is known by its name, which holds its try's token and is on the disk before
the job exists: a driver that dies while submitting leaves no job that the next one cannot find.
"""

import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchcal.errors import InputError, TorchcalError
from torchcal.simulators.engines.engine import Engine
from torchcal.simulators.process import supervisor
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.logs import tail
from torchcal.simulators.process.ticket import Ended
from torchcal.simulators.verdict import TIMEOUT, RunVerdict

_LOST = {
    "CANCELLED": "its Slurm job was cancelled",
    "PREEMPTED": "its Slurm job was preempted",
    "NODE_FAIL": "its node failed",
    "BOOT_FAIL": "its node did not boot",
    "DEADLINE": "its Slurm job missed its deadline",
    "REVOKED": "its Slurm job was revoked",
}
_FAILED = {"TIMEOUT": "timeout: its Slurm job reached its time limit", "OUT_OF_MEMORY": "out of memory under Slurm"}
_FORGOTTEN = "FORGOTTEN"
_OVER = {*_LOST, *_FAILED, "COMPLETED", "FAILED", _FORGOTTEN}
_IN_LOG = {"DUE TO TIME LIMIT": "TIMEOUT", "oom-kill": "OUT_OF_MEMORY", "oom_kill": "OUT_OF_MEMORY"}
_IN_LOG |= {"Exceeded job memory limit": "OUT_OF_MEMORY", "DUE TO PREEMPTION": "PREEMPTED", "CANCELLED AT": "CANCELLED"}
_OWN_OPTIONS = ("array", "output", "error", "requeue", "signal", "wait", "wrap")
_SECONDS_FOR_FILES = 60.0
"""A network's file system may show a finished job's report this much later."""


class SlurmEngine(Engine):
    name = "slurm"
    outlives_driver = True
    shortest_pause = 0.25

    def __init__(self, options: Mapping[str, Any], timeout: float | None, parallel: int | None) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError('engine = "slurm" needs submitit.\nRun `pip install "torchcal[slurm]"`.') from None
        for program in ("sbatch", "squeue", "scancel", "srun"):
            if shutil.which(program) is None:
                raise InputError(
                    f'engine = "slurm" needs `{program}`, which is not on the PATH.\n'
                    "Run this on the cluster, or try the set-up here with --set simulator.engine=local."
                )
        self._submitit = submitit
        self.slots = parallel
        self._options, self._setup = sbatch_options(options, timeout)
        self._prefix = str(self._options.pop("job_name", "torchcal"))
        self._jobs: dict[str, tuple[str, str]] = {}
        self._asked = -math.inf
        self._changed = time.monotonic()
        self._trouble = ""
        self._known: dict[Path, float] = {}
        self._over: dict[Path, float] = {}

    def start(self, control: Path, run: int) -> None:
        log = str(control / tickets.ENGINE_LOG).replace("%", "%%")
        # submitit would have the job signalled 90 s before its limit, which kills a program. SIGURG harms none.
        fixed = {"output": log, "error": log, "signal": "B:URG@1", "no_requeue": True}
        executor = self._submitit.SlurmExecutor(control)
        executor.update_parameters(
            job_name=f"{self._prefix}-{run}-{control.name}",
            time=None,
            use_srun=False,  # the program may call srun itself
            setup=self._setup,
            additional_parameters=self._options | fixed,
        )
        try:
            executor.submit(supervisor.serve, str(control))
        except self._submitit.core.utils.FailedJobError as error:
            said = str(error).strip().splitlines() or ["sbatch failed"]
            raise TorchcalError(
                f"Slurm refused the job of run {run}: {' '.join(said[-3:])}\nCheck simulator.slurm. If you may queue "
                "only so many jobs, set simulator.parallel. Then give the same command again."
            ) from None
        self._known[control] = self._changed = time.monotonic()

    def poll(self, control: Path) -> Ended | RunVerdict | None:
        ended = tickets.read_ended(str(control))
        # An outside signal and a kill need Slurm's word: they may be a cancellation, a limit or a lack of memory.
        if ended and ended.how != "stopped" and ended.status not in (-9, -15, 137, 143):
            return self._forget(control, ended)
        state = self._state(control, urgent=ended is not None)
        if state not in _OVER:
            return None
        ended = tickets.read_ended(str(control))
        if ended and ended.how == "exited" and ended.status == 0:
            return self._forget(control, ended)
        log = tail(str(control / tickets.ENGINE_LOG), 30)
        logged = next((meaning for words, meaning in _IN_LOG.items() if any(words in line for line in log)), state)
        state = logged if state in ("FAILED", "COMPLETED", _FORGOTTEN) or logged == "OUT_OF_MEMORY" else state
        seconds = round(ended.seconds, 3) if ended else None
        if state in _FAILED:
            advice = f"Raise simulator.slurm.{'time' if state == 'TIMEOUT' else 'mem'}."
            return self._forget(
                control,
                RunVerdict(
                    "failed", _FAILED[state], seconds, symptom=TIMEOUT if state == "TIMEOUT" else state, advice=advice
                ),
            )
        if state in _LOST:
            return self._forget(control, RunVerdict("lost", _LOST[state], seconds))
        if ended:
            return self._forget(control, ended)
        waited = time.monotonic() - self._over.setdefault(control, time.monotonic())
        if waited < {"COMPLETED": _SECONDS_FOR_FILES, "FAILED": _SECONDS_FOR_FILES / 12}.get(state, 0):
            return None
        if state == _FORGOTTEN or tickets.read_started(str(control)):
            return self._forget(control, RunVerdict("lost", "its Slurm job ended without a report"))
        advice = "The nodes must see this folder and this Python at the same paths. Check simulator.slurm.setup too."
        reason = "its Slurm job could not start the run" + (f": {log[-1]}" if log else "")
        return self._forget(control, RunVerdict("broken", reason, advice=advice))

    def stop(self, controls: Sequence[Path]) -> None:
        """A job that cannot be cancelled now still stops, once it sees that its ticket is gone."""
        self._ask()
        jobs = [self._jobs[control.name] for control in controls if control.name in self._jobs]
        if numbers := [number for number, state in jobs if state not in _OVER]:
            _slurm(["scancel", *numbers])

    def trouble(self) -> str:
        return self._trouble

    def _forget(self, control: Path, end: Ended | RunVerdict) -> Ended | RunVerdict:
        self._known.pop(control, None)
        self._over.pop(control, None)
        self._changed = time.monotonic()
        return end

    def _state(self, control: Path, urgent: bool) -> str:
        """Slurm is asked once for all jobs, and less often the longer nothing has happened."""
        now = time.monotonic()
        known = self._known.setdefault(control, now)
        if now - self._asked > (2.0 if urgent else min(60.0, 2.0 + (now - self._changed) / 10)):
            self._ask()
        if self._trouble or self._asked < known:
            return "UNKNOWN"
        return self._jobs.get(control.name, ("", _FORGOTTEN))[1]

    def _ask(self) -> None:
        self._asked = time.monotonic()
        done = _slurm(["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "-o", "%i %T %j"])
        said = done.stderr.strip().splitlines()[-1:] or ["squeue failed"]
        self._trouble = f"Slurm does not answer ({said[0]}). Waiting for it." if done.returncode else ""
        if not done.returncode:
            rows = [row for line in done.stdout.splitlines() if len(row := line.split(maxsplit=2)) == 3]
            self._jobs = {name.strip().rpartition("-")[2]: (number, state) for number, state, name in rows}


def _slurm(command: list[str]) -> "subprocess.CompletedProcess[str]":
    """A user's SQUEUE_PARTITION, say, would hide jobs, and they would pass for lost."""
    own = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60, env=own)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def sbatch_options(given: Mapping[str, Any], timeout: float | None) -> tuple[dict[str, object], list[str]]:
    """sbatch's options and the job's first lines. Without `time`, the limit is a little beyond the timeout."""
    options = {key: value for key, value in given.items() if value is not False}
    setup = options.pop("setup", [])
    if "timeout_min" in options:
        options["time"] = options.pop("timeout_min")
    if isinstance(options.get("mem_gb"), int | float):
        options["mem"] = f"{math.ceil(1024 * options.pop('mem_gb'))}M"
    if timeout is not None:
        options.setdefault("time", math.ceil(timeout / 60) + 2)
    for key, value in options.items():
        if key in _OWN_OPTIONS:
            raise InputError(f"simulator.slurm.{key} is set by torchcal itself.\nRemove it.")
        options[key] = ",".join(value) if isinstance(value, list) else value
        if not re.fullmatch(r"[a-z][a-z0-9_]*", key) or not str(options[key]).isprintable():
            raise InputError(f"simulator.slurm.{key} is not an option of sbatch with a value of one line.\nCorrect it.")
    return options, [setup] if isinstance(setup, str) else list(setup)
