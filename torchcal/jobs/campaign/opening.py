"""Beginning or taking up the runs in a folder."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchcal.errors import InputError
from torchcal.jobs.campaign.fingerprint import differences
from torchcal.results import folder as folders
from torchcal.simulators import ledger as ledgers
from torchcal.simulators.dispatch import abandon
from torchcal.simulators.ledger import Fingerprint, Header, Ledger
from torchcal.simulators.simulator import Simulator
from torchcal.wording import count, listing


@dataclass(frozen=True)
class Request:
    """
    Attributes:
        kind: "campaign" or "simulate".
        command: What to tell someone who asks how to continue.
        force: Start again, whatever the folder holds.
        keep_runs: Go on with the folder's runs although the simulator or the study has changed.
    """

    kind: str
    command: str
    force: bool = False
    keep_runs: bool = False


def open_ledger(
    folder: Path, simulator: Simulator, fingerprint: Fingerprint, request: Request, say: Callable[[str], None]
) -> Ledger:
    """The caller holds the folder's lock. A refusal leaves the folder as it was."""
    if request.force and request.keep_runs:
        raise InputError("--force starts again, and --keep-runs goes on.\nGive one of them.")
    if simulator.holds(folder):
        raise InputError(f"{folder} lies within simulator.files, so runs would copy each other.\nChoose another.")
    if ledgers.read_header(folder) is None:
        _require_room(folder, request)
    ledger = Ledger(folder)
    if ledger.header is not None and (request.force or _is_false_start(ledger, fingerprint, request)):
        abandon(list((ledger.records / "tries").glob("*")))
        if kept := ledger.set_aside():
            cause = "" if request.force else "No run had succeeded, and the set-up has changed. "
            say(f"{cause}Starting again. The runs made before are now in {kept}.")
    if ledger.header is None:
        ledger.write_header(Header(ledgers.FORMAT, request.kind, request.command, fingerprint))
        return ledger
    changes = _accepted_changes(folder, ledger, ledger.header, fingerprint, request)
    for change in changes:
        say(change)
    finished = ledger.header.finished and not changes
    changes = [*ledger.header.changes, *changes]
    ledger.amend(command=request.command, fingerprint=fingerprint, finished=finished, changes=changes)
    return ledger


def _require_room(folder: Path, request: Request) -> None:
    for name in (ledgers.TABLE, ledgers.RUNS, ledgers.RECORDS):
        path = folder / name
        if os.path.lexists(path) and (not path.is_dir() or any(path.glob("[!.]*"))):
            raise InputError(
                f"{path} is in the way, and no campaign of torchcal's wrote it, so even --force leaves it alone. "
                "Choose another folder."
            )
    if request.kind == "campaign":
        folders.claim(folder, request.force)


def _is_false_start(ledger: Ledger, now: Fingerprint, request: Request) -> bool:
    """A set-up that is still being corrected needs no --force."""
    assert ledger.header is not None
    before = ledger.header.fingerprint
    changed = (before.columns, before.meaning) != (now.columns, now.meaning) and ledger.header.kind == request.kind
    worthless = not any(run.status == "ok" or run.under_way for run in ledger.runs.values())
    return changed and worthless and not request.keep_runs


def _accepted_changes(folder: Path, ledger: Ledger, header: Header, now: Fingerprint, request: Request) -> list[str]:
    before = header.fingerprint
    made = count(len(ledger.ended()), "run")
    again = "start again with --force (force=True in Python), which sets the old runs aside"
    if header.kind != request.kind:
        raise InputError(f"{folder} holds the runs of `torchcal {header.kind}`.\nChoose another folder, or {again}.")
    if changed := differences(before.columns, now.columns):
        raise InputError(
            f"The study has changed since the {made} in {folder}: {listing(changed)}.\n"
            f"Those runs do not fit it. Change it back, choose another folder, or {again}."
        )
    changed = differences(before.meaning, now.meaning)
    if changed and not request.keep_runs:
        keep = "If those runs still hold, go on with --keep-runs (keep_runs=True in Python). Otherwise change"
        raise InputError(
            f"The simulator or the study has changed since the {made} in {folder}: {listing(changed)}.\n"
            f"{keep if request.kind == 'campaign' else 'Change'} it back, choose another folder, or {again}."
        )
    changed += differences(before.settings, now.settings)
    if not changed or not ledger.runs:
        return []
    cut = sum(run.status == "failed" and run.reason.startswith("timeout") for run in ledger.runs.values())
    cut *= before.settings.get("simulator.timeout") != now.settings.get("simulator.timeout")
    still = f" The {count(cut, 'run')} that met the earlier timeout still count as failed." * bool(cut)
    return [f"Changed after {made}, which are kept: {listing(changed, 12)}.{still}"]
