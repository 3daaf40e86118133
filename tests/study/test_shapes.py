"""Several tables, ids, lost runs and long format give the study that the tidy table gives."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

from torchcal.errors import InputError
from torchcal.study import Study
from torchcal.study.assembly.interpolation import interpolate
from torchcal.tables.delimited import parse_text

T = np.array([0.1, 0.9, 0.3, 0.5, 0.7, 0.2])
TIMES = np.linspace(0, 1, 11)
DAYS = pd.Timestamp("2019-03-01") + pd.to_timedelta(np.arange(0, 101, 10), "D")


def curve(t, time):
    return 1 + t + np.sin(3 * t * time)


def design():
    return pd.DataFrame({"run": [f"r{i}" for i in range(6)], "t": T})


def long(times=TIMES):
    """The run at t = 0.9 stops half way."""
    table = design().merge(pd.DataFrame({"time": times, "u": TIMES}), how="cross")
    return table.assign(y=curve(table.t, table.u)).query("t < 0.8 or u < 0.5").drop(columns="u")


def study(runs, field=None, entry=None, **keywords):
    field = {"time": [0.2, 0.6], "y": [1.5, 2.0]} if field is None else field
    keywords = {
        "parameters": ["t"],
        "id": "run",
        "outputs": {"y": {"along": "time", "noise_sd": 0.1} | (entry or {})},
    } | keywords
    return Study(runs=runs, field=field, **keywords)


def scalar(runs, **keywords):
    return Study(runs=runs, **{"parameters": ["t"], "id": "run", "outputs": ["y"]} | keywords)


def stored(original):
    meta, arrays = original.to_payload()
    return Study.from_payload(json.loads(json.dumps(meta, allow_nan=False)), arrays)


def assert_is_the_curve(found):
    t = found.parameters[0].from_unit(found.run_t)
    assert_equal(found.success, t < 0.8)
    assert_allclose(np.sort(t), np.sort(T))
    assert_allclose(found.run_y[found.success], curve(t[found.success, None], TIMES))
    assert_equal(found.field_y[0], [np.nan, np.nan, 1.5, *[np.nan] * 3, 2.0, *[np.nan] * 4])
    assert (found.field_row(0, 6), found.field_noise.tolist()) == (2, [[0.1] * 11])


@pytest.mark.parametrize(
    "build",
    [
        lambda: study(long().sample(frac=1, random_state=0)),
        lambda: study(long(), id=None),
        lambda: study(long(np.cumsum([0, *[0.1] * 10]))),
        lambda: study(long(TIMES.astype(np.float32))),
        lambda: study([long().drop(columns="t")[::-1], design()]),
        lambda: study([long()[:25], long()[25:]]),
        lambda: study(long().assign(t=lambda table: table.t.where(table.time == 0))),
        lambda: study(pd.concat([long(), pd.DataFrame([{"run": "r1", "t": 0.9, "time": 0.437, "y": 9}])])),
        lambda: stored(study(long())),
        lambda: study(None, id=None, parameters={"t": [0, 1]}).with_runs(long()[:16]).with_runs(long()[16:]),
        lambda: study(None, id=None, parameters={"t": [0, 1]}).with_runs(study(long()).runs_table()),
    ],
)
def test_long_format(build):
    assert_is_the_curve(build())


@pytest.mark.parametrize(
    "form", [None, "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M+00:00"]
)
def test_dates(form):
    found = study(long(DAYS.strftime(form) if form else DAYS), {"time": ["2019-03-21", "2019-04-30"], "y": [1.5, 2.0]})
    assert_is_the_curve(found)
    last = found.outputs[-1]
    assert (last.name, last.position, last.along) == ("y[2019-06-09]", 100, "days from 2019-03-01")


@pytest.mark.parametrize("wide", [False, True])
def test_off_the_grid_the_error_is_counted(wide):
    at = np.array([0.03, 0.47, 0.96, 1.2])
    if wide:
        runs = {"t": T} | {f"y_{time:g}": curve(T, time) for time in TIMES}
        entry = {"positions": "from_names", "noise_sd": 1e-6}
        found = Study(runs=runs, field={f"y_{time}": [2] for time in at}, parameters=["t"], outputs={"y_*": entry})
    else:
        found = study(long(), {"time": at, "y": [2] * 4}, {"noise_sd": 1e-6})
    measured = ~np.isnan(found.field_y[0])
    assert [output.position for output, own in zip(found.outputs, measured, strict=True) if own] == at[:3].tolist()
    errors = (found.run_y[:, measured] - curve(T[:, None], at[:3]))[found.success]
    size = np.sqrt((errors**2).mean(axis=0))
    assert (size < found.field_noise[0, measured]).all() and (found.field_noise[0, measured] < 1e-3).all()
    assert "1.2" in found.warnings[0] and "outside the runs' positions" in found.warnings[0]
    assert "exceeds the noise" in found.warnings[1]


def test_a_decay_is_interpolated_on_the_log_scale():
    found = study(long().assign(y=lambda table: np.exp(-60 * table.t * table.time)), {"time": [0.55], "y": [0.01]})
    assert_allclose(found.run_y[found.success, 5], np.exp(-60 * T[T < 0.8] * 0.55))


def test_a_field_of_two_coordinates():
    places = pd.DataFrame([(a, b) for a in range(5) for b in (0, 10, 20, 30)], columns=["lat", "lon"])
    table = design().merge(places, how="cross").eval("y = t * (lat - 0.1 * lon) ** 2 - t")
    field = {"lat": [1, 2.5, 9], "lon": [20, 4, 0], "y": [0, 1, 2]}
    found = stored(study(table, field, {"along": ["lat", "lon"]}))
    measured = np.flatnonzero(~np.isnan(found.field_y[0]))
    assert [found.outputs[j].coordinates for j in measured] == [(2.5, 4)]  # every run has 0 at (1, 20)
    assert_allclose(found.run_y[:, measured[0]], T * (2.1**2 - 1))
    assert 'field, row 3: "y[9, 0]" lies outside' in found.warnings[0]


@pytest.mark.parametrize("layout", ["grid", "grid with a hole", "mesh"])
def test_a_smooth_field_is_interpolated_closely_and_its_error_is_not_understated(layout):
    """The stated error is under 1% of the field's amplitude, and the true one is smaller at nine points in ten."""
    random = np.random.default_rng(0)
    places = np.array([(a, b) for a in np.linspace(0, 1, 9) for b in np.linspace(0, 1, 7)])
    holed = places[np.linalg.norm(places - 0.7, axis=1) > 0.15]
    places = {"grid": places, "grid with a hole": holed, "mesh": random.random((150, 2))}[layout]

    def field(at):
        return np.sin(np.outer([1, 2, 3], at[:, 0]) + 2 * at[:, 1])

    points = random.uniform(0.1, 0.9, (60, 2))
    values, stated = map(np.array, zip(*(interpolate(places, field(places), point) for point in points), strict=True))
    errors = np.sqrt(np.mean((values.T - field(points)) ** 2, axis=0))
    assert stated.mean() < 0.01 and (errors < stated).mean() > 0.9


def test_a_long_field_with_inputs_repeats_and_a_single_value():
    table = long().assign(x=lambda table: table.t * 7 % 1, peak=lambda table: 2 * table.t)
    field = {"x": [0.2] * 4 + [0.8], "time": [0.1, 0.2, 0.1, 0.3, 0.2], "y": [1, 2, 3, 4, 5], "sd": [1, 2, 3, 4, 5]}
    outputs = {"y": {"along": "time", "noise_sd": "sd"}, "peak": {"noise_sd": 1}}
    found = study(table, field | {"peak": [0.7] * 4 + [0.9]}, inputs=["x"], outputs=outputs)
    expected = np.array([[1, 2, 4, 0.7], [3, np.nan, np.nan, np.nan], [np.nan, 5, np.nan, 0.9]])
    assert_equal(found.field_y[:, [1, 2, 3, -1]], expected)
    assert_allclose(found.inputs[0].from_unit(found.field_x), [0.2, 0.2, 0.8])
    assert [found.field_noise[1, 1], found.field_noise[2, 2], found.field_row(1, 1)] == [3, 5, 3]


def test_a_join_with_lost_and_retried_runs():
    results = {
        "run": ["3.0", "001", 2, 0, 4, 4, 5],
        "state": ["done", "TIMEOUT", "PENDING", "done", "NODE_FAIL", "done", "done"],
        "y": [3, "killed", "", 0, "", 4, 5],
    }
    keywords = {"success": {"column": "state", "failed": ["timeout"]}}
    tables = [results, design().assign(run=range(6))]
    found = scalar(tables, lost={"column": "state", "values": ["pending", "node_fail"]}, **keywords)
    assert_equal(found.run_y[:, 0], [0, np.nan, 3, 4, 5])
    assert_allclose(found.parameters[0].from_unit(found.run_t), np.delete(T, 2))
    assert (found.describe()["lost"], found.cite_runs(found.run_rows[2:3])) == (1, "runs[1], row 4")
    unsaid = scalar([pd.DataFrame(results).drop(index=4), tables[1]], **keywords)
    assert 'set runs.lost = { column = "state", values = ["pending"] }' in unsaid.warnings[0]


def test_ids_keep_equal_runs_apart_and_name_the_absent():
    runs = {"run": [1, 2, 3, 4], "t": [0, 0, 1, 2], "y": [1, 1, 2, 3]}
    assert (len(scalar(runs).success), len(scalar(runs, id=None).success)) == (4, 3)
    found = scalar([design(), {"run": ["r0", "r2", "r3"], "y": [1, 2, 3]}])
    assert found.success.sum() == 3 and 'runs[0], rows 2, 5 and 6: 3 ids ("r1"' in found.warnings[0]


def test_a_glob_stacks_files_that_each_have_their_own_form(tmp_path):
    (tmp_path / "w2.csv").write_text("t,y\n0.1,1.5\n0.2,2.5\n")
    (tmp_path / "w10.csv").write_text("Y;T\n3,5;0,3\n-9999;0,4\n")
    (tmp_path / "s.toml").write_text(
        'title = "<Welds>"\nruns.file = "w*.csv"\nparameters.t.unit = "mm"\noutputs.y.unit = "N"'
    )
    found = stored(Study.from_file(tmp_path / "s.toml"))
    assert found.run_y[:, 0].tolist() == [1.5, 2.5, 3.5, -9999] and found.warnings[0].startswith("w10.csv, row 3:")
    assert (found.title, found.parameters[0].label, found.outputs[0].label) == ("<Welds>", "t (mm)", "y (N)")
    with pytest.raises(InputError, match="w2.csv is listed twice"):
        Study.from_file(tmp_path / "s.toml", ['runs.file=["w*.csv", "w2.csv"]'])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: scalar({"run": [1, None], "t": [0, 1], "y": [0, 1]}), 'row 2, column "run": the id is missing'),
        (lambda: scalar({"run": [1, 2, 1], "t": [0, 1, 2], "y": [0] * 3}), 'rows 1 and 3: the id "1" is repeated'),
        (lambda: scalar(long()), r'(?s)rows 1 and 2: the id "r0" is repeated.*along'),
        (lambda: scalar([design(), {"run": ["r0", "r9"], "y": [0, 1]}]), r'runs\[1\], row 2: 1 id \("r9"\).*lose'),
        (lambda: scalar([design(), {"run": ["r0"], "t": [0.2], "y": [0]}]), r'row 1; runs\[1\], row 1.*of "t"'),
        (lambda: scalar([design(), {"job": ["r0"], "y": [0]}]), r'runs\[1\] has no column "run"'),
        (lambda: scalar([design(), {"y": T}], id=None), "set runs.id"),
        (lambda: study(pd.concat([long(), long()[:1].assign(y=7)])), 'rows 1 and 61.*"y" at "time" = 0'),
        (lambda: study(long().assign(time=lambda table: table.time * (1 + table.t))), "do not share"),
        (lambda: study(long().assign(time=lambda table: table.time.where(table.index != 3))), "row 4.*no position"),
        (lambda: study(long([f"{day}/2/2019" for day in range(1, 12)])), 'row 1.*"1/2/2019" is ambiguous'),
        (lambda: study(long(DAYS)), "not of one kind"),
        (lambda: study(long().drop(columns="time")), 'no column "time"'),
        (lambda: study(long(), {"time": [20, 60], "y": [1, 2]}), "no measurement is among"),
        (lambda: study(long(), inputs=["time"]), "another role"),
        (lambda: scalar(design().assign(y=T), success={"column": "run", "values": [1], "failed": [0]}), "both"),
    ],
)
def test_messages(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_log_normal_prior(make):
    entry = {"prior": "log_normal", "median": 15, "factor": 1.2}
    (column,), (early,) = (make(parameters={"t": entry}, **runs).parameters for runs in ({}, {"runs": None}))
    assert (column.log, column.prior.mean, column.prior.sd) == (True, math.log(15), math.log(1.2))
    assert_allclose([column.low, early.low, early.high], [10, 15 / 1.2**3.0902, 15 * 1.2**3.0902], rtol=1e-4)
    with pytest.raises(InputError, match="misses the runs"):
        make(parameters={"t": entry | {"median": 1e3}}).require_calibration()
    with pytest.raises(InputError, match="above 1"):
        make(parameters={"t": entry | {"factor": 0.5}})


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_rows_read_in_blocks_are_those_read_singly(monkeypatch, separator):
    lines = [separator.join([f"r{i}", f"{i / 7}", str(i)]) for i in range(900)]
    lines[300], lines[450], lines[600] = "# a comment", separator.join("abc"), ""
    lines[700] = separator.join(['"q"', "1", "2"])
    text = "\n".join([separator.join("abc"), *lines, "---", ""])
    monkeypatch.setattr("torchcal.tables.delimited._BLOCK_CELLS", 60)
    quick = parse_text(text, "t", ["a"])
    monkeypatch.setattr("torchcal.tables.delimited._block", lambda *_: None)
    plain = parse_text(text, "t", ["a"])
    assert len(plain) == 897
    assert_equal([quick.columns, quick.rows, quick.notes], [plain.columns, plain.rows, plain.notes])


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_a_large_long_table(tmp_path, separator, mark):
    times = np.arange(2000) / 2000
    table = design().merge(pd.DataFrame({"time": times}), how="cross").assign(y=lambda own: curve(own.t, own.time))
    table.loc[2500, "y"] = np.nan
    table.to_csv(tmp_path / "runs.csv", sep=separator, decimal=mark, index=False, na_rep="N/A")
    found = study(tmp_path / "runs.csv")
    assert found.success.tolist() == (T != 0.9).tolist() and found.run_rows.tolist() == list(range(2, 12_000, 2000))
    assert_allclose(found.parameters[0].from_unit(found.run_t), T)
    assert_allclose(found.run_y[found.success], curve(T[T != 0.9, None], times))
