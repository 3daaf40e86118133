"""`torchcal.pyro_model` against the sampler's own density, and under Pyro's inference."""

import json
import pickle
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from arviz_stats.base import array_stats
from pyro import poutine
from pyro.infer import MCMC, NUTS
from support.cases import make_study, positions, resolved, study_of
from support.dense import tensor
from torch.testing import assert_close

import torchcal
from torchcal import randomness
from torchcal.calibration import blocks
from torchcal.calibration.model import Model
from torchcal.emulator.fitting import fit_emulator

TINY = Path(__file__).parents[1] / "studies" / "tiny"
REFERENCE = json.loads((TINY / "reference.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning", "ignore:trying to observe")


@pytest.fixture(autouse=True)
def seeded():
    """Pyro draws from the global generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield


def traced(declared, native):
    return poutine.trace(poutine.condition(declared, native)).get_trace()


def sampler_model(study):
    study = resolved(study)
    return Model(study, fit_emulator(study, torch.device("cpu"), randomness.derive_seed(0, "emulator")))


@pytest.mark.parametrize(
    "name",
    "one_output no_x some_fixed all_fixed built_in_priors pyro_priors runs_only ragged_outputs_joint curve "
    "basis_imputed sparse emulator_with_priors discrepancy_with_priors".split(),
)
def test_the_density_is_the_samplers_up_to_a_constant(name):
    study = study_of(name)[0]
    model, declared = sampler_model(study), torchcal.pyro_model(study, device="cpu")
    space, free = model.space, positions(model.space, 3)
    with torch.no_grad():
        values, log_prior, to_free = space.evaluate(free)
        density, gradient = blocks.log_likelihood(model, values, True)

    def log_rate(free):
        return ((space.report(free + 1e-4) - space.report(free - 1e-4)) / 2e-4).log()

    native = space.report(free).requires_grad_()
    joint = torch.stack([traced(declared, dict(zip(space.names, row, strict=True))).log_prob_sum() for row in native])
    gaps = joint + log_rate(free).sum(-1) - log_prior - density
    assert_close(gaps, gaps.mean().expand(3), rtol=0, atol=1e-6)
    slope = torch.autograd.grad(joint.sum(), native)[0] * log_rate(free).exp()
    slope = slope + (log_rate(free + 1e-3) - log_rate(free - 1e-3)) / 2e-3
    assert_close(slope, to_free(gradient), rtol=1e-4, atol=1e-4)
    assert list(declared()) == space.names


@pytest.mark.slow
def test_nuts_agrees_with_the_reference():
    """Each quartile's share is within four Monte Carlo errors: a false-alarm rate of about 2e-4."""
    declared = torchcal.pyro_model(torchcal.Study.from_file(TINY / "study.toml"), device="cpu")
    chain = MCMC(NUTS(declared, max_tree_depth=4), num_samples=300, warmup_steps=100, disable_progbar=True)
    chain.run()
    draws = chain.get_samples()["t"].numpy()
    size = min(len(draws), float(array_stats.ess(draws[None], chain_axis=0, draw_axis=1)))
    assert size > 40
    for level, quantile in list(zip(REFERENCE["levels"], REFERENCE["ignoring_failures"], strict=True))[1:4]:
        assert abs((draws < quantile).mean() - level) < 4 * np.sqrt(level * (1 - level) / size)


@pytest.mark.parametrize("name", ["built_in_priors", "pyro_priors", "emulator_with_priors"])
def test_nuts_runs_under_every_kind_of_prior(name):
    declared = torchcal.pyro_model(study_of(name)[0], device="cpu")
    chain = MCMC(NUTS(declared, max_tree_depth=2), num_samples=8, warmup_steps=10, disable_progbar=True)
    chain.run()
    assert all(v.dtype == torch.float64 and v.isfinite().all() and v.std() > 0 for v in chain.get_samples().values())


def test_svi_with_vectorised_particles_improves_the_bound():
    declared = torchcal.pyro_model(study_of("pyro_priors")[0], device="cpu")
    with pyro.get_param_store().scope():
        loss = pyro.infer.Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=0)
        svi = pyro.infer.SVI(declared, pyro.infer.autoguide.AutoNormal(declared), pyro.optim.Adam({"lr": 0.1}), loss)
        losses = [svi.step() for _ in range(25)]
    assert max(losses[-5:]) < min(losses[:2])


def test_weights_multiply_the_prior():
    study = make_study(weight=lambda theta: theta["b"] ** 2)
    plain, weighted = torchcal.pyro_model(make_study()), torchcal.pyro_model(study, lambda theta: theta["a"] < 0.6)
    native = plain() | {"a": tensor(0.5), "b": tensor(2.2).requires_grad_()}
    gain = traced(weighted, native).log_prob_sum() - traced(plain, native).log_prob_sum()
    assert_close(gain, tensor(2.2**2).log())
    assert_close(torch.autograd.grad(gain, native["b"])[0], tensor(2 / 2.2))
    assert traced(weighted, native | {"a": tensor(0.7)}).log_prob_sum() == -torch.inf
    with pytest.raises(torchcal.InputError, match="neither a function nor"):
        torchcal.pyro_model(study, 3)
    with pytest.raises(torchcal.InputError, match="negative"):
        torchcal.pyro_model(study, lambda theta: -theta["a"])()


def test_a_parameter_may_have_a_factors_name(make, runs):
    runs = runs | {"weight": runs["t"], "likelihood": runs["x"] ** 2}
    study = make(runs=runs, parameters=["weight", "likelihood"], weight=lambda theta: theta["weight"])
    nodes = traced(torchcal.pyro_model(study, device=torch.device("cpu")), {"weight": tensor(12.0)}).nodes
    assert_close(nodes["weight_"]["fn"].log_factor, tensor(12.0).log())
    assert nodes["likelihood_"]["fn"].log_factor.isfinite()


@pytest.mark.parametrize("name", ["one_output", "pyro_priors", "emulator_with_priors", "sparse"])
def test_the_model_can_be_sent_to_pyros_parallel_chains(name, first_run):
    if name == "one_output":
        result = torchcal.load(first_run[0], device=torch.device("cpu"))
        declared = torchcal.pyro_model(result.study, result)
    else:
        declared = torchcal.pyro_model(study_of(name)[0])
    native = declared()
    before = traced(declared, native).log_prob_sum()
    assert_close(traced(pickle.loads(pickle.dumps(NUTS(declared))).model, native).log_prob_sum(), before)


def test_a_result_as_the_weight_gives_p_admissible():
    study = torchcal.Study.from_file(TINY / "study.toml")
    options = {"draws": 8, "warmup": 8, "workers": 1, "device": "cpu", "progress": False}
    result = torchcal.calibrate(study, classifier="probit_regression", **options)
    declared, places = torchcal.pyro_model(study, result, "cpu"), [0.3, 0.6, 0.8]
    factors = [traced(declared, {"t": tensor(t)}).nodes["weight"]["fn"].log_factor for t in places]
    assert torch.stack(factors).exp().tolist() == pytest.approx(result.admissible(places)["p_admissible"].tolist())
    with pytest.raises(torchcal.InputError, match="needs t"):
        torchcal.pyro_model(make_study(), result)
