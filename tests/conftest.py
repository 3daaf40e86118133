import os
import shutil
import subprocess
import sys
from dataclasses import replace
from unittest import mock

import pytest

# The tests run side by side, one on each core. This must be set before torch is imported.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

pytest.register_assert_rewrite("support.commands")

import numpy as np  # noqa: E402
from support.commands import TINY, cli, short, without_report  # noqa: E402

from torchcal.study import Study  # noqa: E402


@pytest.fixture
def bounces(monkeypatch):
    """Theta bounces off its bounds, as it does in models that cost more than a test can afford."""
    from torchcal.calibration.effort import Effort

    plain = Effort.of
    monkeypatch.setattr(Effort, "of", lambda model: replace(plain(model), bounces=True))


@pytest.fixture(params=["compiled", "tensors"])
def path(request, monkeypatch):
    """Both the CPU's compiled loops, and the tensor operations that a GPU runs in their place."""
    if request.param == "tensors":
        monkeypatch.setattr("torchcal.host.shares_memory", lambda tensor: False)


@pytest.fixture(autouse=True)
def _no_report(request):
    """Drawing figures costs more than a short job. A test that needs them asks for `real_report`."""
    if "real_report" in request.fixturenames:
        yield
    else:
        with without_report():
            yield


@pytest.fixture
def real_report():
    """Leaves the report in place."""


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """A result that has moved and whose study's files are gone, with what `run` printed. Not to be changed."""
    home = tmp_path_factory.mktemp("first")
    shutil.copytree(TINY, home / "study")
    with without_report():
        ended = cli("run", home / "study" / "study.toml", "--out", home / "out", *short())
    assert ended.status == 0, ended.err
    shutil.rmtree(home / "study")
    return (home / "out").rename(home / "moved"), ended


@pytest.fixture
def folder(first_run, tmp_path):
    """A copy of that result."""
    return shutil.copytree(first_run[0], tmp_path / "result")


@pytest.fixture(scope="session", autouse=True)
def few_sobol_replicates():
    """They take a third of a short job, and no posterior depends on them."""
    with mock.patch("torchcal.analysis.sensitivity.REPLICATES", 4):
        yield


@pytest.fixture
def runs():
    """Eight runs, of which the last three failed."""
    return {
        "x": np.array([0.0, 2.0, 4.0, 6.0, 8.0, 1.0, 5.0, 7.0]),
        "t": np.array([10.0, 12.0, 11.0, 14.0, 13.0, 18.0, 19.0, 20.0]),
        "y": np.array([1.0, 2.0, 3.0, 4.0, 5.0, np.nan, np.nan, np.nan]),
    }


@pytest.fixture
def make(runs):
    """Builds a study of `runs`, with any keyword replaced."""

    def build(**changes):
        field = {"x": [2.0, 6.0], "y": [2.5, 3.5]}
        return Study(**{"runs": runs, "field": field, "inputs": ["x"], "parameters": ["t"], "outputs": ["y"]} | changes)

    return build


@pytest.fixture
def command():
    """Runs the real command line in a new process."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "torchcal", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, **options)

    return run
