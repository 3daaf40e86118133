"""Two workers under torchrun, on the loopback interface with gloo."""

import signal
import socket

import pandas as pd
import psutil
import pytest
from support.commands import ONE_THREAD, STUDY, cli, is_gone, short, started, summary, tables, wait_until

SETTINGS = short("sampler.draws=20")


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    names = [name for name, found in psutil.net_if_addrs().items() if any(a.address == "127.0.0.1" for a in found)]
    monkeypatch.setitem(ONE_THREAD, "GLOO_SOCKET_IFNAME", names[0])


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--master-addr", "127.0.0.1", "--master-port", probe.getsockname()[1]]
    return started("-m", "torch.distributed.run", "--nproc-per-node", 2, *address, "-m", "torchcal", *arguments)


@pytest.mark.slow
def test_a_killed_worker_ends_the_job_and_resume_gives_the_same_draws(tmp_path, monkeypatch):
    folder = tmp_path / "out"
    with torchrun("run", STUDY, "--out", folder, *SETTINGS) as process:
        wait_until((folder / "state" / "classifier.npz").exists, process)
        ranks = {child.environ().get("RANK"): child for child in psutil.Process(process.pid).children()}
        ranks["1"].send_signal(signal.SIGKILL)
        err = process.communicate(timeout=300)[1]
    assert process.returncode and "worker" in err and "torchcal resume" in err, err
    assert is_gone(ranks["0"]) and not (folder / "summary.json").exists()

    with torchrun("resume", folder) as process:
        out, err = process.communicate(timeout=600)
    assert process.returncode == 0 and out.count("Parameter") == 1, err
    assert summary(folder)["settings"]["sampler"]["workers"] == 2
    chains = pd.read_csv(folder / "ignoring_failures.csv").pivot(index="draw", columns="chain", values="t")
    assert not set(chains[0]) & set(chains[1])

    # The draws depend on how the chains are batched, and not on where the batches run.
    monkeypatch.setattr("torchcal.mcmc.workers.Workers.count", 2)
    assert cli("run", STUDY, "--out", tmp_path / "whole", *SETTINGS).status == 0
    assert tables(folder) == tables(tmp_path / "whole")


def test_rank_variables_without_torchrun_are_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    assert cli("run", STUDY, "--out", tmp_path / "out").refused("RANK", "torchrun")
