"""The campaign's loop and folder, under a planner that fits nothing."""

import json
import shutil
import threading

import pandas as pd
import pytest
from support.campaigns import stand_in
from support.commands import SHORT, cli, sets, short, snapshot, summary, wait_until
from support.simulators import lines_of, script, study_file, study_of, write
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcal
from torchcal.simulators.ledger import Ledger

# Every run leaves its k in `calls`. Those with k = 3 and 7 fail.
COUNTED = """
echo $1 >> ../../../calls
case $1 in 3|7) echo "=<b>diverged</b> at step $1" >&2; exit 1;; esac
echo y 0.$(($1 * 7 + 10))
"""
COMMAND = 'command = "./solver {{ k:g }}"\nparallel = 2'


@pytest.fixture
def study(tmp_path):
    script(tmp_path, COUNTED)
    return study_file(tmp_path, COMMAND, "[campaign]\nmax_runs = 8")


def make(study, *options):
    """The command, as far as its last run. None if it gets that far."""
    with stand_in():
        return cli("campaign", study, "--out", study.parent / "out", *options)


def calls(study):
    return sorted(map(int, lines_of(study.parent / "calls")))


def test_a_campaign_ends_in_a_result_that_shows_its_waves_and_can_be_extended(study, real_report):
    out, options = study.parent / "out", short("outputs.y.observed=0.4")
    with stand_in(calibrate=True):
        ended = cli("campaign", study, "--out", out, *options)
    assert ended.status == 0, ended.err
    assert "Wave 2: 4 runs" in ended.err and "Run 3 failed: exit status 1" in ended.err
    assert "8 of 8 runs in 2 waves, of which 2 failed" in ended.out
    found = summary(out)
    assert (found["runs"], found["failed"]) == (8, 2)
    assert found["campaign"].items() >= {"runs": 8, "waves": 2, "stopped": "budget", "verification": None}.items()

    table = pd.read_csv(out / "runs.csv")
    assert list(table.columns) == ["run", "wave", "k", "y", "status", "reason", "seconds"]
    assert table["wave"].tolist() == [1] * 4 + [2] * 4 and table["y"][0] == 0.17
    again = torchcal.Study(runs=out / "runs.csv", parameters=["k"], outputs=["y"])
    assert again.success.tolist() == (table["status"] == "ok").tolist() == [k not in (3, 7) for k in range(1, 9)]
    pd.testing.assert_frame_equal(torchcal.load(out).runs, table.fillna({"reason": ""}))

    page = (out / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ('id="figure-waves"', 'id="figure-settling"', "&lt;b&gt;diverged", "3 and 7"))
    logs = EventAccumulator(str(out / "tensorboard")).Reload()
    assert [event.step for event in logs.Scalars("campaign/posterior/k/median")] == [4, 8]
    assert [event.step for event in logs.Scalars("campaign/runs/failed") if event.value] == [3, 7]
    assert "campaign/reasons" in logs.Tags()["tensors"] and "figures/waves" in logs.Tags()["images"]

    before = snapshot(out)
    for command in (["campaign", study, "--out", out, *options, "--strict"], ["resume", out, "--strict"]):
        assert cli(*command).status == 3 and snapshot(out) == before

    assert make(study, *options, "--set", "campaign.max_runs=10") is None
    assert calls(study) == list(range(1, 11)) and torchcal.load(out).details["campaign"]["runs"] == 8
    assert cli("resume", out).refused("unfinished campaign", "campaign.max_runs=10")


@pytest.mark.slow
def test_in_python_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    study = torchcal.Study(parameters={"k": [0, 8]}, outputs={"y": {"observed": 4.0, "noise_sd": 0.5}})
    with stand_in(calibrate=True), pytest.warns(torchcal.TorchcalWarning):
        result = torchcal.campaign(study, simulator=lambda k: {"y": k + 0.1 * k * k}, max_runs=6, **SHORT)
    assert result.runs["y"].tolist() == [k + 0.1 * k * k for k in range(1, 7)]
    assert study.simulator is None and not list(tmp_path.glob("torchcal-*"))
    result.save(tmp_path / "saved")
    assert len(pd.read_csv(tmp_path / "saved" / "runs.csv")) == torchcal.load(tmp_path / "saved").details["runs"] == 6


def test_a_slow_run_does_not_hold_up_the_later_waves(tmp_path):
    """Run 1 ends only once the last wave has run."""
    keys = script(tmp_path, "[ $1 = 1 ] && until [ -e ../0010/stdout.log ]; do sleep 0.05; done; echo y $1")
    with stand_in():
        torchcal.campaign(study_of(keys | {"timeout": 200}), max_runs=10, out=tmp_path / "out")
    assert [run.status for run in Ledger(tmp_path / "out").ended()] == ["ok"] * 10


def test_nothing_but_its_own_command_continues_an_unfinished_campaign(study):
    out = study.parent / "out"
    make(study)
    command = f"`torchcal campaign {study} --out {out}`"
    for arguments in (["resume", out], ["report", out], ["predict", out]):
        assert cli(*arguments).refused("unfinished campaign", command)
    assert cli("simulate", study, write(study.parent / "t.csv", "k\n1"), "--out", out).refused("torchcal campaign")
    assert cli("check", study).status == 0 and calls(study) == list(range(1, 9))


def test_a_second_driver_is_refused(tmp_path):
    script(tmp_path, "touch ../../../begun; until [ -e ../../../go ]; do sleep 0.05; done; echo y $1")
    study = study_file(tmp_path, COMMAND)
    first = threading.Thread(target=_quietly, args=(study,))
    first.start()
    try:
        wait_until((tmp_path / "begun").exists)
        with pytest.raises(torchcal.InputError, match="Another torchcal job is using"):
            torchcal.campaign(torchcal.Study.from_file(study), out=tmp_path / "out", force=True)
    finally:
        (tmp_path / "go").touch()
        first.join()
    assert len(Ledger(tmp_path / "out").ended()) == 4


def _quietly(study):
    with stand_in():
        torchcal.campaign(torchcal.Study.from_file(study), max_runs=4, out=study.parent / "out", progress=False)


def test_a_change_is_named_and_the_runs_are_never_deleted(study):
    out = study.parent / "out"
    make(study)
    before = snapshot(out)
    for change, words in {
        "parameters.k.bounds=[0, 50]": [
            "the prior of k (was uniform on [0, 100], is uniform on [0, 50])",
            "--keep-runs",
        ],
        "outputs.y.observed=2": ["outputs.y.observed (was 1.0, is 2.0)"],
        "simulator.command=./solver {{ k:.2f }}": ["simulator.command"],
        "parameters.n.fixed=2": ["the fixed value of n", "do not fit"],
    }.items():
        assert make(study, "--set", change).refused("8 runs", *words)
    script(study.parent, COUNTED + "# tidied")
    assert make(study).refused("the program ./solver") and snapshot(out) == before

    assert make(study, "--keep-runs", *sets("campaign.max_runs=9", "sampler.seed=1", "simulator.parallel=1")) is None
    (change,) = Ledger(out).header.changes
    assert "the program ./solver and sampler.seed" in change and calls(study) == list(range(1, 10))

    assert make(study, "--force", "--set", "campaign.max_runs=4") is None
    assert [len(Ledger(folder).ended()) for folder in (out, out / "replaced-1")] == [4, 9]


def test_a_wrong_setup_can_be_corrected_with_the_same_command(study):
    script(study.parent, "echo why $1")
    assert make(study).refused("set-up seems wrong", 'no output "y"', study.parent / "out" / "runs", "  | why ")
    script(study.parent, COUNTED)
    assert make(study) is None
    assert len(pd.read_csv(study.parent / "out" / "runs.csv")) == 8 and not list(study.parent.glob("out/replaced*"))


def test_check_finds_an_unknown_placeholder(study):
    assert cli("check", study, "--set", "simulator.command=./solver {{ kk }}").refused('Did you mean "k"')


def test_a_simulator_that_always_fails_shows_a_log(study):
    script(study.parent, "echo no licence >&2; exit 1")
    assert make(study).refused("Too few runs succeeded", "  | no licence", "runs/0008")


def test_files_of_the_users_are_not_overwritten(study):
    table = write(study.parent / "out" / "runs.csv", "mine")
    assert make(study, "--force").refused("runs.csv is in the way") and snapshot(table.parent) == {"runs.csv": b"mine"}


def test_a_damaged_or_newer_record_is_named(study):
    out = study.parent / "out"
    make(study)
    record = write(out / "campaign" / "runs" / "0002.json", '{"number": 2')
    assert make(study).refused(record, "damaged", "delete this one file")
    record.unlink()
    shutil.rmtree(out / "runs")
    assert make(study) is None and calls(study) == [1, 2, *range(2, 9)]
    header = out / "campaign" / "campaign.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"format": 99}))
    assert make(study).refused("format 99", "Upgrade")


def test_simulate_prints_a_table_of_runs(study, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(study.parent))
    table, out = write(study.parent / "rows.csv", "note,K\na,2.0000001\nb,3"), study.parent / "out"
    for _ in range(2):
        ended = cli("simulate", study, table, "--out", out)
        assert ended.table()[["k", "status"]].values.tolist() == [[2, "ok"], [3, "failed"]]
    assert calls(study) == [2, 3] and cli("simulate", study, table, "--out", out, "--strict").status == 3
    assert cli("simulate", study, write(table, "k\n4"), "--out", out).refused("changed", "the table")
    assert cli("simulate", study, write(table, "k\nfour")).refused("row 2", "not a number")
