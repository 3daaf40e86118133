"""A run's output on the disk, at a bounded size."""

import os
from collections import deque

KEPT_BYTES = 4 << 20
"""This much of a log's start is kept, and as much of its end."""
GAP = "bytes left out by torchcal"


class Log:
    """The start of a stream goes to the file as it comes. Its end is held back until the stream closes."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "ab", buffering=0)
        self._end: deque[bytes] = deque()
        self.size = self._held = self._dropped = 0

    def write(self, data: bytes) -> None:
        room = max(0, KEPT_BYTES - self.size)
        self.size += len(data)
        self._put(data[:room])
        if rest := data[room:]:
            self._end.append(rest)
            self._held += len(rest)
            while self._held - len(self._end[0]) >= KEPT_BYTES:
                size = len(self._end.popleft())
                self._held = self._held - size
                self._dropped = self._dropped + size

    def close(self) -> None:
        with self._file:
            if self._dropped:
                self._put(f"\n[{self._dropped:,} {GAP}]\n".encode())
            self._put(b"".join(self._end))

    def _put(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]


def tail(path: str, lines: int = 15) -> list[str]:
    """A file's last lines that hold anything, cut short and safe to print on a terminal."""
    try:
        with open(path, "rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - 8192))
            text = file.read(8192).decode(errors="replace")
    except OSError:
        return []
    kept = [line.rstrip().expandtabs()[:300] for line in text.splitlines() if line.strip()][-lines:]
    return [printable(line) for line in kept]


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)
