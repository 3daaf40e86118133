"""Whole jobs with a sparse model, a curve or a category; and the real studies, where their folder is given."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import torchcal
from experiments.common.synthetic import curve_study
from experiments.validation.real_studies import spotweld

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

BRIEF = {"workers": 1, "progress": False, "chains": 2, "warmup": 40, "draws": 60}


def test_the_sparse_models_find_the_truth_and_say_that_they_are_approximate(monkeypatch):
    monkeypatch.setattr("torchcal.emulator.builtin.sparse.PANEL", 50)
    a, b = qmc.Halton(2, seed=0).random(240).T
    outputs = {"u": np.sin(2 * a) + b, "v": a * b}
    study = torchcal.Study(
        runs={"a": a, "b": b, **outputs},
        success=a + b < 1.3,
        parameters=["a", "b"],
        outputs={"u": {"observed": np.sin(1.4) + 0.2, "noise_sd": 0.02}, "v": {"observed": 0.14, "noise_sd": 0.01}},
        emulator={"approximation": "sparse", "rank": 20},
        classifier={"approximation": "sparse", "rank": 60},
        weight=lambda theta: theta["a"] > 0.4,
    )
    result = torchcal.calibrate(study, **BRIEF)
    table = result.summary()
    assert (abs(table["q50"] - [0.7, 0.2]) < table["sd"]).all() and table["sd"].max() < 0.1
    assert sum("approximate" in note for note in result.details["notes"]) == 2
    assert result.details["emulator"]["leave_one_out"]["u"]["runs"] == 100 and torchcal.figures.emulator(result).axes
    assert list(result.admissible({"a": [0.6, 0.7], "b": [0.6, 0.7]})["p_admissible"].round()) == [1, 0]


@pytest.mark.parametrize("bias", ["none", "wave"])
def test_a_curve_with_gaps(bias):
    study, truth = curve_study(0, bias, runs=40, points=16)
    result = torchcal.calibrate(study, **BRIEF)
    table = result.summary()
    assert (abs(table["mean"] - pd.Series(truth)) < 4 * table["sd"]).all() and table["sd"].max() < 0.2
    assert result.details["failed"] == 0 and "imputed" in " ".join(result.details["notes"])
    assert ("discrepancy.length.position" in result.draws) == (bias != "none")
    assert len(torchcal.figures.fit(result).axes[0].collections) > 0  # a band


@pytest.mark.slow
def test_a_category_acts_on_the_output_and_on_the_failures():
    t, material = np.repeat(np.linspace(0, 1, 16), 2), np.tile(["oak", "tin"], 16)
    study = torchcal.Study(
        runs={"material": material, "t": t, "y": np.where(material == "oak", t, 2 - t**2)},
        success=(material == "oak") | (t < 0.6),
        field={"material": ["oak", "tin"], "y": [0.3, 1.91]},
        inputs={"material": {"categorical": True}},
        parameters=["t"],
        outputs={"y": {"noise_sd": 0.03}},
        discrepancy={"mean": "zero"},
        hyperparameters={"discrepancy.sd": 0.01},
    )
    result = torchcal.calibrate(study, **BRIEF)
    assert result.draws["t"].median() == pytest.approx(0.3, abs=0.03)
    found = result.admissible({"material": ["oak", "tin"], "t": [0.85, 0.85]})
    assert list(found["p_success"].round()) == [1, 0] and found["p_admissible"].max() < 0.1
    np.testing.assert_allclose(result.predict({"material": ["tin", "oak"]})["y_mean"], [1.91, 0.3], atol=0.05)


@pytest.fixture
def data():
    if not os.environ.get("TORCHCAL_REFERENCE_DIR"):
        pytest.skip("TORCHCAL_REFERENCE_DIR is not set, and the real studies are not part of the project")
    return Path(os.environ["TORCHCAL_REFERENCE_DIR"]) / "data"


@pytest.mark.slow
def test_the_spot_welds_noise_and_held_out_measurements(data):
    """The replicates' pooled sd is 0.448, with a standard error of 0.03. Coverage has one of 0.027 or more."""
    figures = spotweld(data / "spotweld", None, **BRIEF)
    assert figures["noise_sd"] == pytest.approx(0.448, abs=0.03)
    assert 0.8 < figures["held_out_coverage"] < 0.99
