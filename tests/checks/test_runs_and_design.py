"""The two checks that need no sampling."""

import json

import numpy as np
import pytest
from support.commands import cli

from experiments.validation import screening
from torchcal.checks.design import check_design
from torchcal.checks.runs import check_runs
from torchcal.study import Study


def study_of(points, y=None, bounds=(0, 1)):
    runs = {f"t{j}": column for j, column in enumerate(points.T)}
    y = np.exp(points).sum(axis=1) if y is None else y
    return Study(runs=runs | {"y": y}, parameters=dict.fromkeys(runs, bounds), outputs=["y"])


def square(n=60, d=2):
    return np.random.default_rng(0).uniform(size=(n, d))


def posterior(*centre):
    return np.array(centre) + 0.01 * np.random.default_rng(1).normal(size=(400, len(centre)))


@pytest.mark.parametrize("kind", screening.SOUND)
def test_sound_studies_pass(kind):
    """At a rate of 1 in 100, two of four are flagged with a chance below 1 in 1,000."""
    assert max(screening.flagged(screening.SOUND[kind], 4).values()) <= 1


@pytest.mark.parametrize("kind", screening.FAULTY)
def test_faulty_studies_are_flagged(kind):
    check, make = screening.FAULTY[kind]
    assert screening.flagged(make, 6)[check] >= 4


@pytest.mark.parametrize("fill", [100, 0, 3.5])
def test_a_fill_is_named_once_with_its_rows(fill):
    points = square()
    failed = points[:, 0] > 0.8
    study = study_of(points, np.where(failed, fill, np.exp(points).sum(axis=1)))
    check = check_runs(study)
    assert not check.ok and study.warnings == [check.message]
    assert f"rows {np.flatnonzero(failed)[0] + 1}," in check.message and f'"y" is {fill},' in check.message


def test_a_far_run_is_flagged_whether_or_not_it_is_set_aside():
    points = np.vstack([square(d=1), [[5000]]])
    aside, kept = (study_of(points, points[:, 0] % 7, bounds) for bounds in ((0, 1), (0, 5000)))
    assert not check_runs(aside).ok and "set aside" in check_runs(aside).message
    assert not check_runs(kept).ok and "row 61" in check_runs(kept).message


def test_a_posterior_away_from_the_runs():
    points = square(200)
    for kept, outside, text in (
        (points[:, 0] < 0.7, (0.95, 0.5), "outside the runs' range"),
        (abs(points[:, 0] - 0.5) > 0.2, (0.5, 0.5), "where there is no run"),
        (points.sum(axis=1) < 1, (0.7, 0.7), 'combination of "t0" and "t1"'),
    ):
        study = study_of(points[kept])
        assert check_design(study).ok and check_design(study, posterior(0.2, 0.3)).ok
        assert text in check_design(study, posterior(*outside)).message


def test_a_posterior_anywhere_in_a_filled_box_passes():
    generator, flagged = np.random.default_rng(2), 0
    for _ in range(100):
        d = generator.integers(1, 8)
        study = study_of(generator.uniform(size=(generator.integers(3, 15) * d + 3, d)))
        flagged += not check_design(study, posterior(*generator.beta(0.5, 0.5, d)).clip(0, 1)).ok
    assert flagged <= 3


def test_a_wide_prior_matters_only_if_the_posterior_follows_it():
    study = study_of(square(d=1), bounds=(0, 4))
    assert [check_design(study).message] == [check_design(study, posterior(0.8)).message] == study.warnings
    assert check_design(study, posterior(0.1)).ok


def test_the_command(tmp_path):
    (tmp_path / "runs.csv").write_text("a,b,y\n" + "".join(f"{a},{1 - a},{a * a}\n" for a in square(d=1)[:, 0]))
    (tmp_path / "s.toml").write_text('runs.file = "runs.csv"\nparameters = { a = {}, b = {} }\noutputs.y = {}')
    plain, strict = cli("check", tmp_path / "s.toml"), cli("check", tmp_path / "s.toml", "--json", "--strict")
    facts = json.loads(strict.out)
    assert (plain.status, strict.status, facts["trustworthy"], facts["checks"]["runs"]["ok"]) == (0, 3, False, True)
    assert (plain.out + plain.err).count('"b" follows from "a"') == 1
