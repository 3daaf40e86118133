"""What has been released keeps working: a removal from the public surface fails here, and an addition does not."""

import re
from pathlib import Path

import pytest
from project.surface import surface
from support.commands import STUDY, cli

import torchcal

RELEASED = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
KERNELS = "squared_exponential matern32 matern52"
WORDS = {
    "emulator.kernel": KERNELS,
    "emulator.nugget": "estimate",
    "emulator.fit": "auto joint runs_only",
    "emulator.mean": "auto constant linear",
    "emulator.lengths": "auto paper scaled",
    "emulator.basis": "auto none",
    "classifier.lengths": "auto paper scaled",
    "emulator.approximation": "auto exact sparse",
    "discrepancy.enabled": "auto true false",
    "discrepancy.kernel": KERNELS,
    "discrepancy.mean": "flat zero",
    "classifier.name": "clipped_gp probit_gp probit_regression",
    "classifier.kernel": KERNELS,
    "classifier.depends_on_x": "auto true false",
    "classifier.basis": "linear quadratic interactions",
    "classifier.approximation": "auto exact sparse",
    "admissibility.rule": "auto predictive mean",
    "admissibility.slice": "auto field",
    "sampler.coupling": "auto marginal cut paper none",
    "sampler.device": "auto cpu cuda cuda:1",
}


def broken(released, current):
    """The promises that are gone, and the new demands on what was released."""
    demands = {line for line in current - released if " requires " in line and line.split(" requires ")[0] in released}
    return sorted({line for line in released - current if " requires " not in line} | demands)


def test_nothing_released_is_gone():
    assert broken(RELEASED, surface()) == []


@pytest.mark.parametrize(
    ("replacement", "expected"),
    [
        (lambda folder, objects=None, device="auto", lazy=False: None, []),
        (lambda folder=".", objects=None, device="auto": None, []),
        (lambda folder, objects=None: None, ["load(device) at 2", "load(device) by name"]),
        (lambda folder, objects=None, *, device="auto": None, ["load(device) at 2"]),
        (lambda folder, objects, device="auto": None, ["load requires objects"]),
    ],
)
def test_only_a_change_that_breaks_a_caller_counts(replacement, expected, monkeypatch):
    monkeypatch.setitem(vars(torchcal), "load", replacement)
    assert broken(RELEASED, surface()) == expected


def test_the_released_words_are_still_taken():
    study = torchcal.Study.from_file(STUDY)
    for dotted, words in WORDS.items():
        section, key = dotted.split(".")
        for word in words.split():
            settings = study.with_settings({dotted: word}).settings
            assert str(getattr(getattr(settings, section), key)).lower() == word


def test_a_result_has_its_study(folder):
    assert isinstance(torchcal.load(folder).study, torchcal.Study)


@pytest.mark.parametrize("name", sorted({line.split()[2] for line in RELEASED if re.match(r"\$ torchcal \w", line)}))
def test_each_command_explains_itself(name):
    ended = cli(name, "--help")
    assert ended.status == 0 and ended.out.startswith(f"Usage: torchcal {name}")
    assert cli(name, "--no-such-flag").status == 2
    if any(line.startswith(f"$ torchcal {name} requires") for line in RELEASED):
        assert "Missing argument" in cli(name).err
    if f"$ torchcal {name} requires --out value" in RELEASED:
        assert "Missing option" in cli(name, STUDY).err
