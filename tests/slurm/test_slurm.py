"""The Slurm engine, against a real Slurm that has no accounting."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import pytest
from support import campaigns
from support.commands import started, wait_until
from support.simulators import lines_of, make_runs, processes_in, script, study_file, study_of, write

from torchcal.errors import TorchcalError
from torchcal.simulators.ledger import Ledger
from torchcal.simulators.suspicion import SetupError

SLURM = {"engine": "slurm", "parallel": "auto"}
# Each try leaves a line with its job's number, and waits for the file `go`.
WAITING = 'echo $SLURM_JOB_ID >> "../../../tries$1"; until [ -e ../../../go ]; do sleep 0.2; done; echo y $1'


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@pytest.fixture(autouse=True)
def _nothing_is_left(tmp_path):
    yield
    wait_until(lambda: not slurm("squeue", "--noheader"))
    assert not processes_in(tmp_path)


def test_programs_and_functions_run_as_jobs_with_their_options(tmp_path):
    home = tmp_path / "it's 100% odd"
    body = "case $1 in 1) kill -SEGV $$;; 2) sleep 600;; 3) kill -KILL $$;; esac; echo y $SLURM_CPUS_PER_TASK$DIGIT"
    options = {"partition": "short", "cpus-per-task": 2, "setup": "export DIGIT=5"}
    runs = make_runs(study_of(script(home, body) | SLURM | {"slurm": options, "timeout": 3}), range(4), home / "a")
    assert runs[0].outputs.columns == {"y": 25.0}
    assert [run.reason[:17] for run in runs] == ["", "killed by SIGSEGV", "timeout: still ru", "killed by SIGKILL"]
    (run,) = make_runs(study_of({"function": lambda k: {"y": 2 * k}} | SLURM), [4], tmp_path / "b")
    assert run.outputs.columns == {"y": 8.0}


@pytest.mark.parametrize("mishap", ["cancelled", "node failed"])
def test_a_job_that_the_cluster_ends_is_lost_and_tried_again(tmp_path, mishap):
    with ThreadPoolExecutor(1) as thread, ExitStack() as finally_:
        finally_.callback((tmp_path / "go").touch)
        runs = thread.submit(make_runs, study_of(script(tmp_path, WAITING) | SLURM), [1], tmp_path / "out")
        wait_until(lambda: lines_of(tmp_path / "tries1"))
        if mishap == "cancelled":
            slurm("scancel", *lines_of(tmp_path / "tries1"))
        else:
            node = f"nodename={slurm('sinfo', '--noheader', '--format=%N')[0]}"
            slurm("scontrol", "update", node, "state=down", "reason=test")
            subprocess.run(["scontrol", "update", node, "state=resume"], check=False)  # it may be back already
        wait_until(lambda: len(lines_of(tmp_path / "tries1")) == 2)
        (tmp_path / "go").touch()
        (run,) = runs.result()
    assert run.status == "ok" and len(run.losses) == 1 and mishap in run.losses[0]


def test_slurms_time_limit_is_a_failure(tmp_path):
    keys = script(tmp_path, "[ $1 = 0 ] || sleep 600; echo y 1") | SLURM | {"slurm": {"time": 1}}
    good, slow = make_runs(study_of(keys), range(2), tmp_path / "out")
    assert (good.status, slow.status, slow.losses) == ("ok", "failed", [])
    assert "time limit" in slow.reason


def _simulate(tmp_path):
    script(tmp_path, WAITING)
    study = study_file(tmp_path, 'command = "./solver {{ k:g }}"\nengine = "slurm"')
    table = write(tmp_path / "table.csv", "k\n" + "\n".join(map(str, range(6))))
    return "-m", "torchcal", "simulate", study, table, "--out", tmp_path / "out"


@pytest.mark.parametrize("finished", [False, True])
def test_the_jobs_of_a_killed_driver_go_on_and_are_collected(tmp_path, finished):
    """The node has four CPUs, so two jobs are still queued."""
    command = _simulate(tmp_path)
    with started(*command) as driver:
        wait_until(lambda: len(slurm("squeue", "--noheader", "--format=%i")) == 6, driver)
        wait_until(lambda: len(list(tmp_path.glob("tries*"))) == 4, driver)
        driver.kill() if finished else driver.terminate()
        driver.wait()
    if finished:
        (tmp_path / "go").touch()
        wait_until(lambda: not slurm("squeue", "--noheader"))
    with started(*command) as driver:
        while "Collecting the jobs" not in (line := driver.stderr.readline()):
            assert line
        (tmp_path / "go").touch()
        assert driver.wait() == 0, driver.stderr.read()
    assert [len(lines_of(tmp_path / f"tries{k}")) for k in range(6)] == [1] * 6
    assert pd.read_csv(tmp_path / "out" / "runs.csv")["y"].tolist() == list(range(6))
    assert not any(run.losses for run in Ledger(tmp_path / "out").ended())


def test_ctrl_c_cancels_the_jobs(tmp_path):
    with started(*_simulate(tmp_path)) as driver:
        wait_until(lambda: len(list(tmp_path.glob("tries*"))) == 4, driver)
        driver.send_signal(signal.SIGINT)
        assert driver.wait() == 130
    assert not slurm("squeue", "--noheader", "--states=PENDING,RUNNING")
    assert {(run.status, len(run.losses)) for run in Ledger(tmp_path / "out").runs.values()} == {("waiting", 0)}


def test_a_wrong_setup_is_named(tmp_path):
    keys = script(tmp_path, "echo y 1") | SLURM
    with pytest.raises(TorchcalError, match="Slurm refused the job of run 1: .*nvalid partition"):
        make_runs(study_of(keys | {"slurm": {"partition": "nowhere"}}), range(3), tmp_path / "a")
    with pytest.raises(SetupError, match="could not start the run: no such module"):
        make_runs(study_of(keys | {"slurm": {"setup": "echo no such module; exit 1"}}), range(3), tmp_path / "b")


def test_a_killed_campaign_collects_its_wave_and_goes_on(tmp_path):
    study = _simulate(tmp_path)[3]
    command = campaigns.__file__, "campaign", study, "--out", tmp_path / "out", "--set", "campaign.max_runs=6"
    with started(*command) as driver:
        wait_until(lambda: len(list(tmp_path.glob("tries*"))) == 4, driver)
        driver.kill()
    (tmp_path / "go").touch()
    with started(*command) as driver:
        assert driver.wait() == 0, driver.stderr.read()
    assert [len(lines_of(tmp_path / f"tries{k}")) for k in range(1, 7)] == [1] * 6
    assert pd.read_csv(tmp_path / "out" / "runs.csv")["wave"].tolist() == [1, 1, 1, 1, 2, 2]
