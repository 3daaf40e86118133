"""Reading a study file and its `--set` overrides."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchcal.errors import InputError
from torchcal.study.schema.entries import FieldEntry, RunsEntry, TableEntry
from torchcal.study.schema.settings import SECTIONS, names_a_file
from torchcal.study.schema.simulator import parse_simulator
from torchcal.study.schema.validation import unknown_key, validate
from torchcal.tables import limits
from torchcal.tables.decoding import decode, read_bytes
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import expand, named_apart, read_table
from torchcal.wording import quote, suggest

_MODEL = ("inputs", "parameters", "outputs", "joint_priors", "hyperparameters")
_KEYWORDS = (*_MODEL, *SECTIONS, "simulator", "campaign", "title", "model")
_PATH = re.compile(r'(\b(?:file|slice|noise_covariance)\s*=\s*")([^"\n]*)')
_PATHS = re.compile(r"\bfile\s*=\s*\[[^\]]*")
_BACKSLASHES = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0−", '"""\'\' -', "\u200b")


def parse_overrides(overrides: Iterable[str]) -> dict[str, Any]:
    """`section.key=value` strings by dotted key. A value is read as TOML, or else as a string."""
    parsed = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals or ("." not in key.strip(".") and key != "model"):
            raise InputError(f"--set {quote(override)} is not section.key=value.\nWrite it like sampler.seed=1.")
        try:
            parsed[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[key] = text
    return parsed


def read_study_file(path: str | os.PathLike[str], overrides: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """The keywords of `Study` that a file stands for, with its tables read, and notes on the file itself."""
    path = Path(path)
    text, notes = decode(read_bytes(path, limits.MAX_STUDY_BYTES), path.name)
    document = _parse(text, path.name)
    for key, value in parse_overrides(overrides).items():
        _override(document, key, value)
    for section in document:
        if section not in ("runs", "field", *_KEYWORDS):
            raise unknown_key(section, ["runs", "field", *_KEYWORDS])

    runs = validate(RunsEntry, document.get("runs", {}), "runs")
    field = validate(FieldEntry, document.get("field", {}), "field")
    if runs.file is None and runs.model_fields_set - {"max_missing"}:
        raise InputError('runs.file is missing.\nAdd file = "runs.csv" to [runs].')
    keywords = {section: document.get(section) for section in _KEYWORDS}
    inputs, parameters, outputs = (_names(keywords[section]) for section in _KEYWORDS[:3])

    def table(file: str | None, key: str, expected: list[str], entry: TableEntry | None = None) -> RawTable | None:
        return None if file is None else _read(_locate(path.parent, file, key), expected, entry or TableEntry())

    outputs += [name for entry in _entries(keywords["outputs"]) for name in _names(entry.get("along"))]
    found = [own for file in runs.file or () for own in _locate_all(path.parent, file)]
    if twice := [own for own, times in Counter(own.resolve() for own in found).items() if times > 1]:
        raise InputError(f"runs.file: {twice[0].name} is listed twice.\nList each table once.")
    expected = inputs + parameters + outputs + _names(runs.id)
    keywords |= {
        "runs": named_apart([_read(own, expected, runs) for own in found], found) or None,
        "field": table(field.file, "field.file", inputs + outputs, field),
        "noise_covariance": table(field.noise_covariance, "field.noise_covariance", outputs),
        "id": runs.id,
        "lost": runs.lost,
        "reason": runs.reason,
        "simulator": parse_simulator(keywords["simulator"], path.parent),
        "success": runs.success,
        "max_missing": runs.max_missing,
    }
    admissibility = keywords["admissibility"]
    if isinstance(admissibility, dict) and names_a_file(admissibility.get("slice")):
        admissibility["slice"] = table(admissibility["slice"], "admissibility.slice", inputs)
    return keywords, notes


def _parse(text: str, name: str) -> dict[str, Any]:
    # In TOML "data\runs.csv" holds a carriage return, which no one means in a path.
    text = _PATHS.sub(lambda match: _BACKSLASHES.sub("/", match[0]), text)
    text = _PATH.sub(lambda match: match[1] + _BACKSLASHES.sub("/", match[2]), text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        pass
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = ": " + quote(text.split("\n")[int(line[1]) - 1].strip()) if line else ""
        raise InputError(
            f"{name} is not valid TOML. {error}{shown}.\n"
            "Text, and names with spaces or symbols, need quotation marks; numbers need a decimal point; "
            "true and false are lower case; a key appears once."
        ) from None


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = (quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]+)"|([^.]+)', key))
    for part in parents:
        document = document.setdefault(part, {})
        if not isinstance(document, dict):
            raise InputError(f"--set {key}: {part} holds a value, not keys.\nSet {part} as a whole.")
    document[last] = value


def _names(section: Any) -> list[str]:
    section = [section] if isinstance(section, str) else section
    return [str(name) for name in section] if isinstance(section, Mapping | list) else []


def _entries(section: Any) -> list[Mapping[str, Any]]:
    return [entry for entry in section.values() if isinstance(entry, Mapping)] if isinstance(section, Mapping) else []


def _read(path: Path, expected: list[str], entry: TableEntry) -> RawTable:
    return read_table(path, expected, sheet=entry.sheet, encoding=entry.encoding)


def _locate_all(folder: Path, name: str) -> list[Path]:
    found = expand(os.path.expanduser(name.replace("\\", "/")), folder)
    return found if os.path.exists(found[0]) else [_locate(folder, name, "runs.file")]


def _locate(folder: Path, name: str, key: str) -> Path:
    """A table's path. As on Windows, the file's name may differ in case."""
    path = folder / os.path.expanduser(name.strip().replace("\\", "/"))
    if os.path.exists(path):
        return path
    siblings = sorted(os.listdir(path.parent)) if os.path.isdir(path.parent) else []
    alike = [sibling for sibling in siblings if sibling.casefold() == path.name.casefold()]
    if len(alike) == 1:
        return path.with_name(alike[0])
    hint = suggest(path.name, siblings, "files there")
    raise InputError(f"{key}: {path} does not exist.\nPaths are relative to the study file. {hint}")
