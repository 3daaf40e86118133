"""A driver that is stopped, killed or out of disk loses no run that had ended, and leaves nothing running."""

import errno
import os
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest
from support import campaigns
from support.campaigns import stand_in
from support.commands import cli, started, wait_until
from support.simulators import lines_of, processes_in, script, study_file, write

from torchcal.simulators.ledger import Ledger

# Runs 5 and 6 hang, with a child that has left their session, until the file `go` is there.
HANGING = """
echo $1 >> ../../../calls
if [ $1 -ge 5 ] && [ ! -e ../../../go ]; then
    (setsid sleep 600 &)
    echo $1 >> ../../../hung
    sleep 600
fi
echo y $1
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs setsid")


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


@pytest.fixture
def arguments(tmp_path):
    script(tmp_path, HANGING)
    study = study_file(tmp_path, 'command = "./solver {{ k:g }}"\nparallel = 2', "[campaign]\nmax_runs = 8")
    return "campaign", study, "--out", tmp_path / "out"


def finish(arguments, tmp_path):
    """Continue, and give the runs that were made twice."""
    (tmp_path / "go").touch()
    with stand_in():
        pytest.fail(cli(*arguments).err)
    assert pd.read_csv(tmp_path / "out" / "runs.csv")["y"].tolist() == list(range(1, 9))
    assert not processes_in(tmp_path)
    calls = lines_of(tmp_path / "calls")
    return sorted({int(k) for k in calls if calls.count(k) > 1})


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGKILL for its supervisors too", slow("SIGTERM"), slow("SIGKILL")])
def test_the_same_command_repeats_only_the_runs_that_were_under_way(arguments, tmp_path, how):
    with started(campaigns.__file__, *arguments) as driver:
        wait_until(lambda: len(lines_of(tmp_path / "hung")) == 2, driver)
        if "supervisors" in how:
            driver.send_signal(signal.SIGSTOP)
            for supervisor in psutil.Process(driver.pid).children():
                supervisor.kill()
        os.killpg(driver.pid, {"Ctrl-C": signal.SIGINT, "SIGTERM": signal.SIGTERM}.get(how, signal.SIGKILL))
        said = driver.communicate()[1]
    if "KILL" not in how:
        assert driver.returncode == (130 if how == "Ctrl-C" else 143) and "continue with `torchcal campaign" in said
        assert not processes_in(tmp_path)
    elif how == "SIGKILL":
        wait_until(lambda: not processes_in(tmp_path))
    else:
        assert processes_in(tmp_path)
    assert finish(arguments, tmp_path) == [5, 6]
    assert Ledger(tmp_path / "out").runs[5].losses == ["the driver was killed"] * ("KILL" in how)


@pytest.mark.slow
def test_a_run_that_ends_while_the_driver_is_frozen_is_collected(arguments, tmp_path):
    script(tmp_path, "echo $1 >> ../../../calls; until [ -e ../../../go ]; do sleep 0.05; done; echo y $1")
    with started(campaigns.__file__, *arguments) as driver:
        wait_until(lambda: len(lines_of(tmp_path / "calls")) == 2, driver)
        driver.send_signal(signal.SIGSTOP)
        (tmp_path / "go").touch()
        wait_until(lambda: len(list(tmp_path.glob("out/campaign/tries/*/ended.json"))) == 2)
    assert finish(arguments, tmp_path) == []


@pytest.mark.slow
def test_a_pools_orphaned_workers_neither_hold_the_folder_nor_keep_runs_going(arguments, tmp_path):
    program = f"""
        import sys
        sys.path.append({os.path.dirname(campaigns.__file__)!r})
        from concurrent.futures import ProcessPoolExecutor
        import campaigns, torchcal
        if __name__ == "__main__":
            with campaigns.stand_in(), ProcessPoolExecutor(2) as pool:
                torchcal.campaign(torchcal.Study.from_file(sys.argv[1]), executor=pool, out=sys.argv[2])
        """
    with started(write(tmp_path / "drive.py", program), arguments[1], arguments[3]) as driver:
        wait_until(lambda: len(lines_of(tmp_path / "hung")) == 2, driver)
        workers = psutil.Process(driver.pid).children()
        driver.kill()
        try:
            wait_until(lambda: set(processes_in(tmp_path)) <= set(workers))
            (tmp_path / "go").touch()
            with stand_in():
                pytest.fail(cli(*arguments).err)
        finally:
            for worker in workers:
                worker.kill()
    assert finish(arguments, tmp_path) == [5, 6]


@pytest.mark.parametrize("writes", [1, 7, *map(slow, (0, 4, 12, 17))])
def test_the_disk_may_fill_at_any_write(arguments, tmp_path, monkeypatch, writes):
    (tmp_path / "go").touch()
    replace, left = os.replace, iter(range(writes))

    def filling(source, target):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, stand_in():
        patch.setattr(os, "replace", filling)
        assert cli(*arguments).refused("No space left", "the same command")
    assert finish(arguments, tmp_path) == []


def test_a_run_that_meets_a_really_full_disk_is_lost_and_not_failed(arguments, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", out], capture_output=True).returncode:
        pytest.skip("needs the right to mount a small disk")
    try:
        fill = "[ $1 = 6 ] && [ ! -e ../../../go ] && { cat /dev/zero > ../../ballast 2>/dev/null; exit 1; }"
        script(tmp_path, f"echo $1 >> ../../../calls; {fill}; echo y $1")
        with stand_in():
            assert cli(*arguments, "--set", "simulator.parallel=1").refused("Cannot write", "the same command")
        (out / "ballast").unlink()
        assert finish(arguments, tmp_path) == [6]
        assert Ledger(out).runs[6].losses == ["the disk was full"]
    finally:
        subprocess.run(["umount", "--lazy", out], check=True)
