"""The commands with the real planner, and the stored format."""

import math
import shutil

import pandas as pd
from support.commands import ROOT, cli, summary

import torchcal

STUDY = ROOT / "tests" / "studies" / "decay" / "study.toml"


def test_design_and_simulate_make_a_table_of_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "design.csv").write_text(cli("design", STUDY, "--runs", 4).out)
    runs = cli("simulate", STUDY, tmp_path / "design.csv").table().sort_values("rate")
    assert (runs["rate"] // 0.5).tolist() == [0, 1, 2, 3] and runs["status"].tolist() == ["ok"] * 3 + ["failed"]
    assert runs["height"][:3].tolist() == [round(math.exp(-rate), 8) for rate in runs["rate"][:3]]
    assert cli("design", STUDY, "--runs", 0).refused("at least 1")


def test_simulate_alone_makes_one_run_at_the_medians_and_shows_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    ended = cli("simulate", STUDY)
    (folder,) = tmp_path.glob("torchcal-simulate-*/runs/0001")
    assert ended.table()["rate"].tolist() == [1.0] and str(folder) in ended.err and "| height 0.36787944" in ended.err
    assert cli("simulate", STUDY, "--set", "simulator.command=echo width 1").refused('no output "height"', "| width 1")


def test_a_campaign_of_format_1_opens_and_continues(tmp_path):
    out = shutil.copytree(ROOT / "tests" / "fixtures" / "campaign_1", tmp_path / "out")
    before, earlier = pd.read_csv(out / "runs.csv"), torchcal.load(out)
    assert len(earlier.runs) == earlier.details["campaign"]["runs"] == 8 and len(before) == 9
    assert torchcal.figures.waves(earlier).axes
    assert cli("resume", out).refused("unfinished campaign")
    ended = cli("campaign", STUDY, "--out", out)
    assert ended.status == 0, ended.err
    after = pd.read_csv(out / "runs.csv")
    pd.testing.assert_frame_equal(after[:9], before)
    assert sorted(path.name for path in (out / "runs").iterdir()) == [f"{run:04d}" for run in after["run"][9:]]
    found = summary(out)
    assert 10 <= found["campaign"]["runs"] == found["runs"] == len(after) <= 12
    assert abs(found["parameters"]["rate"]["q50"] + math.log(0.4)) < 0.15  # three posterior sds
