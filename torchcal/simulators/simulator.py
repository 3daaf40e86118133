"""A study's simulator, checked as far as it can be without running it, and the folder that it needs for a run."""

import hashlib
import json
import os
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from glob import glob
from pathlib import Path
from typing import Any

from torchcal.errors import InputError
from torchcal.files import atomically
from torchcal.simulators import functions
from torchcal.simulators.outputs.expected import Expected
from torchcal.simulators.placeholders import RUN, Template, Value, as_given
from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.ticket import Call, Ticket
from torchcal.study import Study
from torchcal.study.columns import Column
from torchcal.study.schema.simulator import SimulatorSettings
from torchcal.tables import cells
from torchcal.tables.names import fold
from torchcal.wording import listing, quote, suggest

_SCRIPTS = (".py", ".sh", ".bash", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".lua", ".jar", ".tcl", ".awk", ".sif")
_OWN_FILES = (tickets.PARAMETERS, tickets.STDOUT, tickets.STDERR)
_RESERVED = (RUN, "status")
_MOST_HASHED = 256 << 20


class Simulator:
    """Making one checks the files and the placeholders, and runs none of the user's code.

    Attributes:
        names: Those of the values that a run is given: inputs, parameters and constants.
        notes: What the user should know of the set-up.
    """

    def __init__(self, study: Study) -> None:
        if study.simulator is None:
            raise InputError(
                'The study has no simulator.\nAdd a [simulator] section with function = "model.py:simulate" or '
                'command = "./solver deck.in". In Python, pass simulator=.'
            )
        if os.name != "posix":
            raise InputError("Runs are started on Linux and macOS only.\nOn Windows use WSL, or torchcal.Planner.")
        self.settings: SimulatorSettings = study.simulator
        self.home = Path(self.settings.folder)
        self.expected = Expected.of(study)
        self._columns = {column.name: column for column in study.inputs + study.parameters}
        self._constants = dict(study.constants)
        self.names = self.expected.design
        for name in (*self.names, *(name for entry in self.expected.entries for name in (entry.name, *entry.along))):
            if fold(name) in _RESERVED:
                raise InputError(f"{quote(name)} is a column that the table of runs needs for itself.\nRename it.")
        self._watched: dict[str, Path] = {}
        self._described: dict[str, str] = {}
        self._digests: dict[tuple[Path, int, int], str] = {}
        self._files = dict(self._find_files())
        self._templates = {target: self._template(source) for target, source in self.settings.templates.items()}
        for target in {*self._files, *self._templates} & set(_OWN_FILES):
            raise InputError(f"simulator: torchcal writes {target} in each run's folder itself.\nUse another name.")
        self._stdin = self._find_stdin()
        self._command = [self._word(index, word) for index, word in enumerate(self.settings.command or ())]
        self._pickle = b""
        self._call = self._find_function()
        every = [*self._command, *(template for template, _ in self._templates.values())]
        self._placeholders = [each for part in every if isinstance(part, Template) for each in part.placeholders]
        self.notes = self._unused()

    def given(self, row: Mapping[str, Any]) -> dict[str, Value]:
        """A row's values as the simulator will receive them: typed, and rounded as their formats round them."""
        values = {}
        for name in self.names:
            column = self._columns.get(name)
            value = _typed(row[name] if name in row else self._constants[name], column)
            own = [each for each in self._placeholders if each.name == name]
            values[name] = as_given(value, own, column.bounds if column else None)
            for placeholder in own:
                placeholder.text(values[name])
        return values

    def fingerprint(self) -> dict[str, str]:
        """What the runs depend on, by the names that a message gives them. A file is read again only if it changed."""
        return self._described | {label: self._digest(path) for label, path in self._watched.items()}

    def prepare(self, run: int, values: Mapping[str, Value], folder: Path, shared: Path) -> Ticket:
        """Fill a run's new folder, and say what is to be run in it.

        Args:
            shared: A folder for what all runs need, which every machine can read.
        """
        folder.mkdir(parents=True)
        filled = {RUN: run, **values}
        for target, source in self._files.items():
            _copy(source, folder / target)
        if self.settings.results:  # one that came with the files would pass for this run's
            (folder / self.settings.results).unlink(missing_ok=True)
        for target, (template, mode) in self._templates.items():
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            (folder / target).write_bytes(template.fill(filled).encode(errors="surrogateescape"))
            (folder / target).chmod(mode | stat.S_IWUSR)
        (folder / tickets.PARAMETERS).write_text(json.dumps(values, indent=1) + "\n", encoding="utf-8")
        call = self._call
        if call is not None and call.kind == "pickle":
            call = call._replace(place=str(shared / call.place))
            if not os.path.exists(call.place):
                with atomically(Path(call.place)) as partial:
                    partial.write_bytes(self._pickle)
        return Ticket(
            run=run,
            token="",
            folder=str(folder),
            command=[word if isinstance(word, str) else word.fill(filled) for word in self._command],
            stdin=self._stdin and str(folder / self._stdin),
            call=call,
            timeout=self.settings.timeout,
            max_log_bytes=round(self.settings.max_log_mb * 1e6),
            environment={},
            driver=None,
        )

    def is_untouched(self, folder: Path, name: str) -> bool:
        """Whether a file in a run's folder was last written before the run began: the parameters are written last."""
        with suppress(OSError):
            written = (folder / name).stat().st_mtime_ns
            began = (folder / tickets.PARAMETERS).stat().st_mtime_ns
            return written <= began if self._provides(name) else written < began - 60 * 10**9
        return False

    def _provides(self, name: str) -> bool:
        """Whether a run's folder has this file before the program starts."""
        path = Path(os.path.normpath(name))
        if str(path) in self._templates or str(path) == tickets.PARAMETERS:
            return True
        copied = (source / path.relative_to(to) for to, source in self._files.items() if path.is_relative_to(to))
        return str(path) != self.settings.results and any(map(os.path.exists, copied))

    def _existing(self, name: str, key: str) -> Path:
        path = self.home / os.path.expanduser(name)
        if not os.path.exists(path):
            siblings = sorted(os.listdir(path.parent)) if os.path.isdir(path.parent) else []
            hint = suggest(path.name, siblings, "files there")
            raise InputError(f"{key}: {path} does not exist.\nPaths are relative to {self.home}. {hint}")
        if not os.access(path, os.R_OK):
            raise InputError(f"{key}: {path} cannot be read.\nAsk its owner for access.")
        return path

    def _find_files(self) -> Iterator[tuple[str, Path]]:
        """Each keeps its place below the study's folder. One from elsewhere goes at the top of the run's."""
        for name in self.settings.files:
            matches = [] if os.path.exists(self.home / name) else sorted(glob(name, root_dir=self.home))
            for match in matches or [name]:
                source = Path(os.path.normpath(self._existing(match, "simulator.files")))
                if self.home.is_relative_to(source):
                    raise InputError(f"simulator.files: {quote(match)} holds the study itself.\nName what a run needs.")
                target = str(source.relative_to(self.home)) if source.is_relative_to(self.home) else source.name
                self._watched[f"the file {target}"] = source
                yield target, source

    def holds(self, folder: Path) -> bool:
        """Whether a folder lies within one that is copied for each run."""
        return any(folder.resolve().is_relative_to(source.resolve()) for source in self._files.values())

    def _template(self, source: str) -> tuple[Template, int]:
        path = self._watched[f"the template {source}"] = self._existing(source, "simulator.templates")
        if not path.is_file():
            raise InputError(f"simulator.templates: {path} is not a file.\nCopy a folder with `files`.")
        self._described["simulator.templates"] = json.dumps(self.settings.templates, sort_keys=True)
        text = path.read_bytes().decode(errors="surrogateescape")
        return Template(text, (*self.names, RUN), source), stat.S_IMODE(path.stat().st_mode)

    def _find_stdin(self) -> str | None:
        for key in ("stdin", "results"):
            if value := getattr(self.settings, key):
                self._described[f"simulator.{key}"] = value
        name = self.settings.stdin
        if name is None or self._provides(name):
            return name
        if name in self.settings.templates.values():
            target = next(target for target, source in self.settings.templates.items() if source == name)
            raise InputError(f"simulator.stdin: {name} is the template itself.\nName what it becomes: {target}.")
        path = self._watched[f"the file {name}"] = self._existing(name, "simulator.stdin")
        return str(path)

    def _word(self, index: int, word: str) -> str | Template:
        """A program or script that lies with the study, and is not copied, is named by its whole path."""
        self._described["simulator.command"] = json.dumps(self.settings.command, ensure_ascii=False)
        if "{{" in word:
            return Template(word, (*self.names, RUN), "simulator.command", numbered=False)
        path = self.home / os.path.expanduser(word)
        if self._provides(word):
            return os.path.join(".", word) if index == 0 and not shutil.which(word) else word
        if index == 0 and os.sep not in word and (found := shutil.which(word)):
            self._watch_program(Path(found), word)
            return word
        is_script = path.suffix.casefold() in _SCRIPTS or (os.sep in word and os.access(path, os.X_OK))
        if os.path.isfile(path) and (index == 0 or (is_script and os.path.normpath(word) != self.settings.results)):
            self._watch_program(path, word)
            return os.path.normpath(path)
        return word

    def _watch_program(self, path: Path, label: str) -> None:
        """An update of a shell or of Python is no change of the simulator."""
        if not path.name.startswith(("python", "pypy")) and path.name not in ("sh", "bash", "env", "dash", "zsh"):
            self._watched[f"the program {label}"] = path
        for other in functions.with_local_imports(path, self.home)[1:] if path.suffix == ".py" else ():
            self._watched[f"the file {os.path.relpath(other, self.home)}"] = other

    def _find_function(self) -> Call | None:
        key, function = ("parse", self.settings.parse) if self._command else ("function", self.settings.function)
        key = f"simulator.{key}"
        search = [os.path.abspath(entry) for entry in sys.path]
        if function is None:
            return None
        if not isinstance(function, str):
            self._pickle = functions.pickled(function, key)
            self._described[f"the code of {key}"] = functions.digest_of(function)
            return Call("pickle", f"{hashlib.sha256(self._pickle).hexdigest()[:16]}.pickle", "", str(self.home), search)
        kind, place, name, source = functions.source_of(function, self.home, key)
        self._described[key] = function
        for path in functions.with_local_imports(source, self.home) if source else ():
            label = path.relative_to(self.home) if path.is_relative_to(self.home) else path.name
            self._watched[f"the file {label}"] = path
        return Call(kind, place, name, str(self.home), search)

    def _unused(self) -> list[str]:
        used = {placeholder.name for placeholder in self._placeholders} - {RUN}
        unused = [name for name in self._columns if name not in used]
        if not used or not unused or not self._command:
            return []
        return [f"No placeholder names {listing(unused)}: the program can find that only in {tickets.PARAMETERS}."]

    def _digest(self, path: Path) -> str:
        try:
            if path.is_dir():
                inner = sorted(p for p in path.rglob("*") if p.is_file() and "__pycache__" not in p.parts)
                lines = [f"{each.relative_to(path)} {self._digest(each)}" for each in inner]
                return hashlib.sha256(os.fsencode("\n".join(lines))).hexdigest()[:16]
            about = path.stat()
            key = (path, about.st_size, max(about.st_mtime_ns, about.st_ctime_ns))
            if key not in self._digests:
                self._digests[key] = _hash(path, about.st_size)
            return self._digests[key]
        except OSError:
            return "unreadable"


def _hash(path: Path, size: int) -> str:
    """Of the whole file, or of its size and 256 pieces spread through it if it is huge."""
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in range(0, size, max(1 << 20, -(-size // (_MOST_HASHED >> 20)))):
            file.seek(start)
            digest.update(file.read(1 << 20))
    return digest.hexdigest()[:16]


def _copy(source: Path, target: Path) -> None:
    """A copy that the run may change. Its own errors stay `OSError`s, so that a full disk shows as one."""
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        for inner in source.iterdir():
            if inner.exists():
                _copy(inner, target / inner.name)
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
        about = source.stat()
        target.chmod(stat.S_IMODE(about.st_mode) | stat.S_IWUSR)
        os.utime(target, ns=(about.st_atime_ns, about.st_mtime_ns))


def _typed(value: Any, column: Column | None) -> Value:
    """Levels are text unless all are numbers. A whole value is an integer if it is fixed, or all others are whole."""
    value = value.item() if hasattr(value, "item") else value
    if column is not None and column.levels is not None:
        level = next((level for level in column.levels if cells.word(level) == cells.word(value)), str(value))
        with suppress(ValueError):
            numbers = {each: json.loads(each) for each in column.levels}
            if all(type(number) in (int, float) and str(number) == each for each, number in numbers.items()):
                return numbers.get(level, level)
        return level
    if isinstance(value, str):
        return value
    whole = (
        (column is None or bool(column.prior and column.prior.whole))
        and float(value).is_integer()
        and abs(value) < 1e15
    )
    return int(value) if whole else float(value)
