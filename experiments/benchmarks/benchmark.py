"""Effective draws per second of `torchcal run`, against the paper's algorithm. Run it on an idle machine.

With TORCHCAL_REFERENCE_DIR set, the yardstick is that folder's baseline.py on one core, with its rates
multiplied by the number of cores. Otherwise it is torchcal's own coupling "paper" on all cores.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from experiments.common import measure
from experiments.common.synthetic import TOY, write_mfix

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def slowest_theta(job: measure.Measured) -> float:
    return float(job.bulk_ess("draws.csv")[list(job.summary["parameters"])].min())


def rates(job: measure.Measured, classifier_table: str) -> dict[str, float]:
    everything = pd.concat([job.bulk_ess("draws.csv"), job.bulk_ess(classifier_table)])
    return {"theta": slowest_theta(job) / job.seconds, "slowest": everything.min() / job.seconds}


def baseline(script: Path, study: Path, seconds: float) -> dict[str, float]:
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, str(script), str(study), str(seconds)]
    found = json.loads(subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout)
    return {key: CORES * found[key] for key in ("theta", "slowest")}


def paper(study: Path, folder: Path, seconds: float) -> dict[str, float]:
    """Its rate once under way: a short trial says how many iterations fill the time, and what start-up costs."""

    def run(draws: int) -> measure.Measured:
        return measure.run(
            study, folder, ["model=paper", "sampler.coupling=paper", "sampler.warmup=500", f"sampler.draws={draws}"]
        )

    short, longer = run(100).seconds, run(500).seconds
    job = run(max(1000, int(400 * seconds / max(longer - short, 1.0))))
    return {key: rate * job.seconds / (job.seconds - short) for key, rate in rates(job, "paper_classifier.csv").items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--studies", nargs="+", default=["toy", "mfix_shaped"], choices=["toy", "mfix_shaped"])
    parser.add_argument("--seconds", type=float, default=300, help="how long the yardstick runs")
    parser.add_argument("--draws", type=int, nargs=2, default=[100, 900], metavar=("SHORT", "LONG"))
    options = parser.parse_args()
    studies = {name: TOY if name == "toy" else write_mfix(options.out / "study") for name in options.studies}

    if reference := os.environ.get("TORCHCAL_REFERENCE_DIR"):
        with ThreadPoolExecutor(CORES) as pool:  # one study a core
            found = pool.map(
                lambda study: baseline(Path(reference, "baseline.py"), study, options.seconds), studies.values()
            )
        yardsticks = dict(zip(studies, found, strict=True))
    else:
        yardsticks = {
            name: paper(study, options.out / f"{name}_paper", options.seconds) for name, study in studies.items()
        }

    rows = {}
    for name, study in studies.items():
        job = measure.run(study, options.out / name, ["model=paper"])
        own, yardstick = rates(job, "classifier.csv"), yardsticks[name]
        short, long = (
            measure.run(study, options.out / f"{name}_{n}", ["model=paper", f"sampler.draws={n}"])
            for n in options.draws
        )
        under_way = (slowest_theta(long) - slowest_theta(short)) / (long.seconds - short.seconds)
        rows[name] = {
            "converged": float(job.summary["converged"]),
            "seconds": job.seconds,
            "largest_process_gb": job.process_gb,
            "slowest_rate": own["slowest"],
            "yardstick_slowest_rate": yardstick["slowest"],
            "slowest_ratio": own["slowest"] / yardstick["slowest"],
            "theta_rate_under_way": under_way,
            "yardstick_theta_rate": yardstick["theta"],
            "theta_ratio": under_way / yardstick["theta"],
        }
        with SummaryWriter(options.out / "tensorboard" / name) as writer:
            for key, value in rows[name].items():
                writer.add_scalar(f"benchmark/{key}", value)
    print(f"On {CORES} cores, against {'baseline.py' if reference else 'the coupling paper'}:")
    print(pd.DataFrame(rows).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
