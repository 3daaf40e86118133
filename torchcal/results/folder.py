"""A result folder: who may write to it, and how an earlier result is replaced without ever being at risk.

A job that replaces a result works in a folder inside it, and its files move up once they are complete.
Only files that torchcal wrote are ever removed.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from torchcal.errors import InputError
from torchcal.files import atomically, write_error
from torchcal.mcmc.store import Store
from torchcal.results import stored
from torchcal.simulators.ledger import HEADER, read_header

STATE = "state"
LOGS = "tensorboard"
SUMMARY = "summary.json"
PENDING = "torchcal-pending"
_EXPORTS = (
    "draws.csv",
    "ignoring_failures.csv",
    "classifier.csv",
    "paper_classifier.csv",
    "comparison.csv",
    "posterior.nc",
    "report.html",
    SUMMARY,  # last: a folder that has it is complete
)
_WRITTEN = f"{STATE}/written.json"
_REFUSED = f"{STATE}/refused"
_CLEARING = f"{PENDING}/clearing.json"
_PLACING = f"{PENDING}/placing.json"
_INNER = (f"{LOGS}/events.out.tfevents.*.torchcal", f"{STATE}/*.npz", f"{STATE}/.*.partial", _WRITTEN, _REFUSED)
_FORCE = "--force (force=True in Python)"


def has_job(folder: Path) -> bool:
    return (folder / STATE / "job.npz").exists()


def is_replacing(folder: Path) -> bool:
    """Whether a new result's files are on their way into the folder."""
    return (folder / _CLEARING).exists() or (folder / _PLACING).exists()


def _json(path: Path, kind: type) -> Any:
    """A file's content, or an empty `kind` if it holds none."""
    with suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_text(encoding="utf-8")), kind):
            return content
    return kind()


def require_no_campaign_under_way(folder: Path) -> None:
    """Only the command that began a campaign may continue it, since that runs the user's code."""
    header = read_header(folder)
    if header is not None and not header.finished:
        how = (
            f"`{header.command}`"
            if header.command
            else f"the same call of `torchcal.campaign(..., out={str(folder)!r})`"
        )
        what = "campaign" if header.kind == "campaign" else "set of runs"
        raise InputError(f"{folder} holds an unfinished {what}. Continue it with {how}.")


def open_state(folder: Path) -> Store:
    """The store of a folder that holds a job, in a format that this release reads."""
    stored.require_format(folder, _json(folder / SUMMARY, dict).get("format", stored.FORMAT))
    if is_replacing(folder):
        raise InputError(f"The result in {folder} is half replaced. Finish that with `torchcal resume {folder}`.")
    if not has_job(folder):
        require_no_campaign_under_way(folder)
        problem = "does not exist" if not folder.exists() else f"holds no torchcal job ({STATE}/job.npz is missing)"
        raise InputError(f"{folder} {problem}. Give the folder that `torchcal run --out` wrote, or start a run.")
    store = Store(folder / STATE)
    stored.require_format(folder, stored.format_of(store))
    return store


def is_complete(folder: Path, store: Store) -> bool:
    """Whether the job has met its latest goal, and none of its checkpoints has gone since."""
    return (folder / SUMMARY).exists() and stored.is_sealed(store)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One job at a time. The system drops the lock when its process ends, however that happens.

    A folder that is left without a job goes back to how it was.
    """
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    made = []
    try:
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another torchcal job is using {folder}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise unwritable(folder, error) from None
    try:
        yield
    finally:
        unused = not has_job(folder) and not any((folder / name).exists() for name in (PENDING, HEADER))
        if unused:
            with suppress(OSError):
                (folder / ".lock").unlink()
        lock.release()
        if unused:
            _remove_if_empty([folder / STATE, *made])


def unwritable(folder: Path, error: OSError) -> InputError:
    reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror or error
    return InputError(f"Cannot write to {folder}: {reason}. Choose a folder that you can write to.")


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def announce(work: Path, names: Iterable[str]) -> None:
    """Record that these files are torchcal's, before they are written."""
    with atomically(work / _WRITTEN) as partial:
        partial.write_text(json.dumps(sorted({*names, *_own_exports(work)})))


def _own_exports(folder: Path) -> list[str]:
    written = _json(folder / _WRITTEN, list)
    if not written and {"format", "torchcal"} <= _json(folder / SUMMARY, dict).keys():
        written = _EXPORTS  # a result whose state was deleted
    return [name for name in _EXPORTS if name in written and (folder / name).exists()]


def _inner_files(folder: Path) -> list[Path]:
    """The logs and the checkpoints. The job's record is last, since it marks the others as torchcal's."""
    return sorted((path for each in _INNER for path in folder.glob(each)), key=lambda path: path.name == "job.npz")


def _clear(folder: Path, exports: Iterable[str]) -> None:
    doomed = [folder / name for name in reversed(_EXPORTS) if name in exports]
    for path in [*doomed, *(folder / f".{name}.partial" for name in _EXPORTS), *_inner_files(folder)]:
        path.unlink(missing_ok=True)
    _remove_if_empty([folder / LOGS, folder / STATE])


def discard(work: Path) -> None:
    """Remove a job that is of no use, as far as the disk allows."""
    with suppress(OSError):
        _clear(work, _own_exports(work))
        if work.name == PENDING:
            work.rmdir()


def set_refused(work: Path, refused: bool) -> None:
    """A job that its own input stopped may be replaced without --force."""
    with suppress(OSError):
        (work / _REFUSED).touch() if refused else (work / _REFUSED).unlink()


def _require_no_strangers(folder: Path, own: list[str]) -> None:
    strangers = [folder / name for name in _EXPORTS if name not in own and (folder / name).exists()]
    strangers += [folder / name for name in (STATE, LOGS, PENDING) if (folder / name).is_file()]
    if not own and not has_job(folder):
        strangers += folder.glob(f"{STATE}/*.npz")
    if strangers:
        raise InputError(
            f"{strangers[0]} is in the way of the result, and torchcal did not write it, so even --force leaves it "
            "alone. Move it, or choose another folder."
        )


def claim(folder: Path, force: bool) -> Path:
    """Where a new job writes: the folder, or a folder inside it until the job can replace what is there."""
    _finish_replacement(folder)
    own = _own_exports(folder)
    _require_no_strangers(folder, own)
    if not own and (folder / _REFUSED).exists():
        discard(folder)
    if not own and not has_job(folder):
        return folder
    if not force and has_job(folder) and SUMMARY not in own:
        raise InputError(
            f"{folder} holds an unfinished job. Continue it with `torchcal resume {folder}`, or start again with "
            f"{_FORCE}."
        )
    if not force:
        raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with {_FORCE}.")
    try:
        _clear(folder / PENDING, _EXPORTS)
    except OSError as error:
        raise write_error(folder / PENDING, error) from error
    return folder / PENDING


def unfinished(folder: Path) -> Path:
    """Where the job that `resume` continues is writing."""
    _finish_replacement(folder)
    return folder / PENDING if has_job(folder / PENDING) else folder


def commit(folder: Path, work: Path) -> None:
    """Put a complete result in the place of the earlier one."""
    if work != folder:
        own = _own_exports(folder)
        _require_no_strangers(folder, own)
        with atomically(folder / _CLEARING) as partial:
            partial.write_text(json.dumps(own))
        _finish_replacement(folder)


def _finish_replacement(folder: Path) -> None:
    """Clear the old files, then place the new ones. Either step can be interrupted and repeated."""
    work = folder / PENDING
    try:
        if (folder / _CLEARING).exists():
            _clear(folder, _json(folder / _CLEARING, list))
            (folder / _CLEARING).rename(folder / _PLACING)
        if (folder / _PLACING).exists():
            for path in [*_inner_files(work), *(work / name for name in _EXPORTS if (work / name).exists())]:
                target = folder / path.relative_to(work)
                target.parent.mkdir(exist_ok=True)
                path.replace(target)
            (folder / _PLACING).unlink()
            discard(work)
    except OSError as error:
        raise write_error(folder, error) from error
