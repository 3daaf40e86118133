"""Campaigns against one design of the same size, on simulators whose true posterior is known.

Each case is kept in --out as it ends, so the benchmark can be stopped and continued. --problems FOLDER adds the four of
FOLDER/simulators/problems.py. The bars: a median error of at most 0.15 or 0.2, under a tenth of the draws really
failing, and at most one claim in twenty with an error above 0.3. --time times a campaign of 300 runs and 12 parameters.
"""

import argparse
import json
import os
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchcal
from experiments.common.campaign_problems import BUDGETS, Problem, error, problems, true_posterior

WRONG = 0.3
KINDS = ("full", "third", "design")


def judged(problem: Problem, draws: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    theta = draws[problem.names].to_numpy()
    return {"error": error(theta, truth), "failing": float(np.isinf(problem.misfit(theta)).mean())}


def one_case(problem: Problem, kind: str, budget: int, seed: int, truth: np.ndarray, options: Any) -> dict[str, Any]:
    """`curve` has the error of the planner's own quick posterior after each wave."""
    planner, curve = torchcal.Planner(problem.study(seed), max_runs=budget), []
    while size := budget - planner.spent if kind == "design" else planner.wave_size():
        planner.tell(problem.run(planner.ask(size)))
        if planner.progress():
            curve.append([planner.spent, judged(problem, planner.quick_draws(), truth)["error"]])
    case = {"runs": planner.spent, "settled": planner.settled, "curve": curve, "exact": False}
    if not curve:
        return case | {"error": np.inf, "failing": np.nan}
    if options.quick:
        return case | judged(problem, planner.quick_draws(), truth)
    result = planner.result(workers=options.workers, progress=False)
    verdicts = {"exact": True, "converged": result.converged, "check": result.checks["emulator"].ok}
    return case | verdicts | judged(problem, result.draws, truth)


def summarise(cases: pd.DataFrame) -> None:
    columns = {
        "seeds": ("seed", "size"),
        "exact": ("exact", "sum"),
        "runs": ("runs", "median"),
        "error": ("error", "median"),
        "worst": ("error", "max"),
        "failing": ("failing", "median"),
        "settled": ("settled", "sum"),
        "check_ok": ("check", lambda own: int(own.eq(True).sum())),
    }
    print(cases.groupby(["problem", "kind"], sort=False).agg(**columns).round(3).to_string())
    for claim, among in (("settled", cases), ("check", cases[cases["exact"]])):
        made, wrong = among[claim].eq(True), among["error"] > WRONG
        print(
            f"{claim}: {made.sum()} claims in {len(among)} cases, of which {(made & wrong).sum()} have an error above "
            f"{WRONG}. It was withheld from {(~made & ~wrong).sum()} within that."
        )


def plot(cases: pd.DataFrame, path: Path) -> None:
    names = list(dict.fromkeys(cases["problem"]))
    figure = Figure(figsize=(11, 3.2 * -(-len(names) // 3)), layout="constrained")
    for place, name in enumerate(names):
        axes, own = figure.add_subplot(-(-len(names) // 3), 3, place + 1), cases[cases["problem"] == name]
        for kind, colour, label in zip(KINDS, ("C0", "C9", "C3"), ("campaign", "a third", "one design"), strict=True):
            some = own[own["kind"] == kind]
            for curve in some["curve"] if kind != "design" else ():
                axes.plot(*np.reshape(curve, (-1, 2)).T, color=colour, alpha=0.5, linewidth=1)
            axes.plot(some["runs"], some["error"], "s" if kind == "design" else "o", color=colour, label=label)
        axes.axhline(WRONG, color="grey", linestyle=":")
        axes.set(title=name, xlabel="runs, failed ones included", ylabel="error, in posterior sds", yscale="log")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def time_campaign(problem: Problem, workers: str | int) -> None:
    """All 300 runs are spent, even if it settles sooner, and one more wave is planned."""
    start, planner = time.perf_counter(), torchcal.Planner(problem.study(0), max_runs=300)
    while planner.spent < 300:
        planner.tell(problem.run(planner.ask(planner.wave_size() or min(30, 300 - planner.spent))))
    planner.result(workers=workers, progress=False)
    whole, again = time.perf_counter() - start, torchcal.Planner(planner.study)
    start = time.perf_counter()
    again.ask(30)
    peaks = [resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    gigabytes = [peak / (1e9 if sys.platform == "darwin" else 1e6) for peak in peaks]
    print(f"One wave at 300 runs: {time.perf_counter() - start:.1f} s. The whole campaign: {whole:.0f} s.")
    print(f"Peak memory: {gigabytes[0]:.2f} GB here, and {gigabytes[1]:.2f} GB in the largest worker that has ended.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/campaigns"))
    parser.add_argument("--problems", type=Path, default=os.environ.get("TORCHCAL_REFERENCE_DIR"), metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=list(BUDGETS), default=list(BUDGETS))
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=KINDS, help="none prints what has been run")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--quick", action="store_true", help="judge the planner's own posterior, not the exact result")
    parser.add_argument("--workers", default="auto")
    parser.add_argument("--time", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)  # the checks' verdicts are recorded instead
    known = problems(options.problems)
    if options.time:
        if "wide" not in known:
            parser.error("--time needs --problems")
        return time_campaign(known["wide"], options.workers)
    options.out.mkdir(parents=True, exist_ok=True)
    for kind in options.kinds:
        for name in (name for name in options.only if name in known):
            if not (stored := options.out / f"{name}.npy").exists():
                np.save(stored, true_posterior(known[name]))
            for seed in options.seeds:
                path, budget = (
                    options.out / f"{name}.{kind}.{seed}.json",
                    BUDGETS[name] // (3 if kind == "third" else 1),
                )
                if path.exists() and (options.quick or json.loads(path.read_text())["exact"]):
                    continue
                case = one_case(known[name], kind, budget, seed, np.load(stored), options)
                path.write_text(json.dumps({"problem": name, "kind": kind, "seed": seed, "check": None} | case))
                print(path.stem, {key: value for key, value in case.items() if key != "curve"}, flush=True)
    paths = [path for name in BUDGETS for kind in KINDS for path in sorted(options.out.glob(f"{name}.{kind}.*.json"))]
    if paths:
        cases = pd.DataFrame([json.loads(path.read_text()) for path in paths])
        summarise(cases)
        plot(cases, options.out / "campaigns.png")
    return None


if __name__ == "__main__":
    main()
