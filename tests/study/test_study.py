"""What a study makes of its tables and entries, awkward ones included."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchcal.errors import InputError
from torchcal.study.neighbours import SAME_POINT, shared_points


def warned(study, text):
    return any(text in warning for warning in study.warnings)


def extended(runs, **row):
    return {name: np.append(values, row[name]) for name, values in runs.items()}


def test_scales_follow_the_method(make, runs):
    study = make(inputs={"x": {"bounds": [-2, 6]}}, parameters={"t": {"bounds": [12, 30]}})
    assert_allclose(study.run_x[:, 0], (runs["x"] + 2) / 10)
    assert_allclose(study.run_t[:, 0], (runs["t"] - 10) / 20)
    assert_allclose(study.field_x, [[0.4], [0.8]])
    assert study.parameters[0].bounds == (12, 30)
    assert study.success.tolist() == [True] * 5 + [False] * 3
    assert_allclose([study.outputs[0].centre, study.outputs[0].scale], [3, math.sqrt(10.5 / 6)])
    assert np.isnan(study.field_noise).all()
    study.require_calibration()


@pytest.mark.parametrize(("factor", "offset"), [(1e-15, 0), (1, 1e12), (1e200, 0), (1e-200, 0)])
def test_tiny_and_offset_outputs(make, runs, factor, offset):
    field = {"x": [2, 6], "y": np.array([2.5, 3.5]) * factor + offset}
    study = make(runs=runs | {"y": runs["y"] * factor + offset}, field=field)
    study.require_calibration()
    assert_allclose(study.outputs[0].scale, factor * math.sqrt(10.5 / 6), rtol=1e-12)
    assert study.warnings == []


def test_priors(make):
    def parameter(**entry):
        return make(parameters={"t": entry}).parameters[0]

    assert str(parameter().prior) == "uniform on [10, 20]"
    assert str(parameter(prior="normal", mean=15, sd=2).prior) == "normal(15, 2) on [-inf, inf]"
    assert str(parameter(prior="beta", alpha=2, beta=3).prior) == "beta(2, 3) on [10, 20]"
    assert (parameter(fixed=21).prior.value, parameter(fixed=21).high) == (21, 21)
    log = parameter(prior="log_uniform", bounds=[1, 100])
    assert_allclose(log.to_unit([1, 10, 100]), [[0], [0.5], [1]])
    assert_allclose(log.from_unit([[0.5]]), [10])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"t": {"bounds": [20, 10]}}}, "wrong way round"),
        ({"parameters": {"t": {"bonds": [10, 20]}}}, 'Did you mean "bounds"'),
        ({"parameters": {"t": {"mean": 15, "sd": 1}}}, 'write prior = "normal"'),
        ({"parameters": {"t": {"prior": "normal", "mean": 15}}}, "needs sd"),
        ({"parameters": {"t": {"prior": "log_uniform", "bounds": [0, 30]}}}, "above 0"),
        ({"parameters": {"t": {"bounds": [0, math.inf]}}}, "finite bounds"),
        ({"parameters": ["t", "x"]}, "used twice"),
        ({"outputs": {"y": {"noise_sd": 0}}}, "outputs.y.noise_sd"),
        ({"outputs": {"y": {"observed": 3, "noise_sd": 1}}}, "at which inputs"),
        ({"outputs": ["z*"]}, "matches no free column"),
        ({"outputs": None}, "Nothing says which runs failed"),
        ({"field": {"x": [1, 2], "y": [1]}}, '"y" has 1 values, and "x" has 2'),
        ({"field": {"x": [1, None], "y": [1, 2]}}, 'field, row 2, column "x"'),
        ({"field": {"x": np.ones((2, 2)), "y": [1, 2]}}, "shape"),
        ({"field": np.ones((2, 2))}, "no column names"),
        ({"success": [True, False]}, "2 values for 8 runs"),
        ({"max_missing": -1}, "runs.max_missing"),
        ({"hyperparameters": {"emulator.lenght": {"fixed": 1}}}, 'Did you mean "emulator.length"'),
        ({"hyperparameters": {"discrepancy.length.t": {"fixed": 1}}}, "unknown key"),
        ({"hyperparameters": {"noise.sd": {"bounds": [-1, 1]}}}, "must be above 0"),
    ],
)
def test_bad_entries(make, changes, message):
    with pytest.raises(InputError, match=message):
        make(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"success": [False] * 8}, "every run failed"),
        ({"success": [True] + [False] * 7}, "only 1 run succeeded"),
        ({"field": None}, "no measurements"),
        ({"outputs": None, "success": [True, False] * 4}, "no outputs"),
        ({"parameters": {"t": {"fixed": 12}}}, "no free parameter"),
        ({"parameters": {"t": {"bounds": [100, 200]}}}, "misses the runs"),
        ({"parameters": {"t": {"prior": "normal", "mean": 0, "sd": 1}}}, "misses the runs"),
        ({"field": {"x": [2], "y": [2]}}, "noise_sd"),
        ({"field": {"x": [2, 2], "y": [2, 3]}, "discrepancy": {"enabled": True}}, "flat mean absorbs"),
    ],
)
def test_what_cannot_be_calibrated_still_loads(make, changes, message):
    study = make(**changes)
    with pytest.raises(InputError, match=message):
        study.require_calibration()


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"field": {"x": [2, 60], "y": [2, 3]}}, 'row 2: "x" is outside the runs\' range'),
        ({"field": {"x": [2, 6], "y": [200, 300]}}, "far outside everything simulated"),
        ({"parameters": {"t": {"bounds": [15, 100]}}}, "largely outside the runs' range"),
        ({"max_missing": 1}, "3 runs with no output at all"),
    ],
)
def test_doubts_are_warnings(make, changes, text):
    assert warned(make(**changes), text)


def test_three_ways_to_fail(make, runs):
    runs["y"] = np.array(["1", "2", "3", "-9999", "inf", "diverged", "7", "8"])
    runs["status"] = ["ran", "RAN", " Ran ", "ran", "ran", "crashed", "crashed", "ran"]
    success = {"column": "Status", "values": ["Ran"]}
    assert warned(make(success=success), 'row 4: "y" is -9999, which looks like a sentinel')
    study = make(success=success, outputs={"y": {"valid": [0, math.inf]}})
    assert_array_equal(study.run_y[:, 0], [1, 2, 3, *[np.nan] * 4, 8])
    assert study.describe()["statuses"] == {"ran": 6, "crashed": 2}
    assert study.describe()["failed_by"] == {"status": 2, "invalid output": 1, "missing outputs": 1}
    assert study.warnings == []


@pytest.mark.parametrize("flags", [[1.0, 0.0], ["TRUE", "false"], [True, False], ["yes", "No"]])
@pytest.mark.parametrize("success", ["ok", {"column": "ok", "values": [1]}, {"column": "ok", "values": [True]}])
def test_flags(make, runs, flags, success):
    assert make(runs=runs | {"ok": flags * 4}, outputs=None, success=success).success.tolist() == [True, False] * 4


def test_a_repeated_run_is_merged(make, runs):
    study = make(runs=extended(extended(runs, x=2, t=12, y=2), x=1, t=18, y=np.nan))
    assert_array_equal(study.run_y, make().run_y)
    assert study.outputs == make().outputs
    assert warned(study, "row 9 repeats row 2 and row 10 repeats row 6")


@pytest.mark.parametrize("shift", [0, 1e-9])
def test_one_point_with_two_outputs_or_labels(make, runs, shift):
    noisy = make(runs=extended(runs, x=2, t=12 + shift, y=2.6))
    noisy.require_calibration()
    assert warned(noisy, "rows 2 and 9")
    with pytest.raises(InputError, match="rows 2 and 9.*nugget"):
        noisy.with_settings({"emulator.nugget": 1e-6}).require_calibration()

    by_x = make(runs=extended(runs, x=3, t=12 + shift, y=np.nan))
    assert (by_x.label_conflicts(False), by_x.label_conflicts(True)) == ([(2, 9)], [])
    with pytest.raises(InputError, match=r"(?s)rows 2 and 9.*C2.*probit_gp"):
        by_x.require_separable(False)
    assert make(runs=extended(runs, x=2, t=12 + shift, y=np.nan)).label_conflicts(True) == [(2, 9)]


def test_shared_points_against_all_pairs():
    generator = np.random.default_rng(1)
    points = generator.integers(0, 6, (300, 3)) / 5 + generator.uniform(0, SAME_POINT / 2, (300, 3))
    near = np.abs(points[:, None] - points).max(axis=-1) <= SAME_POINT
    expected = {tuple(np.flatnonzero(row)) for row in near if row.sum() > 1}
    assert {tuple(group) for group in shared_points(points)} == expected


def test_constant_columns(make, runs):
    runs["c"] = np.full(8, 7.0)
    dropped = make(inputs=["x", "c"])
    assert [column.name for column in dropped.inputs] == ["x"] and warned(dropped, '"c" is constant')
    assert len(make(parameters={"t": {}, "c": {"fixed": 7}}).parameters) == 1
    with pytest.raises(InputError, match="never simulated"):
        make(inputs=["x", "c"], field={"x": [1, 2], "c": [7, 8], "y": [1, 2]})
    with pytest.raises(InputError, match='parameter "c" is constant'):
        make(parameters=["t", "c"])
    with pytest.raises(InputError, match='output "c" is constant'):
        make(outputs=["c"], field={"x": [1, 2], "c": [7, 8]}).require_calibration()


@pytest.mark.parametrize("name", ["chain", "draw", "noise.sd"])
def test_reserved_names(make, runs, name):
    with pytest.raises(InputError, match="Rename the parameter"):
        make(runs=runs | {name: runs["t"]}, parameters=[name])


def test_empty_field_cells_and_noise_columns(make):
    field = {"x": [1, 2, 3], "y": [1, np.nan, 3], "sd": [0.1, np.nan, 0.3]}
    study = make(field=field, outputs={"y": {"noise_sd": "sd"}})
    assert (study.field_y.tolist(), study.field_noise.tolist()) == ([[1], [3]], [[0.1], [0.3]])
    assert study.noise_columns == {"y": "sd"} and warned(study, "row 2: skipped 1 empty cell")
    with pytest.raises(InputError, match='row 3, column "sd"'):
        make(field=field | {"sd": [0.1, 0.1, 0]}, outputs={"y": {"noise_sd": "sd"}})


def test_categorical_inputs(make, runs):
    runs["m"] = ["steel", "Brass", "brass", "steel"] * 2
    field = {"m": ["STEEL", "brass"], "y": [1, 2]}
    study = make(inputs={"m": {"categorical": True}}, field=field)
    (column,) = study.inputs
    assert column.levels == ("Brass", "steel") and study.run_x.shape == (8, 2)
    assert_allclose(np.linalg.norm(study.field_x[0] - study.field_x[1]), 1)
    assert column.from_unit(study.field_x).tolist() == ["steel", "Brass"]
    with pytest.raises(InputError, match="categorical = true"):
        make(inputs=["m"], field=field)
    with pytest.raises(InputError, match='new, row 1, column "m": "stel" is not a known level'):
        study.encode({"m": ["stel"]}, study.inputs, "new")


def test_curves_are_ordered_by_their_numbers(make, runs):
    y = runs.pop("y")
    runs |= {"y_10": 10 * y, "y_0.5": y / 2, "y_2": 2 * y}
    study = make(inputs=None, field=None, outputs={"y_*": {"positions": "from_names", "observed": [1, 4, 20]}})
    assert [(o.name, o.group, o.position) for o in study.outputs] == [
        ("y_0.5", "y_*", 0.5),
        ("y_2", "y_*", 2),
        ("y_10", "y_*", 10),
    ]
    assert (study.field_y.tolist(), study.field_x.shape, study.run_x.shape) == ([[1, 4, 20]], (1, 0), (8, 0))
    study.with_settings({"discrepancy.enabled": True}).require_calibration()
    with pytest.raises(InputError, match="one measurement"):
        make(inputs=None, field=None, outputs={"y_*": {"observed": 1}}).require_calibration()


def test_noise_covariance(make, runs):
    def study(covariance):
        outputs = {"y": {"observed": 2}, "z": {"observed": 4}}
        return make(
            runs=runs | {"z": 2 * runs["y"]}, inputs=None, field=None, outputs=outputs, noise_covariance=covariance
        )

    matrix = [[1, 0.5], [0.5, 4]]
    for form in (matrix, {"z": [4, 0.5], "y": [0.5, 1]}, {"": ["y", "z"], "z": [0.5, 4], "y": [1, 0.5]}):
        assert study(form).noise_covariance.tolist() == matrix
    assert study(matrix).field_noise.tolist() == [[1, 2]]
    for bad, message in (([[1, 3], [3, 4]], "positive definite"), ([[1, 0], [1, 4]], "symmetric"), ([[1]], "shape")):
        with pytest.raises(InputError, match=message):
            study(bad)


def test_shuffled_frames_pair_up_and_are_left_alone(make, runs):
    frame = pd.DataFrame(runs)
    flags = frame["t"] != 12
    shuffled = frame.sample(frac=1, random_state=0)
    before = shuffled.copy()
    study, plain = make(runs=shuffled, success=flags), make(success=flags.to_numpy())
    assert_array_equal(study.run_y, plain.run_y[shuffled.index])
    assert study.outputs == plain.outputs
    study.run_y[:] = study.run_t[:] = 0
    pd.testing.assert_frame_equal(shuffled, before)
    assert_array_equal(make(runs=frame.convert_dtypes()).run_y, make().run_y)
    with pytest.raises(InputError, match="different indexes"):
        make(runs={"x": frame["x"], "t": frame["t"], "y": shuffled["y"]})


def test_encoding_other_tables(make):
    study = make()
    columns = study.inputs + study.parameters
    assert study.encode(pd.DataFrame({"T": [15], "X": [2]}), columns).tolist() == [[0.25, 0.5]]
    assert study.has_columns({"T": [1]}, study.parameters) and not study.has_columns({"T": [1]}, columns)
