"""Limits that a machine sets: memory, a patient network, and nowhere to write."""

import os
import shutil
import subprocess
import sys
from datetime import timedelta
from unittest import mock

import pytest
import torch
from support.commands import ROOT, STUDY, TINY, cli, short

from torchcal.jobs.memory import cgroup_limits
from torchcal.mcmc import distributed


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job_7/step_0\n",
            {"slurm/memory.max": 900, "slurm/job_7/memory.max": 400, "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
            {"memory/memory.limit_in_bytes": 900, "memory/slurm/job_7/memory.limit_in_bytes": 400},
        ),
        ("0::/seen/only/by/the/host\n", {"memory.max": 400, "other/memory.max": 100}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_limit_of_a_batch_job_is_seen(groups, files, tmp_path):
    contents = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()} | {"proc/self/cgroup": groups}
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    assert min(cgroup_limits(tmp_path)) == 400


def allocate_too_much(*arguments, **options):
    return torch.empty(2**60, dtype=torch.uint8)


@pytest.mark.parametrize("where", ["torchcal.gp.linalg.cholesky", "torchcal_plugins.probit_regression.find_mode"])
def test_a_failed_allocation_is_explained(where, tmp_path, monkeypatch):
    monkeypatch.setattr(where, allocate_too_much)
    assert cli("run", STUDY, "--out", tmp_path, *short()).refused("ran out of memory", "sampler.chains")


def test_so_is_one_in_a_query(folder, monkeypatch):
    monkeypatch.setattr("torchcal.gp.linalg.cholesky", allocate_too_much)
    assert cli("predict", folder, TINY / "field.csv").refused("out of memory")


def test_the_gpus_wait_as_long_as_the_cpus(monkeypatch):
    library = mock.Mock()
    monkeypatch.setattr(distributed, "distributed", library)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    distributed.Cluster().use(torch.device("cuda"))
    for call in (library.init_process_group, library.new_group):
        assert call.call_args.kwargs["timeout"] == timedelta(hours=2)


def test_the_loops_compile_with_nowhere_to_cache_them(tmp_path):
    """Permissions do not stop root, so a file stands where each cache's folder would go."""
    for source, name in (("torchcal", "torchcal"), ("plugins", "torchcal_plugins")):
        shutil.copytree(ROOT / source, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(tmp_path.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment |= {"HOME": os.devnull, "PYTHONPATH": str(tmp_path)}
    script = "import torchcal_plugins.latent.sweeps as s, torchcal; torchcal.load; print(s.__file__, s.log_ndtr(0.0))"
    ended = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert ended.stdout.startswith(str(tmp_path)) and "-0.693147" in ended.stdout, ended.stderr
