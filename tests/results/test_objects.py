"""A user's own Python objects: in workers, and in a saved result."""

import pickle

import gpytorch
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from support.commands import SHORT, TINY, cli, started, without_report

import torchcal

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
OBJECTS = {
    "emulator.kernel": gpytorch.kernels.RQKernel(),
    "classifier.basis": lambda s: s,
    "parameters.t": dist.Kumaraswamy(2.0, 2.0),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    study = torchcal.Study(
        runs=TINY / "runs.csv",
        field=TINY / "field.csv",
        inputs=["x"],
        parameters={"t": OBJECTS["parameters.t"]},
        outputs=["y"],
        emulator={"kernel": OBJECTS["emulator.kernel"]},
        classifier={"name": "probit_regression", "basis": OBJECTS["classifier.basis"], "depends_on_x": False},
    )
    folder = tmp_path_factory.mktemp("objects")
    with without_report():
        return folder, torchcal.calibrate(study, out=folder, progress=False, **SHORT)


def test_without_them_the_draws_open_and_the_rest_refuses_by_name(saved):
    folder, original = saved
    result = torchcal.load(folder)
    assert set(result.study.missing_objects) == set(OBJECTS)
    pd.testing.assert_frame_equal(result.draws, original.draws)
    pd.testing.assert_frame_equal(result.summary(), original.summary())
    assert cli("predict", folder, TINY / "field.csv").refused("emulator.kernel", "RQKernel", "objects=")
    assert cli("admissible", folder, TINY / "runs.csv").refused("classifier.basis")
    assert cli("suggest", folder).refused("classifier.basis")
    assert cli("resume", folder, "--set", "sampler.draws=12").refused(*OBJECTS)
    assert cli("resume", folder).status == 0


def test_with_them_everything_is_as_it_was_and_nothing_is_unpickled(saved, monkeypatch):
    folder, original = saved
    expected = original.predict([0.3]), original.admissible([0.6]), original.suggest(2)
    with monkeypatch.context() as patch:
        for name in ("load", "loads", "Unpickler"):
            patch.setattr(pickle, name, None)
        result = torchcal.load(folder, objects=OBJECTS)
    for found, wanted in zip(
        (result.predict([0.3]), result.admissible([0.6]), result.suggest(2)), expected, strict=True
    ):
        pd.testing.assert_frame_equal(found, wanted)
    with pytest.raises(torchcal.InputError, match="emulator.kernel"):
        torchcal.load(folder, objects={"emulator.kernal": None})


def test_a_kernel_gets_its_tensors_back_and_a_different_object_is_refused(saved):
    folder, original = saved
    other = gpytorch.kernels.RQKernel().initialize(alpha=5.0)
    result = torchcal.load(folder, objects=OBJECTS | {"emulator.kernel": other})
    pd.testing.assert_frame_equal(result.predict([0.3]), original.predict([0.3]))
    assert other.alpha.item() == pytest.approx(5)
    with pytest.raises(torchcal.InputError, match="made with a RQKernel"):
        torchcal.load(folder, objects={"emulator.kernel": gpytorch.kernels.RBFKernel()})
    with pytest.raises(torchcal.InputError, match='"parameters.t" differs in concentration0'):
        torchcal.load(folder, objects={"parameters.t": dist.Kumaraswamy(2.0, 3.0)})


class Marker:
    """Creates a file if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_in_a_checkpoint_is_refused_unopened(folder, tmp_path):
    np.savez(folder / "state" / "outcome.npz", tree=np.array([Marker(tmp_path / "opened")]))
    with pytest.raises(torchcal.InputError, match="outcome.npz is damaged"):
        torchcal.load(folder)
    assert not (tmp_path / "opened").exists()


SCRIPT = """
import gpytorch, psutil, torch, torchcal
from torchcal_plugins.classifiers.probit_regression import ProbitRegression

print("script ran", flush=True)

class Cauchy(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def forward(self, a, b, diag=False, **options):
        return 1 / (1 + self.covar_dist(a / self.lengthscale, b / self.lengthscale, square_dist=True, diag=diag))

@torchcal.register_classifier
class Mine(ProbitRegression):
    name = "mine"

study = torchcal.Study.from_file({study!r}).with_settings({{"emulator.kernel": Cauchy()}})
first, second = (torchcal.calibrate(study, classifier="mine", **{settings!r}) for _ in range(2))
print(first.draws.equals(second.draws), first.details["settings"]["classifier"]["name"])
print(len(psutil.Process().children()) >= 2)
"""


@pytest.mark.slow
def test_a_script_with_no_main_guard_uses_workers_and_repeats_itself(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT.format(study=str(TINY / "study.toml"), settings=SHORT | {"workers": 2}))
    with started(tmp_path / "script.py") as process:
        out, err = process.communicate(timeout=600)
    assert (process.returncode, out) == (0, "script ran\nTrue mine\nTrue\n"), err
