"""Small studies on which calibration tools go wrong. Each raises its own check and no other, or gives its value."""

import numpy as np
import pytest
from support.commands import ROOT, cli, sets, summary

import torchcal
from torchcal.checks.causes import order_causes
from torchcal.checks.check import Check

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
STUDIES = ROOT / "tests" / "studies"
BRIEF = {"chains": 2, "warmup": 40, "draws": 60, "workers": 1, "progress": False}


def study_of(name):
    return torchcal.Study.from_file(STUDIES / name / "study.toml")


def flags(result):
    return {name for name, check in result.checks.items() if not check["ok"]} - {"converged"}


@pytest.mark.parametrize(
    ("name", "check", "words"),
    [
        ("clean", None, ""),
        ("fill_value", "runs", "100"),
        ("stopped_early", "runs", "row"),
        ("one_at_a_time", "design", "at a time"),
        ("fractions", "design", ""),
        ("misfit", "fit", "6 of the 6"),
        ("typo", "outliers", "field.csv, row 9 is 40 sd off"),
        ("rough_emulator", "emulator", "noise sd of 0.03"),
        ("absorbed", "identified", 'absorbs "t"'),
        ("at_bound", "bounds", "point to about 0.36"),
    ],
)
def test_a_fault_raises_its_own_check_alone(name, check, words):
    result = torchcal.calibrate(study_of(name), coupling="none", **BRIEF)
    assert flags(result) == {check} - {None}
    if check:
        assert words in result.checks[check].message and result.warnings.count(result.checks[check].message) == 1
        assert result.trustworthy is False


def test_the_default_prior_does_not_cut_a_loud_noise_short():
    """With theta free to fit the mean, the noise's posterior is close to that of a normal sample's sd."""
    study = study_of("loud_noise")
    result = torchcal.calibrate(study, **BRIEF | {"draws": 150})
    row = result.details["hyperparameters"]["noise.sd"]
    assert abs(row["q50"] - 0.74) < 4 * 1.25 * row["sd"] / row["ess_bulk"] ** 0.5 and not flags(result)
    paper = torchcal.calibrate(study.with_settings({"discrepancy.priors": "paper"}), **BRIEF)
    assert flags(paper) == {"bounds"} and "noise.sd piles up" in paper.checks["bounds"].message


def test_replicates_show_a_misfit_that_an_estimated_noise_hides():
    rng, t, x = np.random.default_rng(0), np.linspace(0, 1, 25), np.repeat(np.linspace(0, 1, 6), 3)
    runs = {"x": (own := rng.permutation(t)), "t": t, "y": own * (1 + t)}
    field = {"x": x, "y": 1.5 * x + 0.15 * np.cos(12 * x) + 0.02 * rng.normal(size=18)}
    study = torchcal.Study(
        runs=runs, field=field, inputs=["x"], parameters=["t"], outputs=["y"], discrepancy={"enabled": False}
    )
    result = torchcal.calibrate(study, **BRIEF)
    assert flags(result) == {"fit"} and "replicates" in result.checks["fit"].message


@pytest.mark.parametrize(("repeats", "expected"), [(4, set()), (1, {"emulator"})])
def test_a_stochastic_simulators_scatter_is_noise_once_repeats_show_it(repeats, expected):
    t = np.repeat(np.linspace(0, 1, 160 // repeats), repeats)
    runs = {"t": t, "y": 2 * t + 0.1 * np.random.default_rng(0).normal(size=160)}
    study = torchcal.Study(runs=runs, parameters=["t"], outputs={"y": {"observed": 1.0, "noise_sd": 0.05}})
    assert flags(torchcal.calibrate(study.with_settings({"emulator.fit": "runs_only"}), **BRIEF)) == expected


def test_parameters_with_no_effect_or_a_trade_off_get_a_note():
    a, b, c = np.random.default_rng(0).random((3, 30))
    outputs = {"y": {"observed": 1.0, "noise_sd": 0.05}}
    study = torchcal.Study(runs={"a": a, "b": b, "c": c, "y": a + b}, parameters=["a", "b", "c"], outputs=outputs)
    result = torchcal.calibrate(study, **BRIEF)
    notes = " ".join(result.details["notes"])
    assert not flags(result) and '"c": it has too little effect' in notes and '"a" and "b": each trades off' in notes


def test_a_consequence_names_its_first_cause():
    failed = dict.fromkeys(("converged", "design", "fit", "bounds"), Check(False, "Found."))
    rulings = order_causes(failed | {"runs": Check(True, "Fine.")}, [("fit", "bounds")])
    assert {name: (ruling.ok, ruling.follows_from) for name, ruling in rulings.items()} == {
        "converged": (False, None),
        "runs": (True, None),
        "design": (False, None),
        "fit": (True, "design"),
        "bounds": (True, "design"),
    }


def test_the_verdict_comes_first_and_strict_ends_with_3(tmp_path, real_report):
    brief = sets(*(f"sampler.{key}={BRIEF[key]}" for key in ("chains", "warmup", "draws", "workers")))
    ended = cli("run", STUDIES / "typo" / "study.toml", "--out", tmp_path, *brief, *sets("sampler.coupling=none"))
    found, page = summary(tmp_path), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ended.status == 0 and ended.out.startswith("NOT TRUSTWORTHY") and "Warning (outliers): 1 meas" in ended.err
    assert found["trustworthy"] is False and found["checks"] == torchcal.load(tmp_path).checks
    assert page.index('id="verdict"') < page.index('id="check-outliers"') < page.index('"#figure-residuals"')
    assert cli("resume", tmp_path, "--strict").status == 3


@pytest.mark.slow
def test_a_sound_study_passes_strictly(tmp_path):
    ended = cli("run", STUDIES / "clean" / "study.toml", "--out", tmp_path, "--strict", *sets("sampler.workers=1"))
    found = summary(tmp_path)
    assert ended.status == 0 and ended.out.startswith("Trustworthy: 9 checks") and not found["warnings"]
    assert found["automatic"]["sampler.coupling"] == "marginal" and abs(found["parameters"]["t"]["q50"] - 0.404) < 0.02


@pytest.mark.slow
def test_auto_turns_to_cut_where_the_best_fit_fails():
    result = torchcal.calibrate(study_of("best_fit_fails"), **BRIEF)
    assert result.study.settings.sampler.coupling == "cut" and flags(result) == {"failures"}
    assert abs(result.draws["t"].median() - 0.797) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize(("name", "median", "room"), [("far_failure", 0.774, 0.04), ("flat_start", 0.408, 0.02)])
def test_an_awkward_table_gives_the_right_value(name, median, room):
    assert abs(torchcal.calibrate(study_of(name), **BRIEF).draws["t"].median() - median) < room


@pytest.mark.slow
def test_repeated_failures_are_counted():
    result = torchcal.calibrate(study_of("repeated_failures"), **BRIEF)
    assert abs(result.admissible({"t": [0.85]})["p_success"].item() - 0.2) < 0.12
