"""How often each check detects its own fault, and how often it raises a false alarm.

    python -m experiments.validation.checks OUT [--sound 60] [--faulty 30] [--kinds typo misfit ...]

Each study has a random simulator, design, noise and shape. A sound study is drawn from the model's own assumptions, and
runs with the default settings. A faulty one has one fault, and gets short chains, so `converged` is not counted for it.
Verdicts are kept in OUT, so the experiment can be stopped and continued.
"""

import argparse
import json
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

import torchcal

KINDS = {
    "fill_value": "runs",
    "stopped_early": "runs",
    "one_at_a_time": "design",
    "fractions": "design",
    "misfit": "fit",
    "wrong_shape": "fit",
    "typo": "outliers",
    "rough_emulator": "emulator",
    "absorbed": "identified",
    "at_bound": "bounds",
    "best_fit_fails": "failures",
    "random_failures": "failures",
}
SHORT = {"chains": 2, "warmup": 80, "draws": 150}


@dataclass
class Simulator:
    """Smooth in everything. Each parameter bends each output in its own way along x."""

    slopes: np.ndarray
    waves: np.ndarray
    phases: np.ndarray
    unit: float

    @classmethod
    def draw(cls, rng, parameters, outputs):
        shape = (outputs, parameters)
        slopes = rng.uniform(0.7, 1.5, shape) * rng.choice([-1, 1], shape)
        return cls(slopes, rng.uniform(2, 4, shape), rng.uniform(0, 2 * np.pi, shape), 10 ** rng.uniform(-3, 3))

    def __call__(self, x, t):
        """`points` and `points x parameters` to `points x outputs`, before the unit."""
        effects = self.slopes * np.sin(self.waves * x[:, None, None] + self.phases) * (t + 0.3 * t**2)[:, None]
        return 3 + (x + 0.3 * t[:, 0] * t[:, -1])[:, None] + effects.sum(-1)


def draw_study(kind, rng):
    """A study with this fault, or a sound one."""
    size = int(rng.integers(2 if kind in ("one_at_a_time", "fractions") else 1, 4))
    layouts = {"stopped_early": ["curve"], "absorbed": ["inputs", "curve"], "wrong_shape": ["inputs", "curve"]}
    layout = rng.choice(layouts.get(kind, ["inputs", "inputs", "curve", "outputs"]))
    outputs = {"inputs": int(rng.integers(1, 3)), "curve": 1, "outputs": size + int(rng.integers(4, 6))}[layout]
    simulator, sd = Simulator.draw(rng, size, outputs), rng.uniform(0.02, 0.08)
    biased = kind in ("absorbed", "wrong_shape") or (
        layout != "outputs" and kind in ("sound", "typo", "fill_value") and rng.random() < 0.35
    )
    known = layout == "outputs" or kind in ("misfit", "best_fit_fails", "rough_emulator") or rng.random() < 0.6

    count = int(rng.integers(20, 30)) * (size + (layout == "inputs"))
    if kind == "rough_emulator":
        count //= 2
    design = (
        qmc.LatinHypercube(size + 1, seed=rng).random(count) if rng.random() < 0.7 else rng.random((count, size + 1))
    )
    x, t = design[:, 0], design[:, 1:]
    if kind == "one_at_a_time":
        t = np.where(np.arange(count)[:, None] % size == np.arange(size), t, rng.uniform(0.3, 0.6, size))
    if kind == "fractions":
        t = rng.dirichlet(np.ones(size), count)

    normal = np.append(1, rng.uniform(0, 0.5, size - 1))
    edge = np.quantile(t @ normal, rng.uniform(0.65, 0.85))
    fails = kind in ("fill_value", "stopped_early", "best_fit_fails") or rng.random() < (
        0.6 if kind == "sound" else 0.2
    )
    failed = (t @ normal > edge) & fails
    if kind == "random_failures":
        failed = rng.random(count) < rng.uniform(0.15, 0.35)
    candidates = rng.uniform(0.05, 0.95, (4000, size))
    room = edge - candidates @ normal
    wanted = room < -0.6 * -room.min() if kind == "best_fit_fails" else room > 0.1 if fails else np.isfinite(room)
    truth, bounds = candidates[wanted][0], [[0.0, 1.0] for _ in range(size)]
    if kind == "at_bound":
        truth = candidates[wanted & (candidates[:, 0] > 0.45)][0]
        bounds[0][1] = truth[0] - rng.uniform(0.2, 0.3)
    if kind == "best_fit_fails":
        sd /= 3

    ripple = rng.normal(0, 25, size)

    def simulate(x, t):
        values = simulator(x, t)
        if kind == "rough_emulator":
            values = values + 6 * sd * np.sin(t @ ripple + 90 * t[:, 0] + 17 * x)[:, None]
        if kind == "absorbed":
            values = simulator(x, t * (np.arange(size) > 0)) + 1.5 * t[:, :1]
        return values

    places = np.linspace(0.03, 0.97, int(rng.integers(8, 15))) if layout != "outputs" else np.array([0.5])
    replicates = 1 if layout == "outputs" else int(rng.integers(1, 4 if layout == "inputs" else 3))
    at = np.tile(places, replicates)
    measured = simulate(at, np.tile(truth, (len(at), 1))) + sd * rng.normal(size=(len(at), outputs))
    if biased:
        measured += (
            rng.normal(0, 0.1) + rng.uniform(0.5, 2) * sd * np.sin(rng.uniform(1, 3) * at + rng.uniform(0, 6))[:, None]
        )
    if kind == "wrong_shape":
        measured += rng.uniform(3, 6) * measured.std(0) * np.sin(rng.uniform(7, 10) * at + rng.uniform(0, 6))[:, None]
    if kind == "misfit":
        measured += rng.uniform(6, 20) * sd * rng.choice([-1, 1], measured.shape)
    if kind == "typo":
        measured.flat[rng.integers(measured.size)] += rng.uniform(20, 80) * sd * rng.choice([-1, 1])

    names = [f"y{j}" for j in range(outputs)]
    if layout == "curve":
        names = [f"y_{i}" for i in range(len(places))]
        values = np.hstack([simulate(np.full(count, place), t) for place in places])
        measured = measured.reshape(replicates, -1)
    else:
        values = simulate(x if layout == "inputs" else np.full(count, 0.5), t)
    if kind == "fill_value":
        values[failed] = rng.choice([0.0, 100.0, -1.0, 1e4])
    elif kind == "stopped_early":
        for row in np.flatnonzero(failed):
            values[row, rng.integers(2, len(places) - 1) :] = np.nan
    else:
        values[failed] = np.nan

    runs = pd.DataFrame(values * simulator.unit, columns=names).assign(**{f"t{k}": t[:, k] for k in range(size)})
    field, entry = (
        pd.DataFrame(measured * simulator.unit, columns=names),
        {"noise_sd": sd * simulator.unit} if known else {},
    )
    return torchcal.Study(
        runs=runs.assign(x=x),
        field=field.assign(x=at) if layout == "inputs" else field,
        inputs={"x": {"bounds": [0, 1]}} if layout == "inputs" else None,
        parameters={f"t{k}": {"bounds": bounds[k]} for k in range(size)},
        outputs={"y_*": entry | {"positions": "from_names"}} if layout == "curve" else dict.fromkeys(names, entry),
        max_missing=len(names) - 1 if kind == "stopped_early" else 0,
        discrepancy={"enabled": bool(biased)},
    )


def verdicts(kind, number, out):
    path = out / f"{kind}-{number}.json"
    if not path.exists():
        study = draw_study(kind, np.random.default_rng([zlib.crc32(kind.encode()), number]))
        settings = {} if kind == "sound" else SHORT
        result = torchcal.calibrate(study, progress=False, workers=1, seed=number, **settings)
        path.write_text(
            json.dumps({"study": repr(study), "seconds": result.details["seconds"], "checks": result.checks})
        )
    checks = json.loads(path.read_text())["checks"]
    return {name: not check["ok"] for name, check in checks.items() if kind == "sound" or name != "converged"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--sound", type=int, default=60)
    parser.add_argument("--faulty", type=int, default=30)
    parser.add_argument("--first", type=int, default=0, help="the number of the first study of each kind")
    parser.add_argument("--kinds", nargs="*", default=list(KINDS), choices=KINDS)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)
    rows = {}
    for kind, count in [*((kind, options.faulty) for kind in options.kinds), ("sound", options.sound)]:
        if count:
            numbers = range(options.first, options.first + count)
            flags = pd.DataFrame([verdicts(kind, number, options.out) for number in numbers]).eq(True)
            own = flags.get(KINDS[kind], False) if kind != "sound" else flags.any(axis=1)
            rows[kind] = {
                "studies": count,
                "flagged": int(np.sum(own)),
                "most flags": flags.sum(axis=1).max(),
                **flags.sum(),
            }
    print(pd.DataFrame(rows).T.fillna(0).astype(int).to_string())
    print('"flagged" counts the kind\'s own check, or any check for the sound studies.')


if __name__ == "__main__":
    main()
