"""Awkward studies, from the files to the result. Each gets the right answer, or a message that names the cause."""

import json

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from support.commands import SHORT, STUDY, TINY, cli, short, summary, tables

import torchcal

RUNS, FIELD = (pd.read_csv(TINY / name) for name in ("runs.csv", "field.csv"))
ORDINARY = "sampler.coupling=none"
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(tmp_path, out):
    def go(*settings, runs=RUNS, field=FIELD, name="t", command="run"):
        runs.rename(columns={"t": name}).to_csv(tmp_path / "runs.csv", index=False)
        field.to_csv(tmp_path / "field.csv", index=False)
        (tmp_path / "study.toml").write_text(STUDY.read_text().replace("\nt = ", f"\n{json.dumps(name)} = "))
        return cli(command, tmp_path / "study.toml", "--out", out, *short(*settings))

    return go


def plus(**row):
    """The runs, and the first again with these cells changed."""
    return pd.concat([RUNS, RUNS[:1].assign(**row)])


def finished(ended, out):
    assert ended.status == 0, ended.err
    assert np.isfinite(pd.read_csv(out / "draws.csv").to_numpy(float)).all()
    return " ".join(summary(out)["warnings"] + summary(out)["notes"])


def test_no_run_failed(run, out):
    assert "No run failed" in finished(run(runs=RUNS.dropna()), out)
    assert (out / "draws.csv").read_bytes() == (out / "ignoring_failures.csv").read_bytes()
    assert not (out / "classifier.csv").exists()
    assert (cli("admissible", out, TINY / "runs.csv").table()["p_admissible"] == 1).all()
    assert cli("suggest", out, "--for", "boundary").refused("No run failed")
    assert len(cli("suggest", out, "--runs", 3).table()) == 3


@pytest.mark.parametrize(
    ("settings", "keywords", "words"),
    [
        ([], {"runs": RUNS.assign(y=np.nan)}, ["every run failed"]),
        ([], {"runs": RUNS[7:]}, ["only 1 run succeeded", "`classify`"]),
        ([], {"runs": RUNS.dropna(), "command": "classify"}, ["No run failed"]),
        ([], {"runs": RUNS[:9], "command": "compare"}, ["two failed"]),
        ([], {"runs": plus(y=1.5)}, ["rows 2 and 12", "nugget"]),
        (["classifier.name=clipped_gp"], {"runs": plus(y=np.nan)}, ["rows 2 and 12", "probit_gp"]),
        (["classifier.name=clipped_gp"], {"runs": plus(y=np.nan, t=1e-12)}, ["rows 2 and 12", "probit_gp"]),
        ([], {"runs": RUNS.assign(y=RUNS["y"] * 0 + 2)}, ['"y" is constant']),
        ([], {"runs": RUNS.assign(t=0.5)}, ["t", "constant"]),
        ([], {"name": "chain"}, ["chain"]),
        ([], {"name": "draw"}, ["draw"]),
        ([], {"name": "noise.sd"}, ["noise.sd"]),
        (["outputs.y.noise_sd=0"], {}, ["noise_sd"]),
        (["parameters.t.bounds=[1, 0]"], {}, ["bounds"]),
        (["parameters.t.bounds=[50, 60]"], {}, ["misses the runs"]),
    ],
)
def test_a_study_with_no_answer_is_refused(run, out, settings, keywords, words):
    assert run(*settings, **keywords).refused(*words)
    assert not out.exists()


def test_one_failure(run, out):
    assert "Only 1 run failed" in finished(run(runs=RUNS[:9]), out)
    assert "single run" in summary(out)["checks"]["failures"]["message"]
    low, high = torchcal.load(out).admissible([0.2, 0.9])["p_admissible"]
    assert low > 0.9 and high < 0.3


def test_one_success_can_be_classified(run, out):
    assert run(runs=RUNS[7:], command="classify").status == 0
    low, high = torchcal.load(out).admissible([0.45, 0.95])["p_admissible"]
    assert low > 0.7 and high < 0.3


def test_a_run_listed_twice_counts_once(run, out, first_run):
    assert run(runs=plus()).status == 0
    assert tables(out) == tables(first_run[0])


def test_one_point_with_two_outputs_raises_the_nugget(run, out):
    finished(run(ORDINARY, "emulator.nugget=estimate", "emulator.far_runs=full", runs=plus(y=1.5)), out)
    assert pd.read_csv(out / "draws.csv")["emulator.nugget"].median() > 1e-3


def test_one_point_with_two_labels_suits_a_probit(run, out):
    finished(run(runs=plus(y=np.nan)), out)
    assert 0.2 < torchcal.load(out).admissible([0.0])["p_success"][0] < 0.9


@pytest.mark.parametrize("nugget", [0, 1e-6])
def test_nearly_identical_points_leave_the_emulator_right(run, out, nugget):
    finished(run(ORDINARY, f"emulator.nugget={nugget}", runs=plus(t=1e-11)), out)
    predicted = torchcal.load(out).predict(RUNS.dropna(), "simulator")
    np.testing.assert_allclose(predicted["y_mean"], predicted["y"], atol=0.02)
    assert np.isfinite(predicted["y_sd"]).all()


def test_theta_on_a_design_point(run, out):
    """The field's x = 0 and this t are the eighth run, so the emulator's variance there is next to nothing."""
    finished(run("classifier.name=clipped_gp", "parameters.t.bounds=[0.45, 0.450000001]"), out)
    result = torchcal.load(out)
    assert result.draws["t"].between(0.45, 0.450000001).all()
    assert list(result.admissible([0.45, 0.85])["p_admissible"]) == pytest.approx([1, 0], abs=0.01)


def test_a_constant_input_is_dropped_with_a_note(run, out, first_run):
    assert '"c"' in finished(run("inputs.c={}", runs=RUNS.assign(c=3), field=FIELD.assign(c=3)), out)
    assert tables(out) == tables(first_run[0])


def log_density(scale, offset, point):
    tables = {"runs": RUNS.assign(y=RUNS["y"] * scale + offset), "field": FIELD.assign(y=FIELD["y"] * scale + offset)}
    study = torchcal.Study(**tables, inputs=["x"], parameters=["t"], outputs=["y"], emulator={"nugget": 1e-6})
    values = {key: torch.tensor(v * (scale if key.endswith(".sd") else 1)).double() for key, v in point.items()}
    return float(pyro.poutine.trace(pyro.condition(torchcal.pyro_model(study), values)).get_trace().log_prob_sum())


@pytest.mark.parametrize(("scale", "offset"), [(1e-15, 0), (1, 1e9)])
def test_the_outputs_units_do_not_matter(run, out, first_run, scale, offset):
    """Chains amplify rounding, so the posteriors are compared by their densities, at the plain study's draws."""
    runs, field = (table.assign(y=table["y"] * scale + offset) for table in (RUNS, FIELD))
    finished(run(ORDINARY, runs=runs, field=field), out)
    predicted = torchcal.load(out).predict(FIELD[["x"]])
    np.testing.assert_allclose((predicted["y_mean"] - offset) / scale, FIELD["y"], atol=0.25)
    points = torchcal.load(first_run[0]).ignoring_failures.iloc[::5, 2:].to_dict("records")
    assert np.ptp([log_density(scale, offset, point) - log_density(1, 0, point) for point in points]) < 0.01


def test_a_name_full_of_symbols_survives_every_file(run, out, tmp_path):
    name = "=<b>$k/m$"
    ended = run(name=name)
    finished(ended, out)
    assert name in ended.out and name in summary(out)["parameters"] and name in torchcal.load(out).draws
    assert list(pd.read_csv(out / "draws.csv"))[2] == f"'{name}"
    assert name in [each.attrs["long_name"] for each in arviz.from_netcdf(out / "posterior.nc").posterior.values()]
    (tmp_path / "next.csv").write_text(cli("suggest", out, "--runs", 2).out)
    assert "p_admissible" in cli("admissible", out, tmp_path / "next.csv").table()


def test_measurements_far_outside_the_runs_are_warned_of(run, out):
    assert "outside" in finished(run(ORDINARY, field=FIELD.assign(y=FIELD["y"] + 1000)), out)


@pytest.mark.parametrize("coupling", ["marginal", "cut", "paper"])
def test_nothing_admissible_is_said_and_can_be_replaced(run, out, coupling):
    """The prior lies among many failures, far from any success."""
    runs = pd.concat([RUNS, pd.DataFrame({"x": 0.5, "t": np.linspace(0.5, 0.99, 30)})])
    settings = ["parameters.t.bounds=[0.9, 1]", "classifier.basis=linear", f"sampler.coupling={coupling}"]
    assert run(*settings, runs=runs).refused("Nothing is admissible")
    assert not (out / "summary.json").exists()
    assert run(ORDINARY).status == 0


def test_float32_tensors_and_priors():
    runs, field = ({key: torch.tensor(table[key].to_numpy()).float() for key in table} for table in (RUNS, FIELD))
    before = runs["y"].clone()
    prior = dist.Kumaraswamy(torch.tensor(2.0), torch.tensor(2.0))
    study = torchcal.Study(runs=runs, field=field, inputs=["x"], parameters={"t": prior}, outputs=["y"])
    result = torchcal.calibrate(study, coupling="none", progress=False, **SHORT)
    assert result.draws["t"].dtype == np.float64 and result.draws["t"].between(0, 1).all()
    np.testing.assert_allclose(result.predict(field["x"])["y_mean"], FIELD["y"], atol=0.25)
    np.testing.assert_array_equal(runs["y"], before)
    assert prior.concentration0.dtype == torch.float32
