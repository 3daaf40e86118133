"""A simulator whose posterior is known by quadrature, and users' own emulators of it."""

import gpytorch
import numpy as np
import torch

import torchcal
from torchcal.plugin import Emulator, JointNormal

X = np.array([0.5, 1.0, 1.5, 2.0, 2.5])
MEASURED = np.array([0.69, 0.43, 0.33, 0.18, 0.15])
NOISE_SD = 0.03
NOISE = NOISE_SD**2 * np.eye(len(X))
GRID = np.linspace(0.2, 2.0, 3601)


def decay(x, t):
    return {"y": torch.exp(-t * x)}


def decay_runs(count=40, fails_above=np.inf):
    t = 0.2 + 1.8 * (np.arange(count) + 0.5) / count
    x = 3 * (np.arange(count) * 0.618034 % 1)
    return {"x": x, "t": t, "y": np.where(t > fails_above, np.nan, np.exp(-t * x))}


def decay_study(**changes):
    keywords = {
        "runs": decay_runs(),
        "field": {"x": X, "y": MEASURED},
        "inputs": {"x": {"bounds": [0, 3]}},
        "parameters": {"t": {"bounds": [0.2, 2]}},
        "outputs": {"y": {"noise_sd": NOISE_SD}},
        "discrepancy": {"enabled": False},
    }
    return torchcal.Study(**keywords | changes)


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def decay_posterior(covariance=NOISE):
    """The mean and sd of t under the true simulator, with errors of this covariance."""
    residuals = MEASURED - np.exp(-GRID[:, None] * X)
    return moments(GRID, -0.5 * (residuals @ np.linalg.inv(covariance) * residuals).sum(1))


def assert_matches(result, name, expected, allowance=0.0):
    """Within four Monte Carlo errors of a mean and an sd, and `allowance` sds for an emulator that is not exact."""
    row, (mean, sd) = result.summary(hyperparameters=True).loc[name], expected
    error = 4 / np.sqrt(min(row["ess_bulk"], row["ess_tail"])) + allowance
    assert abs(row["mean"] - mean) < error * sd and abs(row["sd"] / sd - 1) < error, (row, expected)


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, points, values):
        super().__init__(points, values, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=points.shape[1]))

    def forward(self, points):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(points), self.covar_module(points))


class DeepKernelGP(gpytorch.models.ExactGP):
    def __init__(self, points, values):
        super().__init__(points, values, gpytorch.likelihoods.GaussianLikelihood())
        layers = [torch.nn.Linear(points.shape[1], 24), torch.nn.Tanh(), torch.nn.Linear(24, 3)]
        self.features = torch.nn.Sequential(*layers)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=3))

    def forward(self, points):
        features = self.features(points)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(features), self.covar_module(features))


class VariationalGP(gpytorch.models.ApproximateGP):
    def __init__(self, points, values):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points[::2]))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points[::2], distribution))
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=points.shape[1]))

    forward = PlainGP.forward


def single_task_gp(points, values):
    from botorch.models import SingleTaskGP

    return SingleTaskGP(points, values.unsqueeze(-1))


class Polynomial(Emulator):
    """Bayesian polynomial regression with a flat prior."""

    name = "polynomial"
    defaults = {"degree": 7}

    def _features(self, points):
        powers = torch.arange(self.options["degree"] + 1, device=points.device)
        terms = (2 * points - 1).unsqueeze(-1) ** powers
        pairs = terms[..., 0, :, None] * terms[..., 1, None, :]
        return pairs[..., powers[:, None] + powers <= self.options["degree"] - 2]

    def fit(self, generator):
        features = self._features(self.runs.points)
        inverse = torch.linalg.inv(features.T @ features)
        weights = self.runs.values @ features @ inverse
        squares = (self.runs.values - weights @ features.T).square().sum(1)
        return {"weights": weights, "inverse": inverse, "variance": squares / (len(features) - len(inverse))}

    def posterior(self, points):
        features = self._features(points)
        shape = (features @ self.fitted["inverse"] @ features.mT).unsqueeze(-3)
        return JointNormal(self.fitted["weights"] @ features.mT, self.fitted["variance"].view(-1, 1, 1) * shape)

    def nugget(self):
        return self.fitted["variance"]


def trained_network():
    """A float32 network from (x, t) to y, as a user would have it."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = [torch.nn.Linear(2, 24), torch.nn.Tanh(), torch.nn.Linear(24, 1)]
        network = torch.nn.Sequential(*layers)
        points = torch.rand(300, 2) * torch.tensor([3.0, 1.8]) + torch.tensor([0.0, 0.2])
    optimiser = torch.optim.LBFGS(network.parameters(), max_iter=400, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = 1e3 * (network(points)[:, 0] - decay(*points.T)["y"]).square().mean()
        value.backward()
        return value

    optimiser.step(loss)
    return network
