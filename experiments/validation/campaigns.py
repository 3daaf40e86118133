"""Campaigns on simulators whose true posterior is known, beside one design and least squares.

The stand-ins are always there. --problems FOLDER adds the published problems in FOLDER/benchmarks. Each case is kept in
--out as it ends, so the benchmark can be stopped and continued, or shared between processes with --only or --seeds.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchcal
from experiments.common import campaign_problems, published
from experiments.common.campaign_problems import Problem, error, true_posterior
from experiments.common.least_squares import laplace_draws

WRONG = 0.3
RIGHT = 0.15
BUDGETS = published.BUDGETS | campaign_problems.BUDGETS
# Each kind of case, with its colour and its label in the figure.
KINDS = {
    "full": ("C0", "campaign"),
    "third": ("C9", "a third of its budget"),
    "design": ("C3", "one design"),
    "laplace": ("C1", "least squares and Laplace"),
}


def one_case(problem: Any, kind: str, budget: int, seed: int, truth: np.ndarray, options: Any) -> dict[str, Any]:
    """`curve` has the error of the planner's own quick posterior before each wave that rests on one."""
    if kind == "laplace":
        runs, approximations = laplace_draws(problem, seed)
        return {"runs": runs, "error": min(error(draws, truth) for draws in approximations)}
    start = time.perf_counter()
    planner = torchcal.Planner(problem.study(seed), max_runs=budget)
    curve = []
    while size := budget - planner.spent if kind == "design" else planner.wave_size(2):
        table = planner.ask(size)
        if planner.waves[-1].before:
            curve.append([planner.spent, error(planner.quick_draws()[problem.names].to_numpy(), truth)])
        planner.tell(problem.run(table))
    case = {"runs": planner.spent, "waves": len(planner.waves), "settled": planner.settled, "curve": curve}
    if planner.progress() is None:
        return case | {"error": np.inf}
    result = planner.result(workers=options.workers, max_minutes=options.minutes, progress=False)
    draws = result.draws[problem.names].to_numpy()
    return case | {
        "error": error(draws, truth),
        "failing": float(np.isinf(problem.misfit(draws[::10])).mean()) if isinstance(problem, Problem) else None,
        "emulator": result.study.settings.emulator.name,
        "check": result.checks["emulator"].ok,
        "shift": result.outcome.evidence.shift,
        "faults": [name for name, check in result.checks.items() if not check.ok],
        "seconds": round(time.perf_counter() - start),
    }


def summarise(cases: pd.DataFrame) -> None:
    columns = {
        "seeds": ("seed", "size"),
        "runs": ("runs", "median"),
        "error": ("error", "median"),
        "worst": ("error", "max"),
        "failing": ("failing", "median"),
        "settled": ("settled", lambda own: int(own.eq(True).sum())),
        "check_ok": ("check", lambda own: int(own.eq(True).sum())),
    }
    print(cases.groupby(["problem", "kind"], sort=False).agg(**columns).round(3).to_string())
    cases = cases[cases["kind"] != "laplace"]
    wrong = cases["error"] > WRONG
    right = cases["error"] < RIGHT
    for claim in ("settled", "check"):
        made = cases[claim].eq(True)
        print(
            f"{claim}: {made.sum()} claims in {len(cases)} cases, of which {(made & wrong).sum()} have an error above "
            f"{WRONG}. It was withheld from {(~made & right).sum()} of the {right.sum()} with an error below {RIGHT}."
        )


def plot(cases: pd.DataFrame, path: Path) -> None:
    names = list(dict.fromkeys(cases["problem"]))
    rows = -(-len(names) // 3)
    figure = Figure(figsize=(11, 3.2 * rows), layout="constrained")
    for place, name in enumerate(names):
        axes = figure.add_subplot(rows, 3, place + 1)
        for kind, (colour, label) in KINDS.items():
            some = cases[(cases["problem"] == name) & (cases["kind"] == kind)]
            for case in some.itertuples() if kind in ("full", "third") else ():
                axes.plot(*np.transpose([*case.curve, [case.runs, case.error]]), color=colour, alpha=0.5, linewidth=1)
            marker = "o" if kind in ("full", "third") else "s"
            axes.plot(some["runs"], some["error"], marker, color=colour, label=label if len(some) else None)
        axes.axhline(WRONG, color="grey", linestyle=":")
        axes.set(title=name, xlabel="runs, failed ones included", ylabel="error, in posterior sds", yscale="log")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def truth_of(name: str, problem: Any, folder: Path) -> np.ndarray:
    """A published reference, or else draws by tempering on the simulator itself, which are kept in the folder."""
    if isinstance(problem, published.Published):
        return problem.truth
    stored = folder / f"{name}.npy"
    if not stored.exists():
        np.save(stored, true_posterior(problem))
    return np.load(stored)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/campaigns"))
    parser.add_argument("--problems", type=Path, default=os.environ.get("TORCHCAL_REFERENCE_DIR"), metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=list(BUDGETS), default=list(BUDGETS))
    parser.add_argument(
        "--kinds", nargs="*", choices=list(KINDS), default=list(KINDS), help="none prints what has been run"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--workers", default="auto")
    parser.add_argument("--minutes", type=float, default=3.0, help="the limit on each final calibration")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)  # the checks' verdicts are recorded instead
    known = published.published(options.problems) | campaign_problems.problems()
    options.out.mkdir(parents=True, exist_ok=True)
    for kind in options.kinds:
        for name in (name for name in options.only if name in known):
            truth = truth_of(name, known[name], options.out)
            budget = BUDGETS[name] // (3 if kind == "third" else 1)
            for seed in options.seeds:
                path = options.out / f"{name}.{kind}.{seed}.json"
                if path.exists():
                    continue
                case = one_case(known[name], kind, budget, seed, truth, options)
                blank = dict.fromkeys(["settled", "check", "failing"])
                path.write_text(json.dumps({"problem": name, "kind": kind, "seed": seed} | blank | case))
                shown = {key: round(value, 2) if isinstance(value, float) else value for key, value in case.items()}
                print(path.stem, *(f"{key}={value}" for key, value in shown.items() if key != "curve"), flush=True)
    paths = [path for name in BUDGETS for kind in KINDS for path in sorted(options.out.glob(f"{name}.{kind}.*.json"))]
    if paths:
        cases = pd.DataFrame([json.loads(path.read_text()) for path in paths]).astype({"failing": float})
        summarise(cases)
        plot(cases, options.out / "campaigns.png")


if __name__ == "__main__":
    main()
