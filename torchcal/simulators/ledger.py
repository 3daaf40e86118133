"""The record of runs on the disk, from which any driver can carry on.

    runs/0007/                  the run's own folder, which may be deleted once it has ended
    campaign/campaign.json      the format, and what the runs were made with
    campaign/waves/002.json     a wave's runs, written before any of them starts
    campaign/runs/0007.json     how a run ended, or which try is under way
    campaign/tries/TOKEN/       the ticket and report of a try that is under way

The fields of these records are a stored format: add optional ones, and rename none.
"""

import json
import os
import shutil
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, Literal, TypeVar

from torchcal import records
from torchcal.errors import InputError, TorchcalError
from torchcal.files import atomically
from torchcal.simulators.outputs.expected import Outputs
from torchcal.simulators.placeholders import Value

FORMAT = 1
RECORDS = "campaign"
RUNS = "runs"
TABLE = "runs.csv"
HEADER = f"{RECORDS}/campaign.json"
Status = Literal["waiting", "ok", "failed", "lost"]
Record = TypeVar("Record")


@dataclass(frozen=True)
class Try:
    """A try that has been handed to an engine."""

    token: str
    engine: str


@dataclass(frozen=True)
class Run:
    """
    Attributes:
        values: The inputs and parameters as the simulator received them.
        status: "waiting" until it has ended for good. "lost" means that it is not tried again.
        losses: Why each earlier try was lost.
    """

    number: int
    wave: int
    values: dict[str, Value]
    status: Status = "waiting"
    reason: str = ""
    seconds: float | None = None
    outputs: Outputs = field(default_factory=Outputs)
    losses: list[str] = field(default_factory=list)
    under_way: Try | None = None


@dataclass(frozen=True)
class Fingerprint:
    """What the runs were made with: a short text or a digest, by the name that a message gives each thing.

    Attributes:
        columns: What a run is. Runs cannot outlast a change here.
        meaning: The simulator, the priors and the measurements. Only the user knows whether runs outlast a change.
        settings: What they outlast in any case.
    """

    columns: dict[str, str]
    meaning: dict[str, str]
    settings: dict[str, str]


@dataclass(frozen=True)
class Header:
    """
    Attributes:
        kind: The command that made the folder, "campaign" or "simulate".
        command: What continues it.
        finished: Whether the folder's result rests on all of its runs.
        changes: What was changed along the way, in words.
    """

    format: int
    kind: str
    command: str
    fingerprint: Fingerprint
    finished: bool = False
    changes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Wave:
    number: int
    first_run: int
    values: list[dict[str, Value]]
    plan: Any = None


class DiskError(TorchcalError):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(
            f"Cannot write to {path}: {getattr(cause, 'strerror', None) or cause}. Every run that has ended is safe. "
            "Free some space or make the folder writable, then give the same command again."
        )


def _read(path: Path, kind: type[Record], remedy: str) -> Record:
    try:
        tree = json.loads(path.read_text(encoding="utf-8"))
        if kind is Header and isinstance(tree, dict) and tree.get("format") != FORMAT:
            raise InputError(
                f"{path.parents[1]} holds a campaign of format {tree.get('format')}, and this torchcal reads format "
                f"{FORMAT}. Upgrade torchcal."
            )
        return records.from_tree(kind, tree)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        state = "missing" if isinstance(error, FileNotFoundError) else getattr(error, "strerror", None) or "damaged"
        raise InputError(f"The record {path} is {state}. Nothing was changed. Restore it, or {remedy}.") from None


def read_header(folder: Path) -> Header | None:
    if not os.path.exists(folder / HEADER):
        return None
    return _read(folder / HEADER, Header, f"start a campaign in another folder, with {folder / TABLE} as its [runs]")


class Ledger:
    """A folder's runs. Each change is on the disk before it is in memory. The caller holds the folder's lock.

    Attributes:
        runs: By number, from 1.
        plans: For each wave, the plain data that its planner asked to have kept.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = Path(os.path.abspath(folder))
        self.records = self.folder / RECORDS
        self.header = read_header(self.folder)
        self.runs: dict[int, Run] = {}
        self.plans: list[Any] = []
        remedy = f"start a campaign in another folder, with {self.folder / TABLE} as its [runs]"
        for number in range(1, len(list(self.records.glob("waves/[0-9]*.json"))) + 1):
            self._enter(_read(self._wave_path(number), _Wave, remedy))
        for path in sorted(self.records.glob("runs/[0-9]*.json")):
            run = _read(path, Run, "delete this one file, and the run is made again")
            if run.number not in self.runs:
                _read(self._wave_path(self.waves + 1), _Wave, remedy)
            self.runs[run.number] = run

    @property
    def waves(self) -> int:
        return len(self.plans)

    def run_folder(self, number: int) -> Path:
        return self.folder / RUNS / f"{number:04d}"

    def control(self, attempt: Try) -> Path:
        return self.records / "tries" / attempt.token

    def ended(self) -> list[Run]:
        return [run for run in list(self.runs.values()) if run.status != "waiting"]

    def waiting(self) -> list[Run]:
        return [run for run in list(self.runs.values()) if run.status == "waiting"]

    def write_header(self, header: Header) -> None:
        self._write(self.folder / HEADER, header)
        self.header = header

    def amend(self, **changes: Any) -> None:
        assert self.header is not None
        if (header := replace(self.header, **changes)) != self.header:
            self.write_header(header)

    def add_wave(self, values: list[dict[str, Value]], plan: Any = None) -> None:
        self.amend(finished=False)
        wave = _Wave(self.waves + 1, len(self.runs) + 1, values, plan)
        self._write(self._wave_path(wave.number), wave)
        self._enter(wave)

    def update(self, run: Run) -> None:
        self._write(self.records / "runs" / f"{run.number:04d}.json", run)
        self.runs[run.number] = run

    def set_aside(self) -> Path | None:
        """Move the runs and their record into a folder within, out of a new campaign's way, and say which.

        If no run has said anything, they are deleted instead. The header goes last, so if this is cut short the
        folder is still known as torchcal's.
        """
        target = next(path for i in count(1) if not os.path.lexists(path := self.folder / f"replaced-{i}"))
        try:
            target.mkdir()
            for name in (RUNS, TABLE, RECORDS):
                if os.path.lexists(self.folder / name):
                    shutil.move(self.folder / name, target / name)
        except OSError as error:
            raise DiskError(target, error) from error
        kept = any(run.status in ("ok", "failed") for run in self.runs.values())
        self.header = None
        self.runs = {}
        self.plans = []
        if not kept:
            shutil.rmtree(target, ignore_errors=True)
        return target if kept else None

    def _enter(self, wave: _Wave) -> None:
        self.runs.update({n: Run(n, wave.number, row) for n, row in enumerate(wave.values, wave.first_run)})
        self.plans.append(wave.plan)

    def _wave_path(self, number: int) -> Path:
        return self.records / "waves" / f"{number:03d}.json"

    @staticmethod
    def _write(path: Path, record: object) -> None:
        write_file(path, json.dumps(records.to_tree(record)) + "\n")


def write_file(path: Path, text: str) -> None:
    try:
        with atomically(path) as partial:
            partial.write_bytes(text.encode(errors="replace"))
    except TorchcalError as error:
        raise DiskError(path, error.__cause__) from error.__cause__
