"""One try at one run, as the files through which the driver and the run's supervisor talk.

The driver writes a ticket, and withdraws it to stop the run: a file can be deleted from any machine, and on a full
disk. The supervisor leaves a mark when it starts and a report when it ends, whether or not the driver is there.
"""

import json
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

TICKET = "ticket.json"
STARTED = "started.json"
ENDED = "ended.json"
ANSWER = "answer.json"
ERRORS = "errors.log"
STDOUT = "stdout.log"
STDERR = "stderr.log"
PARAMETERS = "parameters.json"
ENGINE_LOG = "slurm.log"
TOKEN = "TORCHCAL_TRY"
"""The environment variable by which a run's processes are found, however they have left their parent."""

_PROBE_BYTES = 1 << 16


class Call(NamedTuple):
    """A Python function, and where to find it.

    Attributes:
        kind: "file", "module" or "pickle".
        place: The file's path, or the module's name.
        home: The study's folder, which is the working directory while the function is imported.
        path: The driver's `sys.path`.
    """

    kind: str
    place: str
    name: str
    home: str
    path: list[str]


class Ticket(NamedTuple):
    """What to run.

    Attributes:
        folder: The run's own folder.
        command: The program and its arguments. Empty if the simulator is a function.
        call: The simulator's function, or after a command the function that reads its folder.
        environment: Variables to set where they are not set already.
        driver: The host and process that the run must not outlive, if any.
    """

    run: int
    token: str
    folder: str
    command: list[str]
    stdin: str | None
    call: Call | None
    timeout: float | None
    max_log_bytes: int
    environment: dict[str, str]
    driver: tuple[str, int] | None

    def variables(self) -> dict[str, str]:
        """Those that the run gets in any case."""
        return {TOKEN: self.token, "TORCHCAL_RUN": str(self.run), "PWD": self.folder}


class Started(NamedTuple):
    """The supervisor's host and process."""

    host: str
    pid: int


class Ended(NamedTuple):
    """How a try ended.

    Attributes:
        how: "exited", "timeout", "flooded" (its log), "unstartable", "stopped" (from outside) or "unwritable".
        status: The exit status, or minus the signal.
        in_call: Whether this was the Python function's end, and not the command's.
        detail: The system's own words, where there are any.
        strays: How many processes outlived the program, and were ended.
    """

    how: str
    status: int
    in_call: bool
    seconds: float
    detail: str
    disk_full: bool
    strays: int


class Answer(NamedTuple):
    """What a Python function gave.

    Attributes:
        how: "returned", "raised", "unloadable" or "mismatch" (of its arguments).
        value: What it returned as plain data, or else the message.
        kind: The name of the exception's type.
        opened: The files of the run's folder that a `parse` function opened.
        libraries: The modules that later runs may find already imported.
    """

    how: str
    value: Any
    kind: str = ""
    opened: Sequence[str] = ()
    libraries: Sequence[str] = ()


def write(folder: str, name: str, record: NamedTuple) -> None:
    """Write a record whole or not at all."""
    partial = os.path.join(folder, f".{name}.partial")
    with open(partial, "w", encoding="ascii") as file:
        json.dump(record._asdict(), file)
        file.flush()
        if name in (ENDED, ANSWER):
            os.fsync(file.fileno())
    os.replace(partial, os.path.join(folder, name))


def _read(folder: str, name: str) -> Any:
    try:
        with open(os.path.join(folder, name), encoding="ascii") as file:
            return json.load(file)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def read_ticket(folder: str) -> Ticket | None:
    found = _read(folder, TICKET)
    return found and Ticket(**found | {"call": found["call"] and Call(*found["call"])})


def read_started(folder: str) -> Started | None:
    found = _read(folder, STARTED)
    return found and Started(**found)


def read_ended(folder: str) -> Ended | None:
    found = _read(folder, ENDED)
    return found and Ended(**found)


def read_answer(folder: str) -> Answer | None:
    found = _read(folder, ANSWER)
    return found and Answer(**found)


def withdraw(folder: str) -> None:
    """Ask the run to stop, wherever it is, or not to start."""
    try:
        os.unlink(os.path.join(folder, TICKET))
    except OSError:
        pass


def disk_is_full(folder: str) -> bool:
    """Whether a small file cannot be written here. Only writing shows a quota."""
    path = os.path.join(folder, f".probe.{os.getpid()}")
    try:
        with open(path, "wb") as file:
            file.write(bytes(_PROBE_BYTES))
    except (FileNotFoundError, PermissionError):
        return False
    except OSError:
        return True
    finally:
        try:
            os.unlink(path)
        except OSError:
            pass
    return False


def python_command(module: str, argument: str) -> list[str]:
    """The command that calls `main(argument)` of a module here, in this Python and from this copy of torchcal."""
    root = os.path.abspath(__file__).rsplit(os.sep, 4)[0]
    code = f"import sys; sys.path[0] = sys.argv[1]; from {__package__}.{module} import main; del sys.path[0]; "
    return [sys.executable, "-u", "-c", code + "main(sys.argv[2])", root, argument]
