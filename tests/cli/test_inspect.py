"""`check` and `init`, and the limits on size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from torchcal.study import Study
from torchcal.study.draft import draft_study
from torchcal.tables import limits

STUDIES = Path(__file__).parents[1] / "studies"
TOY = STUDIES / "toy" / "study.toml"


def test_check_prints_json_and_imports_no_torch(command):
    done = command("check", TOY, "--json", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    facts = json.loads(done.stdout)
    assert (facts["runs"], facts["failed"], facts["field_rows"], facts["warnings"]) == (144, 30, 18, [])
    assert facts["columns"]["t"] == pytest.approx({"min": 0, "max": 1, "mean": 0.5})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported and not imported & {"torch", "scipy", "torchcal_plugins"}


def test_check_says_what_it_understood(command):
    done = command("check", STUDIES / "tiny" / "study.toml")
    assert "2 failed" in done.stdout and "uniform on [0, 1]" in done.stdout and "noise estimated" in done.stdout
    assert done.stderr.startswith("Warning: Only 2 runs failed")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("classifier.depends_on_x=false", "probit_gp"),
        ("classifier.name=probit", 'Did you mean "probit_gp"'),
        ("parameters.[bold]<b>={}", 'no column "[bold]<b>"'),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, override, message):
    done = command("check", TOY, "--set", override)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and len(done.stderr.splitlines()) == 2


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchcal", "init", str(TOY.with_name("runs.csv"))]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_ctrl_c_is_status_130():
    script = "from torchcal.cli.app import app, main\n@app.command()\ndef stop(): raise KeyboardInterrupt\nmain()"
    done = subprocess.run([sys.executable, "-c", script, "stop"], capture_output=True, timeout=60)
    assert done.returncode == 130 and b"Traceback" not in done.stderr


def test_a_draft_passes_check(command, tmp_path):
    (tmp_path / "r.csv").write_text(
        "run;State;Größe [m];alloy;k;version;y\n1;OK;1,5;a;3;2;0,1\n2;ok;2,5;b;4;2;0,4\n3;died;3,5;a;9;2;\n"
        "4;ok;0,5;b;5;2;0,3\n",
        encoding="utf-8",
    )
    (tmp_path / "f.csv").write_text("Größe [m],alloy,y,y_sd\n1,a,0.2,0.1\n", encoding="utf-8")
    (tmp_path / "s.toml").write_text(command("init", "r.csv", "f.csv", cwd=tmp_path).stdout, encoding="utf-8")
    facts = json.loads(command("check", tmp_path / "s.toml", "--json").stdout)
    assert (facts["inputs"], facts["parameters"]) == (["Größe [m]", "alloy"], {"k": "uniform on [3, 9]"})
    assert (facts["outputs"], facts["statuses"]) == (["y"], {"ok": 3, "died": 1})


@pytest.mark.parametrize(
    ("folder", "runs", "failed", "field_rows"),
    [
        ("studies/mfix_shaped", 471, 136, 71),
        ("data/spotweld", 35, 0, 120),
        ("data/jules", 499, 105, 1),
        ("data/pop", 540, 46, 0),
        ("data/fayans", 1000, 84, 1),
    ],
)
def test_reference_studies(tmp_path, folder, runs, failed, field_rows):
    if "TORCHCAL_REFERENCE_DIR" not in os.environ:
        pytest.skip("TORCHCAL_REFERENCE_DIR is not set")
    path = Path(os.environ["TORCHCAL_REFERENCE_DIR"]).resolve() / folder
    study = Study.from_file(path / "study.toml")
    assert (len(study.success), (~study.success).sum(), len(study.field_y)) == (runs, failed, field_rows)
    assert study.warnings == []
    (tmp_path / "draft.toml").write_text(draft_study(path / study.runs_name, *path.glob("field.csv")))
    assert len(Study.from_file(tmp_path / "draft.toml").parameters) == len(study.parameters)


@pytest.fixture
def check_capped(command, tmp_path):
    """Checks runs.csv with 1 GiB of address space."""
    if sys.platform != "linux":
        pytest.skip("the memory cap needs Linux")
    import resource

    study = tmp_path / "study.toml"
    study.write_text('runs.file = "runs.csv"\nparameters.t = {}\noutputs."y*" = { observed = 0.5, noise_sd = 1 }')
    return lambda: command(
        "check",
        study,
        "--json",
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
    )


@pytest.mark.parametrize(("rows", "outputs"), [(120_000, 1), (50, 3000)])
def test_large_studies_pass(check_capped, tmp_path, rows, outputs):
    header = ",".join(["t", *(f"y{index}" for index in range(outputs))])
    values = np.random.default_rng(0).uniform(size=(rows, outputs + 1))
    np.savetxt(tmp_path / "runs.csv", values, "%.12f", ",", header=header, comments="")
    facts = json.loads(check_capped().stdout)
    assert (facts["runs"], len(facts["outputs"])) == (rows, outputs)


@pytest.mark.parametrize("limit", ["rows", "columns", "cells", "MiB"])
def test_past_a_limit_the_refusal_is_cheap(check_capped, tmp_path, limit):
    with (tmp_path / "runs.csv").open("w") as stream:
        if limit == "rows":
            stream.write("t,y\n" + "1,2\n" * (limits.MAX_ROWS + 1))
        elif limit == "columns":
            stream.write("t" + ",y" * 5_000_000 + "\n")
        elif limit == "cells":
            stream.write("t" + ",y" * 9_999 + "\n" + "1,2\n" * 20_000)
        else:
            stream.truncate(limits.MAX_TABLE_BYTES + 1)
    done = check_capped()
    assert done.returncode == 2 and limit in done.stderr and "limit" in done.stderr
