"""What a campaign costs beside its simulator: whole `torchcal campaign` commands, and the planning of one wave.

The commands run the published problems in FOLDER/benchmarks and the stand-in `sloppy`, with two runs at a time.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import torchcal
from experiments.common import campaign_problems, measure, published, stand_ins

POSITIONS = np.arange(1.0, 251)
TRUTH = {"a": 99, "rate": 0.0105, "b": 100, "at_b": 67, "width_b": 23, "c": 72, "at_c": 179, "width_c": 18}


def two_peaks(table: pd.DataFrame) -> pd.DataFrame:
    """Eight parameters and 250 positions: two peaks on a decaying background."""
    a, rate, b, at_b, width_b, c, at_c, width_c = table[list(TRUTH)].to_numpy().T[..., None]
    first = b * np.exp(-np.square((POSITIONS - at_b) / width_b))
    second = c * np.exp(-np.square((POSITIONS - at_c) / width_c))
    values = a * np.exp(-rate * POSITIONS) + first + second
    return pd.DataFrame(values, columns=[f"y_{position:g}" for position in POSITIONS], index=table.index)


def time_one_wave() -> None:
    """The campaign goes on to 300 runs even if it settles sooner."""
    field = two_peaks(pd.DataFrame([TRUTH])) + 2.3 * np.random.default_rng(0).standard_normal(len(POSITIONS))
    study = torchcal.Study(
        field=field,
        parameters={name: {"bounds": [0.4 * value, 1.8 * value]} for name, value in TRUTH.items()},
        outputs={"y_*": {"positions": "from_names", "noise_sd": 2.3}},
        discrepancy={"enabled": False},
    )
    planner = torchcal.Planner(study, max_runs=300)
    while planner.spent < 300:
        table = planner.ask(min(planner.wave_size(8) or 60, 300 - planner.spent))
        planner.tell(table.join(two_peaks(table)))
    start = time.perf_counter()
    planner.ask(30)
    print(
        f"At 300 runs, a wave of 30 to {planner.waves[-1].purpose} is planned in {time.perf_counter() - start:.1f} s."
    )


def write_sloppy(folder: Path) -> Path:
    problem = campaign_problems.problems()["sloppy"]
    (folder / "model.py").write_text(
        f"import runpy\n\nimport numpy as np\n\nsloppy = runpy.run_path({stand_ins.__file__!r})['sloppy']\n\n\n"
        f"def simulate({', '.join(problem.names)}):\n"
        f"    return dict(zip({problem.outputs!r}, sloppy(np.array([[{', '.join(problem.names)}]]))[0]))\n"
    )
    lines = ['[simulator]\nfunction = "model.py:simulate"\n[parameters]']
    lines += [f"{name} = {{ bounds = [0, 1] }}" for name in problem.names] + ["[outputs]"]
    measured = zip(problem.outputs, problem.observed, problem.noise, strict=True)
    lines += [f"{name} = {{ observed = {value:.12g}, noise_sd = {sd} }}" for name, value, sd in measured]
    (folder / "study.toml").write_text("\n".join(lines) + "\n")
    return folder / "study.toml"


def main() -> None:
    budgets = published.BUDGETS | {"sloppy": campaign_problems.BUDGETS["sloppy"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, default=os.environ.get("TORCHCAL_REFERENCE_DIR"), metavar="FOLDER")
    parser.add_argument(
        "--only", nargs="+", choices=[*budgets, "wave", "workers"], default=[*budgets, "wave", "workers"]
    )
    options = parser.parse_args()
    problems = published.published(options.problems)
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: problem.path for name, problem in problems.items()} | {"sloppy": write_sloppy(Path(scratch))}
        for name in (name for name in options.only if name in paths):
            settings = [f"campaign.max_runs={budgets[name]}", "simulator.parallel=2"]
            job = measure.run(paths[name], Path(scratch) / name, settings, verb="campaign")
            campaign = job.summary["campaign"]
            print(
                f"{name}: {campaign['runs']} runs in {campaign['waves']} waves, {job.seconds:.0f} s, "
                f"of which the calibration {job.summary['seconds']:.0f} s; {job.total_gb:.1f} GB in all processes",
                flush=True,
            )
    if "workers" in options.only and "kirby2" in problems:
        for budget in (80, 250):
            waves = []
            for seed in range(5):
                planner = torchcal.Planner(problems["kirby2"].study(seed), max_runs=budget)
                while size := planner.wave_size(16):
                    planner.tell(problems["kirby2"].run(planner.ask(size)))
                waves.append(f"{len(planner.waves)} ({planner.spent} runs, {planner.stopped})")
            print(f"kirby2 with 16 workers and at most {budget} runs, waves: {', '.join(waves)}", flush=True)
    if "wave" in options.only:
        time_one_wave()


if __name__ == "__main__":
    main()
