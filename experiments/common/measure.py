"""Runs the torchcal command as a user would, and measures it from outside."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import psutil


@dataclass(frozen=True)
class Measured:
    """`total_gb` is the peak of all the job's processes together, and `process_gb` that of the largest one."""

    folder: Path
    seconds: float
    total_gb: float
    process_gb: float

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_text(encoding="utf-8"))

    def bulk_ess(self, table: str) -> pd.Series:
        """ArviZ's bulk ESS of every column of one of the result's tables that varies."""
        import arviz

        draws = pd.read_csv(self.folder / table).set_index(["chain", "draw"])
        return pd.Series(
            {name: float(arviz.ess(c.unstack().to_numpy())) for name, c in draws.items() if c.nunique() > 1}
        )


def run(
    study: Path, folder: Path, settings: list[str], environment: dict[str, str] | None = None, verb: str = "run"
) -> Measured:
    """The whole of `torchcal run`, or of another verb: start-up, warm-up and report included."""
    command = [sys.executable, "-m", "torchcal", verb, str(study), "--out", str(folder), "--force"]
    command += [part for setting in settings for part in ("--set", setting)]
    total = largest = 0
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        job = psutil.Popen(command, stdout=log, stderr=log, env=environment)
        while job.poll() is None:
            with suppress(psutil.Error):
                sizes = [process.memory_info().rss for process in (job, *job.children(recursive=True))]
                total, largest = max(total, sum(sizes)), max(largest, *sizes)
            time.sleep(0.2)
        seconds = time.perf_counter() - start
        log.seek(0)
        text = log.read()
    if job.returncode:
        print(text, file=sys.stderr)
        raise subprocess.CalledProcessError(job.returncode, command)
    (folder / "console.txt").write_text(text, encoding="utf-8")
    return Measured(folder, seconds, total / 1e9, largest / 1e9)
