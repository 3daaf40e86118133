"""The study file, overrides and settings."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchcal.errors import InputError
from torchcal.study import Study, parse_overrides

TINY = Path(__file__).parents[1] / "studies" / "tiny"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_saved_on_windows(tmp_path, encoding):
    shutil.copytree(TINY, tmp_path / "data")
    text = (TINY / "study.toml").read_text().replace("runs.csv", r"data\runs.csv")
    text = "# Étude\n" + text.replace('"field.csv"', r"'data\FIELD.csv'").replace('"uniform"', "“uniform”")
    (tmp_path / "study.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    study, clean = Study.from_file(tmp_path / "study.toml"), Study.from_file(TINY / "study.toml")
    assert_array_equal(study.run_y, clean.run_y)
    assert_array_equal(study.field_y, clean.field_y)
    assert study.settings == clean.settings


def test_overrides_are_toml_or_else_text():
    parsed = parse_overrides(["a.b=1", "a.c = true", "a.d=cuda:1", "a.e=[0, 1.5]", "a.f=x=y"])
    assert parsed == {"a.b": 1, "a.c": True, "a.d": "cuda:1", "a.e": [0, 1.5], "a.f": "x=y"}


def test_overrides_reach_every_section():
    overrides = ["sampler.seed=3", "parameters.t.bounds=[0.2, 0.9]", "outputs.y.noise_sd=0.1"]
    overrides += [f"hyperparameters.{line}" for line in ("emulator.sd.bounds=[0, 5]", "classifier.mean.fixed=-1")]
    overrides += ["hyperparameters.classifier.length.fixed=0.5", "hyperparameters.classifier.length.t.fixed=0.2"]
    study = Study.from_file(TINY / "study.toml", overrides)
    assert (study.settings.sampler.seed, study.parameters[0].bounds, study.field_noise[0, 0]) == (3, (0.2, 0.9), 0.1)
    assert {name: str(prior) for name, prior in study.hyperparameters.items()} == {
        "emulator.sd": "uniform on [0, 5]",
        "classifier.mean": "fixed at -1",
        "classifier.length": "fixed at 0.5",
        "classifier.length.t": "fixed at 0.2",
    }


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.chain=2", r'study.toml: sampler.chain is an unknown key.\nDid you mean "chains"'),
        ("sampeler.chains=2", 'Did you mean "sampler"'),
        ("sampler.chains=true", "whole number"),
        ("sampler.draws=10.5", "whole number"),
        ("sampler.coupling=marginl", 'the nearest is "marginal"'),
        ("sampler.device=gpu", "cuda"),
        ("admissibility.p_tol=1", "below 1"),
        ("admissibility.bank=100", "at least 2000"),
        ("admissibility.slice=feild", 'the nearest is "field"'),
        ("admissibility.slice=table", "names no table"),
        ("emulator.nugget=nan", "emulator.nugget"),
        ("classifier.trees=3", "classifier.trees is an unknown key"),
        ("runs.file=run.csv", 'Did you mean "runs.csv"'),
        ("runs.file.name=a", "holds a value"),
        ("seed=1", "section.key=value"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(InputError, match=message):
        Study.from_file(TINY / "study.toml", [override])


def test_with_settings_remembers_what_was_given(make):
    study = make(sampler={"chains": 2})
    changed = study.with_settings({"sampler.seed": 1, "classifier.kernel": "matern32"})
    assert changed.settings.sampler.model_fields_set == {"chains", "seed"}
    assert changed.settings.classifier.model_fields_set == {"kernel"}
    assert (study.settings.sampler.seed, changed.settings.sampler.seed) == (0, 1)
    assert changed.settings.model_dump()["sampler"]["draws"] == "auto"
    with pytest.raises(InputError, match='Did you mean "sampler.seed"'):
        study.with_settings({"smpler.seed": 1})


def test_plugin_options(make):
    study = make(classifier={"name": "forest", "trees": 3})
    assert study.with_settings({"sampler.seed": 1}).settings.classifier.model_extra == {"trees": 3}
    assert study.with_settings({"classifier.name": "probit_gp"}).settings.classifier.model_extra == {}
    with pytest.raises(InputError, match='Did you mean "kernel"'):
        make(classifier={"name": "forest", "kernal": "matern32"})


def test_slices(make, tmp_path):
    study = make(admissibility={"slice": {"x": [0, 4], "Weight": [1, 3]}}).with_settings({"sampler.seed": 1})
    assert study.settings.admissibility.slice == "table"
    assert (study.slice_x.tolist(), study.slice_weights.tolist()) == ([[0], [0.5]], [0.25, 0.75])
    assert study.with_settings({"admissibility.slice": 20}).slice_x is None
    field = make(field={"x": [2, 2, 6], "y": [1, 2, 3]}, admissibility={"slice": "field"})
    assert_allclose(np.column_stack([field.slice_x, field.slice_weights]), [[0.25, 2 / 3], [0.75, 1 / 3]])

    shutil.copytree(TINY, tmp_path, dirs_exist_ok=True)
    (tmp_path / "g.csv").write_text("x\n0.25\n0.5\n")
    assert Study.from_file(tmp_path / "study.toml", ["admissibility.slice=g.csv"]).slice_x.tolist() == [[0.25], [0.5]]
    with pytest.raises(InputError, match='row 2, column "weight"'):
        make(admissibility={"slice": {"x": [0, 4], "weight": [1, -3]}})
