"""torchcal's sparse emulator against GPyTorch's SGPR (Titsias 2009) and SVGP (Hensman et al. 2013).

All learn the MFIX-shaped study on the scale that torchcal chose, with a squared exponential plus a linear kernel and as
many inducing points. GPyTorch's models are given torchcal's inducing runs and hyperparameters to start from, learn
their noise, and are trained for as long as torchcal's whole fit took.
"""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path

import gpytorch
import torch
from gpytorch import kernels, variational
from torch import Tensor

from experiments.common.emulation import Errors, Fitted, unit_points
from experiments.validation.emulator_coverage import Trial
from torchcal.emulator.builtin.emulator import GPEmulator

_BATCH = 2048


def start(emulator: GPEmulator) -> tuple[kernels.Kernel, gpytorch.likelihoods.GaussianLikelihood]:
    values, size = emulator.series_space.values(emulator.estimate.free)[0], emulator.points.shape[1]
    smooth, linear = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=size)).double(), kernels.LinearKernel().double()
    smooth.outputscale, smooth.base_kernel.lengthscale = values[0] ** 2, values[2 : 2 + size] / math.sqrt(2)
    linear.variance = (values[0] * (values[-1] if emulator.specification.linear else 0.01)) ** 2
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.GreaterThan(1e-8)
    ).double()
    likelihood.noise = emulator.estimate.residuals.square().nanmean() * 4
    return smooth + linear, likelihood


class Collapsed(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, emulator: GPEmulator) -> None:
        kernel, likelihood = start(emulator)
        super().__init__(x, y, likelihood)
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = kernels.InducingPointKernel(kernel, x[emulator.estimate.inducing], likelihood)
        self.kernel.inducing_points.requires_grad_(False)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    def steps(self, x: Tensor, y: Tensor) -> Iterator[None]:
        bound = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        optimiser = torch.optim.Adam(self.parameters(), lr=0.1)
        while True:
            optimiser.zero_grad()
            (-bound(self(x), y)).backward()
            yield optimiser.step()


class Stochastic(gpytorch.models.ApproximateGP):
    def __init__(self, x: Tensor, y: Tensor, emulator: GPEmulator) -> None:
        inducing = x[emulator.estimate.inducing]
        belief = variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, belief, learn_inducing_locations=False))
        self.mean, (self.kernel, self.likelihood) = gpytorch.means.ConstantMean(), start(emulator)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    def steps(self, x: Tensor, y: Tensor) -> Iterator[None]:
        """Natural gradients for the belief, which Adam would need thousands of steps for."""
        bound = gpytorch.mlls.VariationalELBO(self.likelihood, self, len(y))
        natural = gpytorch.optim.NGD(self.variational_parameters(), len(y), lr=0.3)
        adam = torch.optim.Adam(self.hyperparameters(), lr=0.01)
        while True:
            for rows in torch.randperm(len(y)).tensor_split(math.ceil(len(y) / _BATCH)):
                self.zero_grad()
                (-bound(self(x[rows]), y[rows])).backward()
                natural.step()
                yield adam.step()


def rival(kind: type[Collapsed] | type[Stochastic], fitted: Fitted, trial: Trial) -> dict[str, float]:
    emulator, (output,), begin = fitted.emulator, trial.study.outputs, time.process_time()
    x, y = emulator.points - 0.5, emulator.basis.scores[0]
    model, steps = kind(x, y, emulator).double().train(), 0
    for _ in model.steps(x, y):
        steps += 1
        if time.process_time() - begin > fitted.seconds:
            break
    seconds = time.process_time() - begin
    with torch.no_grad():
        found = model.eval().likelihood(model(unit_points(trial.study, trial.points) - 0.5))
        mean, variance = (part.numpy() for part in emulator.to_outputs(found.mean[None], found.variance[None]))
    errors = Errors(output.centre + output.scale * mean - trial.points[["y"]].to_numpy(), output.scale * variance**0.5)
    return {"cpu_seconds": seconds, "steps": steps} | trial.scores(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/sparse_emulators"))
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--rank", type=int, default=500)
    options = parser.parse_args()
    torch.manual_seed(0)
    trial = Trial(options.out, options.runs, 0, ("emulator.approximation=sparse", f"emulator.rank={options.rank}"))
    fitted = Fitted(trial.study)
    rows = {
        "torchcal": lambda: {"cpu_seconds": fitted.seconds} | trial.scores(fitted.errors(trial.points)),
        "SGPR": lambda: rival(Collapsed, fitted, trial),
        "SVGP": lambda: rival(Stochastic, fitted, trial),
    }
    with gpytorch.settings.max_cholesky_size(10**6):
        for name, row in rows.items():
            print(f"{name}:", ", ".join(f"{key} {value:.3g}" for key, value in row().items()), flush=True)


if __name__ == "__main__":
    main()
