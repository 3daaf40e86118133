"""Plugins from outside: the one in the docs, installed as a package, and faulty ones."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcal
from torchcal.classifiers.setup import Recipe
from torchcal.jobs import choices
from torchcal.plugin import Classifier
from torchcal.registry import CLASSIFIERS
from torchcal_plugins.classifiers.probit_regression import ProbitRegression

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
PLUGIN, PACKAGE, TEST = re.findall(r"```(?:python|toml)\n(.*?)```", PAGE, re.DOTALL)[-3:]
TINY = ROOT / "tests" / "studies" / "tiny" / "study.toml"
BRIEF = {"draws": 8, "warmup": 8, "workers": 1, "max_minutes": 0.005, "device": "cpu", "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


def documented():
    names = {}
    exec(PLUGIN, names)
    return names["Logistic"]


def offer(folder, name, target):
    """The files by which an installed package offers a classifier."""
    info = folder / f"{name}_package-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}_package\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[torchcal.classifiers]\n{name} = {target}\n")


def test_the_page_is_short_and_complete():
    assert len(PLUGIN.splitlines()) < 50
    methods = [name for name in vars(Classifier) if not name.startswith("_")]
    pages = PAGE + "".join(
        (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8") for name in ("emulators", "acquisitions")
    )
    assert [name for name in [*torchcal.plugin.__all__, *methods] if not re.search(rf"`{name}[`(]", pages)] == []


def test_the_documented_plugin_passes_the_contract():
    names = {"Logistic": documented()}
    exec(TEST.replace("from logistic_plugin import Logistic", ""), names)
    tests = [name for name in dir(names["TestLogistic"]) if name.startswith("test_")]
    assert tests
    for name in tests:
        getattr(names["TestLogistic"](), name)()


@pytest.mark.slow
def test_the_documented_plugin_installs_and_calibrates_beside_a_broken_one(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    (source / "logistic_plugin.py").write_text(PLUGIN)
    (source / "pyproject.toml").write_text(PACKAGE)
    environment = os.environ | {"PYTHONPATH": str(site)}

    def run(*arguments):
        done = subprocess.run([sys.executable, "-m", *arguments], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]
    run("pip", "install", *offline, "--target", site, source)
    offer(site, "damaged", "absent_module:Damaged")
    listing = run("torchcal", "plugins")
    assert {"logistic", "clipped_gp", "probit_gp", "probit_regression"} <= set(listing.stdout.splitlines())
    assert '"damaged"' in listing.stderr

    changes = ["classifier.name=logistic", "classifier.prior_sd=3", "sampler.workers=1", "sampler.max_minutes=0.1"]
    changes += ["sampler.draws=40", "sampler.warmup=30"]
    run("torchcal", "run", TINY, "--out", tmp_path / "result", *(f"--set={change}" for change in changes))
    summary = json.loads((tmp_path / "result" / "summary.json").read_text())
    assert summary["settings"]["classifier"].items() >= {"name": "logistic", "prior_sd": 3}.items()
    assert summary["parameters"]["t"]["mean"] < summary["ignoring_failures"]["t"]["mean"]


@pytest.mark.parametrize("source", ["import absent_module", "raise SystemExit(1)", "def (", "Damaged = 3"])
def test_a_plugin_that_does_not_load_leaves_the_others(source, tmp_path, monkeypatch):
    (tmp_path / f"{tmp_path.name}.py").write_text(source)
    offer(tmp_path, "damaged", f"{tmp_path.name}:Damaged")
    monkeypatch.syspath_prepend(tmp_path)
    working, broken = CLASSIFIERS.available()
    assert {"clipped_gp", "probit_gp", "probit_regression"} <= working.keys()
    assert list(broken) == ["damaged"]
    assert '"damaged"' in broken["damaged"]


def test_registering(monkeypatch):
    monkeypatch.setattr(CLASSIFIERS, "registered", {})
    plugin = torchcal.register_classifier(documented())
    assert CLASSIFIERS.find("logistic") is plugin
    with pytest.raises(torchcal.InputError, match='Did you mean "logistic"'):
        CLASSIFIERS.find("logistc")
    with pytest.raises(torchcal.InputError, match='already called "probit_gp"'):
        torchcal.register_classifier(type("Twin", (plugin,), {"name": "probit_gp"}))
    with pytest.raises(torchcal.InputError, match="must define advance, realise, start"):
        torchcal.register_classifier(type("Empty", (Classifier,), {"name": "empty"}))


def in_batches(change):
    return lambda self, stored, seeds, rule: (
        lambda index, x: lambda theta: change(theta[..., :1].expand(-1, -1, len(x)))
    )


FAULTS = {
    "NaN state": ("advance", lambda self, state, *_: state | {"beta": state["beta"] * torch.nan}, "NaN"),
    "lost chain": ("advance", lambda self, state, *_: state | {"beta": state["beta"][:1]}, "shape"),
    "no state": ("advance", lambda self, *_: None, "dict of tensors"),
    "NaN realisation": ("realise", lambda self, *_: lambda points: points[:, 0] * torch.nan, "NaN"),
    "column": ("realise", lambda self, *_: lambda points: points[:, :1], "shape"),
    "list": ("realise", lambda self, *_: lambda points: points[:, 0].tolist(), "a list"),
    "error": ("realise", lambda self, *_: 1 / 0, "ZeroDivisionError"),
    "NaN batch": ("realise_many", in_batches(lambda values: values * torch.nan), "NaN"),
    "flat batch": ("realise_many", in_batches(torch.flatten), "shape"),
    "empty trace": ("trace", lambda self, state: {}, ""),
    "wide trace": ("trace", lambda self, state: {"beta": state["beta"]}, "shape"),
    "NaN trace": ("trace", lambda self, state: {"beta": state["beta"][:, 0] * torch.nan}, "NaN"),
    "NaN chance": ("success_probability", lambda self, latent: latent * torch.nan, "NaN"),
    "one chance": ("success_probability", lambda self, latent: latent.sigmoid().mean(), "shape"),
    "NaN left out": ("leave_one_out", lambda self, *_: self.runs.points[:, 0] * torch.nan, "NaN"),
    "no fit": ("fit", lambda self, generator: {"model": object()}, "dict of tensors"),
    "short bank": ("precompute", lambda self, states, seeds: {"beta": states["beta"][:1]}, "shape"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_plugin_is_named(fault):
    method, replacement, message = FAULTS[fault]
    plugin = type("Faulty", (documented(),), {"name": "faulty", method: replacement})
    with pytest.raises(torchcal.InputError, match=f'"faulty".*{message}'):
        torchcal.calibrate(torchcal.Study.from_file(TINY), classifier=plugin, **BRIEF)


def test_a_plugins_own_options_may_be_named_like_the_built_in_ones(make):
    class Own(ProbitRegression):
        name, defaults = "own", {**ProbitRegression.defaults, "length": 1.0, "lengths": None, "warp": 0.0}

    options = {"length": 0.3, "lengths": [0.1, 0.2], "warp": 0.5}
    study = make(classifier={"name": Own, **options})
    study = study.with_settings(choices.for_classifier(study, False, torch.device("cpu"))[0])
    assert Recipe.of(study, False, torch.device("cpu")).options == options
    with pytest.raises(torchcal.InputError, match="classifier.lengths"):
        make(classifier={"lengths": [0.1, 0.2]})
