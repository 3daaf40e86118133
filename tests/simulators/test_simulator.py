"""Commands, templates, files and functions: what reaches a run, and what is refused before any."""

import json
import subprocess
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support.commands import wait_until
from support.simulators import PYTHON, make_runs, processes_in, script, study_of, write

from torchcal.errors import InputError
from torchcal.simulators.engines import local
from torchcal.simulators.engines.slurm import sbatch_options
from torchcal.simulators.functions import digest_of
from torchcal.simulators.placeholders import Template, as_given
from torchcal.simulators.process.ticket import python_command
from torchcal.simulators.simulator import Simulator
from torchcal.study.schema.simulator import parse_simulator

NASTY = "a b; touch owned $(touch owned) `x` 'q' \"{{ k }}\" *"


def test_values_and_paths_stay_data(tmp_path):
    home = tmp_path / "my study's $HOME %j é"
    (home / "decks").mkdir(parents=True)
    (home / "decks" / "a.tpl").write_bytes(b'caf\xe9\r\n{"k":{{k}}} {{ mesh: kind }} {{ n:3d }} {{ "{{" }}1}} #{{run}}')
    write(home / "data" / "mesh.dat", "7")
    write(
        home / "my solver.py",
        """
        import json, sys
        json.dump([sys.argv[1:], sys.stdin.buffer.read().decode("latin-1")], open("seen.json", "w"))
        print("y", open("data/mesh.dat").read())
        """,
    )
    keys = {"folder": home, "templates": {"in/deck.in": "decks/a.tpl"}, "stdin": "in/deck.in", "files": ["data"]}
    keys["command"] = f"{' '.join(PYTHON)} 'my solver.py' --mesh={{{{ mesh: kind }}}} {{{{ k:.2e }}}}"
    inputs, field = {"mesh: kind": {"levels": [NASTY, "b"]}}, {"mesh: kind": [NASTY, "b"], "y": [1.0, 2.0]}
    study = study_of(keys, inputs=inputs, field=field, outputs=["y"], parameters={"k": [0, 100], "n": {"fixed": 4}})
    (run,) = make_runs(study, [{"k": 12.3456, "mesh: kind": NASTY}], home / "the out")
    folder = home / "the out" / "runs" / "0001"
    assert (run.status, run.outputs.columns) == ("ok", {"y": 7.0}), run
    assert json.loads((folder / "seen.json").read_text()) == [
        [f"--mesh={NASTY}", "1.23e+01"],
        f'café\r\n{{"k":12.3}} {NASTY}   4 {{{{1}}}} #1',
    ]
    assert (
        run.values == json.loads((folder / "parameters.json").read_text()) == {"mesh: kind": NASTY, "k": 12.3, "n": 4}
    )
    assert not list(tmp_path.rglob("owned"))


@pytest.mark.parametrize(
    ("text", "value", "bounds", "given"),
    [
        ("{{ k }}", 1 / 3, (0, 1), 1 / 3),
        ("{{ k:12.5e }}", 1 / 3, (0, 1), 0.333333),
        ("{{ k:.6f }} {{ k:.2f }}", 0.123456789, (0, 1), 0.12),
        ("{{ k:d }}", 2.6, (0, 9), 3),
        ("{{ k:.3f }}", 2e-5, (1e-5, 1), 0.001),
        ("{{ k:.1f }}", 0.96, (0, 0.97), 0.9),
    ],
)
def test_the_recorded_value_is_the_one_that_the_program_reads(text, value, bounds, given):
    template = Template(text, ["k"], "deck")
    assert as_given(value, template.placeholders, bounds) == given
    assert {float(word) for word in template.fill({"k": given}).split()} == {given}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "x", "templates": {"a": "bad.tpl"}}, r'bad.tpl, line 2: the placeholder "kk".*\nDid you mean "k"'),
        ({"command": "x {{ k.__class__ }}"}, "no input or parameter"),
        ({"command": "x {{ k:12.5q }}"}, "is not a format"),
        ({"command": "x {{ k:.0f }}"}, "can write no value of k within its bounds"),
        ({"command": "x", "files": ["bad.tlp"]}, 'does not exist.\n.*Did you mean "bad.tpl"'),
        ({"command": "x", "files": ["."]}, "holds the study itself"),
        ({"command": "x", "templates": {"../a": "bad.tpl"}}, "inside the run's own folder"),
        ({"command": "x", "results": "/tmp/out.json"}, "inside the run's own folder"),
        ({"command": "x < deck.in > log"}, "No shell reads the command"),
        ({"command": "x", "function": "m.py:f"}, "both"),
        ({"function": "model.py:f"}, "model.py does not exist"),
        ({"function": "model.py"}, "file.py:name"),
        ({"command": "x", "timeout": "10 parsecs"}, "10 min"),
        ({"function": lambda k, lock=threading.Lock(): k}, "cannot be sent to a process"),  # noqa: B008
    ],
)
def test_what_can_be_known_without_a_run_is_refused_without_one(tmp_path, keys, message):
    write(tmp_path / "bad.tpl", "{{ k }}\n{{ kk }}")
    with pytest.raises(InputError, match=message):
        Simulator(study_of(keys | {"folder": tmp_path}, parameters={"k": [0.1, 0.4]})).given({"k": 0.2})


@pytest.mark.parametrize(("given", "seconds"), [(5, 5), ("10 min", 600), ("1h 30m", 5400), ("1:00:30", 3630)])
def test_timeouts(given, seconds):
    assert parse_simulator({"command": "x", "timeout": given}).timeout == seconds


def test_a_function_in_a_file_finds_its_neighbours_and_is_never_imported_by_the_driver(tmp_path):
    write(tmp_path / "helper.py", "SLOPE = float(open('slope.txt').read())")
    write(tmp_path / "slope.txt", "2")
    write(tmp_path / "odd-name.py", "from helper import SLOPE\ndef f(k): return SLOPE * k")
    study = study_of({"function": "odd-name.py:f", "folder": tmp_path})
    assert make_runs(study, [3], tmp_path / "out")[0].outputs.columns == {"y": 6.0}
    assert "helper" not in sys.modules
    write(tmp_path / "helper.py", "SLOPE = 3")
    with pytest.raises(InputError, match="has changed .*: the file helper.py"):
        make_runs(study, [3], tmp_path / "out")


def test_a_stochastic_function_draws_new_numbers_in_each_run(tmp_path):
    generator = np.random.default_rng(0)
    runs = make_runs(study_of(lambda k: {"y": generator.normal()}), [1, 1], tmp_path)
    assert runs[0].outputs.columns["y"] != runs[1].outputs.columns["y"]


def test_a_functions_digest_follows_its_code_and_what_it_uses():
    def digest(source):
        exec(source, scope := {"np": np, "__name__": "__main__"})
        return digest_of(scope["f"])

    source = "A = np.ones(2)\ndef g(k): return k + 1\ndef f(k): return {'y': g(k) * A[0]}"
    assert digest(source) == digest("# a comment\n\n" + source)
    edits = [source.replace(old, new) for old, new in [("+ 1", "+ 2"), ("ones", "zeros"), ("* A", "/ A")]]
    assert len({digest(each) for each in [source, *edits]}) == 4


def test_a_runs_processes_import_only_the_standard_library(tmp_path):
    for module in ("supervisor", "call"):
        command = python_command(module, str(tmp_path))
        command[3] += "; print(*{name.partition('.')[0] for name in sys.modules} - sys.stdlib_module_names)"
        done = subprocess.run([command[0], "-S", *command[1:]], capture_output=True, text=True, check=True)
        assert set(done.stdout.split()) == {"__main__", "torchcal"}


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executors_workers_outlive_a_crash(tmp_path, pool):
    study = study_of(script(tmp_path, "[ $1 = 1 ] && kill -SEGV $$; echo y $1") | {"parallel": "auto"})
    with pool(2) as executor:
        runs = make_runs(study, range(4), tmp_path / "out", executor)
        assert executor.submit(abs, -1).result() == 1
    assert [run.status for run in runs] == ["ok", "failed", "ok", "ok"] and not processes_in(tmp_path)


def test_a_task_that_an_executor_drops_is_lost_and_tried_again(tmp_path):
    class Flaky(ThreadPoolExecutor):
        mishaps = [Future.cancel, lambda future: future.set_exception(OSError("the worker died"))]

        def submit(self, function, *arguments):
            if not self.mishaps:
                return super().submit(function, *arguments)
            self.mishaps.pop()(future := Future())
            return future

    with Flaky(1) as executor:
        (run,) = make_runs(study_of(script(tmp_path, "echo y 1")), [0], tmp_path / "out", executor)
    assert run.status == "ok" and "the worker died" in run.losses[0] and "cancelled" in run.losses[1]


def test_slurms_limit_lies_beyond_the_timeout_and_options_cannot_add_lines():
    assert sbatch_options({"mem_gb": 1.5, "setup": "module load x"}, 600) == (
        {"mem": "1536M", "time": 12},
        ["module load x"],
    )
    assert sbatch_options({}, None) == ({}, [])
    for options in ({"comment": "a\nrm x"}, {"array": "1-9"}):
        with pytest.raises(InputError, match="simulator.slurm"):
            sbatch_options(options, None)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its runs")
def test_runs_that_find_their_libraries_imported_are_as_isolated_as_the_first(tmp_path, monkeypatch):
    fork = local._Warm.fork

    def patiently(self, control):
        wait_until(lambda: pids.append(fork(self, control)) or pids[-1])
        return pids[-1]

    pids = []
    monkeypatch.setattr(local._Warm, "fork", patiently)
    model = """
        import os, subprocess, sys, time
        WARM = "numpy" in sys.modules
        import numpy as np
        CALLS = []

        def f(k):
            CALLS.append(k)
            np.mark = getattr(np, "mark", 0) + 1
            sys.left_open = open("left_open", "w")
            print(len(CALLS), np.mark, WARM, os.environ["TORCHCAL_RUN"], file=sys.left_open)
            print("said", k)
            if k >= 3:
                subprocess.Popen(["sleep", "600"], start_new_session=True)
                os.abort() if k == 3 else os.kill(os.getppid(), 9)
                time.sleep(600)
            return {"y": np.random.random()}
        """
    write(tmp_path / "model.py", model)
    study = study_of({"function": "model.py:f", "folder": tmp_path, "parallel": 1})
    runs, folder = make_runs(study, range(5), tmp_path / "out"), tmp_path / "out" / "runs"
    assert [run.status for run in runs] == ["ok", "ok", "ok", "failed", "lost"] and "SIGABRT" in runs[3].reason
    assert [(folder / f"000{n}" / "left_open").read_text() for n in (1, 3)] == ["1 1 False 1\n", "1 1 True 3\n"]
    assert (folder / "0004" / "stdout.log").read_text() == "said 3.0\n"
    assert len({run.outputs.columns["y"] for run in runs[:3]}) == 3 and not processes_in(tmp_path)


def test_curves_make_a_table_that_a_study_reads_back(tmp_path):
    keys = script(tmp_path, "echo t y; echo 0 $1; echo 1 2$1; [ $1 = 2 ] || echo 2 3$1")
    keywords = {"outputs": {"y": {"along": "t"}}, "field": {"t": [0.0, 1.5], "y": [1.0, 25.0]}}
    make_runs(study_of(keys, **keywords), range(1, 6), tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "runs.csv")
    assert table.groupby("run")["status"].first().tolist() == ["ok", "failed", "ok", "ok", "ok"]
    study = study_of(keys, **keywords).with_runs(tmp_path / "out" / "runs.csv")
    assert study.success.tolist() == [True, False, True, True, True] and study.run_y[2, [0, 1, -1]].tolist() == [
        3,
        23,
        33,
    ]
