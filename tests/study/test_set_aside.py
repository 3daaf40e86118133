"""Data that a study leaves out, or must not, and what it says about that."""

import numpy as np
import pytest
from numpy.testing import assert_equal

from torchcal.study import Study
from torchcal.study.assembly.far import far_values


def design(n=30):
    x, t = np.random.default_rng(0).uniform(size=(2, n))
    return {"x": x, "t": t, "y": np.where(t < 0.8, x + t, np.nan)}


@pytest.mark.parametrize("entry", [{}, {"bounds": [0, 1]}])
@pytest.mark.parametrize("far", [{"t": 5000, "y": np.nan}, {"t": -40, "y": 1e4}, {"x": 300}])
def test_a_far_run_changes_nothing(make, entry, far):
    keywords = {"inputs": {"x": entry}, "parameters": {"t": entry}, "field": {"x": [0.2, 0.6], "y": [0.5, 1]}}
    row = {"x": 0.5, "t": 0.5, "y": 1} | far
    study = make(runs={name: np.append(values, row[name]) for name, values in design().items()}, **keywords)
    plain = make(runs=design(), **keywords)
    for name in ("inputs", "parameters", "outputs", "run_x", "run_t", "run_y"):
        assert_equal(getattr(study, name), getattr(plain, name))
    (warning,) = study.warnings
    assert "row 31" in warning and "set aside" in warning


def test_long_tails_and_clusters_are_not_far():
    generator = np.random.default_rng(0)
    draws = [
        lambda n: generator.normal(size=n),
        lambda n: 10 ** generator.uniform(-8, 0, n),
        lambda n: generator.lognormal(0, 1.5, n),
        lambda n: np.append(generator.uniform(size=n // 5 + 3), generator.normal(0.4, 1e-3, n)),
    ]
    assert sum(far_values(draw(n)).any() for draw in draws for n in range(10, 110)) <= 4
    slipped = np.append(generator.uniform(0.2, 1, 35), 1000 * generator.uniform(0.2, 1, 5))
    assert far_values(slipped).tolist() == [False] * 35 + [True] * 5


def test_a_random_simulator_keeps_its_repeats():
    t = np.repeat([0.1, 0.5, 0.9], 10)
    y = np.where((t > 0.6) & (np.arange(30) % 10 < 8), np.nan, t)
    study = Study(runs={"t": t, "y": y}, parameters=["t"], outputs=["y"])
    assert (len(study.success), study.success[20:].mean(), study.warnings) == (30, 0.2, [])
    assert "taken to be random" in study.notes[0]


@pytest.mark.parametrize(("measured", "warnings"), [(1.05, 0), (2, 1)])
def test_a_constant_output_is_set_aside(measured, warnings):
    t = np.linspace(0, 1, 6)
    study = Study(
        runs={"t": t, "start": np.ones(6), "a": t, "b": 2 * t},
        parameters=["t"],
        outputs={"start": {"observed": measured}, "a": {"observed": 0.5}, "b": {"observed": 1}},
        noise_covariance=np.diag([0.01, 0.04, 0.09]),
    )
    study.require_calibration()
    assert [output.name for output in study.outputs] == ["a", "b"] and '"start" (1)' in study.notes[0]
    assert study.noise_covariance.tolist() == [[0.04, 0], [0, 0.09]] and len(study.warnings) == warnings
    assert len(study.with_runs({"t": [0.3], "start": [2], "a": [0.3], "b": [0.6]}).outputs) == 3


def test_unused_field_columns_are_named(make):
    runs = design()
    runs["y_a"] = runs.pop("y")
    study = make(runs=runs, inputs=None, outputs=["y_*"], field={"x": [0.1, 0.2], "y_a": [1, 1], "y_b": [2, 2]})
    assert 'have "x", which the study does not use' in study.notes[0]
    assert '"y_b" match outputs.y_*' in study.warnings[0]
