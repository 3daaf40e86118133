"""Small studies with simulators, and ways to make their runs."""

import os
import sys
import textwrap

import psutil

from torchcal.jobs.campaign.fingerprint import of_simulator
from torchcal.jobs.campaign.opening import Request, open_ledger
from torchcal.simulators.dispatch import Dispatcher, Listener
from torchcal.simulators.engines.choice import choose_engine
from torchcal.simulators.simulator import Simulator
from torchcal.simulators.suspicion import Patience
from torchcal.study import Study

PYTHON = [sys.executable, "-S"]


def write(path, text, executable=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    if executable:
        path.chmod(0o755)
    return path


def script(folder, body, name="solver"):
    """A shell script that is given `k` as $1, and the keys that run it."""
    write(folder / name, "#!/bin/sh\n" + textwrap.dedent(body), executable=True)
    return {"command": [f"./{name}", "{{ k:g }}"], "folder": folder}


def study_of(simulator, **changes):
    keywords = {"parameters": {"k": [0, 100]}, "outputs": {"y": {"observed": 1.0, "noise_sd": 0.1}}}
    simulator = {"function": simulator} if callable(simulator) else simulator
    return Study(simulator={"parallel": 2} | simulator, **keywords | changes)


def study_file(folder, simulator, rest=""):
    parameters = "[parameters]\nk = { bounds = [0, 100] }\n[outputs]\ny = { observed = 1.0, noise_sd = 0.1 }"
    return write(folder / "study.toml", f"[simulator]\n{simulator}\n{parameters}\n{rest}")


def make_runs(study, rows, folder, executor=None):
    """The ledger's runs after these rows, or values of `k`, have been run. A second call continues the first."""
    simulator = Simulator(study)
    ledger = open_ledger(folder, simulator, of_simulator(simulator, study), Request("simulate", ""), print)
    if not ledger.runs:
        ledger.add_wave([simulator.given(row if isinstance(row, dict) else {"k": row}) for row in rows])
    with Dispatcher(simulator, ledger, choose_engine(study.simulator, executor), Listener(), Patience()) as dispatcher:
        dispatcher.wait(lambda load: load.running + load.queued == 0)
    return list(ledger.runs.values())


def processes_in(folder):
    """Whatever is still running with this folder in its command or as its working directory."""
    found = []
    for process in psutil.process_iter(["cwd", "cmdline", "status"]):
        places = [process.info["cwd"] or "", *(process.info["cmdline"] or ())]
        if process.pid != os.getpid() and process.info["status"] != psutil.STATUS_ZOMBIE:
            found += [process] * any(str(folder) in place for place in places)
    return found


def lines_of(path):
    return path.read_text().split() if path.exists() else []
