"""Checkpoints: named trees of plain data, each written whole or not at all, and never pickled.

Importing this does not import torch, so a job is on the disk before that slow import begins.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcal.errors import InputError
from torchcal.files import atomically
from torchcal.records import Record, from_tree, to_tree

Arrays = dict[str, NDArray[Any]]


def _flatten(tree: Any, arrays: Arrays) -> Any:
    """The tree as JSON's types. Each array and tensor is added to `arrays`, and leaves its key there in its place."""
    key = f"a{len(arrays)}"
    if isinstance(tree, np.ndarray):
        arrays[key] = np.array(tree, order="C")
        return {"$array": key}
    if hasattr(tree, "detach"):
        from torchcal import host

        arrays[key] = host.to_numpy(tree).copy()
        return {"$tensor": key}
    if isinstance(tree, dict):
        return {"$map": {name: _flatten(value, arrays) for name, value in tree.items()}}
    if isinstance(tree, list | tuple):
        return [_flatten(value, arrays) for value in tree]
    return tree.item() if isinstance(tree, np.generic) else tree


def _restore(tree: Any, arrays: Arrays, device: Any) -> Any:
    """The inverse of `_flatten`."""
    if isinstance(tree, list):
        return [_restore(value, arrays, device) for value in tree]
    if not isinstance(tree, dict):
        return tree
    if "$map" in tree:
        return {key: _restore(value, arrays, device) for key, value in tree["$map"].items()}
    if "$array" in tree:
        return arrays[tree["$array"]].copy()
    from torchcal import host

    return host.from_numpy(arrays[tree["$tensor"]], device)


class Store:
    """Entries in a folder, one .npz file each, or in memory if there is no folder.

    An entry is any nesting of records, dicts, lists, tensors, arrays and JSON's scalars. Tensors come back on
    `device`.
    """

    def __init__(self, folder: Path | None, device: Any = "cpu") -> None:
        self.folder = folder
        self.device = device
        self._memory: dict[str, Arrays] = {}

    def names(self) -> list[str]:
        return sorted(self._memory if self.folder is None else (path.stem for path in self.folder.glob("[!.]*.npz")))

    def __contains__(self, name: str) -> bool:
        return name in self._memory if self.folder is None else (self.folder / f"{name}.npz").exists()

    def put(self, name: str, tree: Any) -> None:
        """Keep an entry, in place of any that has this name."""
        arrays: Arrays = {}
        arrays["tree"] = np.frombuffer(json.dumps(_flatten(to_tree(tree), arrays)).encode(), np.uint8)
        self.write_arrays(name, arrays)

    def get(self, name: str) -> Any:
        """The entry, with its records as dicts."""
        arrays = self._read(name)
        return _restore(json.loads(arrays["tree"].tobytes()), arrays, self.device)

    def read(self, name: str, kind: type[Record]) -> Record:
        """The entry, as a record of this kind."""
        tree = self.get(name)
        try:
            return from_tree(kind, tree)
        except ValueError as error:
            raise self._damaged(name) from error

    def remember(self, name: str, kind: type[Record], compute: Callable[[], Record]) -> Record:
        """The entry, computed if it is not there. A first run and a resumed one get it in the same form."""
        if name not in self:
            self.put(name, compute())
        return self.read(name, kind)

    def remove(self, name: str) -> None:
        self._memory.pop(name, None)
        if self.folder is not None:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)

    def copy_to(self, other: "Store") -> None:
        for name in sorted(self.names(), key=lambda name: name != "job"):  # first, so that a part can be resumed
            other.write_arrays(name, self._read(name))

    def verified(self) -> "Store":
        """This store, once every entry has been read back, so that damage shows before any work is done."""
        for name in self.names():
            self._read(name)
        return self

    def detached(self, device: Any) -> "Store":
        """A copy in memory, which outlives whatever happens to the folder."""
        copy = Store(None, device)
        self.copy_to(copy)
        return copy

    def write_arrays(self, name: str, arrays: Arrays) -> None:
        """Keep an entry that is already flat, as `put` makes it and as another store holds it."""
        if self.folder is None:
            self._memory[name] = arrays
            return
        with atomically(self.folder / f"{name}.npz") as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)

    def _read(self, name: str) -> Arrays:
        if self.folder is None:
            if name not in self._memory:
                raise InputError(f"The result lacks its checkpoint {name}.npz. `torchcal resume` computes it again.")
            return self._memory[name]
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if archive.zip.testzip() is not None or "tree" not in archive:
                    raise ValueError("its checksum is wrong")
                return dict(archive)
        except MemoryError:
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Ask its owner for access.") from error
        except Exception as error:  # damage raises a different error in each layer of the file
            raise self._damaged(name) from error

    def _damaged(self, name: str) -> InputError:
        remedy = (
            "start again from the study with `torchcal run`"
            if name == "job"
            else "delete this one file and use `torchcal resume`, which computes that step again"
        )
        path = (self.folder or Path()) / f"{name}.npz"
        state = "damaged" if name in self else "missing"
        return InputError(
            f"The checkpoint {path} is {state}. Nothing was changed. Restore it from a copy, or {remedy}."
        )
