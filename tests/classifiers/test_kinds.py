"""Several kinds of failure: how they are read, sorted, learnt and reported."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy.stats import qmc
from support.cases import CPU
from support.dense import tensor

import torchcal
from torchcal.classifiers.kinds import latent_kernels
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.classifiers.setup import Recipe
from torchcal.gp.kernels import scaled
from torchcal.planning.success import SuccessProbability
from torchcal.plugin import Classifier
from torchcal.study.kinds import sort_failures

UNIT = dict.fromkeys("abc", {"bounds": [0, 1]})
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


def runs(count=60):
    """A high `a` overheats before a high `b` can diverge."""
    table = pd.DataFrame(qmc.LatinHypercube(3, seed=0).random(count), columns=list("abc"))
    why = np.where(table.a > 0.75, "<Overheated>", np.where(table.b > 0.7, "diverged", ""))
    return table.assign(why=why, y=np.where(why == "", table.sum(axis=1), np.nan))


def study(table=None, **keywords):
    keywords = {"reason": "why", "outputs": {"y": {"observed": 1.0, "noise_sd": 0.1}}} | keywords
    return torchcal.Study(runs=runs() if table is None else table, parameters=UNIT, **keywords)


@pytest.mark.parametrize(
    ("reasons", "expected"),
    [
        (["1"] * 7 + ["2"] * 6, {"1": 7, "2": 6}),
        (["Slow"] * 4 + ["slow"] * 3 + [""] * 6, {"Slow": 7, "no reason given": 6}),
        (["a"] * 9 + ["b"] * 2, {}),
        (["a"] * 9 + ["b"] * 6 + ["c"], {"a": 9, "b, and other reasons": 7}),
        (["a"] * 9 + list("bcdefg"), {"a": 9, "other reasons": 6}),
        (list("abcde") * 6, {"a": 6, "b": 6, "c": 6, "d, and other reasons": 12}),
        (
            [f"exit status {3 + i % 2}: dt = {i / 7:.2e}" for i in range(12)],
            {"exit status 3: dt = #": 6, "exit status 4: dt = #": 6},
        ),
        (
            [f"stalled at step {i}" for i in range(7)] + [f"KeyError: {key}" for key in "uvwxyz"],
            {"stalled at step #": 7, "KeyError": 6},
        ),
    ],
)
def test_reasons_become_kinds(reasons, expected):
    kinds = sort_failures(np.array(["ignored", *reasons], object), np.arange(len(reasons) + 1) == 0)
    assert {name: (kinds.codes == i).sum() for i, name in enumerate(kinds.names)} == expected
    assert kinds.codes[0] == -1 and kinds.note


def test_the_reasons_are_read_from_any_shape_of_table_and_are_stored():
    table = runs().assign(run=range(60))
    expected = table.why[table.why != ""].value_counts().to_dict()
    status = table.assign(why=table.why.replace("", "ok"))
    joined = [table[["run", "a", "b", "c", "y"]], table.loc[table.why != "", ["run", "why"]][::-1]]
    told = table.assign(reason=table.why, status=np.where(table.why == "", "ok", "failed")).drop(columns="why")
    for own in (
        study(),
        study(status, success={"column": "why", "values": ["ok"]}),
        study(joined, id="run"),
        torchcal.Study.from_payload(*study().to_payload()),
        study(table[:20]).with_runs(told[20:]),
    ):
        assert own.describe()["kinds"] == expected
    assert study(reason=None).describe()["kinds"] == {}
    for column, words in (("wye", '"wye"'), ("a", "is an input, a parameter or an output")):
        with pytest.raises(torchcal.InputError, match=words):
            study(reason=column)


@torch.no_grad()
def test_a_kind_learns_from_its_own_failures_alone_and_the_chances_multiply():
    table, points = runs(), torch.tensor(qmc.Halton(3, seed=0).random(40))
    together = QuickFit(Recipe.of(study(), False, CPU), 0).p_success(points)
    apart = [study(table[table.why.isin(["", why])], reason=None) for why in ("diverged", "<Overheated>")]
    first, second = (QuickFit(Recipe.of(own, False, CPU), 0).p_success(points) for own in apart)
    torch.testing.assert_close(together, first * second)
    torch.testing.assert_close(SuccessProbability(study(), CPU, 0).of_runs(points), together)


@torch.no_grad()
def test_a_bank_admits_what_every_kind_admits():
    fit = QuickFit(Recipe.of(study(classifier="probit_regression"), False, CPU), 0)
    bank, points = fit.bank, torch.tensor(qmc.Halton(3, seed=0).random(40))
    (first, second), index = bank.kinds.values(), bank.members()
    assert torch.equal(bank.matrix(points, index), first.matrix(points, index) & second.matrix(points, index))
    assert not torch.equal(first.matrix(points, index), bank.matrix(points, index))
    single = fit.classifier.realise({name: value[3] for name, value in bank.stored.items()}, bank.seeds[3])
    torch.testing.assert_close(single(points), bank.latent(points, index)[3])


@pytest.mark.slow
def test_the_result_says_which_parameter_causes_which_kind(tmp_path, real_report):
    brief = {"draws": 20, "warmup": 20, "workers": 1, "progress": False, "coupling": "paper"}
    torchcal.calibrate(study(), out=tmp_path / "out", **brief)
    result = torchcal.load(tmp_path / "out")
    kinds = result.details["classifier"]["kinds"]
    assert {name: kind["causes"] for name, kind in kinds.items()} == {"<Overheated>": ["a"], "diverged": ["b"]}
    chances = result.admissible({"a": [0.3, 0.95, 0.3], "b": [0.3, 0.3, 0.95], "c": [0.5] * 3})
    assert chances["p_admissible"].round().tolist() == chances["p_success"].round().tolist() == [1, 0, 0]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Kind of failure" in page and "&lt;Overheated&gt;" in page and "<Overheated>" not in page


class Counting(Classifier):
    """Everything that it reports is the number of failures that it learns from."""

    name = "counting"

    def start(self, chains, generator):
        return {"variance": (~self.runs.success).sum().double().expand(chains)}

    def advance(self, state, generator, tuning):
        return state | dict.fromkeys(("_accepted", "_failures", "_divergences"), state["variance"])

    def realise(self, state, seed):
        return lambda points: points[:, 0]

    def latent_kernel(self, hyperparameters):
        return scaled(RBFKernel(), tensor(hyperparameters["variance"]))

    def declared_priors(self):
        return {"variance": dist.Exponential((~self.runs.success).sum().double())}


def test_each_kind_has_its_own_kernel_and_priors_and_their_counts_add_up():
    failures = runs().why.value_counts().drop("").to_dict()
    classifier = replace(Recipe.of(study(), False, CPU), plugin=Counting).build()
    generator = torch.Generator()
    sampler = ClassifierSampler(classifier, generator)
    drawn = sampler.run(sampler.start(2, generator), 3, False, generator)
    total = sum(failures.values())
    assert drawn.rates["acceptance"] == total / 2
    assert drawn.rates["count.divergences"] == drawn.rates["count.failed_factorisations"] == 2 * 3 * total

    kernels = latent_kernels(classifier, dict(zip(sampler.names, drawn.trace[0, 0].tolist(), strict=True)))
    priors = classifier.declared_priors()
    assert list(priors) == sampler.names and len(kernels) == 2
    for kind, count in failures.items():
        assert kernels[f"classifier ({kind})"].outputscale.item() == pytest.approx(count)
        assert priors[f"variance ({kind})"].rate == count
