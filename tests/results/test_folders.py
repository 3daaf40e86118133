"""What goes wrong with a folder gives a clear error, and spoils no earlier result."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
from support.commands import STUDY, cli, sets, short, snapshot, summary, tables

import torchcal
from torchcal.mcmc.store import Store

OTHER = short("sampler.seed=1", "sampler.coupling=none")


def fill_disk_at(monkeypatch, name):
    """The file whose name holds `name` cannot be written."""
    real = Path.open

    def full(path, mode="r", *arguments, **options):
        if name in path.name and mode[0] in "wa":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", full)


def public(folder):
    return {name: content for name, content in snapshot(folder).items() if os.sep not in name}


def test_a_result_is_not_overwritten_without_force(folder):
    before = snapshot(folder)
    for command in (["run", STUDY], ["classify", STUDY], ["compare", STUDY], ["demo"]):
        assert cli(*command, "--out", folder).refused("already holds a result", "--force")
    assert snapshot(folder) == before


def test_force_replaces_the_result_and_nothing_else(folder):
    mine = {"notes.txt", "comparison.csv.bak", "tensorboard/events.out.tfevents.1.mine", "state/notes", "pending/a"}
    (folder / "pending").mkdir()
    for name in mine:
        (folder / name).write_text("mine")
    before = snapshot(folder)
    assert cli("run", STUDY, "--out", folder, "--force", *OTHER).status == 0
    after = snapshot(folder)
    assert {name for name in after if after[name] == b"mine"} == mine
    assert summary(folder)["settings"]["sampler"]["seed"] == 1 and not (folder / "torchcal-pending").exists()
    assert not [name for name in after if "classifier" in name or (name.endswith(".torchcal") and name in before)]


@pytest.mark.parametrize("name", ["summary.json", "report.html", "draws.csv", "state/mine.npz", "tensorboard"])
def test_a_strangers_file_in_the_way_is_left_alone(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert cli("run", STUDY, "--out", tmp_path, "--force").refused(name, "did not write it")
    assert snapshot(tmp_path) == {name: b"mine"}


def test_a_strangers_file_beside_a_result_is_left_alone(folder):
    (folder / "comparison.csv").write_text("mine")
    assert cli("run", STUDY, "--out", folder, "--force").refused("comparison.csv")


def test_the_demo_never_overwrites_a_users_study(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    assert cli("demo", "--out", tmp_path, "--force").refused("runs.csv")
    assert snapshot(tmp_path) == {"runs.csv": b"mine"}


def test_force_with_bad_input_changes_nothing(folder):
    before = snapshot(folder)
    assert cli("run", STUDY, "--out", folder, "--force", *short("sampler.max_memory_gb=0.1")).refused("memory")
    assert snapshot(folder) == before and not (folder / "torchcal-pending").exists()


@pytest.mark.parametrize("name", ["ordinary.npz", "tfevents", "posterior.nc"])
def test_a_full_disk_under_force_keeps_the_earlier_result(folder, monkeypatch, name):
    before = snapshot(folder)
    with monkeypatch.context() as patch:
        fill_disk_at(patch, name)
        assert cli("run", STUDY, "--out", folder, "--force", *OTHER).refused(name, "No space left")
    assert snapshot(folder).items() >= before.items() and len(torchcal.load(folder).classifier_draws)
    assert cli("resume", folder).status == 0 and summary(folder)["settings"]["sampler"]["seed"] == 1


def test_a_full_disk_while_extending_keeps_the_shorter_result(folder, monkeypatch):
    before = public(folder)
    with monkeypatch.context() as patch:
        fill_disk_at(patch, "posterior.nc")
        assert cli("resume", folder, *sets("sampler.draws=12")).refused("No space left")
    assert public(folder) == before
    assert cli("resume", folder).status == 0 and summary(folder)["settings"]["sampler"]["draws"] == 12


def test_a_disk_that_is_full_from_the_start_leaves_nothing(folder, tmp_path, monkeypatch):
    result = torchcal.load(folder)
    fill_disk_at(monkeypatch, "job.npz")
    assert cli("run", STUDY, "--out", tmp_path / "new", *short()).refused("No space left")
    monkeypatch.undo()
    fill_disk_at(monkeypatch, "outcome.npz")
    with pytest.raises(torchcal.TorchcalError, match="No space left"):
        result.save(tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("name", "maker"),
    [("report.html", "torchcal.report.export.render"), ("posterior.nc", "xarray.DataTree.to_netcdf")],
)
def test_a_fault_in_one_file_leaves_the_others_to_read(name, maker, folder, tmp_path, monkeypatch):
    out, saved = tmp_path / "out", tmp_path / "saved"
    with monkeypatch.context() as patch:
        patch.setattr(maker, lambda *arguments, **options: 1 / 0)
        assert cli("run", STUDY, "--out", out, *OTHER).refused(name, "ZeroDivisionError", "torchcal resume")
        with pytest.raises(torchcal.TorchcalError, match=name):
            torchcal.load(folder).save(saved)
    assert set(public(out)) == {"draws.csv", "ignoring_failures.csv", "posterior.nc", "report.html", "summary.json"} - {
        name
    }
    assert set(public(saved)) == set(public(folder)) - {name}
    assert cli("resume", out).status == 0 and (out / name).exists()


def test_an_unwritable_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file", tmp_path / "file" / "out"):
        assert cli("run", STUDY, "--out", out).refused(f"Cannot write to {out}")
        assert cli("demo", "--out", out).refused(f"Cannot write to {out}")


def test_a_replacement_stopped_at_any_step_is_finished_by_resume(folder, tmp_path, monkeypatch):
    assert cli("run", STUDY, "--out", tmp_path / "new", *OTHER).status == 0
    shutil.copytree(tmp_path / "new", folder / "torchcal-pending")
    stops = []

    def stopping(real):
        def step(path, *arguments, **options):
            real(path, *arguments, **options)
            if os.path.basename(path) != ".lock":
                stops.append(path)
                raise KeyboardInterrupt

        return step

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, stopping(getattr(os, name)))
        while (status := cli("resume", folder).status) == 130 and len(stops) < 200:
            if list(folder.glob("torchcal-pending/*ing.json")):
                assert cli("suggest", folder).refused("half replaced")
    assert status == 0 and len(stops) > 30
    assert snapshot(folder) == snapshot(tmp_path / "new")


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("bank.*", lambda data: data[: len(data) // 2]),
        ("classifier.*", lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:]),
        ("outcome.*", lambda data: b""),
    ],
)
def test_a_damaged_checkpoint_is_named_and_can_be_computed_again(folder, first_run, pattern, damage):
    (path,) = (folder / "state").glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    before = snapshot(folder)
    assert cli("resume", folder, *sets("sampler.draws=12")).refused(path, "damaged")
    assert cli("suggest", folder).refused(path, "damaged")
    assert snapshot(folder) == before
    path.unlink()
    assert cli("resume", folder).status == 0 and path.exists()
    assert tables(folder) == tables(first_run[0])


@pytest.mark.parametrize("place", ["summary", "state"])
def test_a_newer_format_is_refused_by_name(folder, place):
    if place == "summary":
        (folder / "summary.json").write_text(json.dumps(summary(folder) | {"format": 99}))
    else:
        Store(folder / "state").put("job", {"format": 99})
    for command in ("resume", "suggest", "report"):
        assert cli(command, folder).refused("format 99", "Upgrade")
