"""`demo`, `run`, `classify`, `compare` and `plugins`: their files, streams and exit statuses."""

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from support.commands import SHORT, STUDY, TABLES, TINY, cli, sets, short, summary, tables
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcal
from torchcal.jobs import choices, memory

FILES = {*TABLES, "posterior.nc", "summary.json", "report.html", "tensorboard", "state"}


def listing(folder):
    return {path.name for path in folder.iterdir()} - {".lock"}


def test_run_writes_the_promised_files_and_columns(folder):
    assert listing(folder) == FILES
    draws, ordinary, classifier = (pd.read_csv(folder / name) for name in TABLES)
    assert list(draws) == list(ordinary)
    assert list(draws)[:3] == ["chain", "draw", "t"] and "noise.sd" in draws
    assert {name.split(".")[0] for name in list(draws)[3:]} == {"emulator", "discrepancy", "noise"}
    assert draws[["chain", "draw"]].values.tolist() == [[c, d] for c in range(2) for d in range(8)]
    assert list(classifier)[:2] == ["chain", "draw"]


def test_summary_has_the_promised_keys(folder):
    found = summary(folder)
    assert (found["format"], found["converged"]) == (2, False)
    assert set(found["parameters"]["t"]) == {"mean", "sd", "q05", "q50", "q95", "r_hat", "ess_bulk", "ess_tail"}
    assert found["parameters"]["t"]["mean"] == pytest.approx(pd.read_csv(folder / "draws.csv")["t"].mean())
    assert set(found["classifier"]["loocv"]) == {"q025", "q50", "q975"}
    assert set(found["informativeness"]["row_means"]) >= {"q05", "q50", "q95"}
    assert set(found["informativeness"]) >= {"almost_always_fail", "almost_always_succeed"}
    assert found["settings"]["classifier"]["depends_on_x"] is False
    assert found["warnings"][0].startswith("NOT CONVERGED")


def test_data_goes_to_standard_output_and_the_rest_to_standard_error(first_run):
    _, (_, out, err) = first_run
    assert out.startswith("NOT TRUSTWORTHY")
    assert "\nParameter" in out and "Ignoring them" in out and "Warning" not in out
    assert "NOT CONVERGED" in err and "Sampling the classifier" in err


def test_what_auto_became_is_said_before_sampling_and_stored(first_run):
    folder, ended = first_run
    early = ended.err.partition("Sampling the classifier")[0]
    assert '"auto" in [emulator]: name = "gp", fit = "joint"' in early and 'rule = "mean"' in early
    found = summary(folder)
    assert found["automatic"]["emulator.fit"] == found["settings"]["emulator"]["fit"] == "joint"


def test_python_gives_the_commands_draws_and_saves_the_same_files(folder, tmp_path):
    study = torchcal.Study.from_file(STUDY)
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    with pytest.warns(torchcal.TorchcalWarning) as caught:
        result = torchcal.calibrate(study, classifier="probit_regression", progress=False, **SHORT)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.get_default_dtype(), torch.get_num_threads())
    result.save(tmp_path / "saved")
    assert listing(tmp_path / "saved") == FILES and tables(tmp_path / "saved") == tables(folder)
    pd.testing.assert_frame_equal(torchcal.load(tmp_path / "saved").summary(), result.summary())
    with pytest.raises(torchcal.InputError, match="force=True"):
        result.save(tmp_path / "saved")
    result.save(tmp_path / "saved", force=True)
    assert listing(tmp_path / "saved") == FILES


def test_another_seed_gives_other_draws(folder, tmp_path):
    assert cli("run", STUDY, "--out", tmp_path / "b", *short("sampler.seed=1", "sampler.coupling=none")).status == 0
    assert listing(tmp_path / "b") == FILES - {"classifier.csv"}
    assert (tmp_path / "b" / "ignoring_failures.csv").read_bytes() != tables(folder)["ignoring_failures.csv"]


def test_arviz_opens_the_posterior(folder):
    posterior = arviz.from_netcdf(folder / "posterior.nc").posterior
    assert posterior["t"].dims == ("chain", "draw")
    np.testing.assert_array_equal(posterior["t"].values.ravel(), torchcal.load(folder).draws["t"])


def read_logs(folder):
    return EventAccumulator(str(folder / "tensorboard"), {"scalars": 0}).Reload()


def test_tensorboard_reads_the_logs_of_a_run_and_of_a_saved_result(folder, tmp_path, real_report):
    result = torchcal.load(folder)
    result.save(tmp_path / "saved")
    for logs in read_logs(folder), read_logs(tmp_path / "saved"):
        tags = logs.Tags()["scalars"]
        assert {"coupled/r_hat/t", "coupled/ess_bulk/t", "ordinary/r_hat/t"} <= set(tags)
        assert any("accept" in tag for tag in tags) and any(tag.startswith("classifier/trace/") for tag in tags)
        assert logs.Scalars("coupled/trace/t/chain_1")[-1].value == pytest.approx(result.draws["t"].iloc[-1])
    assert logs.Tags()["images"]


def test_classify_writes_no_posterior_and_answers_admissible(tmp_path):
    settings = short("classifier.name=clipped_gp", "sampler.max_minutes=1e-9")
    ended = cli("classify", STUDY, "--out", tmp_path / "c", *settings)
    assert ended.status == 0 and "LOOCV" in ended.out
    assert listing(tmp_path / "c") == {"classifier.csv", "summary.json", "report.html", "tensorboard", "state"}
    assert list(pd.read_csv(tmp_path / "c" / "classifier.csv")) == ["chain", "draw", "mean", "length.t"]
    assert set(summary(tmp_path / "c")["classifier"]["held_out"]) >= {"auc", "brier", "log_loss"}
    assert cli("admissible", tmp_path / "c", TINY / "runs.csv").table()["p_admissible"].round().sum() == 8
    assert len(cli("suggest", tmp_path / "c", "--runs", 2).table()) == 2
    assert cli("predict", tmp_path / "c", TINY / "field.csv").refused("`classify`", "`run`")
    assert cli("resume", tmp_path / "c", *sets("sampler.draws=50")).refused("sampler.max_minutes")


@pytest.mark.slow
def test_compare_ranks_every_classifier_under_both_cases(tmp_path):
    ended = cli("compare", STUDY, "--out", tmp_path / "c", *short())
    assert ended.status == 0 and ended.out.startswith("Trustworthy")
    ranking = pd.read_csv(tmp_path / "c" / "comparison.csv")
    names = ("clipped_gp", "probit_gp", "probit_regression")
    assert set(zip(ranking["classifier"], ranking["depends_on_x"], strict=True)) >= {
        (name, depends) for name in names for depends in (False, True)
    }
    assert ranking["log_loss"].is_monotonic_increasing
    pd.testing.assert_frame_equal(torchcal.load(tmp_path / "c").summary(), ranking)
    assert cli("admissible", tmp_path / "c", TINY / "runs.csv").refused("`compare`")


def test_plugins_lists_the_three_with_their_options():
    status, out, _ = cli("plugins")
    assert status == 0 and {"clipped_gp", "probit_gp", "probit_regression"} <= set(out.splitlines())
    assert 'basis = "quadratic"' in out


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("sampler.drawz=3", ["sampler.drawz", "draws"]),
        ("sampler.chains=0", ["sampler.chains"]),
        ("classifier.name=probit", ['"probit"', "probit_gp"]),
        ("runs.file=absent.csv", ["absent.csv"]),
        ("hyperparameters.classifier.lenght=1", ["classifier.lenght"]),
        ("sampler.max_memory_gb=0.1", ["sampler.max_memory_gb", "needs about"]),
        ("sampler.device=cuda:99", ["sampler.device", "CUDA"]),
    ],
)
@pytest.mark.parametrize("command", [["run", STUDY], ["classify", STUDY], ["demo"]], ids=lambda words: words[0])
def test_bad_input_is_refused_before_sampling_and_leaves_nothing(command, setting, words, tmp_path):
    ended = cli(*command, "--out", tmp_path / "new" / "out", *short(setting))
    assert ended.refused(*words) and "Sampling" not in ended.err and "Calibrating" not in ended.err
    assert not list(tmp_path.iterdir())


def test_a_job_too_large_for_the_machine_names_the_setting(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 2e9)
    t = np.linspace(0, 1, 6000)
    study = torchcal.Study(runs={"t": t, "y": t**2}, field={"y": [0.3, 0.4]}, parameters=["t"], outputs=["y"])
    with pytest.raises(torchcal.InputError, match='emulator.fit = "runs_only"'):
        torchcal.calibrate(study.with_settings({"emulator.fit": "joint"}), progress=False, **SHORT)


def test_a_prior_with_no_effect_gets_a_note(tmp_path):
    settings = short("discrepancy.enabled=false", "hyperparameters.discrepancy.sd=0.5", "sampler.coupling=none")
    ended = cli("run", STUDY, "--out", tmp_path, *settings)
    note = "hyperparameters.discrepancy.sd has no effect: the discrepancy is off."
    assert note in ended.err.partition("Calibrating")[0] and note in summary(tmp_path)["notes"]


@pytest.mark.parametrize(
    ("key", "setting", "kind", "notes"),
    [
        ("noise.sd", "outputs.y.noise_sd=0.1", "calibrate", 1),
        ("noise.sd", "sampler.seed=0", "calibrate", 0),
        ("classifier.length", "sampler.coupling=none", "calibrate", 1),
        ("emulator.sd", "sampler.seed=0", "classify", 1),
    ],
)
def test_which_priors_have_no_effect(key, setting, kind, notes):
    study = torchcal.Study.from_file(STUDY, [f"hyperparameters.{key}=0.5", setting])
    assert [key in note for note in choices.without_effect(study, kind)] == [True] * notes
