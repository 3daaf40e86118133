"""Checks that the samplers draw from the posteriors they claim to. The tests run short versions of both.

Each check gives z-scores, which are standard normal for a correct sampler. The exit status is 1 if one is
beyond 4, or if the ranks of a posterior that is known to be wrong pass.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import loky
import numpy as np
import pandas as pd
import torch
from torch.utils.tensorboard import SummaryWriter

import torchcal
from torchcal.plugin import Classifier, Prior, Runs, State, uniform
from torchcal_plugins.classifiers.clipped_gp import ClippedGP
from torchcal_plugins.classifiers.probit_gp import ProbitGP
from torchcal_plugins.classifiers.probit_regression import ProbitRegression

LIMIT = 4.0  # a correct sampler's z-score is beyond it with probability 6e-5
LENGTHS = (0.2, 2.0)  # the bounds of the lengths' uniform prior
POINTS = np.array([0.1, 0.45, 0.9, 0.7])  # three runs, and a point to predict at


class AsForManyRuns(ProbitGP):
    """With scaled lengths, and with the moves that a large design gets: only two of the runs are in the head."""

    defaults = {**ProbitGP.defaults, "lengths": "scaled"}

    def advance(self, state: State, generator: torch.Generator, tuning: bool) -> State:
        return super().advance(state | {"_guide": state["_free"].new_tensor(2)}, generator, tuning)


def draw_latent(
    name: str, points: np.ndarray, random: np.random.Generator, scaled: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A classifier's hyperparameters, and its noiseless latent values at `draws x n` points, from a proper prior."""
    count, size = points.shape
    if name == "probit_regression":
        beta = random.normal(0, 5, (3, count, 1))
        s = 2 * points - 1
        drawn = {f"coefficient.{term}": b[:, 0] for term, b in zip(("(intercept)", "t", "t^2"), beta, strict=True)}
        return drawn, beta[0] + beta[1] * s + beta[2] * s * s
    drawn = {"mean": random.normal(0, 0.7, count), "length.t": random.uniform(*LENGTHS, count)}
    if scaled:
        drawn["length.t"] = random.lognormal(math.log(2), math.sqrt(3), count)
    if name == "probit_gp":
        drawn["sd"] = random.uniform(0, 4, count)
    r = math.sqrt(6) * abs(points[:, :, None] - points[:, None]) / drawn["length.t"][:, None, None]
    field = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-6 * np.eye(size)) @ random.normal(size=(count, size, 1))
    return drawn, drawn["mean"][:, None] + drawn.get("sd", np.ones(count))[:, None] * field[..., 0]


def labels_of(name: str, latent: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Which runs succeed, given their noiseless latent values."""
    noise = random.normal(size=latent.shape)
    return latent > 0 if name == "clipped_gp" else latent + noise > 0


def proper_priors(name: str, scaled: bool = False) -> dict[str, Prior]:
    """The priors of `draw_latent`, where they are not the plugin's own."""
    if name == "probit_regression":
        return {}
    priors = {"mean": Prior(kind="normal", low=-math.inf, high=math.inf, mean=0.0, sd=0.7)}
    if not scaled:
        priors["length"] = uniform(*LENGTHS)
    if name == "probit_gp":
        priors["sd"] = uniform(0.0, 4.0)
    return priors


@torch.no_grad()
def geweke(plugin: type[Classifier], chains: int, iterations: int, seed: int) -> pd.Series:
    """Geweke's joint-distribution test: two simulators of (hyperparameters, latent value, labels) must agree.

    One draws everything forwards from the prior. The other takes the labels from it, and then the rest from the
    plugin's sampler. Each set of labels gets chains of its own, since a clipped GP's labels would never change
    along one successive-conditional chain. Moments are compared with and without a factor for each label.
    """
    random = np.random.default_rng(seed)
    generator = torch.Generator().manual_seed(seed)
    scaled = plugin.defaults.get("lengths") == "scaled"
    drawn, latent = draw_latent(plugin.name, np.tile(POINTS, (200 * chains, 1)), random, scaled)
    forward = pd.DataFrame(drawn | {"latent": latent[:, -1]})
    labels = labels_of(plugin.name, latent[:, :-1], random)
    points = torch.tensor(POINTS)[:, None]
    gaps = []
    variances = []
    factors = []

    def moments(table: pd.DataFrame) -> pd.DataFrame:
        both = [own.assign(**np.log(own.filter(like="length"))) if scaled else own for own in (table, forward)]
        scores = (both[0] - both[1].mean()) / both[1].std()
        return scores.join(scores.add_suffix(" squared") ** 2)

    for pattern in np.unique(labels, axis=0):
        runs = Runs(points[:-1], torch.tensor(pattern), ("t",), (1,))
        classifier = plugin(runs, {}, proper_priors(plugin.name, scaled))
        classifier.fitted = classifier.fit(generator)
        state = classifier.start(chains, generator)
        for i in range(iterations):
            state = classifier.advance(state, generator, i < iterations // 2)
        seeds = random.integers(2**62, size=chains).tolist()
        stored = classifier.precompute({key: value for key, value in state.items() if key[0] != "_"}, seeds)
        on_slice = classifier.realise_many(stored, seeds, classifier.rule)(torch.arange(chains), points[:1, :0])
        found = classifier.trace(state) | {"latent": on_slice(points[-1:].expand(chains, 1, 1))[:, 0, 0]}
        ours = moments(pd.DataFrame({key: value.numpy() for key, value in found.items()}))
        exact = moments(forward[(labels == pattern).all(1)])
        weight = math.sqrt(len(exact) / len(forward))
        gaps.append(weight * (ours.mean() - exact.mean()))
        variances.append(weight**2 * exact.var() * (1 / len(ours) + 1 / len(exact)))
        factors.append([1, *(2 * pattern - 1), 1 if pattern[0] == pattern[1] else -1])
    names = ["alone", "label 1", "label 2", "label 3", "labels 1 and 2"]
    return (pd.DataFrame(factors, columns=names).T @ pd.DataFrame(gaps) / pd.DataFrame(variances).sum() ** 0.5).stack()


def simulate(name: str | None, random: np.random.Generator) -> tuple[torchcal.Study, dict[str, float]]:
    """A study drawn from the model, and its truth. `name` is the classifier, or None if no run can fail.

    Theta and the latent function are drawn together, and both are rejected if theta is inadmissible.
    """
    t = np.linspace(0, 1, 10)
    x = np.arange(10) * 0.618034 % 1
    while True:
        theta = random.random()
        success = np.ones(10, bool)
        if name is None:
            break
        latent = draw_latent(name, np.append(t, theta)[None], random)[1][0]
        success = labels_of(name, latent[:-1], random)
        if latent[-1] > 0 and 4 <= success.sum() < 10:  # a condition on the data alone changes no posterior
            break
    field_x = np.array([0.2, 0.2, 0.5, 0.8])
    points = np.column_stack([np.append(x, field_x), np.append(t, np.full(4, theta))])
    ranges = {"emulator.sd": (0.5, 2.0), "discrepancy.sd": (0.05, 0.3), "noise.sd": (0.1, 0.6)}
    sds = [random.uniform(*bounds) for bounds in ranges.values()]
    lengths = random.uniform(*LENGTHS, 3)
    gaps = points[:, None] - points
    covariance = sds[0] ** 2 * (np.exp(-((gaps / lengths[:2]) ** 2).sum(-1)) + 1e-4 * (gaps == 0).all(-1))
    covariance[10:, 10:] += sds[1] ** 2 * np.exp(-((gaps[10:, 10:, 0] / lengths[2]) ** 2)) + sds[2] ** 2 * np.eye(4)
    y = np.linalg.cholesky(covariance) @ random.normal(size=14)
    unit = {"bounds": [0, 1]}
    keywords = {
        "runs": {"x": x, "t": t, "y": np.where(success, y[:10], np.nan)},
        "field": {"x": field_x, "y": y[10:]},
        "inputs": {"x": unit},
        "parameters": {"t": unit},
        "outputs": {"y": {"transform": "none"}},
        "emulator": {"nugget": 1e-4, "mean": "constant", "far_runs": "full"},
        "discrepancy": {"mean": "zero"},
        "sampler": {"coupling": "marginal"},
    }
    # Priors of sds are relative to the data's scale, which is divided out so that they do not depend on the data.
    scale = torchcal.Study(**keywords).outputs[0].scale
    priors = {key: {"bounds": [low / scale, high / scale]} for key, (low, high) in ranges.items()}
    priors |= {f"{part}.length": {"bounds": list(LENGTHS)} for part in ("emulator", "discrepancy")}
    for key, prior in (proper_priors(name) if name else {}).items():
        normal = {"prior": "normal", "mean": prior.mean, "sd": prior.sd}
        priors[f"classifier.{key}"] = normal if prior.kind == "normal" else {"bounds": [prior.low, prior.high]}
    classifier = {"name": name or "clipped_gp", "depends_on_x": False}
    return torchcal.Study(**keywords, hyperparameters=priors, classifier=classifier), {"t": theta, "noise.sd": sds[2]}


def ranks(name: str | None, seed: int) -> pd.DataFrame:
    """Simulation-based calibration: where one simulated truth falls in each posterior, from 0 to 1."""
    random = np.random.default_rng(seed)
    study, truth = simulate(name, random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcal.TorchcalWarning)
        result = torchcal.calibrate(
            study, coupling="marginal", seed=seed, chains=4, warmup=30, draws=30, workers=1, progress=False
        )
    rows = {}
    for posterior in ("draws", "ignoring_failures"):
        table = pd.concat([pd.DataFrame([truth]), getattr(result, posterior)[list(truth)]], ignore_index=True)
        table = result.admissible(table).drop(columns="p_success") if name else table
        table += 1e-9 * random.random(table.shape)  # breaks ties
        rows[posterior] = (table.rank().iloc[0] - random.random(table.shape[1])) / len(table)
    return pd.DataFrame(rows).T


def uniformity(table: pd.DataFrame) -> pd.Series:
    """Z-scores of the centre and spread of each column of ranks."""
    centred = table - 0.5
    scores = {"centre": centred.mean() * 12**0.5, "spread": ((centred**2).mean() - 1 / 12) * 180**0.5}
    return pd.DataFrame(scores).stack() * math.sqrt(len(table))


def calibration_ranks(name: str | None, count: int, seed: int, mapper: Callable = map) -> pd.DataFrame:
    """`ranks` of `count` studies, indexed by the posterior."""
    return pd.concat(mapper(ranks, [name] * count, range(seed, seed + count)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/sampler_checks"))
    parser.add_argument("--chains", type=int, default=4000, help="for each set of labels in the Geweke test")
    parser.add_argument("--studies", type=int, default=200, help="for each simulation-based calibration")
    options = parser.parse_args()
    pool = loky.get_reusable_executor(env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    plugins = ClippedGP, ProbitGP, AsForManyRuns, ProbitRegression
    started = {f"geweke/{plugin.__name__}": pool.submit(geweke, plugin, options.chains, 80, 1000) for plugin in plugins}
    scores = {key: future.result() for key, future in started.items()}
    scores["ranks/ordinary"] = uniformity(calibration_ranks(None, options.studies, 1000, pool.map).loc["draws"])
    coupled = calibration_ranks("clipped_gp", options.studies, 1000, pool.map)
    scores["ranks/marginal"] = uniformity(coupled.loc["draws"])
    wrong = uniformity(coupled.loc["ignoring_failures"]).abs().max()
    with SummaryWriter(options.out) as writer:
        for key, own in scores.items():
            writer.add_scalar(key, own.abs().max())
            print(f"{key}: the largest of {len(own)} z-scores is {own.abs().max():.2f}, for {own.abs().idxmax()}")
    print(f"With the failures ignored, which is wrong for those studies, it is {wrong:.2f}.")
    sys.exit(bool(wrong < LIMIT or not all(own.abs().max() < LIMIT for own in scores.values())))


if __name__ == "__main__":
    main()
