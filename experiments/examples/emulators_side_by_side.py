"""One study calibrated with three emulators: the built-in one, a GPyTorch model and a network.

Each learns from the same runs, and is scored on the same others. TensorBoard's HParams view shows their held-out
errors, their times and their posteriors side by side:

    python -m experiments.examples.emulators_side_by_side FOLDER/al5083/study.toml
    tensorboard --logdir runs/emulators

The study must have parameters and `observed` outputs, and no inputs.
"""

import argparse
import time
import tomllib
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchcal

Z90 = 1.645


class TrendGP(gpytorch.models.ExactGP):
    """A linear mean, and a squared-exponential kernel with a lengthscale for each parameter."""

    def __init__(self, points: Tensor, values: Tensor) -> None:
        super().__init__(points, values, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.LinearMean(points.shape[1])
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=points.shape[1]))

    def forward(self, points: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(points), self.covar_module(points))


class Network(torch.nn.Module):
    """From the parameters to every output, in native units, with an sd for each that validation runs gave."""

    def __init__(self, parameters: Tensor, outputs: Tensor, width: int = 64) -> None:
        super().__init__()
        self.register_buffer("centres", torch.cat([parameters.mean(0), outputs.mean(0)]))
        self.register_buffer("scales", torch.cat([parameters.std(0), outputs.std(0)]))
        self.register_buffer("sd", outputs.std(0))
        self.linear = torch.nn.Linear(parameters.shape[1], outputs.shape[1])
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(parameters.shape[1], width),
            torch.nn.SiLU(),
            torch.nn.Linear(width, width),
            torch.nn.SiLU(),
            torch.nn.Linear(width, outputs.shape[1]),
        )

    def forward(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        size = parameters.shape[1]
        standardised = (parameters - self.centres[:size]) / self.scales[:size]
        outputs = self.linear(standardised) + self.layers(standardised)
        return self.centres[size:] + self.scales[size:] * outputs, self.sd


def trained_network(parameters: Tensor, outputs: Tensor, steps: int = 4000) -> Network:
    """Every tenth run is kept back, since a design may be sorted. Their root-mean-square errors become its sds."""
    torch.manual_seed(0)
    network = Network(parameters, outputs)
    kept = torch.arange(len(parameters)) % 10 == 9
    optimiser = torch.optim.AdamW(network.parameters(), lr=0.01, weight_decay=0.3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        ((network(parameters[~kept])[0] - outputs[~kept]) / network.sd).square().mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        network.sd = (network(parameters[kept])[0] - outputs[kept]).square().mean(0).sqrt()
    return network


def held_out_scores(result: torchcal.Result, runs: pd.DataFrame, noise_sd: pd.Series) -> dict[str, float]:
    """Over all outputs: the root-mean-square error in sds of the noise, and the coverage of the 90% intervals."""
    predicted = result.predict(runs.drop(columns=noise_sd.index), "simulator")
    errors = np.array([runs[name] - predicted[f"{name}_mean"] for name in noise_sd.index]).T
    sds = predicted[[f"{name}_sd" for name in noise_sd.index]].to_numpy()
    return {
        "held_out/error": float(np.sqrt(np.mean((errors / noise_sd.to_numpy()) ** 2))),
        "held_out/coverage": float(np.mean(np.abs(errors) < Z90 * sds)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("--held-out", type=int, default=150, help="how many of the last runs only test the emulators")
    parser.add_argument("--emulators", nargs="+", default=["built_in", "gpytorch", "network"])
    parser.add_argument("--max-minutes", type=float, default=60)
    parser.add_argument("--out", type=Path, default=Path("runs/emulators"))
    options = parser.parse_args()

    declared = tomllib.loads(options.study.read_text(encoding="utf-8"))
    runs = pd.read_csv(options.study.parent / declared["runs"]["file"])
    training = runs[: -options.held_out]
    study = torchcal.Study(runs=training, parameters=declared["parameters"], outputs=declared["outputs"])
    noise_sd = pd.Series({name: entry["noise_sd"] for name, entry in declared["outputs"].items()})
    tensors = [torch.tensor(training[list(declared[part])].to_numpy()).float() for part in ("parameters", "outputs")]
    emulators = {
        "built_in": lambda: "gp",
        "gpytorch": lambda: {"model": TrendGP},
        "network": lambda: {"function": trained_network(*tensors)},
    }

    table = {}
    for name in options.emulators:
        start = time.perf_counter()
        result = torchcal.calibrate(study, emulator=emulators[name](), max_minutes=options.max_minutes)
        metrics = {"seconds": time.perf_counter() - start, "converged": float(result.converged)}
        metrics |= held_out_scores(result, runs[-options.held_out :], noise_sd)
        metrics["emulator_check"] = float(result.checks["emulator"].ok)
        for parameter, row in result.summary().iterrows():
            metrics |= {f"{parameter}/mean": row["mean"], f"{parameter}/sd": row["sd"]}
        with SummaryWriter(options.out) as writer:
            writer.add_hparams({"emulator": name}, metrics, run_name=name)
        with SummaryWriter(options.out / name) as writer:
            for parameter in declared["parameters"]:
                writer.add_histogram(f"posterior/{parameter}", result.draws[parameter].to_numpy())
        table[name] = metrics
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
