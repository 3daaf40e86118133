"""`admissible`, `predict`, `suggest` and `report`, on a result that has moved."""

import numpy as np
import pandas as pd
import pytest
from support.commands import SHORT, TINY, cli, snapshot

import torchcal

ADDED = ["y_mean", "y_sd", "y_q05", "y_q95"]


@pytest.fixture(scope="module")
def result(first_run):
    return torchcal.load(first_run[0])


@pytest.fixture
def ask(first_run, tmp_path):
    def run(command, text, *options):
        (tmp_path / "new.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli(command, first_run[0], tmp_path / "new.csv", *options)

    return run


def test_admissible_adds_its_columns_and_keeps_the_others(ask, result):
    ended = ask("admissible", "label,t\nlow,0.1\nhigh,0.98\n")
    table = ended.table()
    assert list(table) == ["label", "t", "p_admissible", "p_success"] and list(table["label"]) == ["low", "high"]
    assert table["p_admissible"][0] > 0.95 and table["p_admissible"][1] < 0.1
    np.testing.assert_array_equal(result.admissible(np.array([0.1, 0.98]))["p_admissible"], table["p_admissible"])
    assert "NOT CONVERGED" in ended.err


@pytest.mark.parametrize("what", ["simulator", "discrepancy", "reality", "measurement"])
def test_predict_agrees_with_its_twin(ask, result, what):
    table = ask("predict", "x\n0.25\n0.6\n", "--what", what).table()
    assert list(table) == ["x", *ADDED]
    assert (table["y_q05"] < table["y_mean"]).all() and (table["y_mean"] < table["y_q95"]).all()
    pd.testing.assert_frame_equal(result.predict({"x": [0.25, 0.6]}, what), table)


def test_the_predictions_add_up(result):
    field = pd.read_csv(TINY / "field.csv")
    made = {what: result.predict(field, what) for what in ("simulator", "discrepancy", "reality", "measurement")}
    np.testing.assert_allclose(made["simulator"]["y_mean"] + made["discrepancy"]["y_mean"], made["reality"]["y_mean"])
    np.testing.assert_allclose(made["reality"]["y_mean"], field["y"], atol=0.25)
    assert (made["measurement"]["y_sd"] > made["reality"]["y_sd"]).all()


def test_the_simulator_at_given_parameters_reproduces_the_runs(ask):
    table = ask("predict", (TINY / "runs.csv").read_text(), "--what", "simulator").table().dropna()
    np.testing.assert_allclose(table["y_mean"], table["y"], atol=0.02)


def test_ignoring_failures_uses_the_other_posterior(ask, result):
    table = ask("predict", "x\n0.5\n", "--what", "simulator", "--ignoring-failures").table()
    pd.testing.assert_frame_equal(result.predict([0.5], "simulator", ignoring_failures=True), table)
    assert table["y_mean"][0] != result.predict([0.5], "simulator")["y_mean"][0]


def test_a_query_is_read_as_carefully_as_the_runs(ask):
    ended = ask("predict", "New settings\r\n\r\nX;note\r\n0,25;é\r\n6,0D-01;=1+1\r\n".encode("cp1252"))
    table = ended.table()
    assert list(table["X"]) == [0.25, 0.6] and list(table["note"]) == ["é", "'=1+1"]
    pd.testing.assert_frame_equal(table[ADDED], ask("predict", "x\n0.25\n0.6\n").table()[ADDED])
    assert "Warning: new.csv" in ended.err


@pytest.mark.parametrize(
    ("command", "text", "options", "words"),
    [
        ("predict", "z\n1\n", [], ["new.csv", '"x"']),
        ("predict", "x,z\n1,2\n3 m,4\n", [], ["new.csv, row 3", '"x"']),
        ("predict", "x\n1\n", ["--what", "truth"], ['"truth"', "reality"]),
        ("predict", "x\n1\n", ["--device", "gpu"], ['"gpu" is not a device']),
        ("admissible", "t,z\n,2\n0.5,1\n", [], ["row 2", "empty"]),
        ("admissible", "t\n", [], ["new.csv"]),
        ("admissible", "t,t\n1,2\n", [], ["two columns"]),
    ],
)
def test_a_bad_query_is_refused(ask, command, text, options, words):
    assert ask(command, text, *options).refused(*words)


def test_a_missing_table_or_folder_is_refused(folder, tmp_path):
    assert cli("predict", folder).refused("inputs x")
    assert cli("predict", folder, tmp_path / "absent.csv").refused("absent.csv")
    for command in ("suggest", "report", "resume"):
        assert cli(command, tmp_path / "absent").refused("does not exist")
        assert cli(command, tmp_path).refused("no torchcal job")
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_extrapolation_and_unused_parameters_are_warned_of(ask):
    assert "extrapolated" in ask("predict", "x\n7\n").err
    assert "ignores the table's parameters" in ask("predict", "x,t\n0.5,0.5\n").err


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_an_input_is_never_taken_for_a_parameter_that_differs_in_case():
    runs, field = (pd.read_csv(TINY / name).rename(columns={"x": "T"}) for name in ("runs.csv", "field.csv"))
    study = torchcal.Study(runs=runs.dropna(), field=field, inputs=["T"], parameters=["t"], outputs=["y"])
    result = torchcal.calibrate(study, progress=False, **SHORT)
    averaged, at_t = (result.predict(table, "simulator") for table in ({"T": [0.1]}, {"T": [0.1], "t": [0.1]}))
    assert averaged["y_mean"][0] != pytest.approx(at_t["y_mean"][0])
    with pytest.raises(torchcal.InputError, match='no column "t"'):
        result.admissible({"T": [0.1]})


def test_suggest_prints_runs_near_the_boundary(first_run, result):
    table = cli("suggest", first_run[0], "--runs", 3).table()
    assert list(table) == ["x", "t"] and len(table) == 3 and 0.45 < table["t"][0] < 0.9
    pd.testing.assert_frame_equal(result.suggest(3), table)
    assert cli("suggest", first_run[0], "--runs", 0).refused("from 1 to")


def test_report_draws_it_again_and_changes_nothing_else(folder, monkeypatch):
    before = snapshot(folder)
    monkeypatch.setattr("torchcal.report.export.render", lambda *_: ("<html>new</html>", {}))
    assert cli("report", folder)[:2] == (0, "")
    assert snapshot(folder) == before | {"report.html": b"<html>new</html>"}


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize(("job", "most"), [("calibrate", 1.0), ("classify", 0.1)])
def test_suggestions_obey_the_weight(job, most, tmp_path):
    a, b = np.arange(30) / 29, np.arange(30) * 0.618034 % 1
    study = torchcal.Study(
        runs={"a": a, "b": b, "y": np.where(a + b > 1.3, np.nan, a - b)},
        parameters=["a", "b"],
        outputs={"y": {"observed": 0.1, "noise_sd": 0.1}},
        classifier="probit_regression",
        weight=lambda theta: theta["a"] + theta["b"] <= most,
    )
    result = getattr(torchcal, job)(study, out=tmp_path, max_minutes=1e-9, progress=False, **SHORT)
    runs = result.suggest(20)
    assert len(runs.drop_duplicates()) == 20 and 0.9 * most < (runs.a + runs.b).max() <= most
    without = cli("suggest", tmp_path)
    assert len(without.table()) == 10 and "weight was not passed again" in without.err
