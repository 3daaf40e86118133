"""A result of format 1, as the first release wrote it. Every later release must open it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from fixtures import make_format_1_objects as own
from fixtures.make_format_1 import EXPECTED, RESULT, answers
from fixtures.make_format_1_killed import DRAWS, KILLED, UNINTERRUPTED
from support.commands import cli, snapshot, summary

import torchcal


def test_it_gives_the_stored_answers():
    found, expected = answers(torchcal.load(RESULT)), json.loads(EXPECTED.read_text())
    assert list(found) == list(expected)
    for question, columns in expected.items():
        for name, values in columns.items():
            np.testing.assert_allclose(
                found[question][name], values, rtol=1e-5, atol=1e-7, err_msg=f"{question}: {name}"
            )


def test_its_files_agree_with_what_opens():
    result = torchcal.load(RESULT)
    pd.testing.assert_frame_equal(result.draws, pd.read_csv(RESULT / "draws.csv"))
    pd.testing.assert_frame_equal(result.classifier_draws, pd.read_csv(RESULT / "classifier.csv"))
    assert result.details["settings"] == summary(RESULT)["settings"] and result.details["format"] == 1
    assert sum(map(len, snapshot(RESULT).values())) < 1e6


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_the_commands_work_on_it(tmp_path):
    folder = shutil.copytree(RESULT, tmp_path / "result")
    assert "left as it is" in cli("resume", folder).err
    assert len(cli("suggest", folder, "--runs", 2).table()) == 2
    assert snapshot(folder) == snapshot(RESULT)


def test_it_redraws_its_report(tmp_path, real_report):
    folder, page = shutil.copytree(RESULT, tmp_path / "result"), tmp_path / "report.html"
    torchcal.load(folder).report(page)
    text = page.read_text(encoding="utf-8")
    assert text.count("<img") >= 10 and "2 of the 10 runs failed" in text
    assert snapshot(folder) == snapshot(RESULT)


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_a_killed_job_resumes_to_the_draws_of_one_that_was_not(tmp_path):
    """Another CPU rounds differently, and chains drift apart. So only the draws soon after the kill are compared.

    Those are all the ordinary draws, and the coupled ones that were thinned from them.
    """
    result = torchcal.resume(shutil.copytree(KILLED, tmp_path / "result"), progress=False)
    expected = pd.read_csv(UNINTERRUPTED, index_col="table")
    ordinary, coupled = (expected.loc[name].reset_index(drop=True) for name in ("ignoring_failures", "draws"))
    pd.testing.assert_frame_equal(result.ignoring_failures, ordinary, rtol=1e-4, atol=1e-6)
    early = coupled.t.isin(ordinary.t)
    assert len(result.draws) == 2 * DRAWS and early.sum() > DRAWS / 3
    pd.testing.assert_frame_equal(result.draws[early], coupled[early], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_its_kernels_are_read_as_they_were_then(tmp_path):
    before = torchcal.load(own.RESULT, own.objects())
    pd.testing.assert_frame_equal(own.answers(before), pd.read_csv(own.EXPECTED), rtol=1e-5)
    folder = shutil.copytree(own.RESULT, tmp_path / "result")
    torchcal.resume(folder, objects=own.objects(), draws=12, progress=False)
    after = torchcal.load(folder, own.objects())
    pd.testing.assert_frame_equal(after.draws.query("draw < 8").reset_index(drop=True), before.draws)
    np.testing.assert_allclose(own.answers(after)["y_mean"], own.answers(before)["y_mean"], atol=0.3)
