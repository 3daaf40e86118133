"""Acquisition rules: their contract, the ways to give one, what is refused, and whether they beat a plain design."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchcal
from experiments.validation import acquisitions
from torchcal.planning import acquisition, particles
from torchcal.planning.design import first_design
from torchcal.planning.particles import ParticlePosterior
from torchcal.plugin import Acquisition
from torchcal.registry import ACQUISITIONS, files
from torchcal.testing import AcquisitionContract

UNIT = {"bounds": [0, 1]}
RULE_FILE = """
from torchcal.plugin import Acquisition

class Ladder(Acquisition):
    name = "ladder"

    def choose(self, request):
        return request.widened.new_tensor([[(17 + i + len(request.pending)) / 64] for i in range(request.count)])
"""


class TestVariance(AcquisitionContract):
    plugin = "variance"


class TestPosterior(AcquisitionContract):
    plugin = "posterior"


def rule(choose):
    return type("Mine", (Acquisition,), {"name": "mine", "choose": lambda self, request: choose(request)})


def first(request):
    return request.fill(request.candidates()[: request.count])


def with_global_randomness(request):
    points = request.candidates()
    return points[torch.randperm(len(points))[: request.count]]


@pytest.mark.parametrize(
    ("choose", "test", "words"),
    [
        (lambda r: first(r)[:1].expand(r.count, -1), "gives_as_many_different_runs_as_are_asked_for", "twice"),
        (with_global_randomness, "depends_only_on_its_request", "request.generator"),
        (lambda r: r.pending if len(r.pending) else first(r), "does_not_ask_for_pending_runs", "asked again"),
        (lambda r: r.candidates()[: r.count], "works_with_discrete_parameters_and_no_inputs", "request.fill"),
    ],
)
def test_the_contract_finds_a_faulty_rule(choose, test, words):
    contract = type("Faulty", (AcquisitionContract,), {"plugin": rule(choose)})()
    with torch.random.fork_rng(), pytest.raises((AssertionError, torchcal.InputError), match=words):
        getattr(contract, f"test_it_{test}")()


def test_the_contract_finds_a_tensor_without_a_device():
    faulty = rule(lambda request: first(request) * torch.ones(1))
    contract = type("Faulty", (AcquisitionContract,), {"plugin": faulty})()
    with pytest.raises(torchcal.InputError, match="without a device"):
        contract.test_every_tensor_is_made_on_the_requests_device()


@pytest.fixture(scope="module")
def mixed():
    """Its coordinates are x, t, n, the two levels of kind, and the shares p and q."""
    study = torchcal.Study(
        field={"x": [0.2, 0.8], "y": [1.0, 1.6]},
        inputs={"x": UNIT},
        parameters={
            "t": {"prior": "normal", "mean": 0.5, "sd": 0.2, "bounds": [0, np.inf]},
            "n": {"integer": True, "bounds": [1, 3]},
            "kind": {"levels": ["a", "b"]},
            "p": {},
            "q": {},
        },
        outputs={"y": {"noise_sd": 0.3}},
        discrepancy={"enabled": False},
        joint_priors=[{"parameters": ["p", "q"], "prior": "dirichlet", "concentration": [2, 2]}],
        weight=lambda theta: (theta["t"] < 0.8) | (theta["t"] > 0.9),
    )
    table = first_design(study, 14)
    study = study.with_runs(table.assign(y=table["x"] + table["t"] + 0.1 * table["n"] + 0.1 * table["p"]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(particles, "_MOST_PARTICLES", 96)
        return ParticlePosterior(study, 0)


@torch.no_grad()
def ask(posterior, plugin):
    request = acquisition.make_request(posterior, 0.0, 3, np.empty((0, 7)), None)
    return acquisition.acquire(plugin, request, posterior)


def changed(coordinate, value):
    def choose(request):
        points = first(request)
        points[1, coordinate] = value
        return points

    return choose


@pytest.mark.parametrize(
    ("choose", "words"),
    [
        (lambda request: None, "returned None"),
        (lambda request: first(request).numpy(), "returned a ndarray"),
        (lambda request: request.widened[:3], r"the shape \(3, 6\).*\n.*\(3, 7\).*inputs come first"),
        (lambda request: first(request)[:2], "returned 2 runs.*\n.*request.fill"),
        (lambda request: request.candidates()[:4], "returned 4 runs"),
        (lambda request: 1 / 0, "raised ZeroDivisionError"),
        (changed(1, np.nan), "returned NaN"),
        (changed(0, 1.5), '"x" the coordinate 1.5, and its bounds allow 0 to 1'),
        (changed(1, -3.0), '"t" the coordinate -3, and its prior allows'),
        (changed(2, 0.25), r'"n" the coordinates \(0.25\), which are none'),
        (changed(3, 0.3), '"kind" the coordinates'),
        (changed(5, 0.999), '"p" the coordinates'),
    ],
)
def test_an_answer_that_could_not_be_run_is_refused(mixed, choose, words):
    with pytest.raises(torchcal.InputError, match=f'The acquisition rule "mine" .*{words}'):
        ask(mixed, rule(choose))


def test_the_priors_and_the_weight_decide_what_is_allowed_and_not_the_cube(mixed):
    beyond_the_cube, ruled_out = mixed.study.parameters[0].to_unit([3.0, 0.85])[:, 0]
    assert ask(mixed, rule(changed(1, beyond_the_cube)))[1, 1] > 1
    with pytest.raises(torchcal.InputError, match="weight is 0"):
        ask(mixed, rule(changed(1, ruled_out)))
    ask(mixed, rule(lambda request: first(request).float()))
    ask(mixed, ACQUISITIONS.find("variance"))


def line_study(**changes):
    keywords = {"parameters": {"t": UNIT}, "outputs": {"y": {"observed": 1.0, "noise_sd": 0.05}}}
    return torchcal.Study(**keywords | changes)


def test_a_rule_is_shown_the_posterior_the_emulator_and_the_failures():
    """y = 3 t fails above 0.7, so the posterior is N(1/3, (0.05/3)²)."""
    seen = []
    t = np.linspace(0, 1, 9)
    spy = rule(lambda request: seen.append(request) or first(request))
    study = line_study(runs={"t": t, "y": np.where(t < 0.7, 3 * t, np.nan)}, campaign={"acquisition": spy})
    planner = torchcal.Planner(study, max_runs=20)
    asked = planner.ask(2)
    planner.ask(3)
    request = seen[1]
    assert request.count == 3 and np.allclose(request.pending[:, 0], asked["t"]) and request.settings.shape == (1, 0)
    assert stats.kstest(request.draws[:, 0], stats.norm(1 / 3, 0.05 / 3).cdf).statistic < 0.1
    assert request.widened.std() > request.draws.std()
    points = torch.tensor([[0.2], [0.4], [0.95]], dtype=torch.float64)
    assert request.p_success(points)[0] > 0.9 > 0.1 > request.p_success(points)[2]
    # Whatever the series' scale, a step of 0.2 in t is 12 sds of the noise.
    mean = request.emulator(points).mean[0]
    assert float((mean[1] - mean[0]) * request.precision(points)[0, 0, 0].sqrt()) == pytest.approx(12, rel=0.02)


def test_a_function_or_an_unknown_name_is_refused_before_any_run():
    with pytest.raises(torchcal.InputError, match="first is not a subclass of torchcal.plugin.Acquisition"):
        torchcal.Planner(line_study(campaign={"acquisition": first}))
    with pytest.raises(torchcal.InputError, match='no acquisition rule "varience". Did you mean "variance"'):
        torchcal.Planner(line_study(campaign={"acquisition": "varience"}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize("way", ["file", "class"])
def test_a_users_rule_serves_a_campaign_its_continuation_and_suggestions(way, tmp_path, monkeypatch):
    monkeypatch.setattr(ACQUISITIONS, "registered", {})
    monkeypatch.setattr(files, "loaded", {})
    (tmp_path / "ladder.py").write_text(RULE_FILE)
    torchcal.load_plugin(tmp_path / "ladder.py")
    given = "ladder" if way == "file" else ACQUISITIONS.registered.pop("ladder")
    study = line_study(campaign={"acquisition": given})
    brief = {"draws": 20, "warmup": 20, "chains": 2, "max_minutes": 0.01, "workers": 1, "progress": False}

    def on_ladder(max_runs):
        out = tmp_path / "out"
        result = torchcal.campaign(study, lambda t: {"y": 3 * t}, max_runs=max_runs, out=out, **brief)
        return result, int((result.study.runs_table()["t"] * 64 % 1 == 0).sum())

    _, before = on_ladder(7)
    result, after = on_ladder(12)
    assert 0 < before < after
    assert (result.suggest(2, purpose="posterior")["t"] * 64).tolist() == [17, 18]

    ACQUISITIONS.registered.clear()
    with pytest.raises(torchcal.InputError, match="ladder.py" if way == "file" else "campaign.acquisition"):
        torchcal.load(tmp_path / "out").suggest(2, purpose="posterior")


@pytest.mark.slow
def test_each_rule_beats_a_space_filling_design_and_prior_draws_do_not():
    errors = acquisitions.compare(seeds=8)

    def is_better(name):
        """With no real difference, a rank test at this level passes one time in a hundred."""
        ranks = stats.mannwhitneyu(errors[name], errors["design"], alternative="less")
        return ranks.pvalue < 0.01 and errors[name].median() < 0.5 * errors["design"].median()

    assert is_better("variance") and is_better("posterior") and not is_better("prior"), errors
