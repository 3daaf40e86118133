"""Student-t noise and target ranges, against quadrature and closed forms. `cases` has their likelihoods' twins."""

import math

import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from support.cases import case, make_model, make_study, positions, resolved, tables
from support.dense import tensor

import torchcal
from torchcal import randomness
from torchcal.calibration import blocks, predict
from torchcal.errors import InputError

QUICK = {
    "emulator": {"fit": "runs_only"},
    "discrepancy": {"enabled": False},
    "sampler": {"workers": 1, "max_minutes": 2},
}
X = np.array([0.1, 0.1, 0.3, 0.5, 0.5, 0.7, 0.8, 0.9, 0.9, 1.0])
TYPO = 1 + 0.8 * X + 0.03 * np.array([0.3, -1.1, 0.8, -0.2, 1.4, 40, -0.6, 0.1, -1.7, 0.5])


def line(measured, **entry):
    x, t = (part.ravel() for part in np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 5)))
    return torchcal.Study(
        runs={"x": x, "t": t, "y": 1 + 2 * t * x},
        field={"x": X, "y": measured},
        inputs=["x"],
        parameters={"t": [0, 1]},
        outputs={"y": entry},
        **QUICK,
    )


def assert_follows(result, name, grid, density):
    """The mean and the sd, within four Monte Carlo errors."""
    row, weights = result.summary(True).loc[name], density / density.sum()
    mean = weights @ grid
    variance, fourth = (weights @ (grid - mean) ** power for power in (2, 4))
    assert row["mean"] == pytest.approx(mean, abs=4 * math.sqrt(variance / row["ess_bulk"]))
    assert row["sd"] ** 2 == pytest.approx(variance, abs=4 * math.sqrt((fourth - variance**2) / row["ess_tail"]))


@pytest.mark.slow
def test_a_typo_is_discounted_as_quadrature_has_it(tmp_path):
    result = torchcal.calibrate(line(TYPO, noise="student_t"), out=tmp_path, progress=False)
    t, sd = np.linspace(0, 1, 1001), np.linspace(0.002, result.model.errors.quantities[-1].factor, 400)
    gaps = TYPO - 1 - 2 * t[:, None, None] * X
    density = np.exp(stats.t.logpdf(gaps, 4, scale=sd[:, None]).sum(-1))
    assert_follows(result, "t", t, density.sum(1))
    assert_follows(result, "noise.sd", sd, density.sum(0))
    assert result.trustworthy and "discount 1 of the 10" in result.checks["outliers"].message
    assert list(result.draws.columns) == ["chain", "draw", "t", "noise.sd"]
    opened = torchcal.load(tmp_path).predict({"x": [0.7]})
    assert opened["y_mean"][0] == pytest.approx(1 + 1.4 * result.draws["t"].mean(), abs=0.003)


@pytest.mark.slow
def test_heavy_tails_do_not_hide_a_misfit():
    wrong = 1 + 0.8 * X + 0.45 * np.resize([1, -1], 10) * (X > 0)
    with pytest.warns(torchcal.TorchcalWarning, match="heavy tails discount them"):
        result = torchcal.calibrate(line(wrong, noise="student_t", noise_sd=0.03), progress=False)
    assert not result.checks["fit"].ok


@pytest.mark.parametrize("name", ["heavy_tails_joint", "heavy_tails_basis"])
@torch.no_grad()
def test_the_weights_keep_their_conditional_distribution(name):
    """Gibbs chains against prior draws that are weighted by the likelihood, which has a twin."""
    model, generator, count = case(name).model, randomness.stream(torch.device("cpu"), 0), 4000
    free = positions(model.space, 1).repeat(count, 1)
    emulator = blocks.FieldEmulator(model, model.at(free[:1]).hyper)
    free[:, model.auxiliary] = tensor(
        np.log(np.random.default_rng(0).gamma(2, 0.5, (count, model.likelihood.auxiliary)))
    )
    theta, errors, _, log_weights = model.at(free)
    shares = model.likelihood.given(log_weights).of_moments(errors)(*emulator(theta)[:2], False)[0].softmax(0)
    expected, size = shares @ free[:, model.auxiliary], 1 / shares.square().sum()
    for _ in range(10):
        blocks.redraw_auxiliary(model, free, emulator, generator)
    errors = (
        (free[:, model.auxiliary].mean(0) - expected) / free[:, model.auxiliary].std(0) / (1 / size + 1 / count).sqrt()
    )
    assert size > 100 and errors.abs().max() < 4


def test_a_new_measurement_has_the_tails_of_students_t():
    variances = case("heavy_tails_joint").model.likelihood.noise_stretch(400).unsqueeze(1)
    _, sd, high = predict.Normals(0 * variances, variances).summary((0.95,)).flatten().tolist()
    assert (sd, high) == pytest.approx((stats.t.std(4), stats.t.ppf(0.95, 4)), rel=1e-3)


def test_the_pyro_model_has_a_site_for_the_weights():
    model, found = torchcal.pyro_model(line(TYPO, noise="student_t", noise_sd=0.03)), []
    weights = tensor(np.linspace(0.001, 2, 10))
    for t, own in ((0.4, weights), (0.45, weights.flip(0))):
        given = pyro.condition(model, {"t": tensor(t), "noise.weights": own})
        density = stats.norm.logpdf(TYPO, 1 + 2 * t * X, 0.03 / own.sqrt()) + stats.gamma.logpdf(own, 2, scale=0.5)
        found.append((float(pyro.poutine.trace(given).get_trace().log_prob_sum()), density.sum()))
    assert found[1][0] - found[0][0] == pytest.approx(found[1][1] - found[0][1], rel=1e-2)


def plane(**outputs):
    a, b = stats.qmc.Halton(2, seed=0).random(30).T
    runs = {"a": a, "b": b, "sum": a + b, "growth": np.exp(9 * a), "gap": a - b}
    return torchcal.Study(runs=runs, parameters={"a": [0, 1], "b": [0, 1]}, outputs=outputs, **QUICK)


@pytest.mark.slow
def test_ranges_alone_leave_the_prior_within_them(tmp_path):
    study = plane(sum={"within": [0.9, 1.2]}, growth={"within": [-math.inf, math.exp(4.5)], "transform": "log"})
    result, grid = torchcal.calibrate(study, out=tmp_path, progress=False), np.linspace(0.001, 0.999, 500)
    inside = (np.abs(grid[:, None] + grid - 1.05) < 0.15) & (grid[:, None] < 0.5)
    assert_follows(result, "a", grid, inside.sum(1))
    assert_follows(result, "b", grid, inside.sum(0))
    assert result.trustworthy and {"fit", "emulator"} <= set(result.checks)
    assert torchcal.load(tmp_path).study.outputs[1].within == (-math.inf, math.exp(4.5))
    assert 0.9 < result.predict()["sum_q05"][0] < result.predict()["sum_q95"][0] < 1.2


@pytest.mark.slow
def test_a_range_and_a_measurement_together():
    study = plane(sum={"within": [1.3, math.inf]}, gap={"observed": 0.2, "noise_sd": 0.1})
    result, grid = torchcal.calibrate(study, progress=False), np.linspace(0.001, 0.999, 500)
    density = (grid[:, None] + grid > 1.3) * stats.norm.pdf(grid[:, None] - grid, 0.2, 0.1)
    assert_follows(result, "a", grid, density.sum(1))
    assert_follows(result, "b", grid, density.sum(0))


@pytest.mark.slow
def test_ranges_that_exclude_each_other_fail_the_fit():
    with pytest.warns(torchcal.TorchcalWarning, match="meets every target range"):
        result = torchcal.calibrate(plane(sum={"within": [1.7, 2]}, gap={"within": [0.6, 1]}), progress=False)
    assert not result.checks["fit"].ok


@torch.no_grad()
def test_an_output_with_no_measurement_changes_nothing():
    data = tables(outputs=2)
    data["field"]["y_2"][:] = np.nan
    model = make_model(resolved(make_study(data)))
    values = model.space.values(positions(model.space, 2))
    values[1, :2], values[1, 2:6] = values[0, :2], values[0, 2:6]
    density = blocks.MainBlock(model, values).log_likelihood(values, False)[0]
    assert density[0] == pytest.approx(density[1])
    assert predict.predict(model, values, model.field.x, "reality", values).mean.isfinite().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": {"y_1": {"within": [2, 1]}}}, "low end must be below"),
        ({"outputs": {"y_1": {"within": [-math.inf, math.inf]}}}, "one end must be finite"),
        ({"outputs": {"y_1": {"within": 3}}}, r"must be \[low, high\]"),
        ({"outputs": {"y_1": {"within": [1, 2], "noise_sd": 1}}}, "cannot go with `noise_sd`"),
        ({"outputs": {"y_1": {"within": [1, 2]}}, "field": None}, "at which inputs the range must hold"),
        ({"outputs": {"y_1": {"noise": "cauchy"}}}, "student_t"),
        ({"outputs": {"y_1": {"noise": "student_t"}}, "noise_covariance": [[1.0]]}, "noise cannot go with"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make_study(
            tables() | {key: value for key, value in changes.items() if key == "field"},
            **{key: value for key, value in changes.items() if key != "field"},
        )
