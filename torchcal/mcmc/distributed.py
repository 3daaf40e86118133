"""Workers started by torchrun. Rank 0 runs the job and hands tasks to the others, which only serve."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as distributed

from torchcal.errors import TorchcalError
from torchcal.mcmc.workers import Task, Workers, pack, unpack

# A dead worker closes its sockets, which ends a wait at once. The limit is for a silent network, and must outlast
# the longest task, since idle workers wait for it. A group does not inherit it.
_PATIENCE = timedelta(hours=2)


class Cluster(Workers):
    """Control messages and CPU tensors go over gloo. With CUDA, each worker takes one GPU and tasks use NCCL."""

    def __init__(self) -> None:
        self._broken = False
        with self._talking():
            distributed.init_process_group("gloo", timeout=_PATIENCE)
        self.rank = distributed.get_rank()
        self.count = distributed.get_world_size()
        self.device = torch.device("cpu")
        self._group: Any = None
        self._shared: Any = None

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Turns a failure to communicate into a message for the user."""
        try:
            yield
        except (RuntimeError, ValueError) as error:
            self._broken = True
            reason = str(error).partition("\n")[0][:200]
            if not distributed.is_initialized():
                raise TorchcalError(
                    f"RANK and WORLD_SIZE are set, but the workers cannot meet: {reason}. Start the job with "
                    "torchrun, or unset the two."
                ) from error
            raise TorchcalError(
                "Another worker of this job died or stopped answering. The checkpoints are intact: continue with "
                f"`torchcal resume`. ({reason})"
            ) from error

    def use(self, device: torch.device) -> torch.device:
        """On rank 0: put every worker on this kind of device. Returns this worker's own."""
        self._send(("device", device.type))
        return self._select(device.type)

    def _select(self, kind: str) -> torch.device:
        if kind == "cuda":
            index = int(os.environ.get("LOCAL_RANK", "0"))
            if index >= torch.cuda.device_count():
                raise TorchcalError(
                    f"Worker {self.rank} has no GPU of its own: its machine has {torch.cuda.device_count()}. "
                    'Start one worker for each GPU, or set sampler.device = "cpu".'
                )
            self.device = torch.device("cuda", index)
            torch.cuda.set_device(self.device)
            self._group = distributed.new_group(backend="nccl", timeout=_PATIENCE)
        return self.device

    def _send(self, message: Any) -> Any:
        """Broadcast rank 0's message. Every rank gets it back."""
        box = [message]
        with self._talking():
            distributed.broadcast_object_list(box, src=0)
        return box[0]

    def _work(self, task: Task, arguments: bytes) -> list[Any] | None:
        """Do this worker's share, and gather everyone's on rank 0."""
        mine: Any
        try:
            mine = pack([task(self._shared, *each) for each in unpack(arguments, self.device)[self.rank :: self.count]])
        except TorchcalError as error:
            mine = error
        gathered: list[Any] | None = [None] * self.count if self.rank == 0 else None
        with self._talking():
            distributed.gather_object(mine, gathered, dst=0, group=self._group)
        return gathered

    def map(self, task: Task, shared: Any, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        if shared is not self._shared:
            self._shared = shared
            self._send(("share", pack(shared)))
        packed = pack(list(arguments))
        self._send(("run", task, packed))
        results: list[Any] = [None] * len(arguments)
        for rank, share in enumerate(self._work(task, packed) or []):
            if isinstance(share, TorchcalError):
                raise share
            results[rank :: self.count] = unpack(share, self.device)
        return results

    def serve(self) -> None:
        """On the other ranks: do as rank 0 says until it is done."""
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's own handler cannot end a wait for rank 0
        while True:
            kind, *contents = self._send(None)
            if kind == "stop":
                break
            if kind == "device":
                self._select(contents[0])
            elif kind == "share":
                self._shared = unpack(contents[0], self.device)
            else:
                self._work(*contents)
        distributed.destroy_process_group()

    def stop(self) -> None:
        """On rank 0: let the others go."""
        if not self._broken:
            with suppress(TorchcalError):
                self._send(("stop",))
            distributed.destroy_process_group()
