"""Small studies whose right values are plain to see."""

import subprocess
import sys

import numpy as np
import pytest

from torchcal.study import Study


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
def cli():
    """Runs the real command line in a new process."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "torchcal", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, **options)

    return run
