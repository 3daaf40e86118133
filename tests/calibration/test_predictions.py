"""Predictions against conditioning in the dense twin."""

import numpy as np
import pytest
import torch
from scipy import stats
from support.cases import CASES, case
from support.dense import krige, tensor
from torch.testing import assert_close

from torchcal.analysis import emulator_scores
from torchcal.calibration import predict

CLOSE = {"rtol": 1e-6, "atol": 1e-6}


def native(study, normals, centred=True):
    centre, scale = tensor([(output.centre, output.scale) for output in study.outputs]).T
    return centred * centre + scale * normals.mean[-1], scale**2 * normals.variance[-1]


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_each_kind_of_prediction(name, monkeypatch):
    own = case(name)
    study, values = own.study, own.values(2)
    twin = own.twin(values[-1])
    x = tensor(np.vstack([study.run_x[:2], study.field_x[:1]]))  # two new settings, and a measured one
    estimated = twin.noise_sd()
    known = torch.where(estimated.isnan(), 0.3, torch.nan).double().expand(len(x), -1)
    for what in predict.KINDS:
        mean, variance = twin.predict(x, what != "discrepancy", what != "simulator")
        if what == "measurement":
            noise = torch.where(estimated.isnan(), known * twin.scale, estimated) ** 2
            share = tensor([output.relative_noise or np.nan for output in study.outputs])
            noise = torch.where(share.isnan(), noise, share**2 * (mean**2 + variance))
            variance = variance + noise * own.model.likelihood.noise_stretch(2)[-1] * tensor(
                [not o.within for o in study.outputs]
            )
        found = native(study, predict.predict(own.model, values, x, what, known), what != "discrepancy")
        assert_close(found, (mean, variance), **CLOSE)

    points = 0.9 * twin.design[:3] + 0.02
    # The twin has the likelihood's variance, which is not recalibrated.
    monkeypatch.setattr(own.model.emulator, "_recalibrates", False)
    monkeypatch.setattr(own.model.emulator, "_misfit", None)
    found = native(study, predict.emulate(own.model, values, points))
    assert_close(found, twin.predict(points, discrepancy=False, field=False), **CLOSE)


@pytest.mark.parametrize("name", ["one_output", "ragged_outputs", "ragged_outputs_joint", "sparse", "sparse_ragged"])
@torch.no_grad()
def test_leave_one_out_is_a_refit_without_the_run(name):
    own = case(name)
    values = own.values(1)
    twin, found = own.twin(values[0]), vars(emulator_scores.leave_out(own.model, own.study, values))
    rows, covariance, observed = getattr(twin, "exact", twin).data(field=False)
    assert np.isfinite(found["mean"]).sum() == len(observed)
    for i, cell in enumerate(zip(rows.run.tolist(), rows.loadings.argmax(1).tolist(), strict=True)):
        rest, trend = torch.arange(len(observed)) != i, rows.loadings
        mean, variance = krige(
            covariance[rest][:, rest],
            observed[rest],
            trend[rest],
            covariance[[i]][:, rest],
            trend[[i]],
            covariance[i, i],
        )
        assert (found["mean"][cell], found["sd"][cell] ** 2) == pytest.approx((mean.item(), variance.item()), rel=1e-5)


def test_the_summary_is_that_of_the_mixture():
    means, sds = np.array([-1.0, 0.5, 4.0]), np.array([0.3, 2.0, 0.01])
    normals = predict.Normals(tensor(means).view(3, 1, 1), tensor(sds**2).view(3, 1, 1))
    mean, sd, *quantiles = normals.summary((0.05, 0.95)).flatten().tolist()
    assert (mean, sd**2) == pytest.approx((means.mean(), (sds**2 + means**2).mean() - means.mean() ** 2))
    assert [stats.norm.cdf(q, means, sds).mean() for q in quantiles] == pytest.approx([0.05, 0.95], abs=1e-5)
