"""The process in which the user's Python function is imported and called, once."""

import inspect
import json
import math
import os
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, reduce
from importlib import import_module
from types import ModuleType
from typing import Any

from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.ticket import Answer, Call, Ticket

_DEEPEST = 6
_MOST_VALUES = 2_000_000
_FORK_SAFE = ("numpy", "scipy", "pandas", "xarray", "sympy", "sklearn", "numba", "torch")
_SET_BY_LIBRARIES = ("KMP_", "TORCHINDUCTOR_")


def main(control: str) -> None:
    ticket = tickets.read_ticket(control)
    if ticket is None or ticket.call is None:
        return
    sys.argv[:] = [ticket.call.place]
    environment = _environment()
    answer = _answer(ticket, ticket.call)
    # A function that sets a variable may mean it for a library that it then imports.
    tickets.write(control, tickets.ANSWER, answer._replace(libraries=_libraries() * (_environment() == environment)))


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_SET_BY_LIBRARIES)}


def _libraries() -> list[str]:
    """The public, installed modules of the fork-safe packages that have been imported."""
    return [
        name
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in _FORK_SAFE and name.count(".") < 2 and "._" not in name
        if "-packages" in str(vars(module).get("__file__") if isinstance(module, ModuleType) else "")
    ]


def _answer(ticket: Ticket, call: Call) -> Answer:
    try:
        function = _load(call)
    except (Exception, SystemExit) as error:
        return _report("unloadable", error)
    os.chdir(ticket.folder)
    if ticket.command:
        from pathlib import Path

        arguments = [Path(ticket.folder)]
        keywords = {}
    else:
        with open(tickets.PARAMETERS, encoding="utf-8") as file:
            arguments = []
            keywords = json.load(file)
    if problem := _mismatch(function, arguments, keywords):
        print(problem, file=sys.stderr)
        return Answer("mismatch", problem)
    _separate_streams(function, ticket.run)
    opened = _watch_files(ticket.folder) if ticket.command else set()
    try:
        return Answer("returned", plain(function(*arguments, **keywords)), opened=sorted(opened))
    except (Exception, SystemExit) as error:
        return _report("raised", error)


def _load(call: Call) -> Callable[..., Any]:
    sys.path[:0] = [call.home, *(entry for entry in call.path if entry not in sys.path)]
    os.chdir(call.home)
    if call.kind == "pickle":
        import pickle

        with open(call.place, "rb") as file:
            return pickle.load(file)
    module = import_module(call.place) if call.kind == "module" else _execute(call.place)
    function: Any = reduce(getattr, call.name.split("."), module)
    if not callable(function):
        raise TypeError(f"{call.name} is not a function")
    return function


def _execute(path: str) -> ModuleType:
    """From its text, since Python's cache of compiled code can miss an edit."""
    sys.path.insert(0, os.path.dirname(path))
    name = os.path.splitext(os.path.basename(path))[0].replace(".", "_")
    module = ModuleType(f"_{name}_simulator" if name in sys.modules or name in sys.stdlib_module_names else name)
    module.__file__ = path
    sys.modules[module.__name__] = module
    with open(path, "rb") as file:
        exec(compile(file.read(), path, "exec", dont_inherit=True), vars(module))
    return module


def _mismatch(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, object]) -> str:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return ""
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        given = "the run's folder" if arguments else f"the keywords {', '.join(keywords)}"
        return f"it takes ({', '.join(signature.parameters)}), and is given {given}: {error}"
    return ""


def _watch_files(folder: str) -> set[str]:
    """A set that gathers the files of this folder that Python opens from now on."""
    opened: set[str] = set()
    folder = os.path.realpath(folder)

    def listen(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and isinstance(arguments[0], str | os.PathLike):
            parent, name = os.path.split(os.path.abspath(os.fsdecode(arguments[0])))
            inner = os.path.relpath(os.path.join(os.path.realpath(parent), name), folder)
            if not inner.startswith(".."):
                opened.add(inner)

    sys.addaudithook(listen)
    return opened


def _report(how: str, error: BaseException) -> Answer:
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals is globals():
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames)
    kind = type(error).__name__
    return Answer(how, f"{kind}: {error}"[:2000] if str(error) else kind, kind)


def _separate_streams(function: Callable[..., Any], run: int) -> None:
    """Give this run its own random numbers.

    Every run starts from the same copy of the function's generators. Left so, a stochastic simulator would add the
    same noise to every run, which it never does when it is called in a loop.
    """
    modules: list[Any] = [sys.modules.get(name) for name in ("random", "numpy.random", "torch")]
    random, numpy, torch = modules
    for item in {id(item): item for item in (random, numpy, *_within_reach(function)) if item is not None}.values():
        if item is random or (random and type(item) is random.Random):
            item.seed(f"{item.random()} {run}")
        elif item is numpy or (numpy and isinstance(item, numpy.RandomState)):
            item.seed([item.randint(2**31), run])
        elif numpy and isinstance(item, numpy.Generator):
            item.bit_generator.state = type(item.bit_generator)([item.integers(2**63), run]).state
    if torch is not None:
        torch.manual_seed(int(torch.randint(2**31, (), device="cpu")) + (run << 31) + run)


def _within_reach(function: Any) -> list[Any]:
    """The function's globals, defaults and closure, or the attributes of the object that it belongs to."""
    found: list[Any] = []
    while isinstance(function, partial):
        found = [*found, *function.args, *function.keywords.values()]
        function = function.func
    for holder in (getattr(function, "__self__", function), function):
        found += getattr(holder, "__dict__", {}).values()
    found += [*getattr(function, "__globals__", {}).values(), *(getattr(function, "__defaults__", None) or ())]
    found += (getattr(function, "__kwdefaults__", None) or {}).values()
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):
            found.append(cell.cell_contents)
    return found


def plain(value: Any, depth: int = 0) -> Any:
    """Arrays, tensors, frames and records as JSON's numbers, lists and mappings. Anything else becomes text."""
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, str) or depth > _DEEPEST:
        return str(value)[:200]
    if isinstance(shape := getattr(value, "shape", None), tuple) and math.prod(shape) > _MOST_VALUES:
        return f"an array of {math.prod(shape):,} values"
    if hasattr(value, "columns") and hasattr(value, "reset_index"):
        value = value.reset_index(drop=not any(value.index.names)).to_dict("list")
    elif hasattr(value, "iloc") and (depth == 0 or value.index.name is not None):
        value = value.to_dict()
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "__dataclass_fields__"):
        value = {name: getattr(value, name) for name in value.__dataclass_fields__}
    elif getattr(getattr(value, "dtype", None), "names", None):
        value = {name: value[name] for name in value.dtype.names}
    elif getattr(getattr(value, "dtype", None), "kind", "") == "M":
        value = value.astype("datetime64[s]").astype(str).tolist()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, complex):
        return value.real if value.imag == 0 else str(value)
    try:
        return value if value is None or isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        return str(value)[:200]
