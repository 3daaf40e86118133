"""The time and memory that checking a long table takes, or calibrating it.

Usage: python -m experiments.benchmarks.long_table [RUNS] [POSITIONS] [--run] [--set KEY=VALUE ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

STUDY = """
runs = { file = "runs.csv", id = "run" }
field = { file = "field.csv" }
parameters = { a = [0, 1], b = [0, 1], c = [0, 1] }
outputs = { y = { along = "time", noise_sd = 0.05 } }
"""


def curve(a: float, b: float, c: float, times: np.ndarray) -> np.ndarray:
    return 1 + a * times + b * np.sin(6 * times) + c * np.exp(-4 * times)


def write(folder: Path, runs: int, positions: int) -> None:
    """Runs with a above 0.9 stop half way."""
    generator, times = np.random.default_rng(0), np.linspace(0, 1, positions)
    with (folder / "runs.csv").open("w") as stream:
        stream.write("run,a,b,c,time,y\n")
        for run, (a, b, c) in enumerate(generator.uniform(size=(runs, 3))):
            rows = zip(
                times[: positions // 2 if a > 0.9 else None].tolist(), curve(a, b, c, times).tolist(), strict=False
            )
            start = f"r{run},{a:.6f},{b:.6f},{c:.6f}"
            stream.write("".join(f"{start},{at:.7g},{y:.7g}\n" for at, y in rows))
    measured = curve(0.4, 0.5, 0.6, times) + 0.05 * generator.normal(size=positions)
    np.savetxt(folder / "field.csv", np.column_stack([times, measured]), "%.7g", ",", header="time,y", comments="")
    (folder / "study.toml").write_text(STUDY)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=int, nargs="?", default=1000)
    parser.add_argument("positions", type=int, nargs="?", default=5000)
    parser.add_argument("--run", action="store_true", help="calibrate; the true values are 0.4, 0.5 and 0.6")
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    runs, positions = given.runs, given.positions
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), runs, positions)
        command = ["run", "--out", str(Path(name) / "result")] if given.run else ["check"]
        command += [str(Path(name) / "study.toml"), *(f"--set={setting}" for setting in given.set)]
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "torchcal", *command])
        usage = os.wait4(child.pid, 0)[2]
    print(
        f"{runs:,} runs of {positions:,} positions: {time.perf_counter() - start:.1f} s "
        f"({usage.ru_utime + usage.ru_stime:.1f} s of CPU), {usage.ru_maxrss / 2**20:.2f} GiB"
    )
