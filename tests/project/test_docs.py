"""The examples in the README and the docs.

A page's python and shell blocks run in order, in a folder that holds the demo's study.toml, runs.csv and field.csv.
Every job is cut short. A block that follows the line `<!-- not run -->` is skipped.
"""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support.commands import ROOT, SHORT, cli

import torchcal
from torchcal.jobs import api

PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs" / "plugins.md"})]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^.*<<-? ?'?(\w+)'?.*\n(?s:.*?)^\1$|^(?:.*\\\n)*.+$", re.MULTILINE)
FILE_TOOLS = {"cat", "cp", "echo", "head", "ls", "mkdir", "mv", "printf"}


def examples(text):
    blocks = [(language, code) for skipped, language, code in BLOCK.findall(text) if not skipped]
    return [(language, code) for language, code in blocks if language in ("python", "sh", "bash", "console")]


def commands(language, code):
    if language == "console":
        code = "\n".join(re.findall(r"^\$ ((?:.*\\\n)*.*)", code, re.MULTILINE))
    return [match[0] for match in COMMAND.finditer(code) if not match[0].lstrip().startswith("#")]


def run_command(command):
    """torchcal runs in this process, where its jobs are short."""
    command = re.sub(r"^python -m torchcal|^\S*/torchcal", "torchcal", command)
    program = command.split()[0]
    if program in FILE_TOOLS:
        subprocess.run(["bash", "-ec", command], check=True)
        return
    assert program in ("torchcal", "cd"), f"Put <!-- not run --> above the block that holds: {command}"
    words = shlex.split(command.replace("\\\n", " "), comments=True)[1:]
    if program == "cd":
        os.chdir(*words)
        return
    words, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, os.devnull)
    ended = cli(*words)
    assert ended.status == 0, f"{command}\n{ended.err}"
    Path(target).write_text(ended.out, encoding="utf-8")


@pytest.fixture
def short_jobs(monkeypatch):
    start, start_in, resume = api.start, api.start_in, api.continue_job
    first = {f"sampler.{key}": value for key, value in (SHORT | {"max_minutes": 1e-9}).items()}
    later = {"sampler.draws": 12, "sampler.max_minutes": 2e-9, "sampler.workers": 1}
    monkeypatch.setattr(api, "start", lambda kind, study, *rest: start(kind, study.with_settings(first), *rest))
    monkeypatch.setattr(
        api, "start_in", lambda out, kind, study, *rest: start_in(out, kind, study.with_settings(first), *rest)
    )
    monkeypatch.setattr(
        api,
        "continue_job",
        lambda folder, changes, *rest: resume(folder, {key: later.get(key, changes[key]) for key in changes}, *rest),
    )


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p.read_text(encoding="utf-8"))], ids=lambda p: p.name)
def test_the_examples_run(page, short_jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "torchcal" / "cli" / "toy", tmp_path / "work"))
    names = {"__name__": "example"}
    for language, code in examples(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for command in commands(language, code):
                run_command(command)


def test_examples_are_found_and_split():
    page = "```toml\na\n```\n<!-- not run -->\n```sh\nb\n```\n\n```sh\n# c\nd \\\n e\ncat > f <<'END'\ng\nEND\nh\n```\n"
    (block,) = examples(page)
    assert commands(*block) == ["d \\\n e", "cat > f <<'END'\ng\nEND", "h"]
    assert commands("console", "$ a b\noutput\n$ c\n") == ["a b", "c"]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for name in vars(torchcal.Result) if not name.startswith("_")]
    names = [*dir(torchcal), *torchcal.figures.__all__, *members]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []
