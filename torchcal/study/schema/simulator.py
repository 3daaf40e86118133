"""How a study's simulator is started, and how many runs a campaign may spend. Checking these keys runs nothing."""

import math
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from torchcal.errors import InputError
from torchcal.study.schema.settings import is_plugin
from torchcal.study.schema.validation import Section, as_number, one_of, validate

_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60}
_SECONDS |= {"h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]+)")
_BRACES = re.compile(r"\{\{.*?\}\}")
_SHELL_OPERATORS = re.compile(r"&&?|\|\|?|;|\d?>>?.*|&>.*|<.*")
RUNS_PER_PARAMETER = 50
_PROGRAM_KEYS = ("stdin", "results", "parse")


def _function(value: Any) -> Any:
    if callable(value):
        return value
    place, _, name = value.strip().rpartition(":") if isinstance(value, str) else ("", "", "")
    if not place or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError('It must be "file.py:name" or "package.module:name", or in Python the function itself')
    return f"{place}:{name}"


def _split(line: str) -> list[str]:
    """A command's words, split as a shell would. A placeholder stays whole, though it holds spaces."""
    held = _BRACES.findall(line)
    line = _BRACES.sub("\0", line)
    try:
        words = shlex.split(line, posix=os.name != "nt")
    except ValueError:
        raise ValueError("A quotation mark is not closed. Close it, or give a list of words") from None
    unquoted = re.sub(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", "_", line)
    if any(_SHELL_OPERATORS.fullmatch(word) or word.endswith(";") for word in unquoted.split()):
        raise ValueError(
            "No shell reads the command, so <, >, |, ; and && do not work. For input use `stdin`; standard output is "
            "kept anyway. Put several steps in a script, and name that"
        )
    return [re.sub("\0", lambda _: held.pop(0), word) for word in words]


def _command(value: Any) -> tuple[str, ...]:
    words = _split(value) if isinstance(value, str) else [value] if isinstance(value, os.PathLike) else value
    if not isinstance(words, list | tuple) or not words or not str(words[0]).strip():
        raise ValueError('It must be a program and its arguments, such as "./solver deck.in", or a list of words')
    if not all(isinstance(word, str | int | float | os.PathLike) for word in words):
        raise ValueError("Each word of the list must be text")
    return tuple(map(str, words))


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("It must be the name of a file")
    return str(value)


def _within_run(value: Any) -> str:
    path = PurePosixPath(_path(value))
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError("It must name a file inside the run's own folder, which runs do not share")
    return str(path)


def _paths(value: Any) -> tuple[str, ...]:
    return tuple(map(_path, value if isinstance(value, list | tuple) else [value]))


def _templates(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise ValueError('It must pair each file to write with its template, as in { "deck.in" = "deck.tpl" }')
    if any(isinstance(source, Mapping) for source in value.values()):
        raise ValueError('Put quotation marks around a name that holds a dot, as in { "deck.in" = "deck.tpl" }')
    return {_within_run(target): _path(source) for target, source in value.items()}


def _seconds(value: Any) -> float:
    amount = value.total_seconds() if hasattr(value, "total_seconds") else as_number(value)
    text = value.strip().casefold() if isinstance(value, str) else ""
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text):
        amount = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    elif text and not _DURATION.sub("", text):
        units = [(float(n), _SECONDS.get(unit) or _SECONDS.get(unit[:-1] * unit.endswith("s"), math.nan))
                 for n, unit in _DURATION.findall(text)]  # fmt: skip
        amount = sum(number * size for number, size in units)
    if not 0 < amount < math.inf:
        raise ValueError('It must be a positive number of seconds, or such as "90 s", "10 min", "2 h" or "1:30:00"')
    return float(amount)


def _options(value: Any) -> dict[str, str | int | float | bool | list[str]]:
    def plain(item: Any) -> bool:
        return isinstance(item, str | int | float) or (isinstance(item, list) and all(isinstance(i, str) for i in item))

    if not isinstance(value, Mapping) or not all(map(plain, value.values())):
        raise ValueError('It must be a table of sbatch\'s options, such as { partition = "short", cpus_per_task = 4 }')
    return {str(key).lstrip("-").replace("-", "_"): item for key, item in value.items()}


class SimulatorSettings(Section):
    """Relative paths start at `folder`: by default the study file's, and in Python the working directory."""

    function: Annotated[Any, BeforeValidator(_function)] = None
    command: Annotated[tuple[str, ...] | None, BeforeValidator(_command)] = None
    templates: Annotated[dict[str, str], BeforeValidator(_templates)] = {}
    files: Annotated[tuple[str, ...], BeforeValidator(_paths)] = ()
    stdin: Annotated[str | None, BeforeValidator(_path)] = None
    results: Annotated[str | None, BeforeValidator(_within_run)] = None
    parse: Annotated[Any, BeforeValidator(_function)] = None
    timeout: Annotated[float | None, BeforeValidator(_seconds)] = None
    max_log_mb: Annotated[float, one_of(number=lambda v: v > 0, described="a positive number")] = 1000.0
    parallel: Annotated[Literal["auto"] | int, one_of("auto", at_least=1)] = "auto"
    engine: Annotated[Literal["local", "slurm"], one_of("local", "slurm")] = "local"
    slurm: Annotated[dict[str, Any], BeforeValidator(_options)] = {}
    folder: Annotated[str, BeforeValidator(_path)] = "."


class CampaignSettings(Section):
    """`max_runs = "auto"` is `RUNS_PER_PARAMETER` for each free parameter."""

    max_runs: Annotated[Literal["auto"] | int, one_of("auto", at_least=1)] = "auto"
    batch: Annotated[Literal["auto"] | int, one_of("auto", at_least=1)] = "auto"
    acquisition: Annotated[Any, one_of("auto", other=is_plugin, described="an acquisition rule's name or class")] = (
        "auto"
    )


def parse_simulator(given: Any, folder: str | os.PathLike[str] = ".") -> SimulatorSettings | None:
    """The `[simulator]` section, or a bare function. Its `folder` becomes absolute, starting from this one."""
    if given is None or isinstance(given, SimulatorSettings):
        return given
    if callable(given) or isinstance(given, str):
        given = {"function": given}
    elif isinstance(given, Mapping):
        given = {key: value for key, value in given.items() if value is not None}
    settings = validate(SimulatorSettings, given, "simulator")
    if (settings.function is None) == (settings.command is None):
        raise InputError(
            f"simulator has {'neither `function` nor' if settings.command is None else 'both `function` and'} "
            '`command`.\nGive one: function = "model.py:simulate", or command = "./solver deck.in".'
        )
    if settings.function is not None and (extra := [key for key in _PROGRAM_KEYS if getattr(settings, key)]):
        raise InputError(f"simulator.{extra[0]} goes with `command`.\nRemove it: a function returns its outputs.")
    if settings.parse is not None and settings.results is not None:
        raise InputError("simulator has both `results` and `parse`.\nKeep one: `parse` reads the run's folder itself.")
    return settings.model_copy(update={"folder": os.path.abspath(Path(folder, os.path.expanduser(settings.folder)))})


def parse_campaign(given: Any) -> CampaignSettings:
    """The `[campaign]` section."""
    return given if isinstance(given, CampaignSettings) else validate(CampaignSettings, given or {}, "campaign")
