"""A result folder: who may write to it, and how an earlier result is replaced without ever being at risk."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from torchcal.errors import InputError
from torchcal.mcmc.store import Store, atomically, write_error

FORMAT = 1
STATE = "state"
_PENDING, _REFUSED, _MOVING = "pending", "refused", "moving.json"
# summary.json is last: a folder that has it is complete.
OWN_NAMES = (
    STATE,
    "tensorboard",
    "draws.csv",
    "ignoring_failures.csv",
    "classifier.csv",
    "paper_classifier.csv",
    "comparison.csv",
    "posterior.nc",
    "report.html",
    "summary.json",
)


def has_job(folder: Path) -> bool:
    return (folder / STATE / "job.npz").exists()


def check_format(folder: Path, found: object = None) -> None:
    """Refuse a result from a later release. Without `found`, the number is read from summary.json."""
    if found is None:
        with suppress(OSError, ValueError, AttributeError):
            found = json.loads((folder / "summary.json").read_text(encoding="utf-8")).get("format")
    if found is not None and found != FORMAT:
        raise InputError(
            f"{folder} holds a result of format {found}, and this torchcal reads format {FORMAT}. Upgrade torchcal."
        )


def open_state(folder: Path) -> Store:
    """The store of a folder that holds a job."""
    check_format(folder)
    if not has_job(folder):
        problem = "does not exist" if not folder.exists() else f"holds no torchcal job ({STATE}/job.npz is missing)"
        raise InputError(f"{folder} {problem}. Give the folder that `torchcal run --out` wrote, or start a run.")
    store = Store(folder / STATE)
    check_format(folder, store.get("job")["format"])
    return store


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One job at a time. The system drops the lock when its process ends, however that happens."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another torchcal job is using {folder}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose a folder that you can write to."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def discard(work: Path) -> None:
    """Remove torchcal's own files from a folder, and nothing else."""
    for name in reversed(OWN_NAMES):
        _remove(work / name)
    if work.name == _PENDING:
        with suppress(OSError):
            work.rmdir()


def mark_refused(work: Path) -> None:
    """A job that its own input stopped may be replaced without --force."""
    with suppress(OSError):
        (work / STATE / _REFUSED).touch()


def claim(folder: Path, force: bool) -> Path:
    """Where a new job writes: the folder, or a folder inside it until the job can replace what is there."""
    finish_replacement(folder)
    present = [name for name in OWN_NAMES if (folder / name).exists()]
    if present == [STATE] and not any((folder / STATE).glob("[!.]*")):
        present = []
    try:
        if (folder / STATE / _REFUSED).exists() and "summary.json" not in present:
            discard(folder)
            return folder
        if present and not force:
            if has_job(folder) and "summary.json" not in present:
                raise InputError(
                    f"{folder} holds an unfinished job. Continue it with `torchcal resume {folder}`, or start again "
                    "with --force (force=True in Python)."
                )
            raise InputError(
                f"{folder} already holds a result ({present[-1]}). Choose another folder, or replace it with "
                "--force (force=True in Python)."
            )
        discard(folder / _PENDING)
    except OSError as error:
        raise write_error(folder, error) from error
    return folder / _PENDING if present else folder


def unfinished(folder: Path) -> Path:
    """Where the job that `resume` continues is writing."""
    finish_replacement(folder)
    waiting = has_job(folder / _PENDING) and not (folder / _PENDING / STATE / _REFUSED).exists()
    return folder / _PENDING if waiting else folder


def commit(folder: Path, work: Path) -> None:
    """Put a complete result in the place of the earlier one."""
    if work != folder:
        with atomically(work / _MOVING) as partial:
            partial.write_text(json.dumps([name for name in OWN_NAMES if (work / name).exists()]))
        finish_replacement(folder)


def finish_replacement(folder: Path) -> None:
    """Once the list of new files is written, moving them can be interrupted and repeated safely."""
    work = folder / _PENDING
    if not (work / _MOVING).exists():
        return
    try:
        new = json.loads((work / _MOVING).read_text())
        if (work / "summary.json").exists():
            _remove(folder / "summary.json")
        for name in OWN_NAMES:
            if name not in new or (work / name).exists():
                _remove(folder / name)
            if (work / name).exists():
                (work / name).rename(folder / name)
        (work / _MOVING).unlink()
        discard(work)
    except OSError as error:
        raise write_error(folder, error) from error
