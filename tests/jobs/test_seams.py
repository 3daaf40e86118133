"""Users' emulators and likelihoods through whole jobs: couplings, workers, saved results, files and campaigns."""

import textwrap

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support.commands import cli, sets, short
from support.surrogates import (
    GRID,
    MEASURED,
    PlainGP,
    Polynomial,
    X,
    assert_matches,
    decay,
    decay_runs,
    decay_study,
    moments,
)

import torchcal
from torchcal.registry import KINDS, files
from torchcal.testing import forbid_default_device

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

BRIEF = {"progress": False, "workers": 1, "draws": 8, "warmup": 8, "chains": 2, "max_minutes": 0.01}
EMULATORS = {"function": {"function": decay}, "plugin": Polynomial, "model": {"model": PlainGP}}


def gamma(value, shape):
    return dist.Gamma(shape, shape / value)


GAMMA = {"y": {"noise": gamma, "noise_parameters": {"shape": dist.LogNormal(4.0, 0.5)}}}


def failing_study(emulator, **changes):
    keywords = {"runs": decay_runs(40, 0.85), "outputs": GAMMA, "classifier": "probit_regression"}
    return decay_study(**keywords | changes, emulator=emulator)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["marginal", "cut", "paper"])
@pytest.mark.parametrize("name", EMULATORS)
def test_every_coupling_across_workers_with_a_discrepancy(name, coupling, real_report, tmp_path):
    study = failing_study(EMULATORS[name], runs=decay_runs(60, 1.2), discrepancy={"mean": "zero"})
    result = torchcal.calibrate(study, coupling=coupling, out=tmp_path, **BRIEF | {"workers": 2})
    assert {"t", "noise.shape", "discrepancy.sd"} <= set(result.draws) and result.draws["t"].median() < 1.3
    assert {"emulator", "fit", "failures"} <= set(result.checks) and (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_the_marginal_coupling_is_the_posterior_times_the_chance_of_admissibility():
    outputs = {"y": {"noise": gamma, "noise_parameters": {"shape": 30.0}}}
    study = failing_study({"function": decay}, outputs=outputs)
    result = torchcal.calibrate(study, coupling="marginal", progress=False, workers=1)
    grid = GRID[::12]
    density = stats.gamma.logpdf(MEASURED, 30, scale=np.exp(-grid[:, None] * X) / 30).sum(1)
    expected = moments(grid, density + np.log(result.admissible({"t": grid})["p_admissible"].clip(1e-300)).to_numpy())
    assert moments(grid, density)[0] - expected[0] > 0.2 * expected[1]
    assert_matches(result, "t", expected)


@pytest.mark.parametrize("name", ["function", "plugin", pytest.param("model", marks=pytest.mark.slow)])
def test_a_saved_result_needs_its_objects_and_then_goes_on(name, tmp_path):
    study = decay_study(outputs=GAMMA, emulator=EMULATORS[name])
    objects, key = study.user_objects(), {"plugin": "emulator.name"}.get(name, f"emulator.{name}")
    assert set(objects) == {key, "outputs.y.noise", "outputs.y.noise_parameters.shape"}
    first = torchcal.calibrate(study, out=tmp_path, **BRIEF)

    bare = torchcal.load(tmp_path)
    assert bare.draws.equals(first.draws)
    with pytest.raises(torchcal.InputError, match=f'This needs your own .*"{key}"'):
        bare.predict({"x": [1.0]})
    again = torchcal.load(tmp_path, objects).predict({"x": [1.0]}, "measurement")
    pd.testing.assert_frame_equal(again, first.predict({"x": [1.0]}, "measurement"))
    other = {"outputs.y.noise": lambda value, shape: gamma(2 * value, shape + 1)}
    with pytest.raises(torchcal.InputError, match="other densities"):
        torchcal.load(tmp_path, objects | other).predict({"x": [1.0]})
    if name == "function":
        with pytest.raises(torchcal.InputError, match="computes other values"):
            torchcal.load(tmp_path, objects | {key: lambda x, t: decay(x, 2 * t)}).predict({"x": [1.0]})

    longer = torchcal.resume(tmp_path, objects=objects, draws=16, progress=False)
    assert longer.draws.query("draw < 8").reset_index(drop=True).equals(first.draws)


PLUGINS = '''
import pyro.distributions as dist
from support.surrogates import Polynomial
from torchcal.plugin import Likelihood

class Quartic(Polynomial):
    """A polynomial of the fourth degree."""
    name = "quartic"

class GammaNoise(Likelihood):
    """Gamma noise."""
    name = "gamma"
    priors = {"shape": dist.LogNormal(3.0, 1.0)}

    def distribution(self, value, shape):
        return dist.Gamma(shape, shape / value)
'''
STUDY = """
[runs]
file = "runs.csv"
[field]
file = "field.csv"
[inputs]
x = [0, 3]
[parameters]
t = [0.2, 2]
[outputs]
y = { noise = "gamma", noise_parameters = { shape = { prior = "log_uniform", bounds = [50, 60] } } }
[emulator]
name = "quartic"
degree = 6
"""


def test_plugins_in_a_file_are_named_in_the_study(tmp_path, monkeypatch):
    def forget():
        monkeypatch.setattr(files, "loaded", {})
        for registry in KINDS:
            monkeypatch.setattr(registry, "registered", {})

    forget()
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(decay_runs()).to_csv("runs.csv", index=False)
    pd.DataFrame({"x": X, "y": MEASURED}).to_csv("field.csv", index=False)
    (tmp_path / "mine.py").write_text(textwrap.dedent(PLUGINS))
    (tmp_path / "study.toml").write_text(STUDY)
    assert cli("check", "study.toml").refused('no likelihood "gamma"', "--plugin")

    listed = cli("plugins", "--plugin", "mine.py").out
    kinds = {part.split()[0]: part.splitlines() for part in listed.split("\n\n")}
    assert list(kinds) == ["Classifiers", "Emulators", "Likelihoods", "Acquisition"]
    assert {"gp", "quartic"} <= set(kinds["Emulators"]) and {"gamma", "student_t"} <= set(kinds["Likelihoods"])
    assert cli("check", "study.toml", *sets("emulator.name=cubic")).refused("emulator.name", '"cubic"')
    ended = cli("run", "study.toml", "--out", "out", "--plugin", "mine.py", *short())
    assert ended.status == 0 and "noise.shape" in ended.out
    assert torchcal.load("out").draws["noise.shape"].between(50, 60).all()

    forget()
    assert cli("predict", "out", "field.csv").refused('needs the emulator plugin "quartic"', "mine.py")
    assert len(cli("predict", "out", "field.csv", "--plugin", "mine.py").table()) == len(X)


@pytest.mark.parametrize("name", ["function", pytest.param("model", marks=pytest.mark.slow)])
def test_no_tensor_is_made_without_its_device(name, monkeypatch):
    monkeypatch.setattr("torchcal.calibration.site_fitting._ROUNDS", 1)
    study = decay_study(outputs=GAMMA, emulator=EMULATORS[name], discrepancy={"mean": "zero"})
    with forbid_default_device():
        result = torchcal.calibrate(study, **BRIEF | {"draws": 4, "warmup": 4})
        assert result.predict({"x": [1.0]}, "measurement")["y_sd"][0] > 0


def test_the_pyro_model_has_the_users_likelihood():
    model = torchcal.pyro_model(decay_study(runs=None, outputs=GAMMA, emulator={"function": decay}))
    found, expected = [], []
    for t, shape in ((0.7, 40.0), (0.9, 70.0)):
        data = {"t": torch.tensor(t, dtype=torch.float64), "noise.shape": torch.tensor(shape, dtype=torch.float64)}
        found.append(float(pyro.poutine.trace(pyro.condition(model, data)).get_trace().log_prob_sum()))
        prior = stats.lognorm.logpdf(shape, 0.5, scale=np.exp(4))
        expected.append(prior + stats.gamma.logpdf(MEASURED, shape, scale=np.exp(-t * X) / shape).sum())
    assert found[0] - found[1] == pytest.approx(expected[0] - expected[1], abs=1e-4)


def simulate(x, t):
    if t > 1.5:
        raise RuntimeError("diverged")
    return {"y": float(np.exp(-t * x))}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["function", "model"])
def test_a_campaign_uses_the_emulator_and_the_likelihood(name, tmp_path):
    outputs = {"y": {"noise": gamma, "noise_parameters": {"shape": 30.0}}}
    study = decay_study(runs=None, outputs=outputs, classifier="probit_regression")
    result = torchcal.campaign(study, simulate, emulator=EMULATORS[name], max_runs=40, out=tmp_path, progress=False)
    density = stats.gamma.logpdf(MEASURED, 30, scale=np.exp(-GRID[:, None] * X) / 30).sum(1)
    assert_matches(result, "t", moments(GRID, density), 0.1)
    assert f"emulator.{name}" in result.study.user_objects() and result.details["campaign"]["verification"]["ok"]
