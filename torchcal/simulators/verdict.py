"""What a try that has ended amounts to: a success, a failure, a lost run or a wrong set-up."""

import re
import signal
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torchcal.simulators.outputs.expected import Outputs
from torchcal.simulators.outputs.fault import Fault
from torchcal.simulators.outputs.formats import read_results
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.logs import GAP, printable, tail
from torchcal.simulators.process.ticket import Answer, Ended
from torchcal.simulators.simulator import Simulator
from torchcal.wording import listing

DISK_FULL = "the disk was full"
TIMEOUT = "timeout"
_LOGS = {tickets.STDOUT, tickets.STDERR}
_NO_SPACE = re.compile(r"No space left on device|Disk quota exceeded", re.IGNORECASE)
_NO_FILE = re.compile(r"No such file or directory|not found|can(?:not|'t) open|Permission denied", re.IGNORECASE)
_BLUNDER = re.compile(r"\b(?:ModuleNotFound|Import|Syntax|Indentation|Name)Error\b|^usage:", re.IGNORECASE)
_SLIPS = ("TypeError", "AttributeError", "KeyError", "FileNotFoundError", "PermissionError")
_FILES_ADVICE = "Each run has a fresh folder of its own: list what it reads there under simulator.files."


@dataclass(frozen=True)
class RunVerdict:
    """
    Attributes:
        status: "broken" means that the simulator could not even begin, whatever the values.
        symptom: Of a failure, what would mean a wrong set-up if every run showed it.
        blatant: Whether a few such runs are enough to show that.
    """

    status: Literal["ok", "failed", "lost", "broken"]
    reason: str = ""
    seconds: float | None = None
    outputs: Outputs = field(default_factory=Outputs)
    symptom: str = ""
    blatant: bool = False
    advice: str = ""


def judge(simulator: Simulator, ended: Ended, folder: Path, control: Path) -> RunVerdict:
    """Read the run in `folder`, whose supervisor has reported in `control`."""
    seconds = round(ended.seconds, 3)
    if ended.how == "stopped":
        return RunVerdict("lost", ended.detail, seconds)
    answer = tickets.read_answer(str(control)) if ended.in_call else None
    try:
        outputs = simulator.expected.match(_given(simulator, ended, answer, folder))
    except Fault as fault:
        reason = printable(str(fault))[:300]
        if ended.how == "unwritable":
            return RunVerdict("lost", DISK_FULL if ended.disk_full else f"its log could not be written: {ended.detail}")
        if ended.disk_full or any(map(_NO_SPACE.search, [reason, *_last_lines(folder, 5)])):
            return RunVerdict("lost", DISK_FULL, seconds)
        broken = ended.how == "unstartable" or (answer is not None and answer.how in ("unloadable", "mismatch"))
        status: Any = "broken" if broken else "failed"
        return RunVerdict(status, reason, seconds, Outputs(), fault.absent, fault.blatant, fault.advice)
    # A number that a full disk has cut short still reads as a number, unless it is in JSON.
    if ended.disk_full and simulator.settings.command and not (simulator.settings.results or "").endswith(".json"):
        return RunVerdict("lost", DISK_FULL, seconds)
    return RunVerdict("ok", "", seconds, outputs)


def _given(simulator: Simulator, ended: Ended, answer: Answer | None, folder: Path) -> Any:
    settings = simulator.settings
    who = ("simulator.parse" if settings.command else "the function") if ended.in_call else "the program"
    if ended.how == "unwritable":
        raise Fault(ended.detail)
    if ended.how == "unstartable":
        program = (settings.command or ["Python"])[0]
        raise Fault(f"cannot start {program}: {ended.detail}", advice=_start_advice(simulator, program, ended.detail))
    if ended.how == "flooded":
        raise Fault(f"wrote more than {settings.max_log_mb:g} MB to its log (simulator.max_log_mb)")
    if answer is not None:  # whatever happened to its process afterwards
        return _answered(simulator, answer, who, folder)
    if ended.how == "timeout":
        limit = f"timeout: still running after {settings.timeout or 0:g} s"
        raise Fault(limit, TIMEOUT, advice="Raise simulator.timeout, or see whether the program waits for input.")
    if ended.status or ended.in_call:
        raise _exit_fault(ended, who, folder)
    name, label = (settings.results, settings.results) if settings.results else (tickets.STDOUT, "standard output")
    if not (folder / name).is_file():
        left = ", and did not wait for what it had started"
        held = listing(sorted({path.name for path in folder.glob("*")} - _LOGS), 12)
        advice = f"The run's folder holds {held or 'nothing'}. The program must write its results there before it ends."
        raise Fault(f"wrote no {name}{left * bool(ended.strays)}", name, advice=advice)
    if settings.results and simulator.is_untouched(folder, name):
        raise Fault(f"{name} is stale: this run did not write it", name)
    try:
        given = read_results(folder / name, label, simulator.expected.wanted(), is_log=not settings.results)
    except OSError as error:
        raise Fault(f"{label} cannot be read: {error.strerror}", name) from None
    except (ValueError, MemoryError, RecursionError) as error:
        raise Fault(f"{label} cannot be read: {type(error).__name__}: {error}", name) from None
    if not settings.results and any(entry.along for entry in simulator.expected.entries):
        if GAP.encode() in (folder / name).read_bytes():
            advice = "Have the program write them to a file, and name that in simulator.results."
            raise Fault("printed too much for its curves to be read from standard output", label, True, advice)
    return given


def _answered(simulator: Simulator, answer: Answer, who: str, folder: Path) -> Any:
    if answer.how == "unloadable":
        raise Fault(f"{who} cannot be loaded: {answer.value}")
    if answer.how == "mismatch":
        raise Fault(f"{who} cannot be called: {answer.value}", advice="Give it an argument for each, or **values.")
    if answer.how == "raised":
        blatant = bool(_BLUNDER.search(answer.kind))
        symptom = answer.kind if blatant or answer.kind in _SLIPS or simulator.settings.command else ""
        reason = f"{who} raised {answer.value}" if simulator.settings.command else answer.value
        no_file = answer.kind == "FileNotFoundError" and not simulator.settings.command
        raise Fault(reason, symptom, blatant, _FILES_ADVICE * no_file)
    read = [name for name in answer.opened if name != tickets.PARAMETERS and (folder / name).is_file()]
    if read and all(name not in _LOGS and simulator.is_untouched(folder, name) for name in read):
        raise Fault(f"{read[0]} is stale: this run did not write it", read[0])
    return answer.value


def _last_lines(folder: Path, lines: int) -> list[str]:
    return tail(str(folder / tickets.STDERR), lines) or tail(str(folder / tickets.STDOUT), lines)


def _exit_fault(ended: Ended, who: str, folder: Path) -> Fault:
    status = ended.status
    lines = _last_lines(folder, 3)
    if status < 0:
        return Fault(f"killed by {_signal(-status)}")
    if status == 0:
        return Fault(f"{who} ended its process without returning", "no return")
    reason = f"exit status {status}" + (f", {_signal(status - 128)}" if 128 < status < 128 + 32 else "")
    said = tail(str(folder / tickets.STDERR), 1)
    reason += f": {said[0].strip()}" if said and status <= 128 else ""
    if status in (126, 127) or any(map(_BLUNDER.search, lines)):
        return Fault(reason, f"exit status {status}", True)
    if any(map(_NO_FILE.search, lines)):
        return Fault(reason, f"exit status {status}", False, _FILES_ADVICE)
    return Fault(reason)


def _signal(number: int) -> str:
    try:
        name = signal.Signals(number).name
    except ValueError:
        return f"signal {number}"
    meaning = "often for want of memory" if number == signal.SIGKILL else (signal.strsignal(number) or "").lower()
    return f"{name} ({meaning})"


def _start_advice(simulator: Simulator, program: str, detail: str) -> str:
    if "ermission" in detail:
        return f"Make it executable (chmod +x), or name its interpreter first, as in `python {program}`."
    if (simulator.home / program).is_file():
        return "Its first line must name an interpreter that exists, such as #!/bin/sh, and end without a CR."
    return f"A program is looked for on the PATH and in {simulator.home}."


def describe(folder: Path) -> str:
    """A run's folder and the end of its log."""
    lines = [f"The run's folder is {folder}"]
    for name in (tickets.STDOUT, tickets.STDERR):
        if end := tail(str(folder / name)):
            lines += [f"The end of {name}:", *(f"  | {line}" for line in end)]
    return "\n".join(lines if lines[1:] else [*lines, "Its log is empty."])
