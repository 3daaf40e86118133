"""What the checks must not flag: an emulator that is better than it claims, and failures that change nothing."""

import numpy as np
import pytest
import torch

import torchcal
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.plugin import Emulator, JointNormal
from torchcal.study.cautions import likely_sentinels

QUIET = {"workers": 1, "chains": 2, "progress": False}
T = (np.arange(30) + 0.5) / 30
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


def line_study(observed, y=T, **changes):
    outputs = {"y": {"observed": observed, "noise_sd": 0.03}}
    return torchcal.Study(runs={"t": T, "y": y}, parameters={"t": {"bounds": [0, 1]}}, outputs=outputs, **changes)


def claiming(noise_sds):
    """An emulator of y = t that is exact, and claims an error of so many noise sds."""

    class Timid(Emulator):
        name = "timid"

        def posterior(self, points):
            t = self.runs.points[:, 0]
            mean = ((points[..., 0] - t.mean()) / t.std()).unsqueeze(-2)
            variance = (noise_sds * 0.03 / t.std()) ** 2
            return JointNormal(mean, torch.diag_embed(variance * torch.ones_like(mean)))

    return Timid


@pytest.mark.parametrize(("claimed", "ok"), [(0.55, True), (2.0, False)])
def test_left_out_runs_outrank_a_claimed_error_unless_the_claim_itself_widens_the_posterior(claimed, ok):
    result = torchcal.calibrate(line_study(0.5), emulator=claiming(claimed), draws=200, **QUIET)
    assert result.draws["t"].std() == pytest.approx(0.03 * np.hypot(1, claimed), rel=0.15)
    assert result.checks["emulator"].ok == ok


@pytest.mark.parametrize(("observed", "excused"), [(0.3, True), (0.8, False)])
def test_a_slow_classifier_counts_only_if_the_failures_touch_the_posterior(observed, excused, monkeypatch):
    report = ClassifierSampler.report

    def never_mixing(self, trace):
        names, values = report(self, trace)
        return names, values + 1e3 * torch.arange(len(values)).view(-1, 1, 1)

    monkeypatch.setattr(ClassifierSampler, "report", never_mixing)
    study = line_study(observed, np.where(T < 0.8, T, np.nan), emulator={"fit": "runs_only"})
    result = torchcal.calibrate(study, max_minutes=10 if excused else 0.05, **QUIET)
    assert result.converged == excused and result.checks["converged"].ok == excused
    assert any("own chains have not converged" in note for note in result.outcome.summary.notes) == excused


def test_the_tail_of_a_peak_that_underflows_is_no_sentinel():
    assert not list(likely_sentinels(np.exp(-np.square([2.0, 4, 6, 9, 12, 17, 22, 30, 40]))))
    assert list(likely_sentinels(np.array([0, 1, 2, 3, 4, 5, 6, 1e8]))) == [1e8]


def test_outputs_that_have_all_but_underflowed_are_read():
    y = np.concatenate([[3.1e-320, 3.1e-320, 3.1e-320], np.exp(-np.linspace(1, 700, 27))])
    assert "runs" in line_study(0.2, y).describe()["checks"]
