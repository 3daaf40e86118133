"""The CUDA path, as far as it can be checked with no GPU; and against the CPU where there is one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from support.cases import case, make_study, study_of, tables
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchcal
from torchcal import randomness
from torchcal.calibration import blocks
from torchcal.calibration.model import Model
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.calibration.surrogate_sampler import SurrogateSampler
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.emulator.fitting import fit_emulator
from torchcal.testing import forbid_default_device

TINY = torchcal.Study.from_file(Path(__file__).parents[1] / "studies" / "tiny" / "study.toml")
BRIEF = {"draws": 4, "warmup": 4, "chains": 2, "workers": 1, "max_minutes": 1e-9, "progress": False}
PLUGINS = ["clipped_gp", "probit_gp", "probit_regression"]
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Tensor operations in place of the CPU's compiled loops. Two Sobol replicates take the same path as many."""
    monkeypatch.setattr("torchcal.host.shares_memory", lambda tensor: False)
    monkeypatch.setattr("torchcal.analysis.sensitivity.REPLICATES", 2)
    monkeypatch.setattr("torchcal.jobs.stages.classification.SMALLEST_BANK", 40)


def check_placement(study, **settings):
    plain = torchcal.calibrate(study, device="cpu", **BRIEF, **settings)
    with forbid_default_device():
        checked = torchcal.calibrate(study, device="cpu", **BRIEF, **settings)
        runs = checked.suggest(2)
        answers = checked.admissible(runs), checked.predict(runs.iloc[:, : len(study.inputs)], "measurement")
    pd.testing.assert_frame_equal(checked.draws, plain.draws, check_exact=True)
    assert all(answer.notna().all(axis=None) for answer in answers)


@pytest.mark.parametrize(
    ("plugin", "coupling"),
    [
        pytest.param(plugin, coupling, marks=[pytest.mark.slow] * (i != j))
        for i, plugin in enumerate(PLUGINS)
        for j, coupling in enumerate(["cut", "paper", "marginal"])
    ],
)
def test_every_tensor_is_made_on_the_jobs_device(plugin, coupling, as_on_a_gpu):
    check_placement(TINY, classifier={"name": plugin, "depends_on_x": coupling == "cut"}, coupling=coupling)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "classifier"),
    [
        ("sparse_basis", {"approximation": "sparse", "rank": 9}),
        ("curve", {"name": "probit_regression"}),
        ("pyro_priors", {"name": "probit_regression"}),
        ("emulator_with_priors", {"kernel": MaternKernel(1.5)}),
    ],
)
def test_the_same_for_other_models(name, classifier, as_on_a_gpu):
    check_placement(study_of(name)[0], classifier=classifier | {"depends_on_x": False})


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["cut", "paper"])
def test_the_same_with_discrete_and_joint_priors_heavy_tails_and_ranges(coupling, as_on_a_gpu):
    data = tables(outputs=2, runs=20)
    data["runs"] |= {"n": np.resize([1, 2, 3, 4, 5], 20), "rest": 1 - data["runs"]["a"]}
    study = make_study(
        data,
        parameters={"n": {"integer": True}, "m": {"categorical": True}},
        joint_priors={"parameters": ["a", "rest"], "prior": "dirichlet", "concentration": [2, 2]},
        outputs={"y_1": {"noise": "student_t"}, "y_2": {"within": [21, 26]}},
    )
    check_placement(study, classifier={"name": "probit_regression", "depends_on_x": False}, coupling=coupling)


@pytest.mark.slow
def test_the_same_with_bounces(as_on_a_gpu, bounces):
    check_placement(TINY, classifier={"name": "probit_regression", "depends_on_x": False}, coupling="cut")


def test_the_check_sees_a_misplaced_tensor():
    with pytest.raises(AssertionError, match="without a device"), forbid_default_device():
        torch.ones(2, device="cpu").add_(torch.ones(2))


def transfers(work):
    """How often `work` would wait for a GPU, or copy to it."""
    seen = []
    waiting = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "check_errors", "lift_fresh")

    class Methods(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.extend([func] * (func in (torch.Tensor.tolist, torch.Tensor.numpy)))
            return func(*args, **(kwargs or {}))

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            masked = "aten.index." in str(func) and any(i is not None and i.dtype == torch.bool for i in args[1])
            seen.extend([func] * (masked or any(word in str(func) for word in waiting)))
            return func(*args, **(kwargs or {}))

    with Methods(), Operators():
        work()
    return len(seen)


@torch.no_grad()
def transfers_per_iteration(sampler):
    generator = randomness.stream(torch.device("cpu"), 0)
    state = sampler.pool([sampler.start(2, generator)], None, generator)[0]
    short, long = (transfers(lambda n=n: sampler.run(state, n, False, generator)) for n in (4, 8))
    return (long - short) / 4, state


def test_the_counter_counts():
    values = torch.ones(3)
    assert transfers(lambda: (values.tolist(), bool(values.sum()), values[values > 0], values.numpy(), values + 1)) == 4


@pytest.mark.parametrize("plugin", PLUGINS)
def test_transfers_per_iteration(plugin, monkeypatch):
    """An exact sweep never waits. A GP classifier crosses to the host a few times a draw, and not for each gradient."""
    result = torchcal.calibrate(TINY, classifier=plugin, device="cpu", **BRIEF)
    monkeypatch.setattr("torchcal.host.shares_memory", lambda tensor: False)
    model, bank = result.model, result.bank
    assert transfers_per_iteration(CalibrationSampler(model))[0] == 0
    assert transfers_per_iteration(CalibrationSampler(model, bank))[0] == 0
    count = transfers_per_iteration(ClassifierSampler(bank.classifier, torch.Generator()))[0]
    assert count <= (1 if plugin == "probit_regression" else 6)


@pytest.mark.slow
def test_a_surrogate_transition_crosses_to_the_host_and_back_once(as_on_a_gpu):
    sampler = SurrogateSampler(case("one_output").model)
    generator = randomness.stream(torch.device("cpu"), 0)
    with torch.no_grad(), forbid_default_device():
        state = sampler.pool([sampler.start(8, generator)], None, generator)[0]
        warm = sampler.run(state, 20, True, generator)
        state = sampler.pool([warm.state], warm.trace, generator)[0]
    short, long = (transfers(lambda n=n: sampler.run(state, n, False, generator)) for n in (9, 17))
    assert long - short == 2


def test_bounces_need_no_transfer(as_on_a_gpu, bounces):
    model = torchcal.calibrate(TINY, coupling="none", device="cpu", **BRIEF).model
    count, state = transfers_per_iteration(CalibrationSampler(model))
    assert count == 0 and state["main.boxed"].any()


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("name", ["one_output", "matern", "basis_joint", "categorical", "emulator_sum"])
@torch.no_grad()
def test_cuda_gives_the_cpus_likelihood_and_gradient(name):
    own = case(name)
    on_gpu, values = Model(own.study, fit_emulator(own.study, torch.device("cuda"))), own.values(3)
    found, expected = blocks.log_likelihood(on_gpu, values.cuda(), True), blocks.log_likelihood(own.model, values, True)
    torch.testing.assert_close(found, expected, check_device=False, rtol=1e-6, atol=1e-6)


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("coupling", ["marginal", "cut"])
@pytest.mark.parametrize("plugin", PLUGINS)
def test_cuda_gives_the_cpus_posterior_and_answers(plugin, coupling, tmp_path):
    """The two devices have different random streams, so the means agree within four Monte Carlo errors."""
    settings = {"classifier": plugin, "coupling": coupling, "progress": False}
    cpu, gpu = (torchcal.calibrate(TINY, device=d, out=tmp_path / d, **settings) for d in ("cpu", "cuda"))
    rows = pd.concat([cpu.summary(), gpu.summary()])
    assert np.ptp(rows["mean"]) < 4 * np.sqrt((rows["sd"] ** 2 / rows["ess_bulk"]).sum())
    moved, table = torchcal.load(tmp_path / "cuda", device="cpu"), {"x": [0.2, 0.7], "t": [0.5, 0.7]}
    pd.testing.assert_frame_equal(moved.predict(table, "simulator"), gpu.predict(table, "simulator"), atol=1e-5)
    pd.testing.assert_frame_equal(moved.admissible(table), gpu.admissible(table), atol=2e-3)
