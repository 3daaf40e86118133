"""Campaigns drawn at random from awkward priors, failure patterns and outputs."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyro.distributions as dist

import torchcal

# Each prior, with a value that it allows.
PRIORS = {
    "uniform": ({"bounds": [-2, 3]}, 0.7),
    "very wide": ({"bounds": [0.01, 500]}, 1.0),
    "log_uniform": ({"prior": "log_uniform", "bounds": [1e-4, 1e3]}, 0.5),
    "normal": ({"prior": "normal", "mean": 1, "sd": 3}, 0.4),
    "half normal": ({"prior": "normal", "mean": 0.5, "sd": 2, "bounds": [0, math.inf]}, 0.9),
    "log_normal": ({"prior": "log_normal", "median": 2, "factor": 5}, 1.3),
    "beta": ({"prior": "beta", "alpha": 0.7, "beta": 2, "bounds": [0, 2]}, 0.6),
    "Cauchy": (dist.Cauchy(0.0, 1.0), 0.8),
    "gamma": (dist.Gamma(0.8, 0.5), 1.1),
    "integer": ({"bounds": [0, 4], "integer": True}, 1),
    "many integers": ({"bounds": [-40, 40], "integer": True}, 1),
}
JOINT = {
    "dirichlet": ({"prior": "dirichlet", "concentration": [1, 2, 1]}, [0.2, 0.5, 0.3]),
    "correlated": ({"prior": "multivariate_normal", "mean": [0, 1], "covariance": [[4, 3], [3, 4]]}, [0.5, 0.9]),
}
# From a weighted sum of the parameters, which is 0 at the true ones.
OUTPUTS = {
    "smooth": lambda s: s + 0.3 * np.sin(s),
    "pole": lambda s: 1 / (s - 0.5),
    "overflow": lambda s: np.exp(40 * s),
    "saturating": lambda s: np.tanh(3 * s),
    "flat": lambda s: np.exp(-((4 * s - 0.7) ** 2)),
    "steps": lambda s: np.floor(5 * s + 0.5),
}
# From the first parameter's distance from its true value, and a uniform number.
FAILURES = {
    "none": lambda distance, chance: False,
    "one side": lambda distance, chance: distance > 0.05,
    "most": lambda distance, chance: abs(distance) > 0.6,
    "at the truth": lambda distance, chance: abs(distance) < 0.3,
    "random": lambda distance, chance: chance < 0.25,
}
POSITIONS = np.arange(10.0)


@dataclass
class Drawn:
    description: str
    study: torchcal.Study
    run: object
    budget: int


def draw_campaign(seed):
    random = np.random.default_rng(seed)

    def pick(options):
        return list(options)[random.integers(len(options))]

    priors = [pick(PRIORS) for _ in range(random.integers(1, 4))]
    parameters = {f"t{i}": PRIORS[name][0] for i, name in enumerate(priors)}
    truth = {f"t{i}": PRIORS[name][1] for i, name in enumerate(priors)}
    keywords = {}
    if random.random() < 0.2:
        priors.append(pick(JOINT))
        entry, values = JOINT[priors[-1]]
        names = [f"j{i}" for i in range(len(values))]
        keywords["joint_priors"] = [{"parameters": names} | entry]
        truth |= dict(zip(names, values, strict=True))

    output = pick(OUTPUTS)
    failure = pick(FAILURES)
    shape = pick(["one output", "curve", "curve, unknown noise", "curve, discrepancy", "inputs"])
    noise_sd = pick([0.1, 1e-2, 1e-4])
    mixing = random.standard_normal((len(truth), 2))

    def outputs(table, positions):
        offsets = (table[list(truth)].to_numpy(float) - list(truth.values())) @ mixing
        with np.errstate(all="ignore"):
            return OUTPUTS[output](offsets[:, :1] + offsets[:, 1:] * positions / 9) * (1 + positions / 9)

    names = ["y"] if shape in ("one output", "inputs") else [f"y_{position:g}" for position in POSITIONS]
    positions = POSITIONS[:1] if shape == "one output" else POSITIONS[::3] if shape == "inputs" else POSITIONS
    measured = outputs(pd.DataFrame([truth]), positions) + noise_sd * random.standard_normal(len(positions))
    if shape == "inputs":
        field = pd.DataFrame({"x": positions, "y": measured[0]})
        keywords["inputs"] = {"x": {"bounds": [0, 9]}}
    else:
        field = pd.DataFrame(measured, columns=names)
    entry = {} if "unknown" in shape else {"noise_sd": noise_sd}
    study = torchcal.Study(
        field=field,
        parameters=parameters,
        outputs={"y_*": entry | {"positions": "from_names"}} if len(names) > 1 else {"y": entry},
        discrepancy={"enabled": "discrepancy" in shape},
        sampler={"seed": seed},
        **keywords,
    )

    def run(table):
        values = outputs(table, table[["x"]].to_numpy(float) if shape == "inputs" else positions)
        failed = [FAILURES[failure](value - truth["t0"], random.random()) for value in table["t0"]]
        values[np.array(failed) | ~np.isfinite(values).all(1)] = np.nan
        return table.assign(**dict(zip(names, values.T, strict=True)))

    description = f"{priors}, {output} outputs, failures: {failure}, {shape}, noise {noise_sd:g}"
    return Drawn(description, study, run, 15 * len(truth) + 15)


def outcome(drawn):
    """A brief result, or the refusal."""
    try:
        planner = torchcal.Planner(drawn.study, max_runs=drawn.budget)
        while size := planner.wave_size(4):
            planner.tell(drawn.run(planner.ask(size)))
        return planner.result(chains=2, workers=1, draws=10, warmup=20, max_minutes=0.02, progress=False)
    except torchcal.InputError as error:
        return error
