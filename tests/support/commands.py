"""Short jobs, and the command line with or without a process of its own."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pandas as pd
import psutil

from torchcal.cli.app import main

ROOT = Path(__file__).parents[2]
TINY = ROOT / "tests" / "studies" / "tiny"
STUDY = TINY / "study.toml"
SHORT = {"draws": 8, "warmup": 8, "chains": 2, "workers": 1}
QUICK_CLASSIFIER = "classifier.name=probit_regression"
TABLES = ("draws.csv", "ignoring_failures.csv", "classifier.csv")
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    def refused(self, *words):
        """Whether this is one message with these words, status 2, and nothing on standard output."""
        assert (self.status, self.out, self.err.count("Error: ")) == (2, "", 1), self
        message = self.err.partition("Error: ")[2]
        assert all(str(word) in message for word in words), message
        return "Traceback" not in self.err


def cli(*arguments):
    """The command line, in this process."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            status = end.code
    return Ended(status, out.getvalue(), err.getvalue())


def sets(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def short(*settings):
    """Options for a job of a second or so."""
    return sets(*(f"sampler.{key}={value}" for key, value in SHORT.items()), QUICK_CLASSIFIER, *settings)


def without_report():
    return mock.patch("torchcal.report.export.render", lambda *_: ("<html></html>", {}))


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def tables(folder):
    return {name: (folder / name).read_bytes() for name in TABLES}


def snapshot(folder):
    """Every file's content. The lock is left out: it holds nothing."""
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@contextlib.contextmanager
def started(*arguments):
    """Python in a session of its own, which is ended whatever the test does."""
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell's background job ignores Ctrl-C, and so would its children.
    pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, text=True, env=ONE_THREAD, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.kill()


def wait_until(condition, process=None):
    """The limit only keeps a broken test from hanging."""
    limit = time.monotonic() + 300
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < limit
        time.sleep(0.01)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
