"""The three short ways to write a plugin, as docs/plugins.md shows them, and plugins in files."""

import re
import shlex
import shutil
import sys

import gpytorch
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro import distributions as dist
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC
from support.commands import ROOT, STUDY, TINY, cli, sets

import torchcal
from torchcal import randomness
from torchcal.classifiers.kinds import latent_kernels
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.classifiers.setup import Recipe
from torchcal.plugin import GPyTorchClassifier, PyroClassifier, Runs, SklearnClassifier
from torchcal.registry import CLASSIFIERS, files
from torchcal.testing import ClassifierContract

PAGE = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
SOURCES = dict(re.findall(r"^`(\w+)\.py` is .*\n\n```python\n((?s:.*?))```", PAGE, re.MULTILINE)[:3])
BRIEF = sets("sampler.draws=8", "sampler.warmup=8", "sampler.chains=2", "sampler.workers=1")
CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


def documented(name):
    names = {"__name__": "example"}
    exec(SOURCES[name], names)
    return names[name.title()]


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A folder with the tiny study and the documented files, and a process that has loaded none of them."""
    monkeypatch.chdir(shutil.copytree(TINY, tmp_path / "work"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(CLASSIFIERS, "registered", {})
    monkeypatch.setattr(files, "loaded", {})
    for name, source in SOURCES.items():
        (tmp_path / "work" / f"{name}.py").write_text(source)
    return tmp_path / "work"


def forget():
    CLASSIFIERS.registered.clear()
    files.loaded.clear()


class TestForest(ClassifierContract):
    plugin, options = documented("forest"), {"refits": 3}
    test_it_calibrates = None  # slow; it calibrates below


@pytest.mark.slow
class TestSVI(ClassifierContract):
    plugin, options = documented("quadratic"), {"inference": "svi", "steps": 100}
    test_it_calibrates = None


@pytest.mark.slow
class TestNUTS(ClassifierContract):
    plugin, options = documented("quadratic"), {"steps": 100}


@pytest.mark.slow
class TestVariational(ClassifierContract):
    plugin, options = documented("variational"), {"inducing": 12, "steps": 60}
    test_it_calibrates = None  # it calibrates below


class Threshold(PyroClassifier):
    name = "threshold"

    def latent(self, points):
        edge = pyro.sample("edge", dist.Beta(2, 3))
        return pyro.sample("slope", dist.LogNormal(1.5, 0.7)) * (edge - points[:, 0])


def line(plugin, **options):
    t = torch.linspace(0.05, 0.95, 8, dtype=torch.float64)
    return Recipe(plugin, Runs(t[:, None], torch.tensor([1, 1, 1, 0, 1, 0, 0, 0]).bool(), ("t",), (1,)), options, {})


@pytest.mark.parametrize(
    ("inference", "link"), [pytest.param("nuts", "logit", marks=pytest.mark.slow), ("svi", "probit")]
)
@torch.no_grad()
def test_pyros_draws_match_importance_sampling_from_the_prior(inference, link):
    """NUTS gets four standard errors at an effective size of a third. SVI gets a further third of an sd."""
    recipe, random = line(Threshold, inference=inference, link=link), np.random.default_rng(0)
    prior = torch.tensor(np.stack([random.beta(2, 3, 200_000), random.lognormal(1.5, 0.7, 200_000)], 1))
    margins = (2 * recipe.runs.success.double() - 1) * prior[:, 1:] * (prior[:, :1] - recipe.runs.points.T)
    weights = (torch.sigmoid if link == "logit" else torch.special.ndtr)(margins).prod(1)
    prior[:, 1].log_()
    mean, sd = weights @ prior / weights.sum(), torch.cov(prior.T, aweights=weights).diagonal().sqrt()
    generator = randomness.stream(CPU, 0)
    sampler = ClassifierSampler(recipe.build(recipe.fit(0)), generator)
    drawn = sampler.run(sampler.run(sampler.start(2, generator), 40, True, generator).state, 400, False, generator).kept
    scores = (torch.stack([drawn["edge"], drawn["slope"].log()], -1).flatten(0, 1) - mean) / sd
    allowed = 4 / (800 / 3) ** 0.5 + (inference == "svi") / 3
    assert scores.mean(0).abs().max() < allowed and (scores.std(0) - 1).abs().max() < allowed
    assert not pyro.get_param_store().keys() and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("latent", "words"),
    [
        (lambda p: pyro.sample("f", dist.Normal(0, 1).expand([len(p)]).to_event(1)), "number of points"),
        (lambda p: pyro.sample("k", dist.Bernoulli(0.5)) - p[:, 0], '"k" is discrete'),
        (lambda p: pyro.param("w", torch.ones(())) - p[:, 0], "pyro.param"),
        (lambda p: 0.5 - p[:, 0], "nothing is unknown"),
        (lambda p: pyro.sample("w", dist.Normal(0, 1)) - p, r"shape \(8, 1\)"),
    ],
)
def test_a_pyro_model_that_is_no_latent_function_is_refused(latent, words):
    with pytest.raises(torchcal.InputError, match=words):
        line(type("Odd", (PyroClassifier,), {"name": "odd", "latent": staticmethod(latent)})).fit(0)


@torch.no_grad()
def test_variational_realisations_have_gpytorchs_mean_and_covariance():
    """Within five standard errors, and 2% of the variance for the part that the supporting runs leave."""
    fit = QuickFit(line(documented("variational"), steps=30), 0)
    points, seeds = torch.tensor([[0.1], [0.5], [0.55], [1.3]], dtype=torch.float64), list(range(8000))
    on_slice = fit.classifier.realise_many(fit.classifier.start(8000, fit.generator), seeds, "predictive")
    draws, exact = (
        on_slice(torch.arange(8000), points[:1, :0])(points.expand(8000, -1, -1)),
        fit.classifier._model(points),
    )
    scores, correlation = (
        (draws[..., 0] - exact.mean) / exact.stddev,
        exact.covariance_matrix / exact.stddev.outer(exact.stddev),
    )
    assert scores.mean(0).abs().max() < 5 / 8000**0.5
    assert (scores.T.cov() - correlation).abs().max() < 5 * (2 / 8000) ** 0.5 + 0.02


def estimating(estimator, **options):
    return line(type("Own", (SklearnClassifier,), {"name": "own", "estimator": estimator}), **options)


def test_estimators_without_probabilities_vote_and_others_are_refused():
    chances = QuickFit(estimating(lambda self: LinearSVC(C=100), refits=10), 0).p_success(line(Threshold).runs.points)
    assert chances[0] > 0.99 and chances[-1] < 0.01 and ((chances > 0.05) & (chances < 0.95)).any()
    with pytest.raises(torchcal.InputError, match="must be a classifier"):
        estimating(LinearRegression()).fit(0)
    with pytest.raises(torchcal.InputError, match="classifier.refits is 0.5"):
        estimating(LinearSVC(), refits=0.5).fit(0)


def test_an_estimator_that_now_fits_otherwise_is_a_warning():
    fitted = estimating(LogisticRegression()).fit(0)
    with pytest.warns(torchcal.TorchcalWarning, match="no longer fits"):
        estimating(LogisticRegression(C=100), refits=2).build(fitted).start(1, randomness.stream(CPU, 0))


def test_the_pages_commands_run_and_the_result_says_what_it_needs(here):
    (here / "study.toml").write_text(STUDY.read_text().replace("[classifier]", "[sampler]\nworkers = 1\n[classifier]"))
    listed, classified, asked = (
        cli(*shlex.split(command)[1:]) for command in re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines()
    )
    assert set(SOURCES) <= set(listed.out.splitlines()) and classified.status == 0, classified.err
    assert asked.table().sort_values("t")["p_admissible"].iloc[[0, -1]].round().tolist() == [1, 0]

    forget()
    (here / "forest.py").write_text(SOURCES["forest"] + "open('ran', 'w').close()\n")
    assert torchcal.load("by_forest").summary().index.tolist() == ["success_rate"]
    assert cli("admissible", "by_forest", "runs.csv").refused('plugin "forest"', "forest.py", "--plugin")
    assert cli("resume", "by_forest", "--set", "sampler.max_minutes=99").refused('plugin "forest"')
    assert cli("check", "study.toml", "--set", "classifier.name=forest").refused("--plugin")
    assert not (here / "ran").exists()
    again = cli("--plugin", "forest.py", "admissible", "by_forest", "runs.csv")
    assert again.out == asked.out and "has changed" in again.err
    assert cli("resume", "by_forest", "--set", "sampler.max_minutes=99", "--plugin", "forest.py").refused("has changed")
    assert cli("check", "study.toml", "--set", "classifier.name=forest", "--plugin", "forest.py").status == 0


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "Cannot read the plugin"),
        ("x = 1\ndef (", "mine.py, line 2"),
        ("x = 1\nimport absent_module", "at line 2. ModuleNotFoundError"),
        ("raise SystemExit(1)", "SystemExit"),
        ("from torchcal.plugin import PyroClassifier", "defines no classifier"),
        (SOURCES["forest"].replace('name = "forest"', ""), "needs a name"),
        (SOURCES["forest"].replace("estimator =", "model ="), "must define estimator"),
        (SOURCES["forest"].replace('"forest"', '"probit_gp"'), "already called"),
        (SOURCES["quadratic"], "Rename one"),
    ],
    ids=lambda value: value if len(str(value)) < 40 else "",
)
def test_a_file_that_is_no_plugin_is_refused(source, words, here):
    if source is not None:
        (here / "mine.py").write_text(source)
    ended = cli("plugins", "--plugin", "quadratic.py", "--plugin", "mine.py")
    assert (ended.status, ended.out) == (2, "") and words in ended.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("forest", ["refits=4"]), ("variational", ["steps=150"])],
)
def test_a_files_plugin_crosses_workers_and_resumes(name, options, here, real_report):
    chosen = sets(*(f"classifier.{option}" for option in (f"name={name}", *options)), "sampler.coupling=cut")
    ended = cli(
        "run", "study.toml", "--out", "out", "--plugin", f"{name}.py", *BRIEF, *chosen, *sets("sampler.workers=2")
    )
    assert ended.status == 0, ended.err
    forget()
    ended = cli("resume", "out", "--plugin", f"{name}.py", *sets("sampler.draws=40", "sampler.workers=1"))
    assert ended.status == 0 and len(pd.read_csv("out/draws.csv")) == 80, ended.err
    (here / "ask.csv").write_text("t\n0.2\n1.0\n")
    inside, outside = cli("admissible", "out", "ask.csv").table()["p_admissible"]
    assert inside > 0.9 and outside < 0.5


@pytest.mark.slow
def test_a_campaign_gives_a_plugin_the_reasons_that_it_records():
    def simulate(a, b):
        if a > 0.75:
            raise OverflowError(f"a = {a:.3f} is too hot")
        if b > 0.75:
            raise ArithmeticError("no convergence")
        return {"y": a + b * b, "z": a - b}

    outputs = {"y": {"observed": 1.3, "noise_sd": 0.1}, "z": {"observed": 0.0, "noise_sd": 0.1}}
    design = pd.DataFrame({"a": (np.arange(40) + 0.5) / 40, "b": np.arange(40) * 0.618034 % 1})
    why = np.where(design.a > 0.75, "OverflowError: a = 0.8 is too hot", "ArithmeticError: no convergence")
    works = design.max(axis=1) <= 0.75
    runs = design.assign(why=why, y=(design.a + design.b**2).where(works), z=(design.a - design.b).where(works))
    study = torchcal.Study(runs=runs, reason="why", parameters=dict.fromkeys("ab", {"bounds": [0, 1]}), outputs=outputs)
    plugin = type("Own", (SklearnClassifier,), {"name": "own", "estimator": LogisticRegression(C=100)})
    brief = {"draws": 8, "warmup": 8, "chains": 2, "workers": 1, "progress": False}
    result = torchcal.campaign(study, simulate, max_runs=12, batch=6, classifier={"name": plugin, "refits": 4}, **brief)
    kinds = result.details["classifier"]["kinds"]
    causes = {"OverflowError: a = # is too hot": ["a"], "ArithmeticError: no convergence": ["b"]}
    assert {name: kind["causes"] for name, kind in kinds.items()} == causes
    assert sum(kind["failed"] for kind in kinds.values()) == (~result.study.success).sum() > (~works).sum()


@pytest.mark.slow
def test_compare_ranks_a_files_plugin(here, monkeypatch):
    monkeypatch.setattr(CLASSIFIERS, "names", lambda: ["probit_regression", *CLASSIFIERS.registered])
    options = sets("classifier.name=forest", "classifier.refits=2", "sampler.workers=1")
    ended = cli("compare", "study.toml", "--out", "out", "--plugin", "forest.py", *options)
    assert ended.status == 0, ended.err
    assert set(torchcal.load("out").summary()["classifier"]) == {"forest", "probit_regression"}


class Hierarchical(PyroClassifier):
    name = "hierarchical"

    def latent(self, points):
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        level = pyro.sample("level", dist.Normal(0.0, spread))
        slopes = pyro.sample("slopes", dist.Normal(torch.tensor([1.0, -1.0]), 3.0).to_event(1))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(2)))
        return level + (shares * slopes).sum() * points[:, 0]


def test_a_pyro_model_gives_its_priors_by_their_traced_names():
    recipe = line(Hierarchical, inference="svi", steps=2)
    classifier = recipe.build(recipe.fit(0))
    priors = classifier.declared_priors()
    assert set(classifier.trace(classifier.start(1, randomness.stream(CPU, 0)))) == {*priors, "level"}
    assert "level" not in priors
    assert isinstance(priors["spread"], dist.HalfNormal) and priors["spread"].scale == 2
    assert [(float(priors[f"slopes.{i}"].loc), float(priors[f"slopes.{i}"].scale)) for i in (0, 1)] == [(1, 3), (-1, 3)]
    assert isinstance(priors["shares.0"], dist.Dirichlet) and priors["shares.0"] is priors["shares.1"]
    assert latent_kernels(classifier, {}) == {}


class Stretched(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, power):
        values = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, values))
        self.kernel = gpytorch.kernels.RBFKernel()
        self.power = power

    def forward(self, points):
        return gpytorch.distributions.MultivariateNormal(0 * points[..., 0], self.kernel(points**self.power))


@pytest.mark.parametrize("power", [1, 2])
def test_a_gpytorch_model_gives_its_trained_prior_covariance(power):
    class Plugin(GPyTorchClassifier):
        name = "stretched"

        def model(self, inducing):
            return Stretched(inducing, power)

    recipe = line(Plugin, steps=3)
    fitted = recipe.fit(0)
    kernel = latent_kernels(recipe.build(fitted), {})["classifier"]
    assert isinstance(kernel, gpytorch.kernels.RBFKernel) == (power == 1)
    lengthscale = torch.nn.functional.softplus(fitted["model.kernel.raw_lengthscale"])
    assert fitted["model.kernel.raw_lengthscale"] != 0
    points = recipe.runs.points
    expected = (-0.5 * ((points[:3] ** power - points.T**power) / lengthscale) ** 2).exp()
    torch.testing.assert_close(kernel(points[:3], points).to_dense(), expected)
    torch.testing.assert_close(kernel(points[:3], points[1:4], diag=True), expected.diagonal(1))
