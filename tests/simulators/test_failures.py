"""Each way in which a run goes wrong fails that run alone, with its reason, and leaves nothing running."""

import os
import signal
import sys
import time

import pytest
from support.simulators import PYTHON, lines_of, make_runs, processes_in, script, study_of, write

from torchcal.errors import InputError, TorchcalError
from torchcal.simulators.ledger import Ledger
from torchcal.simulators.process import logs
from torchcal.simulators.suspicion import SetupError

PROGRAM = {
    "echo '{\"y\": 2.5}' > out.json": "",
    "echo 'the mesh is tangled' >&2; exit 3": "exit status 3: the mesh is tangled",
    "echo '{\"y\": 2.5}' > out.json; exit 1": "exit status 1",
    "kill -SEGV $$": "killed by SIGSEGV",
    "kill -KILL 0": "killed by SIGKILL",
    "printf '{\"y\": 2.' > out.json": "out.json is cut short",
    ": > out.json": "out.json is empty",
    "true": "wrote no out.json",
    "echo '{\"y\": NaN}' > out.json": "y is NaN",
    "echo '{\"y\": 1e999}' > out.json": "y is NaN or infinite",
    'echo \'{"y": "big"}\' > out.json': 'y is "big", which is not a number',
    "echo '{\"y\": -7}' > out.json": "outside its valid range",
    "echo '{\"z\": 1}' > out.json": 'gave no output "y"',
    "ln -s ../../../old.json out.json": "out.json is stale",
    "mkdir out.json": "wrote no out.json",
    "yes": "more than 20 MB to its log",
    'rm -rf "$PWD"': "wrote no out.json",
}


def test_a_program_fails_alone_whatever_it_does(tmp_path):
    for name in ("out.json", "old.json"):
        os.utime(write(tmp_path / name, '{"y": 99}'), (0, 0))
    cases = "".join(f"{index}) {line};;\n" for index, line in enumerate(PROGRAM))
    keys = script(tmp_path, f"case $1 in\n{cases}esac") | {"results": "out.json", "files": ["out.json"]}
    outputs = {"y": {"observed": 1.0, "noise_sd": 0.1, "valid": [0, 100]}}
    runs = make_runs(study_of(keys | {"max_log_mb": 20}, outputs=outputs), range(len(PROGRAM)), tmp_path / "out")
    for run, reason in zip(runs, PROGRAM.values(), strict=True):
        assert run.status == ("failed" if reason else "ok") and reason in run.reason, run
    assert runs[0].outputs.columns == {"y": 2.5}
    log = tmp_path / "out" / "runs" / f"{list(PROGRAM).index('yes') + 1:04d}" / "stdout.log"
    assert log.stat().st_size < 2.5 * logs.KEPT_BYTES and logs.GAP in log.read_text()
    assert not processes_in(tmp_path)


def test_a_function_has_the_same_isolation(tmp_path):
    def simulate(k):
        if k == 1:
            raise RuntimeError("the solver\ndiverged \x1b[31m")
        if k == 2:
            os.kill(os.getpid(), signal.SIGSEGV)
        if k == 3:
            os._exit(0)
        if k == 4:
            sys.exit(4)
        return {0: {"y": 1.5}, 5: None, 6: {"y": float("nan")}, 7: {"y": [1, 2]}, 8: {"y": 1j}}[k]

    runs = make_runs(study_of(simulate), range(9), tmp_path)
    reasons = ["", "RuntimeError: the solver diverged \\x1b", "SIGSEGV", "without returning", "SystemExit: 4"]
    reasons += ["gave nothing", "y is NaN", "2 values of y", "not a number"]
    for run, reason in zip(runs, reasons, strict=True):
        assert run.status == ("failed" if reason else "ok") and reason in run.reason, run
    assert "diverged" in (tmp_path / "runs" / "0002" / "stderr.log").read_text()


TREE = """
sleep 600 &
(setsid env -i sh -c 'trap "" TERM; while :; do sleep 600; done' &)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs setsid, and a system that hands over orphans")
def test_a_timeout_ends_the_whole_tree_and_so_does_a_normal_end(tmp_path):
    slow = make_runs(study_of(script(tmp_path, TREE + "echo y 1")), [0], tmp_path / "a")[0]
    assert slow.status == "ok" and not processes_in(tmp_path)
    keys = script(tmp_path, f"[ $1 = 0 ] && exit 1\n{TREE}sleep 600") | {"timeout": 1}
    hung = make_runs(study_of(keys), [0, 1], tmp_path / "b")[1]
    assert (hung.status, hung.reason) == ("failed", "timeout: still running after 1 s")
    assert not processes_in(tmp_path)


def test_a_program_that_reads_its_input_does_not_wait_for_it(tmp_path):
    assert make_runs(study_of(script(tmp_path, "cat; echo y 1")), [0], tmp_path / "out")[0].status == "ok"


def test_a_parser_that_reads_only_a_copied_file_is_stale(tmp_path):
    write(tmp_path / "polar.txt", "99")
    write(tmp_path / "read.py", "def outputs(folder):\n    return {'y': float((folder / 'polar.txt').read_text())}")
    time.sleep(0.02)
    keys = script(tmp_path, "sleep 0.05; case $1 in 0) echo 3 > polar.txt;; 2) echo 3e > polar.txt;; esac")
    runs = make_runs(study_of(keys | {"parse": "read.py:outputs", "files": "*.txt"}), range(3), tmp_path / "out")
    assert runs[0].outputs.columns == {"y": 3.0}
    assert "polar.txt is stale" in runs[1].reason and "simulator.parse raised ValueError" in runs[2].reason


def test_a_lost_run_is_tried_again_twice_at_most(tmp_path):
    keys = script(
        tmp_path,
        """
        echo x >> ../../../tries$1
        case $1 in
        0) [ $(wc -l < ../../../tries0) = 3 ] || { kill -TERM $PPID; sleep 600; };;
        1) sleep 600 & kill -KILL $PPID; wait;;
        2) [ $(wc -l < ../../../tries2) = 2 ] || { echo 'write error: No space left on device' >&2; exit 1; };;
        esac
        echo y $1
        """,
    )
    runs = make_runs(study_of(keys), range(3), tmp_path / "out")
    assert [(run.status, len(run.losses)) for run in runs] == [("ok", 2), ("lost", 3), ("ok", 1)]
    assert "SIGTERM" in runs[0].losses[0] and runs[2].losses == ["the disk was full"]
    assert [len(lines_of(tmp_path / f"tries{k}")) for k in range(3)] == [3, 3, 2]
    assert not processes_in(tmp_path)


@pytest.mark.slow
def test_a_machine_that_loses_every_run_stops_them(tmp_path):
    with pytest.raises(TorchcalError, match="3 runs in a row were lost"):
        make_runs(study_of(script(tmp_path, "kill -KILL $PPID") | {"parallel": 1}), range(9), tmp_path / "out")
    assert len(Ledger(tmp_path / "out").ended()) == 3


WRONG = {
    "missing program": ({"command": "./solvr"}, ["cannot start ./solvr", "No such file"], 2),
    "not executable": ({"command": "./model.py"}, ["chmod +x"], 2),
    "missing inner program": ({"command": ["sh", "-c", "no-such-solver"]}, ["exit status 127", "not found"], 4),
    "missing script": ({"command": [*PYTHON, "absent.py"]}, ["can't open file", "simulator.files"], 9),
    "no such function": ({"function": "model.py:simulat"}, ["cannot be loaded", "simulat"], 2),
    "no such module": ({"function": "absent.model:f"}, ["No module named 'absent'"], 2),
    "wrong arguments": ({"function": "model.py:other"}, ["takes (a, b)", "the keywords k"], 2),
    "a slip in the code": ({"function": "model.py:slip"}, ["NameError", "in slip"], 4),
    "absent output": ({"command": ["echo", "drag 1"]}, ['no output "y"', '"drag"', "  | drag 1"], 9),
    "wrong file": ({"command": ["touch", "out.txt"], "results": "out.json"}, ["wrote no out.json", "out.txt"], 9),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_setup_stops_at_once_and_teaches_nothing(tmp_path, case):
    keys, words, most = WRONG[case]
    write(tmp_path / "model.py", "def other(a, b): pass\ndef slip(k): return {'y': kk}")
    with pytest.raises(SetupError) as caught:
        make_runs(study_of(keys | {"folder": tmp_path}), range(50), tmp_path / "out")
    assert all(word in str(caught.value) for word in [*words, str(tmp_path / "out" / "runs")]), caught.value
    assert len(list((tmp_path / "out" / "runs").iterdir())) <= most + 1
    assert {run.status for run in Ledger(tmp_path / "out").runs.values()} <= {"waiting", "lost"}
    assert not processes_in(tmp_path)


@pytest.mark.slow
def test_failures_before_the_first_success_are_no_wrong_setup(tmp_path):
    keys = script(tmp_path, "if [ $1 -lt 10 ]; then exit 1; elif [ $1 = 15 ]; then echo y 1; else echo diverged; fi")
    runs = make_runs(study_of(keys), range(25), tmp_path / "out")
    assert [run.status for run in runs] == ["failed"] * 15 + ["ok"] + ["failed"] * 9


def test_quick_failures_do_not_condemn_a_setup_whose_first_run_is_still_out(tmp_path):
    wait = "until [ -e ../0009/stdout.log ]; do sleep 0.05; done; sleep 0.5; echo y 1"
    runs = make_runs(study_of(script(tmp_path, f"if [ $1 = 0 ]; then {wait}; fi")), range(11), tmp_path / "out")
    assert [run.status for run in runs] == ["ok"] + ["failed"] * 10


def test_a_simulator_that_is_edited_meanwhile_makes_no_more_runs(tmp_path):
    write(tmp_path / "mesh.dat", "coarse")
    keys = script(tmp_path, "[ $1 = 1 ] && echo fine > ../../../mesh.dat; echo y 1")
    with pytest.raises(InputError, match="changed while .* the file mesh.dat"):
        make_runs(study_of(keys | {"files": ["mesh.dat"], "parallel": 1}), range(5), tmp_path / "out")
    assert [run.status for run in Ledger(tmp_path / "out").ended()] == ["ok", "ok"]
