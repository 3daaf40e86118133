"""The kernels and priors that a result hands out, and `model = "paper"`."""

import gpytorch
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from support.cases import CASES, make_study, tables
from support.commands import STUDY
from support.dense import product, tensor
from torch.testing import assert_close

import torchcal
from torchcal.classifiers.setup import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

POINTS = torch.rand(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
BRIEF = {"progress": False, "workers": 1, "draws": 5, "warmup": 4, "chains": 1, "coupling": "none"}


@pytest.fixture(scope="module")
def result():
    return torchcal.calibrate(torchcal.Study.from_file(STUDY), **BRIEF | {"coupling": "marginal", "max_minutes": 0.005})


def test_the_kernels_are_at_the_posterior_medians(result):
    kernels, draws, scale = result.kernels, result.draws, result.study.outputs[0].scale
    assert set(kernels) == {"emulator", "discrepancy", "classifier"}
    assert all(isinstance(kernel, gpytorch.kernels.Kernel) for kernel in kernels.values())
    for part, columns in (("emulator", ["x", "t"]), ("discrepancy", ["x"])):
        names = [f"{part}.sd", *(f"{part}.length.{column}" for column in columns)]
        medians, points = tensor(draws[names].to_numpy()).median(0).values, POINTS[:, : len(columns)]
        expected = (medians[0] / scale) ** 2 * product("squared_exponential", points, points, medians[1:])
        assert_close(kernels[part](points).to_dense(), expected)


def test_each_output_has_a_batch_entry():
    study = make_study(tables(**CASES["ragged_outputs"][0]), model="paper")
    result = torchcal.calibrate(study, **BRIEF)
    fixed, found = result.details["emulator"]["fixed"], result.kernels["emulator"](POINTS).to_dense()
    for output, covariance in zip(study.outputs, found, strict=True):
        lengths = tensor([fixed[f"emulator.{output.name}.length.{column}"] for column in "xab"])
        variance = (fixed[f"emulator.{output.name}.sd"] / output.scale) ** 2
        assert_close(covariance, variance * product("squared_exponential", POINTS, POINTS, lengths))


def test_every_sampled_quantity_has_its_prior(result):
    priors, classifier = result.priors, result.classifier_draws.add_prefix("classifier.")
    draws = dict(result.draws.iloc[:, 2:].items()) | dict(classifier.iloc[:, 2:].items())
    assert list(priors) == list(draws) and all(isinstance(prior, dist.Distribution) for prior in priors.values())
    assert all(priors[name].log_prob(tensor(own.to_numpy())).isfinite().all() for name, own in draws.items())
    assert float(priors["emulator.sd"].high) == pytest.approx(3 * result.study.outputs[0].scale)


PAPER = {
    "emulator.mean": "constant",
    "emulator.lengths": "paper",
    "emulator.far_runs": "full",
    "emulator.intervals": "paper",
    "discrepancy.priors": "paper",
    "classifier.name": "clipped_gp",
    "classifier.lengths": "paper",
    "classifier.warp": False,
    "sampler.coupling": "marginal",
}


def setting(study, dotted):
    section, key = dotted.split(".")
    return getattr(getattr(study.settings, section), key)


@pytest.mark.parametrize(("model", "lengths"), [("auto", "scaled"), ("paper", "paper")])
def test_the_papers_classifier_keeps_its_priors_with_many_columns(model, lengths):
    names = [f"t{i}" for i in range(9)]
    design = np.random.default_rng(0).uniform(size=(9, 40))
    study = torchcal.Study(
        runs=dict(zip(names, design, strict=True)) | {"y": np.where(design[0] < 0.7, design.sum(0), np.nan)},
        field={"y": [4.0]},
        parameters={name: [0, 1] for name in names},
        outputs={"y": {"noise_sd": 0.1}},
        classifier={"name": "clipped_gp"},
        model=model,
    )
    classifier = Recipe.of(study, False, torch.device("cpu")).build()
    assert classifier.options["lengths"] == lengths


def test_the_papers_model_is_one_key_and_a_key_that_is_set_wins(tmp_path):
    study = make_study(model="paper")
    assert {key: setting(study, key) for key in PAPER} == PAPER and study.outputs[0].transform == "none"
    assert setting(study.with_settings({"emulator.mean": "linear"}), "emulator.mean") == "linear"
    assert make_study(model="paper", outputs={"y_1": {"transform": "log"}}).outputs[0].transform == "log"
    back = study.with_settings({"model": "auto"})
    assert {setting(back, key) for key in PAPER} == {"auto"} and back.outputs[0].transform == "auto"
    assert torchcal.Study.from_file(STUDY, ["model=paper"]).settings.emulator.far_runs == "full"
    with pytest.raises(torchcal.InputError, match='^model: "papr" is not allowed'):
        make_study(model="papr")

    spelt_out = make_study(outputs={"y_1": {"transform": "none"}}).with_settings(PAPER)
    result = torchcal.calibrate(study, out=tmp_path, **BRIEF)
    assert result.draws.equals(torchcal.calibrate(spelt_out, **BRIEF).draws)
    assert setting(torchcal.load(tmp_path).study, "emulator.lengths") == "paper"
