"""Our sparse classifier against GPyTorch's variational one, on the MFIX-shaped study's known boundary.

Each is fitted to a design, and scored at 4,000 fresh points. "Surprises" is the number of points, among those given a
chance of at least 0.9 either way, that went the other way, over the number that the chances promised. It should be 1.
"""

import argparse
import time
from pathlib import Path

import gpytorch
import torch
from torch.utils.tensorboard import SummaryWriter

from experiments.common.synthetic import (
    MFIX_PARAMETERS,
    mfix_design,
    mfix_stiffness,
    mfix_threshold,
    mfix_unit_parameters,
)
from torchcal.plugin import GPyTorchClassifier, Runs
from torchcal_plugins.classifiers.probit_gp import ProbitGP


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor, natural: bool) -> None:
        kinds = gpytorch.variational
        posterior = kinds.NaturalVariationalDistribution if natural else kinds.CholeskyVariationalDistribution
        super().__init__(kinds.VariationalStrategy(self, inducing, posterior(len(inducing))))
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=inducing.shape[1]))

    def forward(self, points: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(points), self.kernel(points))


class Variational(GPyTorchClassifier):
    name, defaults = "variational", {"natural": False}

    def model(self, inducing: torch.Tensor) -> Model:
        return Model(inducing, self.options["natural"])


ENTRANTS = {
    "ours": (ProbitGP, {"kernel": "squared_exponential", "approximation": "sparse"}),
    "GPyTorch, 64 points": (Variational, {}),
    "GPyTorch, 128 points, natural gradients": (Variational, {"inducing": 128, "steps": 1200, "natural": True}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/sparse_classifiers"))
    parser.add_argument("--runs", type=int, nargs="+", default=[2000, 20000])
    options, names = parser.parse_args(), list(MFIX_PARAMETERS)
    with SummaryWriter(options.out) as writer, torch.no_grad():
        for count in options.runs:
            tables = mfix_design(count, 0), mfix_design(4000, 1)
            points, fresh = (torch.tensor(mfix_unit_parameters(table)) for table in tables)
            success, truth = (torch.tensor(mfix_stiffness(table) < mfix_threshold(tables[0])) for table in tables)
            for name, (plugin, settings) in ENTRANTS.items():
                classifier = plugin(Runs(points, success, tuple(names), (1,) * len(names)), settings, {})
                start, generator = time.process_time(), torch.Generator().manual_seed(0)
                classifier.fitted = classifier.fit(generator)
                seconds, chance = time.process_time() - start, classifier.quick_probability(fresh, generator)
                miss, doubt = (chance - truth.double()).abs(), torch.minimum(chance, 1 - chance)
                scores = {
                    "Brier score": miss.square().mean(),
                    "log loss": -(1 - miss).clamp(min=1e-6).log().mean(),
                    "surprises": (miss[doubt < 0.1] > 0.5).sum() / doubt[doubt < 0.1].sum(),
                    "CPU seconds": seconds,
                }
                print(
                    f"{count:,} runs, {name}:", ", ".join(f"{k} {float(v):.4g}" for k, v in scores.items()), flush=True
                )
                for key, value in scores.items():
                    writer.add_scalar(f"{name}/{key}", value, count)


if __name__ == "__main__":
    main()
