"""How a run's process is to find a Python function, and a digest that changes when the function does."""

import ast
import dis
import hashlib
import inspect
import os
import sys
from collections.abc import Iterable, Mapping
from functools import partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.wording import suggest

_DEEPEST = 6


def source_of(reference: str, home: Path, key: str) -> tuple[str, str, str, Path | None]:
    """The kind, place and name of "file.py:name" or "module:name", and its file if that is known. Imports nothing."""
    place, _, name = reference.rpartition(":")
    if not place.endswith(".py") and os.sep not in place:
        return "module", place, name, _find_module(place, [str(home), *sys.path])
    path = home / os.path.expanduser(place)
    if not path.is_file():
        siblings = [sibling.name for sibling in path.parent.glob("*.py")]
        raise InputError(f"{key}: {path} does not exist.\n{suggest(path.name, siblings, 'Python files there')}")
    return "file", str(path), name, path


def _find_module(name: str, folders: Iterable[str]) -> Path | None:
    for folder in folders:
        stem = Path(folder, *name.split("."))
        for path in (stem / "__init__.py", stem.parent / f"{stem.name}.py"):
            if os.path.isfile(path):
                return path
    return None


def with_local_imports(path: Path, home: Path) -> list[Path]:
    """A Python file and the files beside it or the study that it imports, at any remove."""
    found = [path]
    for current in found:
        try:
            nodes = list(ast.walk(ast.parse(current.read_bytes())))
        except (SyntaxError, ValueError, OSError, RecursionError):
            continue
        for node in nodes:
            folders = [str(path.parent), str(home)]
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.level <= len(current.parents):
                base = [node.module] if node.module else []
                names = [*base, *(".".join([*base, alias.name]) for alias in node.names)]
                folders = [str(current.parents[node.level - 1])] if node.level else folders
            for name in names:
                other = _find_module(name, folders)
                if other and other not in found and not _is_installed(other):
                    found.append(other)
    return found


def _is_installed(path: Path | str | None) -> bool:
    """Whether a file belongs to Python or to an installed package, as opposed to the user."""
    return path is not None and (
        bool({"site-packages", "dist-packages"} & set(Path(path).parts))
        or Path(path).is_relative_to(Path(os.__file__).parent)
    )


def pickled(function: Any, key: str) -> bytes:
    """The function for another process. One from a script, a notebook or a file loaded by its path travels whole."""
    import cloudpickle

    inner = function.func if isinstance(function, partial) else function
    module = sys.modules.get(getattr(inner, "__module__", None) or "")
    whole = module is not None and not _is_importable(module)
    whole = whole and getattr(module, "__name__", "") not in cloudpickle.list_registry_pickle_by_value()
    try:
        if whole:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise InputError(
            f"{key} cannot be sent to a process of its own: {error}.\nOpen files, locks and connections inside the "
            'function, or put it in a file and name that: function = "model.py:simulate".'
        ) from None
    finally:
        if whole:
            cloudpickle.unregister_pickle_by_value(module)


def _is_importable(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if module.__name__ == "__main__" or _is_installed(file) or module.__name__ in sys.builtin_module_names:
        return True
    if "." in module.__name__ and PathFinder.find_spec(module.__name__.partition(".")[0]) is None:
        return False
    found = _find_module(module.__name__, sys.path)
    return file is not None and (not file.endswith(".py") or (found is not None and found.samefile(file)))


def digest_of(function: Any) -> str:
    """Of the function's code, and of the user's own functions and values that it refers to. Comments do not count."""
    digest = hashlib.sha256()
    for piece in _pieces(function, set(), 0):
        digest.update(piece if isinstance(piece, bytes) else repr(piece).encode())
    return digest.hexdigest()[:16]


def _pieces(item: Any, seen: set[int], depth: int) -> Iterable[Any]:
    if item is None or isinstance(item, str | bytes | int | float | complex | np.generic | os.PathLike | range):
        yield item
    elif isinstance(item, np.ndarray) and item.dtype != object:
        yield from (item.shape, item.tobytes())
    elif id(item) not in seen and depth <= _DEEPEST:
        seen = seen | {id(item)}
        yield type(item).__name__
        for part in _parts(item):
            yield from _pieces(part, seen, depth + (not isinstance(item, CodeType | tuple)))


def _names(code: CodeType) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return own.union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, ModuleType):
        file = getattr(item, "__file__", None)
        return [Path(file).read_bytes()] if file and not _is_installed(file) and os.path.isfile(file) else []
    if inspect.isfunction(item):
        if _is_installed(item.__code__.co_filename):
            return [item.__qualname__, getattr(item, "__wrapped__", None)]
        used = [item.__globals__[name] for name in sorted(_names(item.__code__)) if name in item.__globals__]
        cells = [cell.cell_contents for cell in item.__closure__ or () if cell != type(cell)()]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, *used, *cells]
    if inspect.ismethod(item):
        return [item.__func__, item.__self__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, Mapping):
        return [part for pair in item.items() for part in pair]
    if isinstance(item, set | frozenset):
        return sorted(map(repr, item))
    if isinstance(item, list | tuple | np.ndarray):
        return list(item)
    if hasattr(type(item), "to_numpy") or hasattr(type(item), "detach"):
        return [item.to_numpy() if hasattr(item, "to_numpy") else repr(item.tolist())]
    kind = item if isinstance(item, type) else type(item)
    if kind.__module__ == "builtins" or _is_installed(getattr(sys.modules.get(kind.__module__), "__file__", None)):
        return [kind.__qualname__, inspect.getattr_static(item, "__wrapped__", None)]
    methods = [value for value in vars(kind).values() if inspect.isfunction(value)]
    return [*methods, *([] if item is kind else [getattr(item, "__dict__", None)])]
