"""Users' own emulators: the contract, and posteriors against quadrature on the true simulator."""

import gpytorch
import numpy as np
import pytest
import torch
from support.cases import case
from support.surrogates import (
    GRID,
    MEASURED,
    NOISE_SD,
    DeepKernelGP,
    PlainGP,
    Polynomial,
    VariationalGP,
    X,
    assert_matches,
    decay,
    decay_posterior,
    decay_runs,
    decay_study,
    moments,
    single_task_gp,
    trained_network,
)
from torch.testing import assert_close

import torchcal
from torchcal import randomness
from torchcal.emulator.fitted import EmulatorPosterior
from torchcal.emulator.fitting import fit_emulator
from torchcal.plugin import JointNormal
from torchcal.testing import EmulatorContract

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

CPU = torch.device("cpu")
QUIET = {"progress": False, "workers": 1}
BRIEF = QUIET | {"draws": 20, "warmup": 20, "chains": 2}


class TestBuiltIn(EmulatorContract):
    plugin = "gp"
    options = {"fit": "runs_only"}


class TestPlugin(EmulatorContract):
    plugin = Polynomial


@pytest.mark.slow
class TestExactGP(EmulatorContract):
    plugin = {"model": PlainGP}


@pytest.mark.slow
class TestBoTorch(EmulatorContract):
    plugin = {"model": single_task_gp}


@pytest.mark.slow
class TestDeepKernel(EmulatorContract):
    plugin = {"model": DeepKernelGP}


@pytest.mark.slow
class TestVariational(EmulatorContract):
    plugin = {"model": VariationalGP}


class Overconfident(Polynomial):
    defaults = {"degree": 4}

    def posterior(self, points):
        mean, covariance = super().posterior(points)
        return JointNormal(mean, 1e-6 * covariance)

    def nugget(self):
        return 0 * super().nugget()


class Centring(Polynomial):
    def posterior(self, points):
        return super().posterior(points - points.mean(-2, keepdim=True) + 0.5)


class Detached(Polynomial):
    def posterior(self, points):
        return super().posterior(0.5 * (points + points.detach()))


@pytest.mark.parametrize(
    ("faulty", "test"),
    [
        (Overconfident, "test_it_learns_the_simulator_and_knows_its_error"),
        (Centring, "test_it_gives_one_joint_normal"),
        (Detached, "test_its_gradients_are_those_of_its_values"),
    ],
)
def test_the_contract_finds_a_fault(faulty, test):
    with pytest.raises(AssertionError):
        getattr(type("Faulty", (EmulatorContract,), {"plugin": faulty})(), test)()


@pytest.mark.parametrize("name", ["ragged_outputs", "linear", "linear_sparse", "emulator_sum"])
@torch.no_grad()
def test_the_built_in_fast_path_is_autograd_through_its_gpytorch_kernels(name):
    model = case(name).model
    posterior, generator = model.emulator.posterior(), randomness.stream(CPU, 0)
    theta = randomness.uniform(generator, 3, 2)
    fast, plain = (
        on_slice(posterior, model.field.x)(theta, True)
        for on_slice in (type(posterior).on_slice, EmulatorPosterior.on_slice)
    )
    by_mean, by_covariance = (randomness.normal(generator, *part.shape) for part in fast[:2])
    by_covariance = by_covariance + by_covariance.mT
    assert_close(fast[:2], plain[:2])
    assert_close(fast.backward(by_mean, by_covariance), plain.backward(by_mean, by_covariance))
    knots, points = randomness.uniform(generator, 2, 6, model.emulator.points.shape[1])
    draws = [
        draw_function(posterior, knots, randomness.stream(CPU, 1))(points)
        for draw_function in (type(posterior).draw_function, EmulatorPosterior.draw_function)
    ]
    assert_close(*draws, rtol=1e-5, atol=1e-5)


def test_a_simulator_in_torch_needs_no_runs(real_report, tmp_path):
    with pytest.warns(torchcal.TorchcalWarning, match="`emulator` did not pass or fail"):
        result = torchcal.calibrate(decay_study(runs=None), emulator={"function": decay}, out=tmp_path, **QUIET)
    assert_matches(result, "t", decay_posterior())
    assert result.trustworthy
    assert [name for name, check in result.checks.items() if check.get("judged") is False] == [
        "runs",
        "design",
        "emulator",
    ]
    assert "Not judged: runs, design and emulator" in (tmp_path / "report.html").read_text()
    assert result.predict({"x": [2.0], "t": [0.5]}, "simulator")["y_mean"][0] == pytest.approx(np.exp(-1))


@pytest.mark.slow
def test_a_functions_sd_adds_to_the_noise():
    study = decay_study(runs=None, emulator={"function": lambda x, t: {"y": (decay(x, t)["y"], 0.02 * x)}})
    assert_matches(torchcal.calibrate(study, **QUIET), "t", decay_posterior(np.diag(NOISE_SD**2 + (0.02 * X) ** 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "emulator",
    [
        lambda: Polynomial,
        lambda: {"model": PlainGP},
        lambda: {"model": single_task_gp},
        lambda: {"model": DeepKernelGP},
        lambda: {"function": trained_network()},
    ],
    ids=["plugin", "exact_gp", "botorch", "deep_kernel", "network"],
)
@pytest.mark.parametrize("discrepancy", [False, True])
def test_the_posterior_is_the_true_simulators(emulator, discrepancy):
    """Each emulator's own error is allowed to move it by a tenth of an sd."""
    study = decay_study(
        runs=decay_runs(60),
        discrepancy={"enabled": discrepancy, "mean": "zero"},
        hyperparameters={"discrepancy.sd": 0.1, "discrepancy.length": 0.5},
    )
    covariance = (0.1 * study.outputs[0].scale) ** 2 * np.exp(-(((X[:, None] - X) / 3 / 0.5) ** 2))
    result = torchcal.calibrate(study, emulator=emulator(), **QUIET)
    assert_matches(result, "t", decay_posterior(NOISE_SD**2 * np.eye(5) + discrepancy * covariance), 0.1)
    assert result.trustworthy and result.checks["emulator"].get("judged") is None


@pytest.mark.slow
@pytest.mark.parametrize("discrepancy", [False, True])
def test_a_function_may_give_a_whole_curve(discrepancy):
    study = torchcal.Study(
        field={"time": X, "y": MEASURED},
        parameters={"t": {"prior": "log_uniform", "bounds": [0.2, 2]}},
        outputs={"y": {"along": "time", "noise_sd": NOISE_SD}},
        emulator={"function": lambda t: {"y": torch.exp(-t[:, None] * torch.tensor(X))}},
        discrepancy={"enabled": discrepancy, "mean": "zero"},
        hyperparameters={"discrepancy.sd": 0.1, "discrepancy.length.position": 0.5},
    )
    scale = np.sqrt(np.mean([output.scale**2 for output in study.outputs]))
    covariance = NOISE_SD**2 * np.eye(5) + discrepancy * (0.1 * scale) ** 2 * np.exp(-((X[:, None] - X) ** 2))
    residuals = MEASURED - np.exp(-GRID[:, None] * X)
    density = -0.5 * (residuals @ np.linalg.inv(covariance) * residuals).sum(1) - np.log(GRID)
    assert_matches(torchcal.calibrate(study, **QUIET), "t", moments(GRID, density))


def test_where_a_function_is_not_finite_the_likelihood_is_zero():
    study = decay_study(runs=None, emulator={"function": lambda x, t: {"y": decay(x, t)["y"] + 0 * (t - 0.8).log()}})
    result = torchcal.calibrate(study, **BRIEF)
    assert result.draws["t"].between(0.8, 1).all() and "failed_factorisations" not in result.details
    assert any("NaN or infinity at 3" in note for note in result.details["notes"])


def test_runs_show_that_a_function_is_wrong():
    result = torchcal.calibrate(decay_study(emulator={"function": lambda x, t: decay(x, 1.1 * t)}), **BRIEF)
    assert not result.checks["emulator"].ok and "A better emulator.function" in result.checks["emulator"].message


def test_a_float32_network_inside_a_function_is_called_in_float32():
    network = torch.nn.Linear(1, 1)
    study = decay_study(emulator={"function": lambda x, t: {"y": network((x * t)[:, None])[:, 0]}})
    assert any("float32" in note for note in fit_emulator(study, CPU).account(study).notes)


def test_a_model_is_trained_to_its_marginal_likelihoods_mode():
    """The kernel that it hands out, with the nugget and a constant mean, is all of the model."""
    study = decay_study(runs=decay_runs(15), emulator={"model": PlainGP})
    emulator = fit_emulator(study, CPU, validate=False)
    kernel, values = emulator.kernel(), emulator.basis.scores[0]
    values, nugget = values / values.std(), emulator.posterior().nugget / values.var()
    kernel.requires_grad_()
    covariance = kernel(emulator.points).to_dense() + nugget * torch.eye(15)
    ones = torch.linalg.solve(covariance.detach(), torch.ones_like(values))
    torch.distributions.MultivariateNormal(ones @ values / ones.sum() + 0 * ones, covariance).log_prob(
        values
    ).backward()
    assert isinstance(kernel, gpytorch.kernels.ScaleKernel)
    assert max(float(parameter.grad.abs().max()) for parameter in kernel.parameters()) < 0.05


class Unbatched(Polynomial):
    def posterior(self, points):
        mean, covariance = super().posterior(points)
        return JointNormal(mean[..., 0, :], covariance[..., 0, :, :])


@pytest.mark.parametrize(
    ("emulator", "words"),
    [
        ("gpp", 'no emulator "gpp". Did you mean "gp"'),
        ({"name": Polynomial, "degre": 3}, "has no such option"),
        ({"degree": 3}, "emulator.degree is an unknown key"),
        ({"model": PlainGP, "function": decay}, "both `model` and `function`"),
        ({"model": "mine.py"}, "in Python a function"),
        ({"model": lambda points, values: torch.nn.Linear(2, 1)}, "as emulator.function"),
        ({"model": lambda points: None}, "emulator.model raised TypeError"),
        (Unbatched, "any batch dimensions, the series, then the points"),
        ({"function": lambda x, k: {"y": x * k}}, 'takes "k"'),
        ({"function": lambda x, t: {"z": x * t}}, 'gave no "y"'),
        ({"function": lambda x, t: {"y": (x * t)[:, None].repeat(1, 2)}}, r"the shape \(256, 2\)"),
        ({"function": lambda x, t: {"y": (x * t).detach()}}, "not differentiable"),
        ({"function": lambda x, t: {"y": (x * t).detach().numpy()}}, "not a tensor"),
        ({"function": lambda x, t: {"y": x * t + torch.rand(len(x))}}, "other values each time"),
    ],
)
def test_a_bad_emulator_is_refused_by_its_cause(emulator, words):
    with pytest.raises(torchcal.InputError, match=words):
        torchcal.calibrate(decay_study(), emulator=emulator, **BRIEF)


@pytest.mark.parametrize("far", [torch.inf, torch.nan, 1e300])
def test_a_proposal_that_has_diverged_never_reaches_a_users_code(far):
    def careful(x, t):
        assert t.square().isfinite().all()
        return {"y": torch.exp(-t * x)}

    emulator = fit_emulator(decay_study(emulator={"function": careful}), CPU)
    theta = torch.tensor([[0.3], [far]], dtype=torch.float64)
    mean = emulator.posterior().on_slice(torch.full((1, 1), 0.5, dtype=torch.float64))(theta, False).mean
    assert mean[0].abs() < 10 and not mean[1].abs() < 1e100
