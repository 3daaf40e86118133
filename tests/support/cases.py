"""Small studies that between them take every path through the likelihood, each with its dense twin."""

import math
from dataclasses import dataclass
from functools import cache

import gpytorch
import numpy as np
import pyro.distributions as dist
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from support.dense import SparseTwin, Twin, radial, tensor

import torchcal
from torchcal.calibration.model import Model
from torchcal.emulator.basis import make_basis
from torchcal.emulator.builtin.emulator import GPEmulator
from torchcal.jobs import choices
from torchcal.mcmc.workers import Workers

CPU = torch.device("cpu")
UNSET = math.log(2)  # where GPyTorch starts a positive parameter


def tables(outputs=1, runs=14, settings=4, replicates=(), gaps=False, seed=0):
    """Runs with inputs x and m and parameters a and b, of which the last two failed; and field rows."""
    random = np.random.default_rng(seed)

    def simulate(x, a, b, j):
        return (1 + j) * (10 + np.sin((2 + j) * x / 4 + a) + 0.3 * b * (j + x / 4))

    design = {"x": random.uniform(2, 6, runs), "a": random.uniform(0.1, 0.9, runs), "b": random.uniform(1, 3, runs)}
    design["m"], design["ran"] = np.resize(["tin", "oak", "wax"], runs), np.arange(runs) < runs - 2
    rows = np.array([*range(settings), *replicates])
    field = {"x": np.linspace(2.5, 5.5, settings)[rows], "m": np.resize(["oak", "tin"], settings)[rows]}
    field["sd"] = random.uniform(0.05, 0.3, len(rows))
    for j in range(outputs):
        name = f"y_{j * j + 1}"
        design[name] = simulate(design["x"], design["a"], design["b"], j) + 0.05 * random.normal(size=runs)
        field[name] = simulate(field["x"], 0.5, 2.0, j) + 0.2 * random.normal(size=len(rows))
        if gaps:
            design[name][[j, j + 1]] = field[name][j % settings] = np.nan
    return {"runs": design, "field": field}


def make_study(data=None, **changes):
    keywords = {
        "inputs": {"x": {"bounds": [2, 6]}},
        "parameters": {"a": {"bounds": [0, 1]}, "b": {"bounds": [1.5, 2.5]}},
        "outputs": ["y_*"],
        "success": "ran",
        "max_missing": 2,
    }
    return torchcal.Study(**(data or tables()), **keywords | changes)


def resolved(study):
    return study.with_settings(choices.for_model(study))


def make_model(study, seed=0):
    """A model of a resolved study. A fixed emulator gets plain values, at which dense algebra is accurate too."""
    emulator = GPEmulator(study, make_basis(study, CPU))
    with torch.no_grad():
        fitted = emulator.fit_at(positions(emulator.series_space, emulator.series, seed), seed, Workers())
    return Model(study, GPEmulator(study, emulator.basis, fitted))


def positions(space, count, seed=0):
    """Free coordinates with short lengths and a nugget above about 1e-4."""
    free = 0.35 * torch.randn(count, space.size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return free + tensor([0.6 if "nugget" in name else -0.7 * ("length" in name) for name in space.names])


# Each user's kernel, with its formula in terms of lambda.
KERNELS = {
    "rbf": (RBFKernel, lambda a, b, lengths, value: radial("squared_exponential", a, b, lengths())),
    "matern": (lambda: MaternKernel(1.5), lambda a, b, lengths, value: radial("matern32", a, b, lengths())),
    "matern_ard": (
        lambda: MaternKernel(2.5, ard_num_dims=3),
        lambda a, b, lengths, value: radial("matern52", a, b, lengths()),
    ),
    "scaled": (
        lambda: ScaleKernel(RBFKernel()),
        lambda a, b, lengths, value: UNSET * radial("squared_exponential", a, b, lengths()),
    ),
    "sum": (
        lambda: RBFKernel() + MaternKernel(1.5) + LinearKernel(),
        lambda a, b, lengths, value: (
            radial("squared_exponential", a, b, lengths()) + radial("matern32", a, b, lengths(".2")) + UNSET * a @ b.T
        ),
    ),
    "with_priors": (
        lambda: ScaleKernel(
            MaternKernel(2.5, lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 6.0)),
            outputscale_prior=gpytorch.priors.LogNormalPrior(0.0, 0.5),
        ),
        lambda a, b, lengths, value: value("outputscale") * radial("matern52", a, b, lengths()),
    ),
}

JOINT, ONLY = {"fit": "joint"}, {"fit": "runs_only"}
CURVE = {"y_*": {"positions": "from_names"}}
TWO_INPUTS = {"x": {"bounds": [2, 6]}, "m": {"categorical": True}}
COVARIANCE = np.array([[0.04, 0.01, -0.01], [0.01, 0.09, 0.03], [-0.01, 0.03, 0.16]])
HEAVY = {"noise": "student_t"}
RAGGED = {"replicates": (0, 1, 1, 3), "gaps": True}

# The keywords of `tables`, then those of the study.
CASES = {
    "one_output": ({}, {}),
    "matern": ({}, {"emulator": {"kernel": "matern32"}, "discrepancy": {"kernel": "matern52"}}),
    "no_x": ({"settings": 1, "replicates": (0, 0)}, {"inputs": None}),
    "no_x_one_measurement": ({"settings": 1}, {"inputs": None, "outputs": {"y_1": {"noise_sd": 0.2}}}),
    "no_x_with_discrepancy": (
        {"settings": 1, "replicates": (0,)},
        {"inputs": None, "discrepancy": {"enabled": True, "mean": "zero"}},
    ),
    "replicates": ({"replicates": (0, 0, 2)}, {}),
    "known_noise": ({"replicates": (1,)}, {"outputs": {"y_1": {"noise_sd": 0.2}}}),
    "noise_by_row": ({"replicates": (1, 1)}, {"outputs": {"y_1": {"noise_sd": "sd"}}}),
    "no_discrepancy": ({}, {"discrepancy": {"enabled": False}}),
    "zero_mean": ({}, {"discrepancy": {"mean": "zero"}}),
    "runs_only": ({}, {"emulator": ONLY}),
    "ragged_outputs": ({"outputs": 3, **RAGGED}, {"outputs": {"y_1": {}, "y_2": {"noise_sd": "sd"}, "y_5": {}}}),
    "ragged_outputs_joint": ({"outputs": 3, **RAGGED}, {"emulator": JOINT}),
    "some_fixed": (
        {},
        {
            "parameters": {"a": {"fixed": 0.4}, "b": {}},
            "hyperparameters": {"emulator.length.a": 0.7, "discrepancy.sd": 0.3, "noise.sd": 0.2},
            "emulator": {"nugget": 1e-3},
        },
    ),
    "all_fixed": (
        {},
        {
            "hyperparameters": {f"{s}.{n}": 0.6 for s in ("emulator", "discrepancy") for n in ("sd", "length")}
            | {"noise.sd": 0.2},
            "emulator": {"nugget": 1e-3},
        },
    ),
    "built_in_priors": (
        {},
        {
            "parameters": {
                "a": {"prior": "beta", "alpha": 2, "beta": 3, "bounds": [0, 1.2]},
                "b": {"prior": "log_uniform", "bounds": [0.5, 4]},
            },
            "hyperparameters": {
                "emulator.sd": {"prior": "normal", "mean": 1, "sd": 0.5},
                "noise.sd": {"prior": "log_uniform", "bounds": [0.01, 1]},
                "discrepancy.sd": {"prior": "normal", "mean": 0.2, "sd": 0.3, "bounds": [0, 1]},
            },
        },
    ),
    "pyro_priors": (
        {},
        {
            "parameters": {"a": dist.Beta(2.0, 3.0), "b": dist.Normal(2.0, 0.3)},
            "hyperparameters": {"noise.sd": dist.LogNormal(-1.5, 0.5), "emulator.length": dist.Gamma(4.0, 4.0)},
        },
    ),
    "basis": ({"outputs": 5}, {"emulator": {"basis": 0.9}}),
    "basis_imputed": ({"outputs": 5, "runs": 20, **RAGGED}, {"emulator": {"basis": 0.9}}),
    "basis_joint": ({"outputs": 5, "runs": 20, **RAGGED}, {"emulator": {"basis": 0.9, **JOINT}}),
    "basis_no_x": (
        {"outputs": 5, "settings": 1},
        {"inputs": None, "outputs": {"y_*": {"noise_sd": 0.3}}, "emulator": {"basis": 0.95}},
    ),
    "noise_covariance": ({"outputs": 3, **RAGGED}, {"noise_covariance": COVARIANCE}),
    "curve": ({"outputs": 4, **RAGGED}, {"outputs": CURVE, "discrepancy": {"kernel": "matern32"}}),
    "curve_basis_no_x": ({"outputs": 5, "settings": 1}, {"inputs": None, "outputs": CURVE, "emulator": {"basis": 0.9}}),
    "curve_and_scalar": (
        {"outputs": 4},
        {"outputs": {"y_1*": {"positions": [0, 3]}, "y_2": {}, "y_5": {"noise_sd": 0.2}}, "emulator": JOINT},
    ),
    "heavy_tails": (
        {"outputs": 3, **RAGGED},
        {"outputs": {"y_1": HEAVY, "y_2": {"noise_sd": "sd"}, "y_5": HEAVY | {"noise_sd": "2%"}}},
    ),
    "heavy_tails_joint": ({"replicates": (0, 0, 2)}, {"outputs": {"y_1": HEAVY}}),
    "heavy_tails_curve": ({"outputs": 4, **RAGGED}, {"outputs": {"y_*": CURVE["y_*"] | HEAVY}}),
    "heavy_tails_basis": (
        {"outputs": 5, "settings": 1, "replicates": (0,)},
        {"inputs": None, "outputs": {"y_*": HEAVY | {"noise_sd": 1.5}}, "emulator": {"basis": 0.95}},
    ),
    "ranges": (
        {"outputs": 3},
        {"outputs": {"y_1": {}, "y_2": {"within": [22.5, 23.5]}, "y_5": {"within": [31, math.inf]}}, "emulator": JOINT},
    ),
    "ranges_alone": ({"settings": 1}, {"inputs": None, "outputs": {"y_1": {"within": [-math.inf, 11.4]}}}),
    "ranges_basis": (
        {"outputs": 4},
        {"outputs": {"y_1*": {"within": [[11, 11.6], [42, 46]]}, "y_2": {}, "y_5": {}}, "emulator": {"basis": 0.9}},
    ),
    "categorical": ({}, {"inputs": TWO_INPUTS}),
    "categorical_matern": ({"outputs": 2}, {"inputs": TWO_INPUTS, "emulator": {"kernel": "matern52"}}),
    "linear": ({}, {"inputs": TWO_INPUTS, "emulator": {"mean": "linear", "lengths": "scaled"}}),
    "linear_basis": ({"outputs": 5}, {"emulator": {"mean": "linear", "basis": 0.9}}),
    "linear_sparse": ({"runs": 30}, {"emulator": {"mean": "linear", "approximation": "sparse", "rank": 9}}),
    "linear_own_kernel": ({}, {"emulator": {"mean": "linear", "kernel": "matern"}}),
    "sparse": ({"runs": 30}, {"emulator": {"approximation": "sparse", "rank": 9}}),
    "sparse_ragged": ({"outputs": 2, "runs": 30, **RAGGED}, {"emulator": {"approximation": "sparse", "rank": 9}}),
    "sparse_basis": (
        {"outputs": 5, "runs": 30, **RAGGED},
        {"emulator": {"approximation": "sparse", "rank": 9, "basis": 0.9}},
    ),
    **{f"emulator_{name}": ({}, {"emulator": {"kernel": name}}) for name in KERNELS},
    **{f"discrepancy_{name}": ({}, {"inputs": TWO_INPUTS, "discrepancy": {"kernel": name}}) for name in KERNELS},
    "own_kernels_linked": (
        {"outputs": 3},
        {"noise_covariance": COVARIANCE, "emulator": {"kernel": "sum", **JOINT}, "discrepancy": {"kernel": "matern"}},
    ),
    "own_kernel_sparse": ({"runs": 30}, {"emulator": {"kernel": "sum", "approximation": "sparse", "rank": 9}}),
}


@dataclass
class Case:
    study: torchcal.Study
    model: Model
    formulas: dict

    def values(self, count, seed=0):
        return self.model.space.values(positions(self.model.space, count, seed))

    def twin(self, values):
        """The twin at one row of all the model's values."""
        model, native = self.model, {}
        for space, row in [(model.space, values)] + [(model.emulator.space, model.emulator.estimate.values)][
            model.emulator.sampled is not None :
        ]:
            pairs = zip(space.quantities, space.to_native(row.view(1, -1))[0], strict=True)
            native |= {quantity.name: value for quantity, value in pairs if not quantity.fixed}
        basis = None if model.emulator.basis.truncation is None else model.emulator.basis
        if model.emulator.sparse:
            return SparseTwin(self.study, native, basis, self.formulas, model.emulator.estimate.inducing)
        return Twin(self.study, native, basis, self.formulas)


def study_of(name):
    """A case's study, and the formulas of any kernels of the user's own."""
    shape, changes = CASES[name]
    formulas = {}
    for section in ("emulator", "discrepancy"):
        if (kernel := changes.get(section, {}).get("kernel")) in KERNELS:
            changes = changes | {section: changes[section] | {"kernel": KERNELS[kernel][0]()}}
            formulas[section] = KERNELS[kernel][1]
    return make_study(tables(**shape), **changes), formulas


@cache
def case(name):
    study, formulas = study_of(name)
    return Case(resolved(study), make_model(resolved(study)), formulas)
