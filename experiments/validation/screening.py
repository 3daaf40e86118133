"""How often the checks `runs` and `design` flag random studies, sound and faulty. No study is sampled.

Usage: python -m experiments.validation.screening [STUDIES OF EACH KIND] [FIRST SEED]
"""

import sys
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.stats import qmc

import torchcal

Generator = np.random.Generator


def simulator(rng: Generator, points: np.ndarray) -> np.ndarray:
    """A random smooth function of up to six of the columns, with a mean of 0 and an sd of 1."""
    d = points.shape[1]
    weights = rng.normal(size=(3, d)) * (rng.permutation(d) < 6)
    a, b, c = weights @ (points - 0.5).T / np.sqrt(min(d, 6))
    y = a + rng.uniform(0, 2) * b * c + rng.uniform(0, 0.3) * np.sin(rng.uniform(2, 8) * b)
    return (y - y.mean()) / y.std()


def filling(rng: Generator, d: int | None = None, n: int | None = None) -> np.ndarray:
    d = d or int(rng.choice([2, 2, 3, 4, 6, 10]))
    n = n or int(rng.integers(10 * d + 10, 25 * d + 30))
    return qmc.LatinHypercube(d, seed=rng).random(n) if rng.random() < 0.6 else rng.random((n, d))


def grid(rng: Generator) -> np.ndarray:
    d = int(rng.integers(2, 5))
    return np.array(list(product(*(np.linspace(0, 1, rng.integers(2 + (d == 2), 14 - 2 * d)) for _ in range(d)))))


def sweeps(rng: Generator) -> np.ndarray:
    """The first column is swept at each setting of the others."""
    settings, x = (
        filling(rng, int(rng.integers(1, 4)), int(rng.integers(10, 40))),
        np.linspace(0, 1, rng.integers(4, 20)),
    )
    return np.array([[value, *setting] for setting in settings for value in x])


def campaign(rng: Generator) -> np.ndarray:
    d = int(rng.integers(1, 8))
    first, later = filling(rng, d, int(rng.integers(4, 12)) * d + 1), int(rng.integers(20, 60)) * d
    ridge = rng.normal(size=(later, 1)) * rng.normal(size=d) * 10 ** rng.uniform(-3, -1)
    cluster = rng.uniform(0.05, 0.95, d) + ridge + 10 ** rng.uniform(-4, -2) * rng.normal(size=(later, d))
    return np.vstack([first, cluster.clip(0, 1)])


def study(
    rng: Generator, points: np.ndarray, y: np.ndarray | None = None, inputs: int | None = None, log: bool = False
):
    y = (5 + simulator(rng, points) if y is None else y).reshape(len(points), -1)
    inputs = int(points.shape[1] > 1 and rng.random() < 0.5) if inputs is None else inputs
    names = [f"x{j}" if j < inputs else f"t{j}" for j in range(points.shape[1])]
    entry = {"prior": "log_uniform", "bounds": [1e-6, 1]} if log else {"bounds": [0, 1]}
    runs = {
        name: 1e-6**column if log and name[0] == "t" else column for name, column in zip(names, points.T, strict=True)
    }
    runs |= {f"y{j}": np.array([float(f"{value:.7g}") for value in column]) for j, column in enumerate(y.T)}
    return torchcal.Study(
        runs=runs, inputs=names[:inputs], parameters=dict.fromkeys(names[inputs:], entry), outputs=["y*"]
    )


def outputs(rng: Generator, points: np.ndarray, shape: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    return np.column_stack([shape(simulator(rng, points)) for _ in range(rng.choice([1, 1, 3, 20]))])


def shaped(shape: Callable[[Generator, np.ndarray], np.ndarray]) -> Callable[[Generator], torchcal.Study]:
    def make(rng: Generator) -> torchcal.Study:
        points = (filling, filling, grid, sweeps)[rng.integers(4)](rng)
        return study(rng, points, outputs(rng, points, lambda y: shape(rng, y)))

    return make


def replicated(rng: Generator) -> torchcal.Study:
    points = np.repeat(filling(rng, int(rng.integers(1, 4)), int(rng.integers(8, 30))), rng.integers(2, 10), axis=0)
    mean = np.exp(rng.uniform(0, 3) + 0.7 * simulator(rng, points))
    y = rng.poisson(mean) if rng.random() < 0.5 else rng.normal(mean)
    return study(rng, points, np.where(rng.random(len(y)) < 0.2, np.nan, y))


def categorical(rng: Generator) -> torchcal.Study:
    points = filling(rng)
    level = rng.integers(0, 4, len(points))
    runs = {f"t{j}": column for j, column in enumerate(points.T)}
    y = (5 + simulator(rng, points)) * level
    return torchcal.Study(
        runs=runs | {"m": level, "y": y}, inputs={"m": {"categorical": True}}, parameters=list(runs), outputs=["y"]
    )


def from_rest(rng: Generator) -> torchcal.Study:
    points = sweeps(rng)
    return study(rng, points, rng.choice([0, 20]) + points[:, 0] * (5 + simulator(rng, points)), inputs=1)


def thinned(rng: Generator) -> torchcal.Study:
    points = sweeps(rng)
    return study(rng, points[rng.random(len(points)) < rng.uniform(0.3, 0.85)], inputs=1)


def failing(rng: Generator, points: np.ndarray) -> np.ndarray:
    height = points @ (rng.normal(size=points.shape[1]) * (rng.permutation(points.shape[1]) < 2))
    return height >= np.quantile(height, rng.uniform(0.7, 0.92))


def filled(
    value: Callable[[Generator], float], centre: float = 5.0, many: bool = False, design: Callable = filling
) -> Callable[[Generator], torchcal.Study]:
    def make(rng: Generator) -> torchcal.Study:
        points = design(rng)
        y = centre + np.column_stack([simulator(rng, points) for _ in range(rng.integers(5, 60) if many else 1)])
        y[failing(rng, points)] = value(rng)
        return study(rng, points, y)

    return make


def stopped_early(rng: Generator) -> torchcal.Study:
    points = sweeps(rng)
    settings, setting = np.unique(points[:, 1:], axis=0, return_inverse=True)
    if rng.random() < 0.3:  # steps of each run's own choosing
        points[:, 0] **= rng.uniform(0.8, 1.25, len(settings))[setting]
    end = np.where(failing(rng, settings), rng.uniform(0.1, 0.8, len(settings)), 1)
    return study(rng, points[points[:, 0] <= end[setting]], inputs=1)


def gappy_curve(rng: Generator, stops: bool) -> torchcal.Study:
    """Some values are missing, singly or in stretches, and `max_missing` allows it."""
    points, positions = filling(rng), int(rng.integers(6, 40))
    y = 5 + np.outer(simulator(rng, points), np.linspace(1, 2, positions))
    starts = rng.random((len(y), positions + 2)) < rng.choice([0, 0.01] if stops else [0.003, 0.02, 0.08])
    y[starts[:, 2:] | (rng.random() < 0.5) & (starts[:, 1:-1] | starts[:, :-2])] = np.nan
    for row in np.flatnonzero(failing(rng, points)) if stops else ():
        y[row, rng.integers(1, positions) :] = np.nan
    runs = {f"t{j}": column for j, column in enumerate(points.T)}
    curve = {f"y{j}": column for j, column in enumerate(y.T)}
    entries = {"y*": {"positions": "from_names"}}
    return torchcal.Study(runs=runs | curve, parameters=list(runs), outputs=entries, max_missing=positions)


def at_inputs(rng: Generator, settings: np.ndarray) -> torchcal.Study:
    if rng.random() < 0.5:
        return study(rng, settings, inputs=0)
    return study(rng, np.array([[x, *setting] for setting in settings for x in (0.1, 0.5, 0.9)]), inputs=1)


def one_at_a_time(rng: Generator) -> torchcal.Study:
    d, levels, moves = int(rng.integers(2, 9)), np.linspace(0, 1, rng.integers(3, 9)), rng.random() < 0.3
    base, settings = rng.uniform(0.2, 0.8, d), []
    for j in range(d):
        settings += [np.where(np.arange(d) == j, level, base) for level in levels]
        base[j] = rng.uniform(0.2, 0.8) if moves else base[j]
    return at_inputs(rng, np.array(settings))


def constrained(rng: Generator) -> torchcal.Study:
    settings, kind = filling(rng), rng.integers(4)
    parts = int(rng.integers(2, settings.shape[1] + 1))
    if kind < 2:
        settings[:, :parts] = rng.dirichlet(np.ones(parts), len(settings)) ** (1, 0.5)[kind]
    else:
        settings[:, 1] = 0.1 / (0.1 + 0.9 * settings[:, 0]) if kind == 2 else 4 * settings[:, 0] * (1 - settings[:, 0])
    return at_inputs(rng, settings.round(rng.integers(3, 8)))


SOUND: dict[str, Callable[[Generator], torchcal.Study]] = {
    "space-filling": lambda rng: study(rng, filling(rng)),
    "grid": lambda rng: study(rng, grid(rng)),
    "sweeps": lambda rng: study(rng, sweeps(rng), inputs=1),
    "sweeps with random rows left out": thinned,
    "sweeps from one starting value": from_rest,
    "few runs, many parameters": lambda rng: study(
        rng, filling(rng, d := int(rng.integers(3, 30)), int(rng.integers(d, 2 * d + 5)))
    ),
    "two or three levels": lambda rng: study(
        rng,
        np.vstack(
            [
                np.eye(2)[:, [0] * (d := int(rng.integers(3, 15)))],
                rng.integers(0, k := rng.integers(2, 4), (3 * d + 8, d)) / (k - 1),
            ]
        ),
    ),
    "log scales": lambda rng: study(rng, p := filling(rng), np.exp(rng.uniform(1, 5) * simulator(rng, p)), log=True),
    "categorical": categorical,
    "clipped": shaped(lambda rng, y: np.clip(y, rng.uniform(-1.5, 0.3), rng.choice([1.2, 9]))),
    "with a threshold": shaped(lambda rng, y: np.maximum(y - rng.uniform(-1, 0.5), 0) ** rng.choice([0.5, 1, 2])),
    "saturating and rounded": shaped(lambda rng, y: np.tanh(rng.uniform(1, 4) * y).round(rng.integers(2, 5))),
    "rounded": shaped(lambda rng, y: rng.choice([1, 1 / 3]) * (rng.uniform(1, 100) * y).round()),
    "random, with replicates": replicated,
    "curves with gaps": lambda rng: gappy_curve(rng, False),
    "campaign": lambda rng: study(rng, campaign(rng), inputs=0),
}
FAULTY: dict[str, tuple[str, Callable[[Generator], torchcal.Study]]] = {
    "fill outside the range": ("runs", filled(lambda rng: rng.choice([100, -1, 1e10, 12.5]))),
    "fill of 0": ("runs", filled(lambda rng: 0.0)),
    "fill inside the range": ("runs", filled(lambda rng: rng.choice([0, 1, -1]), centre=0.3)),
    "fill in many outputs": ("runs", filled(lambda rng: 0.0, centre=1.0, many=True)),
    "fill of 0 on a grid": ("runs", filled(lambda rng: 0.0, design=grid)),
    "stopped early": ("runs", stopped_early),
    "curves that end early": ("runs", lambda rng: gappy_curve(rng, True)),
    "one at a time": ("design", one_at_a_time),
    "tied by a constraint": ("design", constrained),
}


def flagged(make: Callable[[Generator], torchcal.Study], studies: int, first: int = 0) -> dict[str, int]:
    verdicts = [make(np.random.default_rng(seed)).describe()["checks"] for seed in range(first, first + studies)]
    return {name: sum(not checks[name]["ok"] for checks in verdicts) for name in ("runs", "design")}


if __name__ == "__main__":
    studies = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    print(f"{f'Flagged, of {studies} studies':44} runs design")
    for kind, make in [*SOUND.items(), *((f"FAULTY: {kind}", make) for kind, (_, make) in FAULTY.items())]:
        print("{:44} {runs:4} {design:6}".format(kind, **flagged(make, studies, first)), flush=True)
