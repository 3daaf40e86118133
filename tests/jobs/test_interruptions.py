"""However a job is stopped, `resume` gives the draws of one that never was."""

import os
import shutil
import signal

import pandas as pd
import psutil
import pytest
from support.commands import STUDY, TINY, cli, is_gone, sets, short, snapshot, started, summary, tables, wait_until

import torchcal
from torchcal.mcmc import chains
from torchcal.mcmc.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


def stop_after_each_write(monkeypatch):
    """Ctrl-C comes as soon as a file has been written with a content that it has not had before."""
    seen, replace, write = set(), os.replace, Store.write_arrays

    def stop_once(key):
        if key not in seen:
            seen.add(key)
            raise KeyboardInterrupt

    def stopping_write(store, name, arrays):
        write(store, name, arrays)
        if store.folder is not None:
            timed = name in ("clock", "outcome")
            stop_once((name, None if timed else hash(tuple(array.tobytes() for array in arrays.values()))))

    def stopping_replace(source, target):
        replace(source, target)
        if not str(target).endswith(".npz"):
            stop_once((os.path.basename(target), None))

    monkeypatch.setattr(chains, "_CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(Store, "write_arrays", stopping_write)
    monkeypatch.setattr(os, "replace", stopping_replace)
    return seen


@pytest.mark.parametrize(
    "coupling", ["marginal", *(pytest.param(each, marks=pytest.mark.slow) for each in ("cut", "paper"))]
)
def test_a_job_stopped_after_every_write_ends_with_the_same_draws(coupling, tmp_path, monkeypatch):
    settings = short(f"sampler.coupling={coupling}")
    assert cli("run", STUDY, "--out", tmp_path / "whole", *settings).status == 0
    study, folder = shutil.copytree(TINY, tmp_path / "study"), tmp_path / "0"
    stops = stop_after_each_write(monkeypatch)
    ended = cli("run", study / "study.toml", "--out", folder, *settings)
    shutil.rmtree(study)
    while ended.status:
        assert ended.status == 130 and f"torchcal resume {folder}" in ended.err and len(stops) < 300, ended.err
        folder = folder.rename(tmp_path / str(len(stops)))
        ended = cli("resume", folder)
    stages = {name.split(".")[0] for name, _ in stops}
    assert stages >= {"job", "classifier", "bank", "ordinary", "draws"} and stages & {"cut", "coupled", "thinning"}
    assert tables(folder) == tables(tmp_path / "whole")
    assert summary(folder) | {"seconds": 0} == summary(tmp_path / "whole") | {"seconds": 0}


@pytest.mark.parametrize(
    ("number", "moment", "status"),
    [
        (signal.SIGINT, "job", 130),
        pytest.param(signal.SIGTERM, "classifier", 143, marks=pytest.mark.slow),
        (signal.SIGKILL, "ordinary", -9),
    ],
)
def test_a_signal_loses_nothing(number, moment, status, tmp_path, first_run):
    with started("-m", "torchcal", "run", STUDY, "--out", tmp_path, *short()) as process:
        wait_until((tmp_path / "state" / f"{moment}.npz").exists, process)
        process.send_signal(number)
        err = process.communicate(timeout=300)[1]
    assert process.returncode == status and "Traceback" not in err, err
    assert number == signal.SIGKILL or "torchcal resume" in err
    assert cli("resume", tmp_path).status == 0
    assert tables(tmp_path) == tables(first_run[0])


@pytest.mark.parametrize("number", [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGKILL])
def test_no_worker_is_left_behind(number, tmp_path):
    settings = short("sampler.workers=2", "sampler.draws=100000", "sampler.coupling=none")
    with started("-m", "torchcal", "run", STUDY, "--out", tmp_path, *settings) as process:
        wait_until((tmp_path / "state" / "ordinary.npz").exists, process)
        workers = psutil.Process(process.pid).children(recursive=True)
        assert cli("resume", tmp_path).refused("Another torchcal job")
        assert cli("run", STUDY, "--out", tmp_path, "--force").refused("Another torchcal job")
        os.killpg(process.pid, number) if number == signal.SIGINT else process.kill()  # Ctrl-C reaches them all
        err = process.communicate(timeout=300)[1]
        wait_until(lambda: all(map(is_gone, workers)))
    assert len(workers) >= 2 and "Traceback" not in err, err


def test_ctrl_c_inside_a_plugin_is_not_taken_for_bad_input(tmp_path, monkeypatch):
    def compiled(*arguments):
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt as stop:
            raise SystemError("returned a result with an exception set") from stop

    monkeypatch.setattr("torchcal_plugins.classifiers.probit_regression.ProbitRegression.fit", compiled)
    assert cli("classify", STUDY, "--out", tmp_path, *short()).status == 130
    assert cli("run", STUDY, "--out", tmp_path).refused("unfinished job", "torchcal resume")
    assert cli("suggest", tmp_path).refused("has not finished")


def test_a_finished_result_is_left_alone(folder, first_run):
    times = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    for settings in ([], sets("sampler.draws=8", "sampler.workers=2")):
        assert cli("resume", folder, *settings)[:2] == (0, first_run[1].out)
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == times


def test_more_draws_extend_the_chains_and_keep_the_bank(folder):
    before, bank = torchcal.load(folder), {k: v for k, v in snapshot(folder).items() if k.count("bank.")}
    assert cli("resume", folder, *sets("sampler.draws=12")).status == 0
    after = torchcal.resume(folder, draws=20, progress=False)
    assert len(after.draws) == len(pd.read_csv(folder / "draws.csv")) == 40
    for name in ("draws", "ignoring_failures"):
        pd.testing.assert_frame_equal(
            getattr(after, name).query("draw < 8").reset_index(drop=True), getattr(before, name)
        )
    assert bank and bank == {k: v for k, v in snapshot(folder).items() if k.count("bank.")}
    assert summary(folder)["settings"]["sampler"]["draws"] == 20


@pytest.mark.parametrize(
    ("setting", "word"),
    [
        ("sampler.draws=4", "8 draws"),
        ("sampler.seed=1", "cannot change"),
        ("sampler.device=cuda:99", "CUDA"),
        ("sampler.max_memory_gb=0.1", "needs about"),
    ],
)
def test_a_refused_change_is_not_kept(folder, setting, word):
    assert cli("resume", folder, *sets("sampler.draws=12", setting)).refused(word)
    assert "left as it is" in cli("resume", folder).err


def test_more_time_continues_a_job_that_ran_out_of_it(tmp_path):
    fixed = [f"hyperparameters.{name}=1" for name in ("emulator.sd", "emulator.length")]
    settings = ["sampler.draws=auto", "sampler.warmup=40", "sampler.coupling=none", "discrepancy.enabled=false"]
    ended = cli(
        "run", STUDY, "--out", tmp_path, *short(*settings, *fixed, "outputs.y.noise_sd=0.2", "sampler.max_minutes=1e-9")
    )
    assert ended.status == 0 and "sampler.max_minutes" in summary(tmp_path)["warnings"][0]
    assert cli("resume", tmp_path).status == 0 and not summary(tmp_path)["converged"]
    assert cli("resume", tmp_path, *sets("sampler.max_minutes=60")).status == 0
    assert summary(tmp_path)["converged"]
