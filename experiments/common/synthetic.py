"""Synthetic studies with a known truth, shared by the experiments."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

import torchcal

TOY = Path(__file__).parents[2] / "tests" / "studies" / "toy" / "study.toml"

# The ranges and priors of Marcy and Storlie's Table 1.
MFIX_INPUTS = {"inflow_rate": (15, 30), "co2_pressure": (10, 20), "coil_temp": (39, 81.5), "inflow_temp": (23.6, 38.4)}
MFIX_PARAMETERS = {
    "dH_c": (-1.5e5, -3e4),
    "dS_c": (-320, -200),
    "Ea_c": (3e4, 1.2e5),
    "logC_c": (0, 5.5),
    "dH_a": (-1e5, -1e4),
    "dS_a": (-320, -200),
    "Ea_a": (2e4, 1.2e5),
    "logC_a": (0, 4),
    "dH_b": (-1.5e5, -3e4),
    "dS_b": (-320, -200),
    "Ea_b": (2.5e4, 1.2e5),
    "logC_b": (0, 4),
    "particle_size": (108, 125),
    "amine": (0.133, 0.21),
}
MFIX_PRIORS = {
    "dH_c": 'prior = "normal", mean = -7.8e4, sd = 1.18e4, ',
    "dS_c": 'prior = "normal", mean = -250, sd = 25, ',
    "particle_size": 'prior = "beta", alpha = 4.5, beta = 3.3, ',
    "amine": 'prior = "normal", mean = 0.177, sd = 0.027, ',
}
MFIX_SUCCESS_RATE = 335 / 471
_RANGES = pd.DataFrame(MFIX_INPUTS | MFIX_PARAMETERS, index=["low", "high"], dtype=float)


def mfix_design(count: int, seed: int) -> pd.DataFrame:
    """A Latin hypercube over every column, in native units."""
    unit = qmc.LatinHypercube(_RANGES.shape[1], seed=seed).random(count)
    return pd.DataFrame(qmc.scale(unit, _RANGES.loc["low"], _RANGES.loc["high"]), columns=_RANGES.columns)


def _centred(table: pd.DataFrame) -> pd.DataFrame:
    return (table - _RANGES.mean()) / _RANGES.diff().iloc[-1]


def mfix_unit_parameters(table: pd.DataFrame) -> np.ndarray:
    """The parameters' columns, scaled to the unit cube."""
    return _centred(table)[list(MFIX_PARAMETERS)].to_numpy() + 0.5


def mfix_output(table: pd.DataFrame) -> np.ndarray:
    """A closed form with the size of the MFIX study, and none of its physics."""
    c = _centred(table)
    rate = 0.8 + 2.2 * c.logC_c - 2.6 * c.Ea_c * (1 - 0.4 * c.coil_temp) - 0.4 * c.particle_size
    factors = [
        1 + 0.6 * c.amine,
        1 + 0.35 * np.tanh(1.5 * (c.dS_c - c.dH_c) - 1.6 * c.coil_temp),
        1
        + 0.1 * np.tanh(c.dS_b - c.dH_b + c.logC_b - 1.3 * c.Ea_b)
        + 0.05 * np.tanh(c.dS_a - c.dH_a + 1.5 * c.logC_a - 2 * c.Ea_a),
        1 / (1 + np.exp(-rate)),
        (0.975 - 0.05 * c.inflow_temp) / ((1.5 + c.inflow_rate) * (1.5 + c.co2_pressure)),
    ]
    return np.prod(factors, axis=0)


def mfix_stiffness(table: pd.DataFrame) -> np.ndarray:
    """Runs fail where this is large: when either of two reactions is too fast."""
    c = _centred(table)
    dry, water = c.logC_c - c.Ea_c + 0.25 * c.dH_c * c.dS_c - 0.42, 0.2 * c.logC_a - 1.5 * c.Ea_a - 0.555
    return np.maximum(dry, water).to_numpy()


def mfix_threshold(runs: pd.DataFrame) -> float:
    """The stiffness from which a design's runs fail, set so that the paper's share of them do."""
    return float(np.sort(mfix_stiffness(runs))[round(len(runs) * MFIX_SUCCESS_RATE)])


def write_mfix(folder: Path | str, runs: int = 471, seed: int = 0) -> Path:
    """Write an MFIX-shaped study: 4 inputs, 14 parameters, 71 measurements at 52 settings."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    design = mfix_design(runs, seed)
    works = mfix_stiffness(design) < mfix_threshold(design)
    design.assign(y=np.where(works, mfix_output(design), np.nan)).to_csv(folder / "runs.csv", index=False)

    ranges = _RANGES[list(MFIX_INPUTS)]
    settings = qmc.scale(qmc.LatinHypercube(4, seed=seed + 1).random(52), ranges.loc["low"], ranges.loc["high"])
    field = pd.DataFrame(settings[np.arange(71) % 52], columns=ranges.columns)
    truth = field.assign(
        **_RANGES[list(MFIX_PARAMETERS)].mean().to_dict() | {"Ea_c": 64200, "logC_c": 3.63, "Ea_a": 5e4}
    )
    bias = 0.02 * _centred(truth).inflow_rate
    field.assign(y=mfix_output(truth) + bias + np.random.default_rng(seed).normal(0, 0.008, 71)).to_csv(
        folder / "field.csv", index=False
    )

    def section(columns: dict[str, tuple[float, float]]) -> str:
        return "".join(f"{name} = {{ {MFIX_PRIORS.get(name, '')}bounds = {list(b)} }}\n" for name, b in columns.items())

    (folder / "study.toml").write_text(
        f'[runs]\nfile = "runs.csv"\n[field]\nfile = "field.csv"\n[inputs]\n{section(MFIX_INPUTS)}'
        f"[parameters]\n{section(MFIX_PARAMETERS)}[outputs]\ny = {{}}\n[emulator]\nnugget = 1e-6\n"
        '[classifier]\nkernel = "squared_exponential"\ndepends_on_x = false\n'
    )
    return folder / "study.toml"


def curve_study(
    seed: int, bias: str = "none", runs: int = 60, points: int = 40
) -> tuple[torchcal.Study, dict[str, float]]:
    """A damped wave, measured once with noise, and its true parameters, which are drawn from the prior.

    A tenth of the runs' values and of the measurements are missing. With a `bias` in the measurements, the study
    has a discrepancy along the curve. "process" is a Gaussian process whose length is drawn from the paper's prior,
    and "wave" is a sine that bends more than nine in ten of those.
    """
    random, time = np.random.default_rng(seed), np.linspace(0, 1, points)
    names, columns = ["height", "decay", "pitch"], [f"y_{i:02d}" for i in range(points)]

    def curves(theta: np.ndarray) -> np.ndarray:
        height, decay, pitch = theta.T[:, :, None]
        return (1 + height) * np.exp(-(0.5 + 2 * decay) * time) * np.cos((5 + 4 * pitch) * time)

    def with_gaps(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.where(random.random(values.shape) < 0.1, np.nan, values), columns=columns)

    design, truth = qmc.LatinHypercube(3, seed=seed).random(runs), random.random((1, 3))
    measured = curves(truth) + random.normal(0, 0.05, points)
    if bias == "process":
        correlation = np.exp(-(((time[:, None] - time) / random.uniform(0.1, 5)) ** 2)) + 1e-10 * np.eye(points)
        measured += random.uniform(0, 0.5) * np.linalg.cholesky(correlation) @ random.normal(size=points)
    if bias == "wave":
        measured += 0.1 * np.sin(3 * time + random.uniform(0, 2 * np.pi))
    study = torchcal.Study(
        runs=pd.DataFrame(design, columns=names).join(with_gaps(curves(design))),
        field=with_gaps(measured),
        parameters={name: {"bounds": [0, 1]} for name in names},
        outputs={"y_*": {} if bias == "none" else {"positions": list(time)}},
        max_missing=points // 2,
    )
    return study, dict(zip(names, truth[0], strict=True))
