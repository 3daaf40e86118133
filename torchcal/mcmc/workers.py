"""Where tasks run: in this process, or in a pool of them."""

import io
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import cloudpickle
import loky
import torch
from threadpoolctl import threadpool_limits

from torchcal import process
from torchcal.errors import InputError, TorchcalError

Task = Callable[..., Any]


def available_cores() -> int:
    """The cores that this process may use, within any affinity mask or container limit."""
    return int(loky.cpu_count())


def pack(value: Any) -> bytes:
    """Serialise for another process of the same job. These bytes never go into a result."""
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer, pickle_module=cloudpickle)
    except (TypeError, AttributeError, RuntimeError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(
            f"One of your own objects (a kernel, prior, weight or plugin) cannot be sent to a worker: {error}. "
            "Set sampler.workers = 1 to stay in this process."
        ) from error
    return buffer.getvalue()


def unpack(data: bytes, device: torch.device) -> Any:
    """The inverse of `pack`. Tensors from any GPU land on `device`, and those on the CPU stay there."""

    def place(storage: Any, location: str) -> Any:
        return storage if location == "cpu" else storage.cuda(device.index)

    return torch.load(io.BytesIO(data), map_location=place, weights_only=False)


class Workers:
    """Runs tasks one after another in the calling process. Subclasses spread them out."""

    count = 1

    def map(self, task: Task, shared: Any, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`task(shared, *each)` for each of `arguments`.

        `shared` is sent to a worker once for as long as it is the same object, so it must not change.
        """
        return [task(shared, *each) for each in arguments]

    def close(self, abandon: bool = False) -> None:
        """Release the workers; with `abandon`, stop whatever they are doing."""


class Pool(Workers):
    """Processes on this machine. They do not import the caller's script, so it needs no `__main__` guard."""

    def __init__(self, count: int, threads: int) -> None:
        self.count = count
        self._executor = self._start(count, threads)
        self._executor.submit(int)  # the workers start, and import torch, while the caller sets up
        self._folder = tempfile.TemporaryDirectory(prefix="torchcal-", ignore_cleanup_errors=True)
        self._shared: Any = None
        self._path: Path | None = None

    def _start(self, count: int, threads: int) -> Any:
        environment = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # a worker that holds a bank has not leaked
        environment["MALLOC_MMAP_THRESHOLD_"] = str(process.MMAP_THRESHOLD)
        environment["MALLOC_TRIM_THRESHOLD_"] = str(process.TRIM_THRESHOLD)
        return loky.get_reusable_executor(
            max_workers=count, timeout=120, env=environment, initializer=_start_worker, initargs=(os.getpid(),)
        )

    def map(self, task: Task, shared: Any, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        if self._path is None or shared is not self._shared:
            if self._path is not None:
                self._path.unlink()
            self._shared = shared
            self._path = Path(self._folder.name, uuid.uuid4().hex)
            try:
                self._path.write_bytes(pack(shared))
            except OSError as error:
                raise TorchcalError(
                    f"Cannot write the temporary file {self._path}: {error.strerror}. Free some space, or point "
                    "TMPDIR at another folder."
                ) from error
        try:
            futures = [self._executor.submit(_run, task, self._path, pack(each)) for each in arguments]
            return [unpack(future.result(), torch.device("cpu")) for future in futures]
        except BrokenExecutor as error:
            raise TorchcalError(
                "A worker process died, most often for lack of memory. If the job has a folder, continue it with "
                "`torchcal resume`; fewer sampler.workers need less memory."
            ) from error

    def close(self, abandon: bool = False) -> None:
        if abandon:
            self._executor.shutdown(wait=True, kill_workers=True)
        self._folder.cleanup()


class ForkedPool(Pool):
    """Copies of this process, which need import nothing. Each has one thread, since OpenMP's do not survive a fork."""

    def __init__(self, count: int) -> None:
        others = set(multiprocessing.active_children())
        super().__init__(count, 1)
        self._processes = set(multiprocessing.active_children()) - others

    def _start(self, count: int, threads: int) -> Any:
        return ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_fork, (os.getpid(),))

    def close(self, abandon: bool = False) -> None:
        if abandon:
            for worker in self._processes:
                worker.kill()
        self._executor.shutdown(cancel_futures=True)
        self._folder.cleanup()


_held: dict[Path, Any] = {}  # in a worker: the shared object of its last task, under the file that it came in


def _run(task: Task, path: Path, arguments: bytes) -> bytes:
    """In a worker: one task, on the shared object in the file `path`."""
    device = torch.device("cpu")
    if path not in _held:
        _held.clear()
        _held[path] = unpack(path.read_bytes(), device)
    return pack(task(_held[path], *unpack(arguments, device)))


def _start_fork(parent: int) -> None:
    _start_worker(parent)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    threadpool_limits(1)
    process.reuse_memory()


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        import psutil

        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(0.5)
        for path in _held:
            shutil.rmtree(path.parent, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
